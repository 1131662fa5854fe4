"""This module lists, for each cell of a grid, the knots whose basis functions reach into it.

The cells are squares about as wide as the finest spacing between knots (see `grid`). A point then
needs only the short list of its own cell, its *members*, in place of all m knots. All the points of
one cell share that list, so their part of the basis matrix S is a small dense block.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, kernel
from xrbk._support import Array
from xrbk.basis.kernels.grid import (
    BLOCK,
    Grid,
    add_quarter_numbers,
    cell_count,
    cells_around,
    find_cells,
    lay_grid,
)
from xrbk.basis.levels import Level

# Cells are widened until no level's Σ (extent / width)² exceeds this many for each knot of the
# basis, so that they cannot far outnumber the knots. Set by judgement.
_MOST_CELLS_PER_KNOT = 16


class CellTable(NamedTuple):
    """A CellTable holds all that a compiled kernel must know of a basis to evaluate it."""

    grid: Grid
    start: Array  # (cells + 1,); the members of cell c are members[start[c]:start[c + 1]]
    members: Array  # knot numbers, which go from the widest level to the narrowest in each cell
    knots: Array  # (m, 3), in space
    level_of: Array  # (m,), each knot's level, that is, its resolution
    radius: Array  # (levels,), at which a level's functions fall to zero
    reach: Array  # (levels,); a level covers the points within this distance of one of its knots
    normalize: bool  # whether each level's functions are divided by their sum
    needs_all_levels: bool  # whether a point must be covered by every level, or just by one
    most_members: int  # of any one cell
    quartered: bool  # whether these cells are half as wide as usual


def index_cells(
    levels: Sequence[Level],
    spherical: bool,
    normalize: bool,
    needs_all_levels: bool,
    quartered: bool,
) -> CellTable:
    """Lay cells over the levels' knots, and list the members of each. See `CellTable`."""
    knots = np.concatenate([level.knots for level in levels])
    level_of = np.repeat(np.arange(len(levels)), [len(level.knots) for level in levels])
    radius = np.array([level.radius for level in levels])
    reach = np.array([level.reach for level in levels])
    extent = np.maximum(radius, reach)[level_of]  # how far from each knot it matters

    # If a point needs every level, then cells are needed only where the finest one is.
    finest = int(np.argmin(radius))
    needs_cells = level_of == finest if needs_all_levels else np.ones(len(knots), bool)
    squared_extents = np.bincount(level_of[needs_cells], extent[needs_cells] ** 2)
    least_width = float(np.sqrt(squared_extents.max() / (_MOST_CELLS_PER_KNOT * len(knots))))
    width = max(levels[finest].spacing, least_width)
    if quartered:
        width /= 2
    grid = lay_grid(knots[needs_cells], extent[needs_cells], width, spherical)

    # This is a counting sort: the first call counts each cell's members, the second stores them.
    widest_first = np.argsort(-radius[level_of], kind="stable")
    counts = np.zeros(cell_count(grid) + 1, np.int64)
    _list_members(grid, knots, extent, widest_first, counts[1:], np.empty(0, np.uint32))
    start = np.cumsum(counts)
    members = np.empty(start[-1], np.uint32)
    _list_members(grid, knots, extent, widest_first, start.copy(), members)
    return CellTable(
        grid=grid,
        start=start,
        members=members,
        knots=knots,
        level_of=level_of.astype(np.int32),
        radius=radius,
        reach=reach,
        normalize=normalize,
        needs_all_levels=needs_all_levels,
        most_members=int(counts.max()),
        quartered=quartered,
    )


@kernel
def _list_members(
    grid: Grid, knots: Array, extent: Array, order: Array, next_slot: Array, members: Array
) -> None:
    """Store each knot at the ``next_slot`` of every cell within its ``extent``, and advance that.

    The knots are taken in the given ``order``. If ``members`` is empty, they are only counted.
    """
    for knot in order:
        squared_extent = (extent[knot] / grid.width) ** 2
        for face in range(len(grid.origin)):
            u, v, left, right, bottom, top = cells_around(grid, face, knots[knot], extent[knot])
            for row in range(bottom, top):
                row_start = grid.first_block[face] + row // BLOCK * (grid.shape[face, 0] // BLOCK)
                # The gaps are from the knot to the nearest point of the cell, in cell widths.
                v_gap = greater(abs(v - row - 0.5) - 0.5, 0.0)
                for column in range(left, right):
                    first_cell = grid.first_cell[row_start + column // BLOCK]
                    u_gap = greater(abs(u - column - 0.5) - 0.5, 0.0)
                    if first_cell >= 0 and v_gap**2 + u_gap**2 <= squared_extent:
                        cell = first_cell + row % BLOCK * BLOCK + column % BLOCK
                        if len(members):
                            members[next_slot[cell]] = knot
                        next_slot[cell] += 1


def locate(cells: CellTable, x: Array, y: Array, z: Array, usable: Array) -> Array:
    """Return the cell of each point (x, y, z). On the plane, z is not read.

    A point that is unusable, not finite or far from every knot gets one past the last cell.
    """
    cell_of = np.empty(len(x), np.uint32)
    find_cells(cells.grid, x, y, z, usable, len(cells.start) - 1, cell_of)
    return cell_of


def locate_quarter(cells: CellTable, x: Array, y: Array, z: Array) -> Array:
    """Return 4 × each point's cell, plus the quarter of that cell in which the point lies."""
    x = np.ascontiguousarray(x)
    y = np.ascontiguousarray(y)
    z = np.ascontiguousarray(z)
    numbers = 4 * locate(cells, x, y, z, np.ones(len(x), bool)).astype(np.int64)
    add_quarter_numbers(cells.grid, x, y, z, numbers)
    return numbers
