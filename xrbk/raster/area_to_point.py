"""This module kriges from cell means to points and intervals, along one axis of a grid.

The value at a point is kriged from the means of the 11 nearest cells:

    [K  F] [weights]   [k]
    [F' 0] [   μ   ] = [f]

K is the covariance between those means, and k that between them and the point. F and f hold a
constant. On uneven cells they also hold the coordinate, so that a ramp is predicted exactly. Even
cells come close to that without it, and on terrain they are then a little better at the grid's
ends. The point covariance at a lag of h times the neighbours' mean width is a Matérn 3/2 plus an
exponential:

    C(h) = (1 + u) exp(-u) + roughness * exp(-u),    u = |h| / 6.

Means are taken by area, with Gauss–Legendre quadrature. The system is solved at each cell's
*nodes*, and between them the weights are a polynomial. All of a cell uses the same neighbours, that
cell among them, so it averages back exactly. An image is kriged along its rows and then down its
columns. `cell_axes` defines positions and pieces.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import leggauss, legvander

from xrbk._support import Array
from xrbk.raster.cell_axes import Axis, Pieces

# The constants here were set by judgement.
NEIGHBOURS = 5  # cells to either side, that enter the kriging
_RANGE = 6.0  # in cells
_NODE_COUNT = 6  # in a cell
_DECIMALS = 9  # neighbourhoods that agree this far, in cells, share one solve
_SOLVES_AT_ONCE = 128  # bounds the memory

_ROOTS, _NODE_WEIGHTS = leggauss(_NODE_COUNT)
_NODES = (_ROOTS + 1) / 2  # from zero to one
_FROM_NODES = np.linalg.inv(legvander(_ROOTS, _NODE_COUNT - 1))  # to Legendre coefficients
# What the quadrature misses of each node's mean distance from the rest of a unit cell.
_MISSED_DISTANCE = _NODES**2 - _NODES + 0.5 - abs(_NODES[:, None] - _NODES) @ _NODE_WEIGHTS / 2


class Taps(NamedTuple):
    """Taps are the weights on consecutive cells that predict each of some targets along an axis."""

    first: Array  # (target,): the index of the first cell that has a weight
    weights: Array  # (target, neighbour)

    @classmethod
    def linear(cls, position: Array, cell_count: int) -> Taps:
        """Return the weights of linear interpolation between the cells' centres."""
        index = np.clip(position - 0.5, 0, cell_count - 1)  # a whole number at a cell's centre
        first = np.minimum(index, max(cell_count - 2, 0)).astype(int)
        weights = np.column_stack([1 + first - index, index - first])
        return cls(first, weights[:, :cell_count])

    def matrix(self, cell_count: int) -> sp.csr_array:
        """Return the weights as a sparse matrix (target, cell)."""
        target_count, neighbour_count = self.weights.shape
        cells = (self.first[:, None] + np.arange(neighbour_count)).ravel()
        row_starts = neighbour_count * np.arange(target_count + 1)
        return sp.csr_array((self.weights.ravel(), cells, row_starts), (target_count, cell_count))


class Stencils(NamedTuple):
    """Stencils hold the kriging weights all over each cell of an axis."""

    axis: Axis
    first: Array  # (cell,): the first of each cell's neighbours
    polynomials: Array  # (cell, degree, neighbour): the weights' Legendre coefficients

    @classmethod
    def of(cls, axis: Axis, roughness: float) -> Stencils:
        """Solve the module's system for every cell. Near an end, the neighbours shift inwards."""
        count = min(2 * NEIGHBOURS + 1, axis.size)
        cells = np.arange(axis.size)
        first = np.clip(cells - NEIGHBOURS, 0, axis.size - count)
        nodes, shares = quadrature(axis, cells, np.zeros(axis.size), np.ones(axis.size))
        places = sliding_window_view(axis.along(cells[:, None], nodes), count, axis=0)
        mean_width = sliding_window_view(axis.widths, count).mean(axis=1)
        places = (places - places[:, :1, :1]) / mean_width[:, None, None]
        layouts = np.stack([places, sliding_window_view(shares, count, axis=0)], axis=1)

        # On an even axis all the neighbourhoods are alike, so only those that differ are solved.
        layouts = layouts.round(_DECIMALS)
        differs = np.append(True, np.diff(layouts, axis=0).any(axis=(1, 2, 3)))
        distinct = layouts[differs].swapaxes(2, 3)
        groups = np.split(distinct, range(_SOLVES_AT_ONCE, len(distinct), _SOLVES_AT_ONCE))
        term_count = 1 if axis.is_even else min(count, 2)
        at_nodes = np.concatenate([_solve(group, roughness, term_count) for group in groups])
        solve_of_cell = (np.cumsum(differs) - 1)[first]
        return cls(axis, first, _FROM_NODES @ at_nodes[solve_of_cell, cells - first])

    def at_points(self, cells: Array, within: Array) -> Taps:
        """Return the weights for points at these shares of the way across some cells."""
        return self._taps(cells, legvander(2 * within - 1, _NODE_COUNT - 1))

    def over(self, pieces: Pieces) -> sp.csr_array:
        """Return the weights (interval, cell) for the means over some intervals."""
        nodes, shares = quadrature(self.axis, pieces.cells, pieces.low, pieces.high)
        terms = np.einsum("pn,pnd->pd", shares, legvander(2 * nodes - 1, _NODE_COUNT - 1))
        return pieces.mixing @ self._taps(pieces.cells, terms).matrix(self.axis.size)

    def _taps(self, cells: Array, terms: Array) -> Taps:
        """Return the weights of targets that have these values (target, degree) of each term."""
        weights = np.zeros((len(cells), self.polynomials.shape[-1]))
        for degree, term in enumerate(terms.T):
            weights += term[:, None] * self.polynomials[cells, degree]
        return Taps(self.first[cells], weights)


def quadrature(axis: Axis, cells: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return some pieces' nodes within their cells, and each node's share, as (piece, node)."""
    nodes = low[:, None] + (high - low)[:, None] * _NODES
    shares = np.broadcast_to(_NODE_WEIGHTS, nodes.shape)
    if axis.kind == "latitude":
        shares = shares * np.cos(np.radians(axis.along(cells[:, None], nodes)))
    return nodes, shares / shares.sum(axis=1, keepdims=True)


def centroids(axis: Axis) -> Array:
    """Return sign × the coordinate of each cell's centre of area."""
    cells = np.arange(axis.size)
    nodes, shares = quadrature(axis, cells, np.zeros(axis.size), np.ones(axis.size))
    return axis.along(cells, np.sum(nodes * shares, axis=1))


def _solve(layouts: Array, roughness: float, term_count: int) -> Array:
    """Return the weights (layout, cell, node, neighbour) at every node of some neighbourhoods.

    ``layouts`` is (layout, 2, cell, node), with the nodes' places and their shares of their cells.
    F has ``term_count`` columns.
    """
    places, shares = layouts.swapaxes(0, 1)
    shares = shares / shares.sum(axis=-1, keepdims=True)
    layout_count, count, _ = places.shape
    lags = abs(places[..., None, None] - places[:, None, None]) / _RANGE
    covariance = np.einsum("lcnkm,lkm->lcnk", (1 + roughness + lags) * np.exp(-lags), shares)
    # The exponential has a kink at each node, within the node's own cell.
    widths = np.ptp(places, axis=-1, keepdims=True) / np.ptp(_NODES)
    missed = roughness * widths * _MISSED_DISTANCE / _RANGE
    covariance -= missed[..., None] * np.eye(count)[:, None]
    drift = places[..., None] ** np.arange(term_count)
    right_sides = np.concatenate([covariance, drift], axis=-1)

    size = right_sides.shape[-1]
    system = np.zeros((layout_count, size, size))
    system[:, :, :count] = np.einsum("lcnk,lcn->lkc", right_sides, shares)
    system[:, :count, count:] = system[:, count:, :count].swapaxes(1, 2)
    solutions = np.linalg.solve(system, right_sides.reshape(layout_count, -1, size).swapaxes(1, 2))
    return solutions[:, :count].swapaxes(1, 2).reshape(*places.shape, count)


def on_grid(image: Array, down: sp.csr_array, across: sp.csr_array) -> Array:
    """Predict a grid from an image, with weights (row, cell) and (column, cell)."""
    # A few rows of a grid need only a few rows of the image.
    used = slice(down.indices.min(), down.indices.max() + 1)
    return down[:, used] @ (across @ image[used].T).T


def at_points(image: Array, down: Taps, across: Taps) -> Array:
    """Predict scattered points from an image. Both sets of taps have one target for each point."""
    row_segments = sliding_window_view(image, across.weights.shape[1], axis=1)
    prediction = np.zeros(len(down.first))
    for row_offset, row_weights in enumerate(down.weights.T):
        neighbours = row_segments[down.first + row_offset, across.first]
        prediction += row_weights * np.einsum("pk,pk->p", neighbours, across.weights)
    return prediction
