"""Geometric nested dissection, and the symbolic factorisation that follows from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array, hot, kernel
from xrbk.linalg.pattern import Pattern

_LEFT, _RIGHT, _SEPARATOR, _ELSEWHERE = 0, 1, 2, 3


class Tree(NamedTuple):
    """Dense fronts in postorder. A front eliminates its pivots and updates its border."""

    order: Array  # the unknown at each position of the elimination
    pivots: Array  # front f owns positions pivots[f]:pivots[f + 1]
    children: Array  # (fronts, 2), -1 for none
    border_start: Array
    border: Array  # later positions that a front touches, ascending
    in_parent: Array  # the row of the parent's front for each of those
    panel_start: Array  # where a front's columns of the factor lie
    entry_start: Array
    entry_source: Array  # the pattern's entries, grouped by front
    entry_target: Array  # their places in that front's panel

    @property
    def flops(self) -> float:
        """Operations of one factorisation; the selected inverse takes twice as many."""
        pivots, border = np.diff(self.pivots).astype(float), np.diff(self.border_start)
        return float(np.sum(pivots**3 / 3 + pivots**2 * border + pivots * border**2))


def analyse(pattern: Pattern, points: Array, half_width: Array, leaf: int) -> Tree:
    """Order the unknowns at ``points`` and lay out the factor.

    ``half_width`` is half the distance over which an unknown is linked to others of its kind.
    It only centres the separators: they come from the pattern, so any value is correct.
    """
    order, pivots, children = _dissect(pattern, points, half_width, leaf)
    return Tree(order, pivots, children, *_lay_out(pattern, order, pivots, children))


@hot
def _median(points: Array, members: Array, axis: int) -> float:
    """Near enough, by bisection. numba takes seconds to compile numpy's own median and sort."""
    low, high = np.inf, -np.inf
    for member in members:
        low, high = min(low, points[member, axis]), max(high, points[member, axis])
    for _ in range(10):
        middle, below = (low + high) / 2, 0
        for member in members:
            below += points[member, axis] < middle
        low, high = (middle, high) if 2 * below < len(members) else (low, middle)
    return (low + high) / 2


@hot
def _sort(values: Array, count: int) -> None:
    """Shell sort of the first ``count``."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for last in range(gap, count):
            value, place = values[last], last
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value


@hot
def _cut(pattern: Pattern, points: Array, half_width: Array, members: Array, side: Array) -> None:
    """Halve ``members`` across their longest axis, and move an end of each cut link aside."""
    widest, axis = -1.0, 0
    for candidate in range(3):
        total = squares = 0.0
        for member in members:
            offset = points[member, candidate] - points[members[0], candidate]
            total += offset
            squares += offset * offset
        if squares - total * total / len(members) > widest:
            widest, axis = squares - total * total / len(members), candidate
    middle = _median(points, members, axis)
    for member in members:
        side[member] = _LEFT if points[member, axis] - half_width[member] < middle else _RIGHT
    # Links within a level go first: the band that they remove also cuts many links between levels.
    for within_level in (True, False):
        for row in members:
            for other in pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]:
                if side[row] + side[other] != _LEFT + _RIGHT:
                    continue
                if half_width[row] == half_width[other]:
                    side[row if side[row] == _LEFT else other] = _SEPARATOR
                elif not within_level:
                    side[row if half_width[row] > half_width[other] else other] = _SEPARATOR


@kernel
def _dissect(
    pattern: Pattern, points: Array, half_width: Array, leaf: int
) -> tuple[Array, Array, Array]:
    size = len(points)
    order = np.arange(size, dtype=np.int32)
    side = np.full(size, _ELSEWHERE, np.int8)
    first_pivot = np.empty(2 * size + 1, np.int64)
    children = np.full((2 * size + 1, 2), -1, np.int64)
    # Root, right, left: the reverse of postorder.
    waiting = [(0, size, -1, 0)]
    count = 0
    while waiting:
        start, stop, parent, slot = waiting.pop()
        if parent >= 0:
            children[parent, slot] = count
        first_pivot[count] = start
        if stop - start > leaf:
            members = order[start:stop].copy()
            _cut(pattern, points, half_width, members, side)
            ends = np.empty(3, np.int64)
            place = start
            for part in range(3):
                for member in members:
                    if side[member] == part:
                        order[place] = member
                        side[member] = _ELSEWHERE
                        place += 1
                ends[part] = place
            if max(ends[0] - start, ends[1] - ends[0]) < stop - start:
                first_pivot[count] = ends[1]
                if ends[0] > start:
                    waiting.append((start, ends[0], count, 0))
                if ends[1] > ends[0]:
                    waiting.append((ends[0], ends[1], count, 1))
        count += 1
    pivots = np.full(count + 1, size, np.int64)
    reordered = np.full((count, 2), -1, np.int64)
    for front in range(count):
        pivots[count - 1 - front] = first_pivot[front]
        for slot in range(2):
            if children[front, slot] >= 0:
                reordered[count - 1 - front, slot] = count - 1 - children[front, slot]
    return order, pivots, reordered


@kernel
def _group_entries(pattern: Pattern, order: Array, pivots: Array) -> tuple[Array, ...]:
    """Give each entry to the front that eliminates the earlier of its two unknowns."""
    position = np.empty(len(order), np.int32)
    owner = np.empty(len(order), np.int32)
    for front in range(len(pivots) - 1):
        for place in range(pivots[front], pivots[front + 1]):
            position[order[place]] = place
            owner[place] = front
    start = np.zeros(len(pivots), np.int64)
    for row in range(len(order)):
        for other in pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]:
            start[owner[min(position[row], position[other])] + 1] += 1
    start = np.cumsum(start)
    filled = start.copy()
    source = np.empty(start[-1], np.uint32)
    earlier, later = np.empty(start[-1], np.int32), np.empty(start[-1], np.int32)
    for row in range(len(order)):
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            one, two = position[row], position[pattern.indices[entry]]
            front = owner[min(one, two)]
            place = filled[front]
            source[place], earlier[place], later[place] = entry, min(one, two), max(one, two)
            filled[front] += 1
    return start, source, earlier, later


@kernel
def _lay_out(pattern: Pattern, order: Array, pivots: Array, children: Array) -> tuple[Array, ...]:
    fronts = len(children)
    entry_start, source, earlier, later = _group_entries(pattern, order, pivots)
    target = np.empty(len(source), np.uint32)
    border_start, panel_start = np.zeros(fronts + 1, np.int64), np.zeros(fronts + 1, np.int64)
    border, in_parent = np.empty(len(order), np.uint32), np.zeros(len(order), np.uint32)
    seen_by = np.full(len(order), -1, np.int64)
    found, row_of = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    for front in range(fronts):
        first, last = pivots[front], pivots[front + 1]
        count = 0
        for place in later[entry_start[front] : entry_start[front + 1]]:
            if place >= last and seen_by[place] != front:
                seen_by[place], found[count] = front, place
                count += 1
        for child in children[front]:
            if child >= 0:
                for inherited in border[border_start[child] : border_start[child + 1]]:
                    if inherited >= last and seen_by[inherited] != front:
                        seen_by[inherited], found[count] = front, inherited
                        count += 1
        _sort(found, np.int64(count))
        border_start[front + 1] = border_start[front] + count
        if border_start[front + 1] > len(border):
            border = np.concatenate((border, border))
            in_parent = np.concatenate((in_parent, in_parent))
        for row in range(count):
            border[border_start[front] + row] = found[row]
            row_of[found[row]] = last - first + row
        for pivot in range(first, last):
            row_of[pivot] = pivot - first
        for child in children[front]:
            if child >= 0:
                for index in range(border_start[child], border_start[child + 1]):
                    in_parent[index] = row_of[border[index]]
        height = last - first + count
        panel_start[front + 1] = panel_start[front] + height * (last - first)
        for entry in range(entry_start[front], entry_start[front + 1]):
            target[entry] = (earlier[entry] - first) * height + row_of[later[entry]]
    used = border_start[-1]
    return border_start, border[:used], in_parent[:used], panel_start, entry_start, source, target
