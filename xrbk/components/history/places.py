"""Finding targets among a fixed set of places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array, cached
from xrbk.basis.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Places:
    """The coordinates broadcast together. A pixel has an extent, and a station has none."""

    geometry: Geometry
    x: Array
    y: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.x.shape, self.y.shape)

    @property
    def pixels(self) -> bool:
        return sum(size > 1 for size in self.shape) > 1

    def find(self, x: Array, y: Array) -> Array:
        """The flat index of the place at each target, or -1."""
        if self.x.size * self.y.size == np.prod(self.shape) and min(self.x.size, self.y.size) > 1:
            column = _along(self.x.ravel(), x, self.geometry.spherical)
            row = _along(self.y.ravel(), y, False)
            rows_first = np.argmax(self.y.shape) < np.argmax(self.x.shape)
            flat = row * self.x.size + column if rows_first else column * self.y.size + row
            return np.where((row < 0) | (column < 0), -1, flat)
        tree, index, reach = self._tree
        points, found = self.geometry.points(x, y), np.full(len(x), -1)
        known = np.isfinite(points).all(axis=1)
        found[known] = np.append(index, -1)[
            tree.query(points[known], distance_upper_bound=reach)[1]
        ]
        return found

    @cached
    def _tree(self) -> tuple[cKDTree, Array, float]:
        points = self.geometry.points(self.x, self.y)
        index = np.flatnonzero(np.isfinite(points).all(axis=1))
        tree = cKDTree(points[index], balanced_tree=False)
        apart = np.median(tree.query(tree.data[:: tree.n // 10_000 + 1], k=[min(4, tree.n)])[0])
        return tree, index, float(apart) * (0.75 if self.pixels else 1e-3) + 1e-300

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_tree"}


def _along(axis: Array, values: Array, wraps: bool) -> Array:
    index = np.flatnonzero(np.isfinite(axis))
    ring = np.array([-360.0, 0.0, 360.0] if wraps else [0.0])
    line, values = (axis[index] % 360, values % 360) if wraps else (axis[index], values)
    order = np.argsort(np.add.outer(ring, line).ravel())
    line, index = np.add.outer(ring, line).ravel()[order], np.tile(index, len(ring))[order]
    nearest = np.searchsorted((line[1:] + line[:-1]) / 2, values)
    return np.where(
        abs(line[nearest] - values) <= 0.75 * np.median(np.diff(line)), index[nearest], -1
    )
