"""Regular targets."""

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
from xrbk.io.reading import crs as systems
from xrbk.io.writing import cf

_CHUNK = 1024
_MOST_CELLS_ALONG = 10_000_000


def grid(
    *,
    x: Pair | None = None,
    y: Pair | None = None,
    lon: Pair | None = None,
    lat: Pair | None = None,
    spacing: float | Pair,
    chunks: int | tuple[int, int] | Mapping[str, int] = _CHUNK,
    crs: object = None,
) -> xr.Dataset:
    """A regular target that holds no data in memory.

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
    steps = tuple(np.ravel(spacing).tolist()) * (2 if np.ndim(spacing) == 0 else 1)
    if len(steps) != 2:
        raise ValueError(f"spacing= must be one number or a pair; got {spacing!r}.")
    names = ("lon", "lat") if box.spherical else ("x", "y")
    edges: Any = (box.x, lat) if box.spherical else (x, y)
    attrs = cf.axis_attrs(box.spherical) if box.spherical or crs is not None else ({}, {})
    coords: dict[str, Any] = {}
    if crs is not None:
        mapping = systems.from_user(crs)
        if box.spherical and not systems.is_geographic(mapping):
            raise ValueError(f"crs={crs!r} is projected. Give its edges as x= and y=.")
        attrs = cf.axis_attrs(systems.is_geographic(mapping))
        coords["spatial_ref"] = (), np.int32(0), mapping
    for name, pair, step, own in zip(names, edges, steps, attrs, strict=True):
        coords[name] = name, _centres(name, pair, step), own
    if box.spherical and np.abs(coords["lat"][1]).max() > 90:
        raise ValueError(
            f"spacing={spacing!r} puts the last row past the pole. Make it divide lat=."
        )
    dims = names[::-1]
    if isinstance(chunks, Mapping):
        for dim in chunks:
            one_of("A dim in chunks", dim, dims)
        chunks = chunks.get(dims[0], _CHUNK), chunks.get(dims[1], _CHUNK)
    cells = da.ones([len(coords[dim][1]) for dim in dims], chunks=chunks, dtype=bool)
    return xr.Dataset({"cell": (dims, cells)}, {name: coords[name] for name in reversed(coords)})


def _centres(name: str, edges: Pair, step: float) -> Array:
    positive("spacing", step)
    first, last = map(float, edges)
    exact = abs(last - first) / max(round(abs(last - first) / step), 1)
    digits = Decimal(repr(float(step))).normalize().as_tuple()
    # A long decimal such as 0.0083333 stands for the spacing that it was rounded from.
    if (
        len(digits.digits) >= 4
        and int(digits.exponent) < -2
        and abs(exact - step) < 10.0 ** int(digits.exponent)
    ):
        step = exact
    count = max(math.ceil(abs(last - first) / step - 1e-6), 1)
    if count > _MOST_CELLS_ALONG:
        raise ValueError(
            f"spacing={step:g} gives {count:,} cells along {name}; the limit is "
            f"{_MOST_CELLS_ALONG:,}. Is it in the units of the edges?"
        )
    return first + math.copysign(step, last - first) * (np.arange(count) + 0.5)
