"""This module finds the weights that give the means over the pixels of a gridded target.

A pixel is cut into *pieces* at the cells' edges, and gets the mean of their predictions by area.
Pixels and cells are both products of two axes, so all of this is done along each axis, once for a
chunk's rows and once for its columns. `cell_axes` defines positions.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.components.cells.boxes import Side, is_on_pole, with_halo
from xrbk.field.batch import EDGES, X, Y
from xrbk.io.reading.aligning import Target
from xrbk.io.reading.edges import edges_of
from xrbk.raster.area_to_point import Taps
from xrbk.raster.cell_axes import Axis, Pieces, repeated
from xrbk.raster.refining_errors import moments

# These were set by judgement. A pixel's edge is a cell's if it is within both the first share of
# the cell's width and the second of its own, which allows for coordinates in single precision.
_ROUNDING_OF_CELL = 2e-3
_ROUNDING_OF_PIXEL = 0.05
_MOST_STAND_INS = 32  # in one cell, for the pixels that a target lacks
_DECIMALS = 9  # edges that agree this far are one, as where a meridian comes twice


class Pixels(NamedTuple):
    """These are all of a target's pixels along one axis."""

    dim: Hashable
    start: Array  # the position at which each begins, or NaN if its centre is in no cell
    stop: Array
    is_cap: Array  # it is centred on a pole

    @classmethod
    def of(cls, target: Target, axes: tuple[Axis, Axis]) -> tuple[Pixels, ...]:
        """Return a target's pixels along x and along y, or nothing if it consists of points."""
        if target.convert:
            return ()
        edges = edges_of(target.data, target.frame, target.variables, is_target=True)
        if edges is None:
            return ()
        return tuple(
            cls._along(axis, target.variables[role].dims[0], target.variables[role].values, ends)
            for axis, role, ends in (
                (axes[0], X, np.array([edges[edge].values for edge in EDGES[:2]])),
                (axes[1], Y, np.array([edges[edge].values for edge in EDGES[2:]])),
            )
        )

    @classmethod
    def _along(cls, axis: Axis, dim: Hashable, centres: Array, edges: Array) -> Pixels:
        """Return the pixels that have these centres and edges (2, pixel)."""
        centres = centres.astype(float)
        ends = np.sort(axis.position(edges, centres), axis=0)
        rounding = np.minimum(_ROUNDING_OF_CELL, _ROUNDING_OF_PIXEL * np.ptp(ends, axis=0))
        ends = np.where(abs(ends - ends.round()) < rounding, ends.round(), ends)
        start, stop = ends if axis.wraps else np.clip(ends, 0, axis.size)
        is_inside = np.isfinite(axis.position(centres)) & (stop > start)
        start, stop = np.where(is_inside, ends, np.nan)
        return cls(dim, start, stop, is_on_pole(axis, centres))

    def placed(self, chunk: range, axis: Axis) -> tuple[Array, Array, Array]:
        """Return a chunk's pixels that lie in cells, and their ends as one run round the globe."""
        index = chunk.start + np.flatnonzero(np.isfinite(self.start[chunk.start : chunk.stop]))
        start = self.start[index]
        stop = self.stop[index]
        if not axis.wraps:
            return index, start, stop
        middles = (start + stop) / 2
        turns = np.round((np.unwrap(middles, period=axis.size) - middles) / axis.size)
        return index, start + axis.size * turns, stop + axis.size * turns

    def cells_read(self, chunk: range, axis: Axis) -> range:
        """Return the cells that must be read for a chunk of the pixels."""
        index, start, stop = self.placed(chunk, axis)
        if not len(index):
            return with_halo(0, 1, axis)
        return with_halo(int(np.floor(start.min())), int(np.ceil(stop.max())), axis)

    def tiling(self, chunk: range, axis: Axis) -> Tiling | None:
        """Cut all the cells that a chunk touches at the edges of all the target's pixels."""
        index, start, stop = self.placed(chunk, axis)
        if not len(index):
            return None
        first = np.floor(start.min())
        last = np.ceil(stop.max())
        if not axis.wraps:
            first, last = np.clip([first, last], 0, axis.size)
        turns = np.arange(first // axis.size - 1, last // axis.size + 2) if axis.wraps else [0]
        starts = np.add.outer(axis.size * np.array(turns), self.start).ravel()
        stops = np.add.outer(axis.size * np.array(turns), self.stop).ravel()
        near = np.flatnonzero((stops > first) & (starts < last))
        near = near[np.argsort(starts[near])]

        # A pixel ends where the next begins, unless they leave a gap or overlap.
        usual_width = np.nanmedian(self.stop - self.start)
        room = np.append(starts[near[1:]], np.inf) - stops[near]
        open_ends = stops[near][abs(room) > _ROUNDING_OF_PIXEL * (stops - starts)[near]]
        cuts = np.concatenate([starts[near], open_ends, np.arange(first, last + 1)])
        cuts = np.unique(np.clip(cuts, first, last).round(_DECIMALS))
        middles = (cuts[:-1] + cuts[1:]) / 2
        owners = near[np.maximum(np.searchsorted(starts[near], middles) - 1, 0)]
        is_owned = (middles > starts[owners]) & (middles < stops[owners])

        # Where the target ends within a cell, pixels like its own stand in for the rest.
        lengths = np.diff(cuts)
        stand_ins = np.clip(np.round(lengths / usual_width), 1, _MOST_STAND_INS)
        counts = np.where(is_owned, 1, stand_ins).astype(int)
        old, steps = repeated(counts)
        edges = np.append(cuts[old] + steps * (lengths / counts)[old], last)
        pixels = np.where(is_owned, owners % len(self.start), -1)[old]
        return Tiling(edges, pixels, self.is_cap[pixels] & (pixels >= 0))


class Tiling(NamedTuple):
    """A tiling is a run of whole cells along one axis, cut into pieces of a target's pixels."""

    edges: Array  # (piece + 1,): positions in the grid
    pixels: Array  # (piece,): the pixel that each belongs to, or -1 where the target has none
    is_cap: Array

    @property
    def neighbours(self) -> Array:
        """The pixels that have a piece in it, rising."""
        return np.unique(self.pixels[self.pixels >= 0])

    def by_piece(self, values: Array) -> Array:
        """Turn an image (`neighbours`, any) into one by piece, with NaN where there is no pixel."""
        index = np.searchsorted(self.neighbours, self.pixels)
        return np.where(self.pixels[:, None] >= 0, values.take(index, 0, mode="clip"), np.nan)


class Weights(NamedTuple):
    """These are the weights of some intervals on the cells of a box, along one axis."""

    start: Array  # positions in the box
    stop: Array
    kriging: sp.csr_array  # (interval, cell), for the residual
    linear: sp.csr_array  # (interval, cell), for the sizes of the errors
    moments: Array  # see `refining_errors`
    is_whole: Array  # it consists of whole cells
    is_cap: Array

    @classmethod
    def of(cls, side: Side, start: Array, stop: Array, is_cap: Array) -> Weights:
        """Return the weights of the intervals between some positions in the grid."""
        axis = side.axis
        start = start - side.origin
        stop = stop - side.origin
        pieces = axis.cut(start, stop)
        kriging = side.stencils.over(pieces)
        linear = pieces.mixing @ Taps.linear(pieces.cells + pieces.middles, axis.size).matrix(
            axis.size
        )
        kinds, kind_of = _alike(side, start, stop)
        found = moments(axis, side.unit, start[kinds], stop[kinds], kriging[kinds])
        found = found.take(kind_of, axis=-1)
        is_whole = (start % 1 == 0) & (stop % 1 == 0) & (start >= 0) & (stop <= axis.size)
        found[1:, :, is_whole] = found[0][:, is_whole]
        return cls(start, stop, kriging, linear, found, is_whole, is_cap)

    def take(self, index: Array) -> Weights:
        """Return the weights of the intervals at some rising indices."""
        if len(index) == len(self.start):
            return self
        return Weights(
            self.start[index],
            self.stop[index],
            self.kriging[index],
            self.linear[index],
            self.moments[..., index],
            self.is_whole[index],
            self.is_cap[index],
        )


def _alike(side: Side, start: Array, stop: Array) -> tuple[Array, Array]:
    """Return one interval of each kind that has the same errors, and each interval's kind.

    On equal cells, that depends only on where an interval lies among its neighbours.
    """
    axis = side.axis
    spacings = np.append(axis.widths, np.diff(axis.low)) / side.unit
    if axis.kind == "latitude" or np.ptp(spacings).round(_DECIMALS):
        return np.arange(len(start)), np.arange(len(start))
    first = side.stencils.first.take(np.floor(start).astype(int), mode="clip")
    last = side.stencils.first.take(np.ceil(stop).astype(int) - 1, mode="clip")
    keys = (np.column_stack([start, stop, last]) - first[:, None]).round(_DECIMALS)
    _, kinds, kind_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return kinds, kind_of.ravel()


class Strip(NamedTuple):
    """A strip is a chunk's pixels along one axis, with their weights. It serves every slice."""

    side: Side
    pixels: Array  # the target's indices of those that lie in cells, rising
    weights: Weights
    tiling: Tiling | None  # with bounds
    tiling_weights: Weights | None

    @classmethod
    def of(
        cls,
        placed: tuple[Array, Array, Array],
        is_cap: Array,
        tiling: Tiling | None,
        side: Side,
    ) -> Strip | None:
        """Return the strip of what `Pixels.placed` gave, or None if that is empty."""
        pixels, start, stop = placed
        if not len(pixels):
            return None
        tiling_weights = None
        if tiling is not None:
            tiling_weights = Weights.of(side, tiling.edges[:-1], tiling.edges[1:], tiling.is_cap)
        return cls(side, pixels, Weights.of(side, start, stop, is_cap), tiling, tiling_weights)

    def select(self, pixels: Array) -> tuple[Array, Selection]:
        """Return which of some of the chunk's pixels lie in cells, and the selection of those."""
        is_inside = np.isin(pixels, self.pixels)
        index = np.searchsorted(self.pixels, pixels[is_inside])
        return is_inside, Selection(self, pixels[is_inside], self.weights.take(index))


class Selection(NamedTuple):
    """A selection is one batch's part of a strip."""

    strip: Strip
    pixels: Array
    weights: Weights

    def pieces(self) -> Pieces:
        """Cut the pixels at the edges of the box's cells."""
        return self.strip.side.axis.cut(self.weights.start, self.weights.stop)
