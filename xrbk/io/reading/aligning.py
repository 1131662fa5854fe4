"""This module turns labelled variables into the aligned arrays that the computation reads.

Every dim of the data is of one of two kinds. The *spatial dims* are those that x and y span. The
others, such as time or band, are *batch dims*, and each position along them is a *slice*: one field
to be kriged. `align` gives all variables the dims (*batch dims, *spatial dims), with length one
where a variable does not vary, and gathers them in a `Source`. The labels stay here, in `Slices`
and `Target`, and are put back on the results.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from xrbk._support import Array, Labelled
from xrbk.blocks.source import Chunks, Converter, Source
from xrbk.field.batch import X, Y
from xrbk.field.checks import require_degrees
from xrbk.field.classes import Classes
from xrbk.io.reading import crs, units
from xrbk.io.reading.classes import codes_of
from xrbk.io.reading.conventions import as_dataset, is_time, without_repeats
from xrbk.io.reading.coordinates import Frame, target_frame
from xrbk.io.reading.variables import numeric

# The size of a chunk where the data have no chunks of their own. Set by judgement.
_CELLS_PER_CHUNK = 2**20
# In degrees. A pole given in single-precision radians lies about 2.5e-6° beyond 90°.
_POLE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Slices:
    """Slices holds the batch dims and their labels. With no such dims there is a single slice."""

    sizes: dict[str, int]
    coords: xr.Dataset  # the coordinates along the batch dims, and any scalar times
    # The data's other scalar coordinates, such as a depth. A map may be appended along one.
    other_scalars: Mapping[Hashable, xr.Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, data: xr.Dataset, dims: Sequence[Hashable]) -> Slices:
        """Return the slices of a dataset whose batch dims are ``dims``."""
        other_names = []
        for name, coordinate in data.coords.items():
            if coordinate.ndim:
                labels_slices = set(coordinate.dims) <= set(dims)
            else:
                labels_slices = is_time(name, coordinate.variable)
            if not labels_slices:
                other_names.append(name)
        coords = data.coords.to_dataset().drop_vars(other_names).compute()
        other_scalars = {name: data.variables[name] for name in other_names if not data[name].ndim}
        return cls({str(dim): data.sizes[dim] for dim in dims}, coords, other_scalars)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def scalar_times(self) -> list[Hashable]:
        """The names of the scalar times among the labels."""
        return [name for name, variable in self.coords.variables.items() if not variable.ndim]

    def label(self, values: Array, *dims: str) -> xr.DataArray:
        """Label values of shape (slice, *dims), and unfold their first axis into the batch dims."""
        unfolded = values.reshape((*self.shape, *values.shape[1:]))
        return xr.DataArray(unfolded, self.coords.coords, (*self.dims, *dims))

    def matches(self, other: Slices) -> bool:
        """Return whether two sets of slices have the same dims and labels, scalar times aside."""
        if self.dims != other.dims or self.shape != other.shape:
            return False
        return self.coords.drop_vars(self.scalar_times).equals(
            other.coords.drop_vars(other.scalar_times)
        )

    def shared_with(self, other: Slices) -> Slices:
        """Return the slices of two pooled datasets, less any scalar time on which they differ."""
        other_labels = other.coords.variables
        differing = [
            name
            for name in self.scalar_times
            if name not in other_labels
            or not self.coords.variables[name].equals(other_labels[name])
        ]
        shared_scalars = {
            name: scalar
            for name, scalar in self.other_scalars.items()
            if name in other.other_scalars and scalar.equals(other.other_scalars[name])
        }
        return Slices(self.sizes, self.coords.drop_vars(differing), shared_scalars)


ONE_FIELD = Slices({}, xr.Dataset())


def only_variable(data: xr.Dataset, var: Hashable, needed: Collection[Hashable]) -> xr.Dataset:
    """Return the data with only ``var``, the ``needed`` variables and the scalars.

    ``var`` comes first, so that as a target the result has its CRS, chunks and order of dims.
    """
    unneeded = [
        name for name, array in data.data_vars.items() if array.ndim and name not in (var, *needed)
    ]
    kept = data.drop_vars(unneeded)
    other_names = [name for name in kept.data_vars if name != var]
    return kept[[var, *other_names]]


def on_cells(
    values: object, option: str, data: xr.Dataset, dims: Sequence[Hashable]
) -> xr.Variable:
    """Read an option, such as a mask, that must give a number for each cell of a target.

    ``data`` is the target, and ``dims`` are the dims along which the option may vary.
    """
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"{option}= must be a DataArray on the target, not {type(values).__name__}."
        )
    if not set(values.dims) <= set(dims):
        raise ValueError(
            f"{option}= has dims {values.dims}, and the target {dims}. Give one value for "
            "each cell, as regionmask's mask() does."
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(
            f"{option}= must be numeric, not {values.dtype}. Give numbers or booleans."
        )
    try:
        xr.align(values, data, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{option}= has other coordinates than the target. Build it on the target, "
            "or use reindex_like()."
        ) from error
    return numeric(xr.Dataset({option: values.variable}), option, f"{option}=")


def coordinates(data: xr.Dataset, frame: Frame, spherical: bool) -> dict[str, xr.Variable]:
    """Read a frame's coordinates as numbers, under the keys `X` and `Y`.

    Longitude and latitude come out in degrees. Lengths come out in the units of x.
    """
    places = {
        X: numeric(data, frame.x, "x=", longitude=frame.degrees),
        Y: numeric(data, frame.y, "y="),
    }
    for role, name in ((X, frame.x), (Y, frame.y)):
        stated_units = places[role].attrs.get("units")
        if frame.degrees:
            places[role] = _in_degrees(places[role], is_latitude=role == Y)
        elif units.metres_per(stated_units) and units.metres_per(frame.units):
            places[role] = units.converted(places[role], stated_units, frame.units, repr(name))
        # An index is in memory, so checking its range costs no pass over the data.
        if spherical and isinstance(data.xindexes.get(name), xr.indexes.PandasIndex):
            require_degrees(name, role, places[role].values)
    places[X] = crs.wrap_longitudes(places[X], frame.middle)
    return places


def _in_degrees(angles: xr.Variable, is_latitude: bool) -> xr.Variable:
    """Return longitudes or latitudes in degrees, which they are taken to be if not stated."""
    factor = units.degrees_per(angles.attrs.get("units"))
    if not factor or factor == 1:
        return angles
    degrees = angles.astype(float) * factor
    if not is_latitude:
        return degrees
    off_the_poles = abs(abs(degrees) - 90) > _POLE_TOLERANCE
    return degrees.where(off_the_poles, np.sign(degrees) * 90)


def align(
    variables: Mapping[str, xr.Variable],
    slices: Slices,
    dims: Sequence[Hashable],
    chunks: Chunks,
    convert: Converter | None = None,
) -> Source:
    """Gather variables as arrays over the batch dims and then the spatial ``dims``."""
    all_dims = (*slices.dims, *dims)
    arrays = {name: variable.set_dims(all_dims).data for name, variable in variables.items()}
    return Source(arrays, slices.shape, chunks, convert)


def chunks_for(sizes: Mapping[Hashable, int], guides: Sequence[xr.Variable]) -> Chunks:
    """Choose chunks for some dims, each as in the first of the ``guides`` that is lazy along it.

    Any other dims are cut so that a chunk has about a million cells.
    """
    shape = tuple(sizes.values())
    if not math.prod(shape):
        return tuple((size,) for size in shape)
    requested: dict[Hashable, str | tuple[int, ...]] = dict.fromkeys(sizes, "auto")
    for guide in reversed(guides):
        requested |= {dim: lengths for dim, lengths in guide.chunksizes.items() if dim in sizes}
    # dask's limit is in bytes, so with a type of one byte it counts cells.
    chunks = normalize_chunks(tuple(requested.values()), shape, _CELLS_PER_CHUNK, np.uint8)
    return tuple(tuple(length for length in lengths if length) for lengths in chunks)


@dataclass(frozen=True, eq=False)
class Target:
    """A Target holds the places to predict at, with their covariates."""

    data: xr.Dataset
    frame: Frame
    dims: tuple[Hashable, ...]  # the spatial dims, in the order that the results will have
    variables: dict[str, xr.Variable]  # the coordinates under X and Y, and covariates by name
    slices: Slices
    convert: Converter | None  # takes the coordinates to the model's system

    @classmethod
    def of(
        cls,
        target: Labelled,
        model: Frame,
        spherical: bool,
        covariates: Mapping[str, Classes | str | None],
        slices: Slices,
        time: str | None = None,
    ) -> Target:
        """Read a target for a model with this frame and these slices.

        ``covariates`` gives the model's classes or units for each covariate. ``time`` names a
        batch dim along which the target's places may move.
        """
        data = as_dataset(target, "target")
        frame, convert = target_frame(data, model)
        data = without_repeats(data, frame, slices.dims)
        variables = coordinates(data, frame, spherical and frame.degrees)
        dims = _spatial_dims(data, variables, slices, time)
        for name, kind in covariates.items():
            if isinstance(kind, Classes):
                variables[name] = codes_of(data, kind, refuse_unseen=True)
            else:
                covariate = numeric(data, name, "that covariate in the target")
                variables[name] = units.converted(
                    covariate, covariate.attrs.get("units"), kind, f"The target's {name!r}"
                )
            for dim in set(variables[name].dims) - set(dims):
                _require_models_batch_dim(name, dim, data, slices)
        return cls(data, frame, dims, variables, slices, convert)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: self.data.sizes[dim] for dim in self.dims}

    def source(self, more: Mapping[str, xr.Variable] | None = None) -> Source:
        """Return the target's variables, and any ``more``, as aligned arrays."""
        variables = self.variables | dict(more or {})
        data_variables = [array.variable for array in self.data.data_vars.values()]
        given_chunks = chunks_for(self.sizes, [*variables.values(), *data_variables])
        # The results may be written to Zarr, which needs equal chunks.
        widest = tuple(max(lengths) for lengths in given_chunks)
        chunks = normalize_chunks(widest, tuple(self.sizes.values()))
        return align(variables, self.slices, self.dims, chunks, self.convert)


def _spatial_dims(
    data: xr.Dataset, places: Mapping[str, xr.Variable], slices: Slices, time: str | None
) -> tuple[Hashable, ...]:
    """Return a target's spatial dims, ordered as in its first variable that has them all.

    If none has, y's dims come before x's.
    """
    dims = list(dict.fromkeys([*places[Y].dims, *places[X].dims]))
    if time in slices.dims and time in dims and len(dims) > 1:
        dims.remove(time)  # the places move, and each slice has its own
    data_variables = [array.variable for array in data.data_vars.values()]
    for variable in (*data_variables, places[X]):
        if set(dims) <= set(variable.dims):
            dims = [dim for dim in variable.dims if dim in dims]
            break
    clashing = set(dims) & set(slices.dims)
    if clashing:
        raise ValueError(
            f"The target's places run along {clashing.pop()!r}, and so do the model's slices. "
            "Rename that dim of the target, or take one slice with model.sel()."
        )
    return tuple(dims)


def _require_models_batch_dim(
    covariate: str, dim: Hashable, target: xr.Dataset, slices: Slices
) -> None:
    """Refuse a covariate's further dim, unless the model's slices have it with the same labels."""
    if dim not in slices.dims:
        raise ValueError(
            f"The target's {covariate!r} varies along {dim!r}, which neither its "
            f"coordinates nor the model do. Select one {dim!r} first."
        )
    if dim in target.xindexes and dim in slices.coords.xindexes:
        matches = target.variables[dim].to_index().equals(slices.coords.variables[dim].to_index())
    else:
        matches = target.sizes[dim] == slices.sizes[str(dim)]
    if not matches:
        raise ValueError(
            f"The target's {covariate!r} has other {dim!r} labels than the model. "
            "Select the same ones in the same order."
        )
