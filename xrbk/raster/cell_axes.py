"""This module says where coordinates and intervals lie among the cells along one axis of a grid.

Cell i spans the *positions* from i to i + 1, which are linear in the coordinate within it. Round
the globe the positions run on, so that cell i is also cell i + size. A *piece* is the part of an
interval that lies in one cell. Means go by area, which on a sphere follows the sine of latitude.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array

# These were set by judgement, and are shares of a cell's width.
TOUCHING = 0.02  # cells whose edges are this close touch, and the rest is rounding
_AT_END = 1e-6  # a coordinate so far beyond an end still lies on it
_POLE_WIDTH = 1e-3  # a pole is a cell this narrow


class Axis(NamedTuple):
    """An Axis holds the edges of some cells in a row, which may differ in width."""

    low: Array  # (cell,): sign × the coordinate of the edge that comes first
    high: Array
    sign: float = 1.0  # -1 if the coordinate falls from the first cell to the last
    kind: str = "plane"  # or "longitude" or "latitude"
    is_even: bool = True  # all the grid's cells along it are equally wide

    @classmethod
    def of(cls, low: Array, high: Array, kind: str) -> Axis:
        """Build an axis from the coordinates of each cell's lower and upper edge."""
        if kind == "longitude":
            unwrapped_low = np.unwrap(low, period=360)
            high = unwrapped_low + high - low
            low = unwrapped_low
        sign = 1.0 if low[-1] >= low[0] else -1.0
        first, last = np.sort(sign * np.array([low, high], float), axis=0)
        touches = first[1:] - last[:-1] <= TOUCHING * (last - first)[1:]
        last[:-1] = np.where(touches, first[1:], last[:-1])
        is_even = bool(np.ptp(last - first) <= TOUCHING * np.max(last - first))
        axis = cls(first, last, sign, kind, is_even)
        if axis.wraps:
            axis.high[-1] = axis.low[0] + 360
        return axis

    @classmethod
    def even(cls, size: int) -> Axis:
        """Return an axis of so many unit cells."""
        return cls(np.arange(size) + 0.0, np.arange(size) + 1.0)

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.low)

    @property
    def widths(self) -> Array:
        """The width of each cell, in the coordinate's units."""
        return self.high - self.low

    @property
    def areas(self) -> Array:
        """The area of each cell, up to a constant."""
        return self._area_between(self.low, self.high)

    @property
    def wraps(self) -> bool:
        """Whether the cells go all the way round the globe, to within a quarter of a cell."""
        turn = self.high[-1] - self.low[0]
        return self.kind == "longitude" and bool(abs(turn - 360) < self.widths.min() / 4)

    @property
    def poles(self) -> tuple[bool, bool]:
        """Whether the first cell, and whether the last, reaches a pole."""
        if self.kind != "latitude":
            return False, False
        return (
            bool(self.low[0] + 90 < TOUCHING * self.widths[0]),
            bool(90 - self.high[-1] < TOUCHING * self.widths[-1]),
        )

    def _area_between(self, low: Array, high: Array) -> Array:
        """Return the area between pairs of edges, up to a constant."""
        if self.kind != "latitude":
            return high - low
        # This is the difference of the sines, in a form that keeps its digits at a pole.
        return np.cos(np.radians(low + high) / 2) * np.sin(np.radians(high - low) / 2)

    def part(self, cells: range) -> Axis:
        """Return the axis of some cells. Round the globe they may lie beyond this one's ends."""
        turns, index = np.divmod(np.array(cells), self.size)
        kind = "plane" if self.kind == "longitude" else self.kind
        low = self.low[index] + 360 * turns
        high = self.high[index] + 360 * turns
        return self._replace(low=low, high=high, kind=kind)

    def with_poles(self) -> Axis:
        """Return the axis with a very narrow cell added at each pole that it reaches."""
        low = self.low
        high = self.high
        at_start, at_end = self.poles
        if at_start:
            high = np.append(low[0] + _POLE_WIDTH * self.widths[0], high)
            low = np.append(low[0], low)
        if at_end:
            low = np.append(low, high[-1] - _POLE_WIDTH * self.widths[-1])
            high = np.append(high, high[-1])
        return self._replace(low=low, high=high)

    def position(self, coordinates: Array, near: Array | None = None) -> Array:
        """Return the positions of some coordinates, or NaN for those that lie in no cell.

        For the edges of pixels, pass the pixels' centres as ``near``. A longitude is then taken in
        the same turn of the globe as its centre, and positions run on beyond the axis's ends.
        """
        along = self.sign * np.asarray(coordinates, float)
        tolerance = _AT_END * self.widths.min()
        laps: Array | int = 0
        if self.kind == "longitude":
            reference = along if near is None else self.sign * near
            along = along - 360 * np.floor((reference - self.low[0] + tolerance) / 360)
        if self.wraps and near is not None:
            laps = np.floor((along - self.low[0]) / 360)
            along = along - 360 * laps
        cells = np.maximum(np.searchsorted(self.low, along + tolerance, "right") - 1, 0)
        within = (along - self.low[cells]) / self.widths[cells]
        if near is None:
            is_inside = abs(within - 0.5) <= 0.5 + _AT_END
            return np.where(is_inside, cells + np.clip(within, 0, 1), np.nan)
        # An edge in a gap between two cells is moved to them.
        within = np.where(cells < self.size - 1, np.minimum(within, 1), within)
        return cells + within + self.size * laps

    def cell(self, coordinates: Array) -> Array:
        """Return the index of the cell that holds each coordinate, or -1 if none does."""
        positions = np.nan_to_num(self.position(coordinates), nan=-1)
        return np.minimum(positions, self.size - 1).astype(int)

    def along(self, cells: Array, within: Array) -> Array:
        """Return sign × the coordinate, at these shares of the way across some cells."""
        return self.low[cells] + within * self.widths[cells]

    def cut(self, start: Array, stop: Array) -> Pieces:
        """Cut the intervals between these positions into pieces. Each must reach into a cell."""
        first = np.clip(np.floor(start), 0, self.size - 1).astype(int)
        last = np.clip(np.ceil(stop) - 1, first, self.size - 1).astype(int)
        intervals, steps = repeated(last - first + 1)
        cells = first[intervals] + steps
        low = np.maximum(start[intervals] - cells, 0)
        high = np.minimum(stop[intervals] - cells, 1)
        areas = self._area_between(self.along(cells, low), self.along(cells, high))
        shares = areas / np.bincount(intervals, areas)[intervals]
        mixing = sp.csr_array((shares, (intervals, np.arange(len(cells)))))
        return Pieces(cells, low, high, areas, mixing)


class Pieces(NamedTuple):
    """These are the pieces of some intervals, interval by interval."""

    cells: Array  # (piece,): the cell that holds each
    low: Array  # where it starts in that cell, from zero to one
    high: Array
    areas: Array
    mixing: sp.csr_array  # (interval, piece): its share of its interval's area

    @property
    def middles(self) -> Array:
        """The middle of each piece within its cell, from zero to one."""
        return (self.low + self.high) / 2


def repeated(counts: Array) -> tuple[Array, Array]:
    """Return each index of ``counts`` that many times, and the number of each of those copies."""
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) - (np.cumsum(counts) - counts)[indices]


def axes_of(edges: Sequence[Array], spherical: bool) -> tuple[Axis, Axis]:
    """Return the axes of x and y, from the cells' western, eastern, southern and northern edges."""
    west, east, south, north = edges
    x_axis = Axis.of(west, east, "longitude" if spherical else "plane")
    y_axis = Axis.of(south, north, "latitude" if spherical else "plane")
    return x_axis, y_axis
