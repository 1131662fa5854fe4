"""Filling a variable's own gaps."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xrbk.field.batch import ERROR, VALUE
from xrbk.field.outputs import Request
from xrbk.io.reading import only_variable
from xrbk.stages.fit import fit_data
from xrbk.stages.s1_read import Observations
from xrbk.stages.s8_predict import predict
from xrbk.stages.settings import Settings


def fill(observations: Observations, var: Hashable, settings: Settings) -> xr.Dataset:
    data, spec, observed = observations.data, observations.spec, observations.variables[VALUE]
    template = only_variable(data, var, spec.labels.values())
    fit = fit_data(observations, settings, spec.target(template, observations.slices))
    wanted = xr.where(np.isfinite(observed), np.float32("nan"), np.float32(1))
    out = predict(fit, template, Request(), "float64", wanted)
    chunks = dict(out[spec.name].chunksizes)
    observed = observed.chunk(chunks)
    error = observations.variables.get(ERROR, spec.error)
    present = np.isfinite(observed)
    for name, kept in ((spec.name, observed), (f"{spec.name}_se", error)):
        merged = xr.where(present, kept, out.variables[name]).transpose(*observed.dims)
        out[name] = merged.dims, merged.chunk(chunks).data.astype(float), out[name].attrs
    return out
