"""The functions of a basis, as the lower layers see them."""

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

LEVEL_RATIO = 4


@dataclass(frozen=True, eq=False, repr=False)
class BasisFunctions:
    """The record behind `xrbk.Basis`. It compares by value."""

    geometry: Geometry
    levels: tuple[Level, ...]
    bandwidth: float
    normalize: bool
    on_lattices: bool
    across: float = 0.0  # the widest cell that observations are means over; zero for points

    @classmethod
    def over(
        cls, region: Region, spacing: float, levels: int, bandwidth: float, normalize: bool = True
    ) -> BasisFunctions:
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
        return sum(len(level.knots) for level in self.levels)

    @property
    def spacings(self) -> tuple[float, ...]:
        return tuple(level.stated_spacing for level in self.levels)

    @property
    def knots(self) -> tuple[Array, ...]:
        """In the coordinates, not in space."""
        return tuple(np.column_stack(self.geometry.coordinates(each.knots)) for each in self.levels)

    @cached_property
    def token(self) -> str:
        return f"{self._identity}-{self.across!r}" if self.across else self._identity

    @cached_property
    def _identity(self) -> str:
        digest = hashlib.sha256(repr((self.geometry, self.normalize, self.on_lattices)).encode())
        for level in self.levels:
            for part in (level.knots, level.triangles, [level.spacing, level.radius, level.reach]):
                digest.update(np.ravel(part).data)
        return digest.hexdigest()[:32]

    @cached_property
    def index(self) -> Index:
        return index_of(
            self.token, self.geometry, self.levels, self.normalize, self.on_lattices, self.across
        )

    def __getstate__(self) -> Attrs:
        # The index is large and quick to rebuild.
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
        return (
            f"<xrbk.Basis: rank {self.rank:,} on the {self.geometry.name}, spacing {spacings}"
            f"{' km' if self.geometry.spherical else ''}, bandwidth {self.bandwidth:g}>"
        )


def expected_rank(region: Region, spacing: float, levels: int) -> float:
    steps = [spacing * LEVEL_RATIO**power for power in range(levels)]
    return sum(region.area_within(1.5 * step) / (KNOT_AREA * step**2) for step in steps)


def bytes_to_fit(rank: float, bandwidth: float) -> float:
    """Nested dissection fills in m log m entries, times the squared width of a separator."""
    return 260 * rank * math.log2(rank + 2) * max(bandwidth, 1.25) ** 2
