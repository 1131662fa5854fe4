"""This module finds the edges of a grid's cells, for values that are means over their cells.

The edges are the coordinates' CF bounds, or else lie halfway between neighbouring centres. xarray
treats bounds as any other variable, so coarsening, interpolating, striding or shifting a dataset
leaves bounds that describe other cells. Such bounds are set aside, with a warning.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrbk._support import Array, warn
from xrbk.field.batch import EDGES, X, Y
from xrbk.io.reading.coordinates import Frame
from xrbk.raster.cell_axes import TOUCHING

# A row whose centre is within so many steps of a pole reaches it. The outermost Gaussian latitude
# is 0.77 steps away, and an even grid that lacks its row on the pole ends a whole step away.
_STEPS_TO_POLE = 0.85


def edges_of(
    data: xr.Dataset, frame: Frame, places: Mapping[str, xr.Variable], is_target: bool = False
) -> dict[str, xr.Variable] | None:
    """Return each cell's west, east, south and north edge, under the keys in `EDGES`.

    ``places`` holds the cells' centres under `X` and `Y`, and the edges are in the same units.
    The result is None unless the centres are the two monotonic axes of a grid. A lone row or column
    without bounds has no width: for a target the result is then None, and data are refused.
    """
    x = places[X]
    y = places[Y]
    if x.ndim != 1 or y.ndim != 1 or x.dims == y.dims:
        return None
    x_kind, y_kind = ("longitude", "latitude") if frame.degrees else ("plane", "plane")
    edges = []
    for name, centres, kind in ((frame.x, x, x_kind), (frame.y, y, y_kind)):
        steps = np.diff(centres.values.astype(float))
        if kind == "longitude":
            steps = _short_way_round(steps)
        if not ((steps > 0).all() or (steps < 0).all()):
            return None
        offsets = _offsets_to_bounds(data, name, steps, kind, is_target)
        if offsets is None and len(steps):
            offsets = _offsets_from_spacing(centres.values, steps, kind)
        if offsets is None and is_target:
            return None
        if offsets is None:
            raise ValueError(
                f"{name!r} has one value, so no spacing tells how wide its cell is. Select at "
                "least two cells along it, or give it CF bounds."
            )
        low_and_high = centres.values + offsets
        if kind == "latitude":
            low_and_high = np.clip(low_and_high, -90, 90)
        edges += [xr.Variable(centres.dims, edge) for edge in low_and_high]
    return dict(zip(EDGES, edges, strict=True))


def _offsets_from_spacing(centres: Array, steps: Array, kind: str) -> Array:
    """Return the signed distances (2, cell) from each centre to its lower and its upper edge."""
    # The outermost cells reach as far outwards as inwards.
    offsets = np.array([-np.append(steps[0], steps), np.append(steps, steps[-1])]) / 2
    if kind == "latitude":
        for end in (0, -1):
            to_pole = np.sign(offsets[end, end]) * 90 - centres[end]
            if abs(to_pole) < _STEPS_TO_POLE * abs(steps[end]):
                offsets[end, end] = to_pole
    return np.sort(offsets, axis=0)


def _short_way_round(differences: Array) -> Array:
    """Return differences of longitude in the range from -180° to 180°."""
    return (differences + 180) % 360 - 180


def _cf_bounds(data: xr.Dataset, name: str) -> xr.Variable | None:
    """Return the variable that a coordinate names as its bounds, if the data still hold it."""
    coordinate = data.variables[name]
    return data.variables.get(coordinate.attrs.get("bounds", coordinate.encoding.get("bounds")))


def _offsets_to_bounds(
    data: xr.Dataset, name: str, steps: Array, kind: str, is_target: bool
) -> Array | None:
    """Return the signed distances (2, cell) from each centre to its bounds, if it has any that fit.

    The coordinate and its bounds are in the file's units. The ``steps`` between the centres, like
    the result, are in the units that reading has converted them to.
    """
    bounds = _cf_bounds(data, name)
    if bounds is None:
        return None
    coordinate = data.variables[name]
    described = f"The bounds of the {'target' if is_target else 'data'}'s {name!r}"
    pairs = _pairs_of(bounds, coordinate)
    misfit: str | None = "are not one pair for each of its values"
    if pairs is not None:
        file_centres = coordinate.values.astype(float)
        # A step across the seam is shorter than the file's, so the largest ratio is the true one.
        unit_factor = np.max(abs(steps / np.diff(file_centres))) if len(steps) else 1
        offsets = unit_factor * (pairs - file_centres)
        offsets = np.sort(_short_way_round(offsets) if kind == "longitude" else offsets, axis=0)
        misfit = _misfit(offsets, steps)
    if misfit:
        warn(
            f"{described} {misfit}, as happens when a dataset is coarsened, interpolated, strided "
            "or shifted. The cells are taken from the spacing instead. Correct the bounds, or drop "
            "them."
        )
        return None
    if not is_target and (_gaps(offsets, steps) > TOUCHING).any():
        warn(f"{described} leave gaps between some cells. The map is NaN there.")
    return offsets


def _pairs_of(bounds: xr.Variable, coordinate: xr.Variable) -> Array | None:
    """Return a coordinate's bounds as (2, cell), or None if they have another shape."""
    if coordinate.ndim != 1 or coordinate.dims[0] not in bounds.dims or bounds.ndim < 2:
        return None
    values = bounds.transpose(..., *coordinate.dims).values
    # Joining files repeats the bounds along time, before or after the dim of the two sides.
    for side_axis in np.flatnonzero(np.array(values.shape[:-1]) == 2)[::-1]:
        copies = np.moveaxis(values, int(side_axis), -2).reshape(-1, 2, coordinate.size)
        if (copies[0, 0] != copies[0, 1]).any() and not (abs(copies - copies[0]) > 0).any():
            return copies[0]
    return None


def _misfit(offsets: Array, steps: Array) -> str | None:
    """Say in what way some bounds do not fit their centres, or return None if they do."""
    low, high = offsets
    slack = TOUCHING * (high - low)
    if not ((low <= slack) & (high >= -slack) & (high > low)).all():
        return "do not enclose its values"
    gaps = _gaps(offsets, steps)
    if (gaps < -TOUCHING).any():
        return "overlap each other"
    # A few gaps are rows or columns that were left out, and the other cells are still right.
    if 2 * np.sum(gaps > TOUCHING) > len(gaps):
        return "do not touch each other"
    return None


def _gaps(offsets: Array, steps: Array) -> Array:
    """Return the gap between each cell and the next, as a share of the next one's width."""
    low, high = offsets
    gaps = np.where(steps > 0, steps + low[1:] - high[:-1], low[:-1] - high[1:] - steps)
    return gaps / (high - low)[1:]
