"""This module gives the smooth course of a model with a history, at any places and times.

The rest of the chain predicts the target's places on each of the data's dates. Those maps are
standardised, and `chain.timeline` sums them with the course's weights. A transform and any bounds
are applied last, to that sum and its error.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array, cached
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.chain.timeline import Moment, Timeline, planes_at
from xrbk.components.history.smoother_tasks import DETAIL_EXCESS
from xrbk.field.batch import Batch
from xrbk.field.outputs import Normal, Predictor, Request
from xrbk.field.regions import RegionalMeans
from xrbk.io.reading.aligning import Slices, Target
from xrbk.raster.course import Course

# The course joins a source as arrays under these names.
_MEAN = "/course"
_ERROR = "/course error"
_MOST_CELLS = 2**18  # in a chunk, as a task holds one of many dates. It is the grid model's size.
_LEAST_ERROR = 1e-6  # standardised, since the timeline takes an error of zero for an exact pixel


@dataclass(frozen=True, eq=False)
class DatedMaps:
    """These are the maps on all the data's dates, and what smooths them. Selecting keeps all."""

    fit: Fit  # the rest of the chain
    timeline: Timeline  # in which each series is a group of its own
    courses: tuple[Course, ...]  # for each series, in its standardised units
    scalings: Array  # (series, 2): the level and the scale that standardise it
    has_fixed_places: bool  # so the courses were fitted to observed series, and not to maps

    @property
    def token(self) -> str:
        """A name for all of it, from which dask's keys are made."""
        return tokenize(
            self.fit.token, self.timeline, self.courses, self.scalings, self.has_fixed_places
        )


@dataclass(frozen=True, eq=False)
class CourseAnswers(Answers):
    """These answers are weighted sums of the answers on the data's dates."""

    fit: Fit
    dated: DatedMaps
    selected: tuple[int, ...]  # the positions of the fit's slices among the dated maps

    @property
    def token(self) -> str:
        return tokenize(self.fit.token, self._moments)

    @cached
    def _positions(self) -> xr.Variable:
        """The position of each of the fit's slices among the dated maps."""
        return xr.Variable(self.fit.slices.dims, np.reshape(self.selected, self.fit.slices.shape))

    @property
    def _time_dim(self) -> str:
        """The name of the data's dim of time."""
        assert self.fit.spec.time
        return self.fit.spec.time.dim

    @cached
    def _series(self) -> xr.Variable:
        """The number of each of the fit's series, over the slices' dims other than time."""
        first_date = self._positions.isel({self._time_dim: 0}, missing_dims="ignore")
        return xr.Variable(first_date.dims, self.dated.timeline.groups[first_date.values])

    @cached
    def _moments(self) -> list[Moment]:
        """Each slice that the target asks for. Its series is an index into the flat `_series`."""
        slices = self.query.target.slices
        series = self._series.copy(data=np.arange(self._series.size).reshape(self._series.shape))
        times = xr.Variable(self._positions.dims, self.dated.timeline.times[self._positions.values])
        timing = self.fit.spec.time
        if timing and self.query.own_times:
            labels = slices.coords.variables[timing.name]
            times = xr.Variable(labels.dims, timing.numbers(labels, floored=False))
        series, times = (array.set_dims(slices.sizes) for array in (series, times))
        return list(map(Moment, series.values.ravel().tolist(), times.values.ravel().tolist()))

    def prepared(self, source: Source) -> Source:
        """Return the source with the course and its standard error."""
        dated = self.dated
        series = self._series.values.ravel()
        positions = np.concatenate([np.flatnonzero(dated.timeline.groups == at) for at in series])
        date_count = len(positions) // len(series)
        sizes = {str(dim): size for dim, size in self._series.sizes.items()}
        slices = Slices(sizes | {self._time_dim: date_count}, xr.Dataset())
        query = self._query_on(slices)
        answers = dated.fit.take(positions.tolist(), slices).answers(query)
        groups = dated.timeline.groups[positions]
        makers = [
            partial(_standardised_map, dated.has_fixed_places, *dated.scalings[group])
            for group in groups
        ]
        planes = answers.map(_in_small_chunks(query.source()), makers, 2, dated.token, "float32")

        places = planes.shape[1 + len(slices.dims) :]
        times, seen_counts, _, _ = dated.timeline
        mean, error = planes_at(
            planes.reshape(2, len(positions), *places),
            Timeline(times[positions], seen_counts[positions], groups, smooth=True),
            np.repeat(np.arange(len(series)), date_count),
            list(dated.courses),
            self._moments,
        ).reshape(2, *source.slices, *places)
        return source.plus({_MEAN: mean, _ERROR: error})

    def _query_on(self, slices: Slices) -> Query:
        """Return the query for the target's places on the data's dates, which are these slices."""
        target = self.query.target
        time_dims = [dim for dim in target.slices.dims if dim not in self._series.dims]
        variables = {
            role: _without_time(self.fit.spec.labels.get(role, role), variable, time_dims)
            for role, variable in target.variables.items()
        }
        places = Target(target.data, target.frame, target.dims, variables, slices, target.convert)
        # A mask that changes with time says nothing of the data's dates.
        allowed = self.query.allowed
        if allowed is not None and set(allowed.dims) & set(time_dims):
            allowed = None
        return Query(self.query.spec, places, own_times=False, allowed=allowed)

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        scalings = self.dated.scalings[self._series.values.ravel()]
        by_series = [graph.share(_CoursePredictor(*scaling)) for scaling in scalings]
        return [[by_series[moment.series]] for moment in self._moments]

    def layout(self, request: Request) -> dict[str, int | None]:
        if request.parts:
            raise ValueError("The course of smooth= has no parts=. Leave one of them out.")
        return super().layout(request)

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        """Return those of the maps on the data's dates, since no observation is of the course."""
        rest = replace(self.fit, components=self.fit.components[:-1])
        return rest.answers(self.query).for_residuals(data)

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        raise ValueError(
            "A model with a basis cannot simulate the course of smooth=. Fit without smooth=, and "
            "smooth each draw along time."
        )

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        raise ValueError(
            "A model with a basis cannot average the course of smooth= with errors. Take the mean "
            "of model.predict(), or fit without smooth=."
        )


class _CoursePredictor(NamedTuple):
    """This predicts one slice from the standardised course that a batch brings."""

    level: float
    scale: float

    def mean(self, batch: Batch) -> Array:
        """Return the mean at a batch of targets."""
        return np.where(batch.usable, self.level + self.scale * batch[_MEAN], np.nan)

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the mean and the variance, which has no δ."""
        variance = np.where(batch.usable, (self.scale * batch[_ERROR]) ** 2, np.nan)
        no_levels = np.empty((0, batch.size))
        return Normal(self.mean(batch), variance, 0.0, 1.0, no_levels, variance)


def _standardised_map(
    has_fixed_places: bool, level: float, scale: float, predictor: Predictor, batch: Batch
) -> list[Array]:
    """Return one date's standardised map, and the error that it passes on to the course."""
    normal = predictor.normal(batch)
    # At fixed places, the history tells a place's lasting detail from δ, which is the date's noise.
    fine_variance = batch[DETAIL_EXCESS] if has_fixed_places else normal.fine_variance
    error = np.sqrt(np.maximum(normal.smooth_variance + fine_variance, 0))
    return [(normal.mean - level) / scale, np.maximum(error / scale, _LEAST_ERROR)]


def _without_time(name: Hashable, variable: xr.Variable, time_dims: list[str]) -> xr.Variable:
    """Return a target's coordinate or covariate for all times, or refuse one that changes."""
    dims = [dim for dim in time_dims if dim in variable.dims]
    if not dims:
        return variable
    if changes_along(variable, dims):
        raise ValueError(
            f"smooth= follows each place through time, and the target's {name!r} changes with "
            "time. Give the places and the times separate dims, and select from the result."
        )
    greatest = variable.fillna(-np.inf).max(dims)
    return greatest.where(greatest > -np.inf)


def changes_along(variable: xr.Variable, dims: list[str]) -> bool:
    """Return whether a variable has different values along some of its dims, gaps aside."""
    return bool((variable.fillna(-np.inf).max(dims) > variable.fillna(np.inf).min(dims)).any())


def _in_small_chunks(source: Source) -> Source:
    """Return the source in chunks of at most `_MOST_CELLS`."""
    if math.prod(map(max, source.chunks)) <= _MOST_CELLS:
        return source
    shape = tuple(map(sum, source.chunks))
    # dask's limit is in bytes, so with a type of one byte it counts cells.
    return replace(source, chunks=normalize_chunks("auto", shape, _MOST_CELLS, np.uint8))
