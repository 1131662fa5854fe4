"""Labels as a store holds them. They read back as they were given, or are refused.

A *raw* variable is one as it is stored: numbers, with their units and packing as attributes.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk.io.reading import units
from xrbk.io.reading.times import STANDARD_CALENDARS
from xrbk.io.writing.packing import PACKING

_GREGORIAN_FROM = 1583
_CLOCK = ("units", "calendar")
_NANOSECONDS_REACH = 9e9  # seconds, in 64 bits
# By their units alone, a variable of "days" of frost would turn into durations.
DURATIONS = xr.coders.CFTimedeltaCoder(decode_via_units=False)


def is_date(values: Array) -> bool:
    return values.dtype.kind == "M" or (values.size > 0 and hasattr(values.flat[0], "calendar"))


def decoded(raw: xr.Variable) -> xr.Variable:
    """What a raw variable means. Times that xarray cannot read stay numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for times in (True, False):
            with suppress(ValueError, OverflowError, TypeError, KeyError):
                alone = xr.Dataset({"/": raw.to_base_variable()})
                return (
                    xr.decode_cf(alone, decode_times=times, decode_timedelta=times)
                    .variables["/"]
                    .load()
                )
    return raw


def equal(one: Array, two: Array) -> Array:
    """Element by element. Missing values are equal, and so are dates in two kinds of object."""
    one, two = _comparable(one), _comparable(two)
    try:
        return np.asarray((one == two) | (pd.isnull(one) & pd.isnull(two)))
    except TypeError:  # of two calendars, or a date and a number
        return np.zeros(np.broadcast_shapes(one.shape, two.shape), bool)


def _comparable(values: Array) -> Array:
    if values.dtype.kind == "m":
        return np.vectorize(pd.Timedelta, otypes=[object])(values)  # or numbers would equal them
    if values.dtype == object and is_date(values):
        dates = values.ravel().tolist()
        if all(
            each.calendar in STANDARD_CALENDARS and each.year >= _GREGORIAN_FROM for each in dates
        ):
            return np.array([each.isoformat() for each in dates], "M8[us]").reshape(values.shape)
    return values


def _finest(values: Array) -> Array:
    """numpy's dates and durations in nanoseconds if those reach them, or else microseconds."""
    if (kind := values.dtype.kind) not in "Mm":
        return values
    seconds = values[~np.isnat(values)].astype(f"{kind}8[s]").astype(np.int64)
    return values.astype(f"{kind}8[{'ns' if (abs(seconds) < _NANOSECONDS_REACH).all() else 'us'}]")


def as_stored(given: xr.Variable, raw: xr.Variable, name: Hashable, where: str) -> Array:
    """The given values as the store's ``raw`` variable would hold them."""
    stated, kept = ({key: each.attrs.get(key) for key in _CLOCK} for each in (given, raw))
    packing = {k: v for k, v in raw.attrs.items() if k in PACKING and not pd.isnull(v)}
    timed = is_date(given.values) or given.dtype.kind == "m"
    clock = {key: value for key, value in kept.items() if value}
    if not timed and (stated == kept or not (stated["units"] or " since " in str(kept["units"]))):
        meant, clock = given.values, {}  # they are in the store's own units
    else:
        meant = decoded(given).values
        if not (is_date(meant) or meant.dtype.kind == "m"):
            meant = units.converted(meant, stated["units"], kept["units"], repr(name))
    for values in _encodings(meant, clock | packing, raw.dtype):
        if equal(decoded(xr.Variable(given.dims, values, clock | packing)).values, meant).all():
            return values
    held = " ".join(str(each) for each in (raw.dtype, *kept.values()) if each)
    raise ValueError(
        f"{where} keeps {name!r} as {held}, which cannot hold {given.values.flat[0]} "
        f"{stated['units'] or ''} exactly. Convert it to the archive's kind of label, or write the "
        "archive anew."
    )


def _encodings(values: Array, encoding: Attrs, dtype: np.dtype) -> list[Array]:
    """Ways to store some values, which may be wrong."""
    timed, ways = is_date(values) or values.dtype.kind == "m", []
    if values.dtype == object and encoding.get("calendar", "standard") in STANDARD_CALENDARS:
        values = _comparable(values)
    values = _finest(values)  # xarray misreads a unit that is finer than the values' own
    for through in (np.dtype("int64"), np.dtype(float)) if timed else (dtype,):
        with warnings.catch_warnings(), suppress(ValueError, OverflowError, TypeError, KeyError):
            warnings.simplefilter("ignore")
            found = values
            if timed or encoding.keys() & set(PACKING):
                own = xr.Variable(["/"], values.ravel(), encoding={**encoding, "dtype": through})
                found = xr.conventions.encode_cf_variable(own).values.reshape(values.shape)
            ways.append(found.astype(dtype))
    return ways


def roomy(labels: xr.Variable) -> xr.Variable:
    """Labels for a new archive, in a type and units that can hold whatever comes later."""
    values, attrs, encoding = labels.values, dict(labels.attrs), dict[str, object]()
    if is_date(values) or values.dtype.kind == "m":
        # xarray would choose the coarsest unit that holds the first ones.
        values = _finest(values)
        unit = "nanoseconds" if values.dtype.name.endswith("[ns]") else "microseconds"
        encoding = {"units": unit + " since 1970-01-01" * is_date(values), "dtype": "int64"}
        attrs = {key: value for key, value in attrs.items() if key not in _CLOCK}
    elif values.dtype.kind in "fiu":
        measured = values.dtype.kind == "f" or "units" in attrs
        wide = values.astype(float if measured else np.int64)
        values = (
            wide
            if (wide.astype(values.dtype) == values).all() or values.dtype.kind == "f"
            else values
        )
    elif values.dtype.kind == "U":
        values = values.astype(object)
    return xr.Variable(labels.dims, values, attrs, encoding)


def time_encoding(variable: xr.Variable) -> Attrs:
    """How a file held some dates, if that is exact. No more of an encoding carries over."""
    stated = {k: v for k, v in variable.encoding.items() if k in (*_CLOCK, "dtype")}
    if " since " not in str(stated.get("units")) or variable.chunks is not None:
        return {}
    clock = {key: stated[key] for key in _CLOCK if key in stated}
    try:
        as_stored(
            variable, xr.Variable((), np.zeros((), stated.get("dtype", float)), clock), "", ""
        )
    except ValueError:
        return {}
    return stated
