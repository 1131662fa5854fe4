"""Reading one variable as numbers: unpacked, and NaN where its attributes say it is missing."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, cast

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs, warn

SCALING = ("scale_factor", "add_offset")
_PACKING = ("_FillValue", "missing_value", "_Unsigned", *SCALING)
_LOAD_AT_ONCE = 2**22
_GLIMPSE, _CHUNKS_GLIMPSED = 50_000, 4


def numeric(
    data: xr.Dataset, name: Hashable, use: str, longitude: bool = False, observed: bool = False
) -> xr.Variable:
    """A variable as numbers, unpacked and masked.

    ``use`` says what it is wanted as, for errors. Losing many ``observed`` values draws a warning.
    """
    if not isinstance(name, Hashable):
        raise TypeError(f"Give {use} as the name of a variable, not as a {type(name).__name__}.")
    if name not in data.variables:
        close = [each for each in data.variables if str(each).strip() == str(name).strip()]
        raise ValueError(
            f"There is no variable {name!r} for {use}. "
            + (f"Did you mean {close[0]!r}, with its spaces? " if close else "")
            + f"Choose from {', '.join(map(repr, data.variables))}, or add it with ds.assign(). "
            "A DataArray leaves the other variables behind in its Dataset: use ds.rbk for those."
        )
    variable = data.variables[name].to_base_variable()
    if not isinstance(variable.dtype, np.dtype):
        variable = _from_pandas(variable)
    if variable.dtype.kind not in "fiub":
        raise ValueError(_not_numbers(name, variable))
    attrs, encoding = dict(variable.attrs), dict(variable.encoding)
    if variable.chunks is None and variable.size > _LOAD_AT_ONCE and not _in_memory(variable):
        with_file = encoding.get("preferred_chunks", {})
        step = {dim: with_file.get(dim, "auto") for dim in variable.dims}
        variable = xr.DataArray(variable).chunk(step).variable
    if already_scaled(variable, encoding):
        stale = {key: attrs.pop(key) for key in SCALING if key in attrs}
        warn(
            f"{name!r} has the attributes {stale}, but its values are not whole numbers, so they "
            "were taken as unpacked already. Delete scale_factor and add_offset from its attrs."
        )
        encoding = {"dtype": np.dtype(int), **stale}
    variable = xr.Variable(variable.dims, variable.data, attrs)
    if any(key in attrs for key in _PACKING):
        options: Attrs = dict.fromkeys(("decode_times", "decode_timedelta", "decode_coords"), False)
        variable = xr.decode_cf(xr.Dataset({"raw": variable}), **options)["raw"].variable
        encoding = variable.encoding | {
            key: encoding[key] for key in ("dtype", *SCALING) if key in encoding
        }
    variable = _without_nodata(variable, encoding)
    low, high = _valid_range(name, variable, encoding, observed)
    if longitude:
        # Moving to another convention keeps the attributes, but leaves the longitudes valid.
        low, high = min(low, -720), max(high, 720)
    if np.isfinite([low, high]).any():
        inside = (variable >= np.float64(low)) & (variable <= np.float64(high))
        variable = variable.copy(data=variable.where(inside).data)
    return variable


def _glimpse(variable: xr.Variable) -> Array:
    """Some finite values from across a variable, to settle what its attributes leave open."""
    if variable.chunks is None:
        parts = [variable.values]
    else:
        blocks = variable.data.blocks.ravel()
        spread = np.unique(np.linspace(0, len(blocks) - 1, 2 * _CHUNKS_GLIMPSED + 1)[1::2].round())
        parts = (blocks[int(at)].compute() for at in spread)  # type: ignore[assignment]
    finite = (part[np.isfinite(part)] for part in parts)
    return np.concatenate([each[:: len(each) // _GLIMPSE + 1] for each in finite]).astype(float)


def already_scaled(variable: xr.Variable, encoding: Attrs) -> bool:
    """Arithmetic keeps the attributes and drops the encoding. Packed values are whole numbers."""
    scale, offset = variable.attrs.get("scale_factor", 1), variable.attrs.get("add_offset", 0)
    if variable.dtype.kind != "f" or (np.all(scale == 1) and np.all(offset == 0)):
        return False
    return np.dtype(encoding.get("dtype", int)).kind != "f" and bool((_glimpse(variable) % 1).any())


def _without_nodata(variable: xr.Variable, encoding: Attrs) -> xr.Variable:
    code = np.nan
    with suppress(TypeError, ValueError, IndexError):
        code = float(
            np.ravel(variable.attrs.get("nodata", variable.attrs.get("nodatavals", ())))[0]
        )
    if not np.isfinite(code):
        return variable
    scale = float(encoding.get("scale_factor", 1))
    code = code * scale + float(encoding.get("add_offset", 0))
    slack = abs(scale) / 2 if scale != 1 else 1e-7 * abs(code)
    return variable.copy(data=variable.where(abs(variable - np.float64(code)) > slack).data)


def _in_memory(variable: xr.Variable) -> bool:
    """Two looks at an array in memory share it, and two reads of a file do not."""
    corner = (slice(1),) * variable.ndim
    return np.may_share_memory(variable[corner].data, variable[corner].data)


def _from_pandas(variable: xr.Variable) -> xr.Variable:
    column: Any = variable.data
    if variable.dtype.kind in "fiub":
        return xr.Variable(variable.dims, column.to_numpy(float, na_value=np.nan), variable.attrs)
    return xr.Variable(variable.dims, np.asarray(column, object), variable.attrs)


def _not_numbers(name: Hashable, variable: xr.Variable) -> str:
    if variable.dtype.kind not in "OUST":
        return f"{name!r} has type {variable.dtype}, not real numbers. Convert it first."
    head = variable[
        tuple(slice(max(100_000 // 100 ** (variable.ndim - 1), 10)) for _ in variable.dims)
    ]
    for value in head.values.ravel().tolist():
        try:
            float(value)
        except (TypeError, ValueError):
            return (
                f"{name!r} holds text, such as {value!r}, which is not a number. Mend the column, "
                "or read the table with na_values=, decimal= or thousands= to suit it."
            )
    return f"{name!r} holds numbers as text. Convert them with ds[{name!r}].astype(float)."


def _valid_range(
    name: Hashable, variable: xr.Variable, encoding: Attrs, observed: bool
) -> tuple[float, float]:
    """The least and the greatest valid value, in the unpacked units."""
    attrs = variable.attrs
    given = list(np.ravel(attrs.get("valid_range", [])))
    given = given if len(given) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    given = [np.ravel(limit)[0] if np.ndim(limit) else limit for limit in given]
    if all(limit is None for limit in given):
        return -np.inf, np.inf
    limits = np.array([np.nan if limit is None else float(limit) for limit in given])
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if str(encoding.get("_Unsigned", "")).lower() == "true" and stored.kind == "i":
        limits += np.where(limits < 0, 2.0 ** (8 * stored.itemsize), 0)
    readings = [limits]
    if packed := any(key in encoding for key in SCALING):
        scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        half_step = np.array([-0.5, 0.5]) * (stored.kind in "iu")
        readings = [np.sort((limits + half_step) * scale + offset), limits + half_step * abs(scale)]
        # Limits given as floats for packed integers are, by custom, already unpacked.
        if stored.kind in "iu" and any(isinstance(limit, float | np.floating) for limit in given):
            readings.reverse()
    elif (
        not encoding
        and variable.dtype.kind == "f"
        and any(isinstance(limit, np.integer) for limit in given)
    ):
        warn(
            f"The valid range of {name!r}, {limits[0]:g} to {limits[1]:g}, may be in packed units, "
            "but an operation such as .where() has dropped the packing. It was applied as it "
            f"stands. To apply it unpacked, copy the encoding back from the opened variable."
        )
        return float(limits[0]), float(limits[1])
    low, high = readings[0]
    typed = all(limit is None or np.asarray(limit).dtype == stored for limit in given)
    if (observed or (packed and not typed)) and len(values := _glimpse(variable)):
        lost = [np.mean((values < each[0]) | (values > each[1])) for each in readings]
        if lost[0] > 0.5 and lost[-1] < 0.01:  # the file means the other one
            low, high = readings[-1]
        elif observed and lost[0] > (0.5 if encoding else 0):
            warn(
                f"About {100 * lost[0]:.2g}% of the values of {name!r} lie outside its valid "
                f"range, {low:g} to {high:g}, and count as missing. If arithmetic has made that "
                "range stale, delete valid_range, valid_min and valid_max from its attrs."
            )
    return float(low), float(high)


def finite(variable: xr.Variable) -> xr.Variable:
    """`numpy.isfinite`, typed for the variable that it gives."""
    return cast("xr.Variable", np.isfinite(variable))
