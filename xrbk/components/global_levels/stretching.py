"""This module notices coordinates whose units are not comparable, as in a vertical section.

An ocean section may be 600,000 m long and 500 m deep, and change as much downwards as along. No
lattice of equal triangles can follow that. So where the data lie in a thin strip, and are more
alike far along it than across it, y is *stretched* until the strip is a square. The basis is chosen
there, and its `Geometry` keeps the factor. The likelihood's anisotropy does the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import Rectangle
from xrbk.components.global_levels.extent import PlacesToCover
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.sample import Sample
from xrbk.io.reading.grid import RegularGrid

# These were set by judgement.
_LEAST_ASPECT = 20  # the likelihood can follow an anisotropy of ten by itself
_PLACES_COMPARED = 1000
_CLEARLY_MORE_ALIKE = 0.5  # the semivariance along the strip, over that across it


def stretch_for(sample: Sample) -> float:
    """Return the factor on y that makes the data's two axes comparable. It is usually one."""
    batch = sample.batch.subset(np.argsort(sample.lots)[:_PLACES_COMPARED])
    if batch.size < 3:
        return 1.0
    places = [batch[X], batch[Y]]
    across, along = sorted(places, key=np.ptp)
    width = np.ptp(across)
    if not 0 < _LEAST_ASPECT * width < np.ptp(along):
        return 1.0

    apart_along = abs(along[:, None] - along)
    apart_across = abs(across[:, None] - across)
    # Each place gets two partners: the nearest one well across the strip, and one far along it at
    # about the same offset. In an isotropic field the first, being nearer, would be more alike.
    as_given = np.hypot(apart_along, apart_across)
    when_square = np.hypot(apart_along / np.ptp(along), apart_across / width)
    semivariance_across = _semivariance(batch, np.where(apart_across > width / 3, as_given, np.inf))
    semivariance_along = _semivariance(
        batch, np.where(apart_along > 2 * width, when_square, np.inf)
    )
    if semivariance_along < _CLEARLY_MORE_ALIKE * semivariance_across:
        return float(f"{np.ptp(batch[X]) / np.ptp(batch[Y]):.3g}")
    return 1.0


def _semivariance(batch: Batch, distances: Array) -> float:
    """Return half the mean squared difference between each value and its nearest partner's."""
    partners = distances.argmin(axis=1)
    return float(np.mean((batch[VALUE] - batch[VALUE][partners]) ** 2) / 2)


def stretched_sample(sample: Sample, stretch: float) -> Sample:
    """Return a sample with its y multiplied."""
    batch = Batch({**sample.batch.arrays, Y: sample.batch[Y] * stretch})
    return replace(sample, batch=batch, corners=sample.corners * [1, stretch])


def stretched_places(to_cover: PlacesToCover, stretch: float) -> PlacesToCover:
    """Return the places that a basis must cover, with their y multiplied."""

    def stretched(places: Array | None) -> Array | None:
        return None if places is None else places * [1, stretch]

    domain = to_cover.domain
    if isinstance(domain, Rectangle):
        domain = Rectangle(domain.x, (domain.y[0] * stretch, domain.y[1] * stretch))
    else:
        domain = stretched(domain)
    grid = RegularGrid(to_cover.grid.x, to_cover.grid.y * stretch) if to_cover.grid else None
    return PlacesToCover(domain, grid, stretched(to_cover.target), stretched(to_cover.slices))


def with_stretch(basis: BasisFunctions, stretch: float) -> BasisFunctions:
    """Return the same knots in space, reached from the coordinates by another factor on y."""
    return replace(basis, geometry=Geometry(stretch=stretch))
