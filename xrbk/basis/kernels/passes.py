"""This module has the passes over n points: the sums for a fit, the prediction, and S itself.

S is the (n, m) matrix of the m basis functions at the points, and W holds the points' weights.
Z is [1, columns - shift]: a constant, then the covariates and the response, each less a number near
its mean, which keeps the sums precise.

    accumulate    S'WS, S'WZ and Z'WZ, which are all that a fit needs of the data
    predict       [S Z]c for coefficients c, and the variance of that
    design        S, as a sparse matrix

The first two never form S. Each pass goes cell by cell, since the points of a cell meet the same
few knots, its *members*. It takes those points in *strips*, and fills the dense *table* of each
strip's basis functions and data (see `table`).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.basis.kernels.points import Points, group
from xrbk.basis.kernels.quarters import SUM_OF_Z, add_to_four_quarters, add_to_one_quarter
from xrbk.basis.kernels.table import (
    ROOT_WEIGHT,
    STRIDE,
    STRIP,
    Workspace,
    add_products,
    combine_rows,
    enter_cell,
    fill_table,
    leave_cell,
    make_workspace,
    quadratic_forms,
)
from xrbk.linalg.pattern import Pattern

__all__ = ["Accumulated", "Points", "accumulate", "design", "group", "predict"]


class Accumulated(NamedTuple):
    """These are the sums of one pass, kept only for the knots that the points come near."""

    rows: Array  # those knots, ascending
    lengths: Array  # the length of each one's row in the pattern
    gram: Array  # S'WS, as those rows of the pattern, one after another
    cross: Array  # S'WZ, (rows, columns of Z)
    inner: Array  # Z'WZ
    quarters: Array  # Σw × (1, x, y, z, columns - shift), with a column for each quarter of a cell
    used: int  # the number of points that the basis covers and that have a positive weight
    log_weight: float  # Σ log w over those


class _Totals(NamedTuple):
    """These are the arrays of `Accumulated` being filled, and each knot's place in them."""

    gram: Array
    cross: Array
    inner: Array
    quarters: Array  # (occupied cells, sums, quarters of a cell)
    cross_row_of: Array  # (m,), each knot's row of ``cross``
    gram_start: Array  # for each row of ``cross``, where that knot's row starts in ``gram``


def accumulate(
    pattern: Pattern, points: Points, root_weight: Array, columns: Array, shift: Array
) -> Accumulated:
    """Sum S'WS, S'WZ and Z'WZ over the points.

    ``root_weight`` is √w, of shape (n,), or is empty if all weights are one. ``columns`` has the
    shape (columns, n), and ``shift`` has a number for each column.
    """
    cells = points.cells
    z_count = 1 + len(columns)
    is_near = np.zeros(pattern.size, bool)
    _flag_members(points.occupied, cells.start, cells.members, is_near)
    rows = np.flatnonzero(is_near)
    lengths = pattern.indptr[rows + 1] - pattern.indptr[rows]
    cross_row_of = np.empty(pattern.size, np.uint32)
    cross_row_of[rows] = np.arange(len(rows))
    sums_per_quarter = SUM_OF_Z + z_count
    quarters_per_cell = 1 if cells.quartered else 4
    totals = _Totals(
        gram=np.zeros(lengths.sum()),
        cross=np.zeros((len(rows), z_count)),
        inner=np.zeros((z_count, z_count)),
        quarters=np.zeros((len(points.occupied), sums_per_quarter, quarters_per_cell)),
        cross_row_of=cross_row_of,
        gram_start=np.cumsum(lengths) - lengths,
    )
    workspace = make_workspace(cells, z_count)
    used, log_weight = _accumulate(pattern, points, root_weight, columns, shift, workspace, totals)
    quarters = totals.quarters.transpose(1, 0, 2).reshape(sums_per_quarter, -1)
    return Accumulated(
        rows, lengths, totals.gram, totals.cross, totals.inner, quarters, used, log_weight
    )


@kernel
def _flag_members(occupied: Array, start: Array, members: Array, flags: Array) -> None:
    """Set the flag of each knot that is a member of an ``occupied`` cell."""
    for cell in occupied:
        for slot in range(start[cell], start[cell + 1]):
            flags[members[slot]] = True


@kernel
def _accumulate(
    pattern: Pattern,
    points: Points,
    root_weight: Array,
    columns: Array,
    shift: Array,
    workspace: Workspace,
    totals: _Totals,
) -> tuple[int, float]:
    """Fill the ``totals`` for `accumulate`, and return the number of points used and Σ log w."""
    cells = points.cells
    strip = workspace.strip
    square = workspace.square
    z_count = 1 + len(columns)
    used = 0
    log_weight = 0.0
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knot_count = len(members)
        enter_cell(cells, members, workspace)

        # Sum the products of the table's rows over the cell's points, into the square.
        first = points.start[index]
        stop = points.start[index + 1]
        for strip_start in range(first, stop, STRIP):
            chosen = points.order[strip_start : lesser(strip_start + STRIP, stop)]
            count = len(chosen)
            fill_table(points, chosen, root_weight, columns, shift, knot_count, workspace)
            add_products(workspace, knot_count + z_count, count, strip_start == first)
            quarters = totals.quarters[index]
            if cells.quartered:
                add_to_one_quarter(strip, count, quarters)
            else:
                add_to_four_quarters(cells, workspace, knot_count, z_count, count, quarters)
            for lane in range(count):
                used += strip[ROOT_WEIGHT, lane] > 0
            if len(root_weight):
                for lane in range(count):
                    if strip[ROOT_WEIGHT, lane] > 0:
                        log_weight += 2.0 * np.log(strip[ROOT_WEIGHT, lane])

        # The square is now the lower triangle of the cell's [S Z]'W[S Z]. Add it to the totals.
        for row in range(np.uint64(knot_count)):
            knot = members[row]
            cross_row = totals.cross_row_of[knot]
            pattern_start = np.uint64(pattern.indptr[knot])
            gram_start = np.uint64(totals.gram_start[cross_row])
            for entry in range(np.uint64(pattern.indptr[knot + 1] - pattern.indptr[knot])):
                # A knot outside this cell points at the square's column of zeros.
                other_row = workspace.row_of[pattern.indices[pattern_start + entry]]
                totals.gram[gram_start + entry] += square[row, other_row]
            for column in range(z_count):
                totals.cross[cross_row, column] += square[knot_count + column, row]
        for column in range(z_count):
            if column and cells.quartered:
                # A column's product with the constant is its weighted sum.
                weighted_sum = square[knot_count + column, knot_count]
                totals.quarters[index, SUM_OF_Z + column, 0] = weighted_sum
            for other_column in range(z_count):
                later_row = knot_count + greater(column, other_column)
                earlier_row = knot_count + lesser(column, other_column)
                totals.inner[column, other_column] += square[later_row, earlier_row]
        leave_cell(members, workspace)
    return used, log_weight


def predict(
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    weights: Array,
    spread: tuple[Array, Array] | None,
) -> Array:
    """Return t'c at each point, for each row c of ``weights``, and then a variance if asked.

    t = [a, 1, columns - shift], where a is the m basis functions at the point. ``spread`` asks for
    the variance a'Ca + |F't|², and is the pair (C, F). C is a covariance between the knots, on the
    pattern. The *loadings* F have a row for each entry of t, and carry the trend's uncertainty.
    They are kept apart from C because their entries can be huge and cancel.

    The result has a row for each c, a last row for any variance, and a column for each point.
    It is NaN where the basis does not cover a point.
    """
    if spread is None:
        covariance = np.empty(0)
        loadings = np.empty((0, 0))
        result_rows = len(weights)
    else:
        covariance, loadings = spread
        result_rows = len(weights) + 1
    workspace = make_workspace(points.cells, 1 + len(columns))
    scratch = _PredictionScratch(
        coefficients=np.empty((len(weights) + loadings.shape[1], len(workspace.table))),
        combination=np.empty(STRIDE),
        variance=np.empty(STRIDE),
    )
    out = np.full((result_rows, len(points.x)), np.nan)
    _predict(
        pattern, points, columns, shift, weights, covariance, loadings, workspace, scratch, out
    )
    return out


class _PredictionScratch(NamedTuple):
    """These are the work arrays that a prediction needs besides the table."""

    coefficients: Array  # each c and then each column of F, at the rows of one cell's table
    combination: Array  # one of those times the table, for each point of a strip
    variance: Array  # for each point of a strip


@kernel
def _predict(
    pattern: Pattern,
    points: Points,
    columns: Array,
    shift: Array,
    weights: Array,
    covariance: Array,
    loadings: Array,
    workspace: Workspace,
    scratch: _PredictionScratch,
    out: Array,
) -> None:
    """Fill ``out`` with t'c and a'Ca + |F't|², as `predict` describes."""
    coefficients, combination, variance = scratch
    cells = points.cells
    strip = workspace.strip
    z_count = 1 + len(columns)
    mean_count = len(weights)
    wants_variance = len(out) > mean_count
    unweighted = shift[:0]  # an empty array, which a kernel cannot allocate
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        knot_count = len(members)
        row_count = knot_count + z_count
        enter_cell(cells, members, workspace)

        # Gather the cell's part of c, F and C. The entries for Z are counted from the end of t.
        for row in range(row_count):
            entry_of_t = np.int64(members[row]) if row < knot_count else row - row_count
            for vector in range(mean_count):
                coefficients[vector, row] = weights[vector, entry_of_t]
            for vector in range(mean_count, len(coefficients)):
                coefficients[vector, row] = loadings[entry_of_t, vector - mean_count]
        if wants_variance:
            _gather_covariance(pattern, members, covariance, workspace)

        stop = points.start[index + 1]
        for strip_start in range(points.start[index], stop, STRIP):
            chosen = points.order[strip_start : lesser(strip_start + STRIP, stop)]
            count = len(chosen)
            # The strip's weights come back as one where the basis covers a point, and else zero.
            fill_table(points, chosen, unweighted, columns, shift, knot_count, workspace)
            if wants_variance:
                quadratic_forms(workspace, knot_count, count, variance)
            for vector in range(len(coefficients)):
                combine_rows(workspace, coefficients[vector], row_count, count, combination)
                is_loading = vector >= mean_count
                for lane in range(count):
                    if is_loading:
                        variance[lane] += combination[lane] ** 2
                    elif strip[ROOT_WEIGHT, lane] > 0:
                        out[vector, chosen[lane]] = combination[lane]
            if wants_variance:
                for lane in range(count):
                    if strip[ROOT_WEIGHT, lane] > 0:
                        out[mean_count, chosen[lane]] = greater(variance[lane], 0.0)
        leave_cell(members, workspace)


@hot
def _gather_covariance(
    pattern: Pattern, members: Array, covariance: Array, workspace: Workspace
) -> None:
    """Fill the square with the lower triangle of C for a cell's knots, doubled off the diagonal.

    That triangle has the same quadratic form as the full matrix.
    """
    square = workspace.square
    square[: len(members) + 3] = 0.0  # `quadratic_forms` reads up to three more rows
    for row, knot in enumerate(members):
        for entry in range(np.uint64(pattern.indptr[knot]), np.uint64(pattern.indptr[knot + 1])):
            # A knot outside this cell lands in the square's last column, which is not read.
            square[row, workspace.row_of[pattern.indices[entry]]] = 2.0 * covariance[entry]
        square[row, row] *= 0.5


def design(points: Points) -> tuple[Array, Array, Array, Array]:
    """Return the rows, columns and values of S's entries, and which points the basis covers."""
    start = points.cells.start
    member_counts = start[points.occupied + 1] - start[points.occupied]
    most_entries = member_counts @ np.diff(points.start)
    rows = np.empty(most_entries, np.int32)
    knots = np.empty(most_entries, np.int32)
    values = np.empty(most_entries)
    covered = np.zeros(len(points.x), bool)
    workspace = make_workspace(points.cells, extra_rows=1)
    count = _design(points, np.empty((0, 0)), workspace, rows, knots, values, covered)
    return rows[:count], knots[:count], values[:count], covered


@kernel
def _design(
    points: Points,
    no_columns: Array,
    workspace: Workspace,
    rows: Array,
    knots: Array,
    values: Array,
    covered: Array,
) -> int:
    """Fill the last four arrays for `design`, and return the number of entries."""
    cells = points.cells
    empty = values[:0]  # there are no weights and no shift, and a kernel cannot allocate
    entry = 0
    for index, cell in enumerate(points.occupied):
        members = cells.members[cells.start[cell] : cells.start[cell + 1]]
        enter_cell(cells, members, workspace)
        stop = points.start[index + 1]
        for strip_start in range(points.start[index], stop, STRIP):
            chosen = points.order[strip_start : lesser(strip_start + STRIP, stop)]
            fill_table(points, chosen, empty, no_columns, empty, len(members), workspace)
            for lane, point in enumerate(chosen):
                covered[point] = workspace.strip[ROOT_WEIGHT, lane] > 0
                for row, knot in enumerate(members):
                    if workspace.table[row, lane] > 0:
                        rows[entry] = point
                        knots[entry] = knot
                        values[entry] = workspace.table[row, lane]
                        entry += 1
        leave_cell(members, workspace)
    return entry
