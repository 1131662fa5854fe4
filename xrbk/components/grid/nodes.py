"""This module holds the grid model's lattice: the even grid whose nodes are the knots.

It is the data's own grid, or else a target's, with a margin for the points just outside. It may
have another coordinate system than the data. A *position* counts nodes along an axis, so that the
place at the position (2, 3.5) lies halfway between two nodes of the third row.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace

import numpy as np
from dask.base import tokenize

from xrbk._support import Array, Attrs, cached
from xrbk.basis.regions import KM_PER_DEGREE
from xrbk.blocks.source import Source
from xrbk.blocks.windows import Span
from xrbk.components.grid.layout import Layout, crown_floors
from xrbk.components.grid.scene import LEAST_COSINE
from xrbk.field.batch import X, Y
from xrbk.io.reading.crs import Conversion
from xrbk.io.reading.grid import RegularGrid
from xrbk.raster.grain import MOST_ASPECT

MARGIN = 8  # nodes, around a target. Set by judgement.
_DECIMALS = 9  # of a position. Rounding puts a place that is on a node exactly there.
_SAME_WITHIN = 1e-3  # of a step, for two grids to count as one


@dataclass(frozen=True, eq=False)
class Nodes:
    """These are the nodes of the lattice. Images on it have the shape (y, x)."""

    x: Array  # rising or falling. Longitudes do not jump.
    y: Array
    spherical: bool
    wraps: bool  # the first column also follows the last, round the globe
    margins: tuple[int, int, int]  # the added rows before and after, and columns on each side
    to_model: Conversion | None = None  # from these coordinates to the data's

    @classmethod
    def of(cls, source: Source, spherical: bool, margin: int = 0, least: int = 2) -> Nodes | None:
        """Return the nodes at a source's places, or None if those are no even grid.

        The cells must be roughly square, and there must be at ``least`` so many each way.
        """
        places = source.only(X, Y)
        grid = None if places.varies or len(source.chunks) != 2 else RegularGrid.of(source, least)
        steps = grid.steps(spherical) if grid else None
        if grid is None or steps is None:
            return None
        x_step, y_step = steps
        if not 1 / MOST_ASPECT <= x_step / y_step <= MOST_ASPECT:
            return None
        x = np.unwrap(grid.x, period=360) if spherical else grid.x
        wraps = spherical and x_step * (len(x) + 0.5) > 360
        if wraps:  # a meridian that comes twice is one column
            x = x[: round(360 / x_step)]
        side_margin = 0 if wraps else margin
        y = _extended(grid.y, margin)
        # One row may lie beyond a pole, so that the points at the pole have a cell.
        is_kept = abs(y) < 90 + y_step * (1 - _SAME_WITHIN) if spherical else np.ones(len(y), bool)
        rows_before = margin - int(np.argmax(is_kept))
        rows_after = margin - int(np.argmax(is_kept[::-1]))
        assert source.convert is None or isinstance(source.convert, Conversion)
        margins = (rows_before, rows_after, side_margin)
        return cls(_extended(x, side_margin), y[is_kept], spherical, wraps, margins, source.convert)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def size(self) -> int:
        return len(self.y) * len(self.x)

    @cached
    def token(self) -> str:
        return tokenize(self.x, self.y, self.spherical, self.wraps, repr(self.to_model))

    @property
    def steps(self) -> tuple[float, float]:
        """The signed spacing along y and along x. An axis of one node takes the other's."""
        steps = [
            (axis[-1] - axis[0]) / (len(axis) - 1) for axis in (self.y, self.x) if len(axis) > 1
        ]
        return (float(steps[0]), float(steps[-1])) if steps else (1.0, 1.0)

    @property
    def height(self) -> float:
        """The distance between two rows: in km on the sphere, else in the coordinates' units."""
        return abs(self.steps[0]) * (KM_PER_DEGREE if self.spherical else 1)

    @cached
    def widths(self) -> Array:
        """For each row, and for one more, the cells' width over their height."""
        y_step, x_step = self.steps
        widths = np.full(len(self.y) + 1, abs(x_step / y_step))
        if self.spherical:
            latitudes = np.append(self.y, self.y[-1] + y_step)
            widths *= np.maximum(abs(np.cos(np.radians(latitudes))), LEAST_COSINE)
        return widths

    @property
    def floors(self) -> int:
        """How often the grid is halved to give the crown."""
        return crown_floors(self.shape)

    def window_spans(self) -> tuple[list[Span], list[Span]]:
        """Return the windows' extents along y and along x."""
        return Layout.of(self.shape, self.wraps).spans()

    def describe(self) -> str:
        """Return the lattice's size in words."""
        y_step, x_step = map(abs, self.steps)
        return f"{len(self.y):,} × {len(self.x):,} nodes, {y_step:.4g} and {x_step:.4g} apart"

    def is_same(self, other: Nodes) -> bool:
        """Return whether two lattices have the same nodes, in the same order."""
        if (self.shape, self.spherical, self.to_model) != (
            other.shape,
            other.spherical,
            other.to_model,
        ):
            return False
        tolerance = _SAME_WITHIN * min(map(abs, self.steps))
        return bool(max(abs(self.x - other.x).max(), abs(self.y - other.y).max()) < tolerance)

    @property
    def from_model(self) -> Conversion | None:
        """The conversion from the data's coordinates to these."""
        forward = self.to_model
        if forward is None:
            return None
        middle = float(self.x[0] + self.x[-1]) / 2 if forward.source and self._is_rotated else None
        return Conversion(
            1 / forward.scale_after,
            forward.destination,
            forward.source,
            1 / forward.scale_before,
            middle,
        )

    @property
    def _is_rotated(self) -> bool:
        """Whether x is a longitude about a rotated pole, which comes back within ±180°."""
        return "rotation" in str(self.to_model and self.to_model.source).lower()

    def positions(self, x: Array, y: Array, overhang: float = 0.0) -> tuple[Array, Array]:
        """Return the row and the column of places in these coordinates, each in its own shape.

        They are NaN beyond the outer nodes, but for an ``overhang`` in cells, which moves on to
        them.
        """
        y_step, x_step = self.steps
        x = np.asarray(x, float)
        x_axis = self.x
        if self.wraps:
            x_axis = np.append(x_axis, x_axis[0] + np.sign(x_step) * 360)
        if self.spherical:
            west = (x_axis[0] + x_axis[-1]) / 2 - 180
            with np.errstate(invalid="ignore"):
                x = x - 360 * np.floor((x - west) / 360)
        columns = _positions_along(x_axis, x_step, x, overhang)
        if self.wraps:
            columns[columns == len(self.x)] = 0
        return _positions_along(self.y, y_step, np.asarray(y, float), overhang), columns

    def as_source(self, slices: tuple[int, ...], chunks: tuple[tuple[int, ...], ...]) -> Source:
        """Return the nodes' coordinates as a source over (*slices, y, x)."""
        leading = (1,) * len(slices)
        arrays = {X: self.x.reshape(*leading, 1, -1), Y: self.y.reshape(*leading, -1, 1)}
        return Source(arrays, slices, chunks, self.to_model)

    def to_json(self) -> Attrs:
        """Return all but the two axes, as JSON."""
        return {
            "spherical": bool(self.spherical),
            "wraps": bool(self.wraps),
            "margins": self.margins,
            "to_model": asdict(self.to_model) if self.to_model else None,
        }

    @classmethod
    def from_json(cls, stored: Attrs, x: Array, y: Array) -> Nodes:
        """Return the lattice that has these axes, and that `to_json` described."""
        nodes = cls(x, y, stored["spherical"], stored["wraps"], tuple(stored["margins"]))
        if stored["to_model"] is None:
            return nodes
        return replace(nodes, to_model=Conversion(**stored["to_model"]))


def _extended(axis: Array, margin: int) -> Array:
    """Return an even axis with so many more nodes at each end."""
    if not margin:
        return axis
    offsets = (axis[-1] - axis[0]) / (len(axis) - 1) * np.arange(1, margin + 1)
    return np.concatenate([axis[0] - offsets[::-1], axis, axis[-1] + offsets])


def _positions_along(axis: Array, step: float, places: Array, overhang: float) -> Array:
    """Return positions along one axis. They are exact at the nodes, even if those are rounded."""
    last = len(axis) - 1
    nearest = np.rint((places - axis[0]) / step)
    nearest = np.fmin(np.fmax(nearest, 0), last)  # which also turns NaN into an index
    positions = np.round(nearest + (places - axis[nearest.astype(np.intp)]) / step, _DECIMALS)
    is_inside = (positions >= -overhang) & (positions <= last + overhang)
    return np.where(is_inside, np.clip(positions, 0, last), np.nan)
