"""This module cuts a long series of dates into *runs*, which are filled one at a time.

The cost of filling a value grows with the number of dates that are solved with it, so that number
is bounded. A run fills some consecutive dates. It also reads a *halo* of the nearest dates with
data on each side. Where the data have seasons and a long break, such as a cloudy winter, it reads
dates from the same season of other cycles too.

A date is an index along the time dim, whose times need not be in order.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.dates import Calendar

# All of these were set by judgement.
_MOST_DATES = 36  # that a run reads with its halo; other cycles may add half as many again
_MOST_IF_SMALL = 72  # the same, where the images are small
_SMALL_IMAGE = 2**15  # pixels
_CLEAR_SHARE = 0.25  # a date is *clear* if it saw more than this share of what the fullest one saw
_LONG_BREAK = 1 / 8  # of a period, between clear dates
_MATCHES_FOR_A_DATE = 3  # in other cycles, for each date in a long break
_PHASE_COST_OF_A_CYCLE = 0.005  # so that, of two dates at the same phase, the nearer one wins
_LEAST_CYCLES = 0.9  # that a run must span, for its covariance to have a season


class Run(NamedTuple):
    """A run is some dates of one series, in the order of their times."""

    read: tuple[int, ...]  # all the dates that are solved together
    filled: tuple[int, ...]  # those among them whose results are kept
    calendar: Calendar  # the times of the dates that are read


def cut_into_runs(
    times: Array, period: float | None, seen_counts: Array, pixel_count: int
) -> list[Run]:
    """Return runs that fill each date once. ``seen_counts`` has each date's observed pixels."""
    most_dates = _MOST_IF_SMALL if pixel_count <= _SMALL_IMAGE else _MOST_DATES
    halo = most_dates // 6
    run_count = 1 if len(times) <= most_dates else math.ceil(len(times) / (most_dates - 2 * halo))
    in_order = np.argsort(times)
    with_data = in_order[seen_counts[in_order] > 0]
    clear = in_order[seen_counts[in_order] > _CLEAR_SHARE * seen_counts.max()]

    runs = []
    for filled in np.array_split(in_order, run_count):
        earlier = with_data[times[with_data] < times[filled[0]]]
        later = with_data[times[with_data] > times[filled[-1]]]
        read = np.concatenate([earlier[-halo:], filled, later[:halo]])
        if period:
            in_break = filled[_in_long_break(times[filled], times[clear], period)]
            candidates = np.setdiff1d(clear, read)
            same_season = candidates[_nearest_in_phase(times[candidates], times[in_break], period)]
            read = np.append(read, same_season[: most_dates // 2])
            read = read[np.argsort(times[read])]
        has_season = period is not None and np.ptp(times[read]) >= _LEAST_CYCLES * period
        calendar = Calendar(times[read], period if has_season else None)
        runs.append(Run(tuple(read.tolist()), tuple(filled.tolist()), calendar))
    return runs


def _in_long_break(times: Array, clear_times: Array, period: float) -> Array:
    """Return whether each time lies in a long break between the clear times, which ascend."""
    bounds = np.concatenate([[-np.inf], clear_times, [np.inf]])
    last_clear = bounds[np.searchsorted(clear_times, times, "right")]
    next_clear = bounds[np.searchsorted(clear_times, times) + 1]
    return next_clear - last_clear > _LONG_BREAK * period


def _nearest_in_phase(candidate_times: Array, wanted_times: Array, period: float) -> Array:
    """Return the indices of the candidates that best match the wanted times' phases.

    Every wanted time's best match comes first, then every second best, and so on, without repeats.
    """
    cycles = (candidate_times - wanted_times[:, None]) / period
    cost = abs(cycles - np.round(cycles)) + _PHASE_COST_OF_A_CYCLE * abs(cycles)
    matches = np.argsort(cost, axis=1)[:, :_MATCHES_FOR_A_DATE]
    best_first = matches.T.ravel().tolist()
    return np.array(list(dict.fromkeys(best_first)), int)
