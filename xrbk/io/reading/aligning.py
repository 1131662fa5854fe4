"""From labelled variables to the aligned arrays that the graphs read."""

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
from xrbk.io.reading import crs, units
from xrbk.io.reading.conventions import as_dataset, is_time, without_repeats
from xrbk.io.reading.coordinates import Frame, target_frame
from xrbk.io.reading.variables import numeric

CHUNK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class Slices:
    """The batch dims, with one field for each position. Without any there is one field."""

    sizes: dict[str, int]
    coords: xr.Dataset
    others: Mapping[Hashable, xr.Variable] = field(default_factory=dict)  # scalars, but for times

    @classmethod
    def of(cls, data: xr.Dataset, dims: Sequence[Hashable]) -> Slices:
        others = [
            name
            for name, c in data.coords.items()
            if not (set(c.dims) <= set(dims) and (c.ndim or is_time(name, c.variable)))
        ]
        coords = data.coords.to_dataset().drop_vars(others).compute()
        scalars = {name: data.variables[name] for name in others if not data[name].ndim}
        return cls({str(dim): data.sizes[dim] for dim in dims}, coords, scalars)

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def label(self, values: Array, *dims: str) -> xr.DataArray:
        """Values with a leading axis over the slices, then ``dims``."""
        shaped = values.reshape((*self.shape, *values.shape[1:]))
        return xr.DataArray(shaped, self.coords.coords, (*self.dims, *dims))

    def matches(self, other: Slices) -> bool:
        """Whether two sets of slices have the same dims and labels, scalar times aside."""
        one, two = (each.coords.drop_vars(each.scalars) for each in (self, other))
        return (self.dims, self.shape) == (other.dims, other.shape) and one.equals(two)

    @property
    def scalars(self) -> list[Hashable]:
        return [name for name, each in self.coords.variables.items() if not each.ndim]

    def shared_with(self, other: Slices) -> Slices:
        """Data of two times, pooled, have neither."""
        theirs = other.coords.variables
        differing = [
            n
            for n in self.scalars
            if n not in theirs or not self.coords.variables[n].equals(theirs[n])
        ]
        return Slices(self.sizes, self.coords.drop_vars(differing))


ONE_FIELD = Slices({}, xr.Dataset())


def only_variable(data: xr.Dataset, var: Hashable, needed: Collection[Hashable]) -> xr.Dataset:
    """The data as a target whose CRS, chunks and order of dims are this variable's."""
    kept = data.drop_vars(
        [n for n, v in data.data_vars.items() if v.ndim and n not in (var, *needed)]
    )
    return kept[[var, *(name for name in kept.data_vars if name != var)]]


def on_cells(
    values: object, option: str, data: xr.Dataset, dims: Sequence[Hashable]
) -> xr.Variable:
    """An option with a value for each cell of a target."""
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
    pair = {
        X: numeric(data, frame.x, "x=", longitude=frame.degrees),
        Y: numeric(data, frame.y, "y="),
    }
    for (role, variable), name in zip(pair.items(), (frame.x, frame.y), strict=True):
        stated = variable.attrs.get("units")
        if frame.degrees:
            factor = units.degrees_per(stated) or 1
            pair[role] = variable if factor == 1 else (variable.astype(float) * factor)
            if role == Y and factor != 1:  # a pole in single-precision radians lies just past 90°
                pair[Y] = pair[Y].where(abs(abs(pair[Y]) - 90) > 1e-5, np.sign(pair[Y]) * 90)
        elif units.metres_per(stated) and units.metres_per(frame.units):
            pair[role] = units.converted(variable, stated, frame.units, repr(name))
        if spherical and name in data.indexes:
            require_degrees(name, role, pair[role].values)
    pair[X] = crs.near(pair[X], frame.middle)
    return pair


def align(
    variables: Mapping[str, xr.Variable],
    slices: Slices,
    dims: Sequence[Hashable],
    chunks: Chunks,
    convert: Converter | None = None,
) -> Source:
    order = (*slices.dims, *dims)
    arrays = {name: variable.set_dims(order).data for name, variable in variables.items()}
    return Source(arrays, slices.shape, chunks, convert)


def chunks_for(sizes: Mapping[Hashable, int], guides: Sequence[xr.Variable]) -> Chunks:
    """Each dim's chunks from the first lazy guide that has it, else about a million cells."""
    asked: dict[Hashable, str | tuple[int, ...]] = dict.fromkeys(sizes, "auto")
    for variable in reversed(guides):
        asked |= {dim: own for dim, own in variable.chunksizes.items() if dim in sizes}
    if not math.prod(sizes.values()):
        return tuple((size,) for size in sizes.values())
    chunks = normalize_chunks(tuple(asked.values()), tuple(sizes.values()), CHUNK_CELLS, np.uint8)
    return tuple(tuple(size for size in own if size) for own in chunks)


@dataclass(frozen=True, eq=False)
class Target:
    """The places to predict at, with their covariates."""

    data: xr.Dataset
    frame: Frame
    dims: tuple[Hashable, ...]
    variables: dict[str, xr.Variable]
    slices: Slices
    convert: Converter | None

    @classmethod
    def of(
        cls,
        target: Labelled,
        model: Frame,
        spherical: bool,
        covariates: Mapping[str, str | None],
        slices: Slices,
        time: str | None = None,
    ) -> Target:
        """Read a target.

        ``covariates`` are by name, with the model's units. Places may move along ``time``.
        """
        data = as_dataset(target, "target")
        frame, convert = target_frame(data, model)
        data = without_repeats(data, frame, slices.dims)
        variables = coordinates(data, frame, spherical and frame.degrees)
        spatial = list(dict.fromkeys([*variables[Y].dims, *variables[X].dims]))
        if time in slices.dims and time in spatial and len(spatial) > 1:
            spatial.remove(time)
        for example in (*(each.variable for each in data.data_vars.values()), variables[X]):
            if set(spatial) <= set(example.dims):
                spatial = [dim for dim in example.dims if dim in spatial]
                break
        if shared := set(spatial) & set(slices.dims):
            raise ValueError(
                f"The target's places run along {shared.pop()!r}, and so do the model's slices. "
                "Rename that dim of the target, or take one slice with model.sel()."
            )
        for name, wanted in covariates.items():
            variable = numeric(data, name, "that covariate in the target")
            variables[name] = units.converted(
                variable, variable.attrs.get("units"), wanted, f"The target's {name!r}"
            )
            for dim in set(variable.dims) - set(spatial):
                if dim not in slices.dims:
                    raise ValueError(
                        f"The target's {name!r} varies along {dim!r}, which neither its "
                        f"coordinates nor the model do. Select one {dim!r} first."
                    )
                labelled = dim in data.indexes and dim in slices.coords.indexes
                if data.sizes[dim] != slices.sizes[str(dim)] or (
                    labelled and not data.indexes[dim].equals(slices.coords.indexes[dim])
                ):
                    raise ValueError(
                        f"The target's {name!r} has other {dim!r} labels than the model. "
                        "Select the same ones in the same order."
                    )
        return cls(data, frame, tuple(spatial), variables, slices, convert)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: self.data.sizes[dim] for dim in self.dims}

    def source(self, more: Mapping[str, xr.Variable] | None = None) -> Source:
        variables = self.variables | dict(more or {})
        guides = [*variables.values(), *(each.variable for each in self.data.data_vars.values())]
        # Zarr needs equal chunks.
        widest = tuple(max(own) for own in chunks_for(self.sizes, guides))
        chunks = normalize_chunks(widest, tuple(self.sizes.values()))
        return align(variables, self.slices, self.dims, chunks, self.convert)
