"""This module predicts the residual in a box, and the variance of its error.

    variance = filling error² + half variance × V

The filling error is that of cells which had no value. The half variance is that of a square half a
cell wide, which follows the local curvature, and V carries it over to the target's shape: see
`refining_errors` for pixels, and `Refinement.error` for points. Pairs come in the order (x, y).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.cells.boxes import Patch, Side
from xrbk.components.cells.pixels import Weights
from xrbk.raster.area_to_point import Taps, at_points, on_grid
from xrbk.raster.refining import Refinement


class Points(NamedTuple):
    """These are some points along one axis of a box."""

    cells: Array
    within: Array  # from zero to one


class Kriging(NamedTuple):
    """This is one slice's residual over a box, in units of the slice's scale."""

    sides: Sequence[Side]
    refinement: Refinement
    patch: Patch

    def over_pixels(self, columns: Weights, rows: Weights) -> tuple[Array, Array]:
        """Return the mean over each pixel of a grid, and its variance, as (row, column)."""
        patch = self.patch
        residual = on_grid(patch.residual, rows.kriging, columns.kriging)
        if patch.zonal_mean is not None:
            residual[rows.is_cap] = (rows.kriging @ patch.zonal_mean)[rows.is_cap, None]
        variance = self.refinement.spectrum.variance(rows.moments, columns.moments)
        variance[np.ix_(rows.is_whole, columns.is_whole)] = 0
        variance *= on_grid(patch.half_variance, rows.linear, columns.linear)
        if patch.filling_error is not None:
            variance += on_grid(patch.filling_error, rows.linear, columns.linear) ** 2
        return residual, variance

    def at_points(self, columns: Points, rows: Points, on_pole: Array) -> tuple[Array, Array]:
        """Return the value at each of some points, and its variance."""
        patch = self.patch
        x_side, y_side = self.sides
        residual = at_points(
            patch.residual, y_side.stencils.at_points(*rows), x_side.stencils.at_points(*columns)
        )
        if patch.zonal_mean is not None:
            residual[on_pole] = patch.zonal_mean[np.where(rows.within[on_pole] < 0.5, 0, -1)]
        down = Taps.linear(rows.cells + rows.within, y_side.axis.size)
        across = Taps.linear(columns.cells + columns.within, x_side.axis.size)
        variance = at_points(patch.half_variance, down, across)
        variance *= self.relative_error(columns.cells, rows.cells, np.zeros(1)) ** 2
        if patch.filling_error is not None:
            variance += at_points(patch.filling_error, down, across) ** 2
        return residual, variance

    def relative_error(self, columns: Array, rows: Array, width: Array) -> Array:
        """Return about √V in some cells, for squares that are this share of their width."""
        refinement = self.refinement
        x_side, y_side = self.sides
        area = x_side.axis.widths[columns] / x_side.unit * y_side.axis.widths[rows] / y_side.unit
        growth = area ** (max(refinement.spectrum.exponent, 0) / 2)
        return growth * refinement.error(width) / refinement.factor
