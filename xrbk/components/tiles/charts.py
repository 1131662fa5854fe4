"""Flat charts of the plane or the sphere, for square lattices to lie on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS, Geometry

# One chart serves within 60° of its centre, where it stretches lengths by a third.
_ONE_CHART = 0.5 * EARTH_RADIUS
# Beyond a face of the cube, as tangents: where its map fades out, and how far it takes data from.
_BLEND, _DATA = np.tan(np.radians([46.5, 55.0]))


class Charted(NamedTuple):
    chart: int
    chosen: Array  # the points on this chart
    u: Array
    v: Array
    share: Array | float  # of each point's value; over the charts they add to one


@dataclass(frozen=True)
class Atlas:
    """The plane itself, or stereographic charts: one, or six on the faces of a cube."""

    geometry: Geometry
    charts: int
    origin: tuple[float, float]

    @classmethod
    def around(cls, geometry: Geometry, points: Array) -> Atlas:
        """The atlas for some points, with its origin at their lower left."""
        if geometry.spherical and points[:, 2].min() < _ONE_CHART:
            return cls(geometry, 6, (0.0, 0.0))
        u, v = _stereographic(*points.T) if geometry.spherical else points.T[:2]
        return cls(geometry, 1, (float(u.min()), float(v.min())))

    def locate(
        self, place: tuple[Array, Array, Array], chosen: Array, data: bool = False
    ) -> Iterator[Charted]:
        """`project` for the places ``chosen`` by a mask."""
        at = np.flatnonzero(chosen)
        if len(at):
            first, second, third = (a[at] if len(a) else a for a in place)
            for points in self.project((first, second, third), data):
                yield points._replace(chosen=at if self.charts == 1 else at[points.chosen])

    def project(self, place: tuple[Array, Array, Array], data: bool = False) -> Iterator[Charted]:
        """Places from `Geometry.embed`, on each chart that they touch.

        Charts take ``data`` from further out than they predict.
        """
        x, y, z = place
        if self.charts == 1:
            u, v = _stereographic(x, y, z) if self.geometry.spherical else (x, y)
            yield Charted(0, np.arange(len(u)), u - self.origin[0], v - self.origin[1], 1.0)
            return
        size = np.abs(place)
        # How far each axis is from being the largest, which decides the face.
        fade = _smoothstep((size / size.max(axis=0) - 1 / _BLEND) / (1 - 1 / _BLEND))
        for chart in range(6):
            axis, sign = 2 - chart // 2, 1 - 2 * (chart % 2)
            height = sign * place[axis]
            chosen = np.flatnonzero(height * (_DATA if data else _BLEND) > size.max(axis=0))
            if len(chosen):
                across, up = (place[(axis + turn) % 3][chosen] for turn in (1, 2))
                share = fade[axis, chosen] / fade[:, chosen].sum(axis=0)
                yield Charted(chart, chosen, *_stereographic(across, up, height[chosen]), share)


def _stereographic(across: Array, up: Array, height: Array) -> tuple[Array, Array]:
    stretch = 2 * EARTH_RADIUS / np.maximum(EARTH_RADIUS + height, 0.01 * EARTH_RADIUS)
    return across * stretch, up * stretch


def _smoothstep(values: Array) -> Array:
    values = np.clip(values, 0, 1)
    return values * values * (3 - 2 * values)
