"""How the spacing of the knots, the number of levels and the rank of a basis go together.

A basis has several *levels*: triangular lattices of knots, each `LEVEL_RATIO` times as coarse as
the next. "The spacing" is that of the finest. The *rank* is the number of knots on all levels.
The automatic basis has as many levels as bring the coarsest down to a few hundred knots, so a
region and a spacing decide the rank.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy.optimize import brentq

from xrbk.basis.functions import LEVEL_RATIO, BasisFunctions, expected_rank
from xrbk.basis.lattices import KNOT_AREA
from xrbk.basis.regions import Region

# Both were set by judgement.
_MAX_COARSEST_KNOTS = 500
_MAX_SINGLE_LEVEL_KNOTS = 100  # a larger lattice gets at least one coarser level


class Extent(NamedTuple):
    """The region that a basis must cover, and the part of it that holds the data.

    The data's region decides the model, so that a wider target only adds knots.
    """

    data: Region
    with_targets: Region  # that of the data and the targets; the same object if they add little

    def levels(self, spacing: float) -> int:
        """Return the number of levels for a finest spacing."""
        return levels_for(self.data, spacing)

    def rank(self, spacing: float) -> float:
        """Return the expected rank over the whole region, for a finest spacing."""
        return expected_rank(self.with_targets, spacing, self.levels(spacing))


def levels_for(region: Region, spacing: float) -> int:
    """Return the number of levels of the automatic basis over a region."""
    finest_knots = max(region.area / (KNOT_AREA * spacing**2), 1.0)
    coarser_levels = math.ceil(math.log(finest_knots / _MAX_COARSEST_KNOTS, LEVEL_RATIO**2))
    min_coarser_levels = 1 if finest_knots > _MAX_SINGLE_LEVEL_KNOTS else 0
    return 1 + max(coarser_levels, min_coarser_levels)


def rank_for(region: Region, spacing: float) -> float:
    """Return the expected rank of the automatic basis over a region."""
    return expected_rank(region, spacing, levels_for(region, spacing))


def spacing_for(region: Region, rank: float) -> float:
    """Return the spacing that gives a rank, or the region's width if no spacing gives so few."""
    width = math.sqrt(region.area)

    def excess_rank(widths: float) -> float:
        """Return by how much a spacing of so many widths exceeds the rank."""
        return rank_for(region, widths * width) - rank

    if excess_rank(100) >= 0:
        return width
    return width * brentq(excess_rank, 1e-7, 100, rtol=1e-14)


def basis_within(max_rank: int, extent: Extent, spacing: float, bandwidth: float) -> BasisFunctions:
    """Build the basis over an extent, with the spacing widened as far as ``max_rank`` demands."""
    if extent.rank(spacing) > 2 * max_rank:
        # The spacing is far off, so it is chosen afresh for the whole region.
        extent = Extent(extent.with_targets, extent.with_targets)
        spacing = spacing_for(extent.with_targets, max_rank)
    basis = BasisFunctions.over(extent.with_targets, spacing, extent.levels(spacing), bandwidth)
    while basis.rank > max_rank:
        # The rank goes as 1 / spacing². One percent more ensures progress.
        spacing *= 1.01 * math.sqrt(basis.rank / max_rank)
        basis = BasisFunctions.over(extent.with_targets, spacing, extent.levels(spacing), bandwidth)
    return basis
