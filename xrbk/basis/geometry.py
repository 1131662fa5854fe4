"""This module places coordinates in three-dimensional *space*, where all distances are measured.

The plane becomes z = 0, in its own units. Longitude and latitude become a sphere with the Earth's
radius in km, on which distances are chords. One set of kernels then serves both, and the sphere
has no seam at the date line or at the poles.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._support import Array

EARTH_RADIUS = 6371.0088  # km, the mean radius


@dataclass(frozen=True)
class Geometry:
    """A Geometry maps coordinates to space, and back.

    The sphere is turned so that ``centre`` lies on the z axis. There, x points east and y north.
    """

    spherical: bool = False
    centre: tuple[float, float] = (0.0, 0.0)  # longitude and latitude, in degrees
    dimensions: int = 2  # the slopes of a linear trend: 3 if the region wraps far around the sphere
    # On the plane, a factor on y that makes a thin strip of data square. It is no change of units.
    stretch: float = 1.0

    @property
    def name(self) -> str:
        return "sphere" if self.spherical else "plane"

    @property
    def pole(self) -> Array:
        """The unit vector in space that points to the North Pole."""
        latitude = np.radians(self.centre[1])
        return np.array([0.0, np.cos(latitude), np.sin(latitude)])

    def embed(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the x, y and z in space of coordinates, which are broadcast and flattened.

        On the sphere, ``x`` is longitude and ``y`` latitude, in degrees. The plane's z is empty.
        """
        x = np.asarray(x, float)
        y = np.asarray(y, float)
        shape = np.broadcast_shapes(x.shape, y.shape)
        if not self.spherical:
            if self.stretch != 1:
                y = y * self.stretch
            return as_kernel_vector(x, shape), as_kernel_vector(y, shape), np.empty(0)
        with np.errstate(invalid="ignore"):  # an infinite coordinate becomes NaN
            longitude_from_centre = np.radians(np.mod(x, 360.0) - self.centre[0])
            latitude = np.radians(y)
            # All longitudes at a pole must give exactly one point.
            parallel_radius = np.where(np.abs(y) == 90.0, 0.0, EARTH_RADIUS * np.cos(latitude))
            polar = EARTH_RADIUS * np.sin(latitude)  # along the Earth's axis
            equatorial = parallel_radius * np.cos(longitude_from_centre)  # to the centre's meridian
            east = parallel_radius * np.sin(longitude_from_centre)
        # Turning about the x axis, by the centre's latitude, brings the centre onto the z axis.
        _, cosine, sine = self.pole
        north = polar * cosine - equatorial * sine
        up = polar * sine + equatorial * cosine
        return (
            as_kernel_vector(east, shape),
            as_kernel_vector(north, shape),
            as_kernel_vector(up, shape),
        )

    def points(self, x: Array, y: Array) -> Array:
        """Return the places in space of n coordinates, as one array of shape (n, 3)."""
        east, north, up = self.embed(x, y)
        if not self.spherical:
            up = np.zeros(len(east))
        return np.column_stack([east, north, up])

    def coordinates(self, points: Array) -> tuple[Array, Array]:
        """Return the coordinates of (n, 3) points in space. Longitudes are from -180 to 180."""
        east, north, up = points.T
        if not self.spherical:
            return east, north / self.stretch
        _, cosine, sine = self.pole
        polar = north * cosine + up * sine
        equatorial = up * cosine - north * sine
        longitude = self.centre[0] + np.degrees(np.arctan2(east, equatorial))
        latitude = np.degrees(np.arctan2(polar, np.hypot(east, equatorial)))
        return (longitude + 180.0) % 360.0 - 180.0, latitude


def as_kernel_vector(values: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast values to a shape, and return them as a contiguous, writable vector of doubles.

    The kernels would be compiled again for any other kind of array.
    """
    if values.shape != shape:
        values = np.broadcast_to(values, shape)
    return np.require(values, float, ["C", "W"]).reshape(-1)
