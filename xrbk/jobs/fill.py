"""Filling a variable's own gaps."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrbk._support import positive
from xrbk.blocks.nearness import near_data
from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.field.batch import ERROR, VALUE
from xrbk.field.outputs import Request
from xrbk.io.reading.aligning import on_cells
from xrbk.io.storage.addresses import origins
from xrbk.jobs.plan import plan
from xrbk.jobs.predict import predict


class Gaps(NamedTuple):
    """The gaps that a call to fill should close."""

    template: xr.Dataset
    mask: xr.Variable | None
    max_distance: float | None
    origins: tuple[str, ...]  # of the mask

    @classmethod
    def of(
        cls,
        observations: Observations,
        given: xr.Dataset,
        var: Hashable,
        where: xr.DataArray | Hashable,
        max_distance: float | None,
    ) -> Gaps:
        data, spec, mask, inputs = observations.data, observations.spec, None, tuple[str, ...]()
        if max_distance is not None:
            positive("max_distance", max_distance)
        if where is not None:
            where = data[where] if isinstance(where, str) and where in data else where
            if isinstance(where, xr.DataArray):
                inputs = origins(xr.Dataset({"mask": where.variable}))
            mask = on_cells(where, "where", data, observations.variables[VALUE].dims)
        if observations.binned and (mask is not None or max_distance is not None):
            raise ValueError("where= and max_distance= cannot go with step=. Mask the result.")
        given = given if observations.binned else data
        return cls(spec.template(given, var), mask, max_distance, inputs)


def fill(observations: Observations, gaps: Gaps, settings: Settings) -> xr.Dataset:
    spec = observations.spec
    fit = plan(observations, settings, filling=True).fit(observations, settings, gaps.template)
    observed, error = observations.variables[VALUE], observations.variables.get(ERROR, spec.error)
    wanted = None if observations.binned else _wanted(observations, gaps, fit)
    out = predict(fit, gaps.template, Request(), "float64", wanted)
    if binned := observations.binned:
        observed = binned.restore(observed.astype(float)).transpose(*gaps.template[spec.name].dims)
        error = binned.restore(error) if isinstance(error, xr.Variable) else error
    chunks = dict(out.variables[spec.name].chunksizes)
    observed = observed.chunk(chunks)
    present = np.isfinite(observed)
    for name, kept in ((spec.name, observed), (f"{spec.name}_se", error)):
        merged = xr.where(present, kept, out.variables[name]).transpose(*observed.dims)
        out[name] = merged.dims, merged.chunk(chunks).data.astype(float), out[name].attrs
    return out


def _wanted(observations: Observations, gaps: Gaps, fit: Fit) -> xr.Variable:
    """NaN at the cells to leave as they are."""
    observed, source = observations.variables[VALUE], observations.source
    wanted = ~np.isfinite(observed)
    if gaps.mask is not None:
        wanted = wanted & (gaps.mask.fillna(0) != 0)
    if gaps.max_distance is not None:
        near = near_data(source, fit.basis.geometry, gaps.max_distance)
        wanted = wanted & xr.Variable((*observations.slices.dims, *observations.dims), near)
    return xr.where(wanted, np.float32(1), np.float32("nan"))
