"""The stages, strung together."""

from __future__ import annotations

import warnings
from dataclasses import replace

from xrbk._support import Array, XrbkWarning, logger
from xrbk.io.reading import Target
from xrbk.io.records import Fit, Reduction
from xrbk.stages.residuals import find_outliers, without
from xrbk.stages.s1_read import Observations
from xrbk.stages.s3_choose import choose
from xrbk.stages.s4_reduce import reduce
from xrbk.stages.s5_estimate import estimate
from xrbk.stages.s5_estimate_by_passes import estimate_by_passes, needs_passes
from xrbk.stages.s6_solve import solve
from xrbk.stages.s7_refine import refine
from xrbk.stages.settings import Settings

_ROBUST_ROUNDS = 3


def fit_data(observations: Observations, settings: Settings, target: Target | None = None) -> Fit:
    """The method, from the data to a posterior. The basis also covers any ``target``."""
    if settings.robust:
        return _fit_without_outliers(observations, settings, target)
    observations, chosen = choose(observations, settings, target)
    if needs_passes(observations, settings):
        reduction, found = estimate_by_passes(observations, chosen, settings)
    else:
        reduction = reduce(observations.at_given(settings), chosen, settings)
        found = estimate(reduction, settings)
    return refine(solve(reduction, found, settings, observations.source), observations, settings)


def reduce_data(observations: Observations, settings: Settings, fine_variance: float) -> Reduction:
    """The first half, for sums that are kept."""
    observations, chosen = choose(observations, replace(settings, detail=False))
    if observations.terms.noise.mixed:
        chosen = chosen._replace(start=None)  # it is relative to another V
    return reduce(observations.with_fine_variance(fine_variance), chosen, settings)


def fit_reduction(reduction: Reduction, settings: Settings) -> Fit:
    """The second half."""
    return solve(reduction, estimate(reduction, settings), settings)


def _fit_without_outliers(
    observations: Observations, settings: Settings, target: Target | None
) -> Fit:
    """Fit, judge every observation by its leave-one-out z-score, and refit without the worst."""
    settings, source = (
        replace(settings, robust=False, warn_of_outliers=False),
        observations.source.frozen(),
    )
    kept = observations
    rejected: tuple[Array, ...] = ()
    for rounds_left in reversed(range(_ROBUST_ROUNDS + 1)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", XrbkWarning)
            fit = replace(fit_data(kept, settings, target), rejected=rejected)
        if not rounds_left:
            break
        found = find_outliers(fit, source, settings.label("Finding outliers"))
        if [keys.tolist() for keys in found] == [
            keys.tolist() for keys in rejected or [f[:0] for f in found]
        ]:
            break
        rejected, kept = found, replace(observations, source=without(source, found))
    for each in caught:
        warnings.warn(each.message, stacklevel=4)
    logger.info("Left out %d outliers.", sum(map(len, rejected)))
    return fit
