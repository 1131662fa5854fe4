"""This module defines a *level*: the basis functions of one resolution.

Each knot of a level has a bisquare function of the distance d from it,

    s(d) = (1 - d²/r²)²  for d < r,  and 0 beyond,

where the radius r is the *bandwidth* times the shortest distance between two of the level's knots.

Neighbouring knots are joined in triangles, on which the Markov prior needs a discrete form L of the
operator -∇·H∇. The tensor H = [[h₀ + h₁, h₂], [h₂, h₀ - h₁]], in east and north, sets the
anisotropy. L is linear in H, so a level supplies the matrices of L = h₀L₀ + h₁L₁ + h₂L₂.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, QhullError, cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.basis.lattices import lattice
from xrbk.basis.regions import Region

# A lattice covers the points within this share of its longest side from a knot. No point of an
# equilateral triangle is further than 0.58 sides from a corner, and the rest is slack.
_LATTICE_REACH = 0.7
# The constants below were set by judgement.
# A lattice goes on beyond its region by the bandwidth, or by so many spacings if that is more.
_LEAST_MARGIN = 1.5
# This odd addition keeps knots off the margin's very edge, where rounding would decide.
_MARGIN_OFFSET = 0.0137
# A triangle between a user's knots is a sliver if its longest side reaches either of these.
_SLIVER_IN_SPACINGS = 4
_SLIVER_SHARE_OF_PERIMETER = 0.495  # a triangle that is flat has 0.5
# East has no meaning at a pole, so anisotropy fades out beyond a latitude of 80 degrees.
_POLAR_CAP_COSINE = np.cos(np.radians(80.0))


@dataclass(frozen=True, eq=False)
class Level:
    """A Level holds the knots of one resolution. Lengths are in km, or in the plane's units."""

    knots: Array  # (m, 3), in space
    triangles: Array  # (t, 3), the numbers of neighbouring knots
    spacing: float  # the typical distance between neighbours
    radius: float  # r, of each bisquare
    reach: float  # the level covers the points this close to a knot

    @classmethod
    def over(cls, region: Region, spacing: float, bandwidth: float) -> Level:
        """Make a level on a triangular lattice that covers the region."""
        margin = max(bandwidth, _LEAST_MARGIN) + _MARGIN_OFFSET
        knots, triangles = lattice(region, spacing, margin)
        sides = _side_lengths(knots, triangles)
        return cls(
            knots,
            triangles,
            spacing=float(sides.mean()),
            radius=float(bandwidth * sides.min()),
            reach=_LATTICE_REACH * sides.max(),
        )

    @classmethod
    def on_knots(cls, knots: Array, bandwidth: float) -> Level:
        """Make a level from a user's (m, 2) knots on the plane, joined by Delaunay triangles."""
        distances, _ = cKDTree(knots).query(knots, k=2)
        to_nearest = distances[:, 1]  # the first is from each knot to itself
        if to_nearest.min() == 0:
            raise ValueError(
                f"{np.sum(to_nearest == 0)} knots of one level coincide, which makes the radius "
                "zero. Remove the repeats, for instance with numpy.unique(knots, axis=0)."
            )
        spacing = float(np.median(to_nearest))
        radius = float(bandwidth * to_nearest.min())
        points = np.column_stack([knots, np.zeros(len(knots))])
        try:
            triangles = Delaunay(knots - knots.mean(axis=0)).simplices.astype(np.int32)
        except QhullError:  # the knots are too few, or all on one line
            triangles = np.empty((0, 3), np.int32)
        # Slivers along the convex hull would tie distant knots together.
        sides = _side_lengths(points, triangles)
        side_limit = np.minimum(
            _SLIVER_IN_SPACINGS * spacing, _SLIVER_SHARE_OF_PERIMETER * sides.sum(axis=1)
        )
        is_well_shaped = sides.max(axis=1) < side_limit
        return cls(points, triangles[is_well_shaped], spacing, radius, reach=max(radius, spacing))

    @property
    def stated_spacing(self) -> float:
        """The spacing to twelve digits, which removes the rounding error of measuring it."""
        return float(f"{self.spacing:.12g}")

    def operators(self, geometry: Geometry) -> tuple[sp.csr_array, Array]:
        """Return the graph of neighbours, and the values of I, L₀, L₁ and L₂ at its entries.

        The graph has the shape (m, m), and includes the diagonal. The values are (4, entries).
        """
        knot_count = len(self.knots)
        laplacians = [
            _laplacian(self.triangles, side_weights, knot_count)
            for side_weights in _finite_element_weights(self.knots[self.triangles], geometry)
        ]
        graph = laplacians[0]  # all three have their entries in the same places
        rows = np.repeat(np.arange(knot_count), np.diff(graph.indptr))
        identity = graph.indices == rows
        return graph, np.array([identity, *(laplacian.data for laplacian in laplacians)])


def _side_lengths(knots: Array, triangles: Array) -> Array:
    """Return the lengths of each triangle's sides, of shape (t, 3)."""
    sides = knots[triangles] - knots[np.roll(triangles, 1, axis=1)]
    return np.sqrt(np.einsum("tcd,tcd->tc", sides, sides))


def _finite_element_weights(corners: Array, geometry: Geometry) -> list[Array]:
    """Return what each triangle adds to L₀, L₁ and L₂, between each corner and the next one.

    ``corners`` has the shape (t, 3 corners, 3 axes), and each result (t, 3 corners). Let (u, v) be
    the east and north parts of the side opposite a corner, and (u', v') those for the next corner.
    Linear finite elements give

        L₀: uu' + vv'        L₁: vv' - uu'        L₂: -(uv' + vu'),

    each over four times the area. Those weights keep L semidefinite for every H. They are
    multiplied by √3, so that L₀ is the plain graph Laplacian inside a regular lattice.
    """
    opposite_sides = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    if geometry.spherical:
        east, north, latitude_cosine = _local_axes(corners, geometry.pole)
        u = np.einsum("tcd,td->tc", opposite_sides, east)
        v = np.einsum("tcd,td->tc", opposite_sides, north)
        polar_fade = np.minimum(latitude_cosine / _POLAR_CAP_COSINE, 1) ** 2
    else:
        u = opposite_sides[..., 0]
        v = opposite_sides[..., 1]
        polar_fade = np.ones((1, 1))
    twice_area = np.abs(u[:, :1] * v[:, 1:2] - u[:, 1:2] * v[:, :1])
    scale = np.sqrt(3) / 2 / twice_area
    next_u = np.roll(u, -1, axis=1)
    next_v = np.roll(v, -1, axis=1)
    return [
        scale * (u * next_u + v * next_v),
        scale * polar_fade * (v * next_v - u * next_u),
        -scale * polar_fade * (u * next_v + v * next_u),
    ]


def _local_axes(corners: Array, pole: Array) -> tuple[Array, Array, Array]:
    """Return east and north at each triangle, both (t, 3), and its latitude's cosine, (t, 1)."""
    up = corners.sum(axis=1)
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    east = np.cross(pole, up)
    latitude_cosine = np.linalg.norm(east, axis=1, keepdims=True)
    # Exactly at a pole, any direction serves as east.
    is_off_pole = latitude_cosine > 1e-9
    east = np.where(is_off_pole, east / np.maximum(latitude_cosine, 1e-9), [1.0, 0.0, 0.0])
    return east, np.cross(up, east), latitude_cosine


def _laplacian(triangles: Array, side_weights: Array, knot_count: int) -> sp.csr_array:
    """Add up the weights of the triangles' sides, in a symmetric matrix whose rows sum to zero."""
    starts = triangles.ravel()
    ends = np.roll(triangles, -1, axis=1).ravel()
    weights = side_weights.ravel()
    diagonal = -np.bincount(starts, weights, knot_count) - np.bincount(ends, weights, knot_count)
    all_knots = np.arange(knot_count, dtype=np.int32)
    rows = np.concatenate([starts, ends, all_knots])
    columns = np.concatenate([ends, starts, all_knots])
    values = np.concatenate([weights, weights, diagonal])
    return sp.coo_array((values, (rows, columns)), shape=(knot_count, knot_count)).tocsr()
