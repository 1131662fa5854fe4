"""This module finds the fixed place, if any, that each target lies at.

The history knows the detail only at the data's own places. A target shares the detail of the pixel
that it lies in, but that of a station only if it all but coincides with it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array, cached
from xrbk.basis.geometry import Geometry

# How far a target may lie from a place, in typical distances between the places. The first reaches
# a square pixel's corner, at 0.71, and the second only allows for rounding.
_PIXEL_REACH = 0.75
_STATION_REACH = 1e-3
_SAMPLE_FOR_SPACING = 10_000  # places, from which that distance is measured


@dataclass(frozen=True, eq=False)
class Places:
    """These are the places that all the times share. ``x`` and ``y`` broadcast together."""

    geometry: Geometry
    x: Array
    y: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.x.shape, self.y.shape)

    @property
    def are_pixels(self) -> bool:
        """Whether they form an image, and so have an extent, which stations do not."""
        return sum(size > 1 for size in self.shape) > 1

    def find(self, x: Array, y: Array) -> Array:
        """Return the flat index of the place at each target, or -1 where there is none."""
        is_product_of_axes = self.x.size * self.y.size == np.prod(self.shape)
        if is_product_of_axes and min(self.x.size, self.y.size) > 1:
            return self._find_along_axes(x, y)
        return self._find_in_tree(x, y)

    def _find_along_axes(self, x: Array, y: Array) -> Array:
        """Find targets on a grid whose x and y each vary along one axis."""
        column = _nearest_on_axis(self.x.ravel(), x, wraps=self.geometry.spherical)
        row = _nearest_on_axis(self.y.ravel(), y, wraps=False)
        y_comes_first = np.argmax(self.y.shape) < np.argmax(self.x.shape)
        flat_index = row * self.x.size + column if y_comes_first else column * self.y.size + row
        return np.where((row < 0) | (column < 0), -1, flat_index)

    def _find_in_tree(self, x: Array, y: Array) -> Array:
        """Find targets among stations, or on a curved grid."""
        tree, place_indices, reach = self._tree
        points = self.geometry.points(x, y)
        located = np.isfinite(points).all(axis=1)
        _, nearest = tree.query(points[located], distance_upper_bound=reach)
        flat_index = np.full(len(x), -1)
        # Where nothing is within reach, the tree gives the index after its last point.
        flat_index[located] = np.append(place_indices, -1)[nearest]
        return flat_index

    @cached
    def _tree(self) -> tuple[cKDTree, Array, float]:
        """A tree of the places that have coordinates, their flat indices, and their reach."""
        points = self.geometry.points(self.x, self.y)
        place_indices = np.flatnonzero(np.isfinite(points).all(axis=1))
        tree = cKDTree(points[place_indices], balanced_tree=False)
        sample = tree.data[:: tree.n // _SAMPLE_FOR_SPACING + 1]
        # A place is its own nearest, so this is the distance to the third nearest of the others.
        distances, _ = tree.query(sample, k=[min(4, tree.n)])
        reach = float(np.median(distances)) * (_PIXEL_REACH if self.are_pixels else _STATION_REACH)
        return tree, place_indices, reach + 1e-300

    def __getstate__(self) -> dict[str, object]:
        """Leave the tree out of a pickle. It is built again where it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_tree"}


def _nearest_on_axis(axis: Array, targets: Array, wraps: bool) -> Array:
    """Return the index of the axis's coordinate nearest to each target, or -1 if out of reach."""
    indices = np.flatnonzero(np.isfinite(axis))
    coordinates = axis[indices]
    if wraps:
        # A copy of the longitudes one turn to each side finds the neighbours across the seam.
        targets = targets % 360
        coordinates = np.add.outer([-360.0, 0.0, 360.0], coordinates % 360).ravel()
        indices = np.tile(indices, 3)
    order = np.argsort(coordinates)
    coordinates = coordinates[order]
    indices = indices[order]

    midpoints = (coordinates[1:] + coordinates[:-1]) / 2
    nearest = np.searchsorted(midpoints, targets)
    reach = _PIXEL_REACH * np.median(np.diff(coordinates))
    return np.where(abs(coordinates[nearest] - targets) <= reach, indices[nearest], -1)
