"""Flat maps of the plane or the sphere, on which the tiles' square lattices can lie.

A *chart* is one flat coordinate system (u, v), and an *atlas* is a set of charts that covers the
data. The plane is its own chart. On the sphere of radius R, a chart is the stereographic projection

    (u, v) = 2R (across, up) / (R + height)

where height is the Cartesian coordinate towards the chart's centre. It keeps angles, so an
isotropic field stays isotropic. A regional data set gets one chart. A larger one gets six, centred
on the faces of a cube, and their predictions are blended where they meet.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS, Geometry

# One chart serves within 60° of its centre, where it stretches lengths by a third.
_MIN_HEIGHT_FOR_ONE_CHART = 0.5 * EARTH_RADIUS
# A face of the cube ends 45° from its centre. Its prediction fades out a little beyond that, and it
# takes data from farther still. These are the tangents of those angles, set by judgement.
_BLEND_REACH = np.tan(np.radians(46.5))
_DATA_REACH = np.tan(np.radians(55.0))
_FACES = 6


class ChartPoints(NamedTuple):
    """Some points on one chart."""

    chart: int
    chosen: Array  # their indices among all the points
    u: Array  # in km on the sphere, and in the coordinates' units on the plane
    v: Array
    share: Array | float  # this chart's weight in each prediction; over the charts they add to one


@dataclass(frozen=True)
class Atlas:
    """The charts that cover a data set."""

    geometry: Geometry
    charts: int  # one or six
    origin: tuple[float, float]  # subtracted from (u, v), if there is one chart

    @classmethod
    def around(cls, geometry: Geometry, points: Array) -> Atlas:
        """Choose the atlas for some (n, 3) Cartesian points, with the origin at their lower left.

        On the sphere, the geometry's third axis already points at the middle of the data.
        """
        x, y, z = points.T
        if geometry.spherical and z.min() < _MIN_HEIGHT_FOR_ONE_CHART:
            return cls(geometry, _FACES, (0.0, 0.0))
        u, v = _on_single_chart(geometry, x, y, z)
        return cls(geometry, 1, (float(u.min()), float(v.min())))

    def locate(
        self, place: tuple[Array, Array, Array], chosen: Array, data: bool = False
    ) -> Iterator[ChartPoints]:
        """Do as `project`, for only the points in the mask ``chosen``."""
        indices = np.flatnonzero(chosen)
        if not len(indices):
            return
        x, y, z = (axis[indices] if len(axis) else axis for axis in place)  # the plane has no z
        for points in self.project((x, y, z), data):
            if self.charts == 1:
                yield points._replace(chosen=indices)
            else:
                yield points._replace(chosen=indices[points.chosen])

    def project(
        self, place: tuple[Array, Array, Array], data: bool = False
    ) -> Iterator[ChartPoints]:
        """Yield the points on each chart that has any, given their three Cartesian coordinates.

        ``data`` says that they are observations, which a chart takes from farther out than targets.
        """
        if self.charts == 1:
            u, v = _on_single_chart(self.geometry, *place)
            yield ChartPoints(0, np.arange(len(u)), u - self.origin[0], v - self.origin[1], 1.0)
        else:
            yield from _on_cube_faces(place, _DATA_REACH if data else _BLEND_REACH)


def _on_single_chart(geometry: Geometry, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """Return (u, v) on the plane itself, or on the one chart around the third axis."""
    if geometry.spherical:
        return _stereographic(x, y, z)
    return x, y


def _on_cube_faces(place: tuple[Array, Array, Array], reach: float) -> Iterator[ChartPoints]:
    """Yield the points that are within reach of each face, in the order +z, -z, +y, -y, +x, -x."""
    magnitudes = np.abs(place)
    largest = magnitudes.max(axis=0)
    # A point lies on the face of its largest coordinate, where that axis has the weight one. The
    # weight of another axis rises from zero as its coordinate comes near to being the largest.
    axis_weights = _smoothstep((magnitudes / largest - 1 / _BLEND_REACH) / (1 - 1 / _BLEND_REACH))
    for chart in range(_FACES):
        axis = 2 - chart // 2
        sign = -1 if chart % 2 else 1
        height = sign * place[axis]
        chosen = np.flatnonzero(height * reach > largest)
        if len(chosen):
            across = place[(axis + 1) % 3][chosen]
            up = place[(axis + 2) % 3][chosen]
            u, v = _stereographic(across, up, height[chosen])
            share = axis_weights[axis, chosen] / axis_weights[:, chosen].sum(axis=0)
            yield ChartPoints(chart, chosen, u, v, share)


def _stereographic(across: Array, up: Array, height: Array) -> tuple[Array, Array]:
    """Project points on the sphere by the module's formula, kept finite at the antipode."""
    stretch = 2 * EARTH_RADIUS / np.maximum(EARTH_RADIUS + height, 0.01 * EARTH_RADIUS)
    return across * stretch, up * stretch


def _smoothstep(values: Array) -> Array:
    """Return 3t² - 2t³, which rises smoothly from zero at t ≤ 0 to one at t ≥ 1."""
    t = np.clip(values, 0, 1)
    return t * t * (3 - 2 * t)
