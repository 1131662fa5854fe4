"""Which dates of a long series are filled together, and which others they read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.dates import Calendar

_MOST_DATES, _MOST_IF_SMALL = 36, 72  # to a window; the cost of a value grows with their number
_SMALL = 2**15  # pixels
_SPARSE = 0.25  # of the fullest date: one that saw less does not end a break
_LONG_BREAK = 1 / 8  # of a period: the dates in such a break need the other cycles


class Run(NamedTuple):
    """Dates of one series, by their indices along time, in the order of time."""

    read: tuple[int, ...]
    made: tuple[int, ...]
    calendar: Calendar  # of those that are read


def runs(times: Array, period: float | None, seen: Array, pixels: int) -> list[Run]:
    """Cut a series, whose dates saw so many pixels each, into overlapping runs."""
    most, order = _MOST_IF_SMALL if pixels <= _SMALL else _MOST_DATES, np.argsort(times)
    halo = most // 6
    count = 1 if len(times) <= most else math.ceil(len(times) / (most - 2 * halo))
    found, held, clear = [], order[seen[order] > 0], order[seen[order] > _SPARSE * seen.max()]
    for made in np.array_split(order, count):
        before, after = held[times[held] < times[made[0]]], held[times[held] > times[made[-1]]]
        read = np.concatenate([before[-halo:], made, after[:halo]])
        if period:
            others, lost = np.setdiff1d(clear, read), made[_lost(times[made], times[clear], period)]
            read = np.append(
                read, others[_in_phase(times[others], times[lost], period)[: most // 2]]
            )
            read = read[np.argsort(times[read])]
        cycles = period and np.ptp(times[read]) >= 0.9 * period
        calendar = Calendar(times[read], period if cycles else None)
        found.append(Run(tuple(read.tolist()), tuple(made.tolist()), calendar))
    return found


def _lost(times: Array, clear: Array, period: float) -> Array:
    """Which times lie in a long break between the ``clear`` ones."""
    ends = np.concatenate([[-np.inf], clear, [np.inf]])
    before, after = (
        ends[np.searchsorted(clear, times, "right")],
        ends[np.searchsorted(clear, times) + 1],
    )
    return after - before > _LONG_BREAK * period


def _in_phase(others: Array, wanted: Array, period: float) -> Array:
    """Indices of other times: each wanted one's nearest in phase, then its second and third."""
    cycles = (others - wanted[:, None]) / period
    nearest = np.argsort(abs(cycles - np.round(cycles)) + 0.005 * abs(cycles), axis=1)[:, :3]
    return np.array([*dict.fromkeys(nearest.T.ravel().tolist())], int)
