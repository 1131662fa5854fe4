"""This module strings the steps of the global fit together, from the data to a posterior."""

from __future__ import annotations

from dataclasses import replace

from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.by_passes import estimate_by_passes, needs_passes
from xrbk.components.global_levels.choose import Finer, choose
from xrbk.components.global_levels.estimate import estimate
from xrbk.components.global_levels.fine_variance import estimate_from_classes
from xrbk.components.global_levels.levels import Levels
from xrbk.components.global_levels.reduce import reduce, reduce_by_error
from xrbk.components.global_levels.solve import solve
from xrbk.components.global_levels.statistics import Reduction
from xrbk.io.reading.aligning import Target


def fit_levels(
    observations: Observations,
    settings: Settings,
    target: Target | None = None,
    finer: Finer | None = None,
) -> Levels:
    """Choose a basis, reduce the data to sums, estimate the covariance, and solve.

    The basis also covers any ``target``. ``finer`` lays out the tiles, if those may follow.
    """
    observations, chosen = choose(observations, settings, target, finer)
    if needs_passes(observations, settings):
        reduction, estimated = estimate_by_passes(observations, chosen, settings)
    else:
        reduction = reduce(observations.with_given_fine_variance(settings), chosen, settings)
        estimated = estimate(reduction, settings)
    return solve(reduction, estimated, settings, observations.source)


def reduce_data(
    observations: Observations, settings: Settings, fine_variance: float | None
) -> Reduction:
    """Take the first two steps alone: choose a basis, and reduce the data to sums.

    Where the sums depend on σδ², it is held at ``fine_variance``, or left free if that is None.
    """
    observations, chosen = choose(observations, replace(settings, detail=False))
    if not observations.terms.noise.mixed:
        return reduce(observations, chosen, settings)
    # The choice's parameters are relative to a V with another σδ², so they are a poor start.
    chosen = chosen._replace(start=None)
    if fine_variance is None:
        return reduce_by_error(observations, chosen, settings)
    return reduce(observations.with_fine_variance(fine_variance), chosen, settings)


def fit_reduction(reduction: Reduction, settings: Settings) -> Levels:
    """Take the last two steps alone: estimate the covariance from the sums, and solve."""
    if settings.params:
        reduction = reduction.at_fine_variance(settings.params.fine_variance)
    if reduction.by_error and not reduction.spec.needs_other_sums(settings.estimator):
        reduction, estimated = estimate_from_classes(reduction, settings)
    else:
        estimated = estimate(reduction, settings)
    return solve(reduction, estimated, settings)
