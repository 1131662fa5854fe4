"""This module gives a filled variable the type, packing and nodata of its input, for dtype="same".

`io.reading.packing` defines *counts*, *codes* and the valid range. The input may hold the counts
themselves, or the values that xarray has unpacked from them, and the result holds the same.

Three things are promised: an observed value comes back as it was, a fill is valid, and a gap that
is left stays a gap. An encoding describes one file as it was opened, and outlives both arithmetic
in place and the joining of files. So it is used only once every value is known to fit it.
"""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Array, Attrs, withheld_warnings
from xrbk.io.reading.packing import (
    CF_CODES,
    CODE_TOLERANCE,
    LIMITS,
    PACKING,
    RASTER_CODES,
    SCALING,
    Packing,
    Range,
    stated_limits,
    stated_numbers,
)
from xrbk.io.reading.variables import Reading, finite, read_variable

# A float fill keeps this relative distance from a code, since readers compare with a tolerance.
_CODE_CLEARANCE = 10 * CODE_TOLERANCE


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


@dataclass(frozen=True, eq=False)
class InputForm:
    """An InputForm is how an input is held and stored, checked against all of its values."""

    given: xr.Variable  # as `Reading` has it
    packing: Packing
    holds_counts: bool  # the variable holds the numbers as they are stored, and not values
    gaps_are_nan: bool  # a gap that is left becomes NaN, and does not keep the input's number
    attrs: Attrs
    encoding: Attrs

    @classmethod
    def of(cls, data: xr.Dataset, name: Hashable) -> InputForm:
        """Return the form of a variable, or refuse it if storing it so would change a value."""
        with withheld_warnings():  # reading it for the fit has given them
            reading = read_variable(data, name, "the values to fill", observed=True)
        given = reading.given
        packing = reading.packing
        if given.dtype.kind == "b":
            return cls(given, Packing.of({}, np.dtype("u1")), True, False, {}, {})
        if reading.unpacked_by_hand:
            return cls._as_plain_floats(reading)
        holds_counts = given.dtype.kind != "f" or any(key in given.attrs for key in SCALING)
        encoding = _storage_encoding(given)
        if given.dtype.kind != "f" and any(key in encoding for key in SCALING):
            holds_counts = False  # these are whole values, which are yet to be packed
        has_code = any(key in encoding for key in CF_CODES)
        gaps_are_nan = has_code and packing.stored_type.kind == given.dtype.kind == "f"
        kept = given.where(finite(reading.values)) if gaps_are_nan else given
        # Any packing that is in the attributes is not applied on storing. Only the encoding's is.
        has_nan = _require_storable(name, kept, encoding, packing.stored_type)
        if has_nan and packing.stores_integers and not has_code:
            # Without a code, integers could not hold a gap that is left.
            if not holds_counts:
                return cls._as_plain_floats(reading)
            encoding = {}
        attrs = {key: given.attrs[key] for key in (*PACKING, *RASTER_CODES) if key in given.attrs}
        attrs |= _limit_attrs(given.attrs, packing)
        return cls(given, packing, holds_counts, gaps_are_nan, attrs, encoding)

    @classmethod
    def _as_plain_floats(cls, reading: Reading) -> InputForm:
        """Return the form of unpacked floats, for an input whose packing cannot be restored."""
        packing = reading.packing
        valid = packing.valid
        if packing.stores_integers:
            limits = np.sort(packing.values(np.array(packing.count_limits())))
            valid = Range(*np.where(np.isfinite(valid), limits, valid).tolist())
        as_floats = replace(Packing.of({}, reading.given.dtype), valid=valid)
        return cls(
            reading.given, as_floats, holds_counts=False, gaps_are_nan=True, attrs={}, encoding={}
        )

    def restore(
        self, filled: xr.Variable, is_observed: xr.Variable, given: xr.Variable
    ) -> xr.Variable:
        """Return the ``given`` input, with the ``filled`` values in its gaps.

        ``filled`` is lazy and in unpacked units, and NaN where a gap is left. ``given`` must have
        its dims and its chunks, since how best to rechunk an input is for the caller to know.
        """
        is_observed = is_observed.transpose(*filled.dims)
        merge = partial(_merged, self.packing, self.holds_counts, self.gaps_are_nan)
        merged = da.map_blocks(
            merge,
            filled.data,
            da.asarray(is_observed.data).rechunk(filled.data.chunks),
            given.data,
            meta=np.empty((0,) * filled.ndim, given.dtype),
        )
        return xr.Variable(filled.dims, merged, {**filled.attrs, **self.attrs}, self.encoding)


def _storage_encoding(given: xr.Variable) -> Attrs:
    """Return the part of an encoding that packs, with one code, since xarray writes no more."""
    encoding = {
        key: value
        for key, value in given.encoding.items()
        if key in (*PACKING, "dtype") and value is not None and key not in given.attrs
    }
    stored_type = np.dtype(encoding.get("dtype", given.dtype))
    codes = {key: stated_numbers(encoding.pop(key, None)) for key in CF_CODES}
    usable = [
        code
        for stated in codes.values()
        for code in stated
        if stored_type.kind == "f" or np.isfinite(code)
    ]
    return encoding | {key: usable[0] for key in CF_CODES if codes[key] and usable}


def _require_storable(
    name: Hashable, given: xr.Variable, encoding: Attrs, stored_type: np.dtype
) -> bool:
    """Refuse a variable unless an encoding holds all its numbers. Return whether it met a NaN.

    This reads the variable, unless its numbers would be stored as they are.
    """
    storage = Packing.of(encoding, stored_type)
    is_retyped = given.dtype not in (storage.stored_type, storage.count_type)
    if not (is_retyped or storage.is_scaled or storage.codes):
        return False
    numbers = given.data if given.chunks is not None else da.from_array(given.values, name=False)
    findings = numbers.map_blocks(
        partial(_findings, storage),
        chunks=(*(1,) * given.ndim, 2),
        new_axis=given.ndim,
        meta=np.empty((0,) * (given.ndim + 1), np.int64),
    )
    misfit_count, nan_count = findings.sum(tuple(range(given.ndim))).compute()
    if misfit_count:
        described = "".join(f", {key} {encoding[key]}" for key in PACKING if key in encoding)
        raise ValueError(
            f"dtype='same' would change {misfit_count:,} values of {name!r}, which do not fit its "
            f"encoding ({storage.stored_type}{described}). An encoding goes stale when files that "
            "are packed differently are joined, and after arithmetic. Pass dtype='float32' or "
            "'float64', or fill each file by itself."
        )
    return bool(nan_count)


def _findings(storage: Packing, numbers: Array) -> Array:
    """Count a chunk's numbers that storing would change or turn into gaps, and then its NaNs."""
    present = numbers[np.isfinite(numbers)]
    counts = storage.counts(present)
    is_code = storage.is_code(np.round(counts) if storage.stores_integers else counts)
    found = [(is_code | ~storage.holds(present)).sum(), numbers.size - present.size]
    return np.array(found, np.int64).reshape((*(1,) * numbers.ndim, 2))


def _limit_attrs(given_attrs: Attrs, packing: Packing) -> Attrs:
    """Return the valid range as CF has it, in counts of the stored type, under the input's keys."""
    if not np.isfinite(packing.valid).any():
        return {}
    limits = np.array(packing.count_limits()).astype(packing.count_type).astype(packing.stored_type)
    if len(stated_numbers(given_attrs.get("valid_range"))) == 2:
        return {"valid_range": limits}
    # A negative scale puts the least value at the greatest count.
    is_limited = np.isfinite(np.sort(packing.counts(np.array(packing.valid))))
    by_key = zip(LIMITS[1:], limits, is_limited, strict=True)
    return {key: limit for key, limit, applies in by_key if applies}


def _merged(
    packing: Packing,
    holds_counts: bool,
    gaps_are_nan: bool,
    filled: Array,
    is_observed: Array,
    given: Array,
) -> Array:
    """Return a chunk of the input with its fills, each as the nearest number that is valid."""
    merged = np.array(given)
    if gaps_are_nan:
        merged[~is_observed] = np.nan
    is_filled = ~is_observed & np.isfinite(filled)
    nearest = _nearest_integers if packing.stores_integers else _nearest_floats
    counts = nearest(packing, packing.counts(filled[is_filled]))
    if not holds_counts:
        values = packing.values(counts)
        merged[is_filled] = values if given.dtype.kind == "f" else np.round(values)
    elif given.dtype.kind in "iu":
        merged[is_filled] = counts.astype(packing.count_type).astype(given.dtype)
    else:
        merged[is_filled] = counts
    return merged


def _nearest_integers(packing: Packing, exact: Array) -> Array:
    """Return the nearest whole counts that are valid and are none of the codes, as floats."""
    low, high = packing.count_limits()
    codes = np.array(packing.codes)
    counts = np.clip(np.round(exact), low, high)
    for code in codes:
        # Even if all the codes are consecutive, a free count lies within this reach.
        nearby = code + np.arange(-len(codes), len(codes) + 1)
        allowed = nearby[(nearby >= low) & (nearby <= high) & ~np.isin(nearby, codes)]
        on_code = counts == code
        if len(allowed) and on_code.any():
            distances = abs(exact[on_code][:, None] - allowed)
            counts[on_code] = allowed[distances.argmin(axis=1)]
    return counts


def _nearest_floats(packing: Packing, exact: Array) -> Array:
    """Return the nearest counts of a float type that are valid and are clear of the codes."""
    float_type = np.finfo(packing.stored_type)
    low, high = packing.count_limits()
    # Scaled counts are rounded twice more, on being unpacked here and packed when they are written.
    shift = abs(packing.offset / packing.scale)
    slack = 4 * float(float_type.eps) if packing.is_scaled else 0.0
    low += slack * (abs(low) + shift)
    high -= slack * (abs(high) + shift)
    counts = np.clip(exact, low, high)
    for code in packing.codes:
        clearance = max(_CODE_CLEARANCE * (abs(code) + shift), float(float_type.tiny))
        beside_code = code + clearance if code + clearance <= high else code - clearance
        counts[abs(counts - code) < clearance] = beside_code
    stored = counts.astype(packing.stored_type)
    # A limit that the type cannot hold must not be passed by rounding.
    stored = np.where(stored < np.float64(low), np.nextafter(stored, float_type.max), stored)
    return np.where(stored > np.float64(high), np.nextafter(stored, float_type.min), stored)


def packed(variable: xr.Variable) -> xr.Variable:
    """Return a variable packed as its encoding asks, with that encoding as attributes."""
    if not any(key in variable.encoding for key in (*PACKING, "dtype")):
        return variable
    encoded = xr.conventions.encode_cf_variable(variable)
    encoded.encoding = {}
    return encoded


def recoded(new: xr.Variable, stored: xr.Variable, what: str) -> xr.Variable:
    """Return a `packed` variable with its gaps marked as an archive's ``stored`` one marks them.

    The two must have one scaling. Computing the result fails if the archive would take a value for
    a gap, or has no way to mark a gap. ``what`` names the archive's variable in those errors.
    """
    source = _packing_of_raw(new)
    archive = _packing_of_raw(stored)
    if (source.codes, source.valid) == (archive.codes, archive.valid):
        return new
    counts = new.chunk().data.map_blocks(
        partial(_recoded_counts, source, archive, what),
        meta=np.empty((0,) * new.ndim, stored.dtype),
    )
    return new.copy(data=counts)


def _packing_of_raw(raw: xr.Variable) -> Packing:
    """Return the packing of a variable that holds its counts, and all else in its attributes."""
    packing = Packing.of(raw.attrs, raw.dtype)
    return replace(packing, valid=packing.ranges(stated_limits(raw.attrs))[0])


def _is_gap(packing: Packing, counts: Array) -> Array:
    """Return where some counts are missing by a packing's codes and valid range."""
    low, high = np.array(packing.count_limits()).astype(packing.count_type)
    return ~((counts >= low) & (counts <= high)) | packing.is_code(counts.astype(float))


def _recoded_counts(source: Packing, archive: Packing, what: str, stored: Array) -> Array:
    """Do the work of `recoded` on one chunk."""
    counts = stored.astype(source.count_type)
    is_gap = _is_gap(source, counts)
    counts = counts.astype(archive.count_type)
    reads_as_gap = _is_gap(archive, counts)
    is_lost = reads_as_gap & ~is_gap
    if is_lost.any():
        raise ValueError(
            f"{what} would read this map's {archive.values(counts[is_lost])[0]:g} as missing, by "
            "its nodata or its valid range. Give the data the archive's nodata and valid range, "
            "or write the archive anew with dtype='float32'."
        )
    if archive.codes or not archive.stores_integers:
        counts[is_gap] = archive.codes[0] if archive.codes else np.nan
    elif (is_gap & ~reads_as_gap).any():
        raise ValueError(
            f"{what} has no nodata, so it cannot hold the gaps that this map leaves. Fill them "
            "all, or write the archive anew with dtype='float32'."
        )
    return counts.astype(archive.stored_type)
