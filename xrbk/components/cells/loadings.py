"""This module says how the errors of refined cells go together. See `field.loadings`.

A cell's mean is known, so the errors within it must add to zero. They are a sum of cosines,

    error = amplitude × Σ_(a, b) ≠ (0, 0)  size_ab n_ab cos(π a u) cos(π b v),

where u and v run from zero to one across the cell, and each cell has normals n of its own. A pixel
takes the cosines' means over it. The sizes fall by the rehearsed factor q with each octave, and the
amplitude gives the cell's pixels their standard error in the mean square.

A cell that had no value also has one error as a whole, which goes with its neighbours' as the
errors in a narrow gap do.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.field.loadings import Loadings, numbered_nodes
from xrbk.raster.correlation import FLOOR_COUNT, Correlation, floor_loadings

# These were set by judgement.
_MODES = 8  # cosines along each axis, with the constant
_GAP_DEPTH = 2.0  # in cells, of a typical gap


class AlongAxis(NamedTuple):
    """This says where some targets lie along one axis of the cells."""

    cells: Array  # the index of each one's cell
    middles: Array  # within that cell, from zero to one
    widths: Array  # in cells; zero for a point

    def cosines(self) -> tuple[Array, Array]:
        """Return each cosine's mean over each target, and its mean square over the cell.

        Both are (mode, target).
        """
        modes = np.arange(_MODES)[:, None]
        damping = np.sinc(modes * self.widths / 2)
        return np.cos(np.pi * modes * self.middles) * damping, damping**2 / (1 + (modes > 0))


def cell_loadings(
    targets: Array,
    rows: AlongAxis,
    columns: AlongAxis,
    amplitude: Array,
    filling_error: Array,
    octave: float,
    is_block: bool,
) -> Iterator[Loadings]:
    """Yield the loadings of some targets. With ``is_block``, no other batch overlaps theirs."""
    depth = np.full(len(targets), _GAP_DEPTH)
    for floor in floor_loadings(Correlation(), rows.cells, columns.cells, filling_error, depth, 0):
        yield floor.as_matrix(targets, is_block)

    squared_frequency = np.add.outer(*[np.arange(_MODES) ** 2.0] * 2)
    squared_frequency[0, 0] = np.inf
    variances = squared_frequency ** (np.log2(min(octave, 1)) - 1)
    down, down_squares = rows.cosines()
    across, across_squares = columns.cosines()
    mean_square = np.sum(down_squares * (variances @ across_squares), axis=0)
    amplitude = amplitude / np.sqrt(mean_square)

    cell_numbers, cell_rows, cell_columns = numbered_nodes(rows.cells, columns.cells)
    is_closed = np.full(len(cell_rows), is_block)
    for cells in (cell_rows, cell_columns):
        is_closed &= (cells > cells.min()) & (cells < cells.max())
    nodes = (_MODES * cell_numbers[:, None] + np.arange(_MODES)).ravel()
    starts = _MODES * np.arange(len(targets) + 1)
    node_columns = (_MODES * cell_columns[:, None] + np.arange(_MODES)).ravel()
    # Each cosine down the cell has a lattice of its own, with a column for each cosine across.
    for mode in range(_MODES):
        values = (amplitude * down[mode] * np.sqrt(variances[mode])[:, None] * across).T
        matrix = sp.csr_array((values.ravel(), nodes, starts), (len(targets), len(node_columns)))
        node_rows = cell_rows.repeat(_MODES)
        yield Loadings(
            FLOOR_COUNT + mode, targets, matrix, node_rows, node_columns, is_closed.repeat(_MODES)
        )
