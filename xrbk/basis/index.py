"""This module derives from a basis what depends on neither the data nor the parameters.

A `Mesh` is the graph of neighbouring knots on one level, from which the Markov prior is built.
A `Structure` adds the sparsity pattern of M = S'V⁻¹S + Q over all levels, and the order in which
to factorise it. An `Index` adds the cells with which the basis is evaluated at points. They are
costly, so they are made once for each basis and shared by all its fits and predictions.
"""

from __future__ import annotations

import threading
import weakref
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xrbk._support import Array, require_memory
from xrbk.basis.geometry import Geometry
from xrbk.basis.kernels import passes
from xrbk.basis.kernels.cells import CellTable, index_cells, locate
from xrbk.basis.kernels.overlaps import overlaps
from xrbk.basis.levels import Level
from xrbk.linalg.dissection import Tree, analyse
from xrbk.linalg.pattern import Pattern

# These constants affect speed, and results only by rounding. The first was tuned on the benchmarks,
# and the others were set by judgement.
# Smaller cells are used if a typical point shares its cell with more points than this.
_CROWDED_CELL = 180
_SAMPLE_SIZE = 2000  # the points from which that is estimated
_FEWEST_POINTS_TO_SAMPLE = 20 * _SAMPLE_SIZE
# Nested dissection stops at so many knots, for one level's graph and for M.
_MESH_LEAF = 24
_STRUCTURE_LEAF = 64
_HALF_WIDTH_IN_RADII = 0.8  # about half the width of a separator in M


@dataclass(frozen=True, eq=False)
class Mesh:
    """A Mesh is the graph of one level's neighbouring knots, with the prior's operators on it."""

    level: Level
    graph: sp.csr_array  # (knots, knots), with both triangles and the diagonal
    operators: Array  # (4, entries of the graph): I, L₀, L₁ and L₂, from `Level.operators`

    @cached_property
    def rows(self) -> Array:
        """The row of each entry of the graph."""
        return np.repeat(np.arange(len(self.level.knots)), np.diff(self.graph.indptr))

    @cached_property
    def lower(self) -> Array:
        """The numbers of the graph's entries that lie on or below the diagonal."""
        return np.flatnonzero(self.graph.indices <= self.rows)

    @cached_property
    def on_diagonal(self) -> Array:
        """Whether each of the `lower` entries is on the diagonal."""
        return (self.graph.indices == self.rows)[self.lower]

    @cached_property
    def tree(self) -> Tree:
        """The plan for factorising a matrix that is given at the `lower` entries."""
        knot_count = len(self.level.knots)
        indptr = np.searchsorted(self.rows[self.lower], np.arange(knot_count + 1))
        pattern = Pattern(indptr, self.graph.indices[self.lower].astype(np.uint32))
        half_width = np.full(knot_count, self.level.spacing / 2)
        return analyse(pattern, self.level.knots, half_width, _MESH_LEAF)

    def matrix(self, values: Array) -> sp.csr_array:
        """Return the matrix that has these values at the graph's entries."""
        return sp.csr_array((values, self.graph.indices, self.graph.indptr), self.graph.shape)


@dataclass(frozen=True, eq=False)
class Structure:
    """A Structure is what a prior and a solve need of a basis. Its m knots go level by level."""

    meshes: tuple[Mesh, ...]  # one for each level
    pattern: Pattern  # of M

    @property
    def knots(self) -> Array:
        """The knots' places in space, of shape (m, 3)."""
        return np.concatenate([mesh.level.knots for mesh in self.meshes])

    @property
    def _knot_counts(self) -> list[int]:
        return [len(mesh.level.knots) for mesh in self.meshes]

    @cached_property
    def level_of(self) -> Array:
        """The number of each knot's level."""
        return np.repeat(np.arange(len(self.meshes)), self._knot_counts)

    @cached_property
    def spans(self) -> list[slice]:
        """The slice of the knots that belongs to each level."""
        bounds = np.cumsum([0, *self._knot_counts]).tolist()
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    @property
    def spacings(self) -> tuple[float, ...]:
        """The distance between neighbouring knots on each level."""
        return tuple(mesh.level.stated_spacing for mesh in self.meshes)

    @cached_property
    def diagonal(self) -> Array:
        """The numbers of the pattern's entries that lie on the diagonal."""
        return np.flatnonzero(self.pattern.rows() == self.pattern.indices)

    @cached_property
    def tree(self) -> Tree:
        """The plan for factorising M. This raises ValueError if the factor cannot fit in memory."""
        radius = np.array([mesh.level.radius for mesh in self.meshes])[self.level_of]
        tree = analyse(self.pattern, self.knots, _HALF_WIDTH_IN_RADII * radius, _STRUCTURE_LEAF)
        factor_bytes = 8.0 * tree.panel_start[-1]
        require_memory(
            factor_bytes,
            self.pattern.size,
            "Lower max_rank=, or give the basis a larger spacing= or a smaller bandwidth=.",
        )
        return tree


@dataclass(frozen=True, eq=False)
class Index(Structure):
    """An Index is a `Structure` that can also evaluate its basis at points."""

    geometry: Geometry
    cells: CellTable  # squares of space, each with the knots that reach it

    def group(self, x: Array, y: Array, usable: Array | None = None) -> passes.Points:
        """Sort the usable points by cell. Their coordinates are broadcast and flattened."""
        return self.group_embedded(self.geometry.embed(x, y), usable)

    def group_embedded(
        self, place: tuple[Array, Array, Array], usable: Array | None
    ) -> passes.Points:
        """Sort the usable points by cell, given their (x, y, z) in space."""
        if usable is None:
            usable = np.ones(len(place[0]), bool)
        is_crowded = self._typical_cellmates(place, usable) > _CROWDED_CELL
        return passes.group(self._small_cells if is_crowded else self.cells, place, usable)

    @cached_property
    def _small_cells(self) -> CellTable:
        """Cells half as wide. Fewer knots reach each, which saves time where points are many."""
        return index_cells(
            [mesh.level for mesh in self.meshes],
            self.cells.grid.spherical,
            self.cells.normalize,
            self.cells.needs_all_levels,
            quartered=True,
        )

    def _typical_cellmates(self, place: tuple[Array, Array, Array], usable: Array) -> float:
        """Estimate from a sample how many other points a typical one shares its cell with."""
        point_count = len(usable)
        if point_count < _FEWEST_POINTS_TO_SAMPLE:
            return 0.0
        sample = np.random.default_rng(0).integers(point_count, size=_SAMPLE_SIZE)
        x, y, z = (axis[sample] if len(axis) else axis for axis in place)  # the plane's z is empty
        cell_of = locate(self.cells, x, y, z, usable[sample])
        is_in_a_cell = cell_of < len(self.cells.start) - 1
        _, counts = np.unique(cell_of[is_in_a_cell], return_counts=True)
        cellmates_in_sample = counts @ (counts - 1) / max(counts.sum(), 1)
        return float(cellmates_in_sample * point_count / _SAMPLE_SIZE)

    def design(self, x: Array, y: Array, usable: Array | None = None) -> tuple[sp.coo_array, Array]:
        """Return the (n, m) basis matrix S at n points, and which of them the basis covers."""
        rows, knots, values, covered = passes.design(self.group(x, y, usable))
        return sp.coo_array((values, (rows, knots)), (len(covered), self.pattern.size)), covered


# A worker receives many copies of one basis. They share an index, by their token, for as long as
# any of them lives.
_living: weakref.WeakValueDictionary[str, Index] = weakref.WeakValueDictionary()
_building_lock = threading.Lock()


def index_of(
    token: str,
    geometry: Geometry,
    levels: tuple[Level, ...],
    normalize: bool,
    on_lattices: bool,
    across: float,
) -> Index:
    """Return the index of a basis, building it unless this process has it already.

    The arguments are the attributes of `BasisFunctions` that have the same names.
    """
    with _building_lock:
        index = _living.get(token)
        if index is None:
            meshes = tuple(Mesh(level, *level.operators(geometry)) for level in levels)
            cells = index_cells(
                levels, geometry.spherical, normalize, needs_all_levels=on_lattices, quartered=False
            )
            links = [mesh.matrix(np.ones(mesh.graph.nnz, bool)) for mesh in meshes]
            pattern = overlaps(cells, sp.block_diag(links, format="csr"))
            if across:
                pattern = _widened_for_areas(pattern, levels, across)
            index = Index(meshes, pattern, geometry, cells)
            _living[token] = index
        return index


def _widened_for_areas(pattern: Pattern, levels: tuple[Level, ...], across: float) -> Pattern:
    """Add the pairs of knots whose functions can both reach into an area that is ``across`` wide.

    An observation that is a mean over such an area ties those knots, even if they do not overlap.
    """
    searches = [cKDTree(level.knots) for level in levels]
    block_rows = []
    for level, search in zip(levels, searches, strict=True):
        blocks = []
        for other_level, other_search in zip(levels, searches, strict=True):
            limit = level.radius + other_level.radius + across
            block = search.sparse_distance_matrix(other_search, limit, output_type="coo_matrix")
            blocks.append(block)
        block_rows.append(sp.hstack(blocks))
    is_near = sp.coo_array(sp.vstack(block_rows))
    # The distances cannot serve as flags, because knots of two levels may coincide.
    is_near.data = np.ones(is_near.nnz, bool)
    is_stored = pattern.stored().copy()
    is_missing = sp.tril(is_near, -1).tocsr() > (is_stored + is_stored.T)
    widened = (is_stored + is_missing).tocsr()
    return Pattern(widened.indptr.astype(np.int64), widened.indices.astype(np.uint32))
