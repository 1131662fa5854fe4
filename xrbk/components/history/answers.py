"""The answers of a fit with a history: those for the anomalies, plus what was recalled."""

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
from xrbk.components.history.recall import (
    FINE_DOUBT,
    LASTING,
    RECALLED,
    TREND,
    WIDE_DOUBT,
    Moments,
    anomalies,
    recalled,
)
from xrbk.components.history.state import Histories
from xrbk.field.batch import AREA, REGION, VALUE, Batch
from xrbk.field.grouped import Grouped
from xrbk.field.outputs import Normal, Predictor, Request
from xrbk.field.regions import RegionalMeans
from xrbk.field.transforms import Predictive

_LAGS = 8  # times that a draw's errors are shared over


@dataclass(frozen=True, eq=False)
class RecalledAnswers(Answers):
    fit: Fit
    history: Histories

    extra_parts = ("_pattern",)

    @cached
    def moments(self) -> Moments:
        """The series and the time of each slice that the target asks for."""
        timing, own, slices = self.fit.spec.time, self.fit.slices, self.query.target.slices
        assert timing
        course, time = self.history.locate(self.history.positions)
        if not self.query.own_times:
            return Moments(course, time)
        courses = xr.Variable(own.dims, course.reshape(own.shape)).isel({timing.dim: 0})
        times = slices.coords.variables[timing.name]
        parts = courses, xr.Variable(times.dims, timing.numbers(times))
        return Moments(*(part.set_dims(slices.sizes).values.ravel() for part in parts))

    @property
    def has_data(self) -> Array:
        return self.moments.positions(self.history) >= 0

    @cached
    def anomalies(self) -> Answers:
        """The rest of the chain, with a slice for each moment: its own, or the nearest in time."""
        history, nearest = self.history, []
        course, time = history.locate(history.positions)
        empty = history.empty[list(history.positions)]
        for own, when, held in zip(*self.moments, self.has_data, strict=True):
            distance = np.where((course == own) & ~empty, abs(time - when), np.inf)
            nearest.append(int(np.argmin(distance)))
            if held and distance.min() > 0:
                raise ValueError(
                    "The target has a time that was left out by sel() or isel(). Use the whole "
                    "model, or drop the target's times."
                )
        rest = replace(self.fit, components=self.fit.components[1:]).with_predictive(Predictive())
        return rest.take(nearest, self.query.target.slices).answers(self.query)

    @property
    def token(self) -> str:
        return tokenize(self.fit.token, self.moments)

    @property
    def level_count(self) -> int:
        return self.anomalies.level_count

    @property
    def has_local_variance(self) -> bool:
        covariances = levels_of(self.fit).estimation.covariances
        return any(covariance.local for covariance in covariances)

    def prepared(self, source: Source) -> Source:
        return source.plus(recalled(self.history, self.fit.spec.terms, self.moments, source))

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        make, fields = (
            partial(_Recalled, self.level_count),
            self.anomalies.predictors(graph, source),
        )
        # A slice that counts in the history may still have too few values for a fit of its own.
        shared = levels_of(self.fit).estimation.covariances[0]
        unfitted = self.has_data * (shared.fine_variance + sum(shared.variances))
        return [
            [graph.add("xrbk-field", make, field if held else None, variance) for field in own]
            for own, held, variance in zip(fields, self.has_data, unfitted.tolist(), strict=True)
        ]

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        if not all(map(np.array_equal, self.moments, self.history.locate(self.history.positions))):
            raise ValueError(
                "These are not the model's times. Pass the data that it was fitted to."
            )
        left = anomalies(self.history, self.fit.spec.terms, data)
        return self.anomalies.for_residuals(data.plus({VALUE: left}))

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        """The anomalies' errors, shared between times and scaled to the whole error."""
        target, drawn = self.query.target, self.anomalies.draws(count, seed, dtype)
        source, shape = target.source(), (count, -1, *target.sizes.values())
        rows = partial(Request().rows, Predictive(), False)
        mean, se = self.anomalies.map(source, [rows], 2, "standardise")
        more = self.prepared(source).arrays
        held = self.has_data.reshape(*source.slices, *[1] * len(source.chunks))
        errors = self._in_time(((drawn - mean) / da.maximum(se, 1e-150)).reshape(shape))
        streams = [np.random.default_rng([seed, draw, 2]) for draw in range(count)]
        common = self._in_time(np.array([each.standard_normal(source.count) for each in streams]))
        values = more[RECALLED] + held * mean
        values = values + np.sqrt(held * se**2 + more[FINE_DOUBT]) * errors.reshape(drawn.shape)
        values = values + np.sqrt(more[WIDE_DOUBT]) * common.reshape(count, *held.shape)
        return values.map_blocks(self.fit.predictive.value, dtype=float).astype(dtype)

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        """The smooth error in what was recalled is taken to be one error over the whole slice."""
        if not self.fit.predictive.normal or self.query.binned:
            raise ValueError(
                "With time=, average needs a grid or fixed places, and no transform= or bounds=. "
                "Average the draws of model.simulate() instead."
            )
        found, graph = self.anomalies.means(cells, joint, label), Graph()
        sums = np.zeros((*found.labels.shape, 4))
        for own, each in zip(sums, graph.run(self.prepared(cells).scan(graph, _sums)), strict=True):
            own[np.searchsorted(found.labels[0], each.labels)] = each.extra
        with np.errstate(invalid="ignore"):
            mean, wide, fine = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
            fine = fine / sums[..., 0]
        spread = wide**2 + fine
        if joint:
            spread = wide[:, :, None] * wide[:, None] + fine[:, :, None] * np.eye(wide.shape[1])
        mean[self.has_data] += found.mean[self.has_data]
        spread[self.has_data] += found.spread[self.has_data]
        return found._replace(mean=mean, spread=spread)

    def _in_time(self, normals: Lazy) -> Lazy:
        """Independent along their second axis, they come out correlated as the anomalies are."""
        course, time = self.moments
        order = np.lexsort((time, course))
        before = np.arange(len(order))
        before[order[1:]] = order[:-1]
        link = np.zeros(len(order))
        for at in np.flatnonzero((course[before] == course) & (before != np.arange(len(order)))):
            memory = self.history.memories[course[at]].smooth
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


class _Recalled(NamedTuple):
    """One slice's predictor: what the other times imply, plus its anomaly if it has data."""

    levels: int
    anomaly: Predictor | None
    unfitted: float  # the anomaly's variance, if it has no predictor

    def mean(self, batch: Batch) -> Array:
        return self.normal(batch).mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        if self.anomaly:
            own = self.anomaly.normal(batch, parts)
        else:
            zero = np.where(batch.usable, 0.0, np.nan)
            own = Normal(
                zero, zero, self.unfitted, 1.0, np.tile(zero, (self.levels * parts, 1)), zero
            )
        return own._replace(
            mean=own.mean + batch[RECALLED],
            smooth=own.smooth + batch[WIDE_DOUBT],
            fine=own.fine + batch[FINE_DOUBT],
            borrowed=batch[RECALLED] - batch[TREND],
            extras=(batch[LASTING] + 0 * own.mean,) * parts,
        )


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
