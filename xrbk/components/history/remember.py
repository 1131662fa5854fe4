"""The history: each slice's smooth field, what that leaves at fixed places, and how both fade."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from scipy.spatial import cKDTree

from xrbk._support import Array, withheld_warnings
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.kernels import passes
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.progress import stage
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations, read
from xrbk.chain.outliers import without
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels, levels_of
from xrbk.components.history.places import Places
from xrbk.components.history.recollection import FEW_PLACES, Memories, slice_levels
from xrbk.components.history.state import Histories
from xrbk.estimators.temporal_covariance import estimate_temporal_covariance
from xrbk.field import transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.covariance import Covariance
from xrbk.field.outputs import Request
from xrbk.field.series import TemporalCovariance
from xrbk.field.solving import posterior_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive

_LEAST_OBSERVATIONS = 10  # for a slice to count, where the others have many
_LEAST_PATTERN = 100  # pixels, to krige the pattern into those that no time saw
_PLACES_IN_BLOCK, _PLACES_IN_SAMPLE = 2**15, 8000
_CYCLES, _PHASES = 3, 5  # that a season is judged on
_TIMES_TO_ESTIMATE, _SERIES_TO_ESTIMATE = 128, 500


def remember(
    first_fit: Fit,
    observations: Observations | None,
    settings: Settings,
    fit_pattern: Fitter | None,
) -> Histories:
    """Build the history from a fit of the slices alone.

    ``observations`` are given if their places are the same at all times.
    """
    smooth = levels_of(first_fit)
    spec, slices, used = smooth.spec, smooth.slices, smooth.reduction.counts.used
    assert spec.time
    times = spec.time.numbers(slices.coords[spec.time.name].variable)
    positions = np.arange(slices.count).reshape(slices.shape)
    courses = np.moveaxis(positions, slices.dims.index(spec.time.dim), -1).reshape(-1, len(times))
    least = min(_LEAST_OBSERVATIONS, np.median(used[used > 0]) / 2)
    empty = ~smooth.reduction.counts.fittable | (used < least)
    shift = smooth.reduction.sums.get([int(np.argmax(used))])[0].shift[1:-1]
    scales = _scales(smooth, courses)
    if observations and observations.source.rows <= FEW_PLACES:
        empty = used == 0
        knots = _level_knots(smooth, observations, courses, empty, len(shift))
    else:
        knots = keep(_knots(smooth, shift, empty, scales), settings.label("Solving slices"))
    remembered = np.empty(slices.count, bool)
    remembered[courses] = ~empty[courses].all(axis=1, keepdims=True)
    warn_of_empty(spec, slices, remembered)
    history = Histories(
        np.sort(times), courses[:, np.argsort(times)], tuple(range(slices.count)), empty, (),
        smooth.basis, shift, knots,
    )  # fmt: skip
    if observations and fit_pattern:
        history = _with_places(history, first_fit, observations, settings, fit_pattern)
    with stage(settings.label("Estimating the memory")):
        noise = smooth.estimation.covariances[0].fine_variance * scales
        period = spec.time.period(settings.season, times)
        memories = [_memories(history, own, noise[own[0]], period) for own in history.courses]
        return replace(history, memories=memories)


def finest(basis: BasisFunctions) -> tuple[slice, Array]:
    """The span of the finest level, and its knots."""
    level = int(np.argmin(basis.spacings))
    return basis.index.spans[level], basis.levels[level].knots


def evaluate(basis: BasisFunctions, terms: Terms, shift: Array, rows: Array, batch: Batch) -> Array:
    """Smooth fields at a batch.

    Each row has weights on the finest knots, a constant, and the covariates' slopes.
    """
    (span, knots), index = finest(basis), basis.index
    weights = np.zeros((len(rows), basis.rank + 1 + len(shift)))
    weights[:, span], weights[:, basis.rank :] = np.hsplit(rows, [len(knots)])
    points = index.group_embedded(batch.embedded(index.geometry), batch.usable)
    columns = terms.columns(index.geometry, batch)
    return passes.predict(index.pattern, points, columns, np.array(shift), weights, None)


def _scales(smooth: Levels, courses: Array) -> Array:
    """For each slice, its series' variance over the shared one. Bands can differ widely."""
    scales = np.ones(courses.size)
    for course in courses if len(courses) > 1 else ():
        fullest = course[np.argsort(smooth.reduction.counts.used[course])[-3:]].tolist()
        found = [each.rescaled for each in smooth.posteriors.get(fullest) if each is not None]
        scales[course] = np.median(found or 1) or 1
    return scales


def _knots(smooth: Levels, shift: Array, empty: Array, scales: Array) -> da.Array:
    # One variance for all slices, so that a slice of few observations cannot seem exact.
    covariance = replace(smooth.estimation.covariances[0], rescale=False, locality=None)
    graph, width = Graph(tokenize(smooth.token, "knots")), len(finest(smooth.basis)[1]) + len(shift)
    solve = partial(_at_knots, smooth.spec.terms, covariance, shift)
    blocks = [
        graph.add("xrbk-knots", np.full, (1, 2, width), np.nan)
        if skipped
        else graph.add("xrbk-knots", solve, scale, graph.share(smooth.basis), graph.share(sums))
        for skipped, scale, sums in zip(empty, scales, smooth.reduction.sums.items, strict=True)
    ]
    return graph.array(blocks, ((1,) * len(blocks), (2,), (width,)), float)


def _level_knots(
    smooth: Levels, observations: Observations, courses: Array, empty: Array, slopes: int
) -> da.Array:
    """As `_knots`, for fields that are just their series' mean, which leaves all to the places."""
    source, count = observations.source, len(finest(smooth.basis)[1])
    values = np.asarray(source.arrays[VALUE], float).reshape(source.count, -1)
    values = np.ma.masked_invalid(transforms.forward(smooth.spec.terms.transform, values))
    knots = np.zeros((source.count, 2, count + slopes))
    for course in courses:
        own = values[course]
        knots[course, :, :count] = [[own.mean() or 0], [1e-9 * (own.var() or 1)]]
    knots[empty] = np.nan
    return da.from_array(knots, (1, -1, -1))


def _at_knots(
    terms: Terms,
    covariance: Covariance,
    shift: Array,
    scale: float,
    basis: BasisFunctions,
    sums: Sums,
) -> Array:
    """The coarser levels and the constant are folded into the finest level's weights."""
    (span, knots), index = finest(basis), basis.index
    posterior = posterior_at(basis, terms, sums, covariance, True)
    assert posterior
    coarser = posterior.mean.copy()
    coarser[span] = 0
    points, columns = (
        index.group(*index.geometry.coordinates(knots)),
        np.tile(shift, (len(knots), 1)),
    )
    field, variance = posterior.evaluate(index, points, columns.T.copy(), coarser[None], True)
    # The outermost knots may lie beyond a coarser level.
    if (outside := np.isnan(field)).any():
        nearest = cKDTree(knots[~outside]).query(knots[outside])[1]
        field[outside], variance[outside] = field[~outside][nearest], variance[~outside][nearest]
    slopes = posterior.mean[basis.rank + 1 :]
    variance = scale * np.maximum(variance, 1e-6 * variance.max() + 1e-100)
    return np.array(
        [[np.append(field + posterior.mean[span], slopes), np.append(variance, 0 * slopes)]]
    )


def _with_places(
    history: Histories,
    smooth: Fit,
    observations: Observations,
    settings: Settings,
    fit_pattern: Fitter,
) -> Histories:
    source, terms = without(observations.source, smooth.rejected), smooth.spec.terms
    graph, lead = Graph(tokenize(history.knots.name, source.token)), len(source.slices)
    make, basis = partial(_residual_maker, terms, history.shift), graph.share(history.basis)
    makers = [
        [graph.add("xrbk-maker", make, basis, graph.chunk(history.knots, (at, 0, 0)))]
        for at in range(source.count)
    ]
    x, y = (np.asarray(source.arrays[role][(0,) * lead], float) for role in (X, Y))
    places = Places(history.basis.geometry, x.copy(), y.copy())
    chunks = da.core.normalize_chunks("auto", places.shape, _PLACES_IN_BLOCK, np.uint8)
    residuals = source.map(graph, makers, (1,), "float32").reshape(source.count, *places.shape)
    residuals = keep(residuals.rechunk((1, *chunks), method="tasks"), settings.label("Residuals"))
    stride = math.ceil((source.rows / _PLACES_IN_SAMPLE) ** (1 / len(chunks)))
    sample = residuals[(slice(None), *[slice(None, None, stride)] * len(chunks))]
    unseen = [_unseen(residuals[own], places, observations, fit_pattern) for own in history.courses]
    fine = {
        "residuals": residuals,
        "sample": keep(sample.rechunk((1, *[-1] * len(chunks)), method="tasks")),
        "unseen": keep(da.stack(unseen).rechunk((1, 2, *chunks), method="tasks")),
    }
    return replace(history, places=places, fine=fine)


def _residual_maker(
    terms: Terms, shift: Array, basis: BasisFunctions, knots: Array
) -> partial[list[Array]]:
    row = np.insert(knots[0, 0], len(finest(basis)[1]), 0.0)
    return partial(_residuals, basis, terms, shift, row[None])


def _residuals(
    basis: BasisFunctions, terms: Terms, shift: Array, row: Array, batch: Batch
) -> list[Array]:
    values = transforms.forward(terms.transform, batch[VALUE])
    return [values - evaluate(basis, terms, shift, row, batch)[0]]


def _unseen(
    residuals: da.Array, places: Places, observations: Observations, fit_pattern: Fitter
) -> da.Array:
    """The pattern and its variance, kriged into the pixels that no time saw; NaN elsewhere."""
    count = da.isfinite(residuals).sum(axis=0)
    mean = keep(da.where(count > 0, da.nansum(residuals, axis=0) / da.maximum(count, 1), np.nan))
    nothing = da.full((2, *places.shape), np.nan, dtype="float32", chunks=(2, *mean.chunks))
    located = np.isfinite(places.x) & np.isfinite(places.y)
    if (
        not places.pixels
        or not (da.isnan(mean) & located).any()
        or da.isfinite(mean).sum() < _LEAST_PATTERN
    ):
        return nothing
    names = ("lon", "lat") if places.geometry.spherical else ("x", "y")
    dims = observations.dims
    data = xr.Dataset(
        {
            "pattern": xr.Variable(dims, mean).chunk(
                dict(zip(dims, observations.source.chunks, strict=True))
            )
        }
    )
    for name, axis in zip(names, (places.x, places.y), strict=True):
        data.coords[f"/{name}"] = xr.Variable(dims, axis).squeeze()
    options = Settings(
        x=f"/{names[0]}", y=f"/{names[1]}", geometry=places.geometry.name, detail=True,
        variance="constant",
    )  # fmt: skip
    with withheld_warnings():  # that there is no pattern, for one
        fit = fit_pattern(read(data, "pattern", options), options, Purpose())
    wanted = xr.where(data.variables["pattern"].isnull(), 1.0, np.nan)
    query, rows = Query.of(fit.spec, fit.slices, data), partial(Request().rows, Predictive(), False)
    source = query.target.source({WANTED: wanted})
    mean, se = fit.answers(query).map(source, [rows], 2, "pattern", "float32")
    return da.stack([mean, se**2])


def _memories(history: Histories, course: Array, noise: float, period: float | None) -> Memories:
    """Estimate how one series fades, from its fullest stretch and some knots and places."""
    stretch = _stretch(history.times, ~history.empty[course], period)
    times, count = history.times[stretch], len(finest(history.basis)[1])
    thinned = slice(0, count, count // (8 * _SERIES_TO_ESTIMATE) + 1)
    values, errors = history.knots[course[stretch], :, thinned].compute().swapaxes(0, 1)
    level = slice_levels(values, errors)[:, None]
    # Knots far from all data hold nothing of the field's memory.
    best = np.fmin.reduce(errors)
    some = _some(best <= np.quantile(best, 0.5))
    smooth = estimate_temporal_covariance(times, (values - level)[:, some], errors[:, some], period)
    fine = TemporalCovariance(0.0, smooth.season, 0.0, smooth.memory, noise)
    if history.places:
        sample = history.fine["sample"][course[stretch]].compute().reshape(len(times), -1)
        fine = estimate_temporal_covariance(
            times, sample[:, _some(np.isfinite(sample).any(0))].astype(float), None, period
        )
    known = level[np.isfinite(level)]
    return Memories(
        estimate_temporal_covariance(times, level - known.sum() / max(len(known), 1), None, period),
        smooth,
        fine,
    )


def _stretch(times: Array, held: Array, period: float | None) -> Array:
    """The times to estimate from: the fullest run, or short runs at the same phases of cycles."""
    count = min(_TIMES_TO_ESTIMATE, len(times))
    run = np.argmax(np.convolve(held, np.ones(count), "valid")) + np.arange(count)
    if not period or count == len(times) or np.ptp(times[run]) > _CYCLES * period:
        return run
    first = min(times[run[0]], times[-1] - _CYCLES * period)
    among = np.flatnonzero((times >= first) & (times <= first + _CYCLES * period))
    return np.sort(among[np.argsort(times[among] / period * _PHASES % 1)[:count]])


def _some(among: Array) -> Array:
    chosen = np.flatnonzero(among)
    return chosen[:: len(chosen) // _SERIES_TO_ESTIMATE + 1]
