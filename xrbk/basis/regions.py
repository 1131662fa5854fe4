"""This module describes the parts of the plane or the sphere that a lattice of knots must cover.

Each kind of `Region` knows its geometry, its area, and its distance from any point. Lengths are in
km on the sphere, and in the coordinates' units on the plane. *Points* are places in
three-dimensional space, of shape (n, 3), as `Geometry.points` gives them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS, Geometry

KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180  # along a great circle
GLOBE_AREA = 4 * np.pi * EARTH_RADIUS**2  # km²
Pair = tuple[float, float]


@dataclass(frozen=True)
class Rectangle:
    """This is a rectangle in the coordinates, which on the sphere are longitude and latitude."""

    x: tuple[float, float]  # west and east; east is the greater, even across the date line
    y: tuple[float, float]  # south and north
    spherical: bool = False

    @classmethod
    def checked(cls, x: object, y: object, spherical: bool) -> Rectangle:
        """Make a rectangle from a user's pairs of edges, or say what is wrong with them.

        Longitudes run east from the first to the second. Other pairs may be in either order.
        """
        west, east = edges("lon" if spherical else "x", x)
        south, north = sorted(edges("lat" if spherical else "y", y))
        if not spherical:
            return cls((min(west, east), max(west, east)), (south, north))
        if south < -90 or north > 90:
            raise ValueError(
                f"lat={y!r} goes beyond ±90 degrees. Are lon and lat swapped? "
                "For projected coordinates use x= and y=."
            )
        width = min(east - west, 360.0) if east > west else (east - west) % 360
        if width == 0:  # both edges are on one meridian, as 180 and -180 are
            width = 360.0
        return cls((west, west + width), (south, north), spherical=True)

    @property
    def geometry(self) -> Geometry:
        """The geometry centred on this rectangle, or on the nearer pole if it circles the globe."""
        if not self.spherical:
            return Geometry()
        trend_dimensions = 3 if max(self.sides) > 2 * EARTH_RADIUS else 2
        if self.x[1] - self.x[0] < 360:
            centre = (sum(self.x) / 2 % 360, sum(self.y) / 2)
        else:
            centre = (0.0, 90.0 if sum(self.y) >= 0 else -90.0)
        return Geometry(spherical=True, centre=centre, dimensions=trend_dimensions)

    @property
    def area(self) -> float:
        """The area, which on the sphere is in km²."""
        width = self.x[1] - self.x[0]
        if not self.spherical:
            return width * (self.y[1] - self.y[0])
        # The share of the globe is (width / 360) × (sin north - sin south) / 2.
        south_sine, north_sine = np.sin(np.radians(self.y))
        return float(GLOBE_AREA * width / 720 * (north_sine - south_sine))

    @property
    def sides(self) -> tuple[float, float]:
        """The greatest width and the height, which on the sphere are in km."""
        width = self.x[1] - self.x[0]
        height = self.y[1] - self.y[0]
        if not self.spherical:
            return width, height
        latitude_nearest_equator = np.radians(np.clip(0.0, *self.y))
        width_in_km = float(width * np.cos(latitude_nearest_equator) * KM_PER_DEGREE)
        return width_in_km, height * KM_PER_DEGREE

    def area_within(self, distance: float) -> float:
        """Return roughly the area of everything within a distance of the region."""
        return self.grown(distance).area

    def grown(self, margin: float) -> Rectangle:
        """Return the rectangle with each edge moved outwards by a distance."""
        west, east = self.x
        south, north = self.y
        if not self.spherical:
            return Rectangle((west - margin, east + margin), (south - margin, north + margin))
        latitude_margin = margin / KM_PER_DEGREE
        south = max(south - latitude_margin, -90.0)
        north = min(north + latitude_margin, 90.0)
        middle_cosine = float(np.cos(np.radians((south + north) / 2)))
        longitude_margin = latitude_margin / max(middle_cosine, 1e-9)
        if east - west + 2 * longitude_margin >= 360:
            longitudes = (-180.0, 180.0)
        else:
            longitudes = (west - longitude_margin, east + longitude_margin)
        return Rectangle(longitudes, (south, north), spherical=True)

    def distance(self, points: Array) -> Array:
        """Return the distance from each point to the rectangle, which is zero inside it."""
        x, y = self.geometry.coordinates(points)
        if self.spherical:
            return self._chord_from(x, y)
        return np.hypot(x - np.clip(x, *self.x), y - np.clip(y, *self.y))

    def _chord_from(self, longitude: Array, latitude: Array) -> Array:
        """Return the straight distance in km from places on the sphere, given in degrees."""
        half_width = (self.x[1] - self.x[0]) / 2
        from_middle = np.abs((longitude - self.x[0] - half_width + 180) % 360 - 180)
        longitude_gap = np.radians(np.maximum(from_middle - half_width, 0))
        latitude = np.radians(latitude)
        # The nearest point lies on the nearest meridian of the rectangle. It is at the foot of the
        # perpendicular to that meridian, or else at one of its ends.
        foot = np.arctan2(np.sin(latitude), np.cos(latitude) * np.cos(longitude_gap))
        south, north = np.radians(self.y)
        haversines = [
            np.sin((latitude - candidate) / 2) ** 2
            + np.cos(latitude) * np.cos(candidate) * np.sin(longitude_gap / 2) ** 2
            for candidate in (np.clip(foot, south, north), south, north)
        ]
        return 2 * EARTH_RADIUS * np.sqrt(np.maximum(np.min(haversines, axis=0), 0))


GLOBE = Rectangle((-180.0, 180.0), (-90.0, 90.0), spherical=True)


@dataclass(frozen=True, eq=False)
class Discs:
    """This is everything within ``radius`` of some centres, such as a satellite's swath."""

    geometry: Geometry
    centres: Array  # (n, 3), in space
    radius: float
    area: float  # of the discs' union, as their maker estimates it

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.centres)

    def area_within(self, distance: float) -> float:
        """Return the area within a distance of the region, as if the region were a square."""
        return (np.sqrt(self.area) + 2 * distance) ** 2

    def distance(self, points: Array) -> Array:
        """Return the distance from each point to the nearest disc, which is zero inside one."""
        to_centre, _ = self._tree.query(points)
        return np.maximum(to_centre - self.radius, 0)


@dataclass(frozen=True, eq=False)
class Widened:
    """This is an ``outer`` region whose lattices are aligned with those of an ``inner`` one.

    So widening a basis adds knots, and does not move the ones that it had.
    """

    inner: Rectangle | Discs
    outer: Rectangle | Discs

    @property
    def geometry(self) -> Geometry:
        return self.inner.geometry

    @property
    def area(self) -> float:
        return self.outer.area

    def area_within(self, distance: float) -> float:
        """Return roughly the area of everything within a distance of the outer region."""
        return self.outer.area_within(distance)

    def distance(self, points: Array) -> Array:
        """Return the distance to the outer region, from points in the inner region's space."""
        x, y = self.geometry.coordinates(points)
        return self.outer.distance(self.outer.geometry.points(x, y))


Region = Rectangle | Discs | Widened


def edges(name: str, pair: object) -> tuple[float, float]:
    """Return the argument ``name`` as two different, finite numbers, or raise ValueError."""
    try:
        first, last = np.asarray(pair, float).tolist()
        if np.isfinite([first, last]).all() and first != last:
            return float(first), float(last)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name}= must be two different finite edges, such as (0, 10); got {pair!r}.")


def box_from(x: Pair | None, y: Pair | None, lon: Pair | None, lat: Pair | None) -> Rectangle:
    """Return the rectangle that a user has given either as x and y, or as lon and lat."""
    is_given = tuple(pair is not None for pair in (x, y, lon, lat))
    if is_given == (True, True, False, False):
        return Rectangle.checked(x, y, spherical=False)
    if is_given == (False, False, True, True):
        return Rectangle.checked(lon, lat, spherical=True)
    raise ValueError("Give the edges as either x= and y=, or lon= and lat=.")
