"""This module holds the cells that one chunk of a target reads, which are its *box*.

A box has a `Side` along each axis, and for each slice a `Patch` of values. Positions in a box
count from its first cell.

A pole is one place, so a box that reaches one gets a very narrow row there, with one value: the
zonal means of the two nearest rows, extrapolated linearly in area. Targets that are centred on a
pole are predicted from the zonal means.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np

from xrbk._support import Array
from xrbk.field.batch import Batch, X, Y
from xrbk.raster.area_to_point import Stencils, centroids
from xrbk.raster.cell_axes import Axis
from xrbk.raster.refining import HALO, Refinement
from xrbk.raster.refining_errors import Bending, square_curvature, square_second_differences

# A row at a pole is one *cap*, and not a ring of wedges, if its values span less than this share of
# the next row's. Set by judgement.
_LEVEL = 1e-3
_ON_POLE = 90 - 1e-5  # in degrees: single precision cannot tell more


@dataclass(frozen=True)
class CellsHit:
    """These are the columns and the rows of the cells that some points lie in. They add up."""

    indices: tuple[Array, ...]  # along x and along y, ascending

    @classmethod
    def of(cls, axes: tuple[Axis, Axis], batch: Batch) -> CellsHit:
        """Find the cells of a batch of points, leaving out any beyond the grid."""
        indices = []
        for axis, role in zip(axes, (X, Y), strict=True):
            cells = np.unique(axis.cell(batch.arrays[role]))
            indices.append(cells[cells >= 0])
        return cls(tuple(indices))

    def __add__(self, other: CellsHit) -> CellsHit:
        return CellsHit(tuple(map(np.union1d, self.indices, other.indices)))


def range_around(cells: Array, axis: Axis) -> range:
    """Return the shortest range of an axis that holds some ascending cells and a halo.

    Round the globe it may run beyond the axis's ends, where the indices wrap.
    """
    if not len(cells):
        cells = np.zeros(1, int)
    first = cells[0]
    last = cells[-1]
    if axis.wraps:
        # The range starts after the widest stretch that holds none of the cells.
        widest = int(np.argmax(np.diff(cells, prepend=cells[-1] - axis.size)))
        first = cells[widest]
        last = cells[-1] if widest == 0 else cells[widest - 1] + axis.size
    return with_halo(first, last + 1, axis)


def with_halo(start: int, stop: int, axis: Axis) -> range:
    """Return a range of cells with its halo."""
    if axis.wraps:
        return range(start - HALO, stop + HALO)
    return range(max(start - HALO, 0), min(stop + HALO, axis.size))


class Side(NamedTuple):
    """A side is a box's run of cells along one axis. It is the same for all slices."""

    whole: Axis  # the grid's
    cells: range  # of the grid
    poles: tuple[bool, bool]  # whether a pole's row is added before them, and after them
    unit: float  # the width of the grid's median cell
    stencils: Stencils
    bending: Bending

    @classmethod
    def of(cls, whole: Axis, cells: range, refinement: Refinement) -> Side:
        """Solve the kriging equations for some cells of a grid's axis."""
        part = whole.part(cells)
        axis = part.with_poles()
        unit = float(np.median(whole.widths))
        stencils = Stencils.of(axis, refinement.roughness)
        return cls(whole, cells, part.poles, unit, stencils, Bending.of(axis, unit))

    @property
    def axis(self) -> Axis:
        """The box's own cells, with any poles."""
        return self.stencils.axis

    @property
    def origin(self) -> int:
        """The position in the grid that is zero in the box."""
        return self.cells.start - self.poles[0]

    def locate(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the box's cells that hold some points of the grid, and the shares across them."""
        positions = self.whole.position(coordinates)
        cells = np.minimum(positions.astype(int), self.whole.size - 1)
        within = positions - cells
        if self.whole.wraps:  # beyond the seam, the cells lie one turn on
            cells += self.whole.size * (cells < self.cells.start + HALO)
        return cells - self.origin, within

    def in_grid(self, cells: Array) -> Array:
        """Return the grid's indices of some of the box's cells."""
        return (cells + self.origin) % self.whole.size


def is_on_pole(axis: Axis, coordinates: Array) -> Array:
    """Return whether each of some coordinates along an axis is that of a pole."""
    return (abs(coordinates) > _ON_POLE) & (axis.kind == "latitude")


def zonal_summary(residual: da.Array, x_axis: Axis) -> da.Array:
    """Return each row's mean and range as (2, slice, y), from the residual (slice, y, x)."""
    mean = (residual * (x_axis.areas / x_axis.areas.sum())).sum(axis=-1)
    return da.stack([mean, residual.max(axis=-1) - residual.min(axis=-1)])


class Patch(NamedTuple):
    """A patch holds one slice's values over a box, as (row, column), in units of its scale."""

    residual: Array
    filling_error: Array | None  # None if no cell was missing
    half_variance: Array  # of the error for a square half a median cell wide
    to_keep: Array | None  # with bounds: see `bounded`
    zonal_mean: Array | None  # (row,): the residual's, if the box reaches a pole

    @classmethod
    def of(
        cls, sides: Sequence[Side], refinement: Refinement, planes: Array, zonal: Array | None
    ) -> Patch:
        """Return the patch of some planes (plane, 1, row, column) and any `zonal_summary`."""
        columns, rows = sides
        padding = np.array([(0, 0), rows.poles, (0, 0)], int)
        planes = np.pad(planes[:, 0].astype(float), padding, "edge")
        residual, filling_error, *to_keep = planes
        zonal_mean = None if zonal is None else _set_poles(residual, rows, *zonal[:, 0])

        squares = square_second_differences(residual, rows.bending.weights, columns.bending.weights)
        squares /= refinement.spectrum.relative_squares(rows.bending, columns.bending)
        return cls(
            residual,
            filling_error if filling_error.any() else None,
            refinement.factor**2 * square_curvature(squares, refinement.floor),
            to_keep[0] if to_keep else None,
            zonal_mean,
        )


def _set_poles(residual: Array, rows: Side, zonal_mean: Array, zonal_range: Array) -> Array:
    """Give the poles' rows of a residual their values, and return the zonal means with those."""
    padding = np.array(rows.poles, int)
    zonal_mean = np.pad(zonal_mean, padding, "edge")
    zonal_range = np.pad(zonal_range, padding, "edge")
    for pole, inwards in np.array([(0, 1), (-1, -1)])[list(rows.poles)]:
        nearest = pole + inwards
        second = nearest + inwards
        if len(rows.cells) > 1:
            areas = rows.axis.areas
            step = zonal_mean[nearest] - zonal_mean[second]
            zonal_mean[pole] += step * areas[nearest] / (areas[nearest] + areas[second])
            if zonal_range[nearest] <= _LEVEL * zonal_range[second]:
                # A cap's wedges were not observed. A slope across the pole grows with the distance.
                distances = 90 + inwards * centroids(rows.axis)
                anomaly = residual[second] - zonal_mean[second]
                residual[nearest] += anomaly * distances[nearest] / distances[second]
        residual[pole] = zonal_mean[pole]
    return zonal_mean
