"""This module gives a filled variable the type, packing and nodata of its input, for dtype="same".

A *packed* variable is stored as *counts*, with value = count × scale_factor + add_offset. Some
counts are *codes* that stand for a missing value. The input may hold the counts themselves, or the
values that xarray has unpacked from them, and the result holds the same.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Array, Attrs
from xrbk.io.reading.variables import PACKING, SCALING, already_scaled

_CF_CODE_ATTRS = ("_FillValue", "missing_value")
_CODE_ATTRS = (*_CF_CODE_ATTRS, "nodata")
_LIMIT_ATTRS = ("valid_range", "valid_min", "valid_max")


def check_dtype(dtype: DTypeLike) -> None:
    """Refuse a ``dtype=`` for a fill that is neither a float type nor "same"."""
    with suppress(TypeError):
        if is_same(dtype) or np.dtype(dtype).kind == "f":
            return
    raise ValueError(
        f"dtype= must be a float type, or 'same' for the input's type and packing; got {dtype!r}."
    )


def is_same(dtype: DTypeLike) -> bool:
    """Return whether the option ``dtype=`` is "same", which asks for the input's type."""
    return isinstance(dtype, str) and dtype == "same"


def like_input(filled: xr.Variable, changed: xr.Variable, given: xr.Variable) -> xr.Variable:
    """Return the ``given`` input, with the ``filled`` values wherever ``changed`` is true.

    If the input is stored as integers, each new value is rounded to the nearest count that is
    valid and is not a code. ``filled`` is lazy and in unpacked units. ``given`` must already have
    its dims and its chunks, since how best to rechunk an input is for the caller to know.
    """
    metadata = given.encoding | given.attrs
    stored_type = np.dtype(given.encoding.get("dtype", given.dtype))
    holds_counts = _holds_counts(given)
    scale = float(metadata.get("scale_factor", 1))
    offset = float(metadata.get("add_offset", 0))

    new_values = filled
    if stored_type.kind in "iu":
        # netCDF 3 has no unsigned types, so it stores such counts as signed and marks them.
        is_unsigned = str(metadata.get("_Unsigned", "")).lower() == "true"
        count_type = np.dtype(f"u{stored_type.itemsize}") if is_unsigned else stored_type
        counts = _valid_counts((filled - offset) / scale, metadata, stored_type, count_type)
        if holds_counts:
            new_values = filled.copy(data=counts.astype(count_type).astype(stored_type))
        else:
            new_values = filled.copy(data=counts * scale + offset)
    elif holds_counts:
        new_values = (filled - offset) / scale
    merged = xr.where(changed, new_values.astype(given.dtype), given).transpose(*filled.dims)

    copied_keys = (*PACKING, *_CODE_ATTRS, *_LIMIT_ATTRS)
    attrs = filled.attrs | {key: value for key, value in given.attrs.items() if key in copied_keys}
    encoding = {key: value for key, value in given.encoding.items() if key in (*PACKING, "dtype")}
    if not holds_counts:
        attrs = {key: value for key, value in attrs.items() if key not in SCALING}
        has_code = any(key in metadata for key in _CF_CODE_ATTRS)
        if stored_type.kind != "f" and not has_code:
            encoding = {}  # without a code, integers could not hold a gap that stays unfilled
    return xr.Variable(filled.dims, merged.data, attrs, encoding)


def _holds_counts(variable: xr.Variable) -> bool:
    """Return whether a variable holds the numbers as they are stored, and not unpacked values."""
    if variable.dtype.kind != "f":
        return True
    states_scaling = any(key in variable.attrs for key in SCALING)
    return states_scaling and not already_scaled(variable, variable.encoding)


def packed(variable: xr.Variable) -> xr.Variable:
    """Return a variable packed as its encoding asks, with that encoding as attributes."""
    if not any(key in variable.encoding for key in (*SCALING, "dtype")):
        return variable
    encoded = xr.conventions.encode_cf_variable(variable)
    encoded.encoding = {}
    return encoded


def _valid_counts(
    exact_counts: xr.Variable, metadata: Attrs, stored_type: np.dtype, count_type: np.dtype
) -> da.Array:
    """Lazily round counts to valid ones, as floats. A gap gets an arbitrary count."""
    low, high = _count_limits(metadata, count_type)
    codes = _codes(metadata, stored_type, count_type)
    return exact_counts.fillna(0).data.map_blocks(partial(_rounded, low, high, codes), dtype=float)


def _codes(metadata: Attrs, stored_type: np.dtype, count_type: np.dtype) -> Array:
    """Return the counts that stand for a missing value, as floats."""
    stated = [np.ravel(metadata[key]) for key in _CODE_ATTRS if metadata.get(key) is not None]
    if not stated:
        return np.empty(0)
    codes = np.concatenate(stated)
    integers = codes[np.isfinite(codes)].astype(np.int64)
    # A code may be stated as signed or as unsigned. These casts make -1 and 255 one byte.
    return integers.astype(stored_type).astype(count_type).astype(float)


def _count_limits(metadata: Attrs, count_type: np.dtype) -> tuple[float, float]:
    """Return the least and the greatest count that the type and the valid range allow."""
    limits = [np.iinfo(count_type).min, np.iinfo(count_type).max]
    stated = metadata.get("valid_range", [metadata.get("valid_min"), metadata.get("valid_max")])
    for side, limit in enumerate(np.ravel(stated)[:2]):
        if isinstance(limit, float | np.floating):  # by custom, such a limit is in unpacked units
            offset = metadata.get("add_offset", 0)
            limit = np.round((limit - offset) / metadata.get("scale_factor", 1))
        if limit is not None and limits[0] <= limit <= limits[1]:
            limits[side] = limit
    return float(limits[0]), float(limits[1])


def _rounded(low: float, high: float, codes: Array, values: Array) -> Array:
    """Return the nearest whole numbers from low to high that are none of the codes."""
    counts = np.clip(np.round(values), low, high)
    for code in codes:
        # Even if all the codes are consecutive, a free count lies within this reach.
        nearby = code + np.arange(-len(codes), len(codes) + 1)
        allowed = nearby[(nearby >= low) & (nearby <= high) & ~np.isin(nearby, codes)]
        on_code = counts == code
        if len(allowed) and on_code.any():
            distances = abs(values[on_code][:, None] - allowed)
            counts[on_code] = allowed[distances.argmin(axis=1)]
    return counts
