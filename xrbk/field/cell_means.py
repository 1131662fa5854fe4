"""The data's means over cells half a knot spacing wide.

The sums treat all that the basis cannot follow as independent noise. Where it is correlated, as
between neighbouring pixels or visits to one station, a cell's observations are worth only a few.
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


class Pooling(NamedTuple):
    """The mean of a cell with total weight W has the variance σ²(shared + own / W)."""

    shared: float
    own: float

    def variance(self, weight: Array) -> Array:
        return self.shared + self.own / weight


INDEPENDENT = Pooling(0.0, 1.0)


@dataclass(frozen=True, eq=False)
class CellMeans:
    """Weighted sums, with a column for each cell that holds data. They add."""

    names: Array
    totals: Array  # Σw × (1, the place in space, [X, y] - shift)
    shift: Array

    @classmethod
    def of(cls, index: Index, totals: Array, shift: Array) -> CellMeans:
        """Columns of ``totals`` may be empty."""
        totals = np.compress(totals[0] > 0, totals, axis=1)
        return cls(locate_quarter(index.cells, *(totals[1:4] / totals[0])), totals, shift)

    def __add__(self, other: CellMeans) -> CellMeans:
        totals = np.hstack([self.totals, other.totals])
        totals[4:, len(self.names) :] += np.outer(other.shift - self.shift, other.weight)
        names = np.concatenate([self.names, other.names])
        present = np.zeros(names.max(initial=0) + 1, bool)
        present[names] = True
        cell = (np.cumsum(present) - 1)[names]
        merged = np.array([np.bincount(cell, row) for row in totals])
        return CellMeans(np.flatnonzero(present), merged, self.shift)

    @property
    def weight(self) -> Array:
        return self.totals[0]

    @property
    def columns(self) -> Array:
        """The means of [X, y]."""
        return np.ascontiguousarray(self.totals[4:] / self.weight + self.shift[:, None])

    def points(self, index: Index) -> passes.Points:
        place = np.ascontiguousarray(self.totals[1:4] / self.weight)
        if index.geometry.spherical:
            place *= EARTH_RADIUS / np.linalg.norm(place, axis=0)
        height = place[2] if index.geometry.spherical else np.empty(0)
        return passes.group(index.cells, (place[0], place[1], height), self.weight > 0)
