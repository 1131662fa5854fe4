"""This module encodes labels, such as dates, so that they read back exactly as they were given.

A *raw* variable is one as it is stored: plain numbers, with their units, calendar and packing as
attributes. xarray may round silently when it encodes. So each encoding is tried, decoded again and
compared with the original, and labels that no encoding preserves are refused.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array, Attrs, warn
from xrbk.io.reading import units
from xrbk.io.reading.packing import PACKING
from xrbk.io.reading.times import STANDARD_CALENDARS

# From this year on, CF's standard calendar agrees with numpy's.
_FIRST_GREGORIAN_YEAR = 1583
_UNIT_ATTRS = ("units", "calendar")
# 64-bit nanoseconds reach 9.2e9 seconds, or 292 years, either side of 1970.
_SECONDS_WITHIN_NANOSECOND_RANGE = 9e9
_PLACEHOLDER = "/"  # a name that no variable or dim of the user's can have
# By default xarray goes by the units alone, and would turn "days" of frost into durations.
DURATION_CODER = xr.coders.CFTimedeltaCoder(decode_via_units=False)


def _are_dates(values: Array) -> bool:
    """Return whether values are dates, of numpy or of cftime."""
    return values.dtype.kind == "M" or (values.size > 0 and hasattr(values.flat[0], "calendar"))


def _are_times(values: Array) -> bool:
    """Return whether values are dates or durations."""
    return _are_dates(values) or values.dtype.kind == "m"


@contextmanager
def _attempt() -> Iterator[None]:
    """Try one of xarray's encoders or decoders, ignoring its warnings and its failure."""
    with warnings.catch_warnings(), suppress(ValueError, OverflowError, TypeError, KeyError):
        warnings.simplefilter("ignore")
        yield


def decoded(raw: xr.Variable) -> xr.Variable:
    """Return what a raw variable means. Times that xarray cannot decode stay numbers."""
    for with_times in (True, False):
        with _attempt():
            dataset = xr.Dataset({_PLACEHOLDER: raw.to_base_variable()})
            dataset = xr.decode_cf(dataset, decode_times=with_times, decode_timedelta=with_times)
            return dataset.variables[_PLACEHOLDER].load()
    return raw


def equal(first: Array, second: Array) -> Array:
    """Compare labels one by one. Two missing values are equal, as is one date in two types."""
    first = _comparable(first)
    second = _comparable(second)
    try:
        both_missing = pd.isnull(first) & pd.isnull(second)
        return np.asarray((first == second) | both_missing)
    except TypeError:  # they are of two calendars, or are a date and a number
        return np.zeros(np.broadcast_shapes(first.shape, second.shape), bool)


def _comparable(values: Array) -> Array:
    """Convert cftime's dates to numpy's where they mean the same, and durations to pandas'."""
    if values.dtype.kind == "m":
        # numpy's durations would compare equal to plain integers.
        return np.vectorize(pd.Timedelta, otypes=[object])(values)
    if values.dtype == object and _are_dates(values):
        dates = values.ravel().tolist()
        if all(
            date.calendar in STANDARD_CALENDARS and date.year >= _FIRST_GREGORIAN_YEAR
            for date in dates
        ):
            return np.array([date.isoformat() for date in dates], "M8[us]").reshape(values.shape)
    return values


def _in_finest_unit(values: Array) -> Array:
    """Return numpy's times in nanoseconds if those reach them, and else in microseconds."""
    kind = values.dtype.kind
    if kind not in "Mm":
        return values
    seconds = values[~np.isnat(values)].astype(f"{kind}8[s]").astype(np.int64)
    unit = "ns" if (abs(seconds) < _SECONDS_WITHIN_NANOSECOND_RANGE).all() else "us"
    return values.astype(f"{kind}8[{unit}]")


def as_stored(given: xr.Variable, raw: xr.Variable, name: Hashable, where: str) -> Array:
    """Encode the given labels as a store's ``raw`` variable is encoded, or refuse if they change.

    ``name`` and ``where`` are the variable's name and the store's address, for the error.
    """
    given_units = {key: given.attrs.get(key) for key in _UNIT_ATTRS}
    stored_units = {key: raw.attrs.get(key) for key in _UNIT_ATTRS}
    encoding = {
        key: value for key, value in raw.attrs.items() if key in PACKING and not pd.isnull(value)
    }
    # Numbers without units are taken to be in the store's, unless the store holds dates.
    stores_dates = " since " in str(stored_units["units"])
    in_stored_units = given_units == stored_units or not (given_units["units"] or stores_dates)
    if in_stored_units and not _are_times(given.values):
        labels = given.values
    else:
        encoding = {key: value for key, value in stored_units.items() if value} | encoding
        labels = decoded(given).values
        if not _are_times(labels):
            labels = units.converted(
                labels, given_units["units"], stored_units["units"], repr(name)
            )
    for candidate in _candidate_encodings(labels, encoding, raw.dtype):
        read_back = decoded(xr.Variable(given.dims, candidate, encoding)).values
        if equal(read_back, labels).all():
            return candidate
    stored_form = " ".join(str(part) for part in (raw.dtype, *stored_units.values()) if part)
    remedy = "Convert it to the archive's kind of label"
    if stores_dates and _has_nanoseconds(labels):
        remedy = "Round it, as .dt.round('us') does"
    raise ValueError(
        f"{where} keeps {name!r} as {stored_form}, which cannot hold {given.values.flat[0]} "
        f"{given_units['units'] or ''} exactly. {remedy}, or write the archive anew."
    )


def _candidate_encodings(labels: Array, encoding: Attrs, dtype: np.dtype) -> list[Array]:
    """Return arrays of a stored type that might represent the labels. Any may be inexact."""
    are_times = _are_times(labels)
    if labels.dtype == object and encoding.get("calendar", "standard") in STANDARD_CALENDARS:
        labels = _comparable(labels)
    labels = _in_finest_unit(labels)  # xarray misreads a unit that is finer than the values' own
    needs_encoding = are_times or bool(encoding.keys() & set(PACKING))
    # Times go by way of integers, which keep every digit, and then of floats, which keep fractions.
    intermediate_types = (np.dtype("int64"), np.dtype(float)) if are_times else (dtype,)
    candidates = []
    for intermediate_type in intermediate_types:
        with _attempt():
            numbers = labels
            if needs_encoding:
                flat = xr.Variable([_PLACEHOLDER], labels.ravel())
                flat.encoding = {**encoding, "dtype": intermediate_type}
                numbers = xr.conventions.encode_cf_variable(flat).values.reshape(labels.shape)
            candidates.append(numbers.astype(dtype))
    return candidates


def widened_for_appending(labels: xr.Variable) -> xr.Variable:
    """Return a new archive's labels in a type and units wide enough for any that come later."""
    values = labels.values
    attrs = dict(labels.attrs)
    encoding: dict[str, object] = {}
    if _are_times(values):
        # xarray would choose the coarsest unit that holds these first labels.
        values = _in_finest_unit(values)
        unit = "nanoseconds" if values.dtype.name.endswith("[ns]") else "microseconds"
        if _are_dates(values):
            unit = f"{_unit_of_dates(values)} since 1970-01-01"
        encoding = {"units": unit, "dtype": "int64"}
        attrs = {key: value for key, value in attrs.items() if key not in _UNIT_ATTRS}
    elif values.dtype.kind == "f":
        values = values.astype(float)
    elif values.dtype.kind in "iu":
        # Integers with units are a measurement, such as a depth, and later ones may have fractions.
        widened = values.astype(float if "units" in attrs else np.int64)
        if (widened.astype(values.dtype) == values).all():
            values = widened
    elif values.dtype.kind == "U":
        values = values.astype(object)  # which is stored as text of any length
    return xr.Variable(labels.dims, values, attrs, encoding)


def _has_nanoseconds(values: Array) -> bool:
    """Return whether any of some dates falls between two whole microseconds."""
    if values.dtype.kind != "M":
        return False
    dates = values[~np.isnat(values)]
    return bool((dates != dates.astype("M8[us]")).any())


def _unit_of_dates(dates: Array) -> str:
    """Return microseconds, the finest unit that cftime decodes, unless the dates need finer."""
    if not _has_nanoseconds(dates):
        return "microseconds"
    warn(
        "The archive's dates have digits below a microsecond, so they are stored in nanoseconds, "
        "which cftime and netCDF4 cannot decode. To avoid that, round them with .dt.round('us')."
    )
    return "nanoseconds"


def time_encoding(variable: xr.Variable) -> Attrs:
    """Return the units, calendar and type in which a file held some dates, to store them in again.

    The result is empty for other variables, and if that encoding would not hold the dates exactly.
    """
    encoding = {
        key: value for key, value in variable.encoding.items() if key in (*_UNIT_ATTRS, "dtype")
    }
    if " since " not in str(encoding.get("units")) or variable.chunks is not None:
        return {}
    if str(encoding["units"]).startswith("nanoseconds"):
        return {}  # cftime cannot decode those, and xarray chooses them anew only if it must
    unit_attrs = {key: encoding[key] for key in _UNIT_ATTRS if key in encoding}
    try:
        as_in_file = xr.Variable((), np.zeros((), encoding.get("dtype", float)), unit_attrs)
        as_stored(variable, as_in_file, "", "")
    except ValueError:
        return {}
    return encoding
