"""This module orders the unknowns of a sparse matrix so that its Cholesky factor stays sparse.

The method is geometric nested dissection. Each unknown is a knot with a place in space, and two are
*linked* if the matrix has an entry for them. The knots are cut into a left and a right half, and a
band of knots, the *separator*, is set aside so that no link joins the halves. Each half is cut in
the same way, until it is small enough to be a *leaf*. Eliminating both halves before their
separator creates no entries between the halves.

Each leaf and each separator becomes a *front*, a dense block of the factor. Its *pivots* are the
unknowns that it eliminates, and its *border* is the later unknowns that their elimination changes.
Its *panel* is its columns of the factor, of shape (pivots + border, pivots). An unknown's
*position* is its number in the order of elimination.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.linalg.pattern import Pattern
from xrbk.linalg.symbolic import lay_out_factor

# An unknown's part in the current cut. Only a left and a right one add up to _LEFT + _RIGHT.
_LEFT = 0
_RIGHT = 1
_SEPARATOR = 2
_ELSEWHERE = 3  # it is not among those being cut
# So many bisections find a median to a thousandth of the range, which balances the halves enough.
_BISECTIONS = 10


class Tree(NamedTuple):
    """A Tree holds the order of elimination and the layout of the factor, but none of its values.

    The fronts are numbered so that each comes after its children. Each ``x_start`` has the shape
    (fronts + 1,), and says that front f has the items ``x_start[f]:x_start[f + 1]``.
    """

    order: Array  # (m,), the unknown at each position
    pivot_start: Array  # into the positions
    children: Array  # (fronts, 2), with -1 for none
    border_start: Array  # into the next two arrays
    border: Array  # the positions of each front's border, ascending
    row_in_parent: Array  # for each of those, its row in the panel of the front's parent
    panel_start: Array  # into the values of the factor
    entry_start: Array  # into the next two arrays
    entry_source: Array  # the numbers of the pattern's entries, grouped by front
    entry_target: Array  # for each of those, its offset in that front's panel

    @property
    def flops(self) -> float:
        """The operations of one factorisation. The selected inverse takes twice as many."""
        pivots = np.diff(self.pivot_start).astype(float)
        border = np.diff(self.border_start)
        return float(np.sum(pivots**3 / 3 + pivots**2 * border + pivots * border**2))


def analyse(pattern: Pattern, points: Array, half_width: Array, leaf: int, step: float = 0) -> Tree:
    """Order the unknowns, which lie at the (m, 3) ``points``, and lay out the factor.

    ``half_width``, (m,), is half the distance over which each unknown is linked to others of its
    level, that is, of its resolution. It only centres the separators. They come from the pattern,
    so any value gives a correct factor. A leaf has at most ``leaf`` unknowns. Where they can, the
    cuts fall on multiples of ``step``.
    """
    order, pivot_start, children = _dissect(pattern, points, half_width, leaf, float(step))
    layout = lay_out_factor(pattern, order, pivot_start, children)
    return Tree(order, pivot_start, children, **layout._asdict())


def _dissect(
    pattern: Pattern, points: Array, half_width: Array, leaf: int, step: float
) -> tuple[Array, Array, Array]:
    """Return the ``order``, ``pivot_start`` and ``children`` of a `Tree`."""
    size = len(points)
    most_fronts = 2 * size + 1
    order = np.arange(size, dtype=np.int32)
    first_pivot = np.empty(most_fronts, np.int64)
    children = np.full((most_fronts, 2), -1)
    scratch = _Scratch(
        part=np.full(size, _ELSEWHERE, np.int8),
        old_order=np.empty_like(order),
        stack=np.empty((size + 1, 3), np.int64),
    )
    front_count = _cut_repeatedly(
        pattern, points, half_width, leaf, step, scratch, order, first_pivot, children
    )
    # The fronts were numbered from the root down, and a Tree numbers them the other way.
    last = front_count - 1
    children = children[last::-1]
    pivot_start = np.append(first_pivot[last::-1], size)
    return order, pivot_start, np.where(children >= 0, last - children, -1)


class _Scratch(NamedTuple):
    """These are the work arrays of `_cut_repeatedly`."""

    part: Array  # (m,), each unknown's part in the current cut
    old_order: Array  # (m,), a copy of the order while it is being rearranged
    # A row is a range of the order that is still to be cut: its start, its stop, and
    # 2 × its parent front + its side, which is -1 for the root.
    stack: Array


@kernel
def _cut_repeatedly(
    pattern: Pattern,
    points: Array,
    half_width: Array,
    leaf: int,
    step: float,
    scratch: _Scratch,
    order: Array,
    first_pivot: Array,
    children: Array,
) -> int:
    """Rearrange ``order``, fill each front's ``first_pivot`` and ``children``, and count fronts.

    A separator is numbered first, then the fronts of its right half, then those of its left half.
    """
    part, old_order, stack = scratch
    stack[0, 0] = 0
    stack[0, 1] = len(order)
    stack[0, 2] = -1
    depth = 1
    front = 0
    while depth:
        depth -= 1
        start = stack[depth, 0]
        stop = stack[depth, 1]
        parent_and_side = stack[depth, 2]
        if parent_and_side >= 0:
            children[parent_and_side >> 1, parent_and_side & 1] = front
        first_pivot[front] = start
        if stop - start > leaf:
            _cut(pattern, points, half_width, step, order[start:stop], part)
            for position in range(start, stop):
                old_order[position] = order[position]
            # Sort the range into left, right and separator, and put the halves on the stack.
            depth_before = depth
            part_stop = start
            for current_part in range(_SEPARATOR + 1):
                part_start = part_stop
                for position in range(start, stop):
                    unknown = old_order[position]
                    if part[unknown] == current_part:
                        order[part_stop] = unknown
                        part[unknown] = _ELSEWHERE
                        part_stop += 1
                if current_part == _SEPARATOR:
                    # If the cut divided nothing, the range stays together as a large leaf.
                    first_pivot[front] = part_start if depth > depth_before else start
                elif 0 < part_stop - part_start < stop - start:
                    stack[depth, 0] = part_start
                    stack[depth, 1] = part_stop
                    stack[depth, 2] = 2 * front + current_part
                    depth += 1
        front += 1
    return front


@hot
def _cut(
    pattern: Pattern, points: Array, half_width: Array, step: float, unknowns: Array, part: Array
) -> None:
    """Set the ``part`` of each of the ``unknowns``, by halving them across their longest axis."""
    axis, sum_of_squares = _longest_axis(points, unknowns)
    middle = _approximate_median(points, unknowns, axis)
    # For evenly spread points, three times the variance is the square of half their extent.
    if 0 < step**2 < 3 * sum_of_squares / len(unknowns):
        middle = np.floor(middle / step + 0.5) * step
    # The separator will come from the left half, which is widened so that it lies in the middle.
    for unknown in unknowns:
        part[unknown] = _LEFT if points[unknown, axis] - half_width[unknown] < middle else _RIGHT
    # One end of each link across the cut moves to the separator. Links within a level go first,
    # because the band that they remove also cuts many of the links between levels.
    for within_levels_only in (True, False):
        for row in unknowns:
            for column in pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]:
                if part[row] + part[column] != _LEFT + _RIGHT:
                    continue
                if half_width[row] == half_width[column]:
                    left_end = row if part[row] == _LEFT else column
                    part[left_end] = _SEPARATOR
                elif not within_levels_only:
                    coarser_end = row if half_width[row] > half_width[column] else column
                    part[coarser_end] = _SEPARATOR


@hot
def _longest_axis(points: Array, unknowns: Array) -> tuple[int, float]:
    """Return the axis along which the unknowns vary most, and their centred sum of squares."""
    longest_axis = 0
    largest_sum = -1.0
    for axis in range(3):
        total = 0.0
        squares = 0.0
        for unknown in unknowns:
            offset = points[unknown, axis] - points[unknowns[0], axis]
            total += offset
            squares += offset * offset
        sum_of_squares = squares - total * total / len(unknowns)
        if sum_of_squares > largest_sum:
            longest_axis = axis
            largest_sum = sum_of_squares
    return longest_axis, largest_sum


@hot
def _approximate_median(points: Array, unknowns: Array, axis: int) -> float:
    """Find a median coordinate by bisection. numba takes seconds to compile numpy's own median."""
    low = np.inf
    high = -np.inf
    for unknown in unknowns:
        low = lesser(low, points[unknown, axis])
        high = greater(high, points[unknown, axis])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        count_below = 0
        for unknown in unknowns:
            count_below += points[unknown, axis] < middle
        if 2 * count_below < len(unknowns):
            low = middle
        else:
            high = middle
    return (low + high) / 2
