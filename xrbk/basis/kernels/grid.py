"""This module divides the plane or the sphere into square cells, and finds the cell of a point.

These cells are a search structure, and have nothing to do with the data's own grid: `cells` lists
the knots that reach each one. A knot's *extent* is the distance within which it matters. Knots and
points are places (x, y, z) in the space of `geometry`, and distances are straight lines there.

The cells lie on flat *faces*. The plane is a single face. The sphere has six, like a cube around
it: faces 0 to 5 look along +z, -z, +y, -y, +x and -x. A point belongs to the face of its largest
coordinate, and its other two coordinates, (u, v), are its place on that face.

Cells are grouped in *blocks* of 8 × 8. Only the blocks near a knot get cell numbers, so a basis
along a thin swath costs little memory however large the box around it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS

_BLOCK_BITS = 3
BLOCK = 1 << _BLOCK_BITS  # the cells along a block's side
# Cells are widened to keep to so many blocks, whose table then takes 32 MB. Set by judgement.
_MOST_BLOCKS = 4e6
# A point of the sphere that belongs to a face is at least R / √3 towards that face, and its u and v
# are at most R / √2, which is rounded up here.
_LEAST_HEIGHT = EARTH_RADIUS / np.sqrt(3)
_FACE_HALF_WIDTH = 0.7072 * EARTH_RADIUS


class Grid(NamedTuple):
    """A Grid says where the cells lie, and how they are numbered."""

    spherical: bool
    width: float  # of a cell: in km on the sphere, and in the coordinates' units on the plane
    origin: Array  # (faces, 2), the lowest u and v of each face's cells
    shape: Array  # (faces, 2), the number of cells along u and along v
    first_block: Array  # (faces + 1,), where each face's blocks start in the next array
    first_cell: Array  # (blocks,), the number of each block's first cell, or -1 if it has none


def lay_grid(knots: Array, extent: Array, width: float, spherical: bool) -> Grid:
    """Return a grid that covers everything within each knot's ``extent``.

    ``knots`` has the shape (m, 3), and ``extent`` (m,). The cells are at least ``width`` wide.
    """
    low, high = _bounds_on_faces(knots, extent, spherical)
    area = np.prod(high - low, axis=1).sum()
    width = max(width, float(np.sqrt(area / _MOST_BLOCKS)) / BLOCK)
    shape_in_blocks = np.ceil((high - low) / (width * BLOCK)).astype(np.int64)
    first_block = np.concatenate([[0], np.cumsum(shape_in_blocks.prod(axis=1))])
    first_cell = np.full(first_block[-1], -1)
    grid = Grid(spherical, width, low, shape_in_blocks * BLOCK, first_block, first_cell)
    _mark_blocks_near_knots(grid, knots, extent)
    is_used = first_cell >= 0
    first_cell[is_used] = np.arange(is_used.sum()) * BLOCK**2
    return grid


def cell_count(grid: Grid) -> int:
    """Return the number of cells that have a number."""
    return int(np.count_nonzero(grid.first_cell >= 0)) * BLOCK**2


def _bounds_on_faces(knots: Array, extent: Array, spherical: bool) -> tuple[Array, Array]:
    """Return the lowest and the highest (u, v) that the knots reach, each of shape (faces, 2)."""
    face_count = 6 if spherical else 1
    low = np.zeros((face_count, 2))
    high = np.zeros((face_count, 2))
    for face in range(face_count):
        normal_axis = 2 - face // 2
        reaches_face = np.ones(len(knots), bool)
        if spherical:
            direction = -1 if face % 2 else 1
            reaches_face = direction * knots[:, normal_axis] + extent >= _LEAST_HEIGHT
        if reaches_face.any():
            on_face = knots[reaches_face][:, [(normal_axis + 1) % 3, (normal_axis + 2) % 3]]
            low[face] = (on_face - extent[reaches_face, None]).min(axis=0)
            high[face] = (on_face + extent[reaches_face, None]).max(axis=0)
    if spherical:
        low = np.clip(low, -_FACE_HALF_WIDTH, _FACE_HALF_WIDTH)
        high = np.clip(high, -_FACE_HALF_WIDTH, _FACE_HALF_WIDTH)
    return low, high


@kernel
def _mark_blocks_near_knots(grid: Grid, knots: Array, extent: Array) -> None:
    """Set ``grid.first_cell`` to zero for each block that a knot's ``extent`` may reach."""
    for knot in range(len(knots)):
        for face in range(len(grid.origin)):
            _, _, left, right, bottom, top = cells_around(grid, face, knots[knot], extent[knot])
            for block_row in range(bottom // BLOCK, (top + BLOCK - 1) // BLOCK):
                row_start = grid.first_block[face] + block_row * (grid.shape[face, 0] // BLOCK)
                for block_column in range(left // BLOCK, (right + BLOCK - 1) // BLOCK):
                    grid.first_cell[row_start + block_column] = 0


@hot
def cells_around(
    grid: Grid, face: int, knot: Array, extent: float
) -> tuple[float, float, int, int, int, int]:
    """Return a knot's u and v on a face, and the box of cells within its ``extent``.

    All six numbers are in cell widths from the face's origin. The box has the columns left:right
    and the rows bottom:top, and is empty if the knot cannot reach the face.
    """
    u, v, height = project(face, knot[0], knot[1], knot[2])
    if grid.spherical and height + extent < _LEAST_HEIGHT:
        return 0.0, 0.0, 0, 0, 0, 0
    u = (u - grid.origin[face, 0]) / grid.width
    v = (v - grid.origin[face, 1]) / grid.width
    extent_in_cells = extent / grid.width
    left = greater(np.int64(u - extent_in_cells), 0)
    right = lesser(np.int64(np.floor(u + extent_in_cells)) + 1, grid.shape[face, 0])
    bottom = greater(np.int64(v - extent_in_cells), 0)
    top = lesser(np.int64(np.floor(v + extent_in_cells)) + 1, grid.shape[face, 1])
    return u, v, left, right, bottom, top


@hot
def face_of(x: float, y: float, z: float) -> int:
    """Return the face that a point of the sphere belongs to."""
    if abs(z) >= greater(abs(x), abs(y)):
        return 0 + (z < 0)
    if abs(y) >= abs(x):
        return 2 + (y < 0)
    return 4 + (x < 0)


@hot
def project(face: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Return a point's coordinates u and v on a face, and its height towards that face."""
    looks_backwards = face & 1
    if face < 2:
        return x, y, -z if looks_backwards else z
    if face < 4:
        return z, x, -y if looks_backwards else y
    return y, z, -x if looks_backwards else x


@hot
def cell_centre(grid: Grid, x: float, y: float, z: float) -> tuple[int, float, float]:
    """Return the face of the cell that holds a point, and the u and v of that cell's centre."""
    face = face_of(x, y, z) if grid.spherical else 0
    u, v, _ = project(face, x, y, z)
    u_origin = grid.origin[face, 0]
    v_origin = grid.origin[face, 1]
    u_centre = u_origin + (np.floor((u - u_origin) / grid.width) + 0.5) * grid.width
    v_centre = v_origin + (np.floor((v - v_origin) / grid.width) + 0.5) * grid.width
    return face, u_centre, v_centre


@hot
def _cell_at(grid: Grid, face: int, u: float, v: float, inverse_width: float, no_cell: int) -> int:
    """Return the number of the cell at (u, v) on a face, or ``no_cell`` if there is none."""
    u = (u - grid.origin[face, 0]) * inverse_width
    v = (v - grid.origin[face, 1]) * inverse_width
    # A NaN fails this test too.
    if not ((u >= 0) & (u < grid.shape[face, 0]) & (v >= 0) & (v < grid.shape[face, 1])):
        return no_cell
    column = np.int64(u)
    row = np.int64(v)
    # Shifts and masks divide by BLOCK and take the remainder, at less cost for each point.
    block = (row >> _BLOCK_BITS) * (grid.shape[face, 0] >> _BLOCK_BITS) + (column >> _BLOCK_BITS)
    first_cell = grid.first_cell[np.uint64(grid.first_block[face] + block)]
    if first_cell < 0:
        return no_cell
    return first_cell + (row & (BLOCK - 1)) * BLOCK + (column & (BLOCK - 1))


@kernel
def find_cells(
    grid: Grid, x: Array, y: Array, z: Array, usable: Array, no_cell: int, cell_of: Array
) -> None:
    """Fill ``cell_of`` with each usable point's cell, and with ``no_cell`` for the other points.

    The arrays have the shape (points,), but on the plane ``z`` is not read and may be empty.
    """
    inverse_width = 1.0 / grid.width
    if not grid.spherical:
        for point in range(len(x)):
            cell = _cell_at(grid, np.int64(0), x[point], y[point], inverse_width, no_cell)
            cell_of[point] = cell if usable[point] else no_cell
        return
    for point in range(len(x)):
        face = face_of(x[point], y[point], z[point])
        u, v, _ = project(face, x[point], y[point], z[point])
        if usable[point]:
            cell_of[point] = _cell_at(grid, face, u, v, inverse_width, no_cell)
        else:
            cell_of[point] = no_cell


@kernel
def add_quarter_numbers(grid: Grid, x: Array, y: Array, z: Array, numbers: Array) -> None:
    """Add to ``numbers`` the quarter of its cell that each point lies in, from 0 to 3.

    The data are averaged over such `quarters`. ``z`` is read here even on the plane.
    """
    for point in range(len(x)):
        face, u_centre, v_centre = cell_centre(grid, x[point], y[point], z[point])
        u, v, _ = project(face, x[point], y[point], z[point])
        numbers[point] += (u > u_centre) + 2 * (v > v_centre)
