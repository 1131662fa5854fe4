"""This module gives a model with ``time=`` at any times, from its maps on the data's dates.

With z_d the filled map of the date d, and the weights w of `raster.course`, the map at the time t
is

    z(t) = Σ_d w_d(t) z_d.

Its variance is the course's own, at the size of each pixel's noise, plus what the errors of the z_d
add. Far from all the dates it closes on 1.5 times the variance s² of the pixel's values:

    variance gains u max(1.5 s² - variance, 0),    u = min(the course's variance / its sill, 1)²,

where the square keeps u negligible among the dates. No error passes the size of the data.

Without ``smooth=``, a
date of the data keeps its map, and any other time also has the variance of a date's own noise. The
weights depend on the data's dates and on t, and not on the other times that are asked for.

A long series is cut into *stretches* of dates, which overlap. Each time is given by one of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.chain.observations import Observations
from xrbk.raster.course import Course, course_errors

# These were set by judgement.
_MOST_DATES = 120  # that are held at once, a chunk of each. A longer series is cut into stretches
_STRETCH_DATES = 50
_OVERLAP_DATES = 20  # that a stretch reads on each side
_SEASON_DATES = 30  # that it reads from the cycles before and after
_TIMES_IN_TASK = 16
_FAR_VARIANCES = 1.5  # of a pixel's values, make the error's far from all its dates


class Timeline(NamedTuple):
    """A timeline says when each of a model's slices was observed. Arrays are (slice,)."""

    times: Array  # as numbers
    seen_counts: Array  # of its observations
    groups: Array  # the number of its series' `Course`, among the parameters'
    smooth: bool  # the model gives the smooth course, also on the data's own dates

    @classmethod
    def of(
        cls, observations: Observations, seen_counts: Array, groups: Array, smooth: bool
    ) -> Timeline:
        """Return the timeline of some observations with ``time=``."""
        slices = observations.slices
        assert observations.spec.time
        dates = np.indices(slices.shape)[slices.dims.index(observations.spec.time.dim)]
        return cls(observations.times[dates.ravel()], seen_counts, groups, smooth)

    def only(self, positions: Sequence[int]) -> Timeline:
        """Return the timeline in which no other slices than these were observed, at any time."""
        is_kept = np.isin(np.arange(len(self.times)), positions)
        times = np.where(is_kept, self.times, np.inf)
        return self._replace(times=times, seen_counts=self.seen_counts * is_kept)


class Moment(NamedTuple):
    """A moment is one slice that is asked for: a series at a time."""

    series: int
    time: float


class _Stretch(NamedTuple):
    """These are the dates of one series that give the course over some times."""

    positions: Array  # of their slices, in the order of time
    times: Array
    seen_counts: Array
    course: Course


class _Weights(NamedTuple):
    """These give the course at a batch of times."""

    by_date: Array  # (time, date)
    relative_variance: Array  # (time,): in units of a pixel's noise
    unknown_share: Array  # (time,): from zero among the dates, to one far from them all


class _Series(NamedTuple):
    """This is one chunk of a stretch's dates."""

    mean: Array  # (date, pixel): z
    error: Array  # (date, pixel): its standard error
    noise: Array  # (pixel,): the variance of a date's own noise
    far_variance: Array  # (pixel,): of the error at a time far from all the dates
    largest_error: float
    shape: tuple[int, ...]  # of the chunk


def planes_at(
    planes: da.Array,
    timeline: Timeline,
    series: Array,
    courses: list[Course],
    moments: list[Moment],
) -> da.Array:
    """Return z and its error at some moments, as (2, moment, y, x), from the same at the slices.

    ``series`` has the number of each slice's series, and ``courses`` has each group's course.
    """
    planes = planes.rechunk({0: 2, 1: 1})
    graph = Graph(tokenize(planes.name, timeline, series, courses, moments))
    chunk_indices = list(np.ndindex(planes.numblocks[2:]))
    tasks: dict[tuple[int, ...], TaskRef] = {}

    between = []
    for number, moment in enumerate(moments):
        position = own_position(timeline, series, moment)
        if position is None:
            between.append(number)
            continue
        for index in chunk_indices:
            chunk = graph.chunk(planes, (0, position, *index))
            tasks[number, *index] = graph.add("xrbk-date", _in_single_precision, chunk)

    for stretch, numbers in _stretches_for(timeline, series, courses, moments, between):
        batches = [
            numbers[at : at + _TIMES_IN_TASK] for at in range(0, len(numbers), _TIMES_IN_TASK)
        ]
        weights = []
        for batch in batches:
            wanted = np.array([moments[number].time for number in batch])
            weights.append(graph.share(_weights(stretch, wanted, timeline.smooth)))
        for index in chunk_indices:
            dates = [graph.chunk(planes, (0, int(at), *index)) for at in stretch.positions]
            held = graph.add("xrbk-series", partial(_series_of_chunk, stretch), *dates)
            for batch, of_batch in zip(batches, weights, strict=True):
                result = graph.add("xrbk-course", _course_of_chunk, of_batch, held)
                for in_batch, number in enumerate(batch):
                    tasks[number, *index] = graph.add(
                        "xrbk-date", partial(_one_time, in_batch), result
                    )

    chunks = ((2,), (1,) * len(moments), *planes.chunks[2:])
    return graph.array([tasks[index] for index in sorted(tasks)], chunks, np.float32)


def own_position(timeline: Timeline, series: Array, moment: Moment) -> int | None:
    """Return the position of the slice that is a moment's map as it stands, if there is one."""
    in_series = series == moment.series
    if not timeline.seen_counts[in_series].any():  # it is NaN at all times
        return int(np.argmax(in_series))
    is_own = in_series & (timeline.times == moment.time)
    return None if timeline.smooth or not is_own.any() else int(np.argmax(is_own))


def _stretches_for(
    timeline: Timeline,
    series: Array,
    courses: list[Course],
    moments: list[Moment],
    numbers: list[int],
) -> Iterator[tuple[_Stretch, list[int]]]:
    """Yield each stretch that some of the numbered moments need, with the numbers of those."""
    for one_series in sorted({moments[number].series for number in numbers}):
        positions = np.flatnonzero((series == one_series) & (timeline.seen_counts > 0))
        positions = positions[np.argsort(timeline.times[positions])]
        times = timeline.times[positions]
        course = courses[timeline.groups[positions[0]]]
        count = 1 if len(times) <= _MOST_DATES else math.ceil(len(times) / _STRETCH_DATES)
        cores = np.array_split(np.arange(len(times)), count)
        later_starts = [times[core[0]] for core in cores[1:]]

        asked = np.array([number for number in numbers if moments[number].series == one_series])
        chosen = np.searchsorted(later_starts, [moments[number].time for number in asked], "right")
        for index in np.unique(chosen):
            read = positions[_dates_to_read(times, cores[index], course.period)]
            stretch = _Stretch(read, timeline.times[read], timeline.seen_counts[read], course)
            yield stretch, asked[chosen == index].tolist()


def _dates_to_read(times: Array, core: Array, period: float | None) -> Array:
    """Return a stretch's dates, those on each side, and some of the same season in other cycles."""
    dates = np.arange(
        max(core[0] - _OVERLAP_DATES, 0), min(core[-1] + 1 + _OVERLAP_DATES, len(times))
    )
    if not period or len(dates) == len(times):
        return dates
    start, end = times[dates[[0, -1]]]
    spread = np.linspace(start, min(end, start + period), _SEASON_DATES // 2)
    cycles_on = math.ceil((end - start) / period)
    matches = np.searchsorted(times, [spread - period, spread + cycles_on * period])
    return np.union1d(dates, np.minimum(matches, len(times) - 1))


def _weights(stretch: _Stretch, wanted: Array, smooth: bool) -> _Weights:
    """Return what gives the course at some times."""
    course = stretch.course
    weights, variance = course.weights(stretch.times, stretch.seen_counts, wanted)
    unknown_share = np.minimum(variance / course.sill, 1) ** 2
    if not smooth:
        variance += 1
    variance *= course.factor**2
    return _Weights(*(array.astype(np.float32) for array in (weights, variance, unknown_share)))


def _in_single_precision(chunk: Array) -> Array:
    """Return a chunk in the type that the course is computed in."""
    return chunk.astype(np.float32, copy=False)


def _series_of_chunk(stretch: _Stretch, *dates: Array) -> _Series:
    """Gather one chunk of a stretch's dates."""
    planes = np.concatenate(dates, axis=1, dtype=np.float32)
    mean, error = planes.reshape(2, len(dates), -1)
    # Exact pixels show a date's noise where they were seen. A map of points shows it everywhere.
    seen = error == 0
    if not seen.any():
        seen = ~seen
    noise = stretch.course.pixel_noise(stretch.times, stretch.seen_counts, mean, seen)
    far_variance = _FAR_VARIANCES * mean.var(axis=0)
    largest_error = stretch.course.largest_error
    return _Series(
        mean, error, noise.astype(np.float32), far_variance, largest_error, planes.shape[2:]
    )


def _course_of_chunk(weights: _Weights, series: _Series) -> Array:
    """Return z and its standard error at a batch of times, as (2, time, row, column)."""
    variance = np.outer(weights.relative_variance, series.noise)
    # The sill was chosen between the dates, and may be far less than a pixel varies in all.
    variance += weights.unknown_share[:, None] * np.maximum(series.far_variance - variance, 0)
    variance += course_errors(weights.by_date, series.error)
    planes = [
        weights.by_date @ series.mean,
        np.minimum(np.sqrt(variance), np.float32(series.largest_error)),
    ]
    return np.reshape(planes, (2, len(variance), *series.shape))


def _one_time(in_batch: int, planes: Array) -> Array:
    """Return one time of a batch, as a chunk."""
    return planes[:, in_batch : in_batch + 1]
