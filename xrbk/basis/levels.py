"""One resolution of a basis: its knots, their support and their graph Laplacian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, QhullError, cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.basis.lattices import lattice
from xrbk.basis.regions import Region

# No point of a triangle is further than 0.58 sides from a corner.
_LATTICE_REACH = 0.7
# East has no meaning at a pole, so anisotropy fades out from this latitude.
_POLAR_CAP = np.cos(np.radians(80.0))


@dataclass(frozen=True, eq=False)
class Level:
    knots: Array  # (m, 3), in space
    triangles: Array  # neighbours, for the Markov prior
    spacing: float  # the typical distance between neighbours
    radius: float  # of each bisquare
    reach: float  # the level covers the points this close to a knot

    @classmethod
    def over(cls, region: Region, spacing: float, bandwidth: float) -> Level:
        # An odd margin keeps knots off the boundary, where rounding would decide.
        knots, triangles = lattice(region, spacing, max(bandwidth, 1.5) + 0.0137)
        sides = _sides(knots, triangles)
        reach = _LATTICE_REACH * sides.max()
        return cls(knots, triangles, float(sides.mean()), float(bandwidth * sides.min()), reach)

    @classmethod
    def on_knots(cls, knots: Array, bandwidth: float) -> Level:
        nearest = cKDTree(knots).query(knots, k=2)[0][:, 1]
        if nearest.min() == 0:
            raise ValueError(
                f"{np.sum(nearest == 0)} knots of one level coincide, which makes the radius "
                "zero. Remove the repeats, for instance with numpy.unique(knots, axis=0)."
            )
        spacing, radius = float(np.median(nearest)), float(bandwidth * nearest.min())
        points = np.column_stack([knots, np.zeros(len(knots))])
        try:
            triangles = Delaunay(knots - knots.mean(axis=0)).simplices.astype(np.int32)
        except QhullError:
            triangles = np.empty((0, 3), np.int32)
        # Slivers along the hull would tie distant knots together.
        sides = _sides(points, triangles)
        sound = sides.max(axis=1) < np.minimum(4 * spacing, 0.495 * sides.sum(axis=1))
        return cls(points, triangles[sound], spacing, radius, max(radius, spacing))

    @property
    def stated_spacing(self) -> float:
        """Without the rounding error of measuring it."""
        return float(f"{self.spacing:.12g}")

    def operators(self, geometry: Geometry) -> tuple[sp.csr_array, Array]:
        """The neighbour graph, and on it the (4, entries) values of I, L₀, L₁ and L₂.

        L = h₀L₀ + h₁L₁ + h₂L₂ discretises -∇·H∇ for H = [[h₀ + h₁, h₂], [h₂, h₀ - h₁]] in east
        and north. The weights are those of linear elements, which keeps L semidefinite for every
        H; they are scaled so that L₀ is the plain graph Laplacian inside a regular lattice.
        """
        corners = self.knots[self.triangles]
        opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
        if geometry.spherical:
            up = corners.sum(axis=1)
            up /= np.linalg.norm(up, axis=1, keepdims=True)
            east = np.cross(geometry.pole, up)
            cosine = np.linalg.norm(east, axis=1, keepdims=True)
            east = np.where(cosine > 1e-9, east / np.maximum(cosine, 1e-9), [1.0, 0.0, 0.0])
            u = np.einsum("tcd,td->tc", opposite, east)
            v = np.einsum("tcd,td->tc", opposite, np.cross(up, east))
            strength = np.minimum(cosine / _POLAR_CAP, 1) ** 2
        else:
            u, v, strength = opposite[..., 0], opposite[..., 1], np.ones((1, 1))
        scale = np.sqrt(3) / 2 / np.abs(u[:, :1] * v[:, 1:2] - u[:, 1:2] * v[:, :1])
        next_u, next_v = np.roll(u, -1, axis=1), np.roll(v, -1, axis=1)
        weights = [
            scale * (u * next_u + v * next_v),
            scale * strength * (v * next_v - u * next_u),
            -scale * strength * (u * next_v + v * next_u),
        ]
        size = len(self.knots)
        one, two = self.triangles.ravel(), np.roll(self.triangles, -1, axis=1).ravel()
        rows = np.concatenate([one, two, np.arange(size, dtype=np.int32)])
        columns = np.concatenate([two, one, np.arange(size, dtype=np.int32)])
        parts = []
        for weight in map(np.ravel, weights):
            diagonal = -np.bincount(one, weight, size) - np.bincount(two, weight, size)
            values = np.concatenate([weight, weight, diagonal])
            parts.append(sp.coo_array((values, (rows, columns)), shape=(size, size)).tocsr())
        graph = parts[0]
        identity = graph.indices == np.repeat(np.arange(size), np.diff(graph.indptr))
        return graph, np.array([identity, *(part.data for part in parts)])


def _sides(knots: Array, triangles: Array) -> Array:
    steps = knots[triangles] - knots[np.roll(triangles, 1, axis=1)]
    return np.sqrt(np.einsum("tcd,tcd->tc", steps, steps))
