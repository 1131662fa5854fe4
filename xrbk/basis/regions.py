"""The parts of the plane or the sphere that a lattice must cover."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import EARTH_RADIUS, Geometry

KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180
GLOBE_AREA = 4 * np.pi * EARTH_RADIUS**2
Pair = tuple[float, float]


@dataclass(frozen=True)
class Rectangle:
    """A rectangle in the coordinates. On the sphere ``x`` runs east from its first value."""

    x: tuple[float, float]
    y: tuple[float, float]
    spherical: bool = False

    @classmethod
    def checked(cls, x: object, y: object, spherical: bool) -> Rectangle:
        """From a user's pairs of edges."""
        names = ("lon", "lat") if spherical else ("x", "y")
        (west, east), (south, north) = edges(names[0], x), sorted(edges(names[1], y))
        if not spherical:
            return cls((min(west, east), max(west, east)), (south, north))
        if south < -90 or north > 90:
            raise ValueError(
                f"lat={y!r} goes beyond ±90 degrees. Are lon and lat swapped? "
                "For projected coordinates use x= and y=."
            )
        width = min(east - west, 360.0) if east > west else (east - west) % 360 or 360.0
        return cls((west, west + width), (south, north), True)

    @property
    def geometry(self) -> Geometry:
        if not self.spherical:
            return Geometry()
        dimensions = 3 if max(self.sides) > 2 * EARTH_RADIUS else 2
        if self.x[1] - self.x[0] < 360:
            return Geometry(True, (sum(self.x) / 2 % 360, sum(self.y) / 2), dimensions)
        return Geometry(True, (0.0, 90.0 if sum(self.y) >= 0 else -90.0), dimensions)

    @property
    def area(self) -> float:
        width = self.x[1] - self.x[0]
        if not self.spherical:
            return width * (self.y[1] - self.y[0])
        return float(GLOBE_AREA * width / 720 * np.diff(np.sin(np.radians(self.y)))[0])

    @property
    def sides(self) -> tuple[float, float]:
        """Greatest width and height, in units of distance."""
        width, height = self.x[1] - self.x[0], self.y[1] - self.y[0]
        if not self.spherical:
            return width, height
        widest = np.cos(np.radians(np.clip(0.0, *self.y)))
        return float(width * widest * KM_PER_DEGREE), height * KM_PER_DEGREE

    def area_within(self, distance: float) -> float:
        return self.grown(distance).area

    def grown(self, margin: float) -> Rectangle:
        if not self.spherical:
            return Rectangle(
                (self.x[0] - margin, self.x[1] + margin), (self.y[0] - margin, self.y[1] + margin)
            )
        degrees = margin / KM_PER_DEGREE
        y = max(self.y[0] - degrees, -90.0), min(self.y[1] + degrees, 90.0)
        sideways = degrees / max(float(np.cos(np.radians(sum(y) / 2))), 1e-9)
        if self.x[1] - self.x[0] + 2 * sideways >= 360:
            return Rectangle((-180.0, 180.0), y, True)
        return Rectangle((self.x[0] - sideways, self.x[1] + sideways), y, True)

    def distance(self, points: Array) -> Array:
        """From each point in space to the box, zero inside."""
        x, y = self.geometry.coordinates(points)
        if not self.spherical:
            return np.hypot(x - np.clip(x, *self.x), y - np.clip(y, *self.y))
        half = (self.x[1] - self.x[0]) / 2
        beyond = np.abs((x - self.x[0] - half + 180) % 360 - 180) - half
        turn, latitude = np.radians(np.maximum(beyond, 0)), np.radians(y)
        # The nearest point lies on the nearer bounding meridian, at its foot or at an end.
        foot = np.arctan2(np.sin(latitude), np.cos(latitude) * np.cos(turn))
        south, north = np.radians(self.y)
        haversines = [
            np.sin((latitude - end) / 2) ** 2
            + np.cos(latitude) * np.cos(end) * np.sin(turn / 2) ** 2
            for end in (np.clip(foot, south, north), south, north)
        ]
        return 2 * EARTH_RADIUS * np.sqrt(np.maximum(np.min(haversines, axis=0), 0))


GLOBE = Rectangle((-180.0, 180.0), (-90.0, 90.0), True)


@dataclass(frozen=True, eq=False)
class Discs:
    """Everything within ``radius`` of some centres: a swath's footprint, or sample windows."""

    geometry: Geometry
    centres: Array
    radius: float
    area: float

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.centres)

    def area_within(self, distance: float) -> float:
        return (np.sqrt(self.area) + 2 * distance) ** 2

    def distance(self, points: Array) -> Array:
        return np.maximum(self._tree.query(points)[0] - self.radius, 0)


@dataclass(frozen=True, eq=False)
class Widened:
    """A wider region, over which the lattices of an ``inner`` one carry on."""

    inner: Rectangle | Discs
    outer: Rectangle | Discs

    @property
    def geometry(self) -> Geometry:
        return self.inner.geometry

    @property
    def area(self) -> float:
        return self.outer.area

    def area_within(self, distance: float) -> float:
        return self.outer.area_within(distance)

    def distance(self, points: Array) -> Array:
        return self.outer.distance(self.outer.geometry.points(*self.geometry.coordinates(points)))


Region = Rectangle | Discs | Widened


def edges(name: str, pair: object) -> tuple[float, float]:
    try:
        first, last = np.asarray(pair, float).tolist()
        if np.isfinite([first, last]).all() and first != last:
            return float(first), float(last)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name}= must be two different finite edges, such as (0, 10); got {pair!r}.")


def box_from(x: Pair | None, y: Pair | None, lon: Pair | None, lat: Pair | None) -> Rectangle:
    given = tuple(pair is not None for pair in (x, y, lon, lat))
    if given == (True, True, False, False):
        return Rectangle.checked(x, y, spherical=False)
    if given == (False, False, True, True):
        return Rectangle.checked(lon, lat, spherical=True)
    raise ValueError("Give the edges as either x= and y=, or lon= and lat=.")
