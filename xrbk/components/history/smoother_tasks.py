"""This module builds the dask tasks that run the `smoother`, and bring its results to a target.

A long series is smoothed in *runs* of consecutive times. Each run reads a *window* that reaches as
far again to either side, so that no task holds a whole series. The smooth field is predicted at the
knots and evaluated at the target. The detail is predicted at the fixed places and looked up there.
`temporal_prediction` adds the two, and `anomalies` takes their sum off the data.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Attrs, Lazy
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Maker, Source
from xrbk.components.history.places import Places
from xrbk.components.history.smooth_fields import evaluate, knot_count
from xrbk.components.history.smoother import (
    EXCESS_VARIANCE,
    IS_NEW_SITE,
    MEAN,
    PERSISTENT_PATTERN,
    ROW_COUNT,
    fit_adjustments,
    predict_at_knots,
    predict_at_places,
)
from xrbk.components.history.state import HistoryState, SeriesTimes
from xrbk.field import transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.series import TemporalCovariance
from xrbk.field.terms import Terms

# These were set by judgement.
_RUN_LENGTH = 32  # times
_OTHER_CYCLES = 2  # that a window reads to either side, where there are seasons

# The temporal prediction joins a source as arrays under these names.
TEMPORAL_MEAN = "/temporal mean"
TEMPORAL_TREND = "/temporal trend"  # the part of that mean which is the level and the covariates
TEMPORAL_PATTERN = "/temporal pattern"  # the part which is the persistent pattern
SMOOTH_EXCESS = "/smooth excess"  # the excess variance that nearby places share
DETAIL_EXCESS = "/detail excess"  # the excess variance that is each place's own


def temporal_prediction(
    state: HistoryState, terms: Terms, wanted: SeriesTimes, source: Source
) -> Attrs:
    """Return the five lazy arrays named above, on a source whose slices are the wanted ones."""
    source = source.only(X, Y, WANTED, *terms.variables)
    graph = Graph(tokenize(state.token, wanted, source.token))
    bind = partial(_bind_smooth_field, terms, state.shift)
    basis = graph.share(state.basis)
    by_slice = zip(state.borrowed_trends(wanted), knot_tasks(state, wanted, graph), strict=True)
    makers = [
        [graph.add("xrbk-maker", partial(bind, borrowed), basis, at_knots)]
        for borrowed, at_knots in by_slice
    ]
    smooth_field = source.map(graph, makers, (ROW_COUNT + 1,), "float64")
    mean, excess, pattern, new_site_variance, trend = smooth_field
    detail = _detail_at(state, wanted, source)
    detail_excess = detail[EXCESS_VARIANCE] + detail[IS_NEW_SITE] * new_site_variance
    if state.unexplained is not None:
        unexplained = state.unexplained[wanted.series] * ~state.has_data(wanted)
        detail_excess += unexplained.reshape(*source.slices, *[1] * len(source.chunks))
    return {
        TEMPORAL_MEAN: mean + detail[MEAN],
        TEMPORAL_TREND: trend,
        TEMPORAL_PATTERN: pattern + detail[PERSISTENT_PATTERN],
        SMOOTH_EXCESS: excess,
        DETAIL_EXCESS: detail_excess,
    }


def anomalies(state: HistoryState, terms: Terms, source: Source) -> da.Array:
    """Return the transformed data less their temporal prediction, or NaN in the empty slices."""
    slices = state.selected_slices()
    values = source.chunked(source.arrays[VALUE]).astype(float)
    values = values.map_blocks(partial(transforms.forward, terms.transform), dtype=float)
    predicted = temporal_prediction(state, terms, slices, source)[TEMPORAL_MEAN]
    has_data = state.has_data(slices).reshape(*source.slices, *[1] * len(source.chunks))
    return values - predicted + np.where(has_data, 0, np.nan)


class _Run(NamedTuple):
    """A run is some wanted slices of one series, with the window that they are predicted from."""

    series: int
    wanted_indices: list[int]  # among all the wanted slices
    wanted_times: Array
    window_positions: list[int]  # among the state's slices
    window_times: Array


def _runs(state: HistoryState, wanted: SeriesTimes) -> Iterator[_Run]:
    """Group the wanted slices into runs. The state's own times decide where those begin."""
    run_numbers = state.time_indices(wanted.time) // _RUN_LENGTH
    groups = defaultdict(list)
    for index, key in enumerate(zip(wanted.series.tolist(), run_numbers.tolist(), strict=True)):
        groups[key].append(index)
    for (series, run_number), indices in groups.items():
        window = _window(state, series, run_number, wanted.time[indices])
        # Many new times may fall into one run, and a task takes only so many.
        for start in range(0, len(indices), _RUN_LENGTH):
            part = indices[start : start + _RUN_LENGTH]
            yield _Run(
                series=series,
                wanted_indices=part,
                wanted_times=wanted.time[part],
                window_positions=state.series_positions[series, window].tolist(),
                window_times=state.times[window],
            )


def _window(state: HistoryState, series: int, run_number: int, wanted_times: Array) -> Array:
    """Return the indices of the times that a run reads.

    Only times with data count, so across a long break the window reaches for the nearest of them.
    """
    with_data = np.flatnonzero(~state.empty[state.series_positions[series]])
    if not len(with_data):
        return np.zeros(1, int)  # one empty slice, from which the prediction is NaN
    run_ends = [run_number * _RUN_LENGTH, (run_number + 1) * _RUN_LENGTH]
    start, stop = np.searchsorted(with_data, run_ends)
    window = with_data[max(start - _RUN_LENGTH, 0) : stop + _RUN_LENGTH]
    period = state.covariances[series].period
    if not period:
        return window

    # With seasons, it also reads the same stretch of the nearest other cycles.
    covered = np.concatenate([state.times[window[[0, -1]]], wanted_times])
    cycles = np.arange(-_OTHER_CYCLES, _OTHER_CYCLES + 1)[:, None]
    shifted = state.times[with_data] + cycles * period
    same_season = ((shifted >= covered.min()) & (shifted <= covered.max())).any(axis=0)
    return np.union1d(window, with_data[same_season])


def knot_tasks(state: HistoryState, wanted: SeriesTimes, graph: Graph) -> list[TaskRef]:
    """Return, for each wanted slice, the task that gives its rows of `predict_at_knots`."""
    count = knot_count(state.basis)
    tasks = {}
    for run in _runs(state, wanted):
        covariances = state.covariances[run.series]
        predict = partial(predict_at_knots, covariances, count, run.window_times, run.wanted_times)
        window = [graph.chunk(state.knots, (position, 0, 0)) for position in run.window_positions]
        predictions = graph.add("xrbk-recall", predict, *window)
        for index_in_run, index in enumerate(run.wanted_indices):
            tasks[index] = graph.add("xrbk-pick", itemgetter(index_in_run), predictions)
    return [tasks[index] for index in range(len(tasks))]


def _bind_smooth_field(
    terms: Terms, shift: Array, borrowed: Array, basis: BasisFunctions, rows: Array
) -> Maker:
    """Return `_smooth_field_at` as a function of a batch alone."""
    return partial(_smooth_field_at, terms, shift, borrowed, basis, rows)


def _smooth_field_at(
    terms: Terms, shift: Array, borrowed: Array, basis: BasisFunctions, rows: Array, batch: Batch
) -> Array:
    """Return one slice's rows of `predict_at_knots` at a batch's places, and then its trend.

    ``borrowed`` is the slice's entry of `HistoryState.borrowed`.
    """
    count = knot_count(basis)
    rows = rows.copy()
    rows[MEAN, count:] += borrowed[0]
    trend = np.zeros(rows.shape[1])
    trend[count:] = rows[MEAN, count:]
    # A slope's variance counts with the square of its covariate. So each slope's standard error is
    # evaluated as a field of its own, and squared afterwards.
    slope_errors = np.zeros((len(shift), rows.shape[1]))
    slope_errors[:, count + 1 :] = np.diag(np.sqrt(rows[EXCESS_VARIANCE, count + 1 :]))
    if borrowed.any():
        slope_errors = np.vstack([slope_errors, np.pad(borrowed[1], (count, 0))])
    fields = np.vstack([rows, trend, slope_errors])
    fields[EXCESS_VARIANCE, count:] = 0

    evaluated = evaluate(basis, terms, shift, fields, batch)
    rows_and_trend, from_slopes = np.split(evaluated, [ROW_COUNT + 1])
    rows_and_trend[EXCESS_VARIANCE] += (from_slopes**2).sum(axis=0)
    return rows_and_trend


def _detail_at(state: HistoryState, wanted: SeriesTimes, source: Source) -> Lazy:
    """Return the predicted detail at a source's places, as (row, *the source's dims)."""
    at_new_site = [
        _detail_at_new_site(state.covariances[series].detail, has_data)
        for series, has_data in zip(wanted.series, state.has_data(wanted), strict=True)
    ]
    places = state.places
    if places is None:
        rows = np.transpose(at_new_site)
        rows[IS_NEW_SITE] = 0  # every observation was at a new site too, so it adds nothing
        return rows.reshape(ROW_COUNT, *source.slices, *[1] * len(source.chunks))

    detail = _detail_at_fixed_places(state, wanted)
    if _lies_on(source, places):
        detail = detail.rechunk((1, ROW_COUNT, *source.chunks), method="tasks")
        return da.moveaxis(detail, 1, 0).reshape(ROW_COUNT, *source.slices, *places.shape)

    # A target may lie at any of the places, so each slice's detail is gathered into one chunk.
    other_dims = detail.ndim - 1
    detail = detail.rechunk((1, *[-1] * other_dims), method="tasks")
    graph = Graph(tokenize(detail.name, source.token))
    makers = []
    for index, default in enumerate(at_new_site):
        of_slice = graph.chunk(detail, (index, *[0] * other_dims))
        bind = partial(_bind_lookup, default)
        makers.append([graph.add("xrbk-maker", bind, graph.share(places), of_slice)])
    return source.only(X, Y).map(graph, makers, (ROW_COUNT,), "float32")


def _detail_at_fixed_places(state: HistoryState, wanted: SeriesTimes) -> da.Array:
    """Return the rows of `predict_at_places` lazily, as (wanted slice, row, *places)."""
    residuals = state.detail["residuals"]
    sample = state.detail["sample"]
    unseen = state.detail["unseen"]
    chunk_indices = list(np.ndindex(residuals.numblocks[1:]))
    graph = Graph(tokenize(state.token, wanted, "places"))
    tasks = {}
    for run in _runs(state, wanted):
        of_run = (state.covariances[run.series].detail, run.window_times, run.wanted_times)
        positions = run.window_positions
        samples = [graph.chunk(sample, (position, *chunk_indices[0])) for position in positions]
        adjustments = graph.add("xrbk-peers", partial(fit_adjustments, *of_run), *samples)
        predict = partial(predict_at_places, *of_run)
        for chunk in chunk_indices:
            pattern = graph.chunk(unseen, (run.series, 0, *chunk))
            window = [graph.chunk(residuals, (position, *chunk)) for position in positions]
            predictions = graph.add("xrbk-recall", predict, adjustments, pattern, *window)
            for index_in_run, index in enumerate(run.wanted_indices):
                pick = partial(_copy_of_slice, index_in_run)
                tasks[index, chunk] = graph.add("xrbk-pick", pick, predictions)
    chunks = ((1,) * len(wanted.time), (ROW_COUNT,), *residuals.chunks[1:])
    return graph.array([tasks[key] for key in sorted(tasks)], chunks, "float32")


def _copy_of_slice(index: int, predictions: Array) -> Array:
    """Return one slice of a run's predictions, as a copy that does not keep the rest alive."""
    return predictions[index : index + 1].copy()


def _detail_at_new_site(covariance: TemporalCovariance, has_data: bool) -> Array:
    """Return the rows at a place that has no series, where none of the detail is known."""
    rows = np.zeros(ROW_COUNT)
    # A slice with data has the noise in the fit of its anomalies already.
    rows[EXCESS_VARIANCE] = covariance.variance - has_data * covariance.noise
    rows[IS_NEW_SITE] = 1
    return rows


def _lies_on(source: Source, places: Places) -> bool:
    """Return whether a source's places are exactly these, in the same arrangement."""
    if source.convert is not None:
        return False
    one_slice = (1,) * len(source.slices)
    for role, fixed in ((X, places.x), (Y, places.y)):
        coordinates = source.arrays[role]
        if coordinates.shape != (*one_slice, *fixed.shape):
            return False
        if not np.array_equal(np.asarray(coordinates).reshape(fixed.shape), fixed, equal_nan=True):
            return False
    return True


def _bind_lookup(at_new_site: Array, places: Places, detail: Array) -> Maker:
    """Return the function that looks up one slice's detail at a batch of targets."""
    # A target at none of the places has the index -1, and so gets this last column.
    table = np.column_stack([detail.reshape(ROW_COUNT, -1), at_new_site])
    return partial(_look_up, places, table)


def _look_up(places: Places, table: Array, batch: Batch) -> Array:
    """Return the columns of a (row, place) table for a batch's places."""
    return table[:, places.find(batch[X], batch[Y])]
