"""Each observation against its prediction from all the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrbk._support import Array, Labelled
from xrbk.chain.fit import Fit
from xrbk.chain.outliers import keys_of
from xrbk.chain.query import Query
from xrbk.field import transforms
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, Batch
from xrbk.field.cell_means import INDEPENDENT
from xrbk.field.outputs import Field
from xrbk.io.reading import units
from xrbk.io.reading.conventions import as_dataset
from xrbk.io.reading.variables import numeric
from xrbk.jobs.labels import labelled, output_variable


def residuals(fit: Fit, given: Labelled) -> xr.Dataset:
    """Lazily, the leave-one-out residual and z-score of each value that the fit has seen."""
    spec, data = fit.spec, as_dataset(given, "data")
    query = Query.of(spec, fit.slices, spec.template(data), *spec.labels.values())
    target, named = query.target, {VALUE: spec.name, WEIGHTS: spec.weights, ERROR: spec.error}
    more = {
        role: numeric(target.data, name, "the residuals")
        for role, name in named.items()
        if isinstance(name, str)
    }
    if ERROR in more:
        stated = more[ERROR].attrs.get("units"), spec.attrs.get("units")
        more[ERROR] = units.converted(
            more[ERROR], *stated, f"error={spec.error!r}", difference=True
        )
    dims, value = (*target.slices.dims, *target.dims), more[VALUE]
    expected = target.slices.sizes | target.sizes
    if dict(value.sizes) != expected or (target.convert and target.frame != spec.frame):
        raise ValueError(
            f"{spec.name!r} has sizes {dict(value.sizes)} or other coordinates than the model's "
            "data. Pass the data that it was fitted to; for other data use predict."
        )
    answers, source = fit.answers(query).for_residuals(target.source(more))
    stack = answers.map(source, judges_of(fit), 2, "residuals")
    variables = {
        spec.name + suffix: output_variable(dims, row, spec.attrs_of(suffix)).transpose(*value.dims)
        for row, suffix in zip(stack, ("_residual", "_z"), strict=True)
    }
    return query.restore(labelled(fit, variables, target))


def judges_of(fit: Fit) -> list[LeaveOneOut]:
    """For each slice, the function that gives its residuals and z-scores."""
    return list(map(LeaveOneOut, fit.rejected or [np.empty(0)] * fit.slices.count))


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    rejected: Array  # the keys of the observations that the fit left out

    def __call__(self, field: Field, batch: Batch) -> list[Array]:
        """With leverage h = a'M⁻¹a / v, the residual is r / (1 - h), of variance σ²v / (1 - h)."""
        terms, normal = field.terms, field.normal(batch)
        noise, pooling, scale = field.noise
        own = noise.variance(batch)
        shared, share = pooling or INDEPENDENT
        variance = shared + share * (1.0 if own is None else own)
        residual = transforms.forward(terms.transform, batch[VALUE]) - normal.mean
        with np.errstate(invalid="ignore", divide="ignore"):
            left = np.maximum(1 - normal.leverage / variance, 1e-12)
            spread = scale * variance * normal.factor**2
            outside = np.isin(keys_of(batch), self.rejected) if len(self.rejected) else False
            residual = np.where(outside, residual, residual / left)
            return [
                residual,
                residual / np.sqrt(np.where(outside, spread + normal.smooth, spread / left)),
            ]
