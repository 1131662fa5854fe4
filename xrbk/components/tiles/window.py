"""A square window with two levels of knots. All tiles share its pattern and its ordering."""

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

_LEAF = 40
_building = threading.Lock()


class Matrix(NamedTuple):
    """A symmetric matrix on a window, as views of one ``flat`` array. See `square`."""

    flat: Array
    coarse: Array
    fine: Array
    links: Array

    @classmethod
    def zeros(cls, side: int) -> Matrix:
        n, m = side + 2, side // RATIO + 2
        flat = np.zeros(13 * m * m + 29 * n * n)
        coarse, fine, links = np.split(flat, [13 * m * m, 13 * (m * m + n * n)])
        return cls(
            flat, coarse.reshape(m, m, 13), fine.reshape(n, n, 13), links.reshape(n, n, 4, 4)
        )

    def add_gram(self, u: Array, v: Array, weight: Array) -> None:
        kernels.add_gram(u / RATIO, v / RATIO, weight, self.coarse)
        kernels.add_gram(u, v, weight, self.fine)
        kernels.add_links(u, v, weight, self.links)

    def form(self, u: Array, v: Array, with_fine: bool = True) -> Array:
        """a'Ca for each place's row a of S."""
        out = np.zeros(len(u))
        kernels.add_form(u / RATIO, v / RATIO, self.coarse, out)
        if with_fine:
            kernels.add_form(u, v, self.fine, out)
            kernels.add_linked_form(u, v, self.links, out)
        return out


def gather(u: Array, v: Array, weights: Array) -> Array:
    """One level's S × weights, from (fields, n, n) to (fields, points)."""
    out = np.empty((len(weights), len(u)))
    kernels.gather(u, v, np.require(weights, float, ["C", "W"]), out)
    return out


def scatter(u: Array, v: Array, values: Array, side: int) -> tuple[Array, Array]:
    """S'values on the coarse and on the fine level, from (fields, points) to (fields, n, n)."""
    values = np.ascontiguousarray(values, float)
    coarse, fine = (np.zeros((len(values), n + 2, n + 2)) for n in (side // RATIO, side))
    kernels.scatter(u / RATIO, v / RATIO, values, coarse)
    kernels.scatter(u, v, values, fine)
    return coarse, fine


@dataclass(frozen=True, eq=False)
class KnotWindow(Structure):
    """Or several unconnected copies of one. The coarse knots of all come first."""

    side: int  # in fine spacings
    source: Array  # where each entry of the pattern lies in the copies' flat matrices

    @cached
    def tree(self) -> Tree:
        spacing = np.array(self.spacings)[self.level_of]
        # A cut along a line between coarse squares parts both levels with two rows of knots.
        return analyse(self.pattern, self.knots, spacing, _LEAF, step=RATIO)

    @cached
    def flat_tree(self) -> Tree:
        """The same, to read and write a `Matrix` in place."""
        return self.tree._replace(entry_source=self.source[self.tree.entry_source])

    def design(self, u: Array, v: Array, with_fine: bool) -> sp.csr_array:
        """The basis matrix S of one copy of the window, at some places."""
        parts = []
        for ratio, used in ((RATIO, True), (1, with_fine)):
            n = self.side // ratio + 2
            across, up = (
                BSpline.design_matrix(t / ratio, np.arange(-2.0, n + 1), 2) for t in (u, v)
            )
            values = up.data.reshape(-1, 3, 1) * across.data.reshape(-1, 1, 3) * used
            knots = up.indices.reshape(-1, 3, 1) * n + across.indices.reshape(-1, 1, 3)
            rows = values.ravel(), knots.ravel(), 9 * np.arange(len(u) + 1)
            parts.append(sp.csr_array(rows, (len(u), n * n)))
        return sp.hstack(parts, format="csr")

    def stack(self, coarse: Array, fine: Array) -> Array:
        """Join each level's (fields, n, n) into one array of (knots, fields)."""
        return np.hstack([level.reshape(len(level), -1) for level in (coarse, fine)]).T

    def unstack(self, columns: Array) -> tuple[Array, Array]:
        coarse, fine = (
            np.ascontiguousarray(columns[span].T).reshape(columns.shape[1], -1, n + 2)
            for span, n in zip(self.spans, (self.side // RATIO, self.side), strict=True)
        )
        return coarse, fine


def window_of(side: int, copies: int = 1) -> KnotWindow:
    with _building:
        window = _build(side, copies)
        window.flat_tree  # noqa: B018  (once, not in every thread)
        return window


@cache
def _build(side: int, copies: int) -> KnotWindow:
    n, m = side + 2, side // RATIO + 2
    # Each entry of the flat matrix as two knots, with the fine ones counted after the coarse.
    pairs = [_band_pairs(m, 0), _band_pairs(n, m * m), _link_pairs(n, m)]
    row, column, present = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    copy = np.arange(copies)[:, None]

    def number(knot: Array) -> Array:
        among_fine = knot + (copies - 1) * m * m + copy * n * n
        return np.where(knot < m * m, knot + copy * m * m, among_fine).ravel()

    source = (np.flatnonzero(present) + copy * len(present)).ravel()
    row, column = number(row[present]), number(column[present])
    order = np.argsort(row, kind="stable")
    indptr = np.searchsorted(row[order], np.arange(copies * (m * m + n * n) + 1))
    meshes = _mesh(m, RATIO, copies, 2 * side), _mesh(n, 1, copies, 2 * side)
    pattern = Pattern(indptr, column[order].astype(np.uint32))
    return KnotWindow(meshes, pattern, side, source[order].astype(np.uint32))


def _band_pairs(n: int, first: int) -> tuple[Array, Array, Array]:
    i, j, band = np.indices((n, n, len(OFFSETS))).reshape(3, -1)
    k, m = np.array([i, j]) + np.array(OFFSETS).T[:, band]
    return first + i * n + j, first + k * n + m, (k >= 0) & (m >= 0) & (m < n)


def _link_pairs(n: int, m: int) -> tuple[Array, Array, Array]:
    fine, steps = np.indices((n, n, 4, 4)).reshape(2, 2, -1)
    coarse = kernels.first_coarse(fine) + steps
    overlap = (coarse >= 0) & (coarse <= np.minimum(fine // RATIO + 2, m - 1))
    return m * m + fine[0] * n + fine[1], coarse[0] * m + coarse[1], overlap[0] & overlap[1]


def _mesh(n: int, spacing: int, copies: int, apart: int) -> Mesh:
    """One level's mesh, with operators from differences along and across the squares."""
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    middle, same = abs(step) / 2, sp.eye_array(n)
    uu, vv = sp.kron(same, step.T @ step), sp.kron(step.T @ step, same)
    uv = sp.kron(middle.T @ step, step.T @ middle)
    near = sp.kron(middle.T @ middle, middle.T @ middle, format="csr")
    near.sort_indices()
    rows = np.repeat(np.arange(n * n), np.diff(near.indptr))
    # Scaled as on a triangular lattice, where L is -1.5 h²∇².
    parts = [sp.eye_array(n * n), 1.5 * (uu + vv), 1.5 * (uu - vv), 1.5 * (uv + uv.T)]
    values = np.array([sp.csr_array(part)[rows, near.indices] for part in parts])
    copy, i, j = np.indices((copies, n, n)).reshape(3, -1)
    knots = np.column_stack([(j - 0.5) * spacing + copy * apart, (i - 0.5) * spacing, 0.0 * i])
    level = Level(knots, np.empty((0, 3), np.int32), spacing, 1.5 * spacing, spacing)
    return Mesh(level, sp.block_diag([near] * copies, format="csr"), np.tile(values, copies))
