"""Everything that is derived from a basis once and then shared: cells, pattern and orderings."""

from __future__ import annotations

import threading
import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from xrbk._support import Array, require_memory
from xrbk.basis.geometry import Geometry
from xrbk.basis.kernels import passes
from xrbk.basis.kernels.cells import CellTable, index_cells, locate, overlaps
from xrbk.basis.levels import Level
from xrbk.linalg.dissection import Tree, analyse
from xrbk.linalg.pattern import Pattern

_PROBES, _CROWDED = 2000, 180


@dataclass(frozen=True, eq=False)
class Mesh:
    """One level's neighbour graph, with the values of I and of the three Laplacians on it."""

    level: Level
    graph: sp.csr_array
    operators: Array

    @cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(len(self.level.knots)), np.diff(self.graph.indptr))

    @cached_property
    def on_diagonal(self) -> Array:
        """For each of the lower entries."""
        return (self.graph.indices == self.rows)[self.lower]

    @cached_property
    def lower(self) -> Array:
        return np.flatnonzero(self.graph.indices <= self.rows)

    @cached_property
    def tree(self) -> Tree:
        size = len(self.level.knots)
        indptr = np.searchsorted(self.rows[self.lower], np.arange(size + 1))
        pattern = Pattern(indptr, self.graph.indices[self.lower].astype(np.uint32))
        return analyse(pattern, self.level.knots, np.full(size, self.level.spacing / 2), leaf=24)

    def matrix(self, values: Array) -> sp.csr_array:
        return sp.csr_array((values, self.graph.indices, self.graph.indptr), self.graph.shape)


@dataclass(frozen=True, eq=False)
class Structure:
    """What a prior and a solve need of some levels."""

    meshes: tuple[Mesh, ...]
    pattern: Pattern

    @property
    def knots(self) -> Array:
        return np.concatenate([mesh.level.knots for mesh in self.meshes])

    @cached_property
    def level_of(self) -> Array:
        return np.repeat(np.arange(len(self.meshes)), [len(m.level.knots) for m in self.meshes])

    @cached_property
    def spans(self) -> list[slice]:
        """Each level's share of the knot order."""
        ends = np.cumsum([0] + [len(mesh.level.knots) for mesh in self.meshes]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def spacings(self) -> tuple[float, ...]:
        return tuple(mesh.level.stated_spacing for mesh in self.meshes)

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(self.pattern.rows() == self.pattern.indices)

    @cached_property
    def tree(self) -> Tree:
        radius = np.array([mesh.level.radius for mesh in self.meshes])[self.level_of]
        tree = analyse(self.pattern, self.knots, 0.8 * radius, leaf=64)
        require_memory(
            8.0 * tree.panel_start[-1],
            self.pattern.size,
            "Lower max_rank=, or give the basis a larger spacing= or a smaller bandwidth=.",
        )
        return tree


@dataclass(frozen=True, eq=False)
class Index(Structure):
    geometry: Geometry
    cells: CellTable

    def group(self, x: Array, y: Array, usable: Array | None = None) -> passes.Points:
        return self.group_embedded(self.geometry.embed(x, y), usable)

    def group_embedded(
        self, place: tuple[Array, Array, Array], usable: Array | None
    ) -> passes.Points:
        usable = np.ones(len(place[0]), bool) if usable is None else usable
        crowded = self._neighbours_in_cell(place, usable) > _CROWDED
        return passes.group(self._small_cells if crowded else self.cells, place, usable)

    @cached_property
    def _small_cells(self) -> CellTable:
        """Half as wide. Their lists are shorter, which pays where points are many."""
        levels, cells = [mesh.level for mesh in self.meshes], self.cells
        return index_cells(levels, cells.grid.spherical, cells.normalize, cells.needs_all_levels, 2)

    def _neighbours_in_cell(self, place: tuple[Array, Array, Array], usable: Array) -> float:
        """How many points a typical one shares its cell with, from a random few."""
        if len(usable) < 20 * _PROBES:
            return 0.0
        some = np.random.default_rng(0).integers(len(usable), size=_PROBES)
        x, y, z = (axis[some] if len(axis) else axis for axis in place)
        found = locate(self.cells, x, y, z, usable[some])
        counts = np.unique(found[found < len(self.cells.start) - 1], return_counts=True)[1]
        return float(counts @ (counts - 1) / max(counts.sum(), 1) * len(usable) / _PROBES)

    def design(self, x: Array, y: Array, usable: Array | None = None) -> tuple[sp.coo_array, Array]:
        """S for the broadcast coordinates, and which of them the basis covers."""
        rows, knots, values, covered = passes.design(self.group(x, y, usable))
        return sp.coo_array((values, (rows, knots)), (len(covered), self.pattern.size)), covered


# Copies of one basis, as a worker receives them, share an index while any of them lives.
_living: weakref.WeakValueDictionary[str, Index] = weakref.WeakValueDictionary()
_building = threading.Lock()


def index_of(
    token: str,
    geometry: Geometry,
    levels: tuple[Level, ...],
    normalize: bool,
    on_lattices: bool,
    across: float,
) -> Index:
    with _building:
        index = _living.get(token)
        if index is None:
            meshes = tuple(Mesh(level, *level.operators(geometry)) for level in levels)
            cells = index_cells(levels, geometry.spherical, normalize, on_lattices, 1)
            links = [mesh.matrix(np.ones(mesh.graph.nnz, bool)) for mesh in meshes]
            pattern = overlaps(cells, sp.block_diag(links, format="csr"))
            pattern = _widened(pattern, levels, across) if across else pattern
            index = _living[token] = Index(meshes, pattern, geometry, cells)
        return index


def _widened(pattern: Pattern, levels: tuple[Level, ...], across: float) -> Pattern:
    """With every pair of knots whose functions can both reach into one cell."""
    trees, blocks = [cKDTree(level.knots) for level in levels], []
    for one, tree in zip(levels, trees, strict=True):
        reaches = (one.radius + two.radius + across for two in levels)
        pairs = [
            tree.sparse_distance_matrix(t, r, output_type="coo_matrix")
            for t, r in zip(trees, reaches, strict=True)
        ]
        blocks.append(sp.hstack(pairs))
    own, near = pattern.stored().copy(), sp.coo_array(sp.vstack(blocks))
    near.data = np.ones(near.nnz, bool)  # knots of two levels may be at no distance
    more = sp.tril(near, -1).tocsr() > (own + own.T)
    whole = (own + more).tocsr()
    return Pattern(whole.indptr.astype(np.int64), whole.indices.astype(np.uint32))
