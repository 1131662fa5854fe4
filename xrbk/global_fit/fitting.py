"""The steps of the global fit, strung together."""

from __future__ import annotations

from dataclasses import replace

from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.statistics import Reduction
from xrbk.global_fit.by_passes import estimate_by_passes, needs_passes
from xrbk.global_fit.choose import Finer, choose
from xrbk.global_fit.estimate import estimate
from xrbk.global_fit.reduce import reduce
from xrbk.global_fit.solve import solve
from xrbk.io.reading.aligning import Target


def fit_global(
    observations: Observations,
    settings: Settings,
    target: Target | None = None,
    finer: Finer | None = None,
) -> Fit:
    """The method, from the data to a posterior. The basis also covers any ``target``."""
    observations, chosen = choose(observations, settings, target, finer)
    if needs_passes(observations, settings):
        reduction, found = estimate_by_passes(observations, chosen, settings)
    else:
        reduction = reduce(observations.at_given(settings), chosen, settings)
        found = estimate(reduction, settings)
    return solve(reduction, found, settings, observations.source)


def reduce_data(observations: Observations, settings: Settings, fine_variance: float) -> Reduction:
    """Choose a basis and reduce the data to sums, which the caller keeps."""
    observations, chosen = choose(observations, replace(settings, detail=False))
    if observations.terms.noise.mixed:
        chosen = chosen._replace(start=None)  # it is relative to another V
    return reduce(observations.with_fine_variance(fine_variance), chosen, settings)


def fit_reduction(reduction: Reduction, settings: Settings) -> Fit:
    """Estimate the covariance from kept sums, and solve."""
    return solve(reduction, estimate(reduction, settings), settings)
