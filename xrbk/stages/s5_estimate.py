"""Stage 5: the covariance, from the sums alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrbk._support import warn
from xrbk.blocks.progress import optimising
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.field.covariance import require_match
from xrbk.field.terms import Terms
from xrbk.io.records import Reduction
from xrbk.linalg.threads import use_cores
from xrbk.stages.settings import Settings

_SLICES_FOR_SHAPE, _KNOTS_FOR_SHAPE = (2, 6), 400_000  # each step factorises every such slice


def estimate(reduction: Reduction, settings: Settings) -> Estimate:
    settings = replace(settings, basis=reduction.basis)
    estimator, terms = settings.estimator, reduction.spec.terms
    if settings.params is not None:
        require_match(settings.params, settings.params_basis, reduction.basis, terms.noise)
        return Estimate(settings.params, True, np.nan, np.nan)
    if reduction.spec.needs_data(estimator):
        raise ValueError(
            f"method={estimator.method!r} needs sums that these statistics do not hold"
            f"{'' if estimator.method == 'moments' else ' when weights or errors vary'}. "
            "Call ds.rbk.fit() with the same options, or use method='reml' or 'em'."
        )
    settings.check_slices(reduction.slices.count)
    with use_cores(), optimising(settings.progress) as report:
        sums = reduction.sums.get(example_slices(reduction, estimator))
        found = replace(estimator, report=report).run(
            reduction.basis, terms, sums, reduction.chosen.start
        )
    if terms.noise.mixed and found.solution:
        _warn_if_too_little_noise(found, terms)
    return found


def example_slices(reduction: Reduction, estimator: Estimator) -> list[int]:
    """A few of the fuller slices, spread over the batch, to estimate the shared shape from."""
    counts = reduction.counts
    if not counts.fittable.any():
        return [int(np.argmax(counts.used))]  # whose fit will say what is wrong
    fuller = np.flatnonzero(
        counts.fittable & (counts.used >= counts.used[counts.fittable].max() / 4)
    )
    affordable = int(np.clip(_KNOTS_FOR_SHAPE // reduction.basis.rank, *_SLICES_FOR_SHAPE))
    wanted = affordable if estimator.method in ("reml", "ml") else 1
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
