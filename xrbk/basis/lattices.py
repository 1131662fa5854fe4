"""Triangular lattices over a region: regular on the plane, icosahedral on the sphere."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS
from xrbk.basis.regions import Discs, Rectangle, Region, Widened

KNOT_AREA = np.sqrt(3) / 2  # in squared spacings
_EDGE_ANGLE = np.arctan(2.0)  # between neighbouring corners of an icosahedron
_TILE = 8


def lattice(region: Region, spacing: float, margin: float) -> tuple[Array, Array]:
    """Knots and triangles of the lattice within ``margin`` spacings of the region."""
    build = _icosahedral if region.geometry.spherical else _planar
    knots, triangles, spacing = build(region, spacing, margin)
    near = region.distance(knots) < margin * spacing
    triangles = triangles[near[triangles].all(axis=1)]
    return knots[near], (np.cumsum(near) - 1)[triangles].astype(np.int32)


def _corners(region: Rectangle | Discs) -> Array:
    if isinstance(region, Rectangle):
        return np.array([region.x, region.y]).T
    centres = region.centres[:, :2]
    return np.array([centres.min(axis=0) - region.radius, centres.max(axis=0) + region.radius])


def _planar(region: Region, spacing: float, margin: float) -> tuple[Array, Array, float]:
    inner, outer = (region.inner, region.outer) if isinstance(region, Widened) else (region, region)
    middle = _corners(inner).mean(axis=0)
    reach = np.hypot(*abs(_corners(outer) - middle).max(axis=0))
    half = int(2 * reach / spacing + 2 * margin + 2)

    def place(i: Array, j: Array) -> Array:
        x = middle[0] + spacing * (i - half + (j - half) / 2)
        return np.column_stack([x, middle[1] + spacing * KNOT_AREA * (j - half), np.zeros(len(i))])

    i, j, triangles = _patch(place, 2 * half, region, spacing, margin, triangular=False)
    return place(i, j), triangles, spacing


def _icosahedral(region: Region, spacing: float, margin: float) -> tuple[Array, Array, float]:
    corners, faces = _icosahedron()
    # The spacing is met at a face's centre, where a regional lattice lies; elsewhere it is less.
    step = 1e-6
    near_centre = _on_face(corners[faces[0]], 1.0, 1 / 3 + np.array([0, step]), np.full(2, 1 / 3))
    length = float(np.linalg.norm(near_centre[1] - near_centre[0])) / step
    divisions = max(round(length / spacing), 1)
    spacing = length / divisions
    knots, names, triangles, count = [], [], [], 0
    for face in faces:
        place = partial(_on_face, corners[face], divisions)
        i, j, patch = _patch(place, divisions, region, spacing, margin, triangular=True)
        knots.append(place(i, j))
        names.append(_names(face, np.column_stack([divisions - i - j, i, j]), divisions))
        triangles.append(patch + count)
        count += len(i)
    _, first, merged = np.unique(np.concatenate(names), return_index=True, return_inverse=True)
    return np.concatenate(knots)[first], merged[np.concatenate(triangles)], spacing


def _on_face(corners: Array, divisions: float, i: Array, j: Array) -> Array:
    # Sines of the barycentric weights divide the edges evenly, and the inside nearly so.
    shares = np.column_stack([divisions - i - j, i, j]) / divisions
    points = np.sin(shares * _EDGE_ANGLE) @ corners
    return points * (EARTH_RADIUS / np.linalg.norm(points, axis=1, keepdims=True))


def _names(face: Array, weights: Array, divisions: int) -> Array:
    """Integers that two faces agree on for the knots that they share."""
    corners = np.where(weights > 0, face, 12)
    order = np.argsort(corners, axis=1, kind="stable")
    corners, weights = (np.take_along_axis(part, order, axis=1) for part in (corners, weights))
    return ((corners @ [169, 13, 1]) * (divisions + 1) + weights[:, 0]) * (divisions + 1) + weights[
        :, 1
    ]


@cache
def _icosahedron() -> tuple[Array, Array]:
    """Unit corners and faces, turned so that one face is centred on z with an edge along x."""
    golden = (1 + np.sqrt(5)) / 2
    corners = np.array(
        [np.roll([0, a, b * golden], turn) for turn in range(3) for a in (-1, 1) for b in (-1, 1)]
    ) / np.hypot(1, golden)
    faces = np.array(
        [
            face
            for face in combinations(range(12), 3)
            if all(corners[a] @ corners[b] > 0.4 for a, b in combinations(face, 2))
        ]
    )
    up, east = corners[faces[0]].sum(axis=0), corners[faces[0, 1]] - corners[faces[0, 0]]
    up, east = up / np.linalg.norm(up), east / np.linalg.norm(east)
    return corners @ np.column_stack([east, np.cross(up, east), up]), faces


def _patch(
    place: Callable[[Array, Array], Array],
    divisions: int,
    region: Region,
    spacing: float,
    margin: float,
    triangular: bool,
) -> tuple[Array, Array, Array]:
    """Indices (i, j) and triangles of one patch of lattice, near the region only.

    Tiles far from the region are dropped before they are divided, so the cost follows the
    region's area however fine the lattice is.
    """
    size = _TILE
    while size <= divisions:
        size *= 2
    i = j = np.zeros(1, np.int64)
    while size > _TILE and len(i):
        size //= 2
        i, j = _spread(i, j, 2, size)
        inside = (i + j if triangular else np.maximum(i, j)) <= divisions
        i, j = i[inside], j[inside]
        near = region.distance(place(i, j)) < spacing * (2 * size + margin)
        i, j = i[near], j[near]
    i, j = _spread(i, j, _TILE, 1)
    inside = (i + j if triangular else np.maximum(i, j)) <= divisions
    stride = divisions + 2
    codes = np.sort(j[inside] * stride + i[inside])
    wanted = codes[:, None] + np.array([1, stride, stride + 1])
    found = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
    right, above, opposite = np.where(codes[found] == wanted, found, -1).T
    triangles = np.concatenate(
        [
            np.column_stack([np.arange(len(codes)), right, above]),
            np.column_stack([right, opposite, above]),
        ]
    )
    return codes % stride, codes // stride, triangles[(triangles >= 0).all(axis=1)]


def _spread(i: Array, j: Array, count: int, step: int) -> tuple[Array, Array]:
    across, up = np.divmod(np.arange(count * count), count)
    return (i[:, None] + step * across).ravel(), (j[:, None] + step * up).ravel()
