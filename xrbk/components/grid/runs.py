"""This module cuts a long series of dates into *runs*, which are filled one at a time.

The cost of filling a value grows with the number of dates that are solved with it, so that number
is bounded. A run fills some consecutive dates. It also reads a *halo* of the nearest dates with
data on each side. Some places may be missing from all of those, or for a whole season, such as a
cloudy winter. Each window then reads some *distant* dates too, which did see them: the nearest in
time, or the nearest in the same season of other cycles.

A date is an index along the time dim, whose times need not be in order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.dates import Calendar
from xrbk.raster.hiding import sample_of_mask

# All of these were set by judgement.
_MOST_DATES = 36  # that a run reads with its halo; distant dates may add half as many again
_MOST_IF_SMALL = 72  # the same, where the images are small
_DATES_FOR_ONE = 12  # that are read to fill a single date
_SMALL_IMAGE = 2**15  # pixels
_LONG_BREAK = 1 / 8  # of a period, between two sightings of a place
_LONG_BREAK_STEPS = 4.5  # it must also be so many usual steps between dates
_LEAST_SIGHTINGS = 3  # of a place in a run; with fewer, its lasting pattern is poorly known
_SAMPLED_NEEDS = 400
_SEASON_WIDTH = 0.025  # of a period: a date so far out of phase is half as useful
_NEED_MET = 0.5  # the share of a need that one ideal date meets
_LEAST_GAIN = 0.003  # of a distant date, in needs met, over the number of gaps
_LEAST_CYCLES = 0.9  # that a run must span, for its covariance to have a season


class Run(NamedTuple):
    """A run is some dates of one series, in the order of their times."""

    read: tuple[int, ...]  # all the dates that are solved together
    filled: tuple[int, ...]  # those among them whose results are kept
    calendar: Calendar  # the times of the dates that are read


def cut_into_runs(
    times: Array,
    period: float | None,
    seen_counts: Array,
    pixel_count: int,
    wanted: Sequence[int] = (),
) -> list[Run]:
    """Return runs that fill each date once. ``seen_counts`` has each date's observed pixels.

    Each ``wanted`` date gets a short run of its own, so that it can be computed alone.
    """
    most_dates = _most_dates(pixel_count)
    halo = most_dates // 6
    run_count = 1 if len(times) <= most_dates else math.ceil(len(times) / (most_dates - 2 * halo))
    in_order = np.argsort(times)
    with_data = in_order[seen_counts[in_order] > 0]

    runs = []
    for filled in np.array_split(in_order, run_count):
        earlier = with_data[times[with_data] < times[filled[0]]]
        later = with_data[times[with_data] > times[filled[-1]]]
        read = np.concatenate([earlier[-halo:], filled, later[:halo]])
        others = filled[~np.isin(filled, wanted)]
        if len(others):
            runs.append(_run_of(read, others, times, period))
    for date in wanted:
        nearest = with_data[np.argsort(abs(times[with_data] - times[date]), kind="stable")]
        read = np.union1d(nearest[:_DATES_FOR_ONE], [date])
        runs.append(_run_of(read[np.argsort(times[read])], np.array([date]), times, period))
    return runs


def with_distant_dates(
    run: Run, times: Array, period: float | None, seen: Array, pixel_count: int
) -> Run:
    """Return a run that also reads the dates which best make up for what its own did not see.

    ``seen`` is (date, place), for all the dates and a sample of one window's pixels. A *need* is a
    gap that the run says little of. The dates are picked one by one, each to meet the most needs.
    """
    read = np.array(run.read)
    filled = np.array(run.filled)
    seen = seen[:, seen.any(axis=0)]
    is_gap = ~seen[filled]
    is_scarce = seen[read].sum(axis=0) < _LEAST_SIGHTINGS
    is_need = is_gap & is_scarce
    if period:
        longest = max(_LONG_BREAK * period, _LONG_BREAK_STEPS * run.calendar.step)
        breaks = _breaks(times[read], seen[read])[np.isin(read, filled)]
        is_need |= is_gap & (breaks > longest)
    dates, places = sample_of_mask(is_need, _SAMPLED_NEEDS, np.random.default_rng(0))
    if len(dates) == 0:
        return run

    lags = times[:, None] - times[filled[dates]]
    usefulness = seen[:, places] * _usefulness(lags, period, is_scarce[places])
    usefulness[read] = 0
    unmet = np.full(len(dates), is_need.sum() / len(dates))
    distant = []
    for _ in range(min(_most_dates(pixel_count), len(read)) // 2):
        gains = usefulness @ unmet
        best = int(np.argmax(gains))
        if gains[best] <= _LEAST_GAIN * is_gap.sum():
            break
        distant.append(best)
        unmet *= 1 - _NEED_MET * usefulness[best]
        usefulness[best] = 0
    read = np.append(read, np.array(distant, int))
    return _run_of(read[np.argsort(times[read])], filled, times, period)


def _most_dates(pixel_count: int) -> int:
    """Return how many dates a run of such images reads with its halo."""
    return _MOST_IF_SMALL if pixel_count <= _SMALL_IMAGE else _MOST_DATES


def _run_of(read: Array, filled: Array, times: Array, period: float | None) -> Run:
    """Return the run of these dates. It has a season only if it spans about a whole cycle."""
    has_season = period is not None and np.ptp(times[read]) >= _LEAST_CYCLES * period
    calendar = Calendar(times[read], period if has_season else None)
    return Run(tuple(read.tolist()), tuple(filled.tolist()), calendar)


def _breaks(times: Array, seen: Array) -> Array:
    """Return the time between the sightings around each (date, place), or the ends of the times."""
    before = np.maximum.accumulate(np.where(seen, times[:, None], times[0]))
    after = np.minimum.accumulate(np.where(seen, times[:, None], times[-1])[::-1])[::-1]
    return after - before


def _usefulness(lags: Array, period: float | None, is_scarce: Array) -> Array:
    """Return how well a sighting would meet a need, from 0 to 1, for lags (date, need) in time."""
    # Any sighting of a scarce place tells its lasting pattern. Of two, the nearer is a little
    # better.
    nearness = 1 - abs(lags) / (2 * abs(lags).max())
    if not period:
        return nearness
    phase = lags / period - np.round(lags / period)
    in_season = 1 / (1 + (phase / _SEASON_WIDTH) ** 4)
    return nearness * np.where(is_scarce, (1 + in_season) / 2, in_season)
