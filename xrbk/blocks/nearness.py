"""This module finds the cells that lie within a distance of an observation, for ``max_distance=``.

It works chunk by chunk. A first pass finds each chunk's bounding box. Then, for each chunk, the
observations within reach of its box are gathered into a k-d tree, in which its gaps are looked up.
Places are compared as Cartesian points: two coordinates in the plane, and three on the sphere.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field.batch import VALUE, Batch, X, Y

# The tree's limit is exclusive. This relative margin takes in a cell at exactly the distance.
_DISTANCE_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class _PointSet:
    """A _PointSet holds Cartesian points. Adding two joins them, so a pass can collect them."""

    points: Array  # (point, axis)

    def __add__(self, other: _PointSet) -> _PointSet:
        return _PointSet(np.vstack([self.points, other.points]))

    def __sizeof__(self) -> int:
        return self.points.nbytes


def near_data(source: Source, geometry: Geometry, distance: float) -> da.Array:
    """Return a lazy mask of the cells that have an observation of their slice within a distance.

    The distance is in km on the sphere, and otherwise in the coordinates' units.
    """
    source = source.only(X, Y, VALUE)
    distance = distance * (1 + _DISTANCE_MARGIN)
    places = source.only(X, Y)
    # Unless the places move, the first slice's boxes serve for all.
    corners_by_slice = places.by_chunk(partial(_corners, geometry), None if places.varies else [0])
    graph = Graph(tokenize(source.token, repr(geometry), distance))
    tests_by_slice = []
    for position in range(source.count):
        corners = corners_by_slice[position if places.varies else 0]
        tests_by_slice.append(_add_tests(graph, source, position, corners, geometry, distance))
    return source.map(graph, tests_by_slice, (1,), bool)[0]


def _add_tests(
    graph: Graph,
    source: Source,
    position: int,
    corners: list[_PointSet],
    geometry: Geometry,
    distance: float,
) -> list[TaskRef]:
    """Add, for each chunk of one slice, a task that gives the function which tests its cells."""
    # The chunks' bounding boxes, each as (chunk, axis). A chunk without places has an empty box.
    lows = np.array([chunk.points.min(axis=0, initial=np.inf) for chunk in corners])
    highs = np.array([chunk.points.max(axis=0, initial=-np.inf) for chunk in corners])
    tests = []
    for reach_low, reach_high in zip(lows - distance, highs + distance, strict=True):
        in_reach = ((lows <= reach_high) & (highs >= reach_low)).all(axis=1)
        # A sum needs one term at least. If no chunk is in reach, the first gives an empty set.
        neighbours = np.flatnonzero(in_reach).tolist() if in_reach.any() else [0]
        collect = partial(_observed_within, geometry, reach_low, reach_high)
        parts = [source.scan_chunk(graph, collect, position, chunk) for chunk in neighbours]
        observed = graph.total(parts)
        tests.append(graph.add("xrbk-near", partial(_make_test, geometry, distance), observed))
    return tests


def _points(geometry: Geometry, batch: Batch, chosen: Array) -> Array:
    """Return the chosen rows of a batch as Cartesian points, of shape (point, axis)."""
    return np.column_stack([axis[chosen] for axis in batch.embedded(geometry) if len(axis)])


def _corners(geometry: Geometry, batch: Batch) -> _PointSet:
    """Return the two corners of a batch's bounding box, or no points if it has no places."""
    points = _points(geometry, batch, batch.usable)
    if not len(points):
        return _PointSet(points)
    return _PointSet(np.array([points.min(axis=0), points.max(axis=0)]))


def _observed_within(geometry: Geometry, low: Array, high: Array, batch: Batch) -> _PointSet:
    """Return the places of a batch's observations that lie in the box with these corners."""
    points = _points(geometry, batch, batch.usable)
    inside = ((points >= low) & (points <= high)).all(axis=1)
    return _PointSet(points[inside])


def _make_test(geometry: Geometry, distance: float, observed: _PointSet) -> partial[list[Array]]:
    """Return `_is_near` with a tree of these observations, as a function of a batch alone."""
    return partial(_is_near, geometry, distance, cKDTree(observed.points, balanced_tree=False))


def _is_near(geometry: Geometry, distance: float, tree: cKDTree, batch: Batch) -> list[Array]:
    """Return one mask, of the rows that are observed or lie within the distance of the tree's."""
    is_near = batch.usable.copy()
    gaps = ~batch.usable & np.isfinite(batch[X] + batch[Y])
    # The tree gives an infinite distance where it has no point within the bound.
    nearest, _ = tree.query(_points(geometry, batch, gaps), distance_upper_bound=distance)
    is_near[gaps] = np.isfinite(nearest)
    return [is_near]
