"""The public description of a basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from xrbk._support import Array, positive
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.levels import Level
from xrbk.basis.regions import GLOBE, Pair, box_from
from xrbk.public.plots import plot_basis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """Bisquare functions (1 - d²/r²)² on knots at one or more resolutions.

    Make one with `triangular`, `sphere` or `from_knots`, or take ``model.basis``. On each level
    r is the bandwidth times the shortest distance between knots. Bases compare by value.
    """

    _functions: BasisFunctions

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
        return cls(
            BasisFunctions.over(box_from(x, y, lon, lat), spacing, levels, bandwidth, normalize)
        )

    @classmethod
    def sphere(
        cls, *, spacing: float, levels: int = 3, bandwidth: float = 1.5, normalize: bool = True
    ) -> Basis:
        """Icosahedral lattices over the globe, ``spacing`` in km. Options as in `triangular`."""
        return cls(BasisFunctions.over(GLOBE, spacing, levels, bandwidth, normalize))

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
        return cls(BasisFunctions(Geometry(), levels, float(bandwidth), False, False))

    @property
    def rank(self) -> int:
        """The number of functions."""
        return self._functions.rank

    @property
    def geometry(self) -> str:
        """``"plane"`` or ``"sphere"``."""
        return self._functions.geometry.name

    @property
    def knots(self) -> tuple[Array, ...]:
        """An (m, 2) array of x, y or lon, lat for each level. Stacked, they are the knot order."""
        return self._functions.knots

    @property
    def spacings(self) -> tuple[float, ...]:
        """The typical distance between neighbouring knots of each level."""
        return self._functions.spacings

    @property
    def radii(self) -> tuple[float, ...]:
        """The radius r of each level's functions."""
        return tuple(level.radius for level in self._functions.levels)

    @property
    def bandwidth(self) -> float:
        """The radius over the shortest distance between knots."""
        return self._functions.bandwidth

    @property
    def normalize(self) -> bool:
        """Whether each level's functions are divided by their sum."""
        return self._functions.normalize

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the knots of each level and return the matplotlib axes."""
        return plot_basis(self._functions, ax)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and self._functions == other._functions

    def __hash__(self) -> int:
        return hash(self._functions)

    def __dask_tokenize__(self) -> str:
        return self._functions.token

    def __repr__(self) -> str:
        return repr(self._functions)


def functions_of(basis: object, complaint: str) -> BasisFunctions:
    """The record behind a public basis; a TypeError with the complaint for anything else."""
    if not isinstance(basis, Basis):
        raise TypeError(complaint)
    return basis._functions  # noqa: SLF001
