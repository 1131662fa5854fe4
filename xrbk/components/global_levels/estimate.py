"""This is the step of the global fit that estimates K and σ², from the sums alone.

Many slices share one *shape* of K, which is its ranges, its anisotropy and its variances relative
to σ². That is estimated from a few example slices.

The textbook model takes the noise for independent. Neighbouring pixels and repeated visits to a
station are not, and would count as more information than they are. The model is then *pooled*: it
is fitted to the data's means over cells half a knot spacing wide, which the sums also hold. The
test is the *design effect*: how many times more those means vary than independence implies.
No test is needed where places repeat, or where finer detail is left to tiles.
"""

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
from xrbk.field.covariance import Covariance, require_match
from xrbk.field.likelihood import Solution
from xrbk.field.posterior import Posterior
from xrbk.field.residuals import CellResiduals, crowded
from xrbk.field.solving import solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores

# Each step of the optimiser factorises every example slice, so their number is limited. All these
# limits were set by judgement.
_FEWEST_EXAMPLES = 2
_MOST_EXAMPLES = 6
_MOST_ROUGH_EXAMPLES = 3  # for a fit that only prepares another
_KNOTS_IN_ALL_EXAMPLES = 400_000
_OBSERVATIONS_UNDER_TILES = 200_000  # are enough where tiles will estimate the finest level again
_LEAST_SHARE_OF_FULLEST = 0.25  # an example has this share of the fullest slice's observations

# The residuals' variance may exceed the noise's by this factor, plus so many standard errors of
# that ratio, before there is a warning. Both were set by judgement.
_TOLERATED_EXCESS = 1.1
_TOLERATED_STANDARD_ERRORS = 5

# Steps of this share, around a circle, cannot fall into step with a season.
_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2


def estimate(reduction: Reduction, settings: Settings) -> Estimate:
    """Estimate the covariance, or take it from ``params=``."""
    settings = replace(settings, basis=reduction.basis)
    estimator = settings.estimator
    terms = reduction.spec.terms
    if settings.params is not None:
        return _given_estimate(settings.params, reduction, settings)
    if reduction.spec.needs_other_sums(estimator):
        raise ValueError(
            f"method={estimator.method!r} needs sums that these statistics do not hold"
            f"{'' if estimator.method == 'moments' else ' when weights or errors vary'}. "
            "Call ds.rbk.fit() with the same options, or use method='reml' or 'em'."
        )
    settings.check_slices(reduction.slices.count)

    with use_cores(), optimising(settings.progress) as report:
        sums = reduction.sums.get(example_slices(reduction, settings))
        estimator = estimator_on(reduction.chosen, settings, report)
        if _can_pool(reduction, settings, sums) and _is_known_correlated(reduction, settings):
            return estimate_pooled(estimator, reduction.basis, terms, sums)
        estimated = estimator.run(reduction.basis, terms, sums, reduction.chosen.start)
    # The noise is mixed if error= is a variable, or comes with weights=. V then holds σδ² fixed.
    if terms.noise.mixed and estimated.solution:
        _warn_if_too_little_noise(estimated.solution, terms)
    return pooled_if_correlated(reduction, estimated, settings, sums)


def _given_estimate(params: Covariance, reduction: Reduction, settings: Settings) -> Estimate:
    """Check ``params=`` against the basis, and return the part that concerns the global levels."""
    require_match(params, settings.params_basis, reduction.basis, reduction.spec.terms.noise)
    # By default, a given basis asks for one variance everywhere.
    keeps_local_variance = reduction.chosen.automatic
    if settings.variance is not None:
        keeps_local_variance = settings.variance == "local"
    locality = params.locality if keeps_local_variance else None
    shared = params.shared_variance if reduction.spec.error else 0.0
    if isinstance(reduction.spec.error, float):
        shared = min(shared, reduction.spec.error**2)  # the parameters may be from a larger error
    # The tiles add their own stages.
    covariance = replace(params, stages=(), locality=locality, shared_variance=shared)
    return Estimate(covariance, converged=True, deviance=np.nan, scale=np.nan)


def estimator_on(
    chosen: ChosenBasis, settings: Settings, report: Callable[[float], None]
) -> Estimator:
    """Return the estimator with the parameter limits for this basis. ``report`` gets each -2ℓ."""
    limits = AUTOMATIC_LIMITS if chosen.automatic else Limits()
    return replace(settings.estimator, report=report, limits=limits)


def pooled_if_correlated(
    reduction: Reduction, estimated: Estimate, settings: Settings, sums: Sequence[Sums]
) -> Estimate:
    """Return a pooled estimate if the noise is correlated within cells, and else the given one."""
    if not _can_pool(reduction, settings, sums):
        return estimated
    is_known = _is_known_correlated(reduction, settings)
    if not (is_known or _has_correlated_residuals(reduction, estimated, settings, sums)):
        return estimated
    with use_cores(), optimising(settings.progress) as report:
        estimator = estimator_on(reduction.chosen, settings, report)
        return estimate_pooled(estimator, reduction.basis, reduction.spec.terms, sums)


def _can_pool(reduction: Reduction, settings: Settings, sums: Sequence[Sums]) -> bool:
    """Return whether pooling is allowed. ``basis=`` alone asks for the textbook model."""
    may_depart = reduction.chosen.automatic or bool(settings.detail)
    by_likelihood = settings.estimator.method in ("reml", "ml")
    return may_depart and by_likelihood and all(slice_sums.cells for slice_sums in sums)


def _is_known_correlated(reduction: Reduction, settings: Settings) -> bool:
    """Return whether the noise is correlated without a test: places repeat, or detail is left."""
    chosen = reduction.chosen
    leaves_detail_to_tiles = bool(chosen.layout) and bool(chosen.capped or settings.detail)
    return chosen.repeats or leaves_detail_to_tiles


def _has_correlated_residuals(
    reduction: Reduction, estimated: Estimate, settings: Settings, sums: Sequence[Sums]
) -> bool:
    """Return whether the fullest slice's residuals have a design effect that calls for pooling."""
    basis = reduction.basis
    terms = reduction.spec.terms
    fullest = max(sums, key=lambda slice_sums: slice_sums.count)
    if not crowded(fullest) or terms.system(basis, fullest).exact:
        return False
    with use_cores():
        solution = estimated.solution
        if solution is None:
            covariance = replace(estimated.covariance, rescale=True)
            solution, _ = solve_at(basis, terms, fullest, covariance, settings.estimator.restricted)
        residuals = CellResiduals.of(basis.index, fullest, Posterior.of(solution, 0.0), None)
        return residuals is not None and residuals.design_effect >= CORRELATED


def example_slices(reduction: Reduction, settings: Settings) -> list[int]:
    """Return the positions of a few of the fuller slices, scattered among them at uneven steps."""
    counts = reduction.counts
    if not counts.fittable.any():
        return [int(np.argmax(counts.used))]  # whose fit will say what is wrong
    least_used = _LEAST_SHARE_OF_FULLEST * counts.used[counts.fittable].max()
    candidates = np.flatnonzero(counts.fittable & (counts.used >= least_used))
    wanted = _example_count(reduction, settings, counts.used[candidates].mean())
    if len(candidates) <= wanted:
        return candidates.tolist()
    shares = (0.5 + np.arange(wanted) * _GOLDEN_SECTION) % 1
    return np.unique(candidates[(shares * len(candidates)).astype(int)]).tolist()


def _example_count(reduction: Reduction, settings: Settings, mean_used: float) -> int:
    """Return how many example slices to take, if each holds about ``mean_used`` observations."""
    if settings.estimator.method not in ("reml", "ml"):
        return 1
    affordable = _KNOTS_IN_ALL_EXAMPLES // reduction.basis.rank
    count = int(np.clip(affordable, _FEWEST_EXAMPLES, _MOST_EXAMPLES))
    if settings.rough:
        count = min(count, _MOST_ROUGH_EXAMPLES)
    if reduction.chosen.capped and reduction.chosen.layout:
        enough = math.ceil(_OBSERVATIONS_UNDER_TILES / mean_used)
        count = min(count, max(enough, _FEWEST_EXAMPLES))
    return count


def _warn_if_too_little_noise(solution: Solution, terms: Terms) -> None:
    """Warn if V, with the σδ² that the sums were made at, is too small for the residuals.

    V is the noise's whole variance here, so the weighted sum of squares is about χ² on n degrees of
    freedom. Divided by n, it has the mean 1 and the standard error √(2/n).
    """
    count = solution.system.count
    variance_ratio = solution.residual / count
    if variance_ratio > _TOLERATED_EXCESS + _TOLERATED_STANDARD_ERRORS * np.sqrt(2 / count):
        warn(
            f"The residuals have {variance_ratio:.2g} times the variance that error= and "
            f"fine_variance={terms.noise.held:g} allow, so the standard errors are too small. "
            "Reduce again without fine_variance=, and the fit will estimate it."
        )
