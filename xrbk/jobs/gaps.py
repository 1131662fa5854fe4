"""This module says which gaps a call to ``fill`` should close.

Three options limit them: ``where=``, a mask; ``max_distance=``, from the nearest observation; and
``max_gap=``, the time between a place's values before and after.
"""

from __future__ import annotations

import operator
from collections.abc import Hashable
from functools import reduce
from typing import NamedTuple

import xarray as xr

from xrbk._support import positive
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import GLOBE
from xrbk.blocks.along_time import in_short_gaps
from xrbk.blocks.nearness import near_data
from xrbk.chain.observations import Observations
from xrbk.field.batch import VALUE
from xrbk.io.reading.aligning import on_cells
from xrbk.io.reading.conventions import without_repeats
from xrbk.io.storage.addresses import origins


class Gaps(NamedTuple):
    """These are the limits on the gaps to fill, after they have been checked."""

    template: xr.Dataset  # the data as they were given, which the result will look like
    mask: xr.Variable | None  # true where a gap may be filled
    max_distance: float | None  # in km on the sphere, and else in the coordinates' units
    max_gap: float | None  # in the units of `Observations.times`
    origins: tuple[str, ...]  # the files and stores behind the mask

    @classmethod
    def of(
        cls,
        observations: Observations,
        given: xr.Dataset,
        var: Hashable,
        where: xr.DataArray | Hashable,
        max_distance: float | None,
        max_gap: object,
    ) -> Gaps:
        """Check the options against the data, both as ``given`` and as they were read."""
        spec = observations.spec
        if observations.binned:
            if any(limit is not None for limit in (where, max_distance, max_gap)):
                raise ValueError(
                    "where=, max_distance= and max_gap= cannot go with step= on a table. "
                    "Mask the result."
                )
        elif observations.passes:
            given = without_repeats(given, spec.frame)
        else:
            given = observations.data

        if max_distance is not None:
            positive("max_distance", max_distance)
        longest_gap = None
        if max_gap is not None:
            if not spec.time:
                raise ValueError(
                    "max_gap= is a length of time. Pass time= too, or use max_distance=."
                )
            longest_gap = spec.time.length("max_gap", max_gap, longest=True)

        mask = None
        mask_origins: tuple[str, ...] = ()
        if isinstance(where, str) and where in given:
            where = given[where]
        if isinstance(where, xr.DataArray):
            mask_origins = origins(xr.Dataset({"mask": where.variable}))
        if where is not None:
            mask = on_cells(where, "where", given, given[var].dims).fillna(0) != 0
        return cls(spec.template(given, var), mask, max_distance, longest_gap, mask_origins)

    def mask_on_slices(self, observations: Observations) -> xr.Variable | None:
        """Return the mask, unless it is given for each granule and the slices are whole passes."""
        if self.mask is None or not observations.passes:
            return self.mask
        (granule_dim,) = self.template[observations.passes.timing.name].dims
        return None if granule_dim in self.mask.dims else self.mask

    def allowed(self, observations: Observations) -> xr.Variable | None:
        """Return where all the limits allow a gap to be filled. None means everywhere."""
        source = observations.source
        timing = observations.spec.time
        dims = (*observations.slices.dims, *observations.dims)
        mask = self.mask_on_slices(observations)
        limits = [] if mask is None else [mask]
        if self.max_distance is not None:
            geometry = GLOBE.geometry if observations.spec.spherical else Geometry()
            limits.append(xr.Variable(dims, near_data(source, geometry, self.max_distance)))
        if self.max_gap is not None and timing:
            is_short = in_short_gaps(
                source.arrays[VALUE],
                dims.index(timing.dim),
                observations.times,
                self.max_gap,
                len(observations.dims),
            )
            limits.append(xr.Variable(dims, is_short))
        return reduce(operator.and_, limits) if limits else None
