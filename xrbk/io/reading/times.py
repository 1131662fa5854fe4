"""Times as numbers, and tables arranged with a row of observations for each time."""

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

ROW = "xrbk_row"
_NUMBERS, _DURATIONS = "plain numbers", "durations"
STANDARD_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_MOST_PADDING = 20
_LEAST_CYCLES = 1.25  # of a season, that the data must span
_SOLAR_YEAR = 365.2425
_YEARS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0}


@dataclass(frozen=True)
class Timing:
    """What ``time=`` and ``step=`` meant."""

    name: str
    dim: str  # of the slices
    step: str | float | None
    kind: str  # a calendar, or what stands in place of dates
    units: str  # of plain numbers

    @classmethod
    def of(cls, data: xr.Dataset, name: object, step: str | float | None) -> Timing:
        if not isinstance(name, str) or (name not in data.variables and name not in data.dims):
            raise ValueError(
                f"time={name!r} names no dim or variable. Choose from "
                f"{', '.join(map(repr, dict.fromkeys([*data.dims, *data.variables])))}."
            )
        variable = data[name].variable
        kind = _as_numbers(name, variable)[1]
        if step is not None and not (
            isinstance(step, numbers.Real) and 0 < float(step) < math.inf
            if kind == _NUMBERS
            else isinstance(step, str)
        ):
            example = "a number above zero" if kind == _NUMBERS else "a period such as '1D' or '6h'"
            raise ValueError(f"step= must be {example} for these times; got {step!r}.")
        if not variable.ndim or (step is None and variable.ndim > 1):
            raise ValueError(
                f"time={name!r} has dims {variable.dims}. It needs one dim along which the fields "
                "follow each other, or a step= to sort the observations into slices."
            )
        step = float(step) if isinstance(step, numbers.Real) else step
        dim = name if step is not None else str(variable.dims[0])
        return cls(name, dim, step, kind, str(variable.attrs.get("units", "")))

    def floored(self, variable: xr.Variable) -> xr.Variable:
        """The start of each time's step."""
        if self.step is None:
            return variable
        if not isinstance(self.step, str):
            return variable.copy(data=np.floor(variable.values / self.step + 1e-9) * self.step)
        try:
            floored = xr.DataArray(variable.values).dt.floor(self.step)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"step={self.step!r} is no fixed period. Use one such as '6h', '1D' or '30D'."
            ) from error
        return variable.to_base_variable().copy(data=floored.values)

    def numbers(self, variable: xr.Variable) -> Array:
        """Times as numbers: days for dates, at the start of their steps, and NaN where missing."""
        variable = self._like_the_own(variable)
        kind, stated = _as_numbers(self.name, variable)[1], str(variable.attrs.get("units", ""))
        if kind != self.kind or (kind == _NUMBERS and stated and self.units not in ("", stated)):
            raise ValueError(
                f"The model's {self.name!r} is in {self.units or self.kind}, and the target's in "
                f"{stated or kind}. Convert the target's, for dates with convert_calendar()."
            )
        return _as_numbers(self.name, self.floored(variable))[0]

    def _like_the_own(self, variable: xr.Variable) -> xr.Variable:
        """Dates in place of undecoded times, or the reverse, where the units say how."""
        stated, coder = str(variable.attrs.get("units")), xr.coders.CFDatetimeCoder()
        with suppress(ValueError, OverflowError, TypeError, KeyError):
            other = variable.to_base_variable()
            if " since " in stated and stated != self.units:
                other = coder.decode(other).load()
            if not self.dated and " since " in self.units and other.dtype.kind in "MO":
                own = {"units": self.units, "dtype": np.dtype(float)}
                return xr.Variable(
                    other.dims,
                    coder.encode(xr.Variable(other.dims, other.values, encoding=own)).values,
                )
            return other if self.dated else variable
        return variable

    @property
    def dated(self) -> bool:
        """Whether the times are dates or durations, so that `numbers` gives days."""
        return self.kind != _NUMBERS

    def length(self, option: str, period: object) -> float:
        """A period that the user gave, in the units of `numbers`."""
        if not self.dated:
            positive(option, period)
            return float(cast("float", period))
        days = math.nan
        if isinstance(period, str) and (
            years := re.fullmatch(r"([\d.]*) ?(Y[SE]?|years?)", period)
        ):
            days = float(years[1] or 1) * self.year
        elif isinstance(period, str | timedelta | np.timedelta64):
            with suppress(ValueError):
                days = pd.Timedelta(period) / pd.Timedelta(days=1)
        if not days > 0:
            raise ValueError(
                f"{option}= must be a period such as '30D' or '1Y' for these times; got {period!r}."
            )
        return days

    def period(self, season: object, times: Array) -> float | None:
        """What ``season=`` means for data at these times, or None if there is to be none."""
        if season is False or (season is None and not self.dated):
            return None
        period = self.length("season", "1Y" if season is None else season)
        if np.ptp(times) >= _LEAST_CYCLES * period:
            return period
        if season is not None:
            warn(
                f"The times span less than {_LEAST_CYCLES} times season={season!r}, so no season "
                "can be learnt. Add earlier or later data, or leave season= out."
            )
        return None

    @property
    def year(self) -> float:
        """In days, in the times' own calendar."""
        return next((days for name, days in _YEARS.items() if name in self.kind), _SOLAR_YEAR)

    def describe(self, lag: float) -> str:
        if self.kind == _NUMBERS:
            return f"{lag:.3g} {self.units.split(' since ')[0]}".strip()
        return f"{lag:.3g} days" if lag >= 1 else f"{24 * lag:.3g} hours"

    @property
    def unit(self) -> str:
        return self.units.split(" since ")[0] if self.kind == _NUMBERS else "days"


def _as_numbers(name: str, variable: xr.Variable) -> tuple[Array, str]:
    values, day = variable.values, np.timedelta64(1, "D")
    if values.dtype.kind in "fiu":
        return values.astype(float), _NUMBERS
    if values.dtype.kind == "m":
        return values / day, _DURATIONS
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / day, "the standard calendar"
    if values.size and hasattr(first := values.flat[0], "calendar"):
        start = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        days = [(each - start).total_seconds() / 86_400 for each in values.flat]
        calendar = "standard" if first.calendar in STANDARD_CALENDARS else first.calendar
        return np.reshape(days, values.shape), f"the {calendar} calendar"
    raise ValueError(
        f"time={name!r} holds {values.dtype} values. Convert them to dates without a time zone, "
        "as pandas.to_datetime() does, or to numbers."
    )


@dataclass(frozen=True, eq=False)
class Binned:
    """A table as (time, row), padded with rows that have no place."""

    data: xr.Dataset
    time: str
    sizes: dict[Hashable, int]  # of the table
    cells: Array  # where each of its rows went, flat; -1 for one without a time

    @classmethod
    def of(
        cls, table: xr.Dataset, timing: Timing, place: Iterable[str], names: Iterable[Hashable]
    ) -> Binned:
        """Sort a table by time, keeping the coordinates ``place`` and any other ``names``."""
        place, time = list(place), table[timing.name].variable
        spanned = [*time.dims, *(dim for name in place for dim in table[name].dims)]
        sizes = {dim: table.sizes[dim] for dim in spanned}
        when = xr.Variable(time.dims, timing.numbers(time)).set_dims(sizes).values.ravel()
        order = np.argsort(when, kind="stable")[: np.isfinite(when).sum()]
        _, first, counts = np.unique(when[order], return_index=True, return_counts=True)
        width = int(counts.max(initial=0))
        if not width or width * len(counts) > _MOST_PADDING * len(when) + 10**7:
            raise ValueError(
                f"{timing.name!r} has {len(counts):,} slices, of which the fullest holds {width:,} "
                f"of the {len(when):,} rows. Use a step= that shares them out more evenly."
            )
        used, rows = np.arange(width) < counts[:, None], np.zeros((len(counts), width), np.int64)
        rows[used], cells = order, np.full(len(when), -1)
        cells[order] = np.flatnonzero(used)
        labels = timing.floored(time).set_dims(sizes).values.ravel()[order[first]]
        kept = [n for n, v in table.variables.items() if set(v.dims) & set(sizes)]
        data = table.drop_vars([*kept, timing.name], errors="ignore").assign_coords(
            {timing.name: xr.Variable([timing.name], labels, time.attrs, time.encoding)}
        )
        for name in dict.fromkeys([*place, *names]):
            if name in kept and name != timing.name:
                source = table.variables[name].to_base_variable()
                others = {dim: size for dim, size in source.sizes.items() if dim not in sizes}
                flat = source.set_dims(others | sizes).data.reshape(*others.values(), -1)
                values = flat[..., rows.ravel()].reshape(*others.values(), *rows.shape)
                values = np.where(used, values, np.nan) if name in place else values
                dims = (*others, timing.name, ROW)
                data[name] = xr.Variable(dims, values, source.attrs, source.encoding)
        return cls(data, timing.name, sizes, cells)

    def restore(self, variable: xr.Variable) -> xr.Variable:
        """Put a variable over (time, row) back into the table's own arrangement."""
        variable = variable.transpose(..., self.time, ROW)
        lead = variable.shape[:-2]
        values = variable.data.reshape(*lead, -1)[..., np.maximum(self.cells, 0)]
        values = np.where(self.cells < 0, np.nan, values).astype(variable.dtype)
        dims = (*variable.dims[:-2], *self.sizes)
        return xr.Variable(dims, values.reshape(*lead, *self.sizes.values()), variable.attrs)
