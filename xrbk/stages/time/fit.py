"""The fit with ``time=``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.field import transforms
from xrbk.field.batch import VALUE, X, Y
from xrbk.field.recollection import MEAN
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import UNBOUNDED
from xrbk.io.reading import Target
from xrbk.io.records import Fit, History, Reduction
from xrbk.stages.fit import fit_data, fit_reduction
from xrbk.stages.s1_read import Observations
from xrbk.stages.settings import Settings
from xrbk.stages.time.recall import RECALLED, Moments, knot_tasks, recalled
from xrbk.stages.time.remember import finest, remember

# Between pixels the history at each one holds the detail, so the smooth field can be coarse.
_PIXELS_FOR_EACH_KNOT, _SMOOTH_RANKS = 10, (600, 12_000)


def fit_in_time(
    observations: Observations, settings: Settings, target: Target | None = None
) -> Fit:
    source = observations.source
    fixed = not source.only(X, Y).varies
    alone = _alone(settings)
    if fixed and settings.basis is None and len(observations.dims) > 1:
        rank = int(np.clip(source.rows // _PIXELS_FOR_EACH_KNOT, *_SMOOTH_RANKS))
        alone = replace(alone, max_rank=min(rank, settings.max_rank or rank))
    smooth = fit_data(observations, alone, target)
    history = remember(smooth, observations if fixed else None, settings)
    terms = smooth.spec.terms
    values = keep(anomalies(history, terms, source), settings.label("Anomalies"))
    left = replace(observations, source=replace(source, arrays={**source.arrays, VALUE: values}))
    left = left.with_terms(transform=None, covariates=terms.covariates)
    found = fit_data(left, replace(settings, bounds=UNBOUNDED, warn_of_outliers=False), target)
    return found.on_top_of(history, smooth.predictive)


def anomalies(history: History, terms: Terms, source: Source) -> da.Array:
    """The values on the model's scale, less what the other times imply. NaN in empty slices."""
    moments = Moments(*history.locate(history.positions))
    counted = (moments.positions(history) >= 0).reshape(*source.slices, *[1] * len(source.chunks))
    values = source.chunked(source.arrays[VALUE]).astype(float)
    values = values.map_blocks(partial(transforms.forward, terms.transform), dtype=float)
    return (
        values - recalled(history, terms, moments, source)[RECALLED] + np.where(counted, 0, np.nan)
    )


def fit_sums_in_time(reduction: Reduction, settings: Settings) -> Fit:
    """Sums hold no places, so only what the basis can follow is remembered."""
    history = remember(fit_reduction(reduction, _alone(settings)), None, settings)
    graph = Graph(tokenize(reduction.token, history.token))
    expected = knot_tasks(history, Moments(*history.locate(history.positions)), graph)
    tasks = [
        graph.add("xrbk-anomaly", _less, graph.share(reduction.basis), *pair)
        for pair in zip(reduction.sums.refer(graph), expected, strict=True)
    ]
    left = replace(reduction, sums=PerSlice.lazy(graph, tasks), suspects=())
    return replace(fit_reduction(left, settings), history=history)


def _less(basis: BasisFunctions, sums: Sums, rows: Array) -> Sums:
    (span, knots), weights = finest(basis), np.zeros(basis.rank)
    weights[span] = rows[MEAN, : len(knots)]
    return sums.less(basis.index, weights) if sums.count else sums


def _alone(settings: Settings) -> Settings:
    """For the first fit. The options of estimation are the anomalies'."""
    return replace(
        settings, detail=False, variance="constant", per_slice=False, prior=None, method=None,
        params=None, params_basis=None, rough=True,
    )  # fmt: skip
