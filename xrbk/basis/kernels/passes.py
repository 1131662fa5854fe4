"""Passes over points, cell by cell: the sums, their mirror the prediction, and S itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.basis.kernels.cells import CellTable, locate
from xrbk.basis.kernels.simd import LANES
from xrbk.basis.kernels.table import (
    BATCH,
    STRIDE,
    Workspace,
    add_products,
    add_to_middle,
    add_to_quarters,
    combine,
    enter_cell,
    evaluate,
    leave_cell,
    make_scratch,
    quadratic_forms,
)
from xrbk.linalg.pattern import Pattern


class Points(NamedTuple):
    """Points in space, with the order that groups the usable ones by cell."""

    cells: CellTable
    x: Array
    y: Array
    z: Array
    order: Array
    occupied: Array  # the cells that hold a point
    start: Array  # of each of those in ``order``


def group(cells: CellTable, place: tuple[Array, Array, Array], usable: Array) -> Points:
    """A counting sort."""
    filled = np.zeros(len(cells.start), np.uint32)
    cell_of = locate(cells, *place, usable)
    _count(cell_of, filled)
    occupied = np.flatnonzero(filled[:-1])
    start = np.concatenate([[0], np.cumsum(filled[occupied], dtype=np.int64)])
    filled[occupied], filled[-1] = start[:-1], start[-1]
    order = np.empty(len(cell_of), np.uint32)
    _deal(cell_of, filled, order)
    return Points(cells, *place, order[: start[-1]], occupied, start)


@kernel
def _count(cell_of: Array, filled: Array) -> None:
    """Add to ``filled`` the number of points in each cell, given each point's ``cell_of``."""
    # Neighbours on a grid share a cell, so a run's counter stays in a register.
    current, count = np.uint32(0), 0
    for cell in cell_of:
        if cell != current:
            filled[current] += count
            current, count = cell, 0
        count += 1
    filled[current] += count


@kernel
def _deal(cell_of: Array, filled: Array, order: Array) -> None:
    """List the points by cell in ``order``. ``filled`` comes with each cell's first place."""
    current = np.uint32(0)
    place = filled[current]
    for point in range(len(cell_of)):
        if cell_of[point] != current:
            filled[current] = place
            current = cell_of[point]
            place = filled[current]
        order[place] = point
        place = np.uint32(place + 1)


@hot
def _fill_table(
    points: Points,
    chosen: Array,
    root_weight: Array,
    columns: Array,
    shift: Array,
    knots: int,
    scratch: Workspace,
) -> None:
    """Fill the table for the ``chosen`` points, all in one cell of so many ``knots``.

    Its rows are the basis, a constant and ``columns - shift``, each times the ``root_weight``.
    Those two arrays run over all points, and an empty ``root_weight`` means one.
    """
    place, table, x, y, z = scratch.place, scratch.table, points.x, points.y, points.z
    count = len(chosen)
    padded = (count + LANES - 1) // LANES * LANES
    for lane in range(count):
        place[0, lane], place[1, lane], place[3, lane] = x[chosen[lane]], y[chosen[lane]], 1.0
    if len(z):
        for lane in range(count):
            place[2, lane] = z[chosen[lane]]
    if len(root_weight):
        for lane in range(count):
            place[3, lane] = root_weight[chosen[lane]]
    for lane in range(count, padded):
        place[3, lane] = 0.0
    evaluate(points.cells, scratch, count)
    first = np.uint64(knots)
    for lane in range(padded):
        table[first, lane] = place[3, lane]
    for column in range(len(columns)):
        row = np.uint64(knots + 1 + column)
        for lane in range(count):
            table[row, lane] = (columns[column, chosen[lane]] - shift[column]) * place[3, lane]
        for lane in range(count, padded):
            table[row, lane] = 0.0


@kernel
def _touch(occupied: Array, start: Array, members: Array, touched: Array) -> None:
    """Set ``touched``, a flag for each knot, on the ``members`` of the ``occupied`` cells."""
    for cell in occupied:
        for place in range(start[cell], start[cell + 1]):
            touched[members[place]] = True


class Accumulated(NamedTuple):
    rows: Array  # the knots touched
    lengths: Array  # of their rows in the pattern
    gram: Array  # S'WS on those rows
    cross: Array  # S'WZ on those rows
    inner: Array  # Z'WZ
    quarters: Array  # Σw × (1, x, y, z, columns - shift), with a column for each quarter of a cell
    used: int
    log_weight: float  # Σ log w


def accumulate(
    pattern: Pattern, points: Points, root_weight: Array, columns: Array, shift: Array
) -> Accumulated:
    """Z is [1, columns - shift]."""
    extra, touched = len(columns) + 1, np.zeros(pattern.size, bool)
    _touch(points.occupied, points.cells.start, points.cells.members, touched)
    rows = np.flatnonzero(touched)
    lengths = pattern.indptr[rows + 1] - pattern.indptr[rows]
    slot = np.empty(pattern.size, np.uint32)
    slot[rows] = np.arange(len(rows))
    out = np.zeros(lengths.sum()), np.zeros((len(rows), extra)), np.zeros((extra, extra))
    quarters = np.zeros((len(points.occupied), 3 + extra, 1 if points.cells.quartered else 4))
    scratch, offset = make_scratch(points.cells, extra), np.cumsum(lengths) - lengths
    used, log_weight = _accumulate(
        pattern, points, root_weight, columns, shift, scratch, slot, offset, (*out, quarters)
    )
    quarters = quarters.transpose(1, 0, 2)
    return Accumulated(rows, lengths, *out, quarters.reshape(3 + extra, -1), used, log_weight)


@kernel
def _accumulate(
    pattern: Pattern,
    points: Points,
    root_weight: Array,
    columns: Array,
    shift: Array,
    scratch: Workspace,
    slot: Array,
    offset: Array,
    out: tuple[Array, Array, Array, Array],
) -> tuple[int, float]:
    """Add to ``out``, which is S'WS, S'WZ, Z'WZ and each cell's quarters, and give n and Σ log w.

    ``slot`` is each touched knot's row of S'WZ, and ``offset`` is where that row starts in S'WS.
    The other arrays are those of `_fill_table`.
    """
    cells, square, row_of, extra = points.cells, scratch.square, scratch.row_of, len(columns) + 1
    (indptr, indices), (gram, cross, inner, quarters) = pattern, out
    used, log_weight = 0, 0.0
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knots = len(members)
        enter_cell(cells, members, scratch)
        first, stop = points.start[index], points.start[index + 1]
        for start in range(first, stop, BATCH):
            chosen = points.order[start : lesser(start + BATCH, stop)]
            _fill_table(points, chosen, root_weight, columns, shift, knots, scratch)
            add_products(scratch, knots + extra, len(chosen), start == first)
            if cells.quartered:
                add_to_middle(scratch.place, len(chosen), quarters[index])
            else:
                add_to_quarters(cells, scratch, knots, extra, len(chosen), quarters[index])
            for lane in range(len(chosen)):
                used += scratch.place[3, lane] > 0
            if len(root_weight):
                for lane in range(len(chosen)):
                    if scratch.place[3, lane] > 0:
                        log_weight += 2.0 * np.log(scratch.place[3, lane])
        for row in range(np.uint64(knots)):
            knot = members[row]
            source, target = np.uint64(indptr[knot]), np.uint64(offset[slot[knot]])
            # Knots of other cells point at the square's zero column, so this needs no branch.
            for step in range(np.uint64(indptr[knot + 1] - indptr[knot])):
                gram[target + step] += square[row, row_of[indices[source + step]]]
            for column in range(extra):
                cross[slot[knot], column] += square[knots + column, row]
        for one in range(extra):
            if one and cells.quartered:
                quarters[index, 3 + one, 0] = square[knots + one, knots]
            for two in range(extra):
                inner[one, two] += square[knots + greater(one, two), knots + lesser(one, two)]
        leave_cell(members, scratch)
    return used, log_weight


@hot
def _gather_covariance(
    pattern: Pattern, members: Array, covariance: Array, scratch: Workspace
) -> None:
    """Into the square: the lower half of the ``members``' covariance, doubled off the diagonal."""
    square, row_of = scratch.square, scratch.row_of
    indptr, indices = pattern
    square[: len(members) + 3] = 0.0
    for row, knot in enumerate(members):
        for entry in range(np.uint64(indptr[knot]), np.uint64(indptr[knot + 1])):
            square[row, row_of[indices[entry]]] = 2.0 * covariance[entry]
        square[row, row] *= 0.5


def predict(
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    weights: Array,
    spread: tuple[Array, Array] | None,
) -> Array:
    """t'c for each row c of ``weights``, then a variance if there is a ``spread``.

    t = [a, 1, columns - shift], where a is the basis at a point; uncovered points get NaN. The
    spread is C, between the knots on the pattern, and F, with a row for each entry of t. The
    variance is a'Ca + |F't|². F stays apart from C because its entries can be huge and cancel.
    """
    covariance, loadings = spread or (np.empty(0), np.empty((0, 0)))
    scratch = make_scratch(points.cells, len(columns) + 1)
    local = np.empty((len(weights) + loadings.shape[1], len(scratch.table)))
    out = np.full((len(weights) + bool(spread), len(points.x)), np.nan)
    law, spare = (weights, covariance, loadings), (local, np.empty(STRIDE), np.empty(STRIDE))
    _predict(pattern, points, columns, shift, law, scratch, spare, out)
    return out


@kernel
def _predict(
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    law: tuple[Array, Array, Array],
    scratch: Workspace,
    spare: tuple[Array, Array, Array],
    out: Array,
) -> None:
    """``law`` is the weights, C and F of `predict`. ``spare`` holds a cell's share of the weights
    and of F', and two rows of results with a lane for each point."""
    (weights, covariance, loadings), (local, result, variance) = law, spare
    cells, place, extra, fields = points.cells, scratch.place, len(columns) + 1, len(weights)
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knots = len(members)
        enter_cell(cells, members, scratch)
        for row in range(knots + extra):
            entry = np.int64(members[row]) if row < knots else row - knots - extra
            for field in range(fields):
                local[field, row] = weights[field, entry]
            for field in range(fields, len(local)):
                local[field, row] = loadings[entry, field - fields]
        if len(out) > fields:
            _gather_covariance(pattern, members, covariance, scratch)
        for start in range(points.start[index], points.start[index + 1], BATCH):
            chosen = points.order[start : lesser(start + BATCH, points.start[index + 1])]
            _fill_table(points, chosen, shift[:0], columns, shift, knots, scratch)
            if len(out) > fields:
                quadratic_forms(scratch, knots, len(chosen), variance)
            for field in range(len(local)):
                combine(scratch, local[field], knots + extra, len(chosen), result)
                for lane in range(len(chosen)):
                    if field >= fields:
                        variance[lane] += result[lane] ** 2
                    elif place[3, lane] > 0:
                        out[field, chosen[lane]] = result[lane]
            for lane in range(len(chosen) * (len(out) > fields)):
                if place[3, lane] > 0:
                    out[fields, chosen[lane]] = greater(variance[lane], 0.0)
        leave_cell(members, scratch)


def design(points: Points) -> tuple[Array, Array, Array, Array]:
    """The rows, columns and values of S, and which points are covered."""
    start = points.cells.start
    most = (start[points.occupied + 1] - start[points.occupied]) @ np.diff(points.start)
    out = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    covered = np.zeros(len(points.x), bool)
    count = _design(points, np.empty((0, 0)), make_scratch(points.cells, 1), out, covered)
    return out[0][:count], out[1][:count], out[2][:count], covered


@kernel
def _design(
    points: Points,
    no_columns: Array,
    scratch: Workspace,
    out: tuple[Array, Array, Array],
    covered: Array,
) -> int:
    """Fill ``out`` with the rows, knots and values of S, flag the ``covered`` points, and count."""
    cells, (rows, knots, values), count = points.cells, out, 0
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        enter_cell(cells, members, scratch)
        for start in range(points.start[index], points.start[index + 1], BATCH):
            chosen = points.order[start : lesser(start + BATCH, points.start[index + 1])]
            _fill_table(points, chosen, values[:0], no_columns, values[:0], len(members), scratch)
            for lane, point in enumerate(chosen):
                covered[point] = scratch.place[3, lane] > 0
                for row, knot in enumerate(members):
                    if scratch.table[row, lane] > 0:
                        rows[count], knots[count] = point, knot
                        values[count] = scratch.table[row, lane]
                        count += 1
        leave_cell(members, scratch)
    return count
