"""This module makes the tasks that refine cells' means on to a target's points or pixels.

Each chunk of the target gets a predictor (see `predictors`) that holds only a *box* of cells around
it. The weights along each side of a box are found once, and serve all the slices and all the chunks
that share that side. Pairs of axes come in the order (x, y).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.blocks.windows import gather
from xrbk.chain.answers import Answers
from xrbk.chain.loaded_answers import LoadedAnswers
from xrbk.components.cells.bounded import Keeper
from xrbk.components.cells.boxes import CellsHit, Patch, Side, range_around, zonal_summary
from xrbk.components.cells.pixels import Pixels, Strip
from xrbk.components.cells.predictors import INDICES, PixelRefiner, PointRefiner, Refiner
from xrbk.components.cells.unbounded import Kriging
from xrbk.field.batch import X, Y
from xrbk.field.loadings import Stream
from xrbk.field.outputs import Request
from xrbk.field.transforms import Predictive
from xrbk.raster.cell_axes import Axis, axes_of
from xrbk.raster.refining import Refinement


class _SideTasks(NamedTuple):
    """These are the tasks for one side of a box."""

    cells: range
    side: TaskRef
    strip: TaskRef | None = None  # for pixels
    # With bounds, all the target's pixels in the cells that the chunk touches, rising.
    neighbours: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class RefinedAnswers(LoadedAnswers):
    """These are the answers of a fit to cells' means. The fields are those of `component.Cells`."""

    planes: da.Array
    edges: tuple[Array, ...]
    scalings: Array
    refinement: Refinement
    positions: tuple[int, ...]
    pixels: tuple[Pixels, ...]  # the target's, along x and y; none if it consists of points

    @property
    def token(self) -> str:
        state = (self.edges, self.scalings, self.refinement, self.positions, self.pixels)
        return tokenize(self.planes.name, state, repr(self.query.spec.terms))

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        raise ValueError("residuals judges points, and this model's values are cells' means.")

    def maps(self, request: Request, predictive: Predictive, dtype: DTypeLike) -> da.Array:
        """Return the maps under these answers' own distribution, which keeps the cells' means."""
        return super().maps(request, self.predictive, dtype)

    def prepared(self, source: Source) -> Source:
        """Add the indices of a gridded target's pixels, each of which gets the mean over it."""
        target = self.query.target
        dims = (*target.slices.dims, *target.dims)
        indices = {}
        for role, pixels in zip(INDICES, self.pixels, strict=False):
            indices[role] = (
                xr.Variable([pixels.dim], np.arange(len(pixels.start))).set_dims(dims).data
            )
        return source.plus(indices)

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        """Give each chunk of the target a predictor that holds only the cells around it."""
        x_axis, y_axis = axes = axes_of(self.edges, self.query.spec.spherical)
        find_boxes = self._boxes_of_pixels if self.pixels else self._boxes_of_points
        boxes = find_boxes(graph, source, axes)
        zonal = zonal_summary(self.planes[0], x_axis) if any(y_axis.poles) else None
        covariates = self.query.spec.terms.variables
        by_slice = []
        for number, position in enumerate(self.positions):
            scaling = self.scalings[position]
            make = partial(
                _refiner, self.refinement, self.predictive, scaling, covariates, position
            )
            by_chunk = []
            for columns, rows in boxes:
                box = (range(len(self.planes)), (position,), rows.cells, columns.cells)
                zonal_rows = None
                if zonal is not None and any(y_axis.part(rows.cells).poles):
                    zonal_rows = gather(graph, zonal, (range(2), (position,), rows.cells))
                arguments = [gather(graph, self.planes, box), zonal_rows]
                arguments += [columns.side, rows.side, columns.strip, rows.strip]
                arguments += self._covariates_around(graph, source, number, columns, rows)
                by_chunk.append(
                    graph.add("xrbk-field", partial(make, bool(self.pixels)), *arguments)
                )
            by_slice.append(by_chunk)
        return by_slice

    def _boxes_of_points(
        self, graph: Graph, source: Source, axes: tuple[Axis, Axis]
    ) -> list[Sequence[_SideTasks]]:
        """Return the sides of each chunk's box, from a pass over the points."""

        @cache
        def side_tasks(number: int, cells: range) -> _SideTasks:
            make = partial(Side.of, axes[number], cells, self.refinement)
            return _SideTasks(cells, graph.add("xrbk-side", make))

        (hit_by_chunk,) = source.only(X, Y).by_chunk(partial(CellsHit.of, axes), [0])
        return [
            [side_tasks(n, range_around(hit.indices[n], axis)) for n, axis in enumerate(axes)]
            for hit in hit_by_chunk
        ]

    def _boxes_of_pixels(
        self, graph: Graph, source: Source, axes: tuple[Axis, Axis]
    ) -> list[Sequence[_SideTasks]]:
        """Return the sides of each chunk's box, from the target's axes."""
        dims = self.query.target.dims
        by_dim = {}
        for pixels, axis in zip(self.pixels, axes, strict=True):
            edges = np.cumsum([0, *source.chunks[dims.index(pixels.dim)]])
            chunks = itertools.starmap(range, itertools.pairwise(edges))
            by_dim[pixels.dim] = [self._strip_tasks(graph, pixels, axis, each) for each in chunks]
        boxes = itertools.product(*(by_dim[dim] for dim in dims))
        return [box if dims[0] == self.pixels[0].dim else box[::-1] for box in boxes]

    def _strip_tasks(self, graph: Graph, pixels: Pixels, axis: Axis, chunk: range) -> _SideTasks:
        """Add the tasks for a chunk of the pixels along one axis."""
        cells = pixels.cells_read(chunk, axis)
        placed = pixels.placed(chunk, axis)
        has_values_to_keep = len(self.planes) > 2
        tiling = pixels.tiling(chunk, axis) if has_values_to_keep else None
        side = graph.add("xrbk-side", partial(Side.of, axis, cells, self.refinement))
        make_strip = partial(Strip.of, placed, pixels.is_cap[placed[0]], tiling)
        neighbours = () if tiling is None else tuple(tiling.neighbours.tolist())
        return _SideTasks(cells, side, graph.add("xrbk-strip", make_strip, side), neighbours)

    def _covariates_around(
        self, graph: Graph, source: Source, number: int, columns: _SideTasks, rows: _SideTasks
    ) -> list[TaskRef]:
        """Add the tasks that give a slice's covariates (row, column) at a chunk's neighbours."""
        if not (columns.neighbours and rows.neighbours):
            return []
        of_slice = [(int(at),) for at in np.unravel_index(number, source.slices)]
        is_turned = self.query.target.dims[0] == self.pixels[0].dim
        in_space = [rows.neighbours, columns.neighbours][:: -1 if is_turned else 1]
        tasks = []
        for name in self.query.spec.terms.variables:
            task = gather(graph, source.arrays[name], (*of_slice, *in_space))
            tasks.append(graph.add("xrbk-covariate", partial(_image_of, is_turned), task))
        return tasks


def _image_of(is_turned: bool, array: Array) -> Array:
    """Return one slice's array as (row, column), where an axis of length one may broadcast."""
    image = array.reshape(array.shape[-2:])
    return image.T if is_turned else image


def _refiner(
    refinement: Refinement,
    predictive: Predictive,
    scaling: Array,
    covariates: Sequence[str],
    position: int,
    has_pixels: bool,
    planes: Array,
    zonal: Array | None,
    x_side: Side,
    y_side: Side,
    x_strip: Strip | None,
    y_strip: Strip | None,
    *images: Array,
) -> Refiner:
    """Return one slice's predictor over a box. Any ``images`` are the covariates around it."""
    sides = (x_side, y_side)
    kriging = Kriging(sides, refinement, Patch.of(sides, refinement, planes, zonal))
    effects = None
    if images and x_strip and y_strip and x_strip.tiling and y_strip.tiling:
        by_pixel = sum(slope * image for slope, image in zip(scaling[2:], images, strict=True))
        effects = y_strip.tiling.by_piece(x_strip.tiling.by_piece(np.transpose(by_pixel)).T)
    keeper = Keeper.of(kriging, predictive, scaling, effects)
    streams = [Stream((position,), 1.0)]
    if has_pixels:
        return PixelRefiner(kriging, keeper, scaling, covariates, streams, (x_strip, y_strip))
    return PointRefiner(kriging, keeper, scaling, covariates, streams)
