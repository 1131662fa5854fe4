"""The public description of a basis."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xrbk._support import Array, positive, require_memory, whole
from xrbk.basis.geometry import Geometry
from xrbk.basis.index import Index, index_of
from xrbk.basis.lattices import KNOT_AREA
from xrbk.basis.levels import Level
from xrbk.basis.regions import GLOBE, Box, Region

LEVEL_RATIO = 4
Pair = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """Bisquare functions (1 - d²/r²)² on knots at one or more resolutions.

    Make one with `triangular`, `sphere` or `from_knots`, or take ``model.basis``. On each level
    r is the bandwidth times the shortest distance between knots. Bases compare by value.
    """

    _geometry: Geometry
    _levels: tuple[Level, ...]
    _bandwidth: float
    _normalize: bool
    _on_lattices: bool

    @classmethod
    def triangular(
        cls,
        *,
        x: Pair | None = None,
        y: Pair | None = None,
        lon: Pair | None = None,
        lat: Pair | None = None,
        spacing: float,
        levels: int = 3,
        bandwidth: float = 1.5,
        normalize: bool = True,
    ) -> Basis:
        """Triangular lattices over a rectangle, each four times as coarse as the next.

        Parameters
        ----------
        x, y : pair of float
            Edges of a rectangle in the plane.
        lon, lat : pair of float
            Or edges on the sphere, in degrees. ``lon`` runs east, so (170, -170) is 20 wide.
        spacing : float
            Distance between the finest level's knots: in km on the sphere, else in the
            coordinates' units.
        levels : int
            Number of resolutions.
        bandwidth : float
            Radius of the functions, in spacings.
        normalize : bool
            Divide each level's functions by their sum, so the lattice leaves no ripple.

        Examples
        --------
        >>> Basis.triangular(x=(0, 100), y=(0, 60), spacing=5, levels=2).spacings
        (20.0, 5.0)
        """
        return cls._over(box_from(x, y, lon, lat), spacing, levels, bandwidth, normalize)

    @classmethod
    def sphere(
        cls, *, spacing: float, levels: int = 3, bandwidth: float = 1.5, normalize: bool = True
    ) -> Basis:
        """Icosahedral lattices over the globe, ``spacing`` in km. Options as in `triangular`."""
        return cls._over(GLOBE, spacing, levels, bandwidth, normalize)

    @classmethod
    def from_knots(cls, knots: Sequence[ArrayLike], *, bandwidth: float = 1.5) -> Basis:
        """Plain bisquares on any planar knots: a list with one (m, 2) array for each level.

        The basis covers the points within a radius, or one spacing if that is more, of a knot.
        Towards that rim the functions fade and the standard error with them, so lay knots a
        little beyond the area to map. The default prior is ``"identity"``.

        Examples
        --------
        >>> Basis.from_knots([[(0, 0), (2, 0), (1, 2)]]).radii
        (3.0,)
        """
        positive("bandwidth", bandwidth)
        arrays = [np.array(level, float) for level in knots]
        if not arrays or any(
            level.shape[1:] != (2,) or len(level) < 2 or not np.isfinite(level).all()
            for level in arrays
        ):
            raise ValueError(
                "knots must be a list with one finite (m, 2) array of at least two knots for each "
                "level. For a single level pass [knots]."
            )
        levels = tuple(Level.on_knots(level, bandwidth) for level in arrays)
        return cls(Geometry(), levels, float(bandwidth), False, False)

    @classmethod
    def _over(
        cls, region: Region, spacing: float, levels: int, bandwidth: float, normalize: bool = True
    ) -> Basis:
        positive("spacing", spacing)
        positive("bandwidth", bandwidth)
        whole("levels", levels, 1, 8)
        if normalize and bandwidth < 0.9:
            raise ValueError(
                f"bandwidth={bandwidth} leaves holes between the functions, where they cannot be "
                "normalised. Use 0.9 or more, or normalize=False."
            )
        rank = expected_rank(region, spacing, levels)
        require_memory(
            bytes_to_fit(rank, bandwidth),
            rank,
            f"Raise spacing={spacing:g}, which is in "
            f"{'km' if region.geometry.spherical else 'the units of the coordinates'}.",
        )
        spacings = [spacing * LEVEL_RATIO**power for power in reversed(range(levels))]
        built = tuple(Level.over(region, each, bandwidth) for each in spacings)
        return cls(region.geometry, built, float(bandwidth), bool(normalize), True)

    @property
    def rank(self) -> int:
        """The number of functions."""
        return sum(len(level.knots) for level in self._levels)

    @property
    def geometry(self) -> str:
        """``"plane"`` or ``"sphere"``."""
        return self._geometry.name

    @property
    def knots(self) -> tuple[Array, ...]:
        """An (m, 2) array of x, y or lon, lat for each level. Stacked, they are the knot order."""
        return tuple(
            np.column_stack(self._geometry.coordinates(level.knots)) for level in self._levels
        )

    @property
    def spacings(self) -> tuple[float, ...]:
        """The typical distance between neighbouring knots of each level."""
        return tuple(float(f"{level.spacing:.12g}") for level in self._levels)

    @property
    def radii(self) -> tuple[float, ...]:
        """The radius r of each level's functions."""
        return tuple(level.radius for level in self._levels)

    @property
    def bandwidth(self) -> float:
        """The radius over the shortest distance between knots."""
        return self._bandwidth

    @property
    def normalize(self) -> bool:
        """Whether each level's functions are divided by their sum."""
        return self._normalize

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the knots of each level and return the matplotlib axes."""
        from xrbk.plots import plot_basis

        return plot_basis(self, ax)

    @cached_property
    def _token(self) -> str:
        digest = hashlib.sha256(repr((self._geometry, self._normalize, self._on_lattices)).encode())
        for level in self._levels:
            for part in (level.knots, level.triangles, [level.spacing, level.radius, level.reach]):
                digest.update(np.ravel(part).data)
        return digest.hexdigest()[:32]

    @cached_property
    def _index(self) -> Index:
        return index_of(
            self._token, self._geometry, self._levels, self._normalize, self._on_lattices
        )

    def __getstate__(self) -> dict[str, Any]:
        # The index is large and quick to rebuild.
        return {name: value for name, value in vars(self).items() if name != "_index"}

    def __sizeof__(self) -> int:
        return sum(level.knots.nbytes + level.triangles.nbytes for level in self._levels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self._token == other._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __dask_tokenize__(self) -> str:
        return self._token

    def __repr__(self) -> str:
        spacings = "/".join(f"{spacing:.4g}" for spacing in self.spacings)
        return (
            f"<xrbk.Basis: rank {self.rank:,} on the {self.geometry}, spacing {spacings}"
            f"{' km' if self._geometry.spherical else ''}, bandwidth {self.bandwidth:g}>"
        )


def box_from(x: Pair | None, y: Pair | None, lon: Pair | None, lat: Pair | None) -> Box:
    given = tuple(pair is not None for pair in (x, y, lon, lat))
    if given == (True, True, False, False):
        return Box.checked(x, y, spherical=False)
    if given == (False, False, True, True):
        return Box.checked(lon, lat, spherical=True)
    raise ValueError("Give the edges as either x= and y=, or lon= and lat=.")


def expected_rank(region: Region, spacing: float, levels: int) -> float:
    steps = [spacing * LEVEL_RATIO**power for power in range(levels)]
    return sum(region.area_within(1.5 * step) / (KNOT_AREA * step**2) for step in steps)


def bytes_to_fit(rank: float, bandwidth: float) -> float:
    """Nested dissection fills in m log m entries, times the squared width of a separator."""
    return 260 * rank * math.log2(rank + 2) * max(bandwidth, 1.25) ** 2
