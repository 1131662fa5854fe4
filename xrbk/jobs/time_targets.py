"""This module expands a target that has only times into a full one.

Such a target means the fit's `FixedPlaces` at those times. It is expanded as it comes in, so the
components see a target like any other. Its results then get the data's own order of dims.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import TypeAlias

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xrbk._support import Array, Labelled
from xrbk.blocks.watching import require_files
from xrbk.chain.fit import Fit
from xrbk.chain.fixed_places import FixedPlaces
from xrbk.chain.observations import Observations
from xrbk.chain.spec import ModelSpec
from xrbk.components.grid import grid_of
from xrbk.io.reading import crs
from xrbk.io.reading.aligning import Slices
from xrbk.io.reading.bare_times import as_times, holds_times
from xrbk.io.reading.conventions import as_dataset
from xrbk.io.reading.coordinates import frames_of
from xrbk.io.reading.times import Timing
from xrbk.jobs.reach import Reach

TargetLike: TypeAlias = Labelled | ArrayLike | date | Sequence[date]


@dataclass(frozen=True, eq=False)
class FullTarget:
    """This is a target with places, and what its results need if it was given as times alone."""

    data: xr.Dataset
    order: tuple[Hashable, ...] = ()  # of the results' dims, if the places are the data's own
    time: str = ""  # the name of the times, if some are those of granules that were merged
    pass_times: Array | None = None  # then the times, with each granule's replaced by its pass's

    @property
    def at_passes(self) -> xr.Dataset:
        """The target to predict at. A granule shows the same field as the rest of its pass."""
        return self._with_times(self.data, self.pass_times)

    def limits(self, reach: Reach) -> Reach:
        """Return the limits, with a mask over the target's times relabelled as `at_passes` is."""
        mask = reach.where
        if not isinstance(mask, xr.DataArray) or self.time not in mask.coords:
            return reach
        if not mask[self.time].variable.equals(self.data.variables[self.time]):
            return reach
        return replace(
            reach, where=mask.assign_coords({self.time: self.at_passes[self.time].variable})
        )

    def with_times_as_asked(self, result: xr.Dataset) -> xr.Dataset:
        """Return a result at `at_passes` with the target's own times."""
        return self._with_times(result, self.data[self.time].values if self.time else None)

    def restore(self, result: xr.Dataset) -> xr.Dataset:
        """Return maps at `at_passes` with the target's own times, and the data's order of dims."""
        result = self.with_times_as_asked(result).copy()
        for name, array in result.data_vars.items():
            order = [dim for dim in self.order if dim in array.dims]
            if list(array.dims[array.ndim - len(order) :]) != order:
                result[name] = array.variable.transpose(..., *order)
        return result

    def _with_times(self, data: xr.Dataset, times: Array | None) -> xr.Dataset:
        """Return a dataset with other values for its times, if any are given."""
        if times is None:
            return data
        old = data.variables[self.time]
        return data.assign_coords({self.time: (old.dims, times, old.attrs, old.encoding)})


def has_places(target: object, names: Collection[Hashable], scalars: Collection[Hashable]) -> bool:
    """Return whether a target has coordinates: by these ``names``, or any that can be recognised.

    The data's own ``scalars``, such as a radar's site, cling to its times, and do not count.
    """
    if not isinstance(target, xr.Dataset | xr.DataArray) and not hasattr(target, "geometry"):
        return False
    data = as_dataset(target, "target")
    data = data.drop_vars([name for name in scalars if name in data and not data[name].ndim])
    try:
        return any(name in data.variables for name in names) or bool(frames_of(data, None))
    except ValueError:  # there are several to choose from
        return True


def target_of_model(target: TargetLike, fit: Fit, *also: Hashable) -> FullTarget:
    """Return a model's target with places. ``also`` names masks that the target may hold."""
    times = _times_alone(target, fit.spec, fit.slices, also)
    if times is None:
        return FullTarget(as_dataset(target, "target"))
    places = fit.fixed_places or _nodes_of(fit)
    if places is None:
        raise ValueError(
            "The target has only times, and this model holds no fixed places: it was fitted to "
            "sums or to places that change with time, or was saved by an older release. Give the "
            "target coordinates too, as in grid.assign_coords(time=times), or fit to the data "
            "again, for swaths and tables with a grid as domain=."
        )
    frame = fit.spec.frame
    for name in (frame.x, frame.y, *fit.spec.terms.variables):
        if name not in times.variables:
            require_files(places.files.get(name, ()))
    return _expanded(times, places.readable(frame) or places, fit.spec, fit.slices, also)


def targets_of_krige(
    target: TargetLike,
    observations_of: Mapping[Hashable, Observations],
    data_of: Mapping[Hashable, xr.Dataset],
    domain: object,
    reach: Reach,
) -> dict[Hashable, FullTarget]:
    """Return each variable's target with places. ``data_of`` has its data as they were given."""
    targets = {}
    chunks: dict[str, int] = {}
    for name, observations in observations_of.items():
        spec = observations.spec
        times = _times_alone(target, spec, observations.slices, reach.names)
        if times is None:
            targets[name] = FullTarget(as_dataset(target, "target"))
            continue
        places = FixedPlaces.of(observations, data_of[name], domain, *reach.names)
        if places is None:
            raise ValueError(
                f"The target has only times, and the places of {name!r} change with time. Give the "
                "target coordinates too, as in grid.assign_coords(time=times), or pass a grid as "
                "domain=."
            )
        # The maps of all the variables get the chunks of the first.
        shared = {dim: chunks.setdefault(dim, size) for dim, size in places.chunks.items()}
        places = replace(places, chunks=shared)
        targets[name] = _expanded(times, places, spec, observations.slices, reach.names)
    return targets


def _times_alone(
    target: TargetLike, spec: ModelSpec, slices: Slices, also: Sequence[Hashable]
) -> xr.Dataset | None:
    """Return the target as a dataset if it has times and no places, and else None."""
    if has_places(target, (spec.frame.x, spec.frame.y), slices.other_scalars):
        return None
    timing = spec.time
    if timing and timing.dim in slices.dims:
        return as_times(target, timing, [*spec.terms.variables, *also])
    if not holds_times(target):
        return None
    if timing:
        raise ValueError(
            f"The target has only times, and this model is that of a single {timing.name!r}. Use "
            "the whole model, or give a target with coordinates."
        )
    raise ValueError(
        "The target has only times, which needs a fit with time=. Pass that, or give a target "
        "with coordinates."
    )


def _nodes_of(fit: Fit) -> FixedPlaces | None:
    """Return a grid model's nodes without their margin, if they are in the data's coordinates."""
    grid = grid_of(fit)
    if grid is None or grid.nodes.to_model is not None:
        return None
    nodes = grid.nodes
    frame = fit.spec.frame
    rows_before, rows_after, side = nodes.margins
    axes = {
        frame.y: nodes.y[rows_before : len(nodes.y) - rows_after],
        frame.x: nodes.x[side : len(nodes.x) - side],
    }
    chunks = dict(zip(axes, map(int, grid.planes.chunksize[-2:]), strict=True))
    return FixedPlaces(xr.Dataset(coords=axes), chunks)


def _expanded(
    times: xr.Dataset,
    places: FixedPlaces,
    spec: ModelSpec,
    slices: Slices,
    also: Sequence[Hashable],
) -> FullTarget:
    """Return the places at these times."""
    timing = spec.time
    assert timing
    time = times.variables[timing.name]
    if not time.size:
        raise ValueError(f"The target has no {timing.name!r} at all. Check the selection.")
    names = [name for name in (*spec.terms.variables, *also) if name != timing.name]
    brought = _brought_by(times, places, timing, slices, names)
    asked = np.atleast_1d(timing.numbers(time))
    if not np.isfinite(asked).all():
        raise ValueError(f"Some of the target's {timing.name!r} are missing. Drop those first.")
    granule_times, pass_times = places.granules.T
    pass_of_granule = dict(zip(granule_times.tolist(), pass_times.tolist(), strict=True))
    at_passes = np.array([pass_of_granule.get(number, number) for number in asked.tolist()])

    data = places.data.drop_vars([name for name in names if name in brought], errors="ignore")
    at_times = {
        name: _at_times(name, variable, places.times, at_passes, timing, time.dims)
        for name, variable in data.variables.items()
        if timing.dim in variable.dims
    }
    data = data.drop_vars(at_times).assign(at_times)
    data = data.merge(brought, join="exact", compat="override", combine_attrs="override")
    for name in spec.terms.variables:
        if name not in data.variables:
            raise ValueError(
                f"The target has only times, and the covariate {name!r} is not known at them. "
                "Add it to the target, as a Dataset with those times."
            )
    data = _with_layout(data, places, spec.name)
    scalars = xr.Dataset(coords=slices.other_scalars)
    unwanted = [*crs.holders(scalars), *data.variables, *data.dims]
    data = data.assign_coords(scalars.drop_vars(unwanted, errors="ignore").coords)

    order = [own for dim in places.order for own in (time.dims if dim == timing.dim else [dim])]
    if (at_passes == asked).all():
        return FullTarget(data, tuple(order))
    labels = _labels_of_passes(time, asked, at_passes, slices, timing)
    return FullTarget(data, tuple(order), timing.name, labels)


def _brought_by(
    times: xr.Dataset, places: FixedPlaces, timing: Timing, slices: Slices, names: list[Hashable]
) -> xr.Dataset:
    """Return what is used of a target: its times with their labels, and the named variables."""
    time_dims = set(times.variables[timing.name].dims)
    known_dims = {*time_dims, *places.chunks, *slices.dims}
    for name, variable in times.variables.items():
        is_stray = variable.ndim and not set(variable.dims) & known_dims
        # The two ends of the times' bounds may have labels of their own.
        if (is_stray and name not in times.dims) or time_dims & set(places.chunks):
            raise ValueError(
                f"The target has {name!r} along {variable.dims}, but no coordinates that are known "
                "as x and y. Name them as the data's are, or pass the times alone."
            )
    for dim in set(places.chunks) & set(times.dims):
        is_labelled = dim in times.xindexes and dim in places.data.xindexes
        if times.sizes[dim] != places.data.sizes[dim] or (
            is_labelled and not times.variables[dim].equals(places.data.variables[dim])
        ):
            raise ValueError(
                f"The target has no coordinates, and other {dim!r} than the data. Give it the "
                "coordinates of its places, or all the data's places in their order."
            )
    labels = [
        name for name, label in times.coords.items() if time_dims and set(label.dims) == time_dims
    ]
    wanted = [timing.name, *labels, *(name for name in names if name in times.variables)]
    wanted += [dim for dim in slices.dims if dim != timing.dim]
    return times.drop_vars([name for name in times.variables if name not in wanted])


def _at_times(
    name: Hashable,
    variable: xr.Variable,
    own_times: Array,
    asked: Array,
    timing: Timing,
    time_dims: tuple[Hashable, ...],
) -> xr.Variable:
    """Return one of the data's variables at some times, or refuse those at which it is unknown."""
    positions = pd.Index(own_times).get_indexer(pd.Index(asked))
    if (positions >= 0).all():
        indexer = xr.Variable(time_dims, positions if time_dims else positions[0])
        return variable.isel({timing.dim: indexer})
    # Joining files repeats a terrain model for each of them.
    greatest = variable.fillna(-np.inf).max([timing.dim], keep_attrs=True)
    least = variable.fillna(np.inf).min([timing.dim])
    if (greatest > least).any():
        raise ValueError(
            f"{name!r} varies in time, and the data lack it at {np.sum(positions < 0)} of the "
            f"target's {len(asked)} times. Add it to the target, as in "
            f"ds[[{name!r}]].interp({timing.dim}=times), or ask for the data's own times."
        )
    return greatest.copy(data=greatest.where(greatest == least).data)


def _with_layout(data: xr.Dataset, places: FixedPlaces, name: str) -> xr.Dataset:
    """Add a blank variable in front, from which the results take their dims, chunks and CRS."""
    shape = [data.sizes[dim] for dim in places.chunks]
    blank = da.zeros(shape, dtype=bool, chunks=tuple(places.chunks.values()))
    attrs = {"grid_mapping": places.grid_mapping} if places.grid_mapping else {}
    data = data.copy()
    for variable in data.variables.values():
        if variable.chunks is not None:
            chunks = {dim: size for dim, size in places.chunks.items() if dim in variable.dims}
            variable.data = variable.chunk(chunks).data
    layout = xr.Dataset({name: (tuple(places.chunks), blank, attrs)}, data.coords)
    return layout.assign({key: data.variables[key] for key in data.data_vars})


def _labels_of_passes(
    time: xr.Variable, asked: Array, at_passes: Array, slices: Slices, timing: Timing
) -> Array:
    """Return the target's times, with the label of its pass in place of each granule's."""
    own = slices.coords.variables[timing.name]
    positions = pd.Index(timing.numbers(own)).get_indexer(pd.Index(at_passes))
    is_granule = (at_passes != asked) & (positions >= 0)
    labels = np.where(is_granule, own.values[positions], np.ravel(time.values))
    return labels.reshape(time.shape)
