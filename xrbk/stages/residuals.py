"""Each observation against its leave-one-out prediction, and the robust fit that this allows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field import transforms
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.cell_means import INDEPENDENT, Pooling
from xrbk.field.outputs import Field
from xrbk.field.sample import lottery
from xrbk.io import cf, units
from xrbk.io.conventions import as_dataset
from xrbk.io.reading import only_variable
from xrbk.io.records import Fit
from xrbk.io.variables import numeric
from xrbk.stages.fields import SliceTasks, needed_tiles
from xrbk.stages.s8_predict import labelled, output_variable

_OUTLIER, _SUSPECT = 6.0, 3.0  # in the z-scores' own robust spread, and as they are
_BINS = np.geomspace(1e-4, 1e2, 400)


def residuals(fit: Fit, given: Any) -> xr.Dataset:
    spec, data = fit.spec, as_dataset(given, "data")
    named = {VALUE: spec.name, WEIGHTS: spec.weights, ERROR: spec.error}
    more = {
        role: numeric(data, name, "the residuals")
        for role, name in named.items()
        if isinstance(name, str)
    }
    if ERROR in more:
        stated = more[ERROR].attrs.get("units"), spec.attrs.get("units")
        more[ERROR] = units.converted(
            more[ERROR], *stated, f"error={spec.error!r}", difference=True
        )
    target = spec.target(only_variable(data, spec.name, spec.labels.values()), fit.slices)
    dims, value = (*fit.slices.dims, *target.dims), more[VALUE]
    expected = fit.slices.sizes | target.sizes
    if dict(value.sizes) != expected or (target.convert and target.frame != spec.frame):
        raise ValueError(
            f"{spec.name!r} has sizes {dict(value.sizes)} or other coordinates than the model's "
            "data. Pass the data that it was fitted to; for other data use predict."
        )
    source = target.source(more)
    graph = Graph(tokenize(fit.token, "residuals", source.token))
    makers = [
        [
            graph.add("xrbk-maker", partial(_maker, _judge(fit, at)), field)
            for field in SliceTasks(fit, graph, at, needed).by_chunk
        ]
        for at, needed in enumerate(needed_tiles(fit, source))
    ]
    attrs = partial(
        cf.variable_attrs, spec.name, spec.attrs, with_se=False, transform=spec.terms.transform
    )
    stack = source.map(graph, makers, (2,), "float64")
    variables = {
        spec.name + suffix: output_variable(dims, stack[row], attrs(suffix)).transpose(*value.dims)
        for row, suffix in enumerate(("_residual", "_z"))
    }
    return labelled(fit, variables, target)


def _judge(fit: Fit, position: int) -> _LeaveOneOut:
    rejected = fit.rejected[position] if fit.rejected else np.empty(0)
    return _LeaveOneOut(fit.estimation.covariance(position).pooling, rejected)


def _maker(judge: _LeaveOneOut, field: Field | None) -> Any:
    return 2 if field is None else partial(judge, field)


def _keys(batch: Batch) -> Array:
    return lottery(batch[X], batch[Y], batch[VALUE], seed=0)


@dataclass(frozen=True, eq=False)
class _LeaveOneOut:
    pooling: Pooling | None
    rejected: Array  # the keys of the observations that the fit left out

    def __call__(self, field: Field, batch: Batch) -> list[Array]:
        """With leverage h = a'M⁻¹a / v, the residual is r / (1 - h), of variance σ²v / (1 - h)."""
        terms, normal = field.terms, field.normal(batch)
        noise, pooling, scale = terms.noise, self.pooling, field.posterior.scale
        if field.stages:
            stage = field.stages[-1]
            noise, pooling, scale = replace(noise, held=stage.held), stage.pooling, stage.scale
        own = noise.variance(batch)
        shared, share = pooling or INDEPENDENT
        variance = shared + share * (1.0 if own is None else own)
        residual = transforms.forward(terms.transform, batch[VALUE]) - normal.mean
        with np.errstate(invalid="ignore", divide="ignore"):
            left = np.maximum(1 - normal.leverage / variance, 1e-12)
            spread = scale * variance * normal.factor**2
            outside = np.isin(_keys(batch), self.rejected) if len(self.rejected) else False
            residual = np.where(outside, residual, residual / left)
            return [
                residual,
                residual / np.sqrt(np.where(outside, spread + normal.smooth, spread / left)),
            ]


@dataclass(frozen=True, eq=False)
class _Suspects:
    keys: Array
    sizes: Array  # their |z|
    histogram: Array  # of all |z|

    @classmethod
    def of(cls, judge: _LeaveOneOut, batch: Batch, field: Field | None) -> _Suspects:
        sizes = abs(judge(field, batch)[1]) if field else np.full(batch.size, np.nan)
        histogram = np.bincount(
            np.searchsorted(_BINS[:-1], sizes[np.isfinite(sizes)]), minlength=len(_BINS)
        )
        return cls(_keys(batch.subset(sizes > _SUSPECT)), sizes[sizes > _SUSPECT], histogram)

    def __add__(self, other: _Suspects) -> _Suspects:
        keys, sizes = np.append(self.keys, other.keys), np.append(self.sizes, other.sizes)
        return _Suspects(keys, sizes, self.histogram + other.histogram)

    @property
    def outliers(self) -> Array:
        below = np.cumsum(self.histogram)
        spread = _BINS[np.searchsorted(below, 0.8 * below[-1])] / 1.2816
        return np.unique(self.keys[self.sizes > _OUTLIER * spread])


def find_outliers(fit: Fit, source: Source, label: str | None) -> tuple[Array, ...]:
    """The keys of each slice's outliers. Those that the fit left out are judged again."""
    graph, totals = Graph(), []
    for at, needed in enumerate(needed_tiles(fit, source)):
        find, fields = (
            partial(_Suspects.of, _judge(fit, at)),
            SliceTasks(fit, graph, at, needed).by_chunk,
        )
        totals.append(graph.total(source.scan_with(graph, find, at, fields)))
    return tuple(each.outliers for each in graph.run(totals, label))


def without(source: Source, rejected: tuple[Array, ...]) -> Source:
    """The data with those observations missing."""
    if not rejected:
        return source
    graph = Graph(tokenize(source.token, rejected))
    makers = [[graph.share(partial(_masked, keys))] for keys in rejected]
    values = source.only(X, Y, VALUE).map(graph, makers, (1,), "float64")[0]
    return replace(source, arrays={**source.arrays, VALUE: values})


def _masked(rejected: Array, batch: Batch) -> list[Array]:
    return [np.where(np.isin(_keys(batch), rejected), np.nan, batch[VALUE])]
