"""This module recognises places that form a grid, with a 1-D coordinate along each of two axes.

A grid's outline and spacing follow from its axes alone, without a pass over its cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._support import Array
from xrbk.basis.regions import KM_PER_DEGREE
from xrbk.blocks.source import Converter, Source
from xrbk.field.batch import X, Y

# An axis counts as evenly spaced if no coordinate strays from its even position by this share of a
# cell, which allows for rounded coordinates. Set by judgement.
_SPACING_TOLERANCE = 0.25
# So many rows, and as many columns, stand for the whole grid in its outline. Set by judgement.
_OUTLINE_LINES = 400


@dataclass(frozen=True, eq=False)
class RegularGrid:
    """A RegularGrid holds the two axes of a grid. They need not be evenly spaced."""

    x: Array  # (columns,)
    y: Array  # (rows,)

    @classmethod
    def of(cls, source: Source, least: int = 2) -> RegularGrid | None:
        """Return the grid that a source lies on, or None if its places are of another kind.

        The grid must have at ``least`` so many rows, and as many columns.
        """
        x = source.arrays[X]
        y = source.arrays[Y]
        cell_count = source.cells_per_slice
        if x.size * y.size != cell_count or min(x.size, y.size) < least:
            return None
        return cls(np.asarray(x, float).ravel(), np.asarray(y, float).ravel())

    def outline(self, convert: Converter | None = None) -> Array:
        """Return the finite places of a thinned grid with the same edges, as (n, 2).

        ``convert`` takes them to another coordinate system.
        """
        x, y = np.meshgrid(_thinned(self.x), _thinned(self.y))
        if convert:
            x, y = convert(x, y)
        places = np.column_stack([x.ravel(), y.ravel()])
        return places[np.isfinite(places).all(axis=1)]

    def steps(self, degrees: bool, roughly: bool = False) -> tuple[float, float] | None:
        """Return the spacing along x and y, or None if either axis is unevenly spaced.

        With ``degrees``, x is a longitude and may cross a seam. With ``roughly``, an uneven axis
        gives its mean spacing. An axis of one cell takes the other's spacing.
        """
        x = np.unwrap(self.x, period=360) if degrees else self.x
        spacings = []
        for axis in (x, self.y):
            if len(axis) == 1:
                continue
            mean_step = (axis[-1] - axis[0]) / (len(axis) - 1)
            largest_deviation = abs(axis - axis[0] - mean_step * np.arange(len(axis))).max()
            is_even = largest_deviation < _SPACING_TOLERANCE * abs(mean_step)
            if not is_even and not roughly:
                return None
            spacings.append(float(abs(mean_step)))
        if not spacings:
            return 1.0, 1.0
        return spacings[0], spacings[-1]

    def pixel(self, spherical: bool) -> float | None:
        """Return the side of a square with a typical cell's area, or None if that is zero.

        It is in km on the sphere, and otherwise in the coordinates' units.
        """
        width = np.nanmedian(abs(np.diff(self.x)))
        height = np.nanmedian(abs(np.diff(self.y)))
        area = width * height
        if spherical:
            area *= KM_PER_DEGREE**2 * np.nanmean(np.cos(np.radians(self.y)))
        side = float(np.sqrt(area))
        return None if side == 0 else side


def _thinned(axis: Array) -> Array:
    """Return at most `_OUTLINE_LINES` evenly spread coordinates of an axis, with both its ends."""
    positions = np.linspace(0, len(axis) - 1, _OUTLINE_LINES).round().astype(int)
    return axis[np.unique(positions)]
