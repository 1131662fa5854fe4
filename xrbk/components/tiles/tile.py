"""The solve on one tile: two levels with zero mean, on what the coarser levels left."""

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
from xrbk.field import local_variance
from xrbk.field.covariance import Stage
from xrbk.field.priors import MarkovPrecision
from xrbk.field.sample import lottery
from xrbk.linalg.cholesky import Cholesky

# The fields of a patch. TAKEN is the share of a constant that the tile takes up, and so removes
# from the coarser levels' error. TOTAL and COUNT are of |z|, for the local variance.
MEAN, TAKEN, TOTAL, COUNT, VARIANCE = range(5)
_REGIONS_PER_SOLVE = 32
_SINGLE_PRECISION = 2000.0
_building = threading.Lock()


class CellSums(NamedTuple):
    """A window's data, pooled over squares of half a spacing."""

    u: Array
    v: Array
    weight: Array
    value: Array

    @classmethod
    def of(cls, pieces: Iterable[Array], left: float, bottom: float, side: int = SIDE) -> CellSums:
        """Pool rows of (u, v, weight, value) in the window that has this corner."""
        cells, out = np.zeros((2 * side, 2 * side, 4)), np.empty((4, 4 * side * side))
        for rows in pieces:
            kernels.add_to_cells(rows, left, bottom, cells)
        return cls(*out[:, : kernels.list_cells(cells, out)])


@dataclass(frozen=True, eq=False)
class SolvedTile:
    """Fields on a tile's knots, each level as (fields, n, n). Variances are in units of σ².

    Where a finer stage follows, it solves the fine level again, and only the coarse one is kept.
    """

    tile: int
    coarse: Array
    fine: Array | None = None
    covariance: Matrix | None = None

    def __sizeof__(self) -> int:
        parts = self.coarse, self.fine, self.covariance and self.covariance.flat
        return sum(part.nbytes for part in parts if part is not None)


class Prior(NamedTuple):
    matrix: Array  # Q, flat
    root: sp.csr_array  # B
    variances: tuple[float, float]  # of the coarse level's field and of both, far from any data


def prior_of(shape: tuple[tuple[float, ...], ...]) -> Prior:
    with _building:
        return _prior(shape)


@lru_cache(maxsize=8)
def _prior(shape: tuple[tuple[float, ...], ...]) -> Prior:
    window, matrix, spread = window_of(SIDE), Matrix.zeros(SIDE), Matrix.zeros(SIDE)
    precision, values = MarkovPrecision.of(window, np.array(shape)), np.zeros(len(window.source))
    precision.add_to(values)
    matrix.flat[window.source] = values
    Cholesky.of(window.flat_tree, matrix.flat).selected_inverse(spread.flat)
    u, v = np.mgrid[:RATIO:0.25, :RATIO:0.25].reshape(2, -1) + SIDE / 2 + 0.125
    root = sp.block_diag([each.matrix for each in precision.roots], format="csr")
    return Prior(matrix.flat, root, (spread.form(u, v, False).mean(), spread.form(u, v).mean()))


@dataclass(frozen=True, eq=False)
class Tile:
    name: int
    stage: Stage
    last: bool  # no finer stage follows
    cells: CellSums
    precision: Array  # of each cell's mean
    window: KnotWindow
    factor: Cholesky

    @classmethod
    def factorise(cls, name: int, stage: Stage, last: bool, cells: CellSums) -> Tile:
        window, matrix = window_of(SIDE), Matrix.zeros(SIDE)
        precision = 1 / stage.pooling.variance(cells.weight)
        matrix.flat[:] = prior_of(stage.shape).matrix
        matrix.add_gram(cells.u, cells.v, precision)
        # The variances' ratio to the noise bounds the condition, and what leverages must resolve.
        most = precision.max(initial=0) * np.exp(max(level[0] for level in stage.shape))
        single = most < _SINGLE_PRECISION and 1e-15 < matrix.fine[0, 0, -1] < 1e15
        try:
            factor = Cholesky.of(window.flat_tree, matrix.flat, single)
        except np.linalg.LinAlgError:
            factor = Cholesky.of(window.flat_tree, matrix.flat)
        return cls(name, stage, last, cells, precision, window, factor)

    def posterior(self, variance: bool) -> SolvedTile:
        u, v, _, value = self.cells
        coarse, fine = self._solve(self._sides(np.array([value, np.ones(len(u))]) * self.precision))
        if not variance:
            return SolvedTile(self.name, coarse, fine if self.last else None)
        inverse = Matrix.zeros(SIDE)
        self.factor.selected_inverse(inverse.flat)
        sizes = np.zeros((2, *coarse.shape[1:])), np.zeros((2, *fine.shape[1:]))
        if self.stage.locality:
            residual = (
                value - gather(u / RATIO, v / RATIO, coarse[:1])[0] - gather(u, v, fine[:1])[0]
            )
            z = local_variance.z_scores(residual, inverse.form(u, v), 1 / self.precision)
            sizes = scatter(u, v, np.array([abs(z), np.ones(len(z))]), SIDE)
        coarse = np.concatenate([coarse, sizes[0]])
        if self.last:
            return SolvedTile(self.name, coarse, np.concatenate([fine, sizes[1]]), inverse)
        # This variance is smooth and many such patches are kept, so its values at the knots serve.
        knots = np.clip((np.indices(coarse.shape[1:]) - 0.5) * RATIO, 0, SIDE - 1e-6).reshape(2, -1)
        at_knots = inverse.form(knots[1], knots[0], False).reshape(1, *coarse.shape[1:])
        return SolvedTile(self.name, np.concatenate([coarse, at_knots]))

    def errors(self, seeds: Sequence[int]) -> SolvedTile:
        """Draws of the error, M⁻¹(B'z + S'V^-½z), over σ.

        Each z belongs to its knot or cell, not to the tile, so neighbouring tiles draw alike.
        """
        left, bottom = tiling.corner(self.name)
        level, chart = self.window.level_of, tiling.chart_of(self.name)
        knots, cells = self.window.knots, np.floor(2 * np.array(self.cells[:2]))
        places = (
            np.concatenate([knots[:, 0] + left, cells[0] + 2 * left]),
            np.concatenate([knots[:, 1] + bottom, cells[1] + 2 * bottom]),
            np.concatenate([level, np.full(cells.shape[1], 2)]) + 3 * chart,
        )
        noise = np.array([ndtri(lottery(*places, seed=seed)) for seed in seeds])
        sides = self._sides(noise[:, len(level) :] * np.sqrt(self.precision))
        coarse, fine = self._solve(
            sides + prior_of(self.stage.shape).root @ noise[:, : len(level)].T
        )
        return SolvedTile(self.name, coarse, fine if self.last else None)

    def covariances(self, rows: Array) -> tuple[Array, Array]:
        """This tile's share, over σ², in the covariances of some weighted sums of the error.

        ``rows`` are (u, v, weight, label), over the whole window. Gives the labels and a matrix.
        """
        u, v = (rows[:, axis] - edge for axis, edge in enumerate(tiling.corner(self.name)))
        u, v = np.clip(u, 0, SIDE - 1e-9), np.clip(v, 0, SIDE - 1e-9)
        labels, group = np.unique(rows[:, 3], return_inverse=True)
        design = self.window.design(u, v, self.last).T
        whole, own = (
            (design @ sp.csr_array((weight, (np.arange(len(u)), group)))).tocsc()
            for weight in (rows[:, 2], rows[:, 2] * tiling.blend(u, v))
        )
        out = np.empty((len(labels),) * 2)
        for start in range(0, len(labels), _REGIONS_PER_SOLVE):
            some = slice(start, start + _REGIONS_PER_SOLVE)
            out[:, some] = own.T @ self.factor.colour(self.factor.whiten(whole[:, some].toarray()))
        return labels, (out + out.T) / 2

    def _sides(self, values: Array) -> Array:
        return self.window.stack(*scatter(self.cells.u, self.cells.v, values, SIDE))

    def _solve(self, sides: Array) -> tuple[Array, Array]:
        return self.window.unstack(self.factor.colour(self.factor.whiten(sides)))
