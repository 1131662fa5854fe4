"""Grids whose two axes each have a 1-D coordinate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._support import Array
from xrbk.basis.regions import KM_PER_DEGREE
from xrbk.blocks.source import Converter, Source
from xrbk.field.batch import X, Y

_ROUNDING = 0.25  # of a cell: how far the coordinates of an even axis may stray
_OUTLINE_LINES = 400  # rows and columns that are enough to outline a grid


@dataclass(frozen=True, eq=False)
class RegularGrid:
    """The axes of a grid, which need not be evenly spaced."""

    x: Array
    y: Array

    @classmethod
    def of(cls, source: Source, least: int = 2) -> RegularGrid | None:
        """The grid that a source lies on, or None if its places are of another kind.

        It must have at ``least`` so many rows and columns.
        """
        x, y = source.arrays[X], source.arrays[Y]
        if x.size * y.size != source.rows or min(x.size, y.size) < least:
            return None
        return cls(np.asarray(x, float).ravel(), np.asarray(y, float).ravel())

    def outline(self, convert: Converter | None = None) -> Array:
        """The (x, y) of a few hundred rows and columns, the edges among them."""
        mesh = np.meshgrid(
            *(
                axis[np.unique(np.linspace(0, len(axis) - 1, _OUTLINE_LINES).round().astype(int))]
                for axis in (self.x, self.y)
            )
        )
        places = np.column_stack([part.ravel() for part in (convert(*mesh) if convert else mesh)])
        return places[np.isfinite(places).all(axis=1)]

    def steps(self, degrees: bool, roughly: bool = False) -> tuple[float, float] | None:
        """The spacing along x and y, or None if either axis is uneven beyond rounding.

        ``roughly`` takes the mean spacing of any axis.
        """
        found = []
        for axis in (np.unwrap(self.x, period=360) if degrees else self.x, self.y):
            if len(axis) == 1:
                continue
            step = (axis[-1] - axis[0]) / (len(axis) - 1)
            stray = abs(axis - axis[0] - step * np.arange(len(axis))).max()
            if not (roughly or stray < _ROUNDING * abs(step)):
                return None
            found.append(float(abs(step)))
        return (found[0], found[-1]) if found else (1.0, 1.0)

    def pixel(self, spherical: bool) -> float | None:
        """The side of a square as large as a typical cell."""
        area = np.nanmedian(abs(np.diff(self.x))) * np.nanmedian(abs(np.diff(self.y)))
        if spherical:
            area *= KM_PER_DEGREE**2 * np.nanmean(np.cos(np.radians(self.y)))
        return float(np.sqrt(area)) or None
