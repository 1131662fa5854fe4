"""This module finds the history's detail, where the places are the same at all times.

    detail(place, time) = g(y) - the slice's own smooth field and trend

The smoother later predicts each place's detail from its other times. A pixel that no time saw has
none to go by, so there the persistent pattern, taken as the mean of the detail over time, is kriged
from the pixels around it. The arrays made here are `HistoryState.detail`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize

from xrbk._support import Array, withheld_warnings
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.source import Maker, Source
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.observations import Observations, read
from xrbk.chain.outliers import without_outliers
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.history.places import Places
from xrbk.components.history.smooth_fields import evaluate, knot_count
from xrbk.components.history.state import HistoryState
from xrbk.field import transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.outputs import Request
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive

# These were set by judgement.
_PLACES_IN_CHUNK = 2**15  # a task of the smoother holds such a chunk for about a hundred times
_PLACES_IN_SAMPLE = 8000
_LEAST_SEEN_PIXELS = 100  # to krige the pattern from


def with_detail(
    state: HistoryState,
    first_fit: Fit,
    observations: Observations,
    settings: Settings,
    fit_pattern: Fitter,
) -> HistoryState:
    """Return the state with the observations' fixed places, and the detail at them."""
    source = without_outliers(observations.source, first_fit.rejected)
    first_slice = (0,) * len(source.slices)
    x = np.array(source.arrays[X][first_slice], float, order="C")
    y = np.array(source.arrays[Y][first_slice], float, order="C")
    places = Places(state.basis.geometry, x, y)
    # With one byte to a place, dask's limit in bytes is a limit in places.
    chunks = normalize_chunks("auto", places.shape, _PLACES_IN_CHUNK, np.uint8)
    dim_count = len(chunks)

    residuals = _lazy_residuals(state, first_fit.spec.terms, source)
    residuals = residuals.reshape(source.count, *places.shape).rechunk((1, *chunks), method="tasks")
    residuals = keep(residuals, settings.label("Residuals"))

    stride = math.ceil((source.cells_per_slice / _PLACES_IN_SAMPLE) ** (1 / dim_count))
    sample = residuals[:, *[slice(None, None, stride)] * dim_count]
    unseen = [
        _pattern_at_unseen(residuals[positions], places, observations, fit_pattern)
        for positions in state.series_positions
    ]
    detail = {
        "residuals": residuals,
        "sample": keep(sample.rechunk((1, *[-1] * dim_count), method="tasks")),
        "unseen": keep(da.stack(unseen).rechunk((1, 2, *chunks), method="tasks")),
    }
    return replace(state, places=places, detail=detail)


def _lazy_residuals(state: HistoryState, terms: Terms, source: Source) -> da.Array:
    """Return each slice's residuals from its own smooth field, as (1, *the source's dims)."""
    graph = Graph(tokenize(state.knots.name, source.token))
    bind = partial(_bind_residuals, terms, state.shift)
    basis = graph.share(state.basis)
    makers = [
        [graph.add("xrbk-maker", bind, basis, graph.chunk(state.knots, (position, 0, 0)))]
        for position in range(source.count)
    ]
    return source.map(graph, makers, (1,), "float32")


def _bind_residuals(terms: Terms, shift: Array, basis: BasisFunctions, knots: Array) -> Maker:
    """Return the function that gives a batch's residuals, from one slice's block of knots."""
    # The constant that `evaluate` expects after the knots is zero, since their values include it.
    field = np.insert(knots[0, 0], knot_count(basis), 0.0)
    return partial(_residuals, basis, terms, shift, field[None])


def _residuals(
    basis: BasisFunctions, terms: Terms, shift: Array, field: Array, batch: Batch
) -> list[Array]:
    """Return a batch's transformed values less a smooth field, as one row."""
    values = transforms.forward(terms.transform, batch[VALUE])
    return [values - evaluate(basis, terms, shift, field, batch)[0]]


def _pattern_at_unseen(
    residuals: da.Array, places: Places, observations: Observations, fit_pattern: Fitter
) -> da.Array:
    """Return the persistent pattern and its variance at the pixels that no time of a series saw.

    ``residuals`` are (time, *places). The result is (2, *places), and NaN at all other places.
    """
    times_seen = da.isfinite(residuals).sum(axis=0)
    mean = da.nansum(residuals, axis=0) / da.maximum(times_seen, 1)
    pattern = keep(da.where(times_seen > 0, mean, np.nan))
    located = np.isfinite(places.x) & np.isfinite(places.y)
    if (
        places.are_pixels
        and (da.isnan(pattern) & located).any()
        and da.isfinite(pattern).sum() >= _LEAST_SEEN_PIXELS
    ):
        return _krige_gaps(pattern, places, observations, fit_pattern)
    return da.full((2, *places.shape), np.nan, dtype="float32", chunks=(2, *pattern.chunks))


def _krige_gaps(
    pattern: da.Array, places: Places, observations: Observations, fit_pattern: Fitter
) -> da.Array:
    """Fit the pattern as a dataset of its own, and return the mean and variance in its gaps."""
    dims = observations.dims
    chunks = dict(zip(dims, observations.source.chunks, strict=True))
    data = xr.Dataset({"pattern": xr.Variable(dims, pattern).chunk(chunks)})
    # The slash keeps these names apart from those of the dims.
    x_name = "/lon" if places.geometry.spherical else "/x"
    y_name = "/lat" if places.geometry.spherical else "/y"
    data.coords[x_name] = xr.Variable(dims, places.x).squeeze()
    data.coords[y_name] = xr.Variable(dims, places.y).squeeze()
    settings = Settings(
        x=x_name, y=y_name, geometry=places.geometry.name, detail=True, variance="constant"
    )
    with withheld_warnings():  # such as that there is no pattern, which is no fault of the data
        fit = fit_pattern(read(data, "pattern", settings), settings, Purpose())

    query = Query.of(fit.spec, fit.slices, data)
    gaps = query.target.source({WANTED: xr.where(data.variables["pattern"].isnull(), 1.0, np.nan)})
    mean_and_error = partial(Request().rows, Predictive(), False)
    mean, standard_error = fit.answers(query).map(gaps, [mean_and_error], 2, "pattern", "float32")
    return da.stack([mean, standard_error**2])
