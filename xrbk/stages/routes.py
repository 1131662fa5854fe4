"""The way to a fit, with ``time=`` or without."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xrbk.io import cf
from xrbk.io.records import Fit, Reduction
from xrbk.stages.fit import fit_data, fit_reduction
from xrbk.stages.s1_read import Observations
from xrbk.stages.settings import Settings
from xrbk.stages.time.asking import Asked
from xrbk.stages.time.fit import fit_in_time, fit_sums_in_time


def fit_model(observations: Observations, settings: Settings, where: Any = None) -> Fit:
    """The basis also covers any target."""
    spec, slices = observations.spec, observations.slices
    if spec.time:
        outline = None if where is None else Asked.of(spec, slices, where).outline
        return fit_in_time(observations, settings, outline)
    return fit_data(observations, settings, None if where is None else spec.target(where, slices))


def fit_statistics(reduction: Reduction, settings: Settings) -> Fit:
    return (fit_sums_in_time if reduction.spec.time else fit_reduction)(reduction, settings)


def labels_of(observations: Observations, where: Any) -> xr.Dataset:
    """Those that a map on this target will have."""
    spec, slices = observations.spec, observations.slices
    if spec.time:
        asked = Asked.of(spec, slices, where)
        return cf.on_target({}, asked.table or asked.target, spec.frame, spec.spherical)
    return cf.on_target({}, spec.target(where, slices), spec.frame, spec.spherical)
