"""Passes over points, cell by cell: the sums, their mirror the prediction, and S itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array, hot, kernel
from xrbk.basis import batch
from xrbk.basis.batch import BATCH, STRIDE, Scratch
from xrbk.basis.cells import Cells, locate
from xrbk.basis.simd import LANES
from xrbk.linalg.pattern import Pattern


class Points(NamedTuple):
    """Points in space, with the order that groups the usable ones by cell."""

    x: Array
    y: Array
    z: Array
    order: Array
    cells: Array  # those that hold a point
    start: Array  # of each of those in ``order``


def group(cells: Cells, place: tuple[Array, Array, Array], usable: Array) -> Points:
    cell_of = locate(cells.grid, *place, usable)
    return Points(*place, *_counting_sort(cell_of, len(cells.start) - 1))


@kernel
def _counting_sort(cell_of: Array, count: int) -> tuple[Array, Array, Array]:
    filled = np.zeros(count, np.uint32)
    for cell in cell_of:
        if cell >= 0:
            filled[np.uint32(cell)] += 1
    occupied = np.flatnonzero(filled)
    start = np.zeros(len(occupied) + 1, np.int64)
    for index, cell in enumerate(occupied):
        start[index + 1] = start[index] + filled[cell]
        filled[cell] = start[index]
    order = np.empty(start[-1], np.uint32)
    for point in range(len(cell_of)):
        if cell_of[point] >= 0:
            cell = np.uint32(cell_of[point])
            order[filled[cell]] = point
            filled[cell] += 1
    return order, occupied, start


@hot
def _fill_table(
    cells: Cells,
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
    batch.evaluate(cells, scratch, count)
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
def touched_knots(cells: Cells, points: Points) -> Array:
    touched = np.zeros(len(cells.knots), np.bool_)
    for cell in points.cells:
        for place in range(cells.start[cell], cells.start[cell + 1]):
            touched[cells.members[place]] = True
    return np.flatnonzero(touched)


@kernel
def accumulate(
    cells: Cells,
    pattern: Pattern,
    points: Points,
    root_weight: Array,
    columns: Array,
    shift: Array,
    rows: Array,
) -> tuple[Array, Array, Array, int, float]:
    """S'WS and S'WZ on the given ``rows``, Z'WZ, the count and Σ log w, for Z = [1, columns - shift]."""
    extra = len(columns) + 1
    scratch = batch.make_scratch(cells, extra)
    square, row_of = scratch.square, scratch.row_of
    indptr, indices = pattern
    slot = np.empty(len(cells.knots), np.uint32)
    offset = np.zeros(len(rows) + 1, np.int64)
    for index, knot in enumerate(rows):
        slot[knot] = index
        offset[index + 1] = offset[index] + indptr[knot + 1] - indptr[knot]
    gram, cross, inner = (
        np.zeros(offset[-1]),
        np.zeros((len(rows), extra)),
        np.zeros((extra, extra)),
    )
    used, log_weight = 0, 0.0
    for index, cell in enumerate(points.cells):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knots = len(members)
        batch.enter_cell(cells, members, scratch)
        first, stop = points.start[index], points.start[index + 1]
        for start in range(first, stop, BATCH):
            chosen = points.order[start : min(start + BATCH, stop)]
            _fill_table(cells, points, chosen, root_weight, columns, shift, knots, scratch)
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
        for column in range(extra):
            for other in range(extra):
                inner[column, other] += square[
                    knots + max(column, other), knots + min(column, other)
                ]
        batch.leave_cell(members, scratch)
    return gram, cross, inner, used, log_weight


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


@kernel
def predict(
    cells: Cells,
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    coefficients: Array,
    covariance: Array,
    trend_covariance: Array,
    out: Array,
) -> None:
    """Write t'c for each row c of ``coefficients``, then t'Ct if ``out`` has a row left.

    t = [basis, 1, columns - shift] at a point. C is ``covariance`` between knots, on the pattern, and
    ``trend_covariance`` from every coefficient to the trend's. Uncovered points are left alone.
    """
    extra, fields = len(columns) + 1, len(coefficients)
    scratch = batch.make_scratch(cells, extra)
    local, result = np.empty((fields, len(scratch.table))), np.empty(STRIDE)
    unweighted, place = np.empty(0), scratch.place
    for index, cell in enumerate(points.cells):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knots = len(members)
        batch.enter_cell(cells, members, scratch)
        for field in range(fields):
            for row in range(knots):
                local[field, row] = coefficients[field, members[row]]
            for column in range(extra):
                local[field, knots + column] = coefficients[field, column - extra]
        if len(out) > fields:
            _gather_covariance(pattern, members, covariance, trend_covariance, scratch)
        for start in range(points.start[index], points.start[index + 1], BATCH):
            chosen = points.order[start : min(start + BATCH, points.start[index + 1])]
            _fill_table(cells, points, chosen, unweighted, columns, shift, knots, scratch)
            for field in range(len(out)):
                if field < fields:
                    batch.combine(scratch, local[field], knots + extra, len(chosen), result)
                else:
                    batch.quadratic_forms(scratch, knots + extra, len(chosen), result)
                for lane in range(len(chosen)):
                    if place[3, lane] > 0:
                        out[field, chosen[lane]] = result[lane]
        batch.leave_cell(members, scratch)


@kernel
def design(cells: Cells, points: Points) -> tuple[Array, Array, Array, Array]:
    """The rows, columns and values of S, and which points are covered."""
    scratch = batch.make_scratch(cells, 1)
    most = 0
    for index, cell in enumerate(points.cells):
        most += (cells.start[cell + 1] - cells.start[cell]) * (
            points.start[index + 1] - points.start[index]
        )
    rows, knots, values = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    covered = np.zeros(len(points.x), np.bool_)
    unweighted, no_columns, count = np.empty(0), np.empty((0, 0)), 0
    for index, cell in enumerate(points.cells):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        batch.enter_cell(cells, members, scratch)
        for start in range(points.start[index], points.start[index + 1], BATCH):
            chosen = points.order[start : min(start + BATCH, points.start[index + 1])]
            _fill_table(
                cells, points, chosen, unweighted, no_columns, unweighted, len(members), scratch
            )
            for lane, point in enumerate(chosen):
                covered[point] = scratch.place[3, lane] > 0
                for row, knot in enumerate(members):
                    if scratch.table[row, lane] > 0:
                        rows[count], knots[count] = point, knot
                        values[count] = scratch.table[row, lane]
                        count += 1
        batch.leave_cell(members, scratch)
    return rows[:count], knots[:count], values[:count], covered
