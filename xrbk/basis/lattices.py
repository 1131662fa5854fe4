"""This module lays a triangular lattice of knots over a region.

On the plane the lattice is regular. On the sphere it is an icosahedron whose twenty faces are each
divided into small triangles. Either is built from *patches*, in which a knot has two integer
indices (i, j), along axes that are 60 degrees apart. The plane needs one patch, a rhombus, and the
sphere has one for each face.

Knots are returned as places in space, (m, 3), and triangles as the numbers of their knots, (t, 3).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS
from xrbk.basis.regions import Discs, Rectangle, Region, Widened

KNOT_AREA = np.sqrt(3) / 2  # the area for each knot, in squared spacings
_ROW_HEIGHT = np.sqrt(3) / 2  # the distance between rows of knots, in spacings
_CORNERS = 12  # of an icosahedron
_EDGE_ANGLE = np.arctan(2.0)  # between neighbouring corners, as seen from the centre
_SMALLEST_BLOCK = 8  # the search for knots near a region stops at blocks of so many to a side


class _Lattice(NamedTuple):
    """This is a lattice that may still reach further than it must."""

    knots: Array
    triangles: Array
    spacing: float  # on the sphere, only some spacings are possible


def lattice(region: Region, spacing: float, margin: float) -> tuple[Array, Array]:
    """Return the knots and triangles of the lattice within ``margin`` spacings of the region."""
    build = _icosahedral_lattice if region.geometry.spherical else _planar_lattice
    knots, triangles, actual_spacing = build(region, spacing, margin)
    is_kept = region.distance(knots) < margin * actual_spacing
    new_numbers = np.cumsum(is_kept) - 1
    kept_triangles = triangles[is_kept[triangles].all(axis=1)]
    return knots[is_kept], new_numbers[kept_triangles].astype(np.int32)


def _planar_lattice(region: Region, spacing: float, margin: float) -> _Lattice:
    """Return a regular lattice with a knot at the region's middle, and rows along x."""
    inner = region.inner if isinstance(region, Widened) else region
    outer = region.outer if isinstance(region, Widened) else region
    middle = _bounding_corners(inner).mean(axis=0)
    to_furthest_corner = np.hypot(*abs(_bounding_corners(outer) - middle).max(axis=0))
    # The knot (middle_index, middle_index) is at the middle, of a rhombus that is amply large.
    middle_index = int(2 * to_furthest_corner / spacing + 2 * margin + 2)

    def place(i: Array, j: Array) -> Array:
        x = middle[0] + spacing * (i - middle_index + (j - middle_index) / 2)
        y = middle[1] + spacing * _ROW_HEIGHT * (j - middle_index)
        return np.column_stack([x, y, np.zeros(len(i))])

    divisions = 2 * middle_index
    i, j = _indices_near(region, place, divisions, spacing, margin, triangular=False)
    return _Lattice(place(i, j), _triangles_among(i, j, divisions), spacing)


def _bounding_corners(region: Rectangle | Discs) -> Array:
    """Return [[west, south], [east, north]] for a region of the plane."""
    if isinstance(region, Rectangle):
        return np.array([region.x, region.y]).T
    centres = region.centres[:, :2]
    return np.array([centres.min(axis=0) - region.radius, centres.max(axis=0) + region.radius])


def _icosahedral_lattice(region: Region, spacing: float, margin: float) -> _Lattice:
    """Return the divided icosahedron whose spacing is nearest to the one asked for.

    The spacing is met at a face's centre, where a regional lattice lies. Elsewhere it is less.
    """
    corners, faces = _icosahedron()
    undivided_spacing = _spacing_at_centre(corners[faces[0]])
    divisions = max(round(undivided_spacing / spacing), 1)
    spacing = undivided_spacing / divisions
    knots = []
    labels = []
    triangles = []
    knot_count = 0
    for face in faces:
        place = partial(_place_on_face, corners[face], divisions)
        i, j = _indices_near(region, place, divisions, spacing, margin, triangular=True)
        knots.append(place(i, j))
        labels.append(_knot_labels(face, divisions, i, j))
        triangles.append(_triangles_among(i, j, divisions) + knot_count)
        knot_count += len(i)
    # A knot on an edge or a corner has come from several faces, and is kept once.
    _, first_copies, new_numbers = np.unique(
        np.concatenate(labels), return_index=True, return_inverse=True
    )
    distinct_knots = np.concatenate(knots)[first_copies]
    return _Lattice(distinct_knots, new_numbers[np.concatenate(triangles)], spacing)


@cache
def _icosahedron() -> tuple[Array, Array]:
    """Return the (12, 3) corners on the unit sphere, and the (20, 3) faces as corner numbers.

    The first face is centred on the z axis, where a region's centre lies, with an edge along x.
    """
    golden_ratio = (1 + np.sqrt(5)) / 2
    # The corners are the cyclic permutations of (0, ±1, ±golden ratio).
    corners = np.array(
        [
            np.roll([0, short_sign, long_sign * golden_ratio], shift)
            for shift in range(3)
            for short_sign in (-1, 1)
            for long_sign in (-1, 1)
        ]
    )
    corners = corners / np.hypot(1, golden_ratio)

    def is_face(triple: tuple[int, ...]) -> bool:
        # The cosine between neighbouring corners is 0.447, and between any others it is negative.
        return all(corners[a] @ corners[b] > 0.4 for a, b in combinations(triple, 2))

    faces = np.array([triple for triple in combinations(range(_CORNERS), 3) if is_face(triple)])
    first_face = corners[faces[0]]
    up = first_face.sum(axis=0)
    up /= np.linalg.norm(up)
    east = first_face[1] - first_face[0]
    east /= np.linalg.norm(east)
    north = np.cross(up, east)
    return corners @ np.column_stack([east, north, up]), faces


def _place_on_face(corners: Array, divisions: float, i: Array, j: Array) -> Array:
    """Return the places on the Earth of the knots (i, j), in the face with these three corners."""
    barycentric = np.column_stack([divisions - i - j, i, j]) / divisions
    # Taking sines divides the edges into equal arcs, and the inside nearly so.
    points = np.sin(barycentric * _EDGE_ANGLE) @ corners
    return points * (EARTH_RADIUS / np.linalg.norm(points, axis=1, keepdims=True))


def _spacing_at_centre(corners: Array) -> float:
    """Return the spacing in km at a face's centre, times the number of divisions of its edges."""
    step = 1e-6  # of a finite difference
    i = 1 / 3 + np.array([0, step])
    j = np.full(2, 1 / 3)
    centre, next_to_centre = _place_on_face(corners, 1.0, i, j)
    return float(np.linalg.norm(next_to_centre - centre)) / step


def _knot_labels(face: Array, divisions: int, i: Array, j: Array) -> Array:
    """Return an integer for each knot (i, j) of a face, on which all faces that share it agree.

    A knot is a weighted mean of one, two or three corners. The label's digits are the numbers of
    those corners, in ascending order, and then the weights of the first two.
    """
    weights = np.column_stack([divisions - i - j, i, j])
    no_corner = _CORNERS
    corners = np.where(weights > 0, face, no_corner)
    ascending = np.argsort(corners, axis=1, kind="stable")
    corners = np.take_along_axis(corners, ascending, axis=1)
    weights = np.take_along_axis(weights, ascending, axis=1)
    corner_base = no_corner + 1
    weight_base = divisions + 1
    corner_digits = corners @ [corner_base**2, corner_base, 1]
    return (corner_digits * weight_base + weights[:, 0]) * weight_base + weights[:, 1]


def _indices_near(
    region: Region,
    place: Callable[[Array, Array], Array],
    divisions: int,
    spacing: float,
    margin: float,
    triangular: bool,
) -> tuple[Array, Array]:
    """Return the (i, j) of a patch's knots that may be within ``margin`` spacings of the region.

    ``place`` maps indices to space. A ``triangular`` patch has i + j ≤ divisions, and a rhombus has
    both i and j ≤ divisions. The result is sorted by j, and then by i.

    The patch is quartered again and again, and blocks far from the region are dropped on the way.
    So the cost follows the region's area, however many knots the whole patch has.
    """

    def within_patch(i: Array, j: Array) -> tuple[Array, Array]:
        is_within = (i + j if triangular else np.maximum(i, j)) <= divisions
        return i[is_within], j[is_within]

    block_size = _SMALLEST_BLOCK
    while block_size <= divisions:
        block_size *= 2
    # A block is known by its first knot, and its other knots are within twice its size of that.
    i = np.zeros(1, np.int64)
    j = np.zeros(1, np.int64)
    while block_size > _SMALLEST_BLOCK and len(i):
        block_size //= 2
        i, j = within_patch(*_subdivide(i, j, 2, block_size))
        is_near = region.distance(place(i, j)) < spacing * (2 * block_size + margin)
        i = i[is_near]
        j = j[is_near]
    i, j = within_patch(*_subdivide(i, j, _SMALLEST_BLOCK, 1))
    row_length = divisions + 1
    j, i = np.divmod(np.sort(j * row_length + i), row_length)
    return i, j


def _subdivide(i: Array, j: Array, parts: int, part_size: int) -> tuple[Array, Array]:
    """Divide the blocks that start at (i, j) into parts × parts, and return where those start."""
    i_steps, j_steps = np.divmod(np.arange(parts * parts), parts)
    return (i[:, None] + part_size * i_steps).ravel(), (j[:, None] + part_size * j_steps).ravel()


def _triangles_among(i: Array, j: Array, divisions: int) -> Array:
    """Return the triangles whose corners are all among the knots (i, j), sorted by j and then i."""
    row_length = divisions + 2  # with a spare column, so that i + 1 cannot wrap to the next row
    keys = j * row_length + i
    neighbour_keys = keys[:, None] + np.array([1, row_length, row_length + 1])
    candidates = np.minimum(np.searchsorted(keys, neighbour_keys), len(keys) - 1)
    # These are the knots (i + 1, j), (i, j + 1) and (i + 1, j + 1), or -1 where there is none.
    right, above, above_right = np.where(keys[candidates] == neighbour_keys, candidates, -1).T
    pointing_up = np.column_stack([np.arange(len(keys)), right, above])
    pointing_down = np.column_stack([right, above_right, above])
    triangles = np.concatenate([pointing_up, pointing_down])
    return triangles[(triangles >= 0).all(axis=1)]
