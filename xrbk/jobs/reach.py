"""This module limits a map by ``where=``, a mask, and ``max_distance=``, from the observations.

The distance is to the observations themselves if they are at hand: in ``krige``, and in a model
that was fitted to few enough to keep their places. A model from sums alone knows only which *cells*
are occupied. Those are half a knot spacing wide, and the distance is then to them.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xrbk._support import Array, Attrs, Labelled, positive, warn
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.blocks.nearness import near_observed, near_places
from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels import levels_of
from xrbk.components.grid import grid_of
from xrbk.field.batch import X, Y
from xrbk.field.sums import Sums
from xrbk.io.reading.aligning import Slices, on_cells
from xrbk.io.reading.classes import missing_outside
from xrbk.io.reading.conventions import as_dataset
from xrbk.io.storage.addresses import origins

_CELL_WIDTH = 0.5  # in the finest level's spacings


@dataclass(frozen=True, eq=False)
class Reach:
    """These are the caller's limits on where to predict."""

    where: xr.DataArray | Hashable = None  # a mask on the target, or its name there
    max_distance: float | None = None  # in km on the sphere, and else in the coordinates' units

    def __post_init__(self) -> None:
        if self.max_distance is not None:
            positive("max_distance", self.max_distance)

    @property
    def origins(self) -> tuple[str, ...]:
        """The files and stores behind the mask."""
        if not isinstance(self.where, xr.DataArray):
            return ()
        return origins(xr.Dataset({"mask": self.where.variable}))

    @property
    def names(self) -> tuple[str, ...]:
        """The mask's name, if it was given as one."""
        return (self.where,) if isinstance(self.where, str) else ()

    def query(self, spec: ModelSpec, slices: Slices, target: Labelled) -> Query:
        """Read a target. Where the mask leaves it out, it may have classes that the fit had not."""
        if self.where is None or not spec.terms.classes:
            return Query.of(spec, slices, target)
        data = as_dataset(target, "target")
        without_covariates = replace(spec, terms=replace(spec.terms, covariates=(), classes=()))
        mask = self.mask(Query.of(without_covariates, slices, data))
        assert mask is not None
        masked = {
            classes.name: missing_outside(data, classes.name, mask)
            for classes in spec.terms.classes
        }
        return Query.of(spec, slices, data.assign(masked))

    def mask(self, query: Query) -> xr.Variable | None:
        """Return ``where=`` as booleans on the target as it was given, after checking it."""
        if self.where is None:
            return None
        target = query.table or query.target
        where = self.where
        if isinstance(where, str):
            if where not in target.data:
                raise ValueError(
                    f"The target has no variable {where!r} for where=. Add it with assign(), or "
                    "pass the mask itself."
                )
            where = target.data[where]
        dims = (*target.slices.dims, *target.dims)
        labels = target.data.assign_coords(target.slices.coords.coords)
        return on_cells(where, "where", labels, dims).fillna(0) != 0

    def limited(
        self, fit: Fit, query: Query, observations: Observations | None
    ) -> tuple[Query, Attrs]:
        """Return the query for just the cells in reach, and any attributes that say how."""
        # The rows of a table that is sorted by time are masked afterwards, in their own order.
        allowed = None if query.binned else self.mask(query)
        if self.max_distance is None:
            return replace(query, allowed=allowed), {}
        is_near, measured_to = _within(self.max_distance, fit, query, observations)
        allowed = is_near if allowed is None else allowed & is_near
        attrs = {"xrbk_max_distance": f"{self.max_distance:g}, measured to {measured_to}"}
        return replace(query, allowed=allowed), attrs


def _within(
    distance: float, fit: Fit, query: Query, observations: Observations | None
) -> tuple[xr.Variable, str]:
    """Return the lazy mask of the cells within a distance, and say in words of what."""
    target = query.target
    source = target.source().only(X, Y)
    geometry = GLOBE.geometry if fit.spec.spherical else Geometry()
    groups = _slices_that_count(fit, query)

    grid = grid_of(fit)
    measured_to = "the observations"
    if fit.places:
        graph = Graph(tokenize(fit.places, groups, source.token, distance))
        places = [graph.share(_places_of(fit, group)) for group in groups]
        is_near = near_places(graph, places, source, geometry, distance)
    elif observations is not None:
        is_near = near_observed(observations.source, groups, source, geometry, distance)
    elif grid:
        measured_to = f"the nodes beside the observations, which are {grid.nodes.height:.3g} apart"
        is_near = near_observed(grid.occupied_nodes(), groups, source, geometry, distance)
    else:
        levels = levels_of(fit)
        width = _CELL_WIDTH * min(levels.basis.spacings)
        measured_to = f"the model's occupied cells, which are about {width:.3g} wide"
        if distance < 2 * width:
            warn(
                f"This model holds sums and not places, so max_distance={distance:g} is measured "
                f"to {measured_to}. For an exact mask, pass max_distance= to krige."
            )
        graph = Graph(tokenize(levels.reduction.token, groups, source.token, distance))
        sums = levels.reduction.sums.refer(graph)
        occupied = partial(_occupied_cells, levels.basis.geometry)
        places = [graph.add("xrbk-cells", occupied, *(sums[at] for at in g)) for g in groups]
        # An observation may lie anywhere in its cell, and no place in its reach may be lost.
        is_near = near_places(graph, places, source, geometry, distance + width)
    return xr.Variable((*target.slices.dims, *target.dims), is_near), measured_to


def _places_of(fit: Fit, positions: Sequence[int]) -> Array:
    """Return some slices' observed places, as (n, 2)."""
    return _never_empty(np.vstack([fit.places[at] for at in positions]))


def _never_empty(places: Array) -> Array:
    """Return (n, 2) places, or one missing place for none, since `near_places` needs a row."""
    return places if len(places) else np.full((1, 2), np.nan)


def _slices_that_count(fit: Fit, query: Query) -> list[Sequence[int]]:
    """Return, for each slice of the target, the fitted slices whose observations count for it.

    That is its own. If the target has times that were not fitted, there is one group, of all.
    """
    positions = fit.slices.label(np.arange(fit.slices.count))
    timing = fit.spec.time
    if timing and query.own_times and not query.target.slices.matches(fit.slices):
        fitted_times = timing.numbers(positions[timing.name].variable)
        asked_times = np.ravel(timing.numbers(query.target.slices.coords.variables[timing.name]))
        matches = pd.Index(fitted_times).get_indexer(pd.Index(asked_times))
        if (matches < 0).any():
            return [range(fit.slices.count)]
        positions = positions.isel({timing.dim: matches})
    return [[position] for position in positions.values.ravel().tolist()]


def _occupied_cells(geometry: Geometry, *slices: Sums) -> Array:
    """Return x and y of the centroids of the cells that hold data, as (cell, 2)."""
    centroids = []
    for sums in slices:
        if sums.cells is None:
            raise ValueError(
                "This model does not know where its data were, so it cannot take max_distance=. "
                "Pass that to krige, or give a mask as where=."
            )
        centroids.append(sums.cells.centroids)
    return _never_empty(np.column_stack(geometry.coordinates(np.hstack(centroids).T)))
