"""This module chooses the smoothness of each series' course, from a sample of its places.

At fixed places the sample is of the observed values g(y). Other data never see a place twice, so
their sample is of the fitted maps. Each place's mean is taken off, and with it the effect of any
covariate.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xrbk._support import Array, withheld_warnings
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.chain.timeline import Timeline
from xrbk.components.history.course import SmoothCourse
from xrbk.components.history.course_answers import DatedMaps, changes_along
from xrbk.components.history.sites import by_site
from xrbk.field import transforms
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.outputs import Request
from xrbk.io.reading.aligning import Target
from xrbk.raster.course import Course, fit_course
from xrbk.raster.dates import Calendar

# These were set by judgement. `fit_course` thins the places further, once it knows which have data.
_MOST_PLACES = 1000
_MOST_VALUES = 2**22  # of all the slices, in a sample
_LEAST_PLACES = 50


def fit_with_course(
    fit_dates: Fitter, observations: Observations, settings: Settings, purpose: Purpose
) -> Fit:
    """Fit the maps on the data's dates by ``fit_dates``, and then the course through them."""
    timing = observations.spec.time
    assert timing
    at_sites = by_site(observations, settings)
    has_fixed_places = not at_sites.source.only(X, Y).varies
    if has_fixed_places:
        _refuse_covariates_that_change(observations)
    fit = fit_dates(observations, settings, purpose)

    if has_fixed_places:
        sample = _observed_sample(at_sites.without_spikes() if settings.robust else at_sites)
    else:
        sample = _sample_of_maps(fit, observations)
    series = _series_numbers(observations)
    timeline = Timeline.of(observations, fit.counts.used, series, smooth=True)
    with withheld_warnings():  # the history has given them
        period = timing.period(settings.season, observations.times)

    series_count = series.max() + 1
    given = settings.courses * series_count if len(settings.courses) == 1 else settings.courses
    courses: list[Course] = []
    scalings = []
    for number in range(series_count):
        positions = np.flatnonzero((series == number) & (timeline.seen_counts > 0))
        positions = positions[np.argsort(timeline.times[positions])]
        level, scale = _level_and_scale(sample[positions])
        scalings.append((level, scale))
        if len(given) == series_count:
            courses.append(given[number])
        else:
            calendar = Calendar(timeline.times[positions], period)
            courses.append(fit_course((sample[positions] - level) / scale, calendar))

    dated = DatedMaps(fit, timeline, tuple(courses), np.array(scalings), has_fixed_places)
    course = SmoothCourse(dated, tuple(range(len(series))))
    return replace(fit, components=(*fit.components, course))


def _refuse_covariates_that_change(observations: Observations) -> None:
    """Refuse a covariate that a target could not supply on the data's dates."""
    timing = observations.spec.time
    assert timing
    for name in observations.terms.variables:
        covariate = observations.variables[name]
        if timing.dim in covariate.dims and changes_along(covariate, [timing.dim]):
            raise ValueError(
                f"The covariate {name!r} changes with time, which smooth= allows only in the grid "
                "model. Leave it out, or take its effect off the values first."
            )


def _series_numbers(observations: Observations) -> Array:
    """Return the number of each slice's series."""
    assert observations.spec.time
    sizes = observations.slices.sizes | {observations.spec.time.dim: 1}
    numbers = np.arange(np.prod(list(sizes.values()))).reshape(tuple(sizes.values()))
    return np.broadcast_to(numbers, observations.slices.shape).ravel()


def _place_count(source: Source) -> int:
    """Return how many places a sample of all the slices may have."""
    return int(np.clip(_MOST_VALUES // source.count, _LEAST_PLACES, _MOST_PLACES))


def _observed_sample(observations: Observations) -> Array:
    """Return g(y) at evenly spread places, as (slice, place), with NaN where it is not usable."""
    source = observations.source
    long_axes = max(sum(sum(lengths) > 1 for lengths in source.chunks), 1)
    stride = max(int((source.cells_per_slice / _place_count(source)) ** (1 / long_axes)), 1)
    thinned: tuple[Any, ...] = (..., *[slice(None, None, stride)] * len(source.chunks))
    (arrays,) = dask.compute({role: array[thinned] for role, array in source.arrays.items()})
    batch = Batch(arrays)
    values = transforms.forward(observations.terms.transform, batch[VALUE])
    return np.where(batch.usable & np.isfinite(values), values, np.nan).reshape(source.count, -1)


def _sample_of_maps(fit: Fit, observations: Observations) -> Array:
    """Return the maps on the model's scale, as (slice, place), where the fullest slice has data."""
    source = observations.source
    fullest = np.unravel_index(np.argmax(fit.counts.used), source.slices)
    of_slice = {
        role: array[tuple(at % size for at, size in zip(fullest, array.shape, strict=False))]
        for role, array in source.arrays.items()
    }
    batch = Batch(dask.compute(of_slice)[0])
    usable = np.flatnonzero(batch.usable)
    chosen = usable[:: len(usable) // _place_count(source) + 1]
    roles = (X, Y, *fit.spec.terms.variables)
    variables = {role: xr.Variable("/place", batch[role][chosen]) for role in roles}
    data = xr.Dataset({X: variables[X]})
    target = Target(data, fit.spec.frame, ("/place",), variables, fit.slices, None)
    answers = fit.answers(Query(fit.spec, target, own_times=False))
    maps = answers.maps(Request(se=False), transforms.Predictive(), "float64")
    return maps.compute().reshape(source.count, -1)


def _level_and_scale(sample: Array) -> tuple[float, float]:
    """Return the mean of a (date, place) sample, and its spread about each place's own mean."""
    sample = sample[:, np.isfinite(sample).any(axis=0)]
    if not sample.size:
        return 0.0, 1.0
    spread = np.nanstd(sample - np.nanmean(sample, axis=0)) or np.nanstd(sample)
    return float(np.nanmean(sample)), float(spread) or 1.0
