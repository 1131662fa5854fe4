"""This module reads one variable as numbers: unpacked, and NaN wherever it is marked as missing.

`packing` says what the stored numbers mean. xarray unpacks a variable on opening and moves the
packing from its attributes to its ``encoding``, unless told not to. Later operations may drop the
encoding, or keep it or the attributes though they are stale. Where that leaves the meaning open, a
sample of the values decides.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs, warn
from xrbk.io.reading.packing import (
    CF_CODES,
    CODE_TOLERANCE,
    PACKING,
    RASTER_CODES,
    SCALING,
    Packing,
    Range,
    stated_limits,
    stated_numbers,
)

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


def finite(variable: xr.Variable) -> xr.Variable:
    """Return `numpy.isfinite` of a variable, typed as the variable that it is."""
    return cast("xr.Variable", np.isfinite(variable))


class Reading(NamedTuple):
    """A Reading is a variable's values, with what was decided about how they were stored."""

    given: xr.Variable  # as it came, but with a numpy type, and in chunks if it is large
    values: xr.Variable  # unpacked, and NaN where missing
    packing: Packing
    unpacked_by_hand: bool  # so that the scaling in its attributes is stale


def numeric(
    data: xr.Dataset, name: Hashable, use: str, longitude: bool = False, observed: bool = False
) -> xr.Variable:
    """Return a variable unpacked, with NaN for fill values, nodata and values out of valid range.

    ``use`` says what the variable is wanted for, in errors. If it holds the ``observed`` values,
    there is a warning when its valid range excludes many of them.
    """
    return read_variable(data, name, use, longitude, observed).values


def read_variable(
    data: xr.Dataset, name: Hashable, use: str, longitude: bool = False, observed: bool = False
) -> Reading:
    """Return what `numeric` does, together with the packing by which it was read."""
    variable = _numeric_variable(data, name, use)
    encoding: Attrs = dict(variable.encoding)
    given = _chunked_if_large(variable)
    unpacked_by_hand = _already_scaled(given, encoding)
    variable, encoding = _unpacked(name, given, encoding, unpacked_by_hand)
    stored_type = np.dtype(encoding.get("dtype", variable.dtype))
    packing = Packing.of({**encoding, **variable.attrs}, stored_type)
    if variable.dtype.kind != "f":  # masking is about to hide that these were integers
        encoding = {"dtype": stored_type, **encoding}
    variable = _without_codes(variable, packing, encoding)
    packing = replace(packing, valid=_valid_range(name, variable, packing, encoding, observed))
    low, high = packing.valid
    if longitude:
        # Shifting longitudes by a turn keeps their attributes, and must not make them invalid.
        low = min(low, -720)
        high = max(high, 720)
    if np.isfinite([low, high]).any():
        if np.float32 in (variable.dtype, stored_type):
            # A value at a limit such as 0.1 has been rounded, perhaps to beyond that limit.
            with np.errstate(over="ignore"):
                low = min(low, float(np.float32(low)))
                high = max(high, float(np.float32(high)))
        is_valid = (variable >= np.float64(low)) & (variable <= np.float64(high))
        variable = variable.copy(data=variable.where(is_valid).data)
    return Reading(given, variable, packing, unpacked_by_hand)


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


def finite_sample(variable: xr.Variable) -> Array:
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


def _already_scaled(variable: xr.Variable, encoding: Attrs) -> bool:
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
    return bool((finite_sample(variable) % 1).any())


def _unpacked(
    name: Hashable, variable: xr.Variable, encoding: Attrs, unpacked_by_hand: bool
) -> tuple[xr.Variable, Attrs]:
    """Apply any packing and fill value that are still among a variable's attributes.

    Also return the encoding that says how the values were stored, whoever unpacked them.
    """
    attrs = dict(variable.attrs)
    if unpacked_by_hand:
        stale_scaling = {key: attrs.pop(key) for key in SCALING if key in attrs}
        warn(
            f"{name!r} has the attributes {stale_scaling}, but its values are not whole numbers, "
            "so they were taken as unpacked already. Delete scale_factor and add_offset from its "
            "attrs."
        )
        encoding = {"dtype": np.dtype(int), **stale_scaling}
    for key in (*SCALING, *CF_CODES):
        if isinstance(attrs.get(key), str):  # xarray takes no number that is given as text
            numbers = stated_numbers(attrs.pop(key))
            attrs |= {key: numbers[0]} if numbers else {}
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
    return decoded, {**encoding, **decoded.encoding, **as_in_file}


def _escapes_xarray(code: Any, stored_type: np.dtype) -> bool:
    """Return whether xarray, which compares exactly, may have missed the floats that hold a code.

    That happens if the code is stated in another precision, and differs between the two.
    """
    if stored_type.kind != "f" or np.asarray(code).dtype == stored_type:
        return False
    with np.errstate(over="ignore"):
        single = np.float32(code)
    return not float(code) == float(single) == float(str(single))


def _without_codes(variable: xr.Variable, packing: Packing, encoding: Attrs) -> xr.Variable:
    """Mask an unpacked variable at the codes that xarray has not applied.

    Those that it has applied are left alone: a number that equals one now has come from elsewhere.
    """
    unapplied = {key: variable.attrs.get(key) for key in RASTER_CODES}
    for key in CF_CODES:
        is_text = isinstance(encoding.get(key), str)
        unapplied[key] = [
            code
            for code in stated_numbers(encoding.get(key))
            if is_text or _escapes_xarray(code, packing.stored_type)
        ]
    unapplied["_Unsigned"] = encoding.get("_Unsigned")
    for code in Packing.of(unapplied, packing.stored_type).codes:
        unpacked_code = code * packing.scale + packing.offset
        if variable.dtype.kind != "f":
            tolerance = 0.0
        elif packing.stores_integers and packing.scale != 1:
            tolerance = abs(packing.scale) / 2
        else:
            tolerance = CODE_TOLERANCE * (abs(unpacked_code) + abs(packing.offset))
        is_data = abs(variable - np.float64(unpacked_code)) > tolerance
        variable = variable.copy(data=variable.where(is_data).data)
    return variable


def _valid_range(
    name: Hashable, variable: xr.Variable, packing: Packing, encoding: Attrs, observed: bool
) -> Range:
    """Return the valid range of an unpacked variable.

    The limits' type suggests whether they are counts, and a sample of the values can overrule that.
    """
    stated = stated_limits(variable.attrs)
    if all(limit is None for limit in stated):
        return Range()
    likely, alternative = packing.ranges(stated)

    has_integer_limit = any(isinstance(limit, np.integer) for limit in stated)
    if not encoding and variable.dtype.kind == "f" and has_integer_limit:
        warn(
            f"The valid range of {name!r}, {likely.low:g} to {likely.high:g}, may be in packed "
            "units, but an operation such as .where() has dropped the packing. It was applied as "
            "it stands. To apply it unpacked, copy the encoding back from the opened variable."
        )
        return likely

    follows_cf = all(
        limit is None or np.asarray(limit).dtype == packing.stored_type for limit in stated
    )
    is_ambiguous = packing.is_scaled and not follows_cf
    if not observed and not is_ambiguous:
        return likely
    sample = finite_sample(variable)
    if not len(sample):
        return likely
    loss = likely.share_outside(sample)
    if loss > _IMPLAUSIBLE_LOSS and alternative.share_outside(sample) < _PLAUSIBLE_LOSS:
        return alternative
    are_counts = packing.is_scaled and packing.stores_integers and has_integer_limit
    if are_counts and not packing.holds(sample.astype(variable.dtype)).all():
        warn(
            f"The valid range of {name!r} is in packed units, but its values do not fit the "
            "packing in its encoding, as after joining files that are packed differently, or after "
            "arithmetic. The range was not applied. Mask each file's invalid values on opening, "
            "and delete valid_range, valid_min and valid_max from the attrs."
        )
        return Range()
    # Without an encoding the values may have been through arithmetic, so any loss is suspect.
    tolerated_loss = _IMPLAUSIBLE_LOSS if encoding else 0
    if observed and loss > tolerated_loss:
        warn(
            f"About {100 * loss:.2g}% of the values of {name!r} lie outside its valid "
            f"range, {likely.low:g} to {likely.high:g}, and count as missing. If arithmetic has "
            "made that range stale, delete valid_range, valid_min and valid_max from its attrs."
        )
    return likely
