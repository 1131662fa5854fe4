"""This module arranges observations on an even grid as images, and reads boxes out of them.

A *scene* is all the slices, as arrays over (*the slices' dims, y, x) that may be lazy. It is worked
on in overlapping *windows*. A window answers for its *core*, fades into its neighbour over a
*margin*, and reads a *halo* of pixels around both. A *patch* is a box of a scene that a task has
read into memory.

A *floor* is a level of the multigrid pyramid: each floor up halves the rows and the columns. The
*crown* is one coarse floor that covers the whole scene, and ties the windows together.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import Shelf, require_room_to_keep, shelved
from xrbk.blocks.windows import Box, Span, gather, spans
from xrbk.chain.observations import Observations
from xrbk.field.batch import EDGES, VALUE, X, Y
from xrbk.field.checks import require_degrees
from xrbk.field.transforms import forward
from xrbk.io.reading.grid import RegularGrid
from xrbk.raster.grain import MOST_ASPECT

# The windows' sizes, in pixels. They and the crown's limits were set by judgement.
_CORE = 1024
_LARGE_CORE = 2048  # where the crown's cells are wide, and so the halos are too
_LEAST_HALO = 48
_LEAST_MARGIN = 16
_MOST_WRAPPED_HALO = 256  # of a single window that goes round the globe
HALO_IN_CROWN_CELLS = 4

_LEAST_FLOORS = 3  # between the pixels and the crown
_MOST_CROWN_CELLS = 2**22  # so that one task solves it in a few hundred megabytes
LEAST_COSINE = 1e-9  # of a latitude, so that the cells at a pole have a width


@dataclass(frozen=True, eq=False)
class Scene:
    """A scene holds the data as images, with the shape of their pixels.

    The arrays lie over (*the slices' dims, y, x), with a length of one where they broadcast.
    """

    values: Lazy | Shelf
    covariates: tuple[Lazy | Shelf, ...]
    mask: Lazy | Shelf | None  # true where a gap is to be filled; None stands for all gaps
    transform: str | None
    widths: Array  # for each row, its pixels' width over their height
    wraps: bool  # the columns go all the way round the globe
    transposed: bool  # the observations' own dims run (x, y)

    @classmethod
    def of(cls, observations: Observations, mask: Lazy | None = None) -> Scene | None:
        """Return the scene, or None if the places are no even grid of roughly square pixels."""
        source = observations.source
        spec = observations.spec
        arrays = source.arrays
        if len(observations.dims) != 2 or source.only(X, Y).varies:
            return None
        # With time=, a single row or column can still be filled from its other dates.
        grid = RegularGrid.of(source, 1 if spec.time else 2)
        if grid is None:
            return None
        # Cells' means are refined whatever their shape, and only their gaps need a scene.
        any_spacing = EDGES[0] in arrays
        steps = grid.steps(spec.spherical, any_spacing)
        if steps is None:
            return None
        x_step, y_step = steps
        widths = np.full(len(grid.y), x_step / y_step)
        if not (any_spacing or 1 / MOST_ASPECT <= widths[0] <= MOST_ASPECT):
            return None

        wraps = False
        if spec.spherical:
            require_degrees(spec.frame.y, Y, grid.y)
            degrees_beyond_a_turn = x_step * len(grid.x) - 360
            if degrees_beyond_a_turn > x_step / 2:  # some meridians come twice
                return None
            wraps = abs(degrees_beyond_a_turn) < x_step / 2
            widths *= np.maximum(np.cos(np.radians(grid.y)), LEAST_COSINE)

        transposed = arrays[X].shape[-2] > 1 or arrays[Y].shape[-1] > 1

        def as_y_x(array: Lazy) -> Lazy:
            return array.swapaxes(-1, -2) if transposed else array

        return cls(
            values=as_y_x(arrays[VALUE]),
            covariates=tuple(as_y_x(arrays[name]) for name in spec.terms.variables),
            mask=None if mask is None else as_y_x(mask),
            transform=spec.terms.transform,
            widths=widths,
            wraps=wraps,
            transposed=transposed,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns in a slice."""
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def slices_shape(self) -> tuple[int, ...]:
        """The sizes of the dims that number the slices."""
        return self.values.shape[:-2]

    @property
    def floors(self) -> int:
        """How often the pixels are halved to give the crown's cells, without ``time=``."""
        return crown_floors(self.shape)

    @property
    def token(self) -> str:
        """A hash of all its fields, in which a lazy or shelved array counts by its name."""
        arrays = [
            getattr(array, "name", array) for array in (self.values, *self.covariates, self.mask)
        ]
        return tokenize(arrays, self.transform, self.widths, self.wraps, self.transposed)

    def window_spans(self) -> tuple[list[Span], list[Span]]:
        """Return the windows' extents along y and along x. Each pair of them is one window."""
        return window_spans(self.shape, self.wraps)

    def read(self, graph: Graph, box: Box, after: TaskRef | None = None) -> TaskRef:
        """Add the task that gives the `Patch` in a box.

        A shelved array is not read until the task ``after`` is done, which limits the memory.
        """
        layers = [gather(graph, array, box, after) for array in (self.values, *self.covariates)]
        mask = None if self.mask is None else gather(graph, self.mask, box, after)
        make_patch = partial(Patch.of, self.transform, self.widths[np.asarray(box[-2])])
        return graph.add("xrbk-patch", make_patch, mask, *layers)

    def shelved(self, label: str | None) -> Scene:
        """Read the scene once, and return a copy that suits windows which cut across its chunks."""

        def copy_of(array: Lazy | Shelf) -> Lazy | Shelf:
            return array if isinstance(array, Shelf) else shelved(array, label)

        require_room_to_keep((self.values, *self.covariates, self.mask))
        mask = None if self.mask is None else copy_of(self.mask)
        covariates = tuple(map(copy_of, self.covariates))
        return replace(self, values=copy_of(self.values), covariates=covariates, mask=mask)

    def as_observed(self, array: da.Array) -> da.Array:
        """Put the last two axes of an array, which are (y, x), in the observations' own order."""
        return array.swapaxes(-1, -2) if self.transposed else array


def crown_floors(shape: tuple[int, int]) -> int:
    """Return how often a grid of this shape is halved to give its crown."""
    return max(_LEAST_FLOORS, floors_to_reach(shape, _MOST_CROWN_CELLS))


def window_spans(shape: tuple[int, int], wraps: bool) -> tuple[list[Span], list[Span]]:
    """Return the extents of a grid's windows, along y and along x."""
    rows, columns = shape
    floors = crown_floors(shape)
    crown_block = 2**floors
    core = _CORE if floors <= _LEAST_FLOORS + 1 else _LARGE_CORE
    halo = max(_LEAST_HALO, HALO_IN_CROWN_CELLS * crown_block)
    margin = max(_LEAST_MARGIN, crown_block)
    row_spans = spans(rows, core, halo, margin)
    column_spans = spans(columns, core, halo, margin, wraps)
    if wraps and len(row_spans) == len(column_spans) == 1:
        # A single window has no crown, so only a wide halo can see across the seam.
        halo = min(columns // 2, _MOST_WRAPPED_HALO)
        column_spans = spans(columns, core, halo, margin, True)
    return row_spans, column_spans


def floors_to_reach(shape: tuple[int, int], most_cells: int) -> int:
    """Return how often an image must be halved each way to have at most so many cells."""
    return math.ceil(math.log(math.prod(shape) / most_cells, 4))


@dataclass(frozen=True, eq=False)
class Patch:
    """A patch is a box of a scene, in memory. Its fields and its axes are the scene's."""

    values: Array  # as they were observed, before the transform
    covariates: tuple[Array, ...]
    mask: Array | None
    transform: str | None
    widths: Array

    @classmethod
    def of(
        cls,
        transform: str | None,
        widths: Array,
        mask: Array | None,
        values: Array,
        *covariates: Array,
    ) -> Patch:
        """Return the patch, with the covariates broadcast to the shape of the values."""
        broadcast = tuple(np.broadcast_to(covariate, values.shape) for covariate in covariates)
        return cls(values, broadcast, mask, transform, widths)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows and of columns."""
        return self.values.shape[-2], self.values.shape[-1]

    def layers(self) -> Array:
        """Return the transformed values and then each covariate, along a new first axis.

        A pixel is NaN in all the layers if it is missing in any.
        """
        transformed = forward(self.transform, self.values.astype(float, copy=False))
        layers = np.array([transformed, *self.covariates], float)
        np.copyto(layers, np.nan, where=~np.isfinite(layers).all(axis=0))
        return layers

    def wanted(self) -> Array:
        """Return the gaps to fill: pixels in the mask that have their covariates, but no value."""
        wanted = ~np.isfinite(self.values)
        for covariate in self.covariates:
            wanted &= np.isfinite(covariate)
        return wanted if self.mask is None else wanted & self.mask

    def cropped(self, rows: slice, columns: slice) -> Patch:
        """Return the part of the patch in these rows and columns."""
        mask = None
        if self.mask is not None:
            mask = np.broadcast_to(self.mask, self.values.shape)[..., rows, columns]
        values = self.values[..., rows, columns]
        covariates = tuple(covariate[..., rows, columns] for covariate in self.covariates)
        return Patch(values, covariates, mask, self.transform, self.widths[rows])
