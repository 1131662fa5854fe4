"""Estimation from the data's means over small cells, where the noise within a cell is correlated.

A *cell* is a square about half the finest knot spacing wide. The model is fitted to the cells'
means, and the mean of a cell whose observations have the total weight W has the noise variance

    σ²(shared + own / W)        with  shared + own = 1

The pair (shared, own) is the *pooling*. The means alone cannot tell its two parts apart, so there
are two fits. A rough one, with a guessed pooling, gives the means' whole noise variance. The
residuals' variance within cells then gives σ² × own, the rest is shared, and the fit is repeated.
"""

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
from xrbk.field.likelihood import ScaleBounds
from xrbk.field.posterior import Posterior
from xrbk.field.priors import VARIANCE
from xrbk.field.residuals import CellResiduals
from xrbk.field.solving import solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Noise, Terms

# The following were set by judgement.
# Residuals count as correlated if the cells' means vary so many times more than independence
# implies. Then the cells are pooled, and finer levels are tried.
CORRELATED = 1.5
_ROUGH_TOLERANCE = 2e-4  # of the first fit, in -2 log-likelihood for each cell
# Neither part may vanish. These are their least shares of a cell's noise variance.
_MIN_OWN_SHARE = 1e-6
_MIN_SHARED_SHARE = 0.05


def guess_pooling(cell_weights: Array, count: int) -> Pooling:
    """Guess that half the noise variance of an average one of ``count`` observations is shared."""
    return _normalised(shared=count / cell_weights.sum(), own=1.0)


def split_noise(
    pooling: Pooling, scale: float, cell_weights: Array, variance_within: float
) -> tuple[Pooling, float]:
    """Return a better pooling and its σ², after a fit with ``pooling`` that gave σ² = ``scale``.

    The cells' average noise variance stays the same. The part of it that the variance within cells
    does not explain is taken to be shared.
    """
    cell_variance = scale * float(pooling.variance(cell_weights).mean())
    own = max(variance_within, _MIN_OWN_SHARE * cell_variance * float(cell_weights.min()))
    unexplained = cell_variance - own * float((1 / cell_weights).mean())
    shared = max(unexplained, _MIN_SHARED_SHARE * cell_variance)
    return _normalised(shared, own), shared + own


def shape_at_scale(estimate: Estimate, scale: float) -> Array | None:
    """Return an estimate's parameters, in the optimiser's form, relative to another σ²."""
    if estimate.shape is None:
        return None
    shape = estimate.shape.copy()
    shape[:, VARIANCE] += np.log(estimate.scale / scale)
    return shape


def estimate_pooled(
    estimator: Estimator, basis: BasisFunctions, terms: Terms, sums: Sequence[Sums]
) -> Estimate:
    """Estimate the pooling and the covariance from ``sums``, the statistics of each field.

    The field with the most observations decides the pooling.
    """
    fullest = max(sums, key=lambda field_sums: field_sums.count)
    assert fullest.cells
    cell_weights = fullest.cells.weight
    # The pooling takes the place of the noise model, whose known errors only bound σ² below.
    plain_terms = replace(terms, noise=Noise())
    pooling = guess_pooling(cell_weights, fullest.count)
    rough, residuals = _rough_fit(estimator, basis, plain_terms, fullest, pooling)

    start = rough.shape
    min_scale = 0.0 if terms.noise.mixed else terms.noise.error**2
    if residuals.freedom_within:
        pooling, scale = split_noise(pooling, rough.scale, cell_weights, residuals.variance_within)
        start = shape_at_scale(rough, scale)
        if len(sums) == 1 and residuals.freedom_within > len(cell_weights):
            # The variance within cells is well known, and σ² × own cannot be less.
            min_scale = max(residuals.variance_within / pooling.independent, min_scale)
    estimate = estimator.run(
        basis, plain_terms, sums, start, ScaleBounds(min_scale), pooling=pooling
    )

    if terms.noise.mixed:
        # That noise model fixes σ² at one, so the estimated σ² moves into the pooling.
        pooling = Pooling(pooling.shared * estimate.scale, pooling.independent * estimate.scale)
        estimate = estimate._replace(solution=None, shape=None)
    fine_variance = terms.noise.fine_variance(estimate.scale)
    covariance = replace(estimate.covariance, fine_variance=fine_variance, pooling=pooling)
    return estimate._replace(covariance=covariance)


def _rough_fit(
    estimator: Estimator, basis: BasisFunctions, terms: Terms, sums: Sums, pooling: Pooling
) -> tuple[Estimate, CellResiduals]:
    """Fit one field's cell means to a loose tolerance, and return the fit and its residuals."""
    assert sums.cells
    tolerance = max(_ROUGH_TOLERANCE * len(sums.cells.weight), default_tolerance(basis.rank))
    estimate = replace(estimator, tolerance=tolerance).run(basis, terms, [sums], pooling=pooling)
    solution = estimate.solution
    if solution is None:
        solution, _ = solve_at(basis, terms, sums, estimate.covariance, estimator.restricted)
    posterior = Posterior.of(solution, fine_variance=0.0)
    return estimate, CellResiduals(basis.index, sums, sums.cells, posterior, pooling)


def _normalised(shared: float, own: float) -> Pooling:
    """Scale the two parts to add to one, so that σ² is the variance of one unit of weight."""
    # The last bits of the statistics depend on the chunks. Rounding keeps them out of the model.
    ratio = float(f"{shared / own:.2g}")
    return Pooling(shared=ratio / (1 + ratio), independent=1 / (1 + ratio))
