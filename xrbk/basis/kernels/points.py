"""This module sorts points by the cell that they lie in.

The points of one cell meet the same few knots (see `cells`), so the kernels take them together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.basis.kernels.cells import CellTable, locate


class Points(NamedTuple):
    """These are n points in space, with an order that groups them by cell.

    The points of the cell ``occupied[i]`` are ``order[start[i]:start[i + 1]]``. The order leaves
    out the points that are unusable or in no cell.
    """

    cells: CellTable
    x: Array  # (n,), in the order given
    y: Array
    z: Array  # empty on the plane
    order: Array
    occupied: Array  # the cells that hold a point
    start: Array


def group(cells: CellTable, place: tuple[Array, Array, Array], usable: Array) -> Points:
    """Group the ``usable`` points by cell, with a counting sort. ``place`` is their (x, y, z)."""
    cell_of = locate(cells, *place, usable)
    counts = np.zeros(len(cells.start), np.uint32)  # the last is of the points in no cell
    _count_points(cell_of, counts)
    occupied = np.flatnonzero(counts[:-1])
    start = np.concatenate([[0], np.cumsum(counts[occupied], dtype=np.int64)])
    next_slot = counts  # the array is reused, since there may be far more cells than points
    next_slot[occupied] = start[:-1]
    next_slot[-1] = start[-1]
    order = np.empty(len(cell_of), np.uint32)
    _sort_points(cell_of, next_slot, order)
    return Points(cells, *place, order[: start[-1]], occupied, start)


@kernel
def _count_points(cell_of: Array, counts: Array) -> None:
    """Add to ``counts`` the number of points in each cell, given each point's cell."""
    # Successive pixels of an image often share a cell, so such a run is counted in a register.
    current_cell = np.uint32(0)
    run_length = 0
    for cell in cell_of:
        if cell != current_cell:
            counts[current_cell] += run_length
            current_cell = cell
            run_length = 0
        run_length += 1
    counts[current_cell] += run_length


@kernel
def _sort_points(cell_of: Array, next_slot: Array, order: Array) -> None:
    """Fill ``order`` with the points, cell by cell. ``next_slot`` says where each cell starts."""
    current_cell = np.uint32(0)
    slot = next_slot[current_cell]
    for point in range(len(cell_of)):
        if cell_of[point] != current_cell:
            next_slot[current_cell] = slot
            current_cell = cell_of[point]
            slot = next_slot[current_cell]
        order[slot] = point
        slot = np.uint32(slot + 1)
