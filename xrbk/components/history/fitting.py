"""The fit with ``time=``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.per_slice import PerSlice
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Reduction, as_fit, fit_reduction
from xrbk.components.history.component import History
from xrbk.components.history.recall import Moments, anomalies, knot_tasks
from xrbk.components.history.recollection import MEAN
from xrbk.components.history.remember import finest, remember
from xrbk.components.history.sites import by_site
from xrbk.field.batch import VALUE, X, Y
from xrbk.field.sums import Sums
from xrbk.field.transforms import UNBOUNDED

# Between pixels the history at each one holds the detail, so the smooth field can be coarse.
_PIXELS_FOR_EACH_KNOT, _SMOOTH_RANKS = 10, (600, 12_000)


def fit_in_time(
    in_space: Fitter,
    fit_pattern: Fitter,
    observations: Observations,
    settings: Settings,
    purpose: Purpose,
) -> Fit:
    """Fit the slices alone, remember them, and fit what the other times leave of each."""
    # The other times need each slice's fit at its observations too, and not only in its gaps.
    purpose = Purpose(purpose.outline)
    observations = by_site(observations, settings)
    fixed = not observations.source.only(X, Y).varies
    if fixed and settings.robust:
        clean = observations.without_spikes().source
        observations = observations.with_values(keep(clean.chunked(clean.arrays[VALUE])))
    source = observations.source
    alone = _alone(settings)
    if fixed and settings.basis is None and len(observations.dims) > 1:
        rank = int(np.clip(source.rows // _PIXELS_FOR_EACH_KNOT, *_SMOOTH_RANKS))
        alone = replace(alone, max_rank=min(rank, settings.max_rank or rank))
    smooth = in_space(observations, alone, purpose)
    history = remember(smooth, observations if fixed else None, settings, fit_pattern)
    terms = smooth.spec.terms
    values = keep(anomalies(history, terms, source), settings.label("Anomalies"))
    left = observations.with_values(values).with_terms(transform=None, covariates=terms.covariates)
    found = in_space(left, replace(settings, bounds=UNBOUNDED, warn_of_outliers=False), purpose)
    found = found.with_predictive(smooth.predictive)
    return replace(found, components=(History(history), *found.components))


def fit_sums_in_time(reduction: Reduction, settings: Settings) -> Fit:
    """Sums hold no places, so only what the basis can follow is remembered."""
    smooth = as_fit(fit_reduction(reduction, _alone(settings)))
    history = remember(smooth, None, settings, None)
    graph = Graph(tokenize(reduction.token, history.token))
    expected = knot_tasks(history, Moments(*history.locate(history.positions)), graph)
    tasks = [
        graph.add("xrbk-anomaly", _less, graph.share(reduction.basis), *pair)
        for pair in zip(reduction.sums.refer(graph), expected, strict=True)
    ]
    spec = reduction.spec.with_transform(None)
    left = replace(reduction, spec=spec, sums=PerSlice.lazy(graph, tasks), suspects=(), source=None)
    found = as_fit(fit_reduction(left, replace(settings, bounds=UNBOUNDED)))
    found = found.with_predictive(smooth.predictive)
    return replace(found, components=(History(history), *found.components))


def _less(basis: BasisFunctions, sums: Sums, rows: Array) -> Sums:
    (span, knots), weights = finest(basis), np.zeros(basis.rank)
    weights[span] = rows[MEAN, : len(knots)]
    return sums.less(basis.index, weights) if sums.count else sums


def _alone(settings: Settings) -> Settings:
    """The settings of the first fit, which only has to give each slice a smooth field."""
    return replace(
        settings, detail=False, variance="constant", per_slice=False, prior=None, method=None,
        params=None, params_basis=None, rough=True,
    )  # fmt: skip
