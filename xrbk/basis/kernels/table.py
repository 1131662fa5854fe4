"""Dense work on a batch of one cell's points.

The table has a row for each of the cell's knots, then a row for each extra column of the data,
and a lane for each point. Points are padded to whole vectors with a weight of zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, lesser
from xrbk._support import Array
from xrbk.basis.kernels.cells import CellTable, middle_of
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

BATCH = 96
STRIDE = BATCH + LANES  # keeps the table's rows out of each other's cache sets


class Workspace(NamedTuple):
    place: Array  # (4, STRIDE): x, y, z and the weight of each point
    table: Array
    square: Array  # between the table's rows; its last column stays zero
    knots: Array  # (rows, 3), the cell's own
    runs: Array  # (levels, 2): each level's rows
    level: Array  # (levels, 2): -1 / radius², and the least 1 - d²/radius² that counts as covered
    scale: Array
    row_of: Array  # each knot's row of the table, or the square's last column


def _aligned(rows: int, columns: int) -> Array:
    memory = np.zeros(rows * columns + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + rows * columns].reshape(rows, columns)


def make_scratch(cells: CellTable, extra_rows: int) -> Workspace:
    rows, levels = (cells.longest + extra_rows + 7) // 4 * 4, len(cells.radius)
    return Workspace(
        _aligned(4, STRIDE),
        _aligned(rows, STRIDE),
        _aligned(rows, rows + 4),
        np.zeros((rows, 3)),
        np.zeros((levels, 2), np.int64),
        np.column_stack([-1 / cells.radius**2, 1 - (cells.reach / cells.radius) ** 2]),
        _aligned(levels, LANES),
        np.full(len(cells.knots), rows + 3, np.uint32),
    )


@hot
def enter_cell(cells: CellTable, members: Array, scratch: Workspace) -> None:
    runs, knots = scratch.runs, scratch.knots
    runs[:] = 0
    for row in range(len(members)):
        knot = members[row]
        level = cells.level[knot]
        if runs[level, 1] == 0:
            runs[level, 0] = row
        runs[level, 1] = row + 1
        scratch.row_of[knot] = row
        for axis in range(3):
            knots[row, axis] = cells.knots[knot, axis]


@hot
def leave_cell(members: Array, scratch: Workspace) -> None:
    for knot in members:
        scratch.row_of[knot] = scratch.square.shape[1] - 1


@hot
def evaluate(cells: CellTable, scratch: Workspace, count: int) -> None:
    """Fill the knots' rows with weight × (1 - d²/r²)², and zero the weight of uncovered points."""
    place, table, knots, runs = scratch.place, scratch.table, scratch.knots, scratch.runs
    zero, one, tiny = constant(0.0), constant(1.0), constant(1e-100)
    levels, spherical = len(runs), cells.grid.spherical
    enough = constant(levels - 0.5 if cells.needs_all_levels else 0.5)
    for lane in range(0, count, LANES):
        x, y, z = load(place, lane), load(place, STRIDE + lane), load(place, 2 * STRIDE + lane)
        covering = zero
        for level in range(levels):
            curvature = spread(scratch.level, 2 * level)
            highest = least = spread(scratch.level, 2 * level + 1)
            total = zero
            for row in range(runs[level, 0], runs[level, 1]):
                dx, dy = x - spread(knots, 3 * row), y - spread(knots, 3 * row + 1)
                squared = fma(dx, dx, dy * dy)
                if spherical:
                    dz = z - spread(knots, 3 * row + 2)
                    squared = fma(dz, dz, squared)
                height = fma(squared, curvature, one)
                highest, height = larger(height, highest), larger(height, zero)
                total = total + height * height
                store(table, row * STRIDE + lane, height * height)
            covering = covering + exceeds(highest, least)
            store(
                scratch.scale, level * LANES, one / larger(total, tiny) if cells.normalize else one
            )
        weight = load(place, 3 * STRIDE + lane) * exceeds(covering, enough)
        store(place, 3 * STRIDE + lane, weight)
        for level in range(levels):
            scale = load(scratch.scale, level * LANES) * weight
            for row in range(runs[level, 0], runs[level, 1]):
                store(table, row * STRIDE + lane, load(table, row * STRIDE + lane) * scale)


@hot
def add_products(scratch: Workspace, rows: int, count: int, fresh: bool) -> None:
    """Add table × table' to the lower half of the square, in tiles that fit the registers."""
    table, square = scratch.table, scratch.square
    width = square.shape[1]
    for i in range(0, rows, 3):
        for j in range(0, lesser(i + 3, rows), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = zero_register()
            for lane in range(0, count, REGISTER):
                own, other = i * STRIDE + lane, j * STRIDE + lane
                a, b = load_register(table, own), load_register(table, own + STRIDE)
                c = load_register(table, own + 2 * STRIDE)
                v = load_register(table, other)
                a0, b0, c0 = fma(a, v, a0), fma(b, v, b0), fma(c, v, c0)
                v = load_register(table, other + STRIDE)
                a1, b1, c1 = fma(a, v, a1), fma(b, v, b1), fma(c, v, c1)
                v = load_register(table, other + 2 * STRIDE)
                a2, b2, c2 = fma(a, v, a2), fma(b, v, b2), fma(c, v, c2)
                v = load_register(table, other + 3 * STRIDE)
                a3, b3, c3 = fma(a, v, a3), fma(b, v, b3), fma(c, v, c3)
            a, b, c = totals(a0, a1, a2, a3), totals(b0, b1, b2, b3), totals(c0, c1, c2, c3)
            at = i * width + j
            if not fresh:
                a = a + load_four(square, at)
                b = b + load_four(square, at + width)
                c = c + load_four(square, at + 2 * width)
            store(square, at, a)
            store(square, at + width, b)
            store(square, at + 2 * width, c)


@hot
def combine(scratch: Workspace, weights: Array, rows: int, count: int, out: Array) -> None:
    """``out = weights @ table``."""
    for lane in range(0, count, LANES):
        total = constant(0.0)
        for row in range(rows):
            total = fma(spread(weights, row), load(scratch.table, row * STRIDE + lane), total)
        store(out, lane, total)


@hot
def quadratic_forms(scratch: Workspace, rows: int, count: int, out: Array) -> None:
    """t'At for each point's column t, where A is the square, zero above its diagonal."""
    table, square = scratch.table, scratch.square
    width = square.shape[1]
    for lane in range(0, count, LANES):
        total = constant(0.0)
        for i in range(0, rows, 4):
            a = b = c = d = constant(0.0)
            for j in range(lesser(i + 4, rows)):
                value, at = load(table, j * STRIDE + lane), i * width + j
                a = fma(value, spread(square, at), a)
                b = fma(value, spread(square, at + width), b)
                c = fma(value, spread(square, at + 2 * width), c)
                d = fma(value, spread(square, at + 3 * width), d)
            at = i * STRIDE + lane
            total = fma(b, load(table, at + STRIDE), fma(a, load(table, at), total))
            total = fma(c, load(table, at + 2 * STRIDE), total)
            total = fma(d, load(table, at + 3 * STRIDE), total)
        store(out, lane, total)


@hot
def add_to_middle(place: Array, count: int, out: Array) -> None:
    """Add Σw × (1, x, y, z) to the first four of ``out``."""
    total = x = y = z = constant(0.0)
    for lane in range(0, count, LANES):
        weight = load(place, 3 * STRIDE + lane)
        weight = weight * weight
        total, x = total + weight, fma(weight, load(place, lane), x)
        y = fma(weight, load(place, STRIDE + lane), y)
        z = fma(weight, load(place, 2 * STRIDE + lane), z)
    store(out, 0, load_four(out, 0) + totals(total, x, y, z))


@hot
def add_to_quarters(
    cells: CellTable, scratch: Workspace, first: int, extra: int, count: int, out: Array
) -> None:
    """Add Σw × (1, x, y, z, the columns) to ``out``, with a column for each quarter cell.

    The table's ``extra`` rows from ``first`` on are the constant and the columns.
    """
    place, table = scratch.place, scratch.table
    face, across, up = middle_of(cells.grid, place[0, 0], place[1, 0], place[2, 0])
    along_u, along_v = (3 - face // 2) % 3 * STRIDE, (4 - face // 2) % 3 * STRIDE
    for row in range(3 + extra):
        if row == 3 and not cells.grid.spherical:
            continue
        placed = 0 < row < 4
        source = place if placed else table
        start = (row - 1 if placed else first + greater(row - 3, 0)) * STRIDE
        a = b = c = d = constant(0.0)
        for lane in range(0, count, LANES):
            root = load(place, 3 * STRIDE + lane)
            value = load(source, start + lane) * (root * root if placed else root)
            east = value * exceeds(load(place, along_u + lane), constant(across))
            west, north = value - east, exceeds(load(place, along_v + lane), constant(up))
            a, b = a + (west - west * north), b + (east - east * north)
            c, d = fma(west, north, c), fma(east, north, d)
        store(out, 4 * row, load_four(out, 4 * row) + totals(a, b, c, d))
