"""The plane and the sphere, both placed in three dimensions so that one kernel serves both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._support import Array

EARTH_RADIUS = 6371.0088  # km, the mean radius


@dataclass(frozen=True)
class Geometry:
    """Maps coordinates to space.

    The plane is z = 0. The sphere is in km, turned so that ``centre`` (longitude, latitude) is
    on the z axis with east along x; distances on it are chords.
    """

    spherical: bool = False
    centre: tuple[float, float] = (0.0, 0.0)
    dimensions: int = 2  # of a linear trend: 3 once the region wraps far around the sphere

    @property
    def name(self) -> str:
        return "sphere" if self.spherical else "plane"

    @property
    def pole(self) -> Array:
        latitude = np.radians(self.centre[1])
        return np.array([0.0, np.cos(latitude), np.sin(latitude)])

    def embed(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Flat coordinates in space of the broadcast ``x`` and ``y``. The plane's z is empty."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        shape = np.broadcast_shapes(x.shape, y.shape)
        if not self.spherical:
            return flat(x, shape), flat(y, shape), np.empty(0)
        with np.errstate(invalid="ignore"):
            turn, latitude = np.radians(np.mod(x, 360.0) - self.centre[0]), np.radians(y)
            ring = np.where(np.abs(y) == 90.0, 0.0, EARTH_RADIUS * np.cos(latitude))
            height, towards = EARTH_RADIUS * np.sin(latitude), ring * np.cos(turn)
            east = ring * np.sin(turn)
        _, cosine, sine = self.pole
        north, up = height * cosine - towards * sine, height * sine + towards * cosine
        return flat(east, shape), flat(north, shape), flat(up, shape)

    def points(self, x: Array, y: Array) -> Array:
        """The same as an (n, 3) array."""
        first, second, third = self.embed(x, y)
        return np.column_stack([first, second, third if self.spherical else np.zeros(len(first))])

    def coordinates(self, points: Array) -> tuple[Array, Array]:
        """The inverse of `points`."""
        east, north, up = points.T
        if not self.spherical:
            return east, north
        _, cosine, sine = self.pole
        height, towards = north * cosine + up * sine, up * cosine - north * sine
        longitude = self.centre[0] + np.degrees(np.arctan2(east, towards))
        latitude = np.degrees(np.arctan2(height, np.hypot(east, towards)))
        return (longitude + 180.0) % 360.0 - 180.0, latitude


def flat(values: Array, shape: tuple[int, ...]) -> Array:
    """A contiguous, writable float64 vector: the one array type that the kernels compile for."""
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return np.require(values, float, ["C", "W"]).reshape(-1)
