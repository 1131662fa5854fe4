"""Filling a variable's own gaps."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Array, Lazy, positive, withheld_warnings
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import GLOBE
from xrbk.blocks.along_time import in_short_gaps
from xrbk.blocks.nearness import near_data
from xrbk.blocks.windows import read_on_demand, rechunked_like
from xrbk.chain.filled import Filler
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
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
    # A stack is solved in windows of many dates, which would keep whole slices in memory.
    paired = partial(_paired, read_on_demand if filler and spec.time else rechunked_like)
    names = spec.name, f"{spec.name}_se"
    made = [out.variables[name] for name in names]
    if allowed is not None:
        made = [each.where(paired(allowed, made[0])) for each in made]
    observed, error = observations.variables[VALUE], _error(observations)
    if binned := observations.binned:
        observed = binned.restore(observed.astype(float)).transpose(*gaps.template[var].dims)
        error = binned.restore(error) if isinstance(error, xr.Variable) else error
    elif observations.passes:
        with withheld_warnings():  # reading has given them
            observed = numeric(gaps.template, var, "the values to fill", observed=True)
        made, error = _for_each_granule(observations, gaps, observed, made, paired)
        out = _relabelled(out, made, observations, gaps)
    dims, observed = observed.dims, paired(observed, made[0])
    present, same = finite(observed), is_same(dtype)
    types = (float, np.float32) if same else (dtype, dtype)
    for name, kept, own, kind in zip(names, (observed, error), made, types, strict=True):
        merged = xr.where(present, kept, own).chunk(own.chunksizes).transpose(*dims)
        out[name] = dims, merged.data.astype(kind), out[name].attrs
    if same:
        whole, given = out.variables[spec.name], gaps.template.variables[var]
        out[spec.name] = like_input(whole, ~present & finite(whole), paired(given, whole))
    return out


def _paired(
    how: Callable[[Lazy, da.Array], da.Array], variable: xr.Variable, partner: xr.Variable
) -> xr.Variable:
    """A variable on the dims and in the chunks of a partner."""
    own = variable.to_base_variable()
    data = how(own.set_dims(partner.dims).data, partner.data)
    return xr.Variable(partner.dims, data, variable.attrs, variable.encoding)


def _relabelled(
    out: xr.Dataset, made: Sequence[xr.Variable], observations: Observations, gaps: Gaps
) -> xr.Dataset:
    """A result for passes, with the granules' variables and coordinates in their place."""
    spec = observations.spec
    shaped = {
        str(name): output_variable(own.dims, own.data, out[name].attrs)
        for name, own in zip(out.data_vars, made, strict=True)
    }
    target = Query.of(spec, observations.slices, gaps.template).target
    labelled = cf.on_target(shaped, target, spec.frame, spec.spherical)
    return labelled.drop_attrs(deep=False).assign_attrs(out.attrs)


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
    out = cf.on_target(variables, observations.query.target, spec.frame, spec.spherical)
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
        values, axis = source.arrays[VALUE], dims.index(timing.dim)
        limits.append(
            xr.Variable(
                dims,
                in_short_gaps(
                    values, axis, observations.times, gaps.max_gap, len(observations.dims)
                ),
            )
        )
    return reduce(operator.and_, limits) if limits else None


def _for_each_granule(
    observations: Observations,
    gaps: Gaps,
    given: xr.Variable,
    made: Sequence[xr.Variable],
    paired: Callable[[xr.Variable, xr.Variable], xr.Variable],
) -> tuple[list[xr.Variable], xr.Variable | float]:
    """The passes' mean and standard error, and the measurement error, for each slice as given.

    A gap takes what another granule of its pass saw, and their disagreement adds to its error.
    """
    passes, (mean, se), error = observations.passes, made, _error(observations)
    assert passes is not None
    (dim,), merged = (
        gaps.template[passes.timing.name].dims,
        paired(observations.variables[VALUE], mean),
    )
    seen, spread = finite(merged), passes.disagreement(given, dim)
    both = (
        xr.where(seen, merged, mean),
        np.sqrt(xr.where(seen, error**2 + 2 * spread, se**2 + spread)),
    )
    restored = [passes.restore(each.chunk(mean.chunksizes), dim).chunk({dim: 1}) for each in both]
    if gaps.mask is not None:
        restored = [each.where(paired(gaps.mask, restored[0])) for each in restored]
    if isinstance(error, xr.Variable) and passes.timing.dim in error.dims:
        error = passes.restore(error, dim)
    return restored, error


def _error(observations: Observations) -> xr.Variable | float:
    """The standard error of an observed value."""
    stated = observations.spec.error
    return observations.variables[ERROR] if isinstance(stated, str) else stated
