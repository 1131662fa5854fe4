"""The ways to a fit and to its answers, with ``time=`` or without."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

from xrbk.io import cf
from xrbk.io.records import Fit, Reduction
from xrbk.stages.average import average
from xrbk.stages.fit import fit_data, fit_reduction
from xrbk.stages.residuals import residuals
from xrbk.stages.s1_read import Observations
from xrbk.stages.s8_predict import predict
from xrbk.stages.settings import Settings
from xrbk.stages.simulate import simulate
from xrbk.stages.time import answers as in_time
from xrbk.stages.time.asking import Asked
from xrbk.stages.time.fit import fit_in_time, fit_sums_in_time


class Answers(NamedTuple):
    """Each takes the fit, and then a target or the data."""

    predict: Callable[..., xr.Dataset]
    average: Callable[..., xr.Dataset]
    simulate: Callable[..., xr.Dataset]
    residuals: Callable[..., xr.Dataset]


def answers_of(fit: Fit) -> Answers:
    if fit.history:
        return Answers(in_time.predict, in_time.average, in_time.simulate, in_time.residuals)
    return Answers(predict, average, simulate, residuals)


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
