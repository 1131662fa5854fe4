"""This module finds the pairs of knots for which the matrix M = G + Q can have an entry.

The Gram matrix G = S'V⁻¹S has one where two basis functions overlap, that is, where their knots are
closer than the sum of their radii. The Markov prior's precision Q is the square of a matrix that
links neighbours on the lattice, so it has one for knots that are at most two links apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.basis.kernels.cells import CellTable
from xrbk.linalg.pattern import Pattern

# This is a first guess at the length of the pattern, which is doubled as needed.
_ENTRIES_PER_KNOT = 32
# On a lattice, many functions just touch. This margin keeps rounding from making those overlap.
_TOUCHING_MARGIN = 1e-7


class _Lists(NamedTuple):
    """These are lists of numbers, one for each knot k: ``items[start[k]:start[k + 1]]``."""

    start: Array
    items: Array

    @classmethod
    def of(cls, matrix: sp.csr_array | sp.csc_array) -> _Lists:
        """Return a compressed matrix's lists, in the one integer type that the kernel takes."""
        return cls(np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64))


def overlaps(cells: CellTable, neighbours: sp.csr_array) -> Pattern:
    """Return the pattern of M. ``neighbours`` is the lattices' (m, m) graph, with its diagonal.

    A pair is stored in the row of the knot that comes later in the cells' lists. That is the one
    with the narrower function, so the rows are short.
    """
    knot_count = len(cells.knots)
    flags = np.ones(len(cells.members), bool)
    shape = (len(cells.start) - 1, knot_count)
    membership = sp.csr_array((flags, cells.members.view(np.int32), cells.start), shape)
    cells_of = _Lists.of(membership.tocsc())
    neighbours_of = _Lists.of(neighbours)
    radius = cells.radius[cells.level_of]
    met_by = np.full(knot_count, -1, np.int32)
    indptr = np.zeros(knot_count + 1, np.int64)
    indices = np.empty(_ENTRIES_PER_KNOT * knot_count, np.uint32)
    next_row = 0
    while True:
        next_row = _fill_rows(
            next_row, cells, radius, cells_of, neighbours_of, met_by, indptr, indices
        )
        if next_row == knot_count:
            return Pattern(indptr, indices[: indptr[-1]].copy())
        indices = np.concatenate([indices, indices])


@kernel
def _fill_rows(
    first_row: int,
    cells: CellTable,
    radius: Array,
    cells_of: _Lists,
    neighbours_of: _Lists,
    met_by: Array,
    indptr: Array,
    indices: Array,
) -> int:
    """Fill the pattern from ``first_row`` on, and return the first row that is not done.

    A kernel cannot allocate, so this stops early when ``indices`` might overflow. ``radius`` is
    each knot's. ``met_by`` is the last row that examined each knot, which prevents repeats.
    """
    knots = cells.knots
    link_start, links = neighbours_of
    for row in range(first_row, len(knots)):
        next_entry = indptr[row]
        if next_entry + len(knots) > len(indices):
            return row
        # The prior's entries are for the neighbours of neighbours.
        for neighbour in links[link_start[row] : link_start[row + 1]]:
            for link in range(link_start[neighbour], link_start[neighbour + 1]):
                linked = links[link]
                if linked <= row and met_by[linked] != row:
                    met_by[linked] = row
                    indices[next_entry] = linked
                    next_entry += 1
        # The Gram matrix's entries are for knots that come earlier in one of this knot's cells.
        for cell in cells_of.items[cells_of.start[row] : cells_of.start[row + 1]]:
            for slot in range(cells.start[cell], cells.start[cell + 1]):
                other = cells.members[np.uint64(slot)]
                if other == row:
                    break
                if met_by[other] != row:
                    met_by[other] = row
                    squared_distance = 0.0
                    for axis in range(3):
                        squared_distance += (knots[row, axis] - knots[other, axis]) ** 2
                    touching_distance = radius[row] + radius[other]
                    if squared_distance < touching_distance**2 * (1 - _TOUCHING_MARGIN):
                        indices[next_entry] = other
                        next_entry += 1
        indptr[row + 1] = next_entry
    return len(knots)
