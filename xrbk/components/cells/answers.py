"""This module refines cells' means on to a target's points or pixels.

    mean     = level + Σ slope × covariate + scale × r
    variance = scale² × (filling error² + (curvature × e(width))²)

r is the cells' residual (see `fitting`), kriged from area to point along each axis in turn. The
filling error is that of cells which had no value. The curvature is the local size of the residual's
second differences, and e is `Refinement.error`, which grows as the target's width shrinks.

Along an axis, a *position* counts cells: cell i spans the positions from i to i + 1. `Taps` are the
weights that each target gives to a few consecutive cells. Pairs of axes come in the order (x, y).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.blocks.windows import gather
from xrbk.chain.answers import Answers
from xrbk.chain.loaded_answers import LoadedAnswers
from xrbk.components.cells.loadings import AlongAxis, cell_loadings
from xrbk.field.batch import EDGES, Batch, X, Y
from xrbk.field.loadings import Loadings, Stream
from xrbk.field.outputs import Normal
from xrbk.io.reading.edges import edges_of
from xrbk.raster.refining import (
    HALO,
    Axis,
    Refinement,
    Taps,
    at_points,
    axes_of,
    curvature,
    on_grid,
)


@dataclass(frozen=True, eq=False)
class RefinedAnswers(LoadedAnswers):
    """These are the answers of a fit to cells' means. The fields are those of `component.Cells`."""

    planes: da.Array  # (2, slice, y, x): the residual, and its filling error
    edges: tuple[Array, ...]  # the cells' west, east, south and north edges
    scalings: Array  # (slice, 2 + covariates): the level, the scale and the slopes
    refinement: Refinement
    positions: tuple[int, ...]  # of the fit's slices, in the planes and the scalings

    @property
    def token(self) -> str:
        state = (self.edges, self.scalings, self.refinement, self.positions)
        return tokenize(self.planes.name, state, repr(self.query.spec.terms))

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        raise ValueError("residuals judges points, and this model's values are cells' means.")

    def prepared(self, source: Source) -> Source:
        """Add the edges of a gridded target's pixels, each of which gets the mean over it."""
        target = self.query.target
        edges = None if target.convert else edges_of(target.data, target.frame, target.variables)
        dims = (*target.slices.dims, *target.dims)
        return source.plus({role: edge.set_dims(dims).data for role, edge in (edges or {}).items()})

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        """Give each chunk of the target a predictor that holds only the cells around it."""
        axes = axes_of(self.edges, self.query.spec.spherical)
        covariates = self.query.spec.terms.variables
        (cells_by_chunk,) = source.only(X, Y).by_chunk(partial(_CellsHit.of, axes), [0])
        boxes = [cells.box(axes) for cells in cells_by_chunk]
        by_slice = []
        for position in self.positions:
            scaling = self.scalings[position]
            by_chunk = []
            for box in boxes:
                columns, rows = box
                planes = gather(graph, self.planes, (range(2), (position,), rows, columns))
                make = partial(
                    _Refiner.of, axes, box, self.refinement, scaling, covariates, position
                )
                by_chunk.append(graph.add("xrbk-field", make, planes))
            by_slice.append(by_chunk)
        return by_slice


@dataclass(frozen=True)
class _CellsHit:
    """These are the columns and the rows of the cells that some targets lie in. They add up."""

    indices: tuple[Array, ...]  # along x and along y, ascending

    @classmethod
    def of(cls, axes: tuple[Axis, Axis], batch: Batch) -> _CellsHit:
        """Find the cells of a batch of targets, leaving out any targets beyond the grid."""
        indices = []
        for axis, role in zip(axes, (X, Y), strict=True):
            cells = np.unique(axis.cell(batch.arrays[role].astype(float)))
            indices.append(cells[cells >= 0])
        return cls(tuple(indices))

    def __add__(self, other: _CellsHit) -> _CellsHit:
        return _CellsHit(tuple(map(np.union1d, self.indices, other.indices)))

    def box(self, axes: tuple[Axis, Axis]) -> list[range]:
        """Return the columns and the rows that must be read to predict in these cells."""
        return [_range_around(cells, axis) for axis, cells in zip(axes, self.indices, strict=True)]


def _range_around(cells: Array, axis: Axis) -> range:
    """Return the shortest range of an axis that holds some ascending cells and a halo.

    Round the globe it may run beyond the axis's ends, where the indices wrap.
    """
    if not len(cells):
        cells = np.zeros(1, int)
    if not axis.wraps:
        return range(max(cells[0] - HALO, 0), min(cells[-1] + HALO + 1, axis.size))
    # The range starts after the widest stretch that holds none of the cells.
    steps = np.diff(cells, prepend=cells[-1] - axis.size)
    widest = int(np.argmax(steps))
    first = cells[widest]
    last = cells[-1] if widest == 0 else cells[widest - 1] + axis.size
    return range(first - HALO, last + HALO + 1)


class _AxisWeights(NamedTuple):
    """These are the weights of some targets on the cells of a box, along one axis."""

    kriging: Taps  # for the residual
    linear: Taps  # for the sizes of the errors
    width: Array  # of each target, in cells: zero for a point, and NaN beyond the grid


class _Refiner(NamedTuple):
    """This is one slice's predictor over a box of cells, by the module's equations."""

    axes: tuple[Axis, Axis]
    box: Sequence[range]  # its columns and its rows
    refinement: Refinement
    scaling: Array  # the level, the scale and the slopes
    covariates: Sequence[str]
    streams: Sequence[Stream]
    # These three are (row, column) over the box.
    residual: Array
    filling_error: Array
    curvature: Array

    @classmethod
    def of(
        cls,
        axes: tuple[Axis, Axis],
        box: Sequence[range],
        refinement: Refinement,
        scaling: Array,
        covariates: Sequence[str],
        position: int,
        planes: Array,
    ) -> _Refiner:
        """Return the predictor for the planes in a box, which are (2, 1, row, column)."""
        residual, filling_error = planes[:, 0].astype(float)
        bending = curvature(residual, refinement.floor)
        streams = [Stream((position,), 1.0)]
        return cls(
            axes, box, refinement, scaling, covariates, streams, residual, filling_error, bending
        )

    def mean(self, batch: Batch) -> Array:
        """Return the mean at a batch of targets."""
        return self.normal(batch).mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the mean and the variance. With ``parts``, the residual is the one level."""
        if EDGES[0] in batch:
            residual, variance = self._over_pixels(batch)
        else:
            residual, variance = self._at_points(batch)
        level, scale, *slopes = self.scaling
        mean = np.where(batch.usable, level, np.nan) + scale * residual
        for slope, name in zip(slopes, self.covariates, strict=True):
            mean += slope * batch[name]
        variance = scale**2 * variance + 0 * mean  # NaN where the mean is
        levels = scale * residual[None] if parts else np.empty((0, len(residual)))
        return Normal(mean, variance, 0.0, 1.0, levels, variance)

    def loaded(self, batch: Batch) -> tuple[Normal, Iterator[Loadings]]:
        """Return the prediction at a batch of targets, and the loadings of its errors."""
        normal = self.normal(batch)
        targets = np.flatnonzero(np.isfinite(normal.mean))
        if not len(targets):
            return normal, iter(())
        columns = self._along(0, batch, X, EDGES[:2], targets)
        rows = self._along(1, batch, Y, EDGES[2:], targets)
        box_columns, box_rows = self.box
        in_box = (
            rows.cells - box_rows.start,
            (columns.cells - box_columns.start) % self.axes[0].size,
        )
        scale = self.scaling[1]
        within = self.curvature[in_box] * self.refinement.error(
            np.sqrt(rows.widths * columns.widths)
        )
        # Round the globe, a block that holds the seam has cells at both ends of the axis.
        is_block = EDGES[0] in batch and not self.axes[0].wraps
        filling_error = scale * self.filling_error[in_box]
        return normal, cell_loadings(
            targets, rows, columns, scale * within, filling_error, self.refinement.octave, is_block
        )

    def _along(
        self, axis_number: int, batch: Batch, role: str, edges: Sequence[str], targets: Array
    ) -> AlongAxis:
        """Return where some of a batch's targets lie along one axis."""
        axis = self.axes[axis_number]
        centres = batch[role][targets]
        ends = [axis.position(centres)]
        if edges[0] in batch:
            ends = [axis.position(batch[edge][targets], centres) for edge in edges]
        middles = (ends[0] + ends[-1]) / 2
        cells = np.minimum(middles.astype(np.int64), axis.size - 1)
        return AlongAxis(cells, middles - cells, np.minimum(abs(ends[-1] - ends[0]), 1))

    def _at_points(self, batch: Batch) -> tuple[Array, Array]:
        """Return the residual and its variance at scattered points."""
        along_x = self._weights(0, batch[X].astype(float), [])
        along_y = self._weights(1, batch[Y].astype(float), [])
        return self._refine(at_points, along_x, along_y, along_x.width * along_y.width)

    def _over_pixels(self, batch: Batch) -> tuple[Array, Array]:
        """Return the residual's mean over each pixel of a grid, and its variance, both flat."""
        x = batch.arrays[X]
        y = batch.arrays[Y]
        west, east, south, north = (np.ravel(batch.arrays[role]) for role in EDGES)
        along_x = self._weights(0, np.ravel(x).astype(float), [west, east])
        along_y = self._weights(1, np.ravel(y).astype(float), [south, north])
        side_of_equal_square = np.sqrt(np.outer(along_y.width, along_x.width))
        residual, variance = self._refine(on_grid, along_x, along_y, side_of_equal_square)
        x_comes_first = np.argmax(x.shape) < np.argmax(y.shape) and min(x.size, y.size) > 1
        if x_comes_first:
            return residual.T.ravel(), variance.T.ravel()
        return residual.ravel(), variance.ravel()

    def _refine(
        self,
        apply: Callable[[Array, Taps, Taps], Array],
        along_x: _AxisWeights,
        along_y: _AxisWeights,
        width: Array,
    ) -> tuple[Array, Array]:
        """Return the residual and its variance at targets so many cells wide, or NaN."""
        residual = apply(self.residual, along_y.kriging, along_x.kriging)
        filling_error = apply(self.filling_error, along_y.linear, along_x.linear)
        local_curvature = apply(self.curvature, along_y.linear, along_x.linear)
        variance = filling_error**2 + (local_curvature * self.refinement.error(width)) ** 2
        return residual + 0 * width, variance  # NaN where the width is

    def _weights(self, axis_number: int, centres: Array, edges: Sequence[Array]) -> _AxisWeights:
        """Return the targets' weights along one axis. Pixels have two edges, and points none."""
        axis = self.axes[axis_number]
        cells = self.box[axis_number]
        middle = axis.position(centres)
        low = middle
        high = middle
        if edges:
            low, high = np.sort([axis.position(edge, centres) for edge in edges], axis=0)
            # A pixel that is wider than a cell gets the mean over one cell's width at its middle.
            too_wide = high - low > 1 + 1e-6
            low = np.where(too_wide, middle - 0.5, low)
            high = np.where(too_wide, middle + 0.5, high)
        inside = np.isfinite(middle)
        width = np.where(inside, high - low, np.nan)

        # Where the box runs across the globe's seam, the targets beyond that lie one turn on.
        beyond_seam = axis.wraps & (np.floor(middle) < cells.start + HALO)
        turn = axis.size * beyond_seam
        # A target outside the grid gets any place in the box, and its NaN width then masks it.
        box_middle = (cells.start + cells.stop) / 2
        low = np.where(inside, low + turn, box_middle)
        high = np.where(inside, high + turn, box_middle)
        middle = np.where(inside, middle + turn, box_middle)

        cell_count = 2 * axis.size + 1 if axis.wraps else axis.size
        kriging = Taps.kriging(low, high, cell_count, axis.wraps, self.refinement.roughness)
        linear = Taps.linear(middle, cell_count, axis.wraps)
        return _AxisWeights(
            kriging._replace(first=kriging.first - cells.start),
            linear._replace(first=linear.first - cells.start),
            width,
        )
