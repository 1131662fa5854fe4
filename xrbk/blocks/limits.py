"""This module sees to it that a job of any size starts within seconds, or is refused as quickly.

A job's tasks are planned in Python, at a fraction of a millisecond and a few kilobytes each. So
there is a limit to the size of one call. Below it, the first pass of a job with many tasks runs in
two *instalments*: a small opening, which shows at once whether the input can be read and the output
written, and then the rest. With more instalments, an input whose chunks each feed many tasks would
be read many times.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")

# All of these were set by judgement. The manual states the first two.
_MOST_VALUES = 2e11
MOST_CHUNKS = 1_000_000
_MOST_PLANNED_AT_ONCE = 5_000  # chunks or windows, which take a second or two to plan
_OPENING = 64  # chunks or windows


def require_within_limits(subject: str, value_count: int, chunk_count: int) -> None:
    """Refuse an input or a target with too many values or chunks, over all its slices."""
    if value_count > _MOST_VALUES:
        raise ValueError(
            f"{subject} has {value_count:,} values, and the limit for one call is "
            f"{_MOST_VALUES:,.0f}. Work on one region or period at a time, as with isel(), or "
            "use a coarser grid."
        )
    if chunk_count > MOST_CHUNKS:
        raise ValueError(
            f"{subject} comes in {chunk_count:,} chunks, counting each slice's, and the limit for "
            f"one call is {MOST_CHUNKS:,}. Open or make it with larger chunks=, of a million "
            "values or more in a slice, or work on one region or period at a time."
        )


def require_arrays_within_limits(arrays: Mapping[Hashable, Any]) -> None:
    """Refuse any of some named arrays that is too large as it stands, before any work on it."""
    for name, array in arrays.items():
        require_within_limits(repr(name), array.size, math.prod(map(len, array.chunks or ())))


def opening_size(count: int) -> int:
    """Return how many of so many chunks or windows go ahead of the rest, which is usually none."""
    return _OPENING if count > _MOST_PLANNED_AT_ONCE else 0


def instalments(items: Sequence[T]) -> Iterable[Sequence[T]]:
    """Return the chunks or windows of a pass as one instalment, or as two if they are many."""
    opening = opening_size(len(items))
    return (items[:opening], items[opening:]) if opening else (items,)
