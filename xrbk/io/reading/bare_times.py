"""This module reads times that come without places: as an index, a list, an array or one value.

Text and Python's dates are put into the calendar of the data. Other times stay as they are, for
`Timing.numbers` to check.
"""

from __future__ import annotations

from collections.abc import Hashable
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array
from xrbk.io.reading.conventions import is_time
from xrbk.io.reading.times import Timing


def holds_times(given: object) -> bool:
    """Return whether something has dates or durations, or is labelled as times."""
    if isinstance(given, xr.DataArray):
        return is_time(given.name, given.variable) or holds_times(given.coords.to_dataset())
    if isinstance(given, xr.Dataset):
        return any(is_time(name, variable) for name, variable in given.variables.items())
    values = _as_array(given)
    if values is None or not values.size:
        return False
    first = values.flat[0]
    return values.dtype.kind in "Mm" or isinstance(first, date) or hasattr(first, "calendar")


def as_times(given: object, timing: Timing, names: list[Hashable]) -> xr.Dataset | None:
    """Return a dataset with the given times as ``timing.name``, or None if there are none.

    A DataArray is the times themselves, unless it is among the ``names``, or a series of numbers.
    """
    if isinstance(given, xr.DataArray):
        is_series = given.dtype.kind in "fiub" and timing.name in given.coords
        if given.name != timing.name and (is_series or given.name in names):
            return as_times(given.to_dataset(name=given.name or "value"), timing, names)
        return _from_values_of(given, timing)
    if isinstance(given, xr.Dataset):
        if timing.name not in given.variables or given[timing.name].ndim > 1:
            return None
        time = given.variables[timing.name].to_base_variable()
        if isinstance(time.dtype, np.dtype) and time.dtype.kind not in "OUT":
            return given.set_coords(timing.name)
        values = _in_calendar(np.asarray(time.data), timing)
        return given.assign_coords({timing.name: (time.dims, values, time.attrs, time.encoding)})
    array = _as_array(given)
    if array is None:
        return None
    dims = (timing.dim,) * array.ndim
    return xr.Dataset(coords={timing.name: (dims, _in_calendar(array, timing))})


def _from_values_of(given: xr.DataArray, timing: Timing) -> xr.Dataset | None:
    """Return an array's values as times. After arithmetic, its own labels are the old times."""
    if given.ndim > 1:
        return None
    if timing.name in given.coords and given.variable.equals(given[timing.name].variable):
        return as_times(given.coords.to_dataset(), timing, [])
    dims = (timing.dim,) * given.ndim
    values = _in_calendar(given.values, timing)
    return xr.Dataset(coords={timing.name: (dims, values, given.attrs)})


def _as_array(given: object) -> Array | None:
    """Return one time or a sequence of them as an array, and None for anything else."""
    sequences = list | tuple | range | np.ndarray | pd.Index | pd.Series
    singles = str | int | float | np.generic | date | timedelta | pd.Period
    is_pandas_array = isinstance(given, pd.api.extensions.ExtensionArray)
    if not (
        isinstance(given, sequences | singles) or is_pandas_array or hasattr(given, "calendar")
    ):
        return None
    if isinstance(given, list | tuple):
        given = [item.values[()] if isinstance(item, xr.DataArray) else item for item in given]
        if any(np.ndim(item) for item in given):
            return None
    values = np.asarray(given)
    return values if values.ndim <= 1 else None


def _in_calendar(values: Array, timing: Timing) -> Array:
    """Return text and objects as times of the data's kind, and other arrays as they are."""
    if values.dtype.kind not in "OUT" or not values.size:
        return values
    try:
        times = [_one_time(item, timing) for item in values.ravel().tolist()]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The target is taken for times in {timing.kind}, and cannot be read as such ({error})."
            " Give times like the data's own, or a Dataset with coordinates."
        ) from error
    return pd.Index(times).to_numpy().reshape(values.shape)


def _one_time(item: object, timing: Timing) -> object:
    """Return a text, a period or one of Python's dates in the data's calendar, and in UTC."""
    if isinstance(item, pd.Period):
        item = item.start_time
    if not isinstance(item, str | date):
        return item
    if timing.kind == "durations":
        return pd.Timedelta(item)
    if isinstance(item, datetime) and item.tzinfo:
        item = pd.Timestamp(item).tz_convert(None)
    calendar = timing.kind.split()[1] if timing.dated else "standard"
    if calendar == "standard":
        moment = pd.Timestamp(item)
        return moment.tz_convert(None) if moment.tzinfo else moment
    return xr.date_range(str(item), periods=1, calendar=calendar, use_cftime=True)[0]
