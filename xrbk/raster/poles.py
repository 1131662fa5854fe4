"""This module fills the gaps around a pole of a grid in longitude and latitude.

There the cells are too narrow for the pyramid's Laplacian, and a row is a small circle, whose far
side is near. So the rows around the pole, its *cap*, are laid out on a plane of square cells, in an
azimuthal equidistant projection. The gaps are solved there, and read back.

The geometry follows from the rows' ``widths``, which are their cells' width over their height. For
a row that lies r rows from the pole, and columns that are an angle α apart,

    width = α r,    as long as the cap is small against the globe.

That holds on every floor of a pyramid, and for a window that has only some of the longitudes.
Images have the shape (row, column). The constants here were set by judgement.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from xrbk._support import Array
from xrbk.raster.floors import smooth_step
from xrbk.raster.grain import MOST_ASPECT

_PLANE_TAKES_OVER = (0.5, 0.25)  # between these widths, from none of a row's fill to all
_TRUSTED_FROM = (0.5, 1.5)  # likewise for distances to data, within which resampling blurs
_FLAT_ENOUGH = 0.9  # a cap ends where its rows are only this share of α r wide, near 45°
_CONTEXT_IN_DEPTHS = 2  # it reaches so many times its gaps' depth beyond the rows that it fills
_LEAST_CONTEXT = 8  # rows
_MOST_RADIUS = 512  # rows, which limits the plane's size
_ON_THE_POLE = 0.05  # rows


class _Cap(NamedTuple):
    """A _Cap is the geometry of the first rows of an image, which lie around a pole."""

    first_radius: float  # r of the first row
    angle: float  # α, in radians
    row_count: int

    @property
    def radii(self) -> Array:
        """Each row's r."""
        return np.maximum(self.first_radius + np.arange(self.row_count), 0)

    @property
    def half_side(self) -> int:
        """The number of the plane's cells between the pole and an edge."""
        return math.ceil(self.radii[-1])


def fill_polar_caps(
    filled: Array, distance: Array, widths: Array, solve: Callable[[Array], Array]
) -> None:
    """Solve again, in place, the gaps around any pole at the top or the bottom of a filled image.

    ``distance`` is that to data. ``solve`` fills an image of square cells that has NaN in its gaps.
    """
    for from_pole in (slice(None), slice(None, None, -1)):
        cap = _cap_at_top(distance[from_pole], widths[from_pole])
        if cap is None:
            continue
        rows = slice(cap.row_count)
        image = filled[from_pole][rows]
        cap_distance = distance[from_pole][rows]
        plane = solve(_onto_plane(cap, image, cap_distance > 0))
        row_share = smooth_step(widths[from_pole][rows], *_PLANE_TAKES_OVER)
        share = row_share[:, None] * smooth_step(cap_distance, *_TRUSTED_FROM)
        image += share * (_from_plane(cap, plane, image.shape[1]) - image)
    level_rows_on_poles(filled, distance > 0, widths)


def smooth_narrow_rows(image: Array, distance: Array, widths: Array) -> None:
    """Take running means, in place, along the rows whose cells are too narrow for the Laplacian.

    It treats them as wider than they are, so a fill would vary too fast along such a row. The
    running mean widens with the distance to data, and leaves observed pixels alone.
    """
    column_count = image.shape[1]
    columns = np.arange(column_count)
    for row in np.flatnonzero(widths < 1 / MOST_ASPECT):
        excess_aspect = 1 / widths[row] - MOST_ASPECT
        radius = np.minimum(distance[row] / 2 * excess_aspect, column_count).astype(int)
        start = np.clip(columns - radius, 0, column_count)
        stop = np.clip(columns + radius + 1, 0, column_count)
        running_sum = np.append(0, np.cumsum(image[row], dtype=float))
        image[row] = (running_sum[stop] - running_sum[start]) / (stop - start)


def smooth_errors_near_poles(errors: Array, distance: Array, widths: Array) -> None:
    """Average standard errors, in place, over the narrow cells that make up about a square one."""
    smooth_narrow_rows(errors, np.minimum(distance, 1), widths)


def _cap_at_top(distance: Array, widths: Array) -> _Cap | None:
    """Return the cap of the first rows, or None if they are near no pole or have no deep gap."""
    # The first row is not used, since on a coarse floor it may be only a part of one.
    angle = float(widths[2] - widths[1]) if len(widths) > 2 else 0
    if angle <= 0:
        return None
    radii = widths[1] / angle - 1 + np.arange(len(widths))
    is_usable = (widths >= _FLAT_ENOUGH * angle * radii) & (radii <= _MOST_RADIUS)
    usable_count = int(np.count_nonzero(is_usable))
    narrow_count = int(np.count_nonzero(widths[:usable_count] < _PLANE_TAKES_OVER[0]))
    if usable_count < 3 or narrow_count <= radii[0]:
        return None
    depth = float(distance[:narrow_count].max())
    if depth <= _TRUSTED_FROM[0]:
        return None
    wanted_count = narrow_count + int(_CONTEXT_IN_DEPTHS * depth) + _LEAST_CONTEXT
    return _Cap(float(radii[0]), angle, min(wanted_count, usable_count))


def _onto_plane(cap: _Cap, filled: Array, gaps: Array) -> Array:
    """Return a cap on square cells, with NaN in its gaps and where the image does not reach.

    Its outer rim is held at the first fill, which ties it to the rest of the image.
    """
    y, x = np.indices((2 * cap.half_side + 1,) * 2) - cap.half_side
    rows = np.hypot(x, y) - cap.first_radius
    last_column = filled.shape[1] - 1
    columns = last_column / 2 + np.arctan2(y, x) / cap.angle
    plane = map_coordinates(filled, [rows, columns], mode="nearest")
    in_gap = map_coordinates(gaps, [rows, columns], order=0, mode="nearest")
    is_outside = (rows < -0.5) | (columns < -0.5) | (columns > last_column + 0.5)
    is_unknown = is_outside | (in_gap & (rows < cap.row_count - 1))
    return np.where(is_unknown, np.float32(np.nan), plane)


def _from_plane(cap: _Cap, plane: Array, column_count: int) -> Array:
    """Return a solved plane at the cap's own pixels."""
    longitudes = cap.angle * (np.arange(column_count) - (column_count - 1) / 2)
    y = cap.half_side + np.outer(cap.radii, np.sin(longitudes))
    x = cap.half_side + np.outer(cap.radii, np.cos(longitudes))
    return map_coordinates(plane, [y, x], mode="nearest")


def level_rows_on_poles(filled: Array, gaps: Array, widths: Array) -> None:
    """Give one value to the gaps of a row that is a single place: its data's, if it has any."""
    for row, next_row in ((0, 1), (-1, -2)):
        if widths[row] < _ON_THE_POLE * widths[next_row] and gaps[row].any():
            known = filled[row] if gaps[row].all() else filled[row, ~gaps[row]]
            filled[row, gaps[row]] = known.mean()
