"""This module arranges observations on an even grid as images, and reads boxes out of them.

A *scene* is all the slices, as arrays over (*the slices' dims, y, x) that may be lazy. It is worked
on in overlapping windows (see `layout`). A *patch* is a box of a scene that a task has read into
memory.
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
from xrbk.basis.regions import KM_PER_DEGREE
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import Shelf, require_room_to_keep, shelved
from xrbk.blocks.windows import Box, gather
from xrbk.chain.fit import Purpose
from xrbk.chain.observations import Observations
from xrbk.components.grid.layout import Layout
from xrbk.field.batch import EDGES, VALUE, X, Y
from xrbk.field.checks import require_degrees
from xrbk.field.transforms import forward
from xrbk.io.reading.grid import RegularGrid
from xrbk.raster.grain import MOST_ASPECT

_LEAST_SEEN_PER_GAP = 0.3  # within a mask, for a rehearsal to keep to it. Set by judgement.
_LARGE_SCENE = 2**21  # values. Set by judgement.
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
    reach: float = math.inf  # ``max_distance=``, in rows

    @classmethod
    def of(cls, observations: Observations, purpose: Purpose = Purpose()) -> Scene | None:  # noqa: B008
        """Return the scene, or None if the places are no even grid of roughly square pixels."""
        source = observations.source
        spec = observations.spec
        arrays = source.arrays
        if len(observations.dims) != 2 or source.only(X, Y).varies:
            return None
        # With time=, a single row or column can still be filled from its other dates.
        # One of cells can still be refined.
        grid = RegularGrid.of(source, 1 if spec.time or EDGES[0] in arrays else 2)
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
            columns_beyond_a_turn = round(len(grid.x) - 360 / x_step)
            # Both 0° and 360° may be there. The seam is then one column wider than it should be.
            if columns_beyond_a_turn > (0 if any_spacing else 1):
                return None
            wraps = columns_beyond_a_turn >= 0
            widths *= np.maximum(np.cos(np.radians(grid.y)), LEAST_COSINE)

        row_height = y_step * KM_PER_DEGREE if spec.spherical else y_step
        transposed = arrays[X].shape[-2] > 1 or arrays[Y].shape[-1] > 1

        def as_y_x(array: Lazy) -> Lazy:
            return array.swapaxes(-1, -2) if transposed else array

        return cls(
            values=as_y_x(arrays[VALUE]),
            covariates=tuple(as_y_x(arrays[name]) for name in spec.terms.variables),
            mask=None if purpose.mask is None else as_y_x(purpose.mask),
            transform=spec.terms.transform,
            widths=widths,
            wraps=wraps,
            transposed=transposed,
            reach=purpose.max_distance / row_height,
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
    def is_large(self) -> bool:
        """Whether it has so many values that the last percent of accuracy is not worth its time."""
        return self.values.size > _LARGE_SCENE

    @property
    def layout(self) -> Layout:
        """The windows in which its slices are solved one at a time."""
        return Layout.of(self.shape, self.wraps)

    @property
    def token(self) -> str:
        """A hash of all its fields, in which a lazy or shelved array counts by its name."""
        arrays = [
            getattr(array, "name", array) for array in (self.values, *self.covariates, self.mask)
        ]
        return tokenize(
            arrays, self.transform, self.widths, self.wraps, self.transposed, self.reach
        )

    def crown_widths(self, block: int) -> Array:
        """Return the widths at the middles of the rows of blocks, which are so many pixels high."""
        middles = np.arange(0, len(self.widths), block) + (block - 1) / 2
        return np.interp(middles, np.arange(len(self.widths)), self.widths)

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

    def like_wanted(self, seen: Array) -> Array:
        """Return the ``seen`` pixels that may stand in for gaps: those in the mask, if enough."""
        if self.mask is None:
            return seen
        in_mask = seen & np.broadcast_to(self.mask, self.values.shape).reshape(seen.shape)
        # A mask of clouds, say, holds no seen pixels, or only their rims.
        is_enough = np.count_nonzero(in_mask) >= _LEAST_SEEN_PER_GAP * np.count_nonzero(
            self.wanted()
        )
        return in_mask if is_enough else seen

    def cropped(self, rows: slice, columns: slice) -> Patch:
        """Return the part of the patch in these rows and columns."""
        mask = None
        if self.mask is not None:
            mask = np.broadcast_to(self.mask, self.values.shape)[..., rows, columns]
        values = self.values[..., rows, columns]
        covariates = tuple(covariate[..., rows, columns] for covariate in self.covariates)
        return Patch(values, covariates, mask, self.transform, self.widths[rows])
