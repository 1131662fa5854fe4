"""This module finds the cells that lie within a distance of an observation, for ``max_distance=``.

It works chunk by chunk. A first pass finds each chunk's bounding box. Then, for each chunk, the
observations within reach of its box are gathered into a k-d tree, in which its gaps are looked up.
Places are compared as Cartesian points: two coordinates in the plane, and three on the sphere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
        trees = _add_trees(graph, source, [position], corners, corners, geometry, distance)
        test = partial(_make_test, _is_near_or_observed, geometry, distance)
        tests_by_slice.append([graph.add("xrbk-near", test, tree) for tree in trees])
    return source.map(graph, tests_by_slice, (1,), bool)[0]


def near_observed(
    observed: Source,
    groups: Sequence[Sequence[int]],
    target: Source,
    geometry: Geometry,
    distance: float,
) -> da.Array:
    """Return a lazy mask of a target's cells that have an observation within a distance.

    ``groups`` lists the observed slices that count for each slice of the target, or for all.
    """
    distance = distance * (1 + _DISTANCE_MARGIN)
    observed_corners = _corners_over_slices(observed.only(X, Y), geometry)
    target_corners = _corners_over_slices(target, geometry)
    graph = Graph(tokenize(observed.token, groups, target.token, repr(geometry), distance))
    test = partial(_make_test, _is_near, geometry, distance)
    tests = []
    for group in groups:
        trees = _add_trees(
            graph, observed, group, observed_corners, target_corners, geometry, distance
        )
        tests.append([graph.add("xrbk-near", test, tree) for tree in trees])
    return target.map(graph, tests * (target.count // len(tests)), (1,), bool)[0]


def near_places(
    graph: Graph, places: Sequence[TaskRef], target: Source, geometry: Geometry, distance: float
) -> da.Array:
    """Return the same mask, given tasks for the (n, 2) places that count in each slice, or all."""
    test = partial(_make_test, _is_near, geometry, distance * (1 + _DISTANCE_MARGIN))
    tests = []
    for task in places:
        points = graph.add("xrbk-points", partial(_point_set, geometry), task)
        tests.append([graph.add("xrbk-near", test, points)])
    return target.map(graph, tests * (target.count // len(tests)), (1,), bool)[0]


def _point_set(geometry: Geometry, places: Array) -> _PointSet:
    """Return (n, 2) coordinates as Cartesian points."""
    batch = Batch({X: places[:, 0], Y: places[:, 1]})
    return _PointSet(_points(geometry, batch, batch.usable))


def _corners_over_slices(places: Source, geometry: Geometry) -> list[_PointSet]:
    """Return, for each chunk, points whose bounding box holds that chunk in every slice."""
    by_slice = places.by_chunk(partial(_corners, geometry), None if places.varies else [0])
    return [sum(corners[1:], corners[0]) for corners in zip(*by_slice, strict=True)]


def _boxes(corners: list[_PointSet]) -> tuple[Array, Array]:
    """Return the chunks' lowest and highest corners, as (chunk, axis). A box may be empty."""
    lows = np.array([chunk.points.min(axis=0, initial=np.inf) for chunk in corners])
    highs = np.array([chunk.points.max(axis=0, initial=-np.inf) for chunk in corners])
    return lows, highs


def _add_trees(
    graph: Graph,
    observed: Source,
    positions: Sequence[int],
    observed_corners: list[_PointSet],
    target_corners: list[_PointSet],
    geometry: Geometry,
    distance: float,
) -> list[TaskRef]:
    """Add, for each chunk of a target, a task that collects these slices' observations in reach."""
    lows, highs = _boxes(observed_corners)
    target_lows, target_highs = _boxes(target_corners)
    tasks = []
    for reach_low, reach_high in zip(target_lows - distance, target_highs + distance, strict=True):
        in_reach = ((lows <= reach_high) & (highs >= reach_low)).all(axis=1)
        # A sum needs one term at least. If no chunk is in reach, the first gives an empty set.
        neighbours = np.flatnonzero(in_reach).tolist() if in_reach.any() else [0]
        collect = partial(_observed_within, geometry, reach_low, reach_high)
        parts = [
            observed.scan_chunk(graph, collect, position, chunk)
            for position in positions
            for chunk in neighbours
        ]
        tasks.append(graph.total(parts))
    return tasks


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


def _make_test(
    test: Callable[..., list[Array]], geometry: Geometry, distance: float, observed: _PointSet
) -> partial[list[Array]]:
    """Return a test with a tree of these observations, as a function of a batch alone."""
    return partial(test, geometry, distance, cKDTree(observed.points, balanced_tree=False))


def _is_near(geometry: Geometry, distance: float, tree: cKDTree, batch: Batch) -> list[Array]:
    """Return one mask, of the rows that lie within the distance of the tree's points."""
    return [_look_up(geometry, distance, tree, batch, batch.usable)]


def _is_near_or_observed(
    geometry: Geometry, distance: float, tree: cKDTree, batch: Batch
) -> list[Array]:
    """Return the same for the data's own rows, where those that are observed need no search."""
    gaps = ~batch.usable & np.isfinite(batch[X] + batch[Y])
    return [batch.usable | _look_up(geometry, distance, tree, batch, gaps)]


def _look_up(
    geometry: Geometry, distance: float, tree: cKDTree, batch: Batch, chosen: Array
) -> Array:
    """Return a mask of those of the chosen rows that have one of the tree's points in reach."""
    is_near = np.zeros(batch.size, bool)
    points = _points(geometry, batch, chosen)
    if not len(points):
        return is_near
    # Often all the rows are far from the data, which one search from their middle can tell.
    low = points.min(axis=0)
    high = points.max(axis=0)
    to_middle, _ = tree.query((low + high) / 2)
    if to_middle <= distance + np.linalg.norm(high - low) / 2:
        # The tree gives an infinite distance where it has no point within the bound.
        nearest, _ = tree.query(points, distance_upper_bound=distance)
        is_near[chosen] = np.isfinite(nearest)
    return is_near
