"""This module finds the region that an automatic basis must cover, for `choose`.

There are two regions. The data's own decides the spacing and the levels. The whole one also takes
in the target, and only adds knots, so that asking for a wider map does not change the model. Each
is a box with a margin or, for data that fill little of their box on the sphere, their outline.

Arrays of *places* have the shape (place, 2), and hold x and y in the data's coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.footprint import bounding_box, footprint
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.regions import Rectangle, Region, Widened
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.survey import SMALL_SAMPLE
from xrbk.estimators.automatic_basis import Extent
from xrbk.field.batch import Batch, X, Y
from xrbk.field.sample import Sample
from xrbk.io.reading.grid import RegularGrid

# These two shares of an area were set by judgement.
_LEAST_SHARE_OF_GRID = 0.25  # data on less of their grid do not get a basis over all of it
_NEARLY_WHOLE = 0.9  # data on more of the whole region take it for their own

_ON_THE_EDGE = 1e-9  # a place so near to a box is inside it, but for rounding


@dataclass(frozen=True, eq=False)
class PlacesToCover:
    """This is all that bears on the extent of a basis, besides the sample of the fullest slice."""

    domain: Rectangle | Array | None  # domain=, as a box or as places
    grid: RegularGrid | None  # the grid that the data lie on, if any
    target: Array | None  # places that outline where predictions are wanted
    slices: Array | None  # places that outline the data of all the slices, if there are several

    @property
    def has_box(self) -> bool:
        """Whether ``domain=`` is a box, which is then the whole region, wherever the data are."""
        return isinstance(self.domain, Rectangle)

    def inside_domain(self, batch: Batch) -> Batch:
        """Return the rows that lie in the box, or all of them if there is none."""
        if not isinstance(self.domain, Rectangle):
            return batch
        points = self.domain.geometry.points(batch[X], batch[Y])
        return batch.subset(self.domain.distance(points) < _ON_THE_EDGE)

    def extent(self, sample: Sample, distinct_count: int, spherical: bool) -> tuple[Array, Extent]:
        """Return all the places to cover, and the two regions that they make.

        The number of distinct places in the sample sets the width of the regions' margin.
        """
        data_places = sample.places
        if self.slices is not None:
            data_places = np.vstack([data_places, self.slices])
        outlines = [given for given in (self.target, self.domain) if isinstance(given, np.ndarray)]

        if self.grid is not None:
            # A grid's own gaps are what people predict, unless the data fill only a corner.
            grid_outline = self.grid.outline()
            data_area = bounding_box(data_places, spherical).area
            grid_area = bounding_box(grid_outline, spherical).area
            if data_area >= _LEAST_SHARE_OF_GRID * grid_area:
                data_places = np.vstack([data_places, grid_outline])
                outlines = [other for other in outlines if not np.array_equal(other, grid_outline)]

        places = np.vstack([data_places, *outlines])
        if isinstance(self.domain, Rectangle):
            return places, Extent(self.domain, self.domain)
        whole_region = footprint(places, distinct_count, spherical)
        data_region = whole_region
        if outlines:
            data_region = footprint(data_places, distinct_count, spherical)
        if data_region.area > _NEARLY_WHOLE * whole_region.area:
            return places, Extent(whole_region, whole_region)
        return places, Extent(data_region, Widened(data_region, whole_region))


def basis_of_params(
    basis: BasisFunctions, region: Region, places: Array, spec: ModelSpec, is_box: bool
) -> BasisFunctions:
    """Return the basis on which to use ``params=``, given the one that they were fitted on.

    That same basis serves if it covers the places. Otherwise, or if the region is a box that the
    caller gave, lattices of the same spacings are laid over the region.
    """
    if basis.geometry.spherical != spec.spherical:
        name = basis.geometry.name
        raise ValueError(f"params= were fitted on the {name}. Pass geometry={name!r}.")
    stride = len(places) // SMALL_SAMPLE + 1
    probes = np.vstack([places[::stride], places[places.argmin(0)], places[places.argmax(0)]])
    _, is_covered = basis.index.design(*probes.T)
    if not basis.on_lattices or (is_covered.all() and not is_box):
        return basis
    wider = BasisFunctions.over(
        region, min(basis.spacings), len(basis.spacings), basis.bandwidth, basis.normalize
    )
    return replace(wider, automatic=basis.automatic)
