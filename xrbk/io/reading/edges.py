"""This module finds the edges of a grid's cells, for values that are means over their cells.

The edges are the coordinates' CF bounds, or else lie halfway between neighbouring centres.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrbk._support import Array
from xrbk.field.batch import EDGES, X, Y
from xrbk.io.reading.coordinates import Frame


def edges_of(
    data: xr.Dataset, frame: Frame, places: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable] | None:
    """Return each cell's west, east, south and north edge, under the keys in `EDGES`.

    ``places`` holds the cells' centres under `X` and `Y`, and the edges are in the same units.
    The result is None unless the centres are the two monotonic axes of a grid.
    """
    x = places[X]
    y = places[Y]
    if x.ndim != 1 or y.ndim != 1 or x.dims == y.dims:
        return None
    west_and_east = _axis_edges(data, frame.x, x, is_longitude=frame.degrees)
    if west_and_east is None:
        return None
    south_and_north = _axis_edges(data, frame.y, y, is_longitude=False)
    if south_and_north is None:
        return None
    if frame.degrees:
        south_and_north = np.clip(south_and_north, -90, 90)
    edges = [xr.Variable(x.dims, edge) for edge in west_and_east]
    edges += [xr.Variable(y.dims, edge) for edge in south_and_north]
    return dict(zip(EDGES, edges, strict=True))


def _axis_edges(
    data: xr.Dataset, name: str, centres: xr.Variable, is_longitude: bool
) -> Array | None:
    """Return the lower and upper edges along one axis, as (2, cell), or None if it has none."""
    steps = np.diff(centres.values.astype(float))
    if is_longitude:
        steps = _short_way_round(steps)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    if not is_monotonic:
        return None
    bounds = _cf_bounds(data, name)
    if bounds is not None:
        offsets = _offsets_to_bounds(name, data.variables[name], bounds, steps, is_longitude)
    elif len(steps):
        # The outermost cells reach as far outwards as inwards.
        step_before = np.append(steps[0], steps)
        step_after = np.append(steps, steps[-1])
        offsets = np.array([-step_before, step_after]) / 2
    else:
        return None  # a lone cell has no spacing to tell its width
    return centres.values + np.sort(offsets, axis=0)


def _short_way_round(differences: Array) -> Array:
    """Return differences of longitude in the range from -180° to 180°."""
    return (differences + 180) % 360 - 180


def _cf_bounds(data: xr.Dataset, name: str) -> xr.Variable | None:
    """Return a 1-D coordinate's bounds variable, if it has one with two values for each cell."""
    coordinate = data.variables[name]
    bounds_name = coordinate.attrs.get("bounds", coordinate.encoding.get("bounds"))
    bounds = data.variables.get(bounds_name)
    if bounds is None or bounds.ndim != 2:
        return None
    if bounds.size != 2 * coordinate.size or coordinate.dims[0] not in bounds.dims:
        return None
    return bounds


def _offsets_to_bounds(
    name: str, coordinate: xr.Variable, bounds: xr.Variable, steps: Array, is_longitude: bool
) -> Array:
    """Return the signed distances from each centre to its two bounds, as (2, cell).

    ``coordinate`` and ``bounds`` are in the file's units. The ``steps`` between the centres, like
    the result, are in the units that reading has converted them to.
    """
    file_centres = coordinate.values.astype(float)
    unit_factor = np.median(abs(steps / np.diff(file_centres))) if len(steps) else 1
    offsets = unit_factor * (bounds.transpose(..., *coordinate.dims).values - file_centres)
    if is_longitude:
        offsets = _short_way_round(offsets)
    enclose_centres = (offsets.min(axis=0) <= 0).all() and (offsets.max(axis=0) >= 0).all()
    have_width = np.ptp(offsets, axis=0).all()
    if not (enclose_centres and have_width):
        raise ValueError(
            f"The bounds of {name!r} do not enclose its values. Correct them, or delete the "
            "attribute 'bounds' to take the cells from the spacing."
        )
    return offsets
