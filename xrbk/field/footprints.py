"""Change of support: the sufficient statistics of observations that are means over grid cells.

For an observation over the rectangle A, its *footprint*, the model is averaged over A:

    y(A) = mean of x(s)'β over A + mean of a(s)'η over A + noise

where x(s) holds the trend's columns and a(s) the basis functions. So each row of X and of S is
replaced by its mean over the cell, found by Gauss–Legendre quadrature. After that, the statistics
S'V⁻¹S, S'V⁻¹Z and Z'V⁻¹Z for Z = [1, X, y] are those of `Sums`, and are used in the same way.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.index import Index
from xrbk.basis.regions import KM_PER_DEGREE
from xrbk.field.batch import EDGES, Batch, X, Y
from xrbk.field.sums import Sums

_NODES_AT_ONCE = 2**18  # bounds the memory of the quadrature
# A cell may be so many knot spacings wide. Wider ones would tie too many knots together, and the
# system would no longer be sparse. Set by judgement.
_MAX_CELL_WIDTH = 8
# Over a cell below this share of a spacing, the basis functions are as good as cubic, which two
# nodes each way integrate exactly. Set by judgement.
_SMALL_CELL = 0.1


class _CellAverages(NamedTuple):
    """The model's rows, averaged over each of some cells."""

    design: sp.csr_array  # S, as (cells, knots)
    columns: Array  # [X, y] without the constant, as (columns, cells)
    covered: Array  # whether the basis covers all of each cell


def widest_cell(geometry: Geometry, edges: Sequence[Array]) -> float:
    """Return a bound on the cells' diagonals, from their west, east, south and north edges.

    It is in km on the sphere, and in the coordinates' units on the plane.
    """
    west, east, south, north = edges
    width = float(np.max(east - west))
    height = float(np.max(north - south))
    unit = KM_PER_DEGREE if geometry.spherical else 1
    return math.hypot(width, height) * unit


def over_cells(basis: BasisFunctions, across: float) -> BasisFunctions:
    """Return the basis marked for means over cells whose diagonal is at most ``across``.

    Its sparsity pattern then includes every pair of knots that can reach into the same cell.
    """
    if across > _MAX_CELL_WIDTH * math.sqrt(2) * min(basis.spacings):
        raise ValueError(
            f"The cells are {across:.4g} across, more than {_MAX_CELL_WIDTH} times the basis's "
            "finest spacing each way. Use a coarser basis, or leave basis= out."
        )
    return replace(basis, across=across)


def averaged_sums(
    basis: BasisFunctions, cells: Batch, columns: Callable[[Batch], Array], variance: Array | None
) -> Sums:
    """Return the sufficient statistics of a batch of cell means, none of which is missing.

    ``columns`` evaluates [X, y] at a batch of points, as (columns, points). ``variance`` is the
    diagonal of V, or None for all ones. Cells that stick out of the basis are left out.
    """
    index = basis.index
    if not cells.size:
        return Sums.of(index, index.group(cells[X], cells[Y]), columns(cells), None)

    order = _quadrature_order(basis.across / min(basis.spacings))
    step = _NODES_AT_ONCE // order**2
    parts = [
        _average_over_cells(index, cells, slice(start, start + step), order, columns)
        for start in range(0, cells.size, step)
    ]
    covered = np.concatenate([part.covered for part in parts])
    design = sp.vstack([part.design for part in parts], format="csr")[covered]
    mean_columns = np.hstack([part.columns for part in parts])[:, covered]
    weight = np.ones(design.shape[0]) if variance is None else 1 / variance[covered]
    return _sums_from_design(index, design, mean_columns, weight)


def _quadrature_order(diagonal: float) -> int:
    """Return the number of nodes each way, for cells whose diagonal is so many knot spacings."""
    if diagonal < _SMALL_CELL:
        return 2
    return math.ceil(5 + 3 * diagonal)  # set by judgement


def _average_over_cells(
    index: Index, cells: Batch, selection: slice, order: int, columns: Callable[[Batch], Array]
) -> _CellAverages:
    """Average S and [X, y] over the selected cells, on order × order nodes in each."""
    # Arrays in this part broadcast to (cells, nodes along y, nodes along x).
    nodes, node_weights = np.polynomial.legendre.leggauss(order)
    arrays = {role: cells[role][selection, None, None] for role in cells.arrays}
    west, east, south, north = (arrays[role] for role in EDGES)
    x = west + (east - west) * (1 + nodes) / 2
    y = south + (north - south) * (1 + nodes[:, None]) / 2
    area_element = np.cos(np.radians(y)) if index.geometry.spherical else np.ones_like(y)
    shares = np.outer(node_weights, node_weights) * area_element
    shares = shares / shares.sum(axis=(1, 2), keepdims=True)
    points = Batch(arrays | {X: x, Y: y})

    count = len(shares)
    nodes_per_cell = order**2
    row_starts = np.arange(0, points.size + 1, nodes_per_cell)
    averaging = sp.csr_array(
        (shares.ravel(), np.arange(points.size), row_starts), (count, points.size)
    )
    design, node_covered = index.design(points[X], points[Y])
    covered = np.asarray(node_covered.reshape(count, nodes_per_cell).all(axis=1))

    # Averaging the departures from the first node keeps a constant exactly itself.
    at_nodes = columns(points).reshape(-1, count, nodes_per_cell)
    departures = at_nodes - at_nodes[..., :1]
    means = at_nodes[..., 0] + np.sum(departures * shares.reshape(count, nodes_per_cell), axis=2)
    return _CellAverages(averaging @ design.tocsr(), means, covered)


def _sums_from_design(index: Index, design: sp.csr_array, columns: Array, weight: Array) -> Sums:
    """Form the statistics from an explicit S, [X, y] as (columns, n), and the diagonal of V⁻¹."""
    count = len(weight)
    column_means = np.zeros(len(columns))
    if count:
        # Again as departures, so that a constant column is centred to exactly zero.
        column_means = columns[:, 0] + (columns - columns[:, :1]).mean(axis=1)
    shift = np.append(0, column_means)
    centred = np.vstack([np.ones(count), columns]).T - shift  # Z - shift
    weighted_design = design.T * weight  # S'V⁻¹

    # `Sums` stores S'V⁻¹S on the basis's sparsity pattern, for the knots that the data touch.
    knots = np.unique(design.indices).astype(np.int64)
    pattern = index.pattern.stored()[knots]
    lengths = np.diff(pattern.indptr)
    gram = np.empty(0)
    if len(knots):
        full_gram = (weighted_design @ design).tocsr()
        gram = np.ravel(full_gram[np.repeat(knots, lengths), pattern.indices])
    return Sums(
        rows=knots,
        lengths=lengths,
        gram=gram,
        cross=(weighted_design @ centred)[knots],
        inner=(centred.T * weight) @ centred,
        shift=shift,
        count=count,
        log_variance=-float(np.log(weight).sum()),
    )
