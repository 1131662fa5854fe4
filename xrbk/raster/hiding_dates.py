"""This module chooses which values of a stack a rehearsal hides, and compares them with its gaps.

A few groups of consecutive dates are each hidden behind the gaps of another such group, the
*donor*. Half the donors stay in place, which keeps the gaps at the edges, on the coasts and at the
pixels that are seldom seen. The others are moved, and so reach the places that are always seen.

Masks have the shape (date, row, column), in the order of time. The constants were set by judgement.
"""

from __future__ import annotations

import math

import numpy as np

from xrbk._support import Array
from xrbk.raster.hiding import stand_in_gaps

_LEAST_GROUP = 3  # dates
_MOST_GROUP_SHARE = 0.2  # of the dates
_HIDDEN_GROUPS = 0.35  # the share of the groups that are hidden
_LEAST_HIDDEN = 0.03  # of a date's pixels; a mask that covers less is made up with copies of itself
FOLDS = 4  # in which whole dates are hidden

_SEEN_CLASS_EDGES = (0.1, 0.25, 0.5, 0.75)  # of the share of the dates that saw a pixel
_LAG_CLASS_EDGES = (1, 2, 4, 8)  # of the number of dates to a pixel's nearest sighting
TRAIT_CLASS_COUNT = 5


def values_to_hide(gaps: Array, seen: Array, rng: np.random.Generator, draw: int) -> Array:
    """Return the seen values to hide. A donor is drawn in proportion to its middle date's gaps."""
    date_count = len(gaps)
    gap_counts = gaps.sum(axis=(1, 2))
    length = max(min(_usual_run_length(gaps), int(_MOST_GROUP_SHARE * date_count)), _LEAST_GROUP)
    group_starts = np.arange(-rng.integers(length), date_count, length)
    hidden_starts = rng.permutation(group_starts)[: math.ceil(_HIDDEN_GROUPS * len(group_starts))]
    hidden = np.zeros_like(gaps)
    for number, start in enumerate(hidden_starts, draw):
        donor_start = rng.choice(date_count, p=gap_counts / gap_counts.sum()) - length // 2
        is_moved = number % 2 == 0
        shift = rng.integers(gaps.shape[1:]) * is_moved
        for date in range(max(start, 0), min(start + length, date_count)):
            donor = (donor_start + date - start) % date_count
            hidden[date] = np.roll(gaps[donor], shift, (0, 1))
            if is_moved and 0 < hidden[date].mean() < _LEAST_HIDDEN:
                hidden[date] = stand_in_gaps(hidden[date], seen[date], rng, draw)
    return hidden & seen


def dates_to_hide(seen: Array, fold: int) -> Array:
    """Return the seen values of every `FOLDS`-th group of dates, in groups like the unseen ones."""
    has_data = np.asarray(seen.any(axis=(1, 2)))
    length = min(_usual_run_length(~has_data), max(has_data.sum() // (2 * FOLDS), 1))
    # Where the empty dates only make a finer calendar, the others are still hidden one by one.
    if has_data.mean() < 0.5:
        length = 1
    in_fold = (np.cumsum(has_data) // length) % FOLDS == fold % FOLDS
    return seen & in_fold[:, None, None]


def _usual_run_length(gaps: Array) -> int:
    """Return the mean number of consecutive dates for which a gap lasts, and at least one."""
    start_count = np.count_nonzero(gaps[0]) + np.count_nonzero(gaps[1:] & ~gaps[:-1])
    return max(round(int(np.count_nonzero(gaps)) / max(int(start_count), 1)), 1)


def how_often_classes(seen: Array) -> Array:
    """Return the class (row, column) of the share of the dates with data that saw each pixel."""
    date_count = max(int(np.count_nonzero(seen.any(axis=(1, 2)))), 1)
    return np.searchsorted(_SEEN_CLASS_EDGES, seen.sum(axis=0) / date_count)


def how_long_classes(seen: Array) -> Array:
    """Return the class of the number of dates from each value to its pixel's nearest sighting."""
    classes = np.zeros(seen.shape, np.uint8)
    is_near = seen.copy()
    reach = 0
    for edge in _LAG_CLASS_EDGES:
        step = edge - reach
        before = is_near.copy()
        is_near[step:] |= before[:-step]
        is_near[:-step] |= before[step:]
        classes += ~is_near
        reach = edge
    return classes
