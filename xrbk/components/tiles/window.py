"""The basis on one square window: a coarse and a fine lattice of quadratic B-splines.

Every tile is solved on a window of the same size. So the sparsity pattern of its equations, and the
ordering for their Cholesky factor, are worked out once here and shared.

A window ``side`` fine spacings wide has n × n fine knots, with n = side + 2, and m × m coarse ones,
with m = side / RATIO + 2. Knot i of a lattice is centred i - ½ of its spacings from the window's
edge. Knots are numbered row by row, with the coarse ones first. Positions (u, v) are in fine
spacings from the lower left corner, and S is the matrix of the B-splines at some positions.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from xrbk._support import Array, cached
from xrbk.basis.index import Mesh, Structure
from xrbk.basis.levels import Level
from xrbk.components.tiles import kernels
from xrbk.components.tiles.kernels import OFFSETS, RATIO
from xrbk.linalg.dissection import Tree, analyse
from xrbk.linalg.pattern import Pattern

_BANDS = len(OFFSETS)
_LINKS = 4  # along each axis, so many coarse B-splines can overlap a fine one
_KNOTS_IN_LEAF = 40  # nested dissection stops at this size; set by judgement, and only for speed
# The Markov prior's constants assume a triangular lattice, whose graph Laplacian is -1.5 h²∇².
_LAPLACIAN_SCALE = 1.5

_window_lock = threading.Lock()


class Matrix(NamedTuple):
    """A symmetric matrix over a window's knots, with entries only where B-splines overlap.

    The three blocks are views of ``flat``. `kernels` describes how each is laid out.
    """

    flat: Array
    coarse: Array  # (m, m, 13): between coarse knots
    fine: Array  # (n, n, 13): between fine knots
    links: Array  # (n, n, 4, 4): between a fine and a coarse knot

    @classmethod
    def zeros(cls, side: int) -> Matrix:
        """Return the zero matrix for a window of this side."""
        m, n = _lattice_sizes(side)
        coarse_end = m * m * _BANDS
        fine_end = coarse_end + n * n * _BANDS
        flat = np.zeros(fine_end + n * n * _LINKS**2)
        return cls(
            flat=flat,
            coarse=flat[:coarse_end].reshape(m, m, _BANDS),
            fine=flat[coarse_end:fine_end].reshape(n, n, _BANDS),
            links=flat[fine_end:].reshape(n, n, _LINKS, _LINKS),
        )

    def add_gram(self, u: Array, v: Array, weight: Array) -> None:
        """Add S'WS in place, for points with these weights."""
        kernels.add_gram(u / RATIO, v / RATIO, weight, self.coarse)
        kernels.add_gram(u, v, weight, self.fine)
        kernels.add_links(u, v, weight, self.links)

    def quadratic_form(self, u: Array, v: Array, with_fine: bool = True) -> Array:
        """Return the quadratic form a'Ca of this matrix C, for each point's row a of S.

        If C is the coefficients' covariance, that is the field's variance at the point. Without
        ``with_fine`` it is that of the coarse level alone.
        """
        forms = np.zeros(len(u))
        kernels.add_quadratic_form(u / RATIO, v / RATIO, self.coarse, forms)
        if with_fine:
            kernels.add_quadratic_form(u, v, self.fine, forms)
            kernels.add_linked_quadratic_form(u, v, self.links, forms)
        return forms


def gather(u: Array, v: Array, coefficients: Array) -> Array:
    """Return one level's S × coefficients, from (fields, n, n) to (fields, points).

    Here (u, v) is in that level's own spacings.
    """
    values = np.empty((len(coefficients), len(u)))
    kernels.gather(u, v, np.require(coefficients, float, ["C", "W"]), values)
    return values


def scatter(u: Array, v: Array, values: Array, side: int) -> tuple[Array, Array]:
    """Return S' × values, from (fields, points) to (fields, m, m) and (fields, n, n)."""
    values = np.ascontiguousarray(values, float)
    m, n = _lattice_sizes(side)
    coarse = np.zeros((len(values), m, m))
    fine = np.zeros((len(values), n, n))
    kernels.scatter(u / RATIO, v / RATIO, values, coarse)
    kernels.scatter(u, v, values, fine)
    return coarse, fine


@dataclass(frozen=True, eq=False)
class KnotWindow(Structure):
    """The knots of a window and their sparsity pattern, in the form that priors and solvers take.

    For estimation it can hold several unconnected copies of the window. The coarse knots of all the
    copies then come before any fine one.
    """

    side: int  # in fine spacings
    # For each entry of the pattern, its index in the copies' `Matrix.flat` arrays laid end to end.
    flat_index: Array

    @cached
    def tree(self) -> Tree:
        """The nested dissection ordering, for a matrix whose entries are in the pattern's order."""
        spacing = np.array(self.spacings)[self.level_of]
        # A cut along a line between coarse squares parts each level with just two rows of knots.
        return analyse(self.pattern, self.knots, spacing, _KNOTS_IN_LEAF, step=RATIO)

    @cached
    def flat_tree(self) -> Tree:
        """The same ordering, for a matrix that is read from and written to a `Matrix.flat`."""
        return self.tree._replace(entry_source=self.flat_index[self.tree.entry_source])

    def design(self, u: Array, v: Array, with_fine: bool) -> sp.csr_array:
        """Return S for one copy of the window. Without ``with_fine``, the fine columns are zero."""
        m, n = _lattice_sizes(self.side)
        coarse = _level_design(u / RATIO, v / RATIO, m)
        fine = _level_design(u, v, n)
        if not with_fine:
            fine.data[:] = 0
        return sp.hstack([coarse, fine], format="csr")

    def stack(self, coarse: Array, fine: Array) -> Array:
        """Join (fields, m, m) and (fields, n, n) into one array of (knots, fields)."""
        return np.hstack([level.reshape(len(level), -1) for level in (coarse, fine)]).T

    def unstack(self, columns: Array) -> tuple[Array, Array]:
        """Undo `stack`. Several copies of the window follow each other along the middle axis."""
        fields = columns.shape[1]
        m, n = _lattice_sizes(self.side)
        coarse_knots, fine_knots = self.spans
        coarse = np.ascontiguousarray(columns[coarse_knots].T).reshape(fields, -1, m)
        fine = np.ascontiguousarray(columns[fine_knots].T).reshape(fields, -1, n)
        return coarse, fine


def window_of(side: int, copies: int = 1) -> KnotWindow:
    """Return the window of this side. Threads share it, and only one builds it."""
    with _window_lock:
        window = _build_window(side, copies)
        window.flat_tree  # noqa: B018  (computes the ordering while the lock is held)
        return window


class _KnotPairs(NamedTuple):
    """The two knots that each entry of a block of `Matrix.flat` belongs to."""

    row: Array
    column: Array
    exists: Array  # false where the second is off its lattice, or the two do not overlap


def _lattice_sizes(side: int) -> tuple[int, int]:
    """Return m and n, the numbers of coarse and of fine knots along a window's side."""
    return side // RATIO + 2, side + 2


def _level_design(u: Array, v: Array, size: int) -> sp.csr_array:
    """Return S for a lattice of size × size knots, with (u, v) in its own spacings."""
    breakpoints = np.arange(-2.0, size + 1)
    along_u = BSpline.design_matrix(u, breakpoints, 2)
    along_v = BSpline.design_matrix(v, breakpoints, 2)
    # Each point has three B-splines along each axis, and so their nine products.
    values = along_v.data.reshape(-1, 3, 1) * along_u.data.reshape(-1, 1, 3)
    knots = along_v.indices.reshape(-1, 3, 1) * size + along_u.indices.reshape(-1, 1, 3)
    row_starts = 9 * np.arange(len(u) + 1)
    return sp.csr_array((values.ravel(), knots.ravel(), row_starts), (len(u), size * size))


@cache
def _build_window(side: int, copies: int) -> KnotWindow:
    """Work out the sparsity pattern, and where each of its entries lies in `Matrix.flat`."""
    m, n = _lattice_sizes(side)
    coarse_count = m * m
    fine_count = n * n
    blocks = [
        _band_pairs(m, first_knot=0),
        _band_pairs(n, first_knot=coarse_count),
        _link_pairs(m, n),
    ]
    exists = np.concatenate([block.exists for block in blocks])
    rows = np.concatenate([block.row for block in blocks])[exists]
    columns = np.concatenate([block.column for block in blocks])[exists]

    copy = np.arange(copies)[:, None]

    def in_every_copy(knots: Array) -> Array:
        """Return the numbers that one window's knots have in the first copy, the second, ..."""
        if_coarse = knots + copy * coarse_count
        if_fine = knots + (copies - 1) * coarse_count + copy * fine_count
        return np.where(knots < coarse_count, if_coarse, if_fine).ravel()

    rows = in_every_copy(rows)
    columns = in_every_copy(columns)
    flat_index = (np.flatnonzero(exists) + copy * len(exists)).ravel()

    by_row = np.argsort(rows, kind="stable")
    row_starts = np.searchsorted(rows[by_row], np.arange(copies * (coarse_count + fine_count) + 1))
    pattern = Pattern(row_starts, columns[by_row].astype(np.uint32))
    # The copies lie side by side with room between them, so that the ordering parts them first.
    meshes = (_mesh(m, RATIO, copies, 2 * side), _mesh(n, 1, copies, 2 * side))
    return KnotWindow(meshes, pattern, side, flat_index[by_row].astype(np.uint32))


def _band_pairs(size: int, first_knot: int) -> _KnotPairs:
    """Return the pairs within a lattice of size × size knots, numbered from ``first_knot``."""
    i, j, band = np.indices((size, size, _BANDS)).reshape(3, -1)
    other_i, other_j = np.array([i, j]) + np.array(OFFSETS).T[:, band]
    return _KnotPairs(
        row=first_knot + i * size + j,
        column=first_knot + other_i * size + other_j,
        exists=(other_i >= 0) & (other_j >= 0) & (other_j < size),
    )


def _link_pairs(m: int, n: int) -> _KnotPairs:
    """Return the pairs of one of the n × n fine knots with one of the m × m coarse ones."""
    # Each of these arrays has two rows, for the lattice's row and its column.
    fine, link = np.indices((n, n, _LINKS, _LINKS)).reshape(2, 2, -1)
    coarse = kernels.first_coarse(fine) + link
    last_coarse = np.minimum(fine // RATIO + 2, m - 1)
    overlap = (coarse >= 0) & (coarse <= last_coarse)
    return _KnotPairs(
        row=m * m + fine[0] * n + fine[1],
        column=coarse[0] * m + coarse[1],
        exists=overlap[0] & overlap[1],
    )


def _mesh(size: int, spacing: int, copies: int, copies_apart: int) -> Mesh:
    """Return one level's knots with the operators of the Markov prior, by finite differences.

    Those are I, L₀ = -(∂uu + ∂vv), L₁ = -(∂uu - ∂vv) and L₂ = -2∂uv; see `field.priors`.
    """
    identity = sp.eye_array(size)
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    average = abs(difference) / 2
    uu = sp.kron(identity, difference.T @ difference)
    vv = sp.kron(difference.T @ difference, identity)
    uv = sp.kron(average.T @ difference, difference.T @ average)
    laplacians = [_LAPLACIAN_SCALE * matrix for matrix in (uu + vv, uu - vv, uv + uv.T)]
    operators = [sp.eye_array(size * size), *laplacians]

    # All four are stored on the graph that joins each knot to itself and its eight neighbours.
    graph = sp.kron(average.T @ average, average.T @ average, format="csr")
    graph.sort_indices()
    rows = np.repeat(np.arange(size * size), np.diff(graph.indptr))
    entries = np.array([sp.csr_array(operator)[rows, graph.indices] for operator in operators])

    copy, i, j = np.indices((copies, size, size)).reshape(3, -1)
    u = (j - 0.5) * spacing + copy * copies_apart
    v = (i - 0.5) * spacing
    level = Level(
        knots=np.column_stack([u, v, np.zeros(len(u))]),
        triangles=np.empty((0, 3), np.int32),
        spacing=spacing,
        radius=1.5 * spacing,  # half the support of a quadratic B-spline
        reach=spacing,
    )
    return Mesh(level, sp.block_diag([graph] * copies, format="csr"), np.tile(entries, copies))
