"""Passes over points, cell by cell: the sums, their mirror the prediction, and S itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array, hot, kernel
from xrbk.basis import batch
from xrbk.basis.batch import BATCH, PAIR, STRIDE, Scratch
from xrbk.basis.cells import Cells, locate
from xrbk.linalg.pattern import Pattern


class Points(NamedTuple):
    """Points in space, with the order that groups the usable ones by cell."""

    cells: Cells
    x: Array
    y: Array
    z: Array
    order: Array
    occupied: Array  # the cells that hold a point
    start: Array  # of each of those in ``order``


def group(cells: Cells, place: tuple[Array, Array, Array], usable: Array) -> Points:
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
    scratch: Scratch,
) -> None:
    """The rows are the basis, a constant and the columns, each times the root of the weight."""
    place, table, x, y, z = scratch.place, scratch.table, points.x, points.y, points.z
    count = len(chosen)
    padded = (count + PAIR - 1) // PAIR * PAIR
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
    batch.evaluate(points.cells, scratch, count)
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
def _touch(points: Points, touched: Array) -> None:
    for cell in points.occupied:
        for place in range(points.cells.start[cell], points.cells.start[cell + 1]):
            touched[points.cells.members[place]] = True


def accumulate(
    pattern: Pattern, points: Points, root_weight: Array, columns: Array, shift: Array
) -> tuple[Array, Array, Array, Array, Array, int, float]:
    """The knots touched and their rows' lengths; on those rows S'WS and S'WZ; Z'WZ, n and Σ log w.

    Z is [1, columns - shift].
    """
    extra, touched = len(columns) + 1, np.zeros(pattern.size, bool)
    _touch(points, touched)
    rows = np.flatnonzero(touched)
    lengths = pattern.indptr[rows + 1] - pattern.indptr[rows]
    slot = np.empty(pattern.size, np.uint32)
    slot[rows] = np.arange(len(rows))
    out = np.zeros(lengths.sum()), np.zeros((len(rows), extra)), np.zeros((extra, extra))
    scratch, offset = batch.make_scratch(points.cells, extra), np.cumsum(lengths) - lengths
    used, log_weight = _accumulate(
        pattern, points, root_weight, columns, shift, scratch, slot, offset, out
    )
    return rows, lengths, *out, used, log_weight


@kernel
def _accumulate(
    pattern: Pattern,
    points: Points,
    root_weight: Array,
    columns: Array,
    shift: Array,
    scratch: Scratch,
    slot: Array,
    offset: Array,
    out: tuple[Array, Array, Array],
) -> tuple[int, float]:
    cells, square, row_of, extra = points.cells, scratch.square, scratch.row_of, len(columns) + 1
    (indptr, indices), (gram, cross, inner) = pattern, out
    used, log_weight = 0, 0.0
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knots = len(members)
        batch.enter_cell(cells, members, scratch)
        first, stop = points.start[index], points.start[index + 1]
        for start in range(first, stop, BATCH):
            chosen = points.order[start : min(start + BATCH, stop)]
            _fill_table(points, chosen, root_weight, columns, shift, knots, scratch)
            batch.add_products(scratch, knots + extra, len(chosen), start == first)
            for lane in range(len(chosen)):
                used += scratch.place[3, lane] > 0
            if len(root_weight):
                for lane in range(len(chosen)):
                    if scratch.place[3, lane] > 0:
                        log_weight += 2.0 * np.log(scratch.place[3, lane])
        for row in range(knots):
            knot = members[row]
            source, target = np.uint64(indptr[knot]), np.uint64(offset[slot[knot]])
            # Knots of other cells point at the square's zero column, so this needs no branch.
            for step in range(np.uint64(indptr[knot + 1] - indptr[knot])):
                gram[target + step] += square[row, row_of[indices[source + step]]]
            for column in range(extra):
                cross[slot[knot], column] += square[knots + column, row]
        for one in range(extra):
            for two in range(extra):
                inner[one, two] += square[knots + max(one, two), knots + min(one, two)]
        batch.leave_cell(members, scratch)
    return used, log_weight


@hot
def _gather_covariance(
    pattern: Pattern, members: Array, covariance: Array, trend_covariance: Array, scratch: Scratch
) -> None:
    """The lower half of the cell's joint covariance, doubled off the diagonal."""
    square, row_of = scratch.square, scratch.row_of
    indptr, indices = pattern
    knots, extra = len(members), trend_covariance.shape[1]
    square[: knots + extra + 3] = 0.0
    for row in range(knots):
        knot = members[row]
        for entry in range(np.uint64(indptr[knot]), np.uint64(indptr[knot + 1])):
            square[row, row_of[indices[entry]]] = 2.0 * covariance[entry]
        for column in range(extra):
            square[knots + column, row] = 2.0 * trend_covariance[knot, column]
    for column in range(extra):
        for other in range(column + 1):
            square[knots + column, knots + other] = 2.0 * trend_covariance[column - extra, other]
    for row in range(knots + extra):
        square[row, row] *= 0.5


def predict(
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    weights: Array,
    covariance: tuple[Array, Array],
    variance: bool,
) -> Array:
    """t'c for each row c of ``weights``, then t'Ct if ``variance``; NaN at uncovered points.

    t = [basis, 1, columns - shift] at a point. C is given between the knots, on the pattern, and
    from every weight to the trend's.
    """
    scratch = batch.make_scratch(points.cells, len(columns) + 1)
    spare = np.empty((len(weights), len(scratch.table))), np.empty(STRIDE)
    out = np.full((len(weights) + variance, len(points.x)), np.nan)
    _predict(pattern, points, columns, shift, weights, covariance, scratch, spare, out)
    return out


@kernel
def _predict(
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    weights: Array,
    covariance: tuple[Array, Array],
    scratch: Scratch,
    spare: tuple[Array, Array],
    out: Array,
) -> None:
    cells, place, extra, fields = points.cells, scratch.place, len(columns) + 1, len(weights)
    local, result = spare
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knots = len(members)
        batch.enter_cell(cells, members, scratch)
        for field in range(fields):
            for row in range(knots):
                local[field, row] = weights[field, members[row]]
            for column in range(extra):
                local[field, knots + column] = weights[field, column - extra]
        if len(out) > fields:
            _gather_covariance(pattern, members, covariance[0], covariance[1], scratch)
        for start in range(points.start[index], points.start[index + 1], BATCH):
            chosen = points.order[start : min(start + BATCH, points.start[index + 1])]
            _fill_table(points, chosen, shift[:0], columns, shift, knots, scratch)
            for field in range(len(out)):
                if field < fields:
                    batch.combine(scratch, local[field], knots + extra, len(chosen), result)
                else:
                    batch.quadratic_forms(scratch, knots + extra, len(chosen), result)
                for lane in range(len(chosen)):
                    if place[3, lane] > 0:
                        out[field, chosen[lane]] = result[lane]
        batch.leave_cell(members, scratch)


def design(points: Points) -> tuple[Array, Array, Array, Array]:
    """The rows, columns and values of S, and which points are covered."""
    start = points.cells.start
    most = (start[points.occupied + 1] - start[points.occupied]) @ np.diff(points.start)
    out = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    covered = np.zeros(len(points.x), bool)
    count = _design(points, np.empty((0, 0)), batch.make_scratch(points.cells, 1), out, covered)
    return out[0][:count], out[1][:count], out[2][:count], covered


@kernel
def _design(
    points: Points,
    no_columns: Array,
    scratch: Scratch,
    out: tuple[Array, Array, Array],
    covered: Array,
) -> int:
    cells, (rows, knots, values), count = points.cells, out, np.int64(0)
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        batch.enter_cell(cells, members, scratch)
        for start in range(points.start[index], points.start[index + 1], BATCH):
            chosen = points.order[start : min(start + BATCH, points.start[index + 1])]
            _fill_table(points, chosen, values[:0], no_columns, values[:0], len(members), scratch)
            for lane, point in enumerate(chosen):
                covered[point] = scratch.place[3, lane] > 0
                for row, knot in enumerate(members):
                    if scratch.table[row, lane] > 0:
                        rows[count], knots[count] = point, knot
                        values[count] = scratch.table[row, lane]
                        count += 1
        batch.leave_cell(members, scratch)
    return int(count)
