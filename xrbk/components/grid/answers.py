"""This module predicts from a grid model's nodes, at any places within its lattice.

    g(y) = level + Σ coefficient × covariate + scale × z

z and its standard error are interpolated bilinearly from the four nodes around a place. Between
exact pixels the field is not known exactly. Along each axis that adds the variance of a random walk
that is tied down at both nodes: u (1 - u) times the mean square step, at the share u of the way.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, warn
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Converter, Source
from xrbk.blocks.windows import gather
from xrbk.chain.loaded_answers import LoadedAnswers
from xrbk.components.grid.nodes import Nodes
from xrbk.field.batch import WANTED, Batch, X, Y
from xrbk.field.loadings import Loadings, Stream
from xrbk.field.outputs import Normal
from xrbk.raster.correlation import FLOOR_COUNT, Correlation, floor_loadings

_OVERHANG = 0.5  # in cells: a pixel reaches so far beyond its node
_STEP_SHARE = 0.5  # of the mean square step that the walk has. Fields are smoother than walks.
_SHARED_LATTICE = FLOOR_COUNT  # the number of the one normal of an error that all the data share


class SliceField(NamedTuple):
    """This is all that predicts one slice, but for its images."""

    scaling: Array  # the level, the scale and the covariates' coefficients
    is_exact: bool  # the data were pixels without noise
    fine_variance: float  # the part of the variance of z that is δ
    shared_variance: float  # in the data's units
    correlation: Correlation
    smoothing_length: float  # in cells: errors are alike over so far, even among the data
    streams: Sequence[Stream]
    common_share: float = 0.0  # of each place's variance, that is one error over the whole slice


@dataclass(frozen=True, eq=False)
class GridAnswers(LoadedAnswers):
    """These are the answers of a grid model. The arrays are those of `component.Grid`."""

    nodes: Nodes
    planes: da.Array
    distance: da.Array
    fields: Sequence[SliceField]  # for each of the target's slices
    positions: Sequence[int]  # of those in the arrays
    name: str

    @property
    def token(self) -> str:
        return tokenize(self.name, self.positions, self.with_loadings, repr(self.query.spec.terms))

    def prepared(self, source: Source) -> Source:
        """Leave the coordinates as they are if they are the lattice's own."""
        return replace(source, convert=None) if source.convert == self.nodes.to_model else source

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        """Give each chunk of the target a predictor that holds only the nodes around it."""
        convert = None if source.convert == self.nodes.to_model else self.nodes.from_model
        # A mask is read now, so that no window is solved for a chunk that it leaves out.
        roles = (X, Y, WANTED) if self.query.observed is None else (X, Y)
        places = self.prepared(source).only(*roles)
        find = partial(_NodesHit.of, self.nodes, convert)
        hits_by_slice = places.by_chunk(find, None if places.varies else [0])
        _warn_of_outside(hits_by_slice[0])

        nodes = graph.share(self.nodes)
        nothing = graph.share(None)
        covariates = self.query.spec.terms.variables
        by_slice = []
        for number, (position, field) in enumerate(zip(self.positions, self.fields, strict=True)):
            by_chunk = []
            for hit in hits_by_slice[number % len(hits_by_slice)]:
                box = hit.box(self.nodes)
                if box is None or np.isnan(field.scaling[0]):
                    by_chunk.append(nothing)
                    continue
                planes = gather(graph, self.planes, (range(2), (position,), *box))
                distance = None
                if self.with_loadings:
                    distance = gather(graph, self.distance, ((position,), *box))
                make = partial(_Interpolator, field, covariates, convert, box)
                by_chunk.append(graph.add("xrbk-field", make, nodes, planes, distance))
            by_slice.append(by_chunk)
        return by_slice


def _positions(nodes: Nodes, convert: Converter | None, batch: Batch) -> tuple[Array, Array]:
    """Return a batch's rows and columns on the lattice. A grid's stay two axes."""
    x = batch.arrays[X]
    y = batch.arrays[Y]
    if convert:
        x, y = convert(x, y)
    return nodes.positions(x, y, _OVERHANG)


@dataclass(frozen=True)
class _NodesHit:
    """This is the box of the positions of some targets. Those of two batches merge with ``+``."""

    lows: tuple[float, ...] = (np.inf, np.inf)  # the row and the column
    highs: tuple[float, ...] = (-np.inf, -np.inf)
    any_outside: bool = False

    @classmethod
    def of(cls, nodes: Nodes, convert: Converter | None, batch: Batch) -> _NodesHit:
        """Find the box of a batch, which is empty if none of its targets is wanted."""
        if WANTED in batch and np.isnan(batch.arrays[WANTED]).all():
            return cls()
        axes = _positions(nodes, convert, batch)
        is_outside = np.isnan(axes[0]) | np.isnan(axes[1])
        if is_outside.any():  # a target without coordinates is missing, and not outside
            is_outside = is_outside & np.isfinite(batch.arrays[X]) & np.isfinite(batch.arrays[Y])
        return cls(
            tuple(np.fmin.reduce(axis, axis=None, initial=np.inf) for axis in axes),
            tuple(np.fmax.reduce(axis, axis=None, initial=-np.inf) for axis in axes),
            bool(is_outside.any()),
        )

    def __add__(self, other: _NodesHit) -> _NodesHit:
        return _NodesHit(
            tuple(map(min, self.lows, other.lows)),
            tuple(map(max, self.highs, other.highs)),
            self.any_outside or other.any_outside,
        )

    def box(self, nodes: Nodes) -> tuple[range, range] | None:
        """Return the rows and the columns of the nodes around the targets, if there are any."""
        if not np.isfinite(self.lows).all():
            return None
        rows, columns = (
            range(int(low), int(np.ceil(high)) + 1)
            for low, high in zip(self.lows, self.highs, strict=True)
        )
        return rows, columns


def _warn_of_outside(hits: Sequence[_NodesHit]) -> None:
    """Warn if part of the target has no prediction."""
    if any(hit.any_outside for hit in hits):
        warn(
            "Part of the target lies outside the model's grid, and is NaN. To reach it, fit with a "
            "wider grid as domain=."
        )


class _Corner(NamedTuple):
    """This is one of the nodes around each of some places, with its bilinear weight."""

    rows: Array
    columns: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class _Interpolator:
    """This is one slice's predictor over a box of nodes, by the module's equation."""

    field: SliceField
    covariates: Sequence[str]
    convert: Converter | None
    box: tuple[range, range]
    nodes: Nodes
    planes: Array  # (2, 1, row, column): z and its standard error
    distance: Array | None  # (1, row, column)

    @property
    def streams(self) -> Sequence[Stream]:
        return self.field.streams

    def mean(self, batch: Batch) -> Array:
        """Return the mean at a batch of targets."""
        return self.normal(batch).mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the mean and the variance. With ``parts``, the scaled z is the one level."""
        return self._normal_at(*_positions(self.nodes, self.convert, batch), batch, parts)

    def _normal_at(self, rows: Array, columns: Array, batch: Batch, parts: bool) -> Normal:
        """Do the work of `normal`, given the targets' positions."""
        corners = self._corners(rows, columns)
        z, error = (_interpolated(plane, corners) for plane in self.planes[:, 0])
        variance = error**2
        if self.field.is_exact and len(corners) > 1:
            variance = variance + self._variance_between_pixels(rows, columns, corners)
        z, variance = (np.broadcast_to(image, batch.shape).ravel() for image in (z, variance))

        level, scale, *coefficients = self.field.scaling
        spatial = scale * z
        mean = np.where(batch.usable, level, np.nan) + spatial
        for coefficient, name in zip(coefficients, self.covariates, strict=True):
            mean += coefficient * batch[name]
        variance = scale**2 * variance + 0 * mean  # NaN where the mean is
        fine_variance = np.minimum(scale**2 * self.field.fine_variance, variance)
        shared = self.field.shared_variance
        smooth_variance = variance - fine_variance + shared
        levels = (spatial + 0 * mean)[None] if parts else np.empty((0, len(mean)))
        return Normal(
            mean, smooth_variance, fine_variance, 1.0, levels, variance, shared_variance=shared
        )

    def _corners(self, rows: Array, columns: Array) -> list[_Corner]:
        """Return the nodes around each place, in the box. Places on a node have only that one."""
        by_axis = []
        for positions, indices in zip((rows, columns), self.box, strict=True):
            in_box = positions - indices.start
            before = np.fmin(np.fmax(np.floor(in_box), 0), len(indices) - 1).astype(np.intp)
            share = in_box - before  # NaN beyond the lattice
            sides = [(before, 1 - share)]
            if (share > 0).any():
                sides.append((np.minimum(before + (share > 0), len(indices) - 1), share))
            by_axis.append(sides)
        return [
            _Corner(row, column, row_weight * column_weight)
            for row, row_weight in by_axis[0]
            for column, column_weight in by_axis[1]
        ]

    def _variance_between_pixels(
        self, rows: Array, columns: Array, corners: Sequence[_Corner]
    ) -> Array:
        """Return the variance of the walks. The typical step, one, is mixed into the local one."""
        values = [self.planes[0, 0][corner.rows, corner.columns] for corner in corners]
        square_step = (2 * np.var(values, axis=0, ddof=1) + 0.25) / 1.25
        walks = sum(axis % 1 * (1 - axis % 1) for axis in (rows, columns))
        return np.nan_to_num(_STEP_SHARE * square_step) * walks

    def loaded(self, batch: Batch) -> tuple[Normal, Iterator[Loadings]]:
        """Return the prediction, and its errors' loadings on each floor of `raster.correlation`."""
        rows, columns = _positions(self.nodes, self.convert, batch)
        normal = self._normal_at(rows, columns, batch, parts=False)
        return normal, self._loadings(rows, columns, batch, normal)

    def _loadings(
        self, rows: Array, columns: Array, batch: Batch, normal: Normal
    ) -> Iterator[Loadings]:
        """Yield the loadings of the targets that have an error."""
        assert self.distance is not None
        distance = _interpolated(self.distance[0], self._corners(rows, columns))
        common_share = self.field.common_share
        is_block = _is_block(rows, columns)
        targets = np.flatnonzero(normal.relative_variance > 0)
        rows, columns, distance = (
            np.broadcast_to(image, batch.shape).ravel()[targets]
            for image in (rows, columns, distance)
        )
        se = np.sqrt((1 - common_share) * normal.relative_variance[targets])
        distance = np.hypot(distance, self.field.smoothing_length)
        period = self.nodes.shape[1] if self.nodes.wraps else 0
        for floor in floor_loadings(self.field.correlation, rows, columns, se, distance, period):
            yield floor.as_matrix(targets, is_block)
        if normal.shared_variance or common_share:
            predicted = np.flatnonzero(np.isfinite(normal.mean))
            shared = normal.shared_variance + common_share * normal.relative_variance[predicted]
            matrix = sp.csr_array(np.sqrt(shared)[:, None])
            origin = np.zeros(1, np.int64)
            yield Loadings(_SHARED_LATTICE, predicted, matrix, origin, origin, np.zeros(1, bool))


def _interpolated(image: Array, corners: Sequence[_Corner]) -> Array:
    """Return an image at some places. Nodes on a barrier are NaN, and others take their weight.

    A place is NaN if those others have under half of it.
    """
    if len(corners) == 1:
        return image[corners[0].rows, corners[0].columns] * corners[0].weights
    total: Array | float = 0.0
    total_weight: Array | float = 0.0
    for corner in corners:
        values = image[corner.rows, corner.columns]
        is_known = np.isfinite(values)
        total = total + np.where(is_known, values, 0) * corner.weights
        total_weight = total_weight + is_known * corner.weights
    return total / np.where(np.greater_equal(total_weight, 0.5), total_weight, np.nan)


def _is_block(rows: Array, columns: Array) -> bool:
    """Return whether a batch is a block of a grid along the lattice, which none overlaps."""
    if rows.size * columns.size != np.broadcast(rows, columns).size:
        return False
    steps = [np.diff(axis[np.isfinite(axis)]) for axis in (rows, columns)]
    return all((step > 0).all() or (step < 0).all() for step in steps)
