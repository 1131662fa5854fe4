"""This module holds the grid or the stations that a target of times alone stands for.

Places are *fixed* if they are the same at all times. Swaths and tables of soundings have none, and
a gridded ``domain=`` then takes their part. The places come with their labels, their CRS and their
covariates, so that a full target can be made of them.
"""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk.chain.observations import Observations
from xrbk.chain.spec import ModelSpec
from xrbk.io.reading import crs
from xrbk.io.reading.aligning import ONE_FIELD, Slices, Target, chunks_for
from xrbk.io.reading.classes import codes_of
from xrbk.io.reading.conventions import without_repeats
from xrbk.io.reading.coordinates import Frame
from xrbk.io.reading.variables import numeric
from xrbk.io.storage.addresses import files_behind
from xrbk.io.writing import cf

# A model holds a variable of at most so many values in memory: 8 MB. Set by judgement.
SMALL_VARIABLE = 2**20

# The side of a large grid's chunks. It is that of the windows in which the grid model solves a
# stack, so that no chunk waits in memory for a second window.
_GRID_CHUNK = 512


@dataclass(frozen=True, eq=False)
class FixedPlaces:
    """These are the places of a fit with ``time=``. Large variables among them may be lazy."""

    # Their coordinates, CRS and covariates. A covariate may also run along the slices' dims, which
    # have no labels here.
    data: xr.Dataset
    chunks: dict[str, int]  # the size of a chunk along each spatial dim, in the data's order
    grid_mapping: str = ""  # the attribute by which the data cite their CRS
    order: tuple[str, ...] = ()  # all the dims of the data, if these are the data's own places
    # As numbers: the times along any covariate, and the time of each merged granule and its pass.
    times: Array = field(default_factory=lambda: np.empty(0))
    granules: Array = field(default_factory=lambda: np.empty((0, 2)))
    files: dict[Hashable, tuple[str, ...]] = field(default_factory=dict)  # of each lazy variable

    @classmethod
    def of(
        cls, observations: Observations, given: xr.Dataset, domain: object, *also: Hashable
    ) -> FixedPlaces | None:
        """Return the data's fixed places, or else those of a gridded domain, or else None.

        ``given`` is the dataset before it was rearranged by time. ``also`` names masks to keep.
        """
        spec = observations.spec
        if not spec.time:
            return None
        names = [*spec.terms.variables, *also]
        return _of_data(observations, given, names) or _of_domain(spec, domain, names)

    def kept(self) -> FixedPlaces:
        """Return the places for a model to keep, with a copy of all that is small or in memory.

        A large variable in a file stays there until it is needed, or until the model is saved.
        """
        data = self.data.copy()
        files = {}
        for name, variable in data.variables.items():
            if name in data.xindexes:
                continue
            if variable.chunks is None:
                variable.data = variable.data.copy()
            elif variable.size <= SMALL_VARIABLE:
                variable.load()
            else:
                files[name] = files_behind(variable.data)
        return replace(self, data=data, files=files)

    def readable(self, frame: Frame) -> FixedPlaces | None:
        """Return the places without variables whose files have gone, or None if x or y has."""
        lost = [name for name, files in self.files.items() if not all(map(os.path.exists, files))]
        if frame.x in lost or frame.y in lost:
            return None
        return replace(self, data=self.data.drop_vars(lost, errors="ignore"))

    def take(
        self, positions: Sequence[int], before: Slices, after: Slices, time_dim: str
    ) -> FixedPlaces:
        """Return the places with the covariates of some slices, such as one band, at all times."""
        data = self.data
        indices = np.unravel_index(np.reshape(positions, after.shape), before.shape)
        for dim, index in zip(before.dims, indices, strict=True):
            if dim not in data.dims or dim == time_dim:
                continue
            chosen = xr.Variable(after.dims, index)
            chosen = chosen.isel({other: 0 for other in after.dims if other != dim})
            data = data.isel({dim: chosen.values})
        return replace(self, data=data)


def _of_data(
    observations: Observations, given: xr.Dataset, names: Sequence[Hashable]
) -> FixedPlaces | None:
    """Return the data's own places, unless they change with time."""
    spec = observations.spec
    frame = spec.frame
    timing = spec.time
    assert timing
    # Sorting into steps mixes the places up, even those of stations that never move.
    data = without_repeats(given, frame) if observations.binned else observations.data
    x = data.variables[frame.x]
    y = data.variables[frame.y]
    place_dims = {*x.dims, *y.dims}
    time_dims = set(data[timing.name].dims) - place_dims
    has_axes = x.ndim == y.ndim == 1 and x.dims != y.dims
    if not (time_dims or has_axes):
        return None

    values = data.variables[_key_of(spec.name, data)]
    sizes = {dim: size for dim, size in values.sizes.items() if dim in place_dims}
    chunks = chunks_for(sizes, [values]) if observations.binned else observations.source.chunks
    if observations.grid is not None and max(sizes.values()) > _GRID_CHUNK:
        chunks = tuple((min(size, _GRID_CHUNK),) for size in sizes.values())
    order = [timing.dim if dim in time_dims else str(dim) for dim in values.dims]
    if observations.binned:  # a step has no one value of a covariate that varies within it
        names = [name for name in names if name in data and not time_dims & set(data[name].dims)]
    granules = np.empty((0, 2))
    if observations.passes:
        pass_times = observations.times[observations.passes.pass_of_granule]
        granules = np.column_stack([timing.numbers(given[timing.name].variable), pass_times])
    return FixedPlaces(
        _labels_and_covariates(data, spec, frame, place_dims, names),
        {str(dim): max(lengths) for dim, lengths in zip(sizes, chunks, strict=True)},
        _citation(values.encoding | values.attrs),
        tuple(dict.fromkeys(order)),
        observations.times,
        # With a step, a time belongs to the step that it falls in.
        granules if timing.step is None else granules[:0],
    )


def _of_domain(spec: ModelSpec, domain: object, names: Sequence[Hashable]) -> FixedPlaces | None:
    """Return the places of ``domain=``, if it is a grid."""
    assert spec.time
    if not isinstance(domain, xr.Dataset | xr.DataArray):
        return None
    grid = Target.of(domain, spec.frame, spec.spherical, {}, ONE_FIELD)
    if len(grid.dims) != 2 or spec.time.dim in grid.dims:
        return None
    data = grid.data
    names = [name for name in names if name in data]
    times = np.empty(0)
    if any(spec.time.dim in data[name].dims for name in names):
        times = spec.time.numbers(data[spec.time.name].variable)
    citations = [_citation(array.encoding | array.attrs) for array in data.data_vars.values()]
    chunks = zip(grid.dims, grid.source().chunks, strict=True)
    return FixedPlaces(
        _labels_and_covariates(data, spec, grid.frame, set(grid.dims), names),
        {str(dim): max(lengths) for dim, lengths in chunks},
        next(filter(None, citations), ""),
        times=times,
    )


def _key_of(name: str, data: xr.Dataset) -> Hashable:
    """Return the key of the variable that has this name as text, since a key may be a number."""
    return next(key for key in data.variables if str(key) == name)


def _citation(metadata: Attrs) -> str:
    """Return the text by which a variable names the holder of its CRS."""
    return str(metadata.get("grid_mapping") or "")


def _labels_and_covariates(
    data: xr.Dataset,
    spec: ModelSpec,
    frame: Frame,
    place_dims: set[Hashable],
    names: Sequence[Hashable],
) -> xr.Dataset:
    """Return the places' coordinates and CRS, with the named variables as plain numbers."""
    assert spec.time
    labels = data.coords.to_dataset()
    elsewhere = [
        name
        for name, label in labels.variables.items()
        if not label.ndim or not set(label.dims) <= place_dims
    ]
    places = labels.drop_vars(elsewhere)
    # Reading large labels as numbers also keeps them lazy, if they are still in their file.
    large = [
        name
        for name, label in places.variables.items()
        if label.size > SMALL_VARIABLE and label.dtype.kind == "f"
    ]
    for name in dict.fromkeys([frame.x, frame.y, *names, *large]):
        is_index = name in data.xindexes
        if is_index or name not in data.variables or name == spec.time.name:
            continue
        if name in places.coords and spec.terms.classes_of(str(name)):
            continue  # it labels the results too, so it stays as it is
        plain = _as_numbers(data, name, spec, is_longitude=name == frame.x and frame.degrees)
        assign = places.assign_coords if name in labels else places.assign
        places = assign({name: plain})
    for name in crs.holders(data):
        if name not in places.variables:
            holder = xr.Variable((), np.int32(0), crs.plain(data.variables[name].attrs))
            has_index = name in data.xindexes and not data[name].ndim  # such as xproj's
            indexes = {name: data.xindexes[name]} if has_index else {}
            places = places.assign_coords(xr.Coordinates({name: holder}, indexes))
    return places


def _as_numbers(
    data: xr.Dataset, name: Hashable, spec: ModelSpec, is_longitude: bool
) -> xr.Variable:
    """Return a variable unpacked, or if it holds classes as CF flags with their meanings."""
    classes = spec.terms.classes_of(str(name))
    if classes:
        codes = codes_of(data, classes, refuse_unseen=False)
        meanings = list(classes.meanings)
        flags = {"flag_values": list(range(len(meanings))), "flag_meanings": meanings}
        return xr.Variable(codes.dims, codes.data, flags)
    numbers = numeric(data, name, "the data's own places", longitude=is_longitude)
    return xr.Variable(numbers.dims, numbers.data, cf.coordinate_attrs(numbers.attrs))
