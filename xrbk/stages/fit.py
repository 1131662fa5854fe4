"""The stages, strung together."""

from __future__ import annotations

from xrbk.io.reading import Target
from xrbk.io.records import Fit, Reduction
from xrbk.stages.s1_read import Observations
from xrbk.stages.s3_choose import choose
from xrbk.stages.s4_reduce import reduce
from xrbk.stages.s5_estimate import estimate
from xrbk.stages.s5_estimate_by_passes import estimate_by_passes, needs_passes
from xrbk.stages.s6_solve import solve
from xrbk.stages.settings import Settings


def fit_data(observations: Observations, settings: Settings, target: Target | None = None) -> Fit:
    """The method, from the data to a posterior. The basis also covers any ``target``."""
    observations, chosen = choose(observations, settings, target)
    if needs_passes(observations, settings):
        reduction, found = estimate_by_passes(observations, chosen, settings)
    else:
        reduction = reduce(observations.at_given(settings), chosen, settings)
        found = estimate(reduction, settings)
    return solve(reduction, found, settings)


def reduce_data(observations: Observations, settings: Settings, fine_variance: float) -> Reduction:
    """The first half, for sums that are kept."""
    observations, chosen = choose(observations, settings)
    if observations.terms.noise.mixed:
        chosen = chosen._replace(start=None)  # it is relative to another V
    return reduce(observations.with_fine_variance(fine_variance), chosen, settings)


def fit_reduction(reduction: Reduction, settings: Settings) -> Fit:
    """The second half."""
    return solve(reduction, estimate(reduction, settings), settings)
