"""This module defines a basis: the m functions that are the columns of S in y = Xβ + Sη + δ + ε.

The functions are bisquares around knots. They come in *levels*, each with its own spacing between
knots (see `levels`), and their number m is the *rank*. The *bandwidth* is a function's radius in
spacings. In a *normalised* basis each level's functions are divided by their sum, so that the
lattice leaves no ripple in the field.
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrbk._support import Array, Attrs, positive, require_memory, whole
from xrbk.basis.geometry import Geometry
from xrbk.basis.index import Index, index_of
from xrbk.basis.lattices import KNOT_AREA
from xrbk.basis.levels import Level
from xrbk.basis.regions import Region

# All these constants were set by judgement.
LEVEL_RATIO = 4  # each level's spacing is so many times that of the next finer one
_MOST_LEVELS = 8
_LEAST_BANDWIDTH_TO_NORMALISE = 0.9  # a level's sum must stay well above zero between its knots
_USUAL_MARGIN = 1.5  # the spacings by which a lattice goes on beyond its region
# These two shape the estimate of memory in `bytes_to_fit`.
_BYTES_PER_UNIT_OF_FILL = 260
_LEAST_EFFECTIVE_BANDWIDTH = 1.25  # the prior links nearby knots, however narrow their functions


@dataclass(frozen=True, eq=False, repr=False)
class BasisFunctions:
    """This is the record behind the public `xrbk.Basis`. Two are equal if their functions are."""

    geometry: Geometry
    levels: tuple[Level, ...]
    bandwidth: float
    normalize: bool
    on_lattices: bool  # false if the knots are the user's own
    # If the observations are means over the cells of a grid, this bounds the diagonal of the widest
    # cell. For observations at points it is zero.
    across: float = 0.0
    automatic: bool = False  # chosen from data, and not built by hand. It does not count in ==.

    @classmethod
    def over(
        cls, region: Region, spacing: float, levels: int, bandwidth: float, normalize: bool = True
    ) -> BasisFunctions:
        """Make so many ``levels`` on lattices over a region, from the coarsest to the finest.

        ``spacing`` is that of the finest, in km on the sphere and else in the coordinates' units.
        """
        positive("spacing", spacing)
        positive("bandwidth", bandwidth)
        whole("levels", levels, 1, _MOST_LEVELS)
        if normalize and bandwidth < _LEAST_BANDWIDTH_TO_NORMALISE:
            raise ValueError(
                f"bandwidth={bandwidth} leaves holes between the functions, where they cannot be "
                f"normalised. Use {_LEAST_BANDWIDTH_TO_NORMALISE} or more, or normalize=False."
            )
        # A spacing in the wrong units can ask for billions of knots, so check before making them.
        rank = expected_rank(region, spacing, levels)
        units = "km" if region.geometry.spherical else "the units of the coordinates"
        remedy = f"Raise spacing={spacing:g}, which is in {units}."
        require_memory(bytes_to_fit(rank, bandwidth), rank, remedy)
        coarsest_first = tuple(
            Level.over(region, level_spacing, bandwidth)
            for level_spacing in reversed(_level_spacings(spacing, levels))
        )
        return cls(
            region.geometry, coarsest_first, float(bandwidth), bool(normalize), on_lattices=True
        )

    @property
    def rank(self) -> int:
        """The number of functions, m."""
        return sum(len(level.knots) for level in self.levels)

    @property
    def spacings(self) -> tuple[float, ...]:
        """The distance between neighbouring knots on each level."""
        return tuple(level.stated_spacing for level in self.levels)

    @property
    def knots(self) -> tuple[Array, ...]:
        """Each level's knots, of shape (knots, 2), as x and y or as longitude and latitude."""
        return tuple(
            np.column_stack(self.geometry.coordinates(level.knots)) for level in self.levels
        )

    @cached_property
    def _identity(self) -> str:
        """A checksum of the functions themselves, which leaves out ``across``."""
        checksum = hashlib.sha256(repr((self.geometry, self.normalize, self.on_lattices)).encode())
        for level in self.levels:
            for part in (level.knots, level.triangles, [level.spacing, level.radius, level.reach]):
                checksum.update(np.ravel(part).data)
        return checksum.hexdigest()[:32]

    @cached_property
    def token(self) -> str:
        """A name for this basis that is the same in every process, and includes ``across``."""
        return f"{self._identity}-{self.across!r}" if self.across else self._identity

    @cached_property
    def index(self) -> Index:
        """The sparsity pattern and the search structures with which this basis is used."""
        return index_of(
            self.token, self.geometry, self.levels, self.normalize, self.on_lattices, self.across
        )

    def __getstate__(self) -> Attrs:
        # The index is not pickled, because it is large and quick to rebuild.
        return {name: value for name, value in vars(self).items() if name != "index"}

    def __sizeof__(self) -> int:
        return sum(level.knots.nbytes + level.triangles.nbytes for level in self.levels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BasisFunctions) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __repr__(self) -> str:
        spacings = "/".join(f"{spacing:.4g}" for spacing in self.spacings)
        units = " km" if self.geometry.spherical else ""
        return (
            f"<xrbk.Basis: rank {self.rank:,} on the {self.geometry.name}, "
            f"spacing {spacings}{units}, bandwidth {self.bandwidth:g}>"
        )


def _level_spacings(finest_spacing: float, levels: int) -> list[float]:
    """Return the spacings of so many levels, from the finest to the coarsest."""
    return [finest_spacing * LEVEL_RATIO**power for power in range(levels)]


def expected_rank(region: Region, spacing: float, levels: int) -> float:
    """Estimate from areas how many knots `BasisFunctions.over` would make."""
    return sum(
        region.area_within(_USUAL_MARGIN * level_spacing) / (KNOT_AREA * level_spacing**2)
        for level_spacing in _level_spacings(spacing, levels)
    )


def bytes_to_fit(rank: float, bandwidth: float) -> float:
    """Estimate the memory that a fit needs with a basis of this rank m.

    The sparse Cholesky factor has about m log m entries, times the square of the width of a
    separator, a band of knots that cuts the lattice in two. That width grows with the bandwidth.
    """
    separator_width = max(bandwidth, _LEAST_EFFECTIVE_BANDWIDTH)
    return _BYTES_PER_UNIT_OF_FILL * rank * math.log2(rank + 2) * separator_width**2
