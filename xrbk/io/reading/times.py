"""This module interprets ``time=`` and ``step=``, and turns times into plain numbers.

Dates become days since 1970 in their own calendar, durations become days, and numbers stay as they
are. `Timing` does that. `Binned` sorts a table of observations into *slices*, one for each step of
time, so that the table can be treated like a cube.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array, positive, warn
from xrbk.io.reading.variables import as_numpy_type

STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# The kinds of time that are not dates. These words appear in messages and in saved models.
_NUMBERS = "plain numbers"
_DURATIONS = "durations"
_DAYS_PER_GREGORIAN_YEAR = 365.2425
_DAYS_PER_YEAR = {
    "360_day": 360.0,
    "noleap": 365.0,
    "365_day": 365.0,
    "all_leap": 366.0,
    "366_day": 366.0,
}
_DAYS_BY_MONTH = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)  # of a leap year
# pandas' months and quarters, such as "3MS", "1ME" or "QS-DEC", and the same in words.
_MONTHS = re.compile(r"(\d*) ?(?:(M[SE]?|months?)|Q[SE]?(?:-[A-Z]{3})?|quarters?)")
_YEARS = re.compile(r"(\d+\.?\d*|\.\d+)? ?(?:Y[SE]?(?:-[A-Z]{3})?|years?)")
# A season is learnt only if the data span so many of its periods. Set by judgement.
_MIN_SEASONAL_CYCLES = 1.25
# In steps. It keeps rounding from putting 0.3 into the step before, when the step is 0.1.
_STEP_TOLERANCE = 1e-9

_ROW_DIM = "xrbk_row"
# Padding may make a table so many times as large, plus so many cells. Both were set by judgement.
_MAX_PADDING_FACTOR = 20
_FREE_PADDING_CELLS = 10**7


@dataclass(frozen=True)
class Timing:
    """A Timing records what ``time=`` and ``step=`` meant for the data of a fit."""

    name: str  # of the variable that holds the times
    dim: str  # along which the slices follow each other
    step: str | float | None
    kind: str  # "plain numbers", "durations", or a calendar, as in "the noleap calendar"
    units: str  # the times' units attribute, which matters for plain numbers

    @classmethod
    def of(cls, data: xr.Dataset, name: object, step: str | float | None) -> Timing:
        """Check the options ``time=name`` and ``step=step`` against the data."""
        if not isinstance(name, str) or (name not in data.variables and name not in data.dims):
            raise ValueError(
                f"time={name!r} names no dim or variable. Choose from "
                f"{', '.join(map(repr, dict.fromkeys([*data.dims, *data.variables])))}."
            )
        variable = data[name].variable
        _, kind = _numbers_and_kind(name, variable)
        if step is not None:
            _check_step(step, kind)
        if not variable.ndim or (step is None and variable.ndim > 1):
            raise ValueError(
                f"time={name!r} has dims {variable.dims}. It needs one dim along which the fields "
                "follow each other, or a step= to sort the observations into slices."
            )
        if isinstance(step, numbers.Real):
            step = float(step)
        # With a step the slices run along a new dim, which is named after the variable.
        dim = name if step is not None else str(variable.dims[0])
        return cls(name, dim, step, kind, str(variable.attrs.get("units", "")))

    @property
    def dated(self) -> bool:
        """Whether the times are dates or durations, so that `numbers` gives days."""
        return self.kind != _NUMBERS

    @property
    def unit(self) -> str:
        """The unit of `numbers`, which is empty if the times state none."""
        return "days" if self.dated else self.units.split(" since ")[0]

    @property
    def days_per_year(self) -> float:
        """The length of a year in the times' calendar."""
        for calendar, days in _DAYS_PER_YEAR.items():
            if calendar in self.kind:
                return days
        return _DAYS_PER_GREGORIAN_YEAR

    def floored(self, variable: xr.Variable) -> xr.Variable:
        """Return the start of the step that each time falls in."""
        if self.step is None:
            return variable
        if not isinstance(self.step, str):
            whole_steps = np.floor(variable.values / self.step + _STEP_TOLERANCE)
            return variable.copy(data=whole_steps * self.step)
        try:
            floored = xr.DataArray(variable.values).dt.floor(self.step)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"step={self.step!r} is no fixed period. Use one such as '6h', '1D' or '30D'."
            ) from error
        return variable.to_base_variable().copy(data=floored.values)

    def numbers(self, variable: xr.Variable, floored: bool = True) -> Array:
        """Return times as floats in `unit`, at the start of their steps, and NaN where missing.

        They may be a target's, and must then be of the same kind as the model's. Unless
        ``floored``, they keep their places within their steps.
        """
        variable = self._in_models_form(variable)
        _, kind = _numbers_and_kind(self.name, variable)
        stated_units = str(variable.attrs.get("units", ""))
        units_conflict = bool(stated_units and self.units) and stated_units != self.units
        if kind != self.kind or (kind == _NUMBERS and units_conflict):
            raise ValueError(
                f"The model's {self.name!r} is in {self.units or self.kind}, and the target's in "
                f"{stated_units or kind}. Convert the target's, for dates with convert_calendar()."
            )
        times, _ = _numbers_and_kind(self.name, self.floored(variable) if floored else variable)
        return times

    def _in_models_form(self, variable: xr.Variable) -> xr.Variable:
        """Decode or encode CF times ("days since ..."), so that they are as the model's were.

        Times for which that fails are returned unchanged, for the caller to refuse.
        """
        stated_units = str(variable.attrs.get("units"))
        coder = xr.coders.CFDatetimeCoder()
        with suppress(ValueError, OverflowError, TypeError, KeyError):
            times = variable.to_base_variable()
            if " since " in stated_units and stated_units != self.units:
                times = coder.decode(times).load()
            if self.dated:
                return times
            if " since " in self.units and times.dtype.kind in "MO":
                encoding = {"units": self.units, "dtype": np.dtype(float)}
                encoded = coder.encode(xr.Variable(times.dims, times.values, encoding=encoding))
                return xr.Variable(times.dims, encoded.values)
        return variable

    def length(self, option: str, period: object, longest: bool = False) -> float:
        """Return a length of time that the user gave for an option, as a number in `unit`.

        Months have their mean length, or with ``longest`` the most that so many in a row can have.
        """
        if not self.dated:
            positive(option, period)
            return float(cast("float", period))
        days = self._days_in(period, longest)
        if not days > 0:
            raise ValueError(
                f"{option}= must be a period such as '30D', '3MS' or '1Y' for these times; got "
                f"{period!r}."
            )
        return days

    def _days_in(self, period: object, longest: bool) -> float:
        """Return the length of a period such as "30D" or "1Y" in days, or NaN if it is none."""
        if isinstance(period, str):
            # pandas takes no years or months, since their length depends on the calendar.
            period = period.strip()
            years = _YEARS.fullmatch(period)
            if years:
                return float(years[1] or 1) * self.days_per_year
            months = _MONTHS.fullmatch(period)
            if months:
                count = int(months[1] or 1) * (1 if months[2] else 3)
                return self._days_in_months(count, longest)
            # pandas would take "MS" for milliseconds, and a bare number for nanoseconds.
            if re.search(r"M[Ss]", period) or re.fullmatch(r"[\d.]+", period):
                return math.nan
        if isinstance(period, str | timedelta | np.timedelta64):
            with suppress(ValueError):
                return float(pd.Timedelta(period) / pd.Timedelta(days=1))
        return math.nan

    def _days_in_months(self, count: int, longest: bool) -> float:
        """Return the mean length of so many months in a row, or else the greatest, in days."""
        if not longest or self.days_per_year == _DAYS_PER_YEAR["360_day"]:
            return count * self.days_per_year / 12
        years, months = divmod(count, 12)
        two_years = _DAYS_BY_MONTH * 2
        most_days = max(sum(two_years[first : first + months]) for first in range(12))
        return math.ceil(years * self.days_per_year) + most_days

    def period(self, season: object, times: Array) -> float | None:
        """Return the period of the seasonal cycle in `unit`, or None if there is to be none.

        ``season`` is the user's option, which defaults to a year for dates. The data's ``times``
        must span enough of it.
        """
        if season is False or (season is None and not self.dated):
            return None
        period = self.length("season", "1Y" if season is None else season)
        if np.ptp(times) >= _MIN_SEASONAL_CYCLES * period:
            return period
        if season is not None:
            warn(
                f"The times span less than {_MIN_SEASONAL_CYCLES} times season={season!r}, so no "
                "season can be learnt. Add earlier or later data, or leave season= out."
            )
        return None

    def describe(self, lag: float) -> str:
        """Return a length of time as text with its unit, such as "3 days"."""
        if not self.dated:
            return f"{lag:.3g} {self.unit}".strip()
        return f"{lag:.3g} days" if lag >= 1 else f"{24 * lag:.3g} hours"


def _check_step(step: object, kind: str) -> None:
    """Refuse a ``step=`` that does not suit this kind of times."""
    if kind == _NUMBERS:
        is_valid = isinstance(step, numbers.Real) and 0 < float(step) < math.inf
        expected = "a number above zero"
    else:
        is_valid = isinstance(step, str)
        expected = "a period such as '1D' or '6h'"
    if not is_valid:
        raise ValueError(f"step= must be {expected} for these times; got {step!r}.")


def _numbers_and_kind(name: str, variable: xr.Variable) -> tuple[Array, str]:
    """Return times as floats, and their kind as `Timing` records it."""
    values = variable.values
    day = np.timedelta64(1, "D")
    if values.dtype.kind in "fiu":
        return values.astype(float), _NUMBERS
    if values.dtype.kind == "m":
        return values / day, _DURATIONS
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / day, "the standard calendar"
    if values.size and hasattr(values.flat[0], "calendar"):  # cftime's dates
        first = values.flat[0]
        epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        days = [(date - epoch).total_seconds() / 86_400 for date in values.flat]
        calendar = "standard" if first.calendar in STANDARD_CALENDARS else first.calendar
        return np.reshape(days, values.shape), f"the {calendar} calendar"
    raise ValueError(
        f"time={name!r} holds {values.dtype} values. Convert them to dates without a time zone, "
        "as pandas.to_datetime() does, or to numbers."
    )


@dataclass(frozen=True, eq=False)
class Binned:
    """Binned holds a table of observations, rearranged to have the dims (time, row).

    Each step of time has as many rows as the fullest. The spare rows are padding, whose coordinates
    are NaN, so that the fit ignores them.
    """

    data: xr.Dataset
    time_dim: str
    table_sizes: dict[Hashable, int]  # the table's own dims
    # For each row of the flattened table, its flat index in (time, row), or -1 if it has no time.
    cell_of_row: Array

    @classmethod
    def of(
        cls, table: xr.Dataset, timing: Timing, place: Iterable[str], names: Iterable[Hashable]
    ) -> Binned:
        """Sort a table into steps of time.

        ``place`` names its two coordinates. Of its other columns, only the ``names`` are kept.
        """
        coordinate_names = list(place)
        time = table[timing.name].variable
        spatial_dims = [dim for name in coordinate_names for dim in table[name].dims]
        sizes = {dim: table.sizes[dim] for dim in (*time.dims, *spatial_dims)}
        row_times = xr.Variable(time.dims, timing.numbers(time)).set_dims(sizes).values.ravel()
        row_of_cell, is_occupied = _rows_by_time(row_times, timing.name)
        cell_of_row = np.full(len(row_times), -1)
        cell_of_row[row_of_cell[is_occupied]] = np.flatnonzero(is_occupied)

        row_labels = timing.floored(time).set_dims(sizes).values.ravel()
        labels = xr.Variable(
            [timing.name], row_labels[row_of_cell[:, 0]], time.attrs, time.encoding
        )
        columns = [
            name for name, variable in table.variables.items() if set(variable.dims) & set(sizes)
        ]
        data = table.drop_vars([*columns, timing.name], errors="ignore")
        data = data.assign_coords({timing.name: labels})
        for name in dict.fromkeys([*coordinate_names, *names]):
            if name not in columns or name == timing.name:
                continue
            column = table.variables[name].to_base_variable()
            if not isinstance(column.dtype, np.dtype):  # pandas' own types have only one dim
                column = as_numpy_type(column)
            batch_sizes = {dim: size for dim, size in column.sizes.items() if dim not in sizes}
            batch_shape = tuple(batch_sizes.values())
            flat = column.set_dims(batch_sizes | sizes).data.reshape(*batch_shape, -1)
            values = flat[..., row_of_cell.ravel()].reshape(*batch_shape, *row_of_cell.shape)
            if name in coordinate_names:
                values = np.where(is_occupied, values, np.nan)
            dims = (*batch_sizes, timing.name, _ROW_DIM)
            data[name] = xr.Variable(dims, values, column.attrs, column.encoding)
        return cls(data, timing.name, sizes, cell_of_row)

    @property
    def padding(self) -> xr.Variable:
        """The number of spare rows at each time."""
        width = self.data.sizes[_ROW_DIM]
        occupied = np.bincount(self.cell_of_row[self.cell_of_row >= 0] // width)
        return xr.Variable([self.time_dim], width - occupied)

    def restore(self, variable: xr.Variable) -> xr.Variable:
        """Put a variable over (time, row) back into the table's own arrangement.

        Rows without a time get NaN.
        """
        variable = variable.transpose(..., self.time_dim, _ROW_DIM)
        batch_dims = variable.dims[:-2]
        batch_shape = variable.shape[:-2]
        values = variable.data.reshape(*batch_shape, -1)[..., np.maximum(self.cell_of_row, 0)]
        values = np.where(self.cell_of_row < 0, np.nan, values).astype(variable.dtype)
        values = values.reshape(*batch_shape, *self.table_sizes.values())
        return xr.Variable((*batch_dims, *self.table_sizes), values, variable.attrs)


def _rows_by_time(row_times: Array, time_name: str) -> tuple[Array, Array]:
    """Arrange a table's row numbers as (time, row), with one line for each distinct time.

    Also return a mask of the cells that are occupied. The others point at row zero.
    """
    # NaN sorts last, so the rows without a time can be cut off the end.
    rows_in_order = np.argsort(row_times, kind="stable")[: np.isfinite(row_times).sum()]
    _, counts = np.unique(row_times[rows_in_order], return_counts=True)
    width = int(counts.max(initial=0))
    cell_limit = _MAX_PADDING_FACTOR * len(row_times) + _FREE_PADDING_CELLS
    if not width or width * len(counts) > cell_limit:
        raise ValueError(
            f"{time_name!r} has {len(counts):,} slices, of which the fullest holds {width:,} "
            f"of the {len(row_times):,} rows. Use a step= that shares them out more evenly."
        )
    is_occupied = np.arange(width) < counts[:, None]
    row_of_cell = np.zeros(is_occupied.shape, np.int64)
    row_of_cell[is_occupied] = rows_in_order
    return row_of_cell, is_occupied
