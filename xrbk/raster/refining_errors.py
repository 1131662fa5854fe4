"""This module gives the error of a mean over any rectangle, when it is kriged from cells' means.

    se² = curvature² × V(rectangle)

The *curvature* is the local size of the cells' second differences. V is the variance of the
prediction's error for a field that is alike at all scales, with the isotropic covariance

    C(h) = Σ_s  power_s exp(-h² / 2s²),    power_s ∝ s^2H,    s = 1/32, 1/16, ... 8 cells.

Each Gaussian is a product over the two axes, and so are the kriging weights. Hence

    V = Σ_s  power_s (A_x A_y - 2 B_x B_y + D_x D_y),

where along one axis A is the variance of the target's mean, D that of its prediction, and B their
covariance. These three are the *moments*. V is zero only for a rectangle of whole cells. Lengths
along an axis count in its median cell, the *unit*.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import ndimage
from scipy.special import erfc

from xrbk._support import Array
from xrbk.raster.area_to_point import NEIGHBOURS, Stencils, centroids
from xrbk.raster.cell_axes import Axis, repeated

# The constants here were set by judgement.
_SCALES = 2.0 ** np.arange(-5, 4)  # s
_REACH = 7  # in s: beyond it a Gaussian is nothing
_EXPONENTS = np.linspace(-0.5, 2, 126)  # the values of H that are tried

# The squared curvature is a weighted geometric mean of two Gaussian averages, with these standard
# deviations in cells.
_NEAR_WIDTH = 0.7
_NEAR_POWER = 0.6
_WIDE_WIDTH = 2.0
_WIDE_POWER = 0.4


def second_differences(axis: Axis) -> sp.csr_array:
    """Return the weights (cell, cell) of the change in slope at each cell, times its spacing.

    On even cells they are 1, -2, 1. Beyond the ends the slope counts as zero.
    """
    if axis.size == 1:
        return sp.csr_array((1, 1))
    steps = np.diff(centroids(axis))
    spacing = (np.append(steps[0], steps) + np.append(steps, steps[-1])) / 2
    before = np.append(0, spacing[1:] / steps)
    after = np.append(spacing[:-1] / steps, 0)
    diagonals = [before[1:], -before - after, after[:-1]]
    return sp.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")


def square_second_differences(image: Array, down: sp.csr_array, across: sp.csr_array) -> Array:
    """Return the sum of the squares of both axes' `second_differences` of an image."""
    return (down @ image) ** 2 + (across @ image.T).T ** 2


def square_curvature(squares: Array, min_square: float) -> Array:
    """Return the local mean of some squared second differences, with ``min_square`` added."""
    near_mean = ndimage.gaussian_filter(squares, _NEAR_WIDTH)
    wide_mean = ndimage.gaussian_filter(squares, _WIDE_WIDTH)
    return near_mean**_NEAR_POWER * wide_mean**_WIDE_POWER + min_square


class Bending(NamedTuple):
    """This holds an axis's second differences, and the variances that the model expects of them."""

    weights: sp.csr_array  # (cell, cell)
    variance: Array  # (scale, cell), of the second differences
    cell_variance: Array  # (scale, cell), of the cells' own means

    @classmethod
    def of(cls, axis: Axis, unit: float) -> Bending:
        """Return the bending along an axis."""
        weights = second_differences(axis)
        cells = np.array([axis.low, axis.high]) / unit
        return cls(weights, _variance_of_sums(cells, weights), _covariance(cells, cells))


def moments(axis: Axis, unit: float, start: Array, stop: Array, weights: sp.csr_array) -> Array:
    """Return A, B and D as (3, scale, interval), for the intervals between some positions.

    ``weights`` are those of their predictions. An interval may reach beyond the axis's ends.
    """
    first = np.clip(np.floor(start), 0, axis.size - 1).astype(int)
    last = np.clip(np.ceil(stop) - 1, 0, axis.size - 1).astype(int)
    targets = np.array([axis.along(first, start - first), axis.along(last, stop - last)]) / unit
    cells = np.array([axis.low, axis.high]) / unit
    entries = weights.tocoo()
    products = entries.data * _covariance(targets[:, entries.row], cells[:, entries.col])
    with_prediction = [np.bincount(entries.row, each, len(start)) for each in products]
    return np.array(
        [_covariance(targets, targets), with_prediction, _variance_of_sums(cells, weights)]
    )


def _variance_of_sums(cells: Array, weights: sp.csr_array) -> Array:
    """Return the variance (scale, sum) of weighted sums of runs of cells, with edges (2, cell)."""
    low, high = cells
    count = len(low)
    if not weights.nnz:
        return np.zeros((len(_SCALES), weights.shape[0]))
    starts = weights.indptr[:-1]
    last_cells = np.maximum.reduceat(weights.indices, starts)
    longest_run = np.max(last_cells - np.minimum.reduceat(weights.indices, starts)) + 1
    within_reach = np.searchsorted(low, high + _REACH * _SCALES[-1])
    rows, steps = repeated(np.minimum(within_reach - np.arange(count), longest_run))
    columns = rows + steps
    # Only the upper triangle is held, so its entries off the diagonal count twice.
    triangles = _covariance(cells[:, rows], cells[:, columns]) * (1 + (steps > 0))
    variances = []
    for triangle in triangles:
        covariance = sp.csr_array((triangle, (rows, columns)), (count, count))
        variances.append((weights @ covariance).multiply(weights).sum(axis=1))
    return np.array(variances)


def _covariance(one: Array, other: Array) -> Array:
    """Return the covariance (scale, pair) of the means over pairs of intervals, each (2, pair).

    For any G whose second derivative is the covariance, that of [a, b] with [c, d] is

        (G(b - c) - G(b - d) - G(a - c) + G(a - d)) / ((b - a) (d - c)).

    G is a term that dies out, plus s √(π/2) |h|, which adds up to the intervals' overlap.
    """
    a, b = one
    c, d = other
    scales = _SCALES[:, None]

    def dying(lag: Array) -> Array:
        z = np.minimum(abs(lag) / scales, _REACH) / np.sqrt(2)
        return scales**2 * (np.exp(-(z**2)) - np.sqrt(np.pi) * z * erfc(z))

    overlap = np.maximum(np.minimum(b, d) - np.maximum(a, c), 0)
    integral = dying(b - c) - dying(b - d) - dying(a - c) + dying(a - d)
    return (integral + np.sqrt(2 * np.pi) * scales * overlap) / ((b - a) * (d - c))


class Spectrum(NamedTuple):
    """A Spectrum holds the power at each scale, such that a square half a cell wide has V = 1."""

    powers: Array
    exponent: float  # H
    even_square: float  # the expected sum of the squared second differences, on even cells

    def variance(self, down: Array, across: Array) -> Array:
        """Return V as (row, column), from the `moments` of a grid's rows and of its columns."""
        factors = np.outer([1, -2, 1], self.powers)[..., None]
        by_row = (factors * down).reshape(-1, down.shape[-1])
        variance = by_row.T @ across.reshape(-1, across.shape[-1])
        return np.maximum(variance, 0, out=variance)

    def relative_squares(self, down: Bending, across: Bending) -> Array:
        """Return the expected squared second differences (row, column), over those of even cells.

        Wide cells bend more than narrow ones on the same field, and this takes that out.
        """
        of_rows = (down.variance.T * self.powers) @ across.cell_variance
        of_columns = (down.cell_variance.T * self.powers) @ across.variance
        return (of_rows + of_columns) / self.even_square


@lru_cache(64)
def spectrum_of(roughness: float, octave: float) -> Spectrum:
    """Return the spectrum in which a square a quarter of a cell wide has V = 1 + ``octave``²."""
    axis = Axis.even(2 * NEIGHBOURS + 1)
    stencils = Stencils.of(axis, roughness)
    by_scale = []
    for parts in (2, 4):
        edges = NEIGHBOURS + np.arange(parts + 1) / parts
        weights = stencils.over(axis.cut(edges[:-1], edges[1:]))
        target, both, prediction = moments(axis, 1, edges[:-1], edges[1:], weights).mean(axis=-1)
        by_scale.append(target**2 - 2 * both**2 + prediction**2)
    candidates = _SCALES ** (2 * _EXPONENTS[:, None])
    of_halves, of_quarters = np.array(by_scale) @ candidates.T
    best = int(np.argmin(abs(of_quarters / of_halves - 1 - octave**2)))
    powers = candidates[best] / of_halves[best]
    bending = Bending.of(axis, 1)
    even_square = 2 * powers @ (bending.variance * bending.cell_variance)[:, NEIGHBOURS]
    return Spectrum(powers, float(_EXPONENTS[best]), float(even_square))
