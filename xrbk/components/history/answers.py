"""This module gives the answers of a fit with a history, at any places and times.

    mean     = the temporal prediction + the kriged anomaly
    variance = the anomaly's kriging variance + the smooth field's excess + the detail's excess

The excess variances are defined in the package's docstring. A time without data has no anomaly, and
its excess is then the whole variance of the temporal prediction. Draws and regional means take the
smooth field's excess as one error over the whole slice, which is cautious, and the detail's as
independent from place to place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse as sp
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array, Lazy, cached
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit
from xrbk.components.global_levels import levels_of
from xrbk.components.history.smoother_tasks import (
    DETAIL_EXCESS,
    SMOOTH_EXCESS,
    TEMPORAL_MEAN,
    TEMPORAL_PATTERN,
    TEMPORAL_TREND,
    anomalies,
    temporal_prediction,
)
from xrbk.components.history.state import HistoryState, SeriesTimes
from xrbk.field.batch import AREA, REGION, VALUE, Batch
from xrbk.field.grouped import Grouped
from xrbk.field.outputs import Normal, Predictor, Request
from xrbk.field.regions import RegionalMeans
from xrbk.field.transforms import Predictive

_LAGS = 8  # times over which a draw's errors are correlated. Set by judgement.


@dataclass(frozen=True, eq=False)
class HistoryAnswers(Answers):
    """These answers add the temporal prediction to the answers of the rest of the chain."""

    fit: Fit
    state: HistoryState

    extra_parts = ("_pattern",)

    @cached
    def wanted(self) -> SeriesTimes:
        """The series and the time of each slice that the target asks for."""
        fitted = self.state.selected_slices()
        if not self.query.own_times:
            return fitted
        # The target's times are crossed with the model's series.
        timing = self.fit.spec.time
        assert timing
        series = xr.Variable(self.fit.slices.dims, fitted.series.reshape(self.fit.slices.shape))
        series = series.isel({timing.dim: 0})
        slices = self.query.target.slices
        labels = slices.coords.variables[timing.name]
        times = xr.Variable(labels.dims, timing.numbers(labels))
        return SeriesTimes(
            series.set_dims(slices.sizes).values.ravel(),
            times.set_dims(slices.sizes).values.ravel(),
        )

    @property
    def has_data(self) -> Array:
        """Whether each wanted slice has data, and so an anomaly."""
        return self.state.has_data(self.wanted)

    @cached
    def of_anomalies(self) -> Answers:
        """The answers of the rest of the chain, with one slice for each wanted one.

        A time without data gets the nearest with data. That one's mean is not used, but its draws
        lend their correlation in space.
        """
        fitted = self.state.selected_slices()
        empty = self.state.empty[list(self.state.selected)]
        nearest = []
        for series, time, has_data in zip(*self.wanted, self.has_data, strict=True):
            lags = np.where((fitted.series == series) & ~empty, abs(fitted.time - time), np.inf)
            if has_data and lags.min() > 0:
                raise ValueError(
                    "The target has a time that was left out by sel() or isel(). Use the whole "
                    "model, or drop the target's times."
                )
            nearest.append(int(np.argmin(lags)))
        anomaly_fit = replace(self.fit, components=self.fit.components[1:])
        anomaly_fit = anomaly_fit.with_predictive(Predictive())
        return anomaly_fit.take(nearest, self.query.target.slices).answers(self.query)

    @property
    def token(self) -> str:
        return tokenize(self.fit.token, self.wanted)

    @property
    def level_count(self) -> int:
        return self.of_anomalies.level_count

    @property
    def has_local_variance(self) -> bool:
        covariances = levels_of(self.fit).estimation.covariances
        return any(covariance.local for covariance in covariances)

    def prepared(self, source: Source) -> Source:
        """Return the source with the arrays of the temporal prediction."""
        terms = self.fit.spec.terms
        return source.plus(temporal_prediction(self.state, terms, self.wanted, source))

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        make = partial(_SumPredictor, self.level_count)
        anomaly_predictors = self.of_anomalies.predictors(graph, source)
        # A slice that counts in the history may still have too few values for a fit of its own.
        covariance = levels_of(self.fit).estimation.covariances[0]
        prior_variance = float(covariance.fine_variance + sum(covariance.variances))
        by_slice = []
        for by_chunk, has_data in zip(anomaly_predictors, self.has_data, strict=True):
            if has_data:
                tasks = [graph.add("xrbk-field", make, task, prior_variance) for task in by_chunk]
            else:
                tasks = [graph.add("xrbk-field", make, None, 0.0) for _ in by_chunk]
            by_slice.append(tasks)
        return by_slice

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        if not all(map(np.array_equal, self.wanted, self.state.selected_slices())):
            raise ValueError(
                "These are not the model's times. Pass the data that it was fitted to."
            )
        values = anomalies(self.state, self.fit.spec.terms, data)
        return self.of_anomalies.for_residuals(data.plus({VALUE: values}))

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        """Return draws of mean + √(anomaly's variance + detail's excess) u + √(smooth excess) w.

        u is the standardised error of a draw of the anomaly, and w is one normal number for a whole
        slice. Both are correlated in time.
        """
        target = self.query.target
        anomaly_draws = self.of_anomalies.draws(count, seed, dtype)
        source = target.source()
        mean_and_error = partial(Request().rows, Predictive(), False)
        mean, standard_error = self.of_anomalies.map(source, [mean_and_error], 2, "standardise")
        temporal = self.prepared(source).arrays
        has_data = self.has_data.reshape(*source.slices, *[1] * len(source.chunks))

        u = (anomaly_draws - mean) / da.maximum(standard_error, 1e-150)
        u = self._correlated_in_time(u.reshape((count, -1, *target.sizes.values())))
        u = u.reshape(anomaly_draws.shape)
        streams = [np.random.default_rng([seed, draw, 2]) for draw in range(count)]
        normals = np.array([stream.standard_normal(source.count) for stream in streams])
        w = self._correlated_in_time(normals).reshape(count, *has_data.shape)

        values = temporal[TEMPORAL_MEAN] + has_data * mean
        values = values + np.sqrt(has_data * standard_error**2 + temporal[DETAIL_EXCESS]) * u
        values = values + np.sqrt(temporal[SMOOTH_EXCESS]) * w
        return values.map_blocks(self.fit.predictive.value, dtype=float).astype(dtype)

    def _correlated_in_time(self, normals: Lazy) -> Lazy:
        """Give independent normals e, as (draw, wanted slice, ...), the anomalies' correlation.

        The autoregression x(t) = ρ x(the time before) + √(1 - ρ²) e(t) is written out as a sum over
        lags, so that it stays lazy. The last lag takes all the variance that is left.
        """
        previous, correlation = self._steps_back()
        lagged = np.arange(len(previous))  # the slice that lies so many lags before each
        carried = np.ones(len(previous))  # the product of ρ over those lags
        terms = []
        for lag in range(_LAGS):
            is_last = lag == _LAGS - 1
            weights = carried if is_last else carried * np.sqrt(1 - correlation[lagged] ** 2)
            if weights.any():
                terms.append(normals[:, lagged] * weights.reshape(-1, *[1] * (normals.ndim - 2)))
            carried = carried * correlation[lagged]
            lagged = previous[lagged]
        return sum(terms[1:], terms[0])

    def _steps_back(self) -> tuple[Array, Array]:
        """Return the index of the wanted slice before each, and their correlation ρ.

        ρ is that of the smooth field without its persistent pattern, and zero at a series' start.
        """
        series, time = self.wanted
        order = np.lexsort((time, series))
        previous = np.arange(len(order))
        previous[order[1:]] = order[:-1]
        follows_another = (series[previous] == series) & (previous != np.arange(len(order)))
        correlation = np.zeros(len(order))
        for index in np.flatnonzero(follows_another):
            covariance = self.state.covariances[series[index]].smooth_field
            lag = time[index] - time[previous[index]]
            fast_share = covariance.fast / (covariance.fast + covariance.noise)
            correlation[index] = fast_share * np.exp(-lag / covariance.fast_time)
        return previous, correlation

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        """Return the regional means of the temporal prediction, plus those of the anomalies."""
        if not self.fit.predictive.normal or self.query.binned:
            raise ValueError(
                "With time=, average needs a grid or fixed places, and no transform= or bounds=. "
                "Average the draws of model.simulate() instead."
            )
        of_anomalies = self.of_anomalies.means(cells, joint, label)
        graph = Graph()
        by_slice = graph.run(self.prepared(cells).scan(graph, _sum_over_regions))
        sums = np.zeros((*of_anomalies.labels.shape, 4))  # (slice, region, sum)
        for slice_sums, grouped in zip(sums, by_slice, strict=True):
            slice_sums[np.searchsorted(of_anomalies.labels[0], grouped.labels)] = grouped.extra
        area, mean_sum, smooth_error_sum, detail_variance_sum = np.moveaxis(sums, -1, 0)
        with np.errstate(invalid="ignore"):
            mean = mean_sum / area
            smooth_error = smooth_error_sum / area
            detail_variance = detail_variance_sum / area / area

        if joint:
            shared = smooth_error[:, :, None] * smooth_error[:, None]
            spread = shared + detail_variance[:, :, None] * np.eye(area.shape[1])
        else:
            spread = smooth_error**2 + detail_variance
        has_data = self.has_data
        mean[has_data] += of_anomalies.mean[has_data]
        spread[has_data] += of_anomalies.spread[has_data]
        return of_anomalies._replace(mean=mean, spread=spread)


class _SumPredictor(NamedTuple):
    """This predicts one slice: the temporal prediction, which a batch brings, plus the anomaly."""

    level_count: int
    anomaly: Predictor | None
    unfitted_variance: float  # of the anomaly, if it has no predictor

    def mean(self, batch: Batch) -> Array:
        """Return the mean at a batch of targets."""
        return self.normal(batch).mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the mean and the variance. The persistent pattern is among the ``parts``."""
        if self.anomaly:
            anomaly = self.anomaly.normal(batch, parts)
        else:
            zero = np.where(batch.usable, 0.0, np.nan)
            levels = np.tile(zero, (self.level_count if parts else 0, 1))
            anomaly = Normal(zero, zero, self.unfitted_variance, 1.0, levels, zero)
        pattern = batch[TEMPORAL_PATTERN] + 0 * anomaly.mean  # NaN where the mean is
        return anomaly._replace(
            mean=anomaly.mean + batch[TEMPORAL_MEAN],
            smooth_variance=anomaly.smooth_variance + batch[SMOOTH_EXCESS],
            fine_variance=anomaly.fine_variance + batch[DETAIL_EXCESS],
            borrowed=batch[TEMPORAL_MEAN] - batch[TEMPORAL_TREND],
            extras=(pattern,) if parts else (),
        )


def _sum_over_regions(batch: Batch) -> Grouped:
    """Return each region's Σa, Σa × mean, Σa × √(smooth excess) and Σa² × detail's excess.

    The sums are over a batch's cells, and a is a cell's area.
    """
    batch = batch.subset(batch.usable)
    area = batch[AREA]
    smooth_error = np.sqrt(np.maximum(batch[SMOOTH_EXCESS], 0))
    columns = [
        area,
        area * batch[TEMPORAL_MEAN],
        area * smooth_error,
        area * (area * batch[DETAIL_EXCESS]),
    ]
    no_basis_functions = sp.csr_array((batch.size, 0))
    return Grouped.of(batch[REGION], no_basis_functions, np.column_stack(columns))
