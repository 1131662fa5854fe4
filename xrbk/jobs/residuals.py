"""``residuals`` compares each observation with its prediction from all the others.

That needs no new fit. Let r be an observation minus the fit there, σ²v the variance of its noise,
and σ²q the posterior variance of the smooth field there. Its *leverage* is h = q / v, and

    leave-one-out residual = r / (1 - h)        with the variance σ²v / (1 - h)

The z-score is that residual over its standard deviation. All are on the model's scale.

A grid model has no leverages. It is solved again without each of a few random folds instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xrbk._support import Array, Labelled, withheld_warnings
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit
from xrbk.chain.outliers import keys_of
from xrbk.chain.query import Query
from xrbk.chain.spec import ModelSpec
from xrbk.components.grid import grid_of, refitted
from xrbk.field import transforms
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.cell_means import INDEPENDENT
from xrbk.field.outputs import Field, Predictor
from xrbk.field.sample import hashed_uniform
from xrbk.field.terms import Terms
from xrbk.io.reading import units
from xrbk.io.reading.conventions import as_dataset
from xrbk.io.reading.variables import numeric
from xrbk.jobs.labels import labelled, output_variable

_FOLDS = 8  # more would be nearer to leaving one out, and slower
_LEAST_FREEDOM = 1e-12  # it keeps 1 - h above zero, where the fit passes through an observation


def residuals(fit: Fit, given: Labelled) -> xr.Dataset:
    """Return the leave-one-out residual and the z-score of each of the fit's data, lazily."""
    spec = fit.spec
    query, answers, source = fitted_data(fit, given)
    target = query.target
    value_dims = target.data[spec.name].dims
    if grid_of(fit):
        rows = _by_folds(fit, query, source)
    else:
        rows = answers.map(source, leave_one_out_by_slice(fit), row_count=2, key="residuals")
    dims = (*target.slices.dims, *target.dims)
    variables = {}
    for row, suffix in zip(rows, ("_residual", "_z"), strict=True):
        variable = output_variable(dims, row, spec.attrs_of(suffix))
        variables[spec.name + suffix] = variable.transpose(*value_dims)
    return query.restore(labelled(fit, variables, target))


def _by_folds(fit: Fit, query: Query, source: Source) -> da.Array:
    """Return the residuals and z-scores from solves that each leave a fold out."""
    places = [source.chunked(source.arrays[role]) for role in (X, Y, VALUE)]
    folds = da.map_blocks(_fold_of, *places, dtype=np.int8, chunks=places[-1].chunks)
    rows = da.full((2, *folds.shape), np.nan, chunks=(2, *folds.chunks))
    for fold in range(_FOLDS):
        training = source.plus({VALUE: da.where(folds == fold, np.nan, places[-1])})
        with withheld_warnings():  # the fit has given them
            answers = refitted(fit, training).answers(query)
            compare = partial(_against_prediction, fit.spec.terms)
            rows = da.where(folds == fold, answers.map(source, [compare], 2, "residuals"), rows)
    return rows


def _fold_of(*places: Array) -> Array:
    """Return the fold of each observation, which its place and its value decide."""
    columns = np.broadcast_arrays(*places)
    lots = hashed_uniform(*(column.ravel() for column in columns), seed=0)
    return (_FOLDS * lots).astype(np.int8).reshape(columns[0].shape)


def _against_prediction(terms: Terms, predictor: Predictor, batch: Batch) -> list[Array]:
    """Return the residuals and the z-scores of observations that the predictor has not seen."""
    normal = predictor.normal(batch)
    inverse_weight, error_variance = terms.noise.parts(batch)
    residual = transforms.forward(terms.transform, batch[VALUE]) - normal.mean
    # An error that the observation shares with the others is in neither's difference.
    independent_variance = np.maximum(error_variance - normal.shared_variance, 0)
    variance = normal.smooth_variance - normal.shared_variance + independent_variance
    with np.errstate(invalid="ignore", divide="ignore"):
        return [residual, residual / np.sqrt(variance + normal.fine_variance * inverse_weight)]


def fitted_data(fit: Fit, given: Labelled) -> tuple[Query, Answers, Source]:
    """Read the data that a fit was made from again, as the values that its levels fitted."""
    spec = fit.spec
    data = as_dataset(given, "data")
    query = Query.of(spec, fit.slices, spec.template(data), *spec.labels.values())
    target = query.target
    observed = _values_and_noise(spec, target.data)
    values = observed[VALUE]
    has_other_sizes = dict(values.sizes) != target.slices.sizes | target.sizes
    has_other_coordinates = target.convert is not None and target.frame != spec.frame
    if has_other_sizes or has_other_coordinates:
        raise ValueError(
            f"{spec.name!r} has sizes {dict(values.sizes)} or other coordinates than the model's "
            "data. Pass the data that it was fitted to; for other data use predict."
        )

    answers, source = fit.answers(query).for_residuals(target.source(observed))
    return query, answers, source


def _values_and_noise(spec: ModelSpec, data: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the data's values, and any weights and errors, by role."""
    names = {VALUE: spec.name, WEIGHTS: spec.weights, ERROR: spec.error}
    variables = {
        role: numeric(data, name, "the residuals")
        for role, name in names.items()
        if isinstance(name, str)
    }
    if ERROR in variables:
        error_units = variables[ERROR].attrs.get("units")
        value_units = spec.attrs.get("units")
        variables[ERROR] = units.converted(
            variables[ERROR], error_units, value_units, f"error={spec.error!r}", difference=True
        )
    return variables


def leave_one_out_by_slice(fit: Fit) -> list[LeaveOneOut]:
    """Return, for each slice, the function that gives its residuals and z-scores."""
    rejected_by_slice = fit.rejected or [np.empty(0)] * fit.slices.count
    return [LeaveOneOut(rejected) for rejected in rejected_by_slice]


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """This function gives the residuals and the z-scores of one slice, a batch at a time."""

    rejected: Array  # the keys of the outliers that robust=True left out of the fit

    def __call__(self, field: Field, batch: Batch) -> list[Array]:
        """Return the batch's residuals and z-scores, by the equations at the top of the module."""
        normal = field.kriged(batch)
        noise, pooling, scale = field.noise
        unpooled = noise.variance(batch)
        # A pooled model adds a part of the noise that neighbouring observations share.
        pooling = pooling or INDEPENDENT
        v = pooling.shared + pooling.independent * (1.0 if unpooled is None else unpooled)
        r = transforms.forward(field.terms.transform, batch[VALUE]) - normal.mean
        with np.errstate(invalid="ignore", divide="ignore"):
            h = normal.relative_variance / v
            freedom = np.maximum(1 - h, _LEAST_FREEDOM)
            noise_variance = scale * v * normal.factor**2
            # A rejected observation is out of the fit already, so r is its prediction error.
            is_rejected = np.isin(keys_of(batch), self.rejected) if len(self.rejected) else False
            residual = np.where(is_rejected, r, r / freedom)
            variance = np.where(
                is_rejected, noise_variance + normal.smooth_variance, noise_variance / freedom
            )
            return [residual, residual / np.sqrt(variance)]
