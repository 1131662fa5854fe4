"""Cells about one finest spacing wide, each with the short list of knots that reach it.

Cells are squares on a face: the plane is one face, and the sphere is seen along its six axis
directions. They are grouped in tiles, and only tiles near knots take memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS
from xrbk.basis.levels import Level
from xrbk.linalg.pattern import Pattern

_TILE_BITS = 3
_TILE = 1 << _TILE_BITS
_MOST_TILES = 4e6


class Grid(NamedTuple):
    spherical: bool
    width: float
    origin: Array  # (faces, 2), the low corner of each face's tiles
    shape: Array  # (faces, 2), in cells
    face_start: Array
    tiles: Array  # the number of a tile's first cell, or -1


class CellTable(NamedTuple):
    grid: Grid
    start: Array
    members: Array  # each cell's knots, from the widest level to the narrowest
    knots: Array
    level: Array  # of each knot
    radius: Array  # of each level
    reach: Array
    normalize: bool
    needs_all_levels: bool  # for a point to count as covered; otherwise one is enough
    longest: int
    quartered: bool  # each of these is a quarter of a usual cell


def index_cells(
    levels: Sequence[Level], spherical: bool, normalize: bool, needs_all_levels: bool, split: int
) -> CellTable:
    knots = np.concatenate([level.knots for level in levels])
    of_knot = np.repeat(np.arange(len(levels)), [len(level.knots) for level in levels])
    radius, reach = np.array([(level.radius, level.reach) for level in levels]).T.copy()
    extent = np.maximum(radius, reach)[of_knot]
    finest = int(np.argmin(radius))
    defining = np.flatnonzero((of_knot == finest) | (not needs_all_levels))
    # Wider cells where narrow ones would far outnumber the knots.
    supports = np.bincount(of_knot[defining], extent[defining] ** 2).max()
    width = max(levels[finest].spacing, float(np.sqrt(supports / (16 * len(knots)))))
    grid = _lay_grid(knots[defining], extent[defining], width / split, spherical)
    _mark_tiles(grid, knots, extent, defining)
    used = grid.tiles >= 0
    grid.tiles[used] = np.arange(used.sum()) * _TILE**2
    order = np.argsort(-radius[of_knot], kind="stable")
    start = np.zeros(used.sum() * _TILE**2 + 1, np.int64)
    _list_knots(grid, knots, extent, order, start[1:], np.empty(0, np.uint32))
    start = np.cumsum(start)
    members = np.empty(start[-1], np.uint32)
    _list_knots(grid, knots, extent, order, start.copy(), members)
    return CellTable(
        grid, start, members, knots, of_knot.astype(np.int32), radius, reach,
        normalize, needs_all_levels, int(np.diff(start).max()), split > 1,
    )  # fmt: skip


def _lay_grid(knots: Array, extent: Array, width: float, spherical: bool) -> Grid:
    low, high = np.zeros((2, 6 if spherical else 1, 2))
    for face in range(len(low)):
        axis = 2 - face // 2
        seen = np.ones(len(knots), bool)
        if spherical:
            seen = (1 - 2 * (face % 2)) * knots[:, axis] + extent >= EARTH_RADIUS / np.sqrt(3)
        if seen.any():
            across = knots[seen][:, [(axis + 1) % 3, (axis + 2) % 3]]
            low[face] = (across - extent[seen, None]).min(axis=0)
            high[face] = (across + extent[seen, None]).max(axis=0)
    if spherical:
        low, high = np.clip([low, high], -0.7072 * EARTH_RADIUS, 0.7072 * EARTH_RADIUS)
    width = max(width, float(np.sqrt(np.prod(high - low, axis=1).sum() / _MOST_TILES)) / _TILE)
    tiles = np.ceil((high - low) / (width * _TILE)).astype(np.int64)
    face_start = np.concatenate([[0], np.cumsum(tiles.prod(axis=1))])
    return Grid(spherical, width, low, tiles * _TILE, face_start, np.full(face_start[-1], -1))


@hot
def _project(face: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Coordinates across a face, and the height towards it."""
    u, v, height = (x, y, z) if face < 2 else (z, x, y) if face < 4 else (y, z, x)
    return u, v, -height if face & 1 else height


@hot
def face_of(x: float, y: float, z: float) -> int:
    if abs(z) >= greater(abs(x), abs(y)):
        return 0 + (z < 0)
    return 2 + (y < 0) if abs(y) >= abs(x) else 4 + (x < 0)


@hot
def middle_of(grid: Grid, x: float, y: float, z: float) -> tuple[int, float, float]:
    """The face of a point's cell, and that cell's middle across the face."""
    face = face_of(x, y, z) if grid.spherical else 0
    u, v, _ = _project(face, x, y, z)
    left, bottom = grid.origin[face, 0], grid.origin[face, 1]
    u = left + (np.floor((u - left) / grid.width) + 0.5) * grid.width
    return face, u, bottom + (np.floor((v - bottom) / grid.width) + 0.5) * grid.width


def locate_quarter(cells: CellTable, x: Array, y: Array, z: Array) -> Array:
    """A number for each point's quarter of a cell."""
    x, y, z = (np.ascontiguousarray(axis) for axis in (x, y, z))
    found = 4 * locate(cells, x, y, z, np.ones(len(x), bool)).astype(np.int64)
    _add_quarter(cells.grid, x, y, z, found)
    return found


@kernel
def _add_quarter(grid: Grid, x: Array, y: Array, z: Array, found: Array) -> None:
    """Add to ``found`` which quarter of its cell each point (x, y, z) lies in, from 0 to 3."""
    for point in range(len(x)):
        face, across, up = middle_of(grid, x[point], y[point], z[point])
        u, v, _ = _project(face, x[point], y[point], z[point])
        found[point] += (u > across) + 2 * (v > up)


def locate(cells: CellTable, x: Array, y: Array, z: Array, usable: Array) -> Array:
    """Each point's cell; one past the last if it is unusable, not finite or far from every knot."""
    found = np.empty(len(x), np.uint32)
    _locate(cells.grid, x, y, z, usable, len(cells.start) - 1, found)
    return found


@hot
def _cell_at(grid: Grid, face: int, u: float, v: float, scale: float, nowhere: int) -> int:
    u, v = (u - grid.origin[face, 0]) * scale, (v - grid.origin[face, 1]) * scale
    if not ((u >= 0) & (u < grid.shape[face, 0]) & (v >= 0) & (v < grid.shape[face, 1])):
        return nowhere
    i, j = np.int64(u), np.int64(v)
    tile = (j >> _TILE_BITS) * (grid.shape[face, 0] >> _TILE_BITS) + (i >> _TILE_BITS)
    first = grid.tiles[np.uint64(grid.face_start[face] + tile)]
    return first + (j & (_TILE - 1)) * _TILE + (i & (_TILE - 1)) if first >= 0 else nowhere


@kernel
def _locate(
    grid: Grid, x: Array, y: Array, z: Array, usable: Array, nowhere: int, found: Array
) -> None:
    """Write to ``found`` the cell of each point (x, y, z), or ``nowhere``."""
    scale = 1.0 / grid.width
    if not grid.spherical:
        for point in range(len(x)):
            cell = _cell_at(grid, np.int64(0), x[point], y[point], scale, nowhere)
            found[point] = cell if usable[point] else nowhere
        return
    for point in range(len(x)):
        face = face_of(x[point], y[point], z[point])
        u, v, _ = _project(face, x[point], y[point], z[point])
        found[point] = _cell_at(grid, face, u, v, scale, nowhere) if usable[point] else nowhere


@hot
def _footprint(
    grid: Grid, face: int, knot: Array, extent: float
) -> tuple[float, float, int, int, int, int]:
    """A knot's place on a face and the ranges of cells around it, all in cell widths."""
    u, v, height = _project(face, knot[0], knot[1], knot[2])
    if grid.spherical and height + extent < EARTH_RADIUS / np.sqrt(3):
        return 0.0, 0.0, 0, 0, 0, 0
    u, v = (u - grid.origin[face, 0]) / grid.width, (v - grid.origin[face, 1]) / grid.width
    span = extent / grid.width
    left, right = (
        greater(np.int64(u - span), 0),
        lesser(np.int64(np.floor(u + span)) + 1, grid.shape[face, 0]),
    )
    bottom, top = (
        greater(np.int64(v - span), 0),
        lesser(np.int64(np.floor(v + span)) + 1, grid.shape[face, 1]),
    )
    return u, v, left, right, bottom, top


@kernel
def _mark_tiles(grid: Grid, knots: Array, extent: Array, chosen: Array) -> None:
    """Set ``grid.tiles`` to zero within the ``extent`` of the ``chosen`` knots."""
    for knot in chosen:
        for face in range(len(grid.origin)):
            _, _, left, right, bottom, top = _footprint(grid, face, knots[knot], extent[knot])
            for j in range(bottom // _TILE, (top + _TILE - 1) // _TILE):
                for i in range(left // _TILE, (right + _TILE - 1) // _TILE):
                    grid.tiles[grid.face_start[face] + j * (grid.shape[face, 0] // _TILE) + i] = 0


@kernel
def _list_knots(
    grid: Grid, knots: Array, extent: Array, order: Array, ends: Array, members: Array
) -> None:
    """Advance each cell's entry of ``ends`` once for each knot whose ``extent`` reaches it.

    The knots are taken in the given ``order``, and stored in ``members`` unless that is empty.
    """
    for knot in order:
        limit = (extent[knot] / grid.width) ** 2
        for face in range(len(grid.origin)):
            u, v, left, right, bottom, top = _footprint(grid, face, knots[knot], extent[knot])
            for j in range(bottom, top):
                row = grid.face_start[face] + j // _TILE * (grid.shape[face, 0] // _TILE)
                rise = greater(abs(v - j - 0.5) - 0.5, 0.0) ** 2
                for i in range(left, right):
                    first = grid.tiles[row + i // _TILE]
                    if first >= 0 and rise + greater(abs(u - i - 0.5) - 0.5, 0.0) ** 2 <= limit:
                        cell = first + j % _TILE * _TILE + i % _TILE
                        if len(members):
                            members[ends[cell]] = knot
                        ends[cell] += 1


def overlaps(cells: CellTable, neighbours: sp.csr_array) -> Pattern:
    """Every pair of knots whose supports meet, or that are at most two ``neighbours`` apart.

    A pair lies in the row of the knot that comes later in the cells' lists, so rows are short.
    """
    present = np.ones(len(cells.members), bool)
    shape = (len(cells.start) - 1, len(cells.knots))
    of_knot = sp.csr_array((present, cells.members.view(np.int32), cells.start), shape).tocsc()
    links = (of_knot.indptr, of_knot.indices, neighbours.indptr, neighbours.indices)
    lists = tuple(np.asarray(part, np.int64) for part in links)
    size, row, radius = len(cells.knots), 0, cells.radius[cells.level]
    indptr, indices = np.zeros(size + 1, np.int64), np.empty(32 * size, np.uint32)
    seen_by = np.full(size, -1, np.int32)
    while (row := _overlaps(cells, radius, lists, row, seen_by, indptr, indices)) < size:
        indices = np.concatenate([indices, indices])
    return Pattern(indptr, indices[: indptr[-1]].copy())


@kernel
def _overlaps(
    cells: CellTable,
    radius: Array,
    lists: tuple[Array, ...],
    first: int,
    seen_by: Array,
    indptr: Array,
    indices: Array,
) -> int:
    """Fill the pattern's rows from ``first`` while ``indices`` has room; give the first one left.

    ``radius`` is each knot's. ``lists`` holds two compressed-row tables: each knot's cells, and its
    neighbours. ``seen_by`` is the last row that met each knot.
    """
    knots, members, start = cells.knots, cells.members, cells.start
    cell_start, cell_of, link_start, links = lists
    for row in range(first, len(knots)):
        end = indptr[row]
        if end + len(knots) > len(indices):
            return row
        for near in links[link_start[row] : link_start[row + 1]]:
            for link in range(link_start[near], link_start[near + 1]):
                if links[link] <= row and seen_by[links[link]] != row:
                    seen_by[links[link]], indices[end] = row, links[link]
                    end += 1
        for cell in cell_of[cell_start[row] : cell_start[row + 1]]:
            for place in range(start[cell], start[cell + 1]):
                other = members[np.uint64(place)]
                if other == row:
                    break
                if seen_by[other] != row:
                    seen_by[other] = row
                    apart = 0.0
                    for axis in range(3):
                        apart += (knots[row, axis] - knots[other, axis]) ** 2
                    # Supports that only touch, as on a lattice, must not depend on rounding.
                    if apart < (radius[row] + radius[other]) ** 2 * (1 - 1e-7):
                        indices[end] = other
                        end += 1
        indptr[row + 1] = end
    return len(knots)
