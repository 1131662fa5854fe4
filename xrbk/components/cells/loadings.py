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
_ROUNDING = 1e-20  # a share of a variance that is nothing


class AlongAxis(NamedTuple):
    """This says where some targets lie along one axis of the cells."""

    cells: Array  # the index of each one's cell
    middles: Array  # within that cell, from zero to one
    widths: Array  # in cells; zero for a point
    usual_widths: Array  # of the pixels in that cell, for whose errors the amplitude is meant

    def cosines(self) -> tuple[Array, Array]:
        """Return each cosine's mean over each target, and its mean square over the cell.

        Both are (mode, target).
        """
        modes = np.arange(_MODES)[:, None]
        damping = np.sinc(modes * self.widths / 2)
        squares = np.sinc(modes * self.usual_widths / 2) ** 2 / (1 + (modes > 0))
        return np.cos(np.pi * modes * self.middles) * damping, squares


class Errors(NamedTuple):
    """These are the sizes of the errors at some pieces of pixels, or at some points."""

    rows: AlongAxis
    columns: AlongAxis
    amplitude: Array  # the standard error, in the mean square over the cell
    filling_error: Array
    octave: float  # q
    is_block: bool  # no other batch overlaps theirs

    def loadings(self, targets: Array) -> Iterator[Loadings]:
        """Yield the loadings, given the index of each piece or point in its batch."""
        yield from self._of_filling(targets)
        yield from self._of_cosines(targets)

    def mixed(self, targets: Array, mixing: sp.csr_array, variance: Array) -> Iterator[Loadings]:
        """Yield the loadings of pixels that take these shares (pixel, piece) of the pieces.

        The cosines of two cells are independent, though the true errors on either side of an edge
        are not. So a pixel of several pieces is scaled to its own ``variance``.
        """
        pieces = np.arange(len(self.amplitude))
        found = np.zeros(len(targets))
        for loadings in self.loadings(pieces):
            found += (mixing[:, loadings.targets] @ loadings.matrix).power(2).sum(axis=1)
        is_scaled = (np.diff(mixing.indptr) > 1) & (found > _ROUNDING * variance)
        gain = np.sqrt(np.divide(variance, found, out=np.ones(len(found)), where=is_scaled))
        mixing = sp.diags_array(gain) @ mixing
        for loadings in self.loadings(pieces):
            matrix = mixing[:, loadings.targets] @ loadings.matrix
            yield loadings._replace(targets=targets, matrix=matrix)

    def _of_filling(self, targets: Array) -> Iterator[Loadings]:
        """Yield the loadings of the errors that missing cells have as a whole."""
        depth = np.full(len(targets), _GAP_DEPTH)
        cells = (self.rows.cells, self.columns.cells)
        for floor in floor_loadings(Correlation(), *cells, self.filling_error, depth, 0):
            yield floor.as_matrix(targets, self.is_block)

    def _of_cosines(self, targets: Array) -> Iterator[Loadings]:
        """Yield the loadings of the errors within the cells."""
        squared_frequency = np.add.outer(*[np.arange(_MODES) ** 2.0] * 2)
        squared_frequency[0, 0] = np.inf
        variances = squared_frequency ** (np.log2(min(self.octave, 1)) - 1)
        down, down_squares = self.rows.cosines()
        across, across_squares = self.columns.cosines()
        mean_square = np.sum(down_squares * (variances @ across_squares), axis=0)
        amplitude = self.amplitude / np.sqrt(mean_square)

        cell_numbers, cell_rows, cell_columns = numbered_nodes(self.rows.cells, self.columns.cells)
        is_closed = np.full(len(cell_rows), self.is_block)
        for cells in (cell_rows, cell_columns):
            is_closed &= (cells > cells.min()) & (cells < cells.max())
        nodes = (_MODES * cell_numbers[:, None] + np.arange(_MODES)).ravel()
        starts = _MODES * np.arange(len(targets) + 1)
        node_rows = cell_rows.repeat(_MODES)
        node_columns = (_MODES * cell_columns[:, None] + np.arange(_MODES)).ravel()
        shape = (len(targets), len(node_columns))
        # Each cosine down the cell has a lattice of its own, with a column for each cosine across.
        for mode in range(_MODES):
            values = (amplitude * down[mode] * np.sqrt(variances[mode])[:, None] * across).T
            matrix = sp.csr_array((values.ravel(), nodes, starts), shape)
            lattice = FLOOR_COUNT + mode
            yield Loadings(
                lattice, targets, matrix, node_rows, node_columns, is_closed.repeat(_MODES)
            )
