"""Giving a filled variable the type, packing and nodata of its input."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Array, Attrs
from xrbk.io.reading.variables import SCALING, already_scaled

_CODES = ("_FillValue", "missing_value", "nodata")
PACKING = (*SCALING, "_FillValue", "missing_value", "_Unsigned")
_LIMITS = ("valid_range", "valid_min", "valid_max")


def check_dtype(dtype: DTypeLike) -> None:
    with suppress(TypeError):
        if is_same(dtype) or np.dtype(dtype).kind == "f":
            return
    raise ValueError(
        f"dtype= must be a float type, or 'same' for the input's type and packing; got {dtype!r}."
    )


def is_same(dtype: DTypeLike) -> bool:
    return isinstance(dtype, str) and dtype == "same"


def like_input(filled: xr.Variable, changed: xr.Variable, given: xr.Variable) -> xr.Variable:
    """The ``given`` variable, with the ``filled`` values where it is ``changed``.

    They are rounded to what its stored type can hold, within its valid range and off its nodata.
    """
    stated = given.encoding | given.attrs
    stored = np.dtype(given.encoding.get("dtype", given.dtype))
    raw = given.dtype.kind != "f" or not is_unpacked(given)
    values = filled
    scale, offset = float(stated.get("scale_factor", 1)), float(stated.get("add_offset", 0))
    if stored.kind in "iu":
        unsigned = str(stated.get("_Unsigned", "")).lower() == "true"
        meant = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        counts = (
            ((filled - offset) / scale)
            .fillna(0)
            .data.map_blocks(
                partial(_rounded, *_limits(stated, meant), _codes(stated, stored, meant)),
                dtype=float,
            )
        )
        values = filled.copy(
            data=counts.astype(meant).astype(stored) if raw else counts * scale + offset
        )
    elif raw:
        values = (filled - offset) / scale
    kept = (
        xr.Variable(given.dims, given.chunk().data).transpose(*filled.dims).chunk(filled.chunksizes)
    )
    out = xr.Variable(
        filled.dims,
        xr.where(changed, values.astype(given.dtype), kept).transpose(*filled.dims).data,
    )
    out.attrs = filled.attrs | {
        k: v for k, v in given.attrs.items() if k in (*PACKING, *_CODES, *_LIMITS)
    }
    out.encoding = {k: v for k, v in given.encoding.items() if k in (*PACKING, "dtype")}
    if not raw:
        out.attrs = {k: v for k, v in out.attrs.items() if k not in SCALING}
    if stored.kind != "f" and not raw and not set(_CODES[:2]) & stated.keys():
        out.encoding = {}  # without a code, integers could not hold a gap that stays
    return out


def is_unpacked(variable: xr.Variable) -> bool:
    """Whether a variable of floats holds the values themselves, and not packed ones."""
    return not set(SCALING) & variable.attrs.keys() or already_scaled(variable, variable.encoding)


def packed(variable: xr.Variable) -> xr.Variable:
    """A variable as its encoding would store it, with that encoding as attributes."""
    if not {*SCALING, "dtype"} & variable.encoding.keys():
        return variable
    out = xr.conventions.encode_cf_variable(variable)
    out.encoding = {}
    return out


def _codes(stated: Attrs, stored: np.dtype, meant: np.dtype) -> Array:
    found = np.concatenate(
        [np.ravel(stated[key]) for key in _CODES if stated.get(key) is not None] or [np.empty(0)]
    )
    return found[np.isfinite(found)].astype(np.int64).astype(stored).astype(meant).astype(float)


def _limits(stated: Attrs, meant: np.dtype) -> tuple[float, float]:
    """Limits given as floats are in unpacked units."""
    ends = [np.iinfo(meant).min, np.iinfo(meant).max]
    given = stated.get("valid_range", [stated.get("valid_min"), stated.get("valid_max")])
    for at, limit in enumerate(np.ravel(given)[:2]):
        if isinstance(limit, float | np.floating):
            limit = np.round((limit - stated.get("add_offset", 0)) / stated.get("scale_factor", 1))
        if limit is not None and ends[0] <= limit <= ends[1]:
            ends[at] = limit
    return float(ends[0]), float(ends[1])


def _rounded(low: float, high: float, codes: Array, values: Array) -> Array:
    """The nearest whole numbers from low to high that are none of the codes."""
    out = np.clip(np.round(values), low, high)
    for code in codes:
        near = code + np.arange(-len(codes), len(codes) + 1)
        near = near[(near >= low) & (near <= high) & ~np.isin(near, codes)]
        if len(near) and (hit := out == code).any():
            out[hit] = near[abs(values[hit][:, None] - near).argmin(axis=1)]
    return out
