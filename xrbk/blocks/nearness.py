"""Which cells lie near an observation, chunk by chunk."""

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


@dataclass(frozen=True, eq=False)
class _Places:
    points: Array  # in space

    def __add__(self, other: _Places) -> _Places:
        return _Places(np.vstack([self.points, other.points]))

    def __sizeof__(self) -> int:
        return self.points.nbytes


def near_data(source: Source, geometry: Geometry, distance: float) -> da.Array:
    """Lazily, for each cell: whether a value of its slice lies within the distance."""
    source, distance = source.only(X, Y, VALUE), distance * (1 + 1e-9)
    places = source.only(X, Y)
    corners = places.by_chunk(partial(_corners, geometry), None if places.varies else [0])
    graph, makers = Graph(tokenize(source.token, repr(geometry), distance)), list[list[TaskRef]]()
    for position in range(source.count):
        boxes = corners[position * places.varies]
        low = np.array([each.points.min(axis=0, initial=np.inf) for each in boxes])
        high = np.array([each.points.max(axis=0, initial=-np.inf) for each in boxes])
        makers.append([])
        for box in zip(low - distance, high + distance, strict=True):
            find = partial(_observed_within, geometry, *box)
            reached = np.flatnonzero(((low <= box[1]) & (high >= box[0])).all(axis=1)).tolist()
            seen = graph.total(
                [source.scan_chunk(graph, find, position, chunk) for chunk in reached or [0]]
            )
            makers[-1].append(graph.add("xrbk-near", partial(_maker, geometry, distance), seen))
    return source.map(graph, makers, (1,), bool)[0]


def _points(geometry: Geometry, batch: Batch, chosen: Array) -> Array:
    return np.column_stack([axis[chosen] for axis in batch.embedded(geometry) if len(axis)])


def _corners(geometry: Geometry, batch: Batch) -> _Places:
    points = _points(geometry, batch, batch.usable)
    return _Places(np.array([points.min(axis=0), points.max(axis=0)]) if len(points) else points)


def _observed_within(geometry: Geometry, low: Array, high: Array, batch: Batch) -> _Places:
    points = _points(geometry, batch, batch.usable)
    return _Places(points[((points >= low) & (points <= high)).all(axis=1)])


def _maker(geometry: Geometry, distance: float, seen: _Places) -> partial[list[Array]]:
    return partial(_near, geometry, distance, cKDTree(seen.points, balanced_tree=False))


def _near(geometry: Geometry, distance: float, tree: cKDTree, batch: Batch) -> list[Array]:
    near = batch.usable.copy()
    gaps = ~near & np.isfinite(batch[X] + batch[Y])
    near[gaps] = np.isfinite(
        tree.query(_points(geometry, batch, gaps), distance_upper_bound=distance)[0]
    )
    return [near]
