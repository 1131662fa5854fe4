"""Estimating the covariance from the sums alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xrbk._support import warn
from xrbk.blocks.progress import optimising
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.estimators.maximum import AUTOMATIC_LIMITS, Limits
from xrbk.estimators.pooling import CORRELATED, estimate_pooled
from xrbk.field.covariance import require_match
from xrbk.field.posterior import Posterior
from xrbk.field.residuals import CellResiduals, crowded
from xrbk.field.solving import solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores

_SLICES_FOR_SHAPE, _KNOTS_FOR_SHAPE = (2, 6), 400_000  # each step factorises every such slice
_SLICES_FOR_ROUGH_SHAPE = 3
_ENOUGH_UNDER_TILES = 200_000  # observations, since the finest level will be estimated again


def estimate(reduction: Reduction, settings: Settings) -> Estimate:
    settings = replace(settings, basis=reduction.basis)
    estimator, terms = settings.estimator, reduction.spec.terms
    if settings.params is not None:
        require_match(settings.params, settings.params_basis, reduction.basis, terms.noise)
        # Tiles are for a later stage to add, and a given basis asks for one variance everywhere.
        local = settings.variance != "constant" and (
            reduction.chosen.automatic or settings.variance
        )
        given = replace(
            settings.params, stages=(), locality=settings.params.locality if local else None
        )
        return Estimate(given, True, np.nan, np.nan)
    if reduction.spec.needs_data(estimator):
        raise ValueError(
            f"method={estimator.method!r} needs sums that these statistics do not hold"
            f"{'' if estimator.method == 'moments' else ' when weights or errors vary'}. "
            "Call ds.rbk.fit() with the same options, or use method='reml' or 'em'."
        )
    settings.check_slices(reduction.slices.count)
    with use_cores(), optimising(settings.progress) as report:
        sums = reduction.sums.get(example_slices(reduction, settings))
        estimator = estimator_on(reduction.chosen, settings, report)
        if _must_pool(reduction, settings, sums):
            return estimate_pooled(estimator, reduction.basis, terms, sums)
        found = estimator.run(reduction.basis, terms, sums, reduction.chosen.start)
    if terms.noise.mixed and found.solution:
        _warn_if_too_little_noise(found, terms)
    return pooled_if_correlated(reduction, found, settings, sums)


def estimator_on(
    chosen: ChosenBasis, settings: Settings, report: Callable[[float], None]
) -> Estimator:
    limits = AUTOMATIC_LIMITS if chosen.automatic else Limits()
    return replace(settings.estimator, report=report, limits=limits)


def _can_pool(reduction: Reduction, settings: Settings, sums: Sequence[Sums]) -> bool:
    free = reduction.chosen.automatic or bool(settings.detail)
    return free and settings.estimator.method in ("reml", "ml") and all(each.cells for each in sums)


def _must_pool(reduction: Reduction, settings: Settings, sums: Sequence[Sums]) -> bool:
    chosen = reduction.chosen
    known = chosen.repeats or (chosen.layout and (chosen.capped or settings.detail))
    return bool(known) and _can_pool(reduction, settings, sums)


def pooled_if_correlated(
    reduction: Reduction, found: Estimate, settings: Settings, sums: Sequence[Sums]
) -> Estimate:
    """Estimate again from the cells' means, if the textbook fit's residuals go together there."""
    if not _can_pool(reduction, settings, sums):
        return found
    basis, terms, fullest = (
        reduction.basis,
        reduction.spec.terms,
        max(sums, key=lambda each: each.count),
    )
    if not _must_pool(reduction, settings, sums):
        if not crowded(fullest) or terms.system(basis, fullest).exact:
            return found
        with use_cores():
            covariance, restricted = (
                replace(found.covariance, rescale=True),
                settings.estimator.restricted,
            )
            solved = found.solution or solve_at(basis, terms, fullest, covariance, restricted)[0]
            residuals = CellResiduals.of(basis.index, fullest, Posterior.of(solved, 0.0), None)
            if residuals is None or residuals.design_effect < CORRELATED:
                return found
    with use_cores(), optimising(settings.progress) as report:
        return estimate_pooled(estimator_on(reduction.chosen, settings, report), basis, terms, sums)


def example_slices(reduction: Reduction, settings: Settings) -> list[int]:
    """A few of the fuller slices, spread over the batch, to estimate the shared shape from."""
    counts = reduction.counts
    if not counts.fittable.any():
        return [int(np.argmax(counts.used))]  # whose fit will say what is wrong
    fuller = np.flatnonzero(
        counts.fittable & (counts.used >= counts.used[counts.fittable].max() / 4)
    )
    affordable = int(np.clip(_KNOTS_FOR_SHAPE // reduction.basis.rank, *_SLICES_FOR_SHAPE))
    wanted = min(affordable, _SLICES_FOR_ROUGH_SHAPE) if settings.rough else affordable
    if reduction.chosen.capped and reduction.chosen.layout:
        enough = math.ceil(_ENOUGH_UNDER_TILES / counts.used[fuller].mean())
        wanted = min(wanted, max(enough, _SLICES_FOR_SHAPE[0]))
    wanted = wanted if settings.estimator.method in ("reml", "ml") else 1
    if len(fuller) <= wanted:
        return fuller.tolist()
    # Steps of the golden ratio cannot fall into step with a season.
    shares = (0.5 + np.arange(wanted) * (np.sqrt(5) - 1) / 2) % 1
    return np.unique(fuller[(shares * len(fuller)).astype(int)]).tolist()


def _warn_if_too_little_noise(found: Estimate, terms: Terms) -> None:
    assert found.solution
    count = found.solution.system.count
    if (excess := found.solution.residual / count) > 1.1 + 5 * np.sqrt(2 / count):
        warn(
            f"The residuals have {excess:.2g} times the variance that error= and "
            f"fine_variance={terms.noise.held:g} allow, so the standard errors are too small. "
            "Call ds.rbk.fit() to estimate fine_variance, and pass that to reduce."
        )
