"""Planning the tiles from a sample of the data, before any of them is solved.

Detail finer than the global basis is kriged in *stages* of ever finer knots, each cut into square
*tiles*. This module chooses the last stage's knot spacing, and for every stage the few small square
*windows* on which its parameters will be estimated.

Throughout, ``points`` is an (n, 3) Cartesian sample of the data's ``count`` places. Spacings are in
km on the sphere, and in the coordinates' units on the plane.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.components.tiles import estimating, tiling
from xrbk.components.tiles.charts import Atlas, ChartPoints
from xrbk.components.tiles.tiling import Tiling

# All of these were set by judgement.
# A stage gets between so many windows: enough to hold the cells of data that are wanted.
_WINDOWS = 10
_MOST_WINDOWS = 24
_CELLS_WANTED = 8000
# So many places get a knot each. For other counts the spacing, in distances between places, follows
# the count's square root within limits, so that a huge scene does not cost in proportion.
_COUNT_WITH_A_KNOT_EACH = 1.5e6
_MIN_RELATIVE_SPACING = 0.9
_MAX_RELATIVE_SPACING = 1.7
# The automatic spacing grows by this step until the tiles with data have at most so many knots.
_SPACING_STEP = 1.25
_SPARE_KNOTS = 400_000
_KNOTS_PER_PLACE = 8
# A spacing that the user gives is refused only beyond these far wider limits.
_ABSURD_SPARE_KNOTS = 1e8
_ABSURD_KNOTS_PER_PLACE = 1000
_ABSURD_KNOTS_ACROSS = 1e9

_CELLS_IN_WINDOW = (2 * estimating.SIDE) ** 2  # cells are half a spacing wide


class Layout(NamedTuple):
    """Where the stages of tiles would lie, and where each would be estimated."""

    atlas: Atlas  # the flat charts that the lattices lie on
    spacings: tuple[float, ...]  # of each stage's fine level, from coarse to fine
    # Each stage's windows. They are named as tiles are, on a grid of squares of their own size.
    windows: tuple[tuple[int, ...], ...]


def finest_spacing(geometry: Geometry, points: Array, count: int, apart: float) -> float:
    """Choose the spacing of the last stage, for places that are typically so far ``apart``."""
    relative_spacing = np.sqrt(count / _COUNT_WITH_A_KNOT_EACH)
    spacing = apart * float(np.clip(relative_spacing, _MIN_RELATIVE_SPACING, _MAX_RELATIVE_SPACING))
    # Where the data lie along tracks, most of a tile's knots would stand idle.
    charted = _on_charts(Atlas.around(geometry, points), points)
    while _knots_in_tiles(charted, spacing) > _SPARE_KNOTS + _KNOTS_PER_PLACE * count:
        spacing *= _SPACING_STEP
    return spacing


def lay_out(geometry: Geometry, points: Array, count: int, spacings: tuple[float, ...]) -> Layout:
    """Choose the charts and the windows for stages of these spacings."""
    atlas = Atlas.around(geometry, points)
    charted = _on_charts(atlas, points)

    finest = spacings[-1]
    knots_across = np.ptp(points, axis=0).max() / finest
    max_knots = _ABSURD_SPARE_KNOTS + _ABSURD_KNOTS_PER_PLACE * count
    if knots_across > _ABSURD_KNOTS_ACROSS or _knots_in_tiles(charted, finest) > max_knots:
        units = "km" if geometry.spherical else "the units of the coordinates"
        raise ValueError(
            f"A finest spacing of {finest:g} is far below the distance between the data. "
            f"Raise detail=, which is in {units}."
        )

    places_per_point = count / len(points)
    windows = tuple(_choose_windows(charted, spacing, places_per_point) for spacing in spacings)
    return Layout(atlas, spacings, windows)


def _on_charts(atlas: Atlas, points: Array) -> list[ChartPoints]:
    """Project (n, 3) points on to the atlas's charts."""
    x, y, z = np.ascontiguousarray(points.T)
    return list(atlas.project((x, y, z)))


def _knots_in_tiles(charted: Sequence[ChartPoints], spacing: float) -> int:
    """Count the fine knots of the tiles that hold any of the points."""
    tiles = sum(len(Tiling(spacing).touched(points, margin=0)) for points in charted)
    return tiles * tiling.CORE**2


def _choose_windows(
    charted: Sequence[ChartPoints], spacing: float, places_per_point: float
) -> tuple[int, ...]:
    """Pick one stage's windows: a systematic sample of squares, in proportion to their data."""
    points_in_square: dict[int, int] = {}
    for points in charted:
        squares, counts = Tiling(spacing).count(points, estimating.SIDE)
        points_in_square.update(zip(squares.tolist(), counts.tolist(), strict=True))
    squares = np.array(sorted(points_in_square))
    places = [points_in_square[square] * places_per_point for square in squares]
    cells = np.minimum(places, _CELLS_IN_WINDOW)  # about how many of each square's cells have data

    typical_cells = cells @ cells / cells.sum()  # of a square that is picked by its share
    wanted = int(np.clip(_CELLS_WANTED / typical_cells, _WINDOWS, _MOST_WINDOWS))
    if len(squares) <= wanted:
        return tuple(squares.tolist())

    # The golden ratio shifts each pick, which could otherwise fall into step with the rows.
    shifts = (0.5 + np.arange(wanted) * (np.sqrt(5) - 1) / 2) % 1
    picks = (np.arange(wanted) + shifts) / wanted * cells.sum()
    chosen = squares[np.searchsorted(np.cumsum(cells), picks)]
    return tuple(np.unique(chosen).tolist())
