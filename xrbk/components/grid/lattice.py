"""This module finds the lattice of a call that takes the grid model, and any barrier on it."""

from __future__ import annotations

from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xrbk._support import Lazy
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.nodes import MARGIN, Nodes
from xrbk.field.batch import X, Y
from xrbk.io.reading.aligning import ONE_FIELD, Target, on_cells
from xrbk.io.storage.addresses import origins


class Lattice(NamedTuple):
    """A lattice is the nodes, with the labelled grid that they were taken from."""

    nodes: Nodes
    grid: Target
    is_own: bool  # the data lie on the nodes

    def barrier(self, given: object, data: xr.Dataset) -> Lazy | None:
        """Return ``barrier=`` as a mask on the nodes. A name is the grid's, or the data's."""
        if given is None:
            return None
        if isinstance(given, str):
            holders = [holder for holder in (self.grid.data, data) if given in holder.variables]
            if not holders:
                raise ValueError(
                    f"There is no variable {given!r} for barrier=. Add it to the grid with "
                    "assign(), or pass the mask itself."
                )
            given = holders[0][given]
        dims = (*self.grid.variables[Y].dims, *self.grid.variables[X].dims)
        mask = on_cells(given, "barrier", self.grid.data, dims).fillna(0) != 0
        image = (
            mask.set_dims({dim: self.grid.data.sizes[dim] for dim in dims}).transpose(*dims).data
        )
        rows_before, rows_after, side = self.nodes.margins
        image = image[:, : len(self.nodes.x) - 2 * side]  # without a meridian that comes twice
        padding = ((rows_before, rows_after), (side, side))
        return da.pad(image, padding, "edge") if mask.chunks else np.pad(image, padding, "edge")


def origins_of_barrier(given: object) -> tuple[str, ...]:
    """Return the files and stores behind ``barrier=``, which a write must not replace."""
    return origins(xr.Dataset({"mask": given.variable})) if isinstance(given, xr.DataArray) else ()


def lattice_of(
    observations: Observations, settings: Settings, target: Target | None = None
) -> Lattice | None:
    """Return the first even grid among ``domain=``, the data's own places and the target."""
    spec = observations.spec
    own = _own_lattice(observations)
    if settings.domain is None:
        return own or _lattice_around(target, spec.spherical or not spec.frame.degrees)
    if not isinstance(settings.domain, xr.Dataset | xr.DataArray):
        return None
    domain = Target.of(settings.domain, spec.frame, spec.spherical, {}, ONE_FIELD)
    without_margin = Nodes.of(domain.source(), spec.spherical)
    if own and without_margin and own.nodes.is_same(without_margin):
        return own._replace(grid=domain)
    return _lattice_around(domain, spec.spherical or not spec.frame.degrees)


def _own_lattice(observations: Observations) -> Lattice | None:
    """Return the lattice of the data's own places. A stack may be a single row or column."""
    spec = observations.spec
    nodes = Nodes.of(observations.source, spec.spherical, least=1 if spec.time else 2)
    return None if nodes is None else Lattice(nodes, observations.query.target, is_own=True)


def _lattice_around(target: Target | None, degrees_are_angles: bool) -> Lattice | None:
    """Return the lattice of a target's places, with a margin."""
    if target is None:
        return None
    nodes = Nodes.of(target.source(), target.frame.degrees and degrees_are_angles, MARGIN)
    return None if nodes is None else Lattice(nodes, target, is_own=False)


def require_lattice(
    observations: Observations, settings: Settings, target: Target | None = None
) -> Lattice:
    """Return `lattice_of`, or refuse a call that has no even grid."""
    lattice = lattice_of(observations, settings, target)
    if lattice is None:
        raise ValueError(
            f"The grid model needs an even grid for its knots, and {observations.spec.name!r} lies "
            "on none. Pass one as domain=, or as krige's target: xrbk.grid() makes one. Its axes "
            "must be evenly spaced, and its cells at most four times as long as wide."
        )
    return lattice
