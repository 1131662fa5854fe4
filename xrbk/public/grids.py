"""This module holds `grid`, which makes a regular target: the cells at which to predict a map."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xrbk._support import Array, one_of, positive
from xrbk.basis.regions import Pair, box_from
from xrbk.io.reading import crs as reference_systems
from xrbk.io.writing import cf

# The default side of a chunk, which gives it about a million cells.
_CHUNK_SIDE = 1024
# More cells along one axis suggest a spacing in the wrong units. Set by judgement.
_MAX_CELLS_PER_AXIS = 10_000_000
# A spacing with at least so many significant digits, and so many decimals, may be a rounded
# fraction, as 0.0083333 is of 1/120. Both numbers were set by judgement.
_MIN_ROUNDED_DIGITS = 4
_MIN_ROUNDED_DECIMALS = 3
# A last partial cell narrower than this share of a cell is only rounding. Set by judgement.
_NEGLIGIBLE_SHARE_OF_CELL = 1e-6


def grid(
    *,
    x: Pair | None = None,
    y: Pair | None = None,
    lon: Pair | None = None,
    lat: Pair | None = None,
    spacing: float | Pair,
    chunks: int | tuple[int, int] | Mapping[str, int] = _CHUNK_SIDE,
    crs: object = None,
) -> xr.Dataset:
    """Make a regular target that holds no data in memory.

    Parameters
    ----------
    x, y, lon, lat : pair of float
        The outer edges, as either ``x`` and ``y`` or ``lon`` and ``lat``. Cells start at the
        first edge, so ``y=(10, 0)`` descends; ``lon`` always runs east. A last partial cell is
        kept whole, unless the spacing is a rounded decimal of one that fits, such as 0.0083333.
    spacing : float or pair of float
        The cell size, in the coordinates' units (degrees for ``lon`` and ``lat``), or (dx, dy).
    chunks : int, (rows, columns) or dict
        Cells in a chunk along each dim.
    crs : optional
        Anything that ``pyproj.CRS`` accepts.

    Returns
    -------
    Dataset
        Its coordinates are the cell centres. The lazy variable ``cell`` carries the chunks.

    Examples
    --------
    >>> grid(x=(0, 4), y=(2, 0), spacing=1).y.values
    array([1.5, 0.5])
    """
    box = box_from(x, y, lon, lat)
    x_step, y_step = _steps(spacing)
    x_name = "lon" if box.spherical else "x"
    y_name = "lat" if box.spherical else "y"
    # The box has sorted its edges, but an axis runs in the order given. Only longitudes come from
    # the box, which has made them increase across the date line.
    x_edges: Any = box.x if box.spherical else x
    y_edges: Any = lat if box.spherical else y

    mapping = None
    x_attrs: dict[str, str] = {}
    y_attrs: dict[str, str] = {}
    if crs is not None:
        mapping = reference_systems.from_user(crs)
        is_geographic = reference_systems.is_geographic(mapping)
        if box.spherical and not is_geographic:
            raise ValueError(f"crs={crs!r} is projected. Give its edges as x= and y=.")
        x_attrs, y_attrs = cf.axis_attrs(is_geographic)
    elif box.spherical:
        x_attrs, y_attrs = cf.axis_attrs(degrees=True)

    x_centres = _centres(x_name, x_edges, x_step)
    y_centres = _centres(y_name, y_edges, y_step)
    if box.spherical and np.abs(y_centres).max() > 90:
        raise ValueError(
            f"spacing={spacing!r} puts the last row past the pole. Make it divide lat=."
        )
    coords: dict[str, Any] = {
        y_name: (y_name, y_centres, y_attrs),
        x_name: (x_name, x_centres, x_attrs),
    }
    if mapping is not None:
        coords["spatial_ref"] = ((), np.int32(0), mapping)

    dims = (y_name, x_name)
    if isinstance(chunks, Mapping):
        for dim in chunks:
            one_of("A dim in chunks", dim, dims)
        chunks = (chunks.get(y_name, _CHUNK_SIDE), chunks.get(x_name, _CHUNK_SIDE))
    cells = da.ones([len(y_centres), len(x_centres)], chunks=chunks, dtype=bool)
    return xr.Dataset({"cell": (dims, cells)}, coords)


def _steps(spacing: float | Pair) -> list[float]:
    """Return the cell size along x and along y, from one number or a pair."""
    steps: list[float] = np.ravel(spacing).tolist()
    if np.ndim(spacing) == 0:
        return [steps[0], steps[0]]
    if len(steps) != 2:
        raise ValueError(f"spacing= must be one number or a pair; got {spacing!r}.")
    return steps


def _centres(name: str, edges: Pair, step: float) -> Array:
    """Return the centres of the cells that run from the first edge to, or just past, the last."""
    positive("spacing", step)
    first, last = map(float, edges)
    extent = abs(last - first)
    step = _unrounded(step, extent)
    count = max(math.ceil(extent / step - _NEGLIGIBLE_SHARE_OF_CELL), 1)
    if count > _MAX_CELLS_PER_AXIS:
        raise ValueError(
            f"spacing={step:g} gives {count:,} cells along {name}; the limit is "
            f"{_MAX_CELLS_PER_AXIS:,}. Is it in the units of the edges?"
        )
    signed_step = math.copysign(step, last - first)
    return first + signed_step * (np.arange(count) + 0.5)


def _unrounded(step: float, extent: float) -> float:
    """Return the step that divides an extent exactly, if the given one is a rounding of it."""
    dividing_step = extent / max(round(extent / step), 1)
    as_written = Decimal(repr(float(step))).normalize().as_tuple()
    decimals = -int(as_written.exponent)
    looks_rounded = (
        len(as_written.digits) >= _MIN_ROUNDED_DIGITS and decimals >= _MIN_ROUNDED_DECIMALS
    )
    if looks_rounded and abs(dividing_step - step) < 10.0**-decimals:
        return dividing_step
    return step
