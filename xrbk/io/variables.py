"""Reading one variable as numbers: unpacked, and NaN where CF says it is missing."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import warn

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LOAD_AT_ONCE = 2**22


def numeric(data: xr.Dataset, name: Hashable, use: str, longitude: bool = False) -> xr.Variable:
    """``use`` says what the variable is wanted as, for messages."""
    if not isinstance(name, Hashable):
        raise TypeError(f"Give {use} as the name of a variable, not as a {type(name).__name__}.")
    if name not in data.variables:
        raise ValueError(
            f"There is no variable {name!r} for {use}. Choose from "
            f"{', '.join(map(repr, data.variables))}, or add it with ds.assign()."
        )
    variable = data.variables[name].to_base_variable()
    if not isinstance(variable.dtype, np.dtype):
        variable = _from_pandas(variable)
    if variable.dtype.kind not in "fiub":
        raise ValueError(_not_numbers(name, variable))
    if variable.chunks is None and variable.size > _LOAD_AT_ONCE and not _in_memory(variable):
        with_file = variable.encoding.get("preferred_chunks", {})
        step = {dim: with_file.get(dim, "auto") for dim in variable.dims}
        variable = xr.DataArray(variable).chunk(step).variable
    if any(key in variable.attrs for key in _PACKING):
        raw = xr.Variable(variable.dims, variable.data, variable.attrs)
        variable = xr.decode_cf(
            xr.Dataset({"raw": raw}),
            decode_times=False,
            decode_timedelta=False,
            decode_coords=False,
        )["raw"].variable
    low, high = _valid_range(name, variable)
    if longitude:
        # Moving to another convention keeps the attributes, but leaves the longitudes valid.
        low, high = min(low, -720), max(high, 720)
    if np.isfinite([low, high]).any():
        inside = (variable >= np.float64(low)) & (variable <= np.float64(high))
        variable = variable.copy(data=variable.where(inside).data)
    return variable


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


def _valid_range(name: Hashable, variable: xr.Variable) -> tuple[float, float]:
    """In the unpacked units."""
    attrs, encoding = variable.attrs, variable.encoding
    given = list(np.ravel(attrs.get("valid_range", [])))
    given = given if len(given) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    given = [np.ravel(limit)[0] if np.ndim(limit) else limit for limit in given]
    if all(limit is None for limit in given):
        return -np.inf, np.inf
    limits = np.array([np.nan if limit is None else float(limit) for limit in given])
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    as_floats = any(isinstance(limit, float | np.floating) for limit in given)
    if str(encoding.get("_Unsigned", "")).lower() == "true" and stored.kind == "i":
        limits += np.where(limits < 0, 2.0 ** (8 * stored.itemsize), 0)
    if "scale_factor" in encoding or "add_offset" in encoding:
        # Limits given as floats for packed integers are, by custom, already unpacked.
        scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        half_step = np.array([-0.5, 0.5]) * (stored.kind in "iu")
        if as_floats and stored.kind in "iu":
            limits = limits + half_step * abs(scale)
        else:
            limits = np.sort((limits + half_step) * scale + offset)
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
