"""This module finds where a Cholesky factor has entries, which is called symbolic factorisation.

It starts from the tree that `dissection` makes. A *front* of that tree eliminates some unknowns,
its *pivots*, and an unknown's *position* is its number in the order of elimination. The front's
*border* is the later positions that its pivots affect:

    border(f) = {positions linked to f's pivots} ∪ {the borders of f's children},
                less the positions that are eliminated by f or before it.

The front's *panel* holds its columns of the factor, in column-major order. It has a column for each
pivot, and a row for each pivot and then for each position of the border.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.linalg.pattern import Pattern

# This is a first guess at the total length of the borders, which is doubled as needed.
_BORDER_PER_UNKNOWN = 8


class Layout(NamedTuple):
    """These fields locate the factor's entries. `dissection.Tree` describes each of them."""

    border_start: Array
    border: Array
    row_in_parent: Array
    panel_start: Array
    entry_start: Array
    entry_source: Array
    entry_target: Array


class _Entries(NamedTuple):
    """These are the pattern's entries, grouped by the front that first needs them."""

    start: Array  # (fronts + 1,); front f has the items start[f]:start[f + 1] of the others
    source: Array  # each entry's number in the pattern
    earlier: Array  # the earlier position of its two unknowns, which is a pivot of the front
    later: Array  # the later position


def lay_out_factor(pattern: Pattern, order: Array, pivot_start: Array, children: Array) -> Layout:
    """Find each front's border and panel, and where each entry of the matrix goes in a panel.

    The pattern holds each linked pair of the m unknowns once, in either triangle. ``order``, (m,),
    is the unknown at each position. Front f eliminates the positions from ``pivot_start[f]`` up to
    ``pivot_start[f + 1]``. Its ``children``, (fronts, 2), come before it, and are -1 for none.
    """
    entries = _group_entries(pattern, order, pivot_start)
    border_start = np.zeros(len(pivot_start), np.int64)
    borders = np.zeros((2, _BORDER_PER_UNKNOWN * len(order)), np.uint32)
    scratch = np.full((3, len(order)), -1)
    # Each target replaces the earlier position from which it is computed, to save memory.
    entry_target = entries.earlier
    next_front = 0
    while True:
        next_front = _lay_out_fronts(
            next_front, pivot_start, children, entries, scratch, border_start, borders, entry_target
        )
        if next_front == len(children):
            break
        borders = np.hstack([borders, np.zeros_like(borders)])
    border, row_in_parent = borders[:, : border_start[-1]].copy()
    pivot_counts = np.diff(pivot_start)
    panel_sizes = pivot_counts * (pivot_counts + np.diff(border_start))
    panel_start = np.append(0, np.cumsum(panel_sizes))
    return Layout(
        border_start,
        border,
        row_in_parent,
        panel_start,
        entries.start,
        entries.source,
        entry_target,
    )


def _group_entries(pattern: Pattern, order: Array, pivot_start: Array) -> _Entries:
    """Give each entry to the front that eliminates the earlier of its two unknowns."""
    position_of = np.empty_like(order)
    position_of[order] = np.arange(len(order))
    front_at = np.repeat(np.arange(len(pivot_start) - 1, dtype=np.int32), np.diff(pivot_start))
    # This is a counting sort: the first call counts each front's entries, the second stores them.
    counts = np.zeros(len(pivot_start), np.int64)
    nothing = np.empty(0, np.uint32)
    _sort_entries(pattern, position_of, front_at, counts[1:], nothing, nothing, nothing)
    start = np.cumsum(counts)
    source = np.empty(len(pattern.indices), np.uint32)
    earlier = np.empty_like(source)
    later = np.empty_like(source)
    _sort_entries(pattern, position_of, front_at, start.copy(), source, earlier, later)
    return _Entries(start, source, earlier, later)


@kernel
def _sort_entries(
    pattern: Pattern,
    position_of: Array,
    front_at: Array,
    next_slot: Array,
    source: Array,
    earlier: Array,
    later: Array,
) -> None:
    """Store each entry at its front's ``next_slot``, and advance that.

    ``position_of`` is each unknown's position, and ``front_at`` is each position's front. The last
    three arrays are those of `_Entries`. If they are empty, the entries are only counted.
    """
    for row in range(len(position_of)):
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            row_position = position_of[row]
            column_position = position_of[pattern.indices[entry]]
            earlier_position = lesser(row_position, column_position)
            front = front_at[earlier_position]
            slot = next_slot[front]
            if len(source):
                source[slot] = entry
                earlier[slot] = earlier_position
                later[slot] = greater(row_position, column_position)
            next_slot[front] += 1


@kernel
def _lay_out_fronts(
    first_front: int,
    pivot_start: Array,
    children: Array,
    entries: _Entries,
    scratch: Array,
    border_start: Array,
    borders: Array,
    entry_target: Array,
) -> int:
    """Fill the last three arrays, from ``first_front`` on, and return the first front not done.

    The two rows of ``borders`` are the layout's ``border`` and ``row_in_parent``. A kernel cannot
    allocate, so this stops early when they might overflow. ``scratch`` has the shape (3, m).
    """
    listed_by = scratch[0]  # for each position, the last front that had it in its border
    listed = scratch[1]  # the current front's border
    row_of = scratch[2]  # for each position, its row in the current front's panel
    border = borders[0]
    row_in_parent = borders[1]
    for front in range(first_front, len(children)):
        if border_start[front] + len(listed) > len(border):
            return front
        first_pivot = pivot_start[front]
        pivot_stop = pivot_start[front + 1]
        pivot_count = pivot_stop - first_pivot

        # The border comes from the front's own entries and from its children's borders.
        linked = entries.later[entries.start[front] : entries.start[front + 1]]
        border_size = _extend_border(linked, pivot_stop, front, listed_by, listed, np.int64(0))
        for child in children[front]:
            if child >= 0:
                inherited = border[border_start[child] : border_start[child + 1]]
                border_size = _extend_border(
                    inherited, pivot_stop, front, listed_by, listed, border_size
                )
        _shell_sort(listed, border_size)
        border_start[front + 1] = border_start[front] + border_size
        for item in range(border_size):
            border[border_start[front] + item] = listed[item]
            row_of[listed[item]] = pivot_count + item
        for pivot in range(first_pivot, pivot_stop):
            row_of[pivot] = pivot - first_pivot

        # Now that the panel's rows are known, place the children's borders and the entries in it.
        for child in children[front]:
            if child >= 0:
                for item in range(border_start[child], border_start[child + 1]):
                    row_in_parent[item] = row_of[border[item]]
        height = pivot_count + border_size
        for entry in range(entries.start[front], entries.start[front + 1]):
            column = entries.earlier[entry] - first_pivot
            entry_target[entry] = column * height + row_of[entries.later[entry]]
    return len(children)


@hot
def _extend_border(
    positions: Array, pivot_stop: int, front: int, listed_by: Array, listed: Array, count: int
) -> int:
    """Append to ``listed[:count]`` the new positions from ``pivot_stop`` on, and count again."""
    for position in positions:
        if position >= pivot_stop and listed_by[position] != front:
            listed_by[position] = front
            listed[count] = position
            count += 1
    return count


@hot
def _shell_sort(values: Array, count: int) -> None:
    """Sort ``values[:count]`` in place. numba takes seconds to compile numpy's own sort."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for unsorted in range(gap, count):
            value = values[unsorted]
            slot = unsorted
            while slot >= gap and values[slot - gap] > value:
                values[slot] = values[slot - gap]
                slot -= gap
            values[slot] = value
