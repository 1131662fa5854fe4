"""Maps, draws, regional means and residuals of a fit with a history."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
import xarray as xr
from dask.base import tokenize

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field.batch import AREA, REGION, VALUE, WANTED, Batch
from xrbk.field.grouped import Grouped
from xrbk.field.outputs import Field, Normal, Request
from xrbk.field.transforms import Predictive
from xrbk.io.conventions import as_dataset
from xrbk.io.reading import only_variable
from xrbk.io.records import Fit
from xrbk.io.variables import numeric
from xrbk.stages import average as averaging
from xrbk.stages import residuals as judging
from xrbk.stages import simulate as simulating
from xrbk.stages.fields import SliceTasks, makers_of, needed_tiles
from xrbk.stages.s8_predict import labelled, map_of, output_variable
from xrbk.stages.time.asking import Asked
from xrbk.stages.time.fit import anomalies
from xrbk.stages.time.recall import FINE_DOUBT, LASTING, RECALLED, TREND, WIDE_DOUBT, recalled

_LAGS = 8  # times that a draw's errors are shared over


def predict(
    fit: Fit, where: Any, request: Request, dtype: Any, wanted: xr.Variable | None = None
) -> xr.Dataset:
    asked = Asked.of(fit.spec, fit.slices, where)
    local = any(each.local for each in fit.estimation.covariances)
    layout = request.layout(len(fit.spacings), local) | (
        {"_pattern": None} if request.parts else {}
    )
    source = asked.target.source(None if wanted is None else {WANTED: wanted})
    rows = sum(size or 1 for size in layout.values())
    make = partial(_rows, request, fit.predictive, local, len(fit.spacings))
    stack = stacked(fit, asked, source, make, rows, dtype, repr(request))
    return asked.restore(map_of(fit, asked.target, request, layout, stack))


def _with_recalled(fit: Fit, asked: Asked, source: Source) -> Source:
    assert fit.history
    more = recalled(fit.history, fit.spec.terms, asked.moments(fit), source)
    return replace(source, arrays={**source.arrays, **more})


def _has_data(fit: Fit, asked: Asked) -> Array:
    assert fit.history
    return asked.moments(fit).positions(fit.history) >= 0


def stacked(
    fit: Fit, asked: Asked, source: Source, make: Any, rows: int, dtype: Any, key: str
) -> Any:
    """``make(field, batch)`` for each slice, where one without data has no field."""
    view, whole = asked.view(fit), _with_recalled(fit, asked, source)
    graph = Graph(tokenize(fit.token, key, whole.token, np.dtype(dtype).name))
    count, makers = source.chunk_count if fit.detail else 1, []
    for at, (needed, held) in enumerate(
        zip(needed_tiles(view, source), _has_data(fit, asked), strict=True)
    ):
        fields = SliceTasks(view, graph, at, needed).by_chunk if held else [None] * count
        makers.append([graph.add("xrbk-maker", partial(partial, make), own) for own in fields])
    return whole.map(graph, makers, (rows,), dtype)


def _anomaly(field: Field | None, batch: Batch, levels: int) -> Normal:
    if field:
        return field.normal(batch, bool(levels))
    zero = np.where(batch.usable, 0.0, np.nan)
    return Normal(zero, zero, 0.0, 1.0, np.tile(zero, (levels, 1)), zero)


def normal_at(field: Field | None, batch: Batch, levels: int) -> Normal:
    own = _anomaly(field, batch, levels)
    return own._replace(
        mean=own.mean + batch[RECALLED],
        smooth=own.smooth + batch[WIDE_DOUBT],
        fine=own.fine + batch[FINE_DOUBT],
    )


def _rows(
    request: Request,
    predictive: Predictive,
    local: bool,
    levels: int,
    field: Field | None,
    batch: Batch,
) -> list[Array]:
    normal = normal_at(field, batch, levels * request.parts)
    rows = request.rows_of(normal, predictive, local)
    if request.parts:
        trend, spatial = 1 + request.se, batch[RECALLED] - batch[TREND]
        rows[trend], rows[trend + 1] = rows[trend] - spatial, rows[trend + 1] + spatial
        rows.append(batch[LASTING] + 0 * normal.mean)
    return rows


def simulate(fit: Fit, where: Any, draws: int, seed: int | None, dtype: Any) -> xr.Dataset:
    """The anomalies' errors, standardised, shared between times, and scaled to the whole error."""
    asked = Asked.of(fit.spec, fit.slices, where)
    target, view, name = asked.target, asked.view(fit), fit.spec.name
    drawn, seed = simulating.drawn(view, target, draws, seed, dtype)
    source, shape = target.source(), (draws, -1, *target.sizes.values())
    graph = Graph(tokenize(view.token, "standardise", source.token))
    makers = makers_of(view, graph, source, partial(partial, _moments))
    mean, se = source.map(graph, makers, (2,), "float64")
    more = _with_recalled(fit, asked, source).arrays
    held = _has_data(fit, asked).reshape(*source.slices, *[1] * len(source.chunks))
    errors = _in_time(fit, asked, ((drawn - mean) / da.maximum(se, 1e-150)).reshape(shape))
    streams = [np.random.default_rng([seed, draw, 2]) for draw in range(draws)]
    common = _in_time(
        fit, asked, np.array([each.standard_normal(source.count) for each in streams])
    )
    values = more[RECALLED] + held * mean
    values = values + np.sqrt(held * se**2 + more[FINE_DOUBT]) * errors.reshape(drawn.shape)
    values = values + np.sqrt(more[WIDE_DOUBT]) * common.reshape(draws, *held.shape)
    values = values.map_blocks(fit.predictive.value, dtype=float).astype(dtype)
    variable = output_variable(("draw", *target.slices.dims, *target.dims), values, fit.spec.attrs)
    out = labelled(fit, {name: variable}, target).assign_coords(draw=np.arange(draws))
    return asked.restore(out.assign_attrs(xrbk_seed=seed))


def _moments(field: Field | None, batch: Batch) -> list[Array]:
    normal = _anomaly(field, batch, 0)
    return [normal.mean, normal.se]


def _in_time(fit: Fit, asked: Asked, normals: Any) -> Any:
    """Independent along their second axis, they come out correlated as the anomalies are."""
    assert fit.history
    course, time = asked.moments(fit)
    order = np.lexsort((time, course))
    before = np.arange(len(order))
    before[order[1:]] = order[:-1]
    link = np.zeros(len(order))
    for at in np.flatnonzero((course[before] == course) & (before != np.arange(len(order)))):
        memory = fit.history.memories[course[at]].smooth
        share = memory.fast / (memory.fast + memory.noise)
        link[at] = share * np.exp(-(time[at] - time[before[at]]) / memory.memory)
    # An autoregression, written out and cut short.
    source, carried, terms = np.arange(len(order)), np.ones(len(order)), []
    for lag in range(_LAGS):
        weight = carried * (np.sqrt(1 - link[source] ** 2) if lag < _LAGS - 1 else 1)
        if weight.any():
            terms.append(normals[:, source] * weight.reshape(-1, *[1] * (normals.ndim - 2)))
        source, carried = before[source], carried * link[source]
    return sum(terms[1:], terms[0])


def average(
    fit: Fit,
    where: Any,
    regions: xr.DataArray | None,
    joint: bool,
    area: xr.DataArray | None,
    progress: bool,
) -> xr.Dataset:
    """The smooth doubt about what was recalled is taken to be the same error everywhere."""
    asked, name = Asked.of(fit.spec, fit.slices, where), fit.spec.name
    if not fit.predictive.normal or asked.binned:
        raise ValueError(
            "With time=, average needs a grid or fixed places, and no transform= or bounds=. "
            "Average the draws of model.simulate() instead."
        )
    source = averaging.cells_of(fit, asked.target, regions, area)
    out, graph = averaging.means_over(asked.view(fit), source, joint, progress), Graph()
    sums = np.zeros((source.count, out.sizes["region"], 4))
    for own, each in zip(
        sums, graph.run(_with_recalled(fit, asked, source).scan(graph, _sums)), strict=True
    ):
        own[np.searchsorted(out["region"].values, each.labels)] = each.extra
    with np.errstate(invalid="ignore"):
        mean, wide, fine = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
        fine = fine / sums[..., 0]
    label, held = asked.target.slices.label, asked.target.slices.label(_has_data(fit, asked))
    results = {
        name: out[name].where(held, 0) + label(mean, "region"),
        f"{name}_se": (out[f"{name}_se"].where(held, 0) ** 2 + label(wide**2 + fine, "region"))
        ** 0.5,
    }
    if joint:
        more = wide[:, :, None] * wide[:, None] + fine[:, :, None] * np.eye(wide.shape[1])
        results[f"{name}_covariance"] = out[f"{name}_covariance"].where(held, 0) + label(
            more, "region", "other_region"
        )
    return out.assign({key: out[key].copy(data=each.values) for key, each in results.items()})


def _sums(batch: Batch) -> Grouped:
    batch = batch.subset(batch.usable)
    area = batch[AREA]
    columns = [
        1.0,
        batch[RECALLED],
        np.sqrt(np.maximum(batch[WIDE_DOUBT], 0)),
        area * batch[FINE_DOUBT],
    ]
    extra = np.column_stack([area * each for each in columns])
    return Grouped.of(batch[REGION], sp.csr_array((batch.size, 0)), extra)


def residuals(fit: Fit, given: Any) -> xr.Dataset:
    spec, data = fit.spec, as_dataset(given, "data")
    template = only_variable(data, spec.name, [*spec.labels.values(), spec.time and spec.time.name])
    asked = Asked.of(spec, fit.slices, template, *spec.labels.values())
    target, history = asked.target, fit.history
    assert history
    own = history.locate(history.positions)
    if not all(map(np.array_equal, asked.moments(fit), own)):
        raise ValueError("These are not the model's times. Pass the data that it was fitted to.")
    source = target.source({VALUE: numeric(target.data, spec.name, "the residuals")})
    left = xr.Variable((*target.slices.dims, *target.dims), anomalies(history, spec.terms, source))
    left = left.transpose(*target.data[spec.name].dims)
    return asked.restore(judging.residuals(fit.anomalies, target.data.assign({spec.name: left})))
