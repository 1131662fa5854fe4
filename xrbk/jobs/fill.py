"""Filling a variable's own gaps."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Array, Attrs, positive, withheld_warnings
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import GLOBE
from xrbk.blocks.long_gaps import in_short_gaps
from xrbk.blocks.nearness import near_data
from xrbk.blocks.windows import through_disk
from xrbk.chain.asking import Asked
from xrbk.chain.filled import Filler
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.field.batch import ERROR, VALUE
from xrbk.field.outputs import Request
from xrbk.field.transforms import Predictive
from xrbk.io.reading.aligning import on_cells
from xrbk.io.reading.conventions import without_repeats
from xrbk.io.reading.variables import finite, numeric
from xrbk.io.storage.addresses import origins
from xrbk.io.writing import cf
from xrbk.io.writing.packing import is_same, like_input
from xrbk.jobs.labels import options_of, output_variable, stamp
from xrbk.jobs.plan import filler_for, plan
from xrbk.jobs.predict import predict


class Gaps(NamedTuple):
    """The gaps that a call to fill should close."""

    template: xr.Dataset  # the data as they were given, as a target
    mask: xr.Variable | None
    max_distance: float | None
    max_gap: float | None
    origins: tuple[str, ...]  # of the mask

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
        spec, mask, inputs = observations.spec, None, tuple[str, ...]()
        if observations.binned and not (where is max_distance is max_gap is None):
            raise ValueError(
                "where=, max_distance= and max_gap= cannot go with step= on a table. "
                "Mask the result."
            )
        if not observations.binned:
            given = without_repeats(given, spec.frame) if observations.passes else observations.data
        if max_distance is not None:
            positive("max_distance", max_distance)
        if max_gap is not None and not spec.time:
            raise ValueError("max_gap= is a length of time. Pass time= too, or use max_distance=.")
        longest = (
            spec.time.length("max_gap", max_gap) if spec.time and max_gap is not None else None
        )
        if where is not None:
            where = given[where] if isinstance(where, str) and where in given else where
            if isinstance(where, xr.DataArray):
                inputs = origins(xr.Dataset({"mask": where.variable}))
            mask = on_cells(where, "where", given, given[var].dims).fillna(0) != 0
        return cls(spec.template(given, var), mask, max_distance, longest, inputs)


def fill(
    observations: Observations, gaps: Gaps, settings: Settings, var: Hashable, dtype: DTypeLike
) -> xr.Dataset:
    """The variable with its gaps filled, and its standard error, lazily."""
    spec, allowed = observations.spec, _allowed(observations, gaps)
    if filler := filler_for(observations, settings):
        out = _by_filler(filler, observations, gaps, settings)
    else:
        out = _by_fit(observations, gaps, settings, allowed)
    names = spec.name, f"{spec.name}_se"
    mean, se = (out.variables[name] for name in names)
    if allowed is not None:
        mean, se = (
            each.where(allowed.chunk({d: each.chunksizes[d] for d in allowed.dims}))
            for each in (mean, se)
        )
    observed, error = observations.variables[VALUE], _error(observations)
    if binned := observations.binned:
        observed = binned.restore(observed.astype(float)).transpose(*gaps.template[var].dims)
        error = binned.restore(error) if isinstance(error, xr.Variable) else error
    elif observations.passes:
        with withheld_warnings():  # reading has given them
            observed = numeric(gaps.template, var, "the values to fill", observed=True)
        mean, se, error = _for_each_granule(observations, gaps, observed, mean, se)
        target = Asked.of(spec, observations.slices, gaps.template).target
        shaped = {name: each.copy(deep=False) for name, each in zip(names, (mean, se), strict=True)}
        for name in names:
            shaped[name].attrs = out[name].attrs
        out = (
            cf.on_target(shaped, target, spec.frame, spec.spherical)
            .drop_attrs(deep=False)
            .assign_attrs(out.attrs)
        )
    chunks = dict(mean.chunksizes)
    observed = _in_chunks(observed, chunks, bool(filler and spec.time))
    present = finite(observed)
    floats = np.float32 if is_same(dtype) else dtype
    for name, kept, made, own in zip(
        names,
        (observed, error),
        (mean, se),
        (float if is_same(dtype) else floats, floats),
        strict=True,
    ):
        merged = xr.where(present, kept, made).transpose(*observed.dims)
        out[name] = merged.dims, merged.chunk(chunks).data.astype(own), out[name].attrs
    if is_same(dtype):
        whole = out.variables[spec.name]
        given = _in_chunks(gaps.template.variables[var], chunks, bool(filler and spec.time))
        out[spec.name] = like_input(whole, ~present & finite(whole), given)
    return out


def _by_filler(
    filler: Filler, observations: Observations, gaps: Gaps, settings: Settings
) -> xr.Dataset:
    spec, dims = observations.spec, (*observations.slices.dims, *observations.dims)
    mask = _mask_on_slices(observations, gaps)
    filled = filler(observations, settings, None if mask is None else mask.set_dims(dims).data)
    planes = filled.planes
    if not (predictive := Predictive(spec.terms.transform, settings.bounds)).normal:
        planes = planes.map_blocks(partial(_moments, predictive), dtype=float)
    variables = {
        spec.name + suffix: output_variable(dims, plane, spec.attrs_of(suffix, True))
        for suffix, plane in zip(("", "_se"), planes, strict=True)
    }
    out = cf.on_target(variables, observations.asked.target, spec.frame, spec.spherical)
    options = options_of(spec, settings.bounds) | {"detail": "pyramid"}
    out.attrs, out.encoding = stamp(options) | dict(filled.attrs), {}
    return out


def _moments(predictive: Predictive, planes: Array) -> Array:
    return np.array(predictive.moments(*planes))


def _by_fit(
    observations: Observations, gaps: Gaps, settings: Settings, allowed: xr.Variable | None
) -> xr.Dataset:
    spec, wanted = observations.spec, None
    template = spec.template(observations.data) if observations.passes else gaps.template
    fit = plan(observations, settings, filling=True).fit(observations, settings, template)
    if not observations.binned:
        wanted = ~finite(observations.variables[VALUE])
        wanted = xr.where(
            wanted if allowed is None else wanted & allowed, np.float32(1), np.float32("nan")
        )
    return predict(fit, template, Request(), "float64", wanted)


def _mask_on_slices(observations: Observations, gaps: Gaps) -> xr.Variable | None:
    """The mask, unless it is given for each granule."""
    passes, mask = observations.passes, gaps.mask
    by_granule = (
        passes and mask is not None and gaps.template[passes.timing.name].dims[0] in mask.dims
    )
    return None if by_granule else mask


def _allowed(observations: Observations, gaps: Gaps) -> xr.Variable | None:
    """Where a gap may be filled. None means everywhere."""
    source, timing, dims = (
        observations.source,
        observations.spec.time,
        (*observations.slices.dims, *observations.dims),
    )
    limits = [] if (mask := _mask_on_slices(observations, gaps)) is None else [mask]
    if gaps.max_distance is not None:
        geometry = GLOBE.geometry if observations.spec.spherical else Geometry()
        limits.append(xr.Variable(dims, near_data(source, geometry, gaps.max_distance)))
    if gaps.max_gap is not None and timing:
        values, axis = source.chunked(source.arrays[VALUE]), dims.index(timing.dim)
        limits.append(
            xr.Variable(dims, in_short_gaps(values, axis, observations.times, gaps.max_gap))
        )
    return reduce(operator.and_, limits) if limits else None


def _for_each_granule(
    observations: Observations, gaps: Gaps, given: xr.Variable, mean: xr.Variable, se: xr.Variable
) -> tuple[xr.Variable, xr.Variable, xr.Variable | float]:
    """The passes' mean, standard error and measurement error, for each slice as it was given.

    A gap takes what another granule of its pass saw, and their disagreement adds to its error.
    """
    passes = observations.passes
    assert passes is not None
    (dim,), merged = gaps.template[passes.timing.name].dims, observations.variables[VALUE]
    error = _error(observations)
    seen, spread = finite(merged), passes.disagreement(given, dim)
    chunks = dict(mean.chunksizes)
    made = (
        xr.where(seen, merged, mean),
        np.sqrt(xr.where(seen, error**2 + 2 * spread, se**2 + spread)),
    )
    mean, se = (passes.restore(each.chunk(chunks), dim).chunk({dim: 1}) for each in made)
    if gaps.mask is not None:
        mean, se = mean.where(gaps.mask), se.where(gaps.mask)
    if isinstance(error, xr.Variable) and passes.timing.dim in error.dims:
        error = passes.restore(error, dim)
    return mean, se, error


def _error(observations: Observations) -> xr.Variable | float:
    """The standard error of an observed value."""
    stated = observations.spec.error
    return observations.variables[ERROR] if isinstance(stated, str) else stated


def _in_chunks(variable: xr.Variable, chunks: Attrs, across_dates: bool) -> xr.Variable:
    """Chunks that are needed ``across_dates`` would keep the input's whole slices in memory."""
    if not across_dates or variable.chunks is None:
        return variable.chunk(chunks)
    data = through_disk(variable.data, tuple(chunks[dim] for dim in variable.dims))
    return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)
