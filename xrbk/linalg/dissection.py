"""Geometric nested dissection, and the symbolic factorisation that follows from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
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


def analyse(pattern: Pattern, points: Array, half_width: Array, leaf: int, step: float = 0) -> Tree:
    """Order the unknowns at ``points`` and lay out the factor.

    ``half_width`` is half the distance over which an unknown is linked to others of its kind.
    It only centres the separators: they come from the pattern, so any value is correct.
    Where they can, cuts fall on multiples of ``step``.
    """
    order, pivots, children = _dissect(pattern, points, half_width, leaf, float(step))
    return Tree(order, pivots, children, *_lay_out(pattern, order, pivots, children))


@hot
def _median(points: Array, members: Array, axis: int) -> float:
    """Near enough, by bisection. numba takes seconds to compile numpy's own median and sort."""
    low, high = np.inf, -np.inf
    for member in members:
        low, high = lesser(low, points[member, axis]), greater(high, points[member, axis])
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
def _cut(
    pattern: Pattern, points: Array, half_width: Array, step: float, members: Array, side: Array
) -> None:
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
    middle = _median(points, members, np.int64(axis))
    if 0 < step**2 < 3 * widest / len(members):
        middle = np.floor(middle / step + 0.5) * step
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


def _dissect(
    pattern: Pattern, points: Array, half_width: Array, leaf: int, step: float
) -> tuple[Array, Array, Array]:
    size = len(points)
    order, side = np.arange(size, dtype=np.int32), np.full(size, _ELSEWHERE, np.int8)
    first_pivot, children = np.empty(2 * size + 1, np.int64), np.full((2 * size + 1, 2), -1)
    spare = side, np.empty_like(order), np.empty((size + 1, 3), np.int64)
    count = _split(pattern, points, half_width, leaf, step, spare, (order, first_pivot, children))
    children = children[count - 1 :: -1]
    pivots = np.append(first_pivot[count - 1 :: -1], size)
    return order, pivots, np.where(children >= 0, count - 1 - children, -1)


@kernel
def _split(
    pattern: Pattern,
    points: Array,
    half_width: Array,
    leaf: int,
    step: float,
    spare: tuple[Array, Array, Array],
    out: tuple[Array, Array, Array],
) -> int:
    """Number the fronts root, right, left, which is the reverse of postorder, and count them.

    ``out`` is the order of elimination, and each front's first pivot and children. ``spare`` is
    each unknown's side of the cut, a copy of the order, and the stack of ranges still to cut.
    """
    (side, members, waiting), (order, first_pivot, children) = spare, out
    # A waiting row is a range of the order, and twice its parent's number plus its side.
    waiting[0, 0], waiting[0, 1], waiting[0, 2] = 0, len(order), -1
    count, depth = 0, 1
    while depth:
        depth -= 1
        start, stop, link = waiting[depth, 0], waiting[depth, 1], waiting[depth, 2]
        if link >= 0:
            children[link >> 1, link & 1] = count
        first_pivot[count] = start
        if stop - start > leaf:
            _cut(pattern, points, half_width, step, order[start:stop], side)
            for place in range(start, stop):
                members[place] = order[place]
            end, before = start, depth
            for part in range(3):
                begin = end
                for place in range(start, stop):
                    if side[members[place]] == part:
                        order[end], side[members[place]] = members[place], _ELSEWHERE
                        end += 1
                if part == _SEPARATOR:
                    first_pivot[count] = begin if depth > before else start
                elif 0 < end - begin < stop - start:
                    waiting[depth, 0], waiting[depth, 1] = begin, end
                    waiting[depth, 2] = 2 * count + part
                    depth += 1
        count += 1
    return count


def _group_entries(pattern: Pattern, order: Array, pivots: Array) -> tuple[Array, ...]:
    """Give each entry to the front that eliminates the earlier of its two unknowns."""
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    owner = np.repeat(np.arange(len(pivots) - 1, dtype=np.int32), np.diff(pivots))
    start = np.zeros(len(pivots), np.int64)
    out = tuple(np.empty(len(pattern.indices), np.uint32) for _ in range(3))
    _deal_entries(pattern, position, owner, start[1:], tuple(part[:0] for part in out))
    start = np.cumsum(start)
    _deal_entries(pattern, position, owner, start.copy(), out)
    return start, *out


@kernel
def _deal_entries(
    pattern: Pattern, position: Array, owner: Array, ends: Array, out: tuple[Array, ...]
) -> None:
    """Advance each front's entry of ``ends`` once for each of its entries of the pattern.

    ``position`` is each unknown's place in the elimination, and ``owner`` each place's front.
    Unless it is empty, ``out`` gets the entry, its earlier position and its later one.
    """
    source, earlier, later = out
    for row in range(len(position)):
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            one, two = position[row], position[pattern.indices[entry]]
            one, two = (one, two) if one < two else (two, one)
            place = ends[owner[one]]
            if len(source):
                source[place], earlier[place], later[place] = entry, one, two
            ends[owner[one]] += 1


def _lay_out(pattern: Pattern, order: Array, pivots: Array, children: Array) -> tuple[Array, ...]:
    entry_start, source, target, later = _group_entries(pattern, order, pivots)
    border_start, front = np.zeros(len(pivots), np.int64), 0
    borders, spare = np.zeros((2, 8 * len(order)), np.uint32), np.full((3, len(order)), -1)
    given = pivots, children, entry_start, later
    while (front := _borders(given, front, spare, border_start, borders, target)) < len(children):
        borders = np.hstack([borders, np.zeros_like(borders)])
    panels = np.diff(pivots) * (np.diff(pivots) + np.diff(border_start))
    border, in_parent = borders[:, : border_start[-1]].copy()
    panel_start = np.append(0, np.cumsum(panels))
    return border_start, border, in_parent, panel_start, entry_start, source, target


@kernel
def _borders(
    given: tuple[Array, ...],
    start: int,
    spare: Array,
    border_start: Array,
    borders: Array,
    target: Array,
) -> int:
    """Lay out fronts from ``start`` while ``borders`` has room, and give the first one left.

    ``given`` is the tree's pivots, children and entry starts, and each entry's later position.
    ``borders`` gets the tree's border and in_parent. ``target`` comes with each entry's earlier
    position, and leaves with its place in the panel. ``spare`` is three rows over the unknowns.
    """
    pivots, children, entry_start, later = given
    seen_by, found, row_of, border, in_parent = spare[0], spare[1], spare[2], borders[0], borders[1]
    for front in range(start, len(children)):
        if border_start[front] + len(found) > len(border):
            return front
        first, last, count = pivots[front], pivots[front + 1], np.int64(0)
        entries = later[entry_start[front] : entry_start[front + 1]]
        count = _add_new(entries, last, front, seen_by, found, count)
        for child in children[front]:
            if child >= 0:
                inherited = border[border_start[child] : border_start[child + 1]]
                count = _add_new(inherited, last, front, seen_by, found, count)
        _sort(found, count)
        border_start[front + 1] = border_start[front] + count
        for row in range(count):
            border[border_start[front] + row] = found[row]
            row_of[found[row]] = last - first + row
        for pivot in range(first, last):
            row_of[pivot] = pivot - first
        for child in children[front]:
            if child >= 0:
                for index in range(border_start[child], border_start[child + 1]):
                    in_parent[index] = row_of[border[index]]
        for entry in range(entry_start[front], entry_start[front + 1]):
            target[entry] = (target[entry] - first) * (last - first + count) + row_of[later[entry]]
    return len(children)


@hot
def _add_new(
    places: Array, least: int, front: int, seen_by: Array, found: Array, count: int
) -> int:
    for place in places:
        if place >= least and seen_by[place] != front:
            seen_by[place], found[count] = front, place
            count += 1
    return count
