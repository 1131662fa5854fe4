"""This module strings together the steps of a fit with ``time=``.

The data are fitted in space twice. The first fit, of each slice alone, gives the smooth fields from
which the temporal model is estimated. The second is of the anomalies: the transformed values less
their prediction from the other times. The model keeps the history and that second fit.
"""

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
from xrbk.components.history.sites import by_site
from xrbk.components.history.smooth_fields import finest_level
from xrbk.components.history.smoother import MEAN
from xrbk.components.history.smoother_tasks import anomalies, knot_tasks
from xrbk.components.history.state import HistoryState
from xrbk.components.history.temporal_model import fit_temporal_model, with_unexplained_variance
from xrbk.field.batch import VALUE, X, Y
from xrbk.field.sums import Sums
from xrbk.field.transforms import UNBOUNDED

# On a grid, each pixel's own series holds the detail, so the smooth field can be coarse. These were
# set by judgement.
_PIXELS_FOR_EACH_KNOT = 10
_SMOOTH_FIELD_RANKS = (600, 12_000)  # the least and the most


def fit_in_time(
    fit_in_space: Fitter,
    fit_pattern: Fitter,
    observations: Observations,
    settings: Settings,
    purpose: Purpose,
) -> Fit:
    """Fit the history, and then the anomalies from it.

    ``fit_in_space`` makes both fits of the slices. ``fit_pattern`` kriges the persistent pattern
    into any pixels that no time saw.
    """
    # The other times need each slice's fit at its observations too, and not only in its gaps.
    purpose = Purpose(purpose.outline)
    observations = by_site(observations, settings)
    places_are_fixed = not observations.source.only(X, Y).varies
    if places_are_fixed and settings.robust:
        despiked = observations.without_spikes().source
        observations = observations.with_values(keep(despiked.chunked(despiked.arrays[VALUE])))

    first_settings = _for_first_fit(settings)
    if places_are_fixed and settings.basis is None and len(observations.dims) > 1:
        rank = int(
            np.clip(
                observations.source.cells_per_slice // _PIXELS_FOR_EACH_KNOT, *_SMOOTH_FIELD_RANKS
            )
        )
        first_settings = replace(first_settings, max_rank=min(rank, settings.max_rank or rank))
    first_fit = fit_in_space(observations, first_settings, purpose)
    at_fixed_places = observations if places_are_fixed else None
    state = fit_temporal_model(first_fit, at_fixed_places, settings, fit_pattern)

    terms = first_fit.spec.terms
    values = keep(anomalies(state, terms, observations.source), settings.label("Anomalies"))
    if places_are_fixed:
        state = with_unexplained_variance(state, values)
    # The anomalies are on the transformed scale already, and the data's bounds do not apply there.
    anomaly_data = observations.with_values(values)
    anomaly_data = anomaly_data.with_terms(transform=None, covariates=terms.covariates)
    anomaly_settings = replace(settings, bounds=UNBOUNDED, warn_of_outliers=False)
    anomaly_fit = fit_in_space(anomaly_data, anomaly_settings, purpose)
    return _chained(state, first_fit, anomaly_fit)


def fit_sums_in_time(reduction: Reduction, settings: Settings) -> Fit:
    """Make the same fit from sums alone. They hold no places, so the history has no detail."""
    if settings.params:
        reduction = reduction.at_fine_variance(settings.params.fine_variance)
    first_levels = fit_reduction(reduction, _for_first_fit(settings))
    reduction = first_levels.reduction  # in which any free σδ² has now been fixed
    first_fit = as_fit(first_levels)
    state = fit_temporal_model(first_fit, None, settings, None)

    graph = Graph(tokenize(reduction.token, state.token))
    predictions = knot_tasks(state, state.selected_slices(), graph)
    anomaly_sums = [
        graph.add("xrbk-anomaly", _sums_of_anomalies, graph.share(reduction.basis), sums, at_knots)
        for sums, at_knots in zip(reduction.sums.refer(graph), predictions, strict=True)
    ]
    anomaly_reduction = replace(
        reduction,
        spec=reduction.spec.with_transform(None),
        sums=PerSlice.lazy(graph, anomaly_sums),
        suspects=(),
        source=None,
    )
    anomaly_fit = as_fit(fit_reduction(anomaly_reduction, replace(settings, bounds=UNBOUNDED)))
    return _chained(state, first_fit, anomaly_fit)


def _for_first_fit(settings: Settings) -> Settings:
    """Return the settings of the first fit, which only has to give each slice a smooth field."""
    return replace(
        settings,
        detail=False,
        variance="constant",
        per_slice=False,
        prior=None,
        method=None,
        params=None,
        params_basis=None,
        rough=True,
    )


def _sums_of_anomalies(basis: BasisFunctions, sums: Sums, prediction: Array) -> Sums:
    """Return a slice's sums with its temporal prediction at the knots taken off the values."""
    if not sums.count:
        return sums
    span, knots = finest_level(basis)
    weights = np.zeros(basis.rank)
    weights[span] = prediction[MEAN, : len(knots)]
    return sums.minus_field(basis.index, weights)


def _chained(state: HistoryState, first_fit: Fit, anomaly_fit: Fit) -> Fit:
    """Put the history before the anomalies' components, with the data's transform and bounds."""
    fit = anomaly_fit.with_predictive(first_fit.predictive)
    return replace(fit, components=(History(state), *fit.components))
