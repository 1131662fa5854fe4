"""The data's weighted means over *cells*: squares about half the finest knot spacing wide.

The plain model treats whatever the basis cannot follow as independent noise. Between neighbouring
pixels, or repeated visits to one station, that noise is correlated, and a cell's many observations
are worth only a few. *Pooling* allows for this. It fits the model to the cells' means, with

    var(mean of a cell) = σ²(shared + own / W)

where W is the total weight of the cell's observations, and "own" is `Pooling.independent`. The
cells' means also serve for the diagnostics in `residuals`, which then need no second pass over the
data. The kernels, whose own cells are a whole spacing wide, call these ones *quarters*.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes
from xrbk.basis.kernels.cells import locate_quarter

# The rows of `CellMeans.totals`.
_WEIGHT = 0
_POSITION = slice(1, 4)
_VARIABLES = slice(4, None)


class Pooling(NamedTuple):
    """How the noise variance divides between a cell and its observations, in units of σ²."""

    shared: float  # common to all observations of a cell, so it does not average out
    independent: float  # independent between observations, for an observation of unit weight

    def variance(self, weight: Array) -> Array:
        """Return the variance of the means of cells with these total weights, over σ²."""
        return self.shared + self.independent / weight


INDEPENDENT = Pooling(shared=0.0, independent=1.0)


@dataclass(frozen=True, eq=False)
class CellMeans:
    """Weighted totals for each cell that holds data. Those of two batches merge with ``+``.

    With p columns in the trend's matrix X, not counting the constant, ``totals`` has the shape
    (4 + p + 1, cells). Its rows are Σw, then Σw times each of the three Cartesian coordinates,
    and then Σw([X, y] - shift).
    """

    cell_ids: Array  # (cells,): the integer that identifies each cell
    totals: Array
    shift: Array  # (p + 1,): subtracted from [X, y] before summing, to limit rounding

    @classmethod
    def of(cls, index: Index, totals: Array, shift: Array) -> CellMeans:
        """Drop the cells of ``totals`` that are empty, and identify the others by centroid."""
        totals = np.compress(totals[_WEIGHT] > 0, totals, axis=1)
        centroids = totals[_POSITION] / totals[_WEIGHT]
        # The index groups points in squares a whole spacing wide. A cell is a quarter of one.
        cell_ids = locate_quarter(index.cells, *centroids)
        return cls(cell_ids, totals, shift)

    def __add__(self, other: CellMeans) -> CellMeans:
        """Merge two sets of totals, about the first one's shift."""
        totals = np.hstack([self.totals, other.totals])
        shift_correction = np.outer(other.shift - self.shift, other.weight)
        totals[_VARIABLES, len(self.cell_ids) :] += shift_correction

        cell_ids = np.concatenate([self.cell_ids, other.cell_ids])
        occupied = np.zeros(cell_ids.max(initial=0) + 1, bool)
        occupied[cell_ids] = True
        merged_column = (np.cumsum(occupied) - 1)[cell_ids]
        merged_totals = np.array([np.bincount(merged_column, row) for row in totals])
        return CellMeans(np.flatnonzero(occupied), merged_totals, self.shift)

    def with_columns(self, change: Array) -> CellMeans:
        """Return the totals of [1, X, y] @ change, as `Sums.with_columns` does."""
        variables = change.T[1:] @ np.vstack([self.weight, self.totals[_VARIABLES]])
        totals = np.vstack([self.weight, self.totals[_POSITION], variables])
        return CellMeans(self.cell_ids, totals, self.shift @ change[1:, 1:])

    @property
    def weight(self) -> Array:
        """Each cell's total weight W."""
        return self.totals[_WEIGHT]

    @property
    def centroids(self) -> Array:
        """The weighted mean Cartesian position of each cell's observations, as (3, cells)."""
        return self.totals[_POSITION] / self.weight

    @property
    def columns(self) -> Array:
        """The weighted means of [X, y], as (p + 1, cells)."""
        return np.ascontiguousarray(self.totals[_VARIABLES] / self.weight + self.shift[:, None])

    def points(self, index: Index) -> passes.Points:
        """Return the centroids as points at which the basis can be evaluated."""
        centroids = np.ascontiguousarray(self.centroids)
        if index.geometry.spherical:
            # A mean of points on the sphere lies just inside it.
            centroids *= EARTH_RADIUS / np.linalg.norm(centroids, axis=0)
            z = centroids[2]
        else:
            z = np.empty(0)
        return passes.group(index.cells, (centroids[0], centroids[1], z), self.weight > 0)
