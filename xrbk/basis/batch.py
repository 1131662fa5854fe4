"""Dense work on a batch of one cell's points.

The table has a row for each of the cell's knots, then a row for each extra column of the data,
and a lane for each point. Points are padded to whole vectors with a weight of zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array, hot, inner
from xrbk.basis.cells import Cells
from xrbk.basis.simd import LANES, constant, exceeds, fma, larger, load, spread, store, totals

BATCH = 96
STRIDE = BATCH + LANES  # keeps the table's rows out of each other's cache sets


class Scratch(NamedTuple):
    place: Array  # (4, STRIDE): x, y, z and the weight of each point
    table: Array
    square: Array  # between the table's rows; its last column stays zero
    knots: Array  # (rows, 3), the cell's own
    runs: Array  # (levels, 2): each level's rows
    level: Array  # (levels, 2): -1 / radius², and the least 1 - d²/radius² that counts as covered
    scale: Array
    row_of: Array  # each knot's row of the table, or the square's last column


@inner
def _aligned(rows: int, columns: int) -> Array:
    memory = np.zeros(rows * columns + 8)
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 8
    return memory[skip : skip + rows * columns].reshape((rows, columns))


@inner
def make_scratch(cells: Cells, extra_rows: int) -> Scratch:
    rows = (cells.longest + extra_rows + 7) // LANES * LANES
    level = np.empty((len(cells.radius), 2))
    for index in range(len(level)):
        level[index, 0] = -1.0 / cells.radius[index] ** 2
        level[index, 1] = 1.0 - (cells.reach[index] / cells.radius[index]) ** 2
    return Scratch(
        _aligned(4, STRIDE),
        _aligned(rows, STRIDE),
        _aligned(rows, rows + LANES),
        np.zeros((rows, 3)),
        np.zeros((len(level), 2), np.int64),
        level,
        _aligned(len(level), LANES),
        np.full(len(cells.knots), rows + LANES - 1, np.uint32),
    )


@hot
def enter_cell(cells: Cells, members: Array, scratch: Scratch) -> None:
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
def leave_cell(members: Array, scratch: Scratch) -> None:
    for knot in members:
        scratch.row_of[knot] = scratch.square.shape[1] - 1


@hot
def evaluate(cells: Cells, scratch: Scratch, count: int) -> None:
    """Fill the knots' rows with weight × (1 - d²/r²)², and zero the weight of uncovered points."""
    place, table, knots, runs = scratch.place, scratch.table, scratch.knots, scratch.runs
    zero, one = constant(0.0), constant(1.0)
    levels, spherical = len(runs), cells.grid.spherical
    enough = constant(levels - 0.5 if cells.needs_all_levels else 0.5)
    for lane in range(0, count, LANES):
        x, y, z = load(place, lane), load(place, STRIDE + lane), load(place, 2 * STRIDE + lane)
        covering = zero
        for level in range(levels):
            curvature = spread(scratch.level, 2 * level)
            total, highest = zero, constant(-np.inf)
            for row in range(runs[level, 0], runs[level, 1]):
                dx, dy = x - spread(knots, 3 * row), y - spread(knots, 3 * row + 1)
                squared = fma(dx, dx, dy * dy)
                if spherical:
                    dz = z - spread(knots, 3 * row + 2)
                    squared = fma(dz, dz, squared)
                height = fma(squared, curvature, one)
                highest = larger(height, highest)
                height = larger(height, zero)
                height = height * height
                total = total + height
                store(table, row * STRIDE + lane, height)
            covering = covering + exceeds(highest, spread(scratch.level, 2 * level + 1))
            scale = one / larger(total, constant(1e-100)) if cells.normalize else one
            store(scratch.scale, level * LANES, scale)
        weight = load(place, 3 * STRIDE + lane) * exceeds(covering, enough)
        store(place, 3 * STRIDE + lane, weight)
        for level in range(levels):
            scale = load(scratch.scale, level * LANES) * weight
            for row in range(runs[level, 0], runs[level, 1]):
                store(table, row * STRIDE + lane, load(table, row * STRIDE + lane) * scale)


@hot
def add_products(scratch: Scratch, rows: int, count: int, fresh: bool) -> None:
    """Add table × table' to the lower half of the square, in tiles that fit the registers."""
    table, square = scratch.table, scratch.square
    width = square.shape[1]
    for i in range(0, rows, 3):
        for j in range(0, min(i + 3, rows), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = constant(0.0)
            for lane in range(0, count, LANES):
                own, other = i * STRIDE + lane, j * STRIDE + lane
                a, b, c = load(table, own), load(table, own + STRIDE), load(table, own + 2 * STRIDE)
                v = load(table, other)
                a0, b0, c0 = fma(a, v, a0), fma(b, v, b0), fma(c, v, c0)
                v = load(table, other + STRIDE)
                a1, b1, c1 = fma(a, v, a1), fma(b, v, b1), fma(c, v, c1)
                v = load(table, other + 2 * STRIDE)
                a2, b2, c2 = fma(a, v, a2), fma(b, v, b2), fma(c, v, c2)
                v = load(table, other + 3 * STRIDE)
                a3, b3, c3 = fma(a, v, a3), fma(b, v, b3), fma(c, v, c3)
            a, b, c = totals(a0, a1, a2, a3), totals(b0, b1, b2, b3), totals(c0, c1, c2, c3)
            at = i * width + j
            if not fresh:
                a = a + load(square, at)
                b = b + load(square, at + width)
                c = c + load(square, at + 2 * width)
            store(square, at, a)
            store(square, at + width, b)
            store(square, at + 2 * width, c)


@hot
def combine(scratch: Scratch, weights: Array, rows: int, count: int, out: Array) -> None:
    """``out = weights @ table``."""
    for lane in range(0, count, LANES):
        total = constant(0.0)
        for row in range(rows):
            total = fma(spread(weights, row), load(scratch.table, row * STRIDE + lane), total)
        store(out, lane, total)


@hot
def quadratic_forms(scratch: Scratch, rows: int, count: int, out: Array) -> None:
    """t'At for each point's column t, where A is the square, zero above its diagonal."""
    table, square = scratch.table, scratch.square
    width = square.shape[1]
    for lane in range(0, count, 2 * LANES):
        first = second = constant(0.0)
        for i in range(0, rows, 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = constant(0.0)
            for j in range(min(i + 4, rows)):
                a, b = load(table, j * STRIDE + lane), load(table, j * STRIDE + lane + LANES)
                v = spread(square, i * width + j)
                a0, b0 = fma(a, v, a0), fma(b, v, b0)
                v = spread(square, (i + 1) * width + j)
                a1, b1 = fma(a, v, a1), fma(b, v, b1)
                v = spread(square, (i + 2) * width + j)
                a2, b2 = fma(a, v, a2), fma(b, v, b2)
                v = spread(square, (i + 3) * width + j)
                a3, b3 = fma(a, v, a3), fma(b, v, b3)
            at = i * STRIDE + lane
            for low, high in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                first = fma(low, load(table, at), first)
                second = fma(high, load(table, at + LANES), second)
                at += STRIDE
        store(out, lane, first)
        store(out, lane + LANES, second)
