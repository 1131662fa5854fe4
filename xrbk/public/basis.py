"""This module holds `Basis`, the user's handle on a set of basis functions.

Reduced basis kriging writes the spatial field as a weighted sum of fixed functions, each centred on
a *knot*. The functions of one spacing form a *level*, and their total number is the *rank*. `Basis`
only checks arguments and delegates: the geometry and the evaluation are in `xrbk.basis`.
"""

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
        """Lay triangular lattices over a rectangle, each four times as coarse as the next.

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
        rectangle = box_from(x, y, lon, lat)
        return cls(BasisFunctions.over(rectangle, spacing, levels, bandwidth, normalize))

    @classmethod
    def sphere(
        cls, *, spacing: float, levels: int = 3, bandwidth: float = 1.5, normalize: bool = True
    ) -> Basis:
        """Lay icosahedral lattices over the whole globe.

        ``spacing`` is in km. The options are those of `triangular`.
        """
        return cls(BasisFunctions.over(GLOBE, spacing, levels, bandwidth, normalize))

    @classmethod
    def from_knots(cls, knots: Sequence[ArrayLike], *, bandwidth: float = 1.5) -> Basis:
        """Put plain bisquares on any planar knots, given as one (m, 2) array for each level.

        The basis covers the points within a radius, or one spacing if that is more, of a knot.
        Towards that rim the functions fade and the standard error with them, so lay knots a
        little beyond the area to map. The default prior is ``"identity"``.

        Examples
        --------
        >>> Basis.from_knots([[(0, 0), (2, 0), (1, 2)]]).radii
        (3.0,)
        """
        positive("bandwidth", bandwidth)
        knots_by_level = [np.array(level_knots, float) for level_knots in knots]
        if not knots_by_level or not all(map(_can_form_a_level, knots_by_level)):
            raise ValueError(
                "knots must be a list with one finite (m, 2) array of at least two knots for each "
                "level. For a single level pass [knots]."
            )
        levels = tuple(Level.on_knots(level_knots, bandwidth) for level_knots in knots_by_level)
        functions = BasisFunctions(
            Geometry(), levels, float(bandwidth), normalize=False, on_lattices=False
        )
        return cls(functions)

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


def _can_form_a_level(knots: Array) -> bool:
    """Return whether an array holds the finite x and y of at least two knots."""
    return knots.shape[1:] == (2,) and len(knots) >= 2 and bool(np.isfinite(knots).all())


def functions_of(basis: object, complaint: str) -> BasisFunctions:
    """Return the functions inside a `Basis`. For any other object, raise the complaint."""
    if not isinstance(basis, Basis):
        raise TypeError(complaint)
    return basis._functions  # noqa: SLF001
