"""Filling a variable's own gaps."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrbk._support import positive
from xrbk.blocks.nearness import near_data
from xrbk.field.batch import ERROR, VALUE
from xrbk.field.outputs import Request
from xrbk.io.addresses import origins
from xrbk.io.reading import on_cells, only_variable
from xrbk.io.records import Fit
from xrbk.stages.routes import answers_of, fit_model
from xrbk.stages.s1_read import Observations
from xrbk.stages.settings import Settings


class Gaps(NamedTuple):
    """Which of them to fill."""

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
        where: Any,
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
        template = only_variable(given, var, [*spec.labels.values(), spec.time and spec.time.name])
        return cls(template, mask, max_distance, inputs)


def fill(observations: Observations, gaps: Gaps, settings: Settings) -> xr.Dataset:
    spec = observations.spec
    settings = replace(settings, for_gaps=not (spec.time or settings.robust))
    fit = fit_model(observations, settings, gaps.template)
    observed, error = observations.variables[VALUE], observations.variables.get(ERROR, spec.error)
    wanted = None if observations.binned else _wanted(observations, gaps, fit)
    out = answers_of(fit).predict(fit, gaps.template, Request(), "float64", wanted)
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
    wanted: Any = ~np.isfinite(observed)
    if gaps.mask is not None:
        wanted = wanted & (gaps.mask.fillna(0) != 0)
    if gaps.max_distance is not None:
        near = near_data(source, fit.basis.geometry, gaps.max_distance)
        wanted = wanted & xr.Variable((*observations.slices.dims, *observations.dims), near)
    return xr.where(wanted, np.float32(1), np.float32("nan"))
