"""This module evaluates the basis at the points of one cell, and does dense algebra with that.

The function of a knot with radius r is a bisquare of the distance d from that knot:

    s = (1 - d²/r²)²  for d < r,  and 0 beyond.

A cell's points are taken a *strip* of up to 96 at a time. For a strip, the *table* T holds

    a row for each of the cell's knots:     √w × s
    a row for the constant:                 √w
    a row for each column z of the data:    √w × (z - shift),

where w is a point's weight. So TT' is the strip's share of the weighted sums of products, and c'T
is a prediction. Each point is a column of T, and one *lane* of the vectors in `simd`. A strip is
padded to whole vectors with points of weight zero. `load` and `store` take flat indices, so that
T[row, lane] is at ``row * STRIDE + lane``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import hot, lesser
from xrbk._support import Array
from xrbk.basis.kernels.cells import CellTable
from xrbk.basis.kernels.points import Points
from xrbk.basis.kernels.simd import (
    LANES,
    REGISTER,
    constant,
    exceeds,
    fma,
    larger,
    load,
    load_four,
    load_register,
    spread,
    store,
    totals,
    zero_register,
)

STRIP = 96  # a multiple of LANES that keeps the table small enough for the cache; set by judgement
STRIDE = STRIP + LANES  # the padding keeps the table's rows out of each other's cache sets
# These are the rows of `Workspace.strip`.
X = 0
Y = 1
Z = 2
ROOT_WEIGHT = 3
_CACHE_LINE = 64  # bytes
# A level's sum of functions is raised to this before dividing by it, to avoid 0 / 0.
_LEAST_SUM = 1e-100


class Workspace(NamedTuple):
    """A Workspace holds the arrays for one strip of one cell. It is reused for all of them."""

    strip: Array  # (4, STRIDE), the x, y, z and √w of each point
    table: Array  # (rows, STRIDE), T
    square: Array  # (rows, rows + 4), a matrix between the rows of T, such as TT'
    knots: Array  # (rows, 3), the place in space of each of the cell's knots
    level_rows: Array  # (levels, 2), the first row and the stop row of each level's knots
    curvature: Array  # (levels,), -1 / r²
    least_height: Array  # (levels,), the value of 1 - d²/r² at the edge of what a level covers
    normaliser: Array  # (levels, LANES), one over the sum of a level's functions
    # (m,), each knot's row of T. Knots outside the cell get the number of the square's last
    # column, which TT' leaves at zero. So reading the square for any knot needs no test.
    row_of: Array


def make_workspace(cells: CellTable, extra_rows: int) -> Workspace:
    """Allocate a workspace for the longest list of knots, and so many rows for the data."""
    # The algebra takes three or four rows at a time, and so runs past the last one in use.
    rows = (cells.most_members + extra_rows + 7) // 4 * 4
    square = _aligned_zeros(rows, rows + 4)
    level_count = len(cells.radius)
    return Workspace(
        strip=_aligned_zeros(4, STRIDE),
        table=_aligned_zeros(rows, STRIDE),
        square=square,
        knots=np.zeros((rows, 3)),
        level_rows=np.zeros((level_count, 2), np.int64),
        curvature=-1 / cells.radius**2,
        least_height=1 - (cells.reach / cells.radius) ** 2,
        normaliser=_aligned_zeros(level_count, LANES),
        row_of=np.full(len(cells.knots), square.shape[1] - 1, np.uint32),
    )


def _aligned_zeros(rows: int, columns: int) -> Array:
    """Return a matrix of zeros that starts on a cache line, where vectors load fastest."""
    item_size = np.dtype(float).itemsize
    memory = np.zeros(rows * columns + _CACHE_LINE // item_size)
    start = -memory.ctypes.data % _CACHE_LINE // item_size
    return memory[start : start + rows * columns].reshape(rows, columns)


@hot
def enter_cell(cells: CellTable, members: Array, workspace: Workspace) -> None:
    """Give each of a cell's knots, its ``members``, a row of the table."""
    level_rows = workspace.level_rows
    level_rows[:] = 0
    for row in range(len(members)):
        knot = members[row]
        level = cells.level_of[knot]
        # A level's members are consecutive, and a stop of zero means that none has been met.
        if level_rows[level, 1] == 0:
            level_rows[level, 0] = row
        level_rows[level, 1] = row + 1
        workspace.row_of[knot] = row
        for axis in range(3):
            workspace.knots[row, axis] = cells.knots[knot, axis]


@hot
def leave_cell(members: Array, workspace: Workspace) -> None:
    """Take back the rows that `enter_cell` gave out."""
    for knot in members:
        workspace.row_of[knot] = workspace.square.shape[1] - 1


@hot
def fill_table(
    points: Points,
    chosen: Array,
    root_weight: Array,
    columns: Array,
    shift: Array,
    knot_count: int,
    workspace: Workspace,
) -> None:
    """Fill the table for the strip of ``chosen`` points, in a cell that has been entered.

    ``root_weight`` is √w for all n points, or is empty if all weights are one. ``columns`` is the
    data, of shape (columns, n), and ``shift`` has a number for each column.
    """
    strip = workspace.strip
    table = workspace.table
    count = len(chosen)
    padded_count = (count + LANES - 1) // LANES * LANES
    for lane in range(count):
        point = chosen[lane]
        strip[X, lane] = points.x[point]
        strip[Y, lane] = points.y[point]
        strip[ROOT_WEIGHT, lane] = 1.0
    if len(points.z):
        for lane in range(count):
            strip[Z, lane] = points.z[chosen[lane]]
    if len(root_weight):
        for lane in range(count):
            strip[ROOT_WEIGHT, lane] = root_weight[chosen[lane]]
    for lane in range(count, padded_count):
        strip[ROOT_WEIGHT, lane] = 0.0

    evaluate(points.cells, workspace, count)

    # Unsigned indices spare the loops numba's test for negative ones.
    constant_row = np.uint64(knot_count)
    for lane in range(padded_count):
        table[constant_row, lane] = strip[ROOT_WEIGHT, lane]
    for column in range(len(columns)):
        row = np.uint64(knot_count + 1 + column)
        for lane in range(count):
            shifted = columns[column, chosen[lane]] - shift[column]
            table[row, lane] = shifted * strip[ROOT_WEIGHT, lane]
        for lane in range(count, padded_count):
            table[row, lane] = 0.0


@hot
def evaluate(cells: CellTable, workspace: Workspace, count: int) -> None:
    """Fill the knots' rows of the table with √w × (1 - d²/r²)², for a strip of ``count`` points.

    In a normalised basis, each level's functions are divided by their sum. A point that the basis
    does not cover has its weight set to zero, so that it drops out of every sum.
    """
    strip = workspace.strip
    table = workspace.table
    knots = workspace.knots
    level_rows = workspace.level_rows
    level_count = len(level_rows)
    levels_needed = level_count if cells.needs_all_levels else 1
    zero = constant(0.0)
    one = constant(1.0)
    for lane in range(0, count, LANES):
        x = load(strip, X * STRIDE + lane)
        y = load(strip, Y * STRIDE + lane)
        z = load(strip, Z * STRIDE + lane)
        covering_levels = zero
        for level in range(level_count):
            curvature = spread(workspace.curvature, level)
            least_height = spread(workspace.least_height, level)
            greatest_height = least_height
            level_sum = zero
            for row in range(level_rows[level, 0], level_rows[level, 1]):
                dx = x - spread(knots, 3 * row + X)
                dy = y - spread(knots, 3 * row + Y)
                squared_distance = fma(dx, dx, dy * dy)
                if cells.grid.spherical:
                    dz = z - spread(knots, 3 * row + Z)
                    squared_distance = fma(dz, dz, squared_distance)
                height = fma(squared_distance, curvature, one)  # 1 - d²/r²
                greatest_height = larger(height, greatest_height)
                height = larger(height, zero)
                bisquare = height * height
                level_sum = level_sum + bisquare
                store(table, row * STRIDE + lane, bisquare)
            covering_levels = covering_levels + exceeds(greatest_height, least_height)
            normaliser = one / larger(level_sum, constant(_LEAST_SUM)) if cells.normalize else one
            store(workspace.normaliser, level * LANES, normaliser)

        is_covered = exceeds(covering_levels, constant(levels_needed - 0.5))
        root_weight = load(strip, ROOT_WEIGHT * STRIDE + lane) * is_covered
        store(strip, ROOT_WEIGHT * STRIDE + lane, root_weight)
        for level in range(level_count):
            factor = load(workspace.normaliser, level * LANES) * root_weight
            for row in range(level_rows[level, 0], level_rows[level, 1]):
                store(table, row * STRIDE + lane, load(table, row * STRIDE + lane) * factor)


@hot
def add_products(workspace: Workspace, rows: int, count: int, is_first_strip: bool) -> None:
    """Add TT' to the lower triangle of the square, or overwrite it for a cell's first strip.

    T has so many ``rows`` and ``count`` points. TT' is formed in pieces of 3 × 4, whose twelve sums
    stay in registers. With a, b and c for the rows i, i + 1 and i + 2, the sum ``b2`` is the
    product of b with row j + 2, and so on.
    """
    table = workspace.table
    square = workspace.square
    width = square.shape[1]
    for i in range(0, rows, 3):
        for j in range(0, lesser(i + 3, rows), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = zero_register()
            for lane in range(0, count, REGISTER):
                a = load_register(table, i * STRIDE + lane)
                b = load_register(table, (i + 1) * STRIDE + lane)
                c = load_register(table, (i + 2) * STRIDE + lane)
                other_row = load_register(table, j * STRIDE + lane)
                a0 = fma(a, other_row, a0)
                b0 = fma(b, other_row, b0)
                c0 = fma(c, other_row, c0)
                other_row = load_register(table, (j + 1) * STRIDE + lane)
                a1 = fma(a, other_row, a1)
                b1 = fma(b, other_row, b1)
                c1 = fma(c, other_row, c1)
                other_row = load_register(table, (j + 2) * STRIDE + lane)
                a2 = fma(a, other_row, a2)
                b2 = fma(b, other_row, b2)
                c2 = fma(c, other_row, c2)
                other_row = load_register(table, (j + 3) * STRIDE + lane)
                a3 = fma(a, other_row, a3)
                b3 = fma(b, other_row, b3)
                c3 = fma(c, other_row, c3)
            a_products = totals(a0, a1, a2, a3)
            b_products = totals(b0, b1, b2, b3)
            c_products = totals(c0, c1, c2, c3)
            corner = i * width + j
            if not is_first_strip:
                a_products = a_products + load_four(square, corner)
                b_products = b_products + load_four(square, corner + width)
                c_products = c_products + load_four(square, corner + 2 * width)
            store(square, corner, a_products)
            store(square, corner + width, b_products)
            store(square, corner + 2 * width, c_products)


@hot
def combine_rows(
    workspace: Workspace, coefficients: Array, rows: int, count: int, out: Array
) -> None:
    """Fill ``out`` with c'T, where c is ``coefficients`` and T has the shape (rows, count)."""
    for lane in range(0, count, LANES):
        total = constant(0.0)
        for row in range(rows):
            table_row = load(workspace.table, row * STRIDE + lane)
            total = fma(spread(coefficients, row), table_row, total)
        store(out, lane, total)


@hot
def quadratic_forms(workspace: Workspace, rows: int, count: int, out: Array) -> None:
    """Fill ``out`` with t'At for each of ``count`` points, where t is the point's column of T.

    A is the square. It must be zero above its diagonal, and in the three rows after its ``rows``.
    The sums a, b, c and d are the entries i to i + 3 of At.
    """
    table = workspace.table
    square = workspace.square
    width = square.shape[1]
    for lane in range(0, count, LANES):
        total = constant(0.0)
        for i in range(0, rows, 4):
            a = b = c = d = constant(0.0)
            for j in range(lesser(i + 4, rows)):
                t_j = load(table, j * STRIDE + lane)
                entry = i * width + j
                a = fma(t_j, spread(square, entry), a)
                b = fma(t_j, spread(square, entry + width), b)
                c = fma(t_j, spread(square, entry + 2 * width), c)
                d = fma(t_j, spread(square, entry + 3 * width), d)
            total = fma(a, load(table, i * STRIDE + lane), total)
            total = fma(b, load(table, (i + 1) * STRIDE + lane), total)
            total = fma(c, load(table, (i + 2) * STRIDE + lane), total)
            total = fma(d, load(table, (i + 3) * STRIDE + lane), total)
        store(out, lane, total)
