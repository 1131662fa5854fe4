"""This module fits a reduced basis to the depths of wide gaps, as a candidate for filling them.

The pyramid's prior is local. Far from data it only carries the rims inwards, where a fit with an
estimated covariance knows the field's range, its direction and its mean. So the means of blocks of
pixels are kriged with a small basis, by REML. A fill then changes by

    change = w (the kriged block means - the fill's own block means),    w = h² / (h² + h₀²),

where h is the distance to data, and h₀ is a few blocks. A rehearsal says what share of that change
to make. Images have the shape (row, column). The constants here were set by judgement, on the
tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.regions import Rectangle
from xrbk.components.grid.layout import floors_to_reach
from xrbk.components.grid.scene import Scene
from xrbk.components.grid.survey import SliceSurvey, share_beyond
from xrbk.estimators.basis_size import levels_for
from xrbk.estimators.maximum import AUTOMATIC_LIMITS, Objective, maximize
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.posterior import Posterior
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms
from xrbk.raster.floors import lowered, raised
from xrbk.raster.pyramid import Pyramid, seen_means

_MOST_BLOCKS = 4096  # which keeps a fit to about a tenth of a second
_LEAST_FLOORS = 2  # between the pixels and the blocks
_LEAST_SEEN_BLOCKS = 40
_SPACING = 1.5  # of the finest knots, in blocks
_BANDWIDTH = 2.0
_MOST_ITERATIONS = 10
_TOLERANCE = 1.0  # in -2 log-likelihood
_HALF_WEIGHT_BLOCKS = 5.0  # h₀
_LEAST_WIDE_SHARE = 0.015  # of the gaps. They are few, but their errors are the largest


def are_wide(scene: Scene, surveys: Sequence[SliceSurvey]) -> bool:
    """Return whether enough of some slices' gaps lie beyond h₀ / 2, for a fit to matter."""
    half_weight_distance = _HALF_WEIGHT_BLOCKS * 2 ** _floors_to_blocks(scene.shape)
    log_distances = [math.log(half_weight_distance / 2)] * len(surveys)
    return share_beyond(scene, surveys, log_distances) >= _LEAST_WIDE_SHARE


class BasisFit(NamedTuple):
    """This is the fit to one image's block means."""

    block_means: Array | None  # kriged at every block; None if too few were observed
    weight: Array  # w, at the pixels

    @classmethod
    def of(cls, pyramid: Pyramid) -> BasisFit:
        """Fit the observed pixels of a pyramid."""
        gaps = pyramid.gaps[0]
        floors = _floors_to_blocks(gaps.shape)
        zero_filled = np.where(gaps, np.float32(0), pyramid.values[0])
        block_means = seen_means(raised(zero_filled, floors), raised(~gaps, floors))
        square_distance = pyramid.distance**2
        weight = square_distance / (square_distance + (_HALF_WEIGHT_BLOCKS * 2**floors) ** 2)
        return cls(_kriged(block_means, float(np.median(pyramid.widths[0]))), weight)

    def change(self, filled: Array) -> Array:
        """Return the module's change to a filled image."""
        if self.block_means is None:
            return np.zeros_like(filled)
        floors = _floors_to_blocks(filled.shape)
        return self.weight * lowered(
            self.block_means - raised(filled, floors), floors, filled.shape
        )


def _floors_to_blocks(shape: tuple[int, ...]) -> int:
    """Return how often an image is halved to give its blocks."""
    return max(floors_to_reach((shape[0], shape[1]), _MOST_BLOCKS), _LEAST_FLOORS)


def _kriged(image: Array, width: float) -> Array | None:
    """Return the fitted field at all an image's cells, of this width over their height."""
    if np.count_nonzero(np.isfinite(image)) < _LEAST_SEEN_BLOCKS:
        return None
    y, x = np.indices(image.shape, float)
    x *= width
    region = Rectangle((0, x.max()), (0, y.max()))
    spacing = _SPACING * math.sqrt(width)
    basis = BasisFunctions.over(region, spacing, levels_for(region, spacing), _BANDWIDTH)
    index = basis.index
    terms = Terms()
    try:
        system = terms.system(
            basis, terms.sums(basis, Batch({X: x, Y: y, VALUE: image.astype(float)}))
        )
        if system.exact:
            return None
        objective = Objective(index, [system], limits=AUTOMATIC_LIMITS)
        estimate = maximize(objective, tolerance=_TOLERANCE, max_iterations=_MOST_ITERATIONS)
    except (NotEnoughData, np.linalg.LinAlgError):
        return None
    assert estimate.solution is not None
    posterior = Posterior.of(estimate.solution, estimate.scale, 1.0)
    cells = index.group(x.ravel(), y.ravel())
    no_covariates = np.empty((0, image.size))
    (mean,) = posterior.evaluate(index, cells, no_covariates, posterior.mean[None], variance=False)
    # A smooth fit can swing far out where it extrapolates.
    return mean.reshape(image.shape).clip(np.nanmin(image), np.nanmax(image))
