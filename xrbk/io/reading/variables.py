"""This module reads one variable as numbers: unpacked, and NaN wherever it is marked as missing.

A *packed* variable stores counts, usually integers, with value = count × scale_factor + add_offset.
xarray unpacks it on opening and moves those attributes to its ``encoding``, unless told not to.
Later operations may drop the encoding and keep stale attributes. Where that leaves the meaning
open, a sample of the values decides.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs, warn

SCALING = ("scale_factor", "add_offset")
PACKING = (*SCALING, "_FillValue", "missing_value", "_Unsigned")
CATEGORICAL = "xrbk_categorical"  # an attribute, of a copy that has lost its pandas type
# A variable in a file with more values than this is read in chunks. Set by judgement.
_LOAD_AT_ONCE = 2**22
# A sample takes up to so many values from each of so many chunks. Both were set by judgement.
_SAMPLED_VALUES = 50_000
_SAMPLED_CHUNKS = 4
# A valid range is implausible if it excludes more than the first share of the values, and plausible
# if it excludes less than the second. Both were set by judgement.
_IMPLAUSIBLE_LOSS = 0.5
_PLAUSIBLE_LOSS = 0.01
# The relative distance at which a value equals a nodata code: about single precision's rounding.
_NODATA_TOLERANCE = 1e-7


def finite(variable: xr.Variable) -> xr.Variable:
    """Return `numpy.isfinite` of a variable, typed as the variable that it is."""
    return cast("xr.Variable", np.isfinite(variable))


def numeric(
    data: xr.Dataset, name: Hashable, use: str, longitude: bool = False, observed: bool = False
) -> xr.Variable:
    """Return a variable unpacked, with NaN for fill values, nodata and values out of valid range.

    ``use`` says what the variable is wanted for, in errors. If it holds the ``observed`` values,
    there is a warning when its valid range excludes many of them.
    """
    variable = _numeric_variable(data, name, use)
    encoding: Attrs = dict(variable.encoding)
    variable = _chunked_if_large(variable)
    variable, encoding = _unpacked(name, variable, encoding)
    variable = _without_nodata(variable, encoding)
    low, high = _valid_range(name, variable, encoding, observed)
    if longitude:
        # Shifting longitudes by a turn keeps their attributes, and must not make them invalid.
        low = min(low, -720)
        high = max(high, 720)
    if np.isfinite([low, high]).any():
        is_valid = (variable >= np.float64(low)) & (variable <= np.float64(high))
        variable = variable.copy(data=variable.where(is_valid).data)
    return variable


def _numeric_variable(data: xr.Dataset, name: Hashable, use: str) -> xr.Variable:
    """Return the named variable with a numpy type, or refuse it if it is absent or not numeric."""
    if not isinstance(name, Hashable):
        raise TypeError(f"Give {use} as the name of a variable, not as a {type(name).__name__}.")
    if name not in data.variables:
        similar = [other for other in data.variables if str(other).strip() == str(name).strip()]
        hint = f"Did you mean {similar[0]!r}, with its spaces? " if similar else ""
        raise ValueError(
            f"There is no variable {name!r} for {use}. {hint}"
            f"Choose from {', '.join(map(repr, data.variables))}, or add it with ds.assign(). "
            "A DataArray leaves the other variables behind in its Dataset: use ds.rbk for those."
        )
    variable = data.variables[name].to_base_variable()
    if not isinstance(variable.dtype, np.dtype):
        variable = as_numpy_type(variable)
    if variable.dtype.kind not in "fiub":
        raise ValueError(_not_numeric_message(name, variable))
    return variable


def as_numpy_type(variable: xr.Variable) -> xr.Variable:
    """Convert a variable that holds one of pandas' own types, such as nullable integers."""
    column: Any = variable.data
    if variable.dtype.kind in "fiub":
        return xr.Variable(variable.dims, column.to_numpy(float, na_value=np.nan), variable.attrs)
    # The mark keeps a category of numbers from being taken for a measurement.
    mark = {CATEGORICAL: 1} if variable.dtype.name == "category" else {}
    return xr.Variable(variable.dims, np.asarray(column, object), variable.attrs | mark)


def _not_numeric_message(name: Hashable, variable: xr.Variable) -> str:
    """Say why a variable is not numeric, with an offending value if one is near its start."""
    if variable.dtype.kind not in "OUST":
        return f"{name!r} has type {variable.dtype}, not real numbers. Convert it first."
    # The more dims there are, the less is read along each.
    head_length = max(100_000 // 100 ** (variable.ndim - 1), 10)
    head = variable[(slice(head_length),) * variable.ndim]
    for value in head.values.ravel().tolist():
        try:
            float(value)
        except (TypeError, ValueError):
            return (
                f"{name!r} holds text, such as {value!r}, which is not a number. Mend the column, "
                "or read the table with na_values=, decimal= or thousands= to suit it."
            )
    return f"{name!r} holds numbers as text. Convert them with ds[{name!r}].astype(float)."


def _chunked_if_large(variable: xr.Variable) -> xr.Variable:
    """Turn a large variable that is still in its file into a dask array, in the file's chunks."""
    if variable.chunks is not None or variable.size <= _LOAD_AT_ONCE or _is_in_memory(variable):
        return variable
    file_chunks = variable.encoding.get("preferred_chunks", {})
    chunks = {dim: file_chunks.get(dim, "auto") for dim in variable.dims}
    return xr.DataArray(variable).chunk(chunks).variable


def _is_in_memory(variable: xr.Variable) -> bool:
    """Return whether a variable is loaded, which xarray has no public way to say.

    Two views of an array in memory overlap, whereas two reads from a file do not.
    """
    corner = (slice(1),) * variable.ndim
    return np.may_share_memory(variable[corner].data, variable[corner].data)


def _finite_sample(variable: xr.Variable) -> Array:
    """Return some finite values from across a variable, as a flat array of floats."""
    samples = []
    for block in _sampled_blocks(variable):
        values = block[np.isfinite(block)]
        stride = len(values) // _SAMPLED_VALUES + 1
        samples.append(values[::stride])
    return np.concatenate(samples).astype(float)


def _sampled_blocks(variable: xr.Variable) -> Iterator[Array]:
    """Yield a few evenly spread chunks of a lazy variable, or the whole of any other."""
    if variable.chunks is None:
        yield variable.values
        return
    blocks = variable.data.blocks.ravel()
    # The list of blocks is cut into equal parts, and the middle of each is taken.
    middles = np.linspace(0, len(blocks) - 1, 2 * _SAMPLED_CHUNKS + 1)[1::2]
    for position in np.unique(middles.round()):
        yield blocks[int(position)].compute()


def already_scaled(variable: xr.Variable, encoding: Attrs) -> bool:
    """Return whether a variable has been unpacked although its attributes still give a scaling.

    That happens when users unpack by hand, since arithmetic keeps the attributes. It shows in
    values that are not whole numbers, unless the file itself stored floats.
    """
    scale = variable.attrs.get("scale_factor", 1)
    offset = variable.attrs.get("add_offset", 0)
    if variable.dtype.kind != "f" or (np.all(scale == 1) and np.all(offset == 0)):
        return False
    if np.dtype(encoding.get("dtype", int)).kind == "f":
        return False
    return bool((_finite_sample(variable) % 1).any())


def _unpacked(name: Hashable, variable: xr.Variable, encoding: Attrs) -> tuple[xr.Variable, Attrs]:
    """Apply any packing and fill value that are still among a variable's attributes.

    Also return the encoding that says how the values were stored, whoever unpacked them.
    """
    attrs = dict(variable.attrs)
    if already_scaled(variable, encoding):
        stale_scaling = {key: attrs.pop(key) for key in SCALING if key in attrs}
        warn(
            f"{name!r} has the attributes {stale_scaling}, but its values are not whole numbers, "
            "so they were taken as unpacked already. Delete scale_factor and add_offset from its "
            "attrs."
        )
        encoding = {"dtype": np.dtype(int), **stale_scaling}
    variable = xr.Variable(variable.dims, variable.data, attrs)
    if not any(key in attrs for key in PACKING):
        return variable, encoding
    decoded = xr.decode_cf(
        xr.Dataset({"raw": variable}),
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
    )["raw"].variable
    as_in_file = {key: encoding[key] for key in ("dtype", *SCALING) if key in encoding}
    return decoded, decoded.encoding | as_in_file


def _nodata_code(attrs: Attrs) -> float:
    """Return the code for missing values that raster libraries put in attributes, or else NaN."""
    try:
        return float(np.ravel(attrs.get("nodata", attrs.get("nodatavals", ())))[0])
    except (TypeError, ValueError, IndexError):
        return np.nan


def _without_nodata(variable: xr.Variable, encoding: Attrs) -> xr.Variable:
    """Mask an unpacked variable where it equals its nodata code, which is in packed units."""
    code = _nodata_code(variable.attrs)
    if not np.isfinite(code):
        return variable
    scale = float(encoding.get("scale_factor", 1))
    unpacked_code = code * scale + float(encoding.get("add_offset", 0))
    tolerance = abs(scale) / 2 if scale != 1 else _NODATA_TOLERANCE * abs(unpacked_code)
    is_data = abs(variable - np.float64(unpacked_code)) > tolerance
    return variable.copy(data=variable.where(is_data).data)


class _Range(NamedTuple):
    """The least and the greatest valid value, in unpacked units. Either may be infinite."""

    low: float
    high: float

    def share_outside(self, values: Array) -> float:
        """Return the share of some values that the range excludes."""
        return float(np.mean((values < self.low) | (values > self.high)))


def _stated_limits(attrs: Attrs) -> list[Any]:
    """Return the lower and upper valid limit, in their stated types, or None for an absent one."""
    limits = list(np.ravel(attrs.get("valid_range", [])))
    if len(limits) != 2:
        limits = [attrs.get("valid_min"), attrs.get("valid_max")]
    return [np.ravel(limit)[0] if np.ndim(limit) else limit for limit in limits]


def _valid_range(name: Hashable, variable: xr.Variable, encoding: Attrs, observed: bool) -> _Range:
    """Return the valid range of an unpacked variable.

    CF says that a packed variable's limits are in packed units, but many files give them unpacked.
    The limits' type suggests which is meant, and a sample of the values can overrule that.
    """
    stated = _stated_limits(variable.attrs)
    if all(limit is None for limit in stated):
        return _Range(-np.inf, np.inf)
    stored_type = np.dtype(encoding.get("dtype", variable.dtype))
    likely, alternative = _interpretations(stated, stored_type, encoding)

    has_integer_limit = any(isinstance(limit, np.integer) for limit in stated)
    if not encoding and variable.dtype.kind == "f" and has_integer_limit:
        warn(
            f"The valid range of {name!r}, {likely.low:g} to {likely.high:g}, may be in packed "
            "units, but an operation such as .where() has dropped the packing. It was applied as "
            "it stands. To apply it unpacked, copy the encoding back from the opened variable."
        )
        return likely

    is_packed = any(key in encoding for key in SCALING)
    follows_cf = all(limit is None or np.asarray(limit).dtype == stored_type for limit in stated)
    is_ambiguous = is_packed and not follows_cf
    if not observed and not is_ambiguous:
        return likely
    sample = _finite_sample(variable)
    if not len(sample):
        return likely
    loss = likely.share_outside(sample)
    if loss > _IMPLAUSIBLE_LOSS and alternative.share_outside(sample) < _PLAUSIBLE_LOSS:
        return alternative
    # Without an encoding the values may have been through arithmetic, so any loss is suspect.
    tolerated_loss = _IMPLAUSIBLE_LOSS if encoding else 0
    if observed and loss > tolerated_loss:
        warn(
            f"About {100 * loss:.2g}% of the values of {name!r} lie outside its valid "
            f"range, {likely.low:g} to {likely.high:g}, and count as missing. If arithmetic has "
            "made that range stale, delete valid_range, valid_min and valid_max from its attrs."
        )
    return likely


def _interpretations(
    stated: list[Any], stored_type: np.dtype, encoding: Attrs
) -> tuple[_Range, _Range]:
    """Return the likelier meaning of the stated limits, and then the other.

    One takes them as packed counts and one as unpacked values. Without packing the two are equal.
    """
    limits = np.array([np.nan if limit is None else float(limit) for limit in stated])
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if str(encoding.get("_Unsigned", "")).lower() == "true" and stored_type.kind == "i":
        limits += np.where(limits < 0, 2.0 ** (8 * stored_type.itemsize), 0)
    if not any(key in encoding for key in SCALING):
        as_stated = _Range(*limits.tolist())
        return as_stated, as_stated
    scale = float(encoding.get("scale_factor", 1))
    offset = float(encoding.get("add_offset", 0))
    stores_integers = stored_type.kind in "iu"
    # Half a count to spare keeps the limits themselves valid, however unpacking rounds them.
    margin = np.array([-0.5, 0.5]) if stores_integers else np.zeros(2)
    as_packed = _Range(*np.sort((limits + margin) * scale + offset).tolist())
    as_unpacked = _Range(*(limits + margin * abs(scale)).tolist())
    # Limits given as floats for packed integers are, by custom, already unpacked.
    if stores_integers and any(isinstance(limit, float | np.floating) for limit in stated):
        return as_unpacked, as_packed
    return as_packed, as_unpacked
