"""Estimation from the cells' means, where a cell's observations are not independent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.estimators.maximum import default_tolerance
from xrbk.field.cell_means import Pooling
from xrbk.field.likelihood import Scale
from xrbk.field.posterior import Posterior
from xrbk.field.priors import VARIANCE
from xrbk.field.residuals import CellResiduals
from xrbk.field.solving import solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Noise, Terms

CORRELATED = 1.5  # the design effect from which cells are pooled, and finer levels are tried
_ROUGH_TOLERANCE = 2e-4  # of the first fit, in -2ℓ for each cell


def first_guess(weight: Array, count: int) -> Pooling:
    """One observation's variance is half its cell's, and half its own."""
    return _unit(count / weight.sum(), 1.0)


def split(pooling: Pooling, scale: float, weight: Array, within: float) -> tuple[Pooling, float]:
    """A better pooling and its σ²: a cell shares what the variance ``within`` cannot explain."""
    noise = scale * float(pooling.variance(weight).mean())
    own = max(within, 1e-6 * noise * float(weight.min()))
    shared = max(noise - own * float((1 / weight).mean()), 0.05 * noise)
    return _unit(shared, own), shared + own


def _unit(shared: float, own: float) -> Pooling:
    """So that σ² is the variance of one observation of unit weight. Rounding hides the chunks."""
    ratio = float(f"{shared / own:.2g}")
    return Pooling(ratio / (1 + ratio), 1 / (1 + ratio))


def estimate_pooled(
    estimator: Estimator, basis: BasisFunctions, terms: Terms, sums: Sequence[Sums]
) -> Estimate:
    """A first fit shows how much of the noise a cell shares, and a second one uses that."""
    fullest = max(sums, key=lambda each: each.count)
    assert fullest.cells
    weight, free = fullest.cells.weight, replace(terms, noise=Noise())
    pooling = first_guess(weight, fullest.count)
    tolerance = max(_ROUGH_TOLERANCE * len(weight), default_tolerance(basis.rank))
    found = replace(estimator, tolerance=tolerance).run(basis, free, [fullest], pooling=pooling)
    solution = (
        found.solution or solve_at(basis, free, fullest, found.covariance, estimator.restricted)[0]
    )
    residuals = CellResiduals.of(basis.index, fullest, Posterior.of(solution, 0.0), pooling)
    assert residuals
    least, start = 0.0, found.shape
    if residuals.freedom_within:
        pooling, scale = split(pooling, found.scale, weight, residuals.variance_within)
        if len(sums) == 1 and residuals.freedom_within > len(weight):
            least = residuals.variance_within / pooling.own
        if start is not None:
            start = start.copy()
            start[:, VARIANCE] += np.log(found.scale / scale)
    bounds = Scale(least if terms.noise.mixed else max(least, terms.noise.error**2))
    found = estimator.run(basis, free, sums, start, bounds, pooling=pooling)
    if terms.noise.mixed:
        # There V is the variance itself, and σ² is one.
        pooling = Pooling(pooling.shared * found.scale, pooling.own * found.scale)
        found = found._replace(solution=None, shape=None)
    fine_variance = terms.noise.fine_variance(found.scale)
    return found._replace(
        covariance=replace(found.covariance, fine_variance=fine_variance, pooling=pooling)
    )
