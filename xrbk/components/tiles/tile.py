"""Simple kriging on one tile, of the residuals that the coarser levels have left.

A *tile* is a square of the map. It is solved on its *window*, which adds a margin of data around
it. The model has zero mean, and two levels of quadratic B-splines, a coarse and a fine one:

    y = Sη + noise       η ~ N(0, σ²Q⁻¹)       noise ~ N(0, σ²V)
    M = S'V⁻¹S + Q       E[η | y] = M⁻¹S'V⁻¹y       cov(η | y) = σ²M⁻¹

Here y holds the residuals' means over *cells* half a fine spacing wide, and Q = B² is the Markov
prior. All tiles of one *stage*, a layer of tiles with one knot spacing, share σ² and Q. Positions
(u, v) are in fine spacings from the window's lower left corner.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from xrbk._support import Array
from xrbk.components.tiles import kernels, tiling
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.tiling import SIDE
from xrbk.components.tiles.window import KnotWindow, Matrix, gather, scatter, window_of
from xrbk.field import local_variance, priors
from xrbk.field.covariance import Stage
from xrbk.field.sample import hashed_uniform
from xrbk.linalg.cholesky import Cholesky

# The fields of a `SolvedTile`. Each is a set of B-spline coefficients.
MEAN = 0  # the kriged residual
UNIT_RESPONSE = 1  # the result of kriging data that are all one: near 1 at data, and 0 far away
ABS_Z_TOTAL = 2  # S'|σz| for the leave-one-out z-scores, if the stage has a local variance
ABS_Z_COUNT = 3  # S'1, likewise
VARIANCE = 4  # the coarse level's error variance over σ², if a finer stage follows

_REGIONS_PER_SOLVE = 32  # bounds the memory of the dense right-hand sides
# M is factorised in single precision if no level's variance is so many times a cell's noise
# variance, and if its entries are far from that type's limits. Both were set by judgement.
_MAX_SIGNAL_TO_NOISE_FOR_SINGLE = 2000.0
_RANGE_FOR_SINGLE = (1e-15, 1e15)

_prior_lock = threading.Lock()


class WindowCells(NamedTuple):
    """A window's data, averaged over cells. The arrays have an entry for each occupied cell."""

    u: Array  # the weighted mean position
    v: Array
    weight: Array  # the total weight
    value: Array  # the weighted mean

    @classmethod
    def of(
        cls, pieces: Iterable[Array], left: float, bottom: float, side: int = SIDE
    ) -> WindowCells:
        """Average arrays of rows (u, v, weight, value) over the cells of a window.

        The rows' positions and the window's corner (``left``, ``bottom``) are on the whole lattice.
        """
        cells_across = 2 * side
        sums = np.zeros((cells_across, cells_across, 4))
        for rows in pieces:
            kernels.add_to_cells(rows, left, bottom, sums)
        means = np.empty((4, cells_across**2))
        count = kernels.list_cells(sums, means)
        return cls(*means[:, :count])


@dataclass(frozen=True, eq=False)
class SolvedTile:
    """A tile's result, its *patch*: for each level, coefficients as (fields, n, n).

    The fields are those listed at the top of the module, or else simulated errors. A finer stage
    solves the fine level again, so only the last stage keeps ``fine`` and ``covariance``.
    """

    tile: int  # its name
    coarse: Array
    fine: Array | None = None
    covariance: Matrix | None = None  # M⁻¹, between knots whose B-splines overlap

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        size = self.coarse.nbytes
        if self.fine is not None:
            size += self.fine.nbytes
        if self.covariance is not None:
            size += self.covariance.flat.nbytes
        return size


class Prior(NamedTuple):
    """A stage's prior on a tile's window. The variances are over σ², in the window's middle."""

    matrix: Array  # Q, as the flat array of a `Matrix`
    root: sp.csr_array  # B
    coarse_variance: float  # of the coarse level's field
    total_variance: float  # of both levels' fields together


def prior_of(shape: tuple[tuple[float, ...], ...]) -> Prior:
    """Return the prior for a stage's parameters. Threads share it, and only one builds it."""
    with _prior_lock:
        return _build_prior(shape)


@lru_cache(maxsize=8)
def _build_prior(shape: tuple[tuple[float, ...], ...]) -> Prior:
    """Build Q, and invert it to find the variance that the field has far from any data."""
    window = window_of(SIDE)
    precision = priors.MarkovPrecision.of(window, np.array(shape))
    entries = np.zeros(len(window.flat_index))
    precision.add_to(entries)
    matrix = Matrix.zeros(SIDE)
    matrix.flat[window.flat_index] = entries

    covariance = Matrix.zeros(SIDE)
    Cholesky.of(window.flat_tree, matrix.flat).selected_inverse(covariance.flat)
    # The variance ripples between knots, so it is averaged over one coarse square.
    u, v = np.mgrid[:RATIO:0.25, :RATIO:0.25].reshape(2, -1) + SIDE / 2 + 0.125
    return Prior(
        matrix=matrix.flat,
        root=sp.block_diag([level.matrix for level in precision.roots], format="csr"),
        coarse_variance=covariance.quadratic_form(u, v, with_fine=False).mean(),
        total_variance=covariance.quadratic_form(u, v).mean(),
    )


@dataclass(frozen=True, eq=False)
class Tile:
    """One tile's data with M factorised, ready to give a posterior, draws or covariances."""

    name: int
    stage: Stage
    last: bool  # no finer stage follows
    cells: WindowCells
    precision: Array  # the diagonal of V⁻¹
    window: KnotWindow
    factor: Cholesky  # of M

    @classmethod
    def factorise(cls, name: int, stage: Stage, last: bool, cells: WindowCells) -> Tile:
        """Form M for a tile's cells, and factorise it."""
        window = window_of(SIDE)
        precision = 1 / stage.pooling.variance(cells.weight)
        matrix = Matrix.zeros(SIDE)
        matrix.flat[:] = prior_of(stage.shape).matrix
        matrix.add_gram(cells.u, cells.v, precision)
        single = _suits_single_precision(stage, precision, matrix)
        try:
            factor = Cholesky.of(window.flat_tree, matrix.flat, single)
        except np.linalg.LinAlgError:
            factor = Cholesky.of(window.flat_tree, matrix.flat, single=False)
        return cls(name, stage, last, cells, precision, window, factor)

    def posterior(self, variance: bool) -> SolvedTile:
        """Krige the cells' values. Without ``variance``, only the first two fields are computed."""
        values_and_ones = np.array([self.cells.value, np.ones(len(self.cells.u))])
        coarse, fine = self._solve(self._to_knots(values_and_ones * self.precision))
        if not variance:
            return SolvedTile(self.name, coarse, fine if self.last else None)

        covariance = Matrix.zeros(SIDE)
        self.factor.selected_inverse(covariance.flat)
        coarse_abs_z, fine_abs_z = self._abs_z_sums(coarse[[MEAN]], fine[[MEAN]], covariance)
        coarse = np.concatenate([coarse, coarse_abs_z])
        if self.last:
            return SolvedTile(self.name, coarse, np.concatenate([fine, fine_abs_z]), covariance)

        # Many such patches are held at once, and the coarse level's variance is smooth. So its
        # values at the knots stand in for the whole covariance.
        knot_positions = (np.indices(coarse.shape[1:]) - 0.5) * RATIO
        knot_v, knot_u = np.clip(knot_positions, 0, SIDE - 1e-6).reshape(2, -1)
        at_knots = covariance.quadratic_form(knot_u, knot_v, with_fine=False).reshape(
            1, *coarse.shape[1:]
        )
        return SolvedTile(self.name, np.concatenate([coarse, at_knots]))

    def _abs_z_sums(
        self, coarse_mean: Array, fine_mean: Array, covariance: Matrix
    ) -> tuple[Array, Array]:
        """Return the fields `ABS_Z_TOTAL` and `ABS_Z_COUNT` on each level, or zeros if not used."""
        if not self.stage.locality:
            return np.zeros((2, *coarse_mean.shape[1:])), np.zeros((2, *fine_mean.shape[1:]))
        u, v, _, value = self.cells
        residual = value - gather(u / RATIO, v / RATIO, coarse_mean)[0] - gather(u, v, fine_mean)[0]
        # Both variances are over σ², so this is σ times the z-score.
        scaled_z = local_variance.z_scores(
            residual, covariance.quadratic_form(u, v), 1 / self.precision
        )
        return scatter(u, v, np.array([abs(scaled_z), np.ones(len(u))]), SIDE)

    def errors(self, seeds: Sequence[int]) -> SolvedTile:
        """Simulate the kriging error over σ, with one field for each seed.

        For standard normals z₁ at the knots and z₂ at the cells, M⁻¹(Bz₁ + S'V^-½z₂) has the
        covariance M⁻¹. Each normal is a hash of its knot's or its cell's place on the whole
        lattice, so neighbouring tiles draw alike where they overlap.
        """
        left, bottom = tiling.corner(self.name)
        knots = self.window.knots
        cell_column = np.floor(2 * self.cells.u) + 2 * left
        cell_row = np.floor(2 * self.cells.v) + 2 * bottom
        # The kind is 0 for a coarse knot, 1 for a fine knot and 2 for a cell.
        kind = np.concatenate([self.window.level_of, np.full(len(cell_row), 2)])
        keys = (
            np.concatenate([knots[:, 0] + left, cell_column]),
            np.concatenate([knots[:, 1] + bottom, cell_row]),
            kind + 3 * tiling.chart_of(self.name),
        )
        normals = np.array([ndtri(hashed_uniform(*keys, seed=seed)) for seed in seeds])

        from_prior = prior_of(self.stage.shape).root @ normals[:, : len(knots)].T
        from_noise = self._to_knots(normals[:, len(knots) :] * np.sqrt(self.precision))
        coarse, fine = self._solve(from_noise + from_prior)
        return SolvedTile(self.name, coarse, fine if self.last else None)

    def covariances(self, rows: Array) -> tuple[Array, Array]:
        """Return some regions' labels, and this tile's part of their totals' error covariance / σ².

        ``rows`` are the targets in the window, as (u, v, weight, region's label) on the whole
        lattice. The covariance is a double sum over targets. Here the first of each pair counts by
        this tile's share in the blended map, and the second in full, so that the tiles' parts add.
        """
        left, bottom = tiling.corner(self.name)
        u = np.clip(rows[:, 0] - left, 0, SIDE - 1e-9)
        v = np.clip(rows[:, 1] - bottom, 0, SIDE - 1e-9)
        weight = rows[:, 2]
        labels, region = np.unique(rows[:, 3], return_inverse=True)
        design = self.window.design(u, v, with_fine=self.last)

        def sum_by_region(weights: Array) -> sp.csc_array:
            """Return the weighted sum of each region's rows of S, as (knots, regions)."""
            return (design.T @ sp.csr_array((weights, (np.arange(len(u)), region)))).tocsc()

        in_full = sum_by_region(weight)
        by_share = sum_by_region(weight * tiling.blend(u, v))
        covariance = np.empty((len(labels), len(labels)))
        for start in range(0, len(labels), _REGIONS_PER_SOLVE):
            regions = slice(start, start + _REGIONS_PER_SOLVE)
            covariance[:, regions] = by_share.T @ self._inverse_times(in_full[:, regions].toarray())
        return labels, (covariance + covariance.T) / 2

    def _to_knots(self, values: Array) -> Array:
        """Return S' × values, from (fields, cells) to (knots, fields)."""
        return self.window.stack(*scatter(self.cells.u, self.cells.v, values, SIDE))

    def _inverse_times(self, columns: Array) -> Array:
        """Return M⁻¹ × columns."""
        return self.factor.colour(self.factor.whiten(columns))

    def _solve(self, columns: Array) -> tuple[Array, Array]:
        """Return M⁻¹ × columns, as (fields, n, n) for the coarse and for the fine level."""
        return self.window.unstack(self._inverse_times(columns))


def _suits_single_precision(stage: Stage, precision: Array, matrix: Matrix) -> bool:
    """Say whether M can be factorised in single precision, which is faster.

    The ratio of signal to noise bounds M's condition number. It also says how finely the
    leave-one-out z-scores must resolve the difference between two variances.
    """
    largest_variance = np.exp(max(level[priors.VARIANCE] for level in stage.shape))
    signal_to_noise = precision.max(initial=0) * largest_variance
    a_diagonal_entry = matrix.fine[0, 0, -1]
    low, high = _RANGE_FOR_SINGLE
    return bool(signal_to_noise < _MAX_SIGNAL_TO_NOISE_FOR_SINGLE and low < a_diagonal_entry < high)
