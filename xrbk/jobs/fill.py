"""``fill`` closes a variable's own gaps: it fits, predicts at the gaps, and puts the observed back.

`plan` chooses the fit. An even grid goes by default to `components.grid`, which has no basis and
solves for the pixels themselves. With ``time=``, its `stacks` follows a value from there.

The slices that are fitted are not always those that were given. With ``time=``, a satellite's
*pass* may come as several *granules*, which are fitted as one slice. With ``step=``, the rows of a
table are sorted into slices. Either way, the result is arranged as the input was.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Lazy, withheld_warnings
from xrbk.blocks.keep import sharing_copies
from xrbk.blocks.windows import read_on_demand, rechunked_like
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.field.batch import ERROR, VALUE
from xrbk.field.outputs import Request
from xrbk.io.reading.variables import finite, numeric
from xrbk.io.writing import cf
from xrbk.io.writing.packing import InputForm, is_same
from xrbk.jobs.gaps import Gaps
from xrbk.jobs.labels import output_variable
from xrbk.jobs.plan import carry_out, plan
from xrbk.jobs.predict import labelled_maps

# It returns its first variable on the dims and in the chunks of its second.
Pairing = Callable[[xr.Variable, xr.Variable], xr.Variable]


class _Values(NamedTuple):
    """These are values with their standard errors, whether observed or predicted."""

    mean: xr.Variable
    se: xr.Variable


@sharing_copies()
def fill(
    observations: Observations, gaps: Gaps, settings: Settings, var: Hashable, dtype: DTypeLike
) -> xr.Dataset:
    """Return the variable with its gaps filled, and its standard error, lazily."""
    form = InputForm.of(gaps.template, var) if is_same(dtype) else None
    allowed = gaps.allowed(observations)
    fit, answers = _fit_for_gaps(observations, gaps, settings, allowed)
    result = labelled_maps(fit, answers, Request(), "float64")
    name = observations.spec.name
    predicted = _Values(result.variables[name], result.variables[f"{name}_se"])

    # Where a task solves many dates, rechunking the input would keep whole slices in memory.
    pair = partial(_paired, read_on_demand if answers.solves_slices_together else rechunked_like)
    if allowed is not None:
        predicted = _only_where(pair(allowed, predicted.mean), predicted)

    observed = _observed_as_given(observations, gaps, var)
    if observations.passes:
        predicted = _for_each_granule(observations, gaps, observed.mean, predicted, pair)
        result = _with_granules_labels(result, predicted, observations, gaps)

    values = pair(observed.mean, predicted.mean)
    is_observed = finite(values)
    layers = (
        (name, values, predicted.mean, float if form else dtype),
        (f"{name}_se", observed.se, predicted.se, np.float32 if form else dtype),
    )
    for layer_name, at_observed, at_gaps, layer_dtype in layers:
        merged = xr.where(is_observed, at_observed, at_gaps).chunk(at_gaps.chunksizes)
        merged = merged.transpose(*observed.mean.dims).astype(layer_dtype)
        result[layer_name] = (merged.dims, merged.data, result[layer_name].attrs)
    if form:
        filled = result.variables[name]
        result[name] = form.restore(filled, is_observed, pair(form.given, filled))
    return result


def _fit_for_gaps(
    observations: Observations, gaps: Gaps, settings: Settings, allowed: xr.Variable | None
) -> tuple[Fit, Answers]:
    """Fit the data, and return the fit with its answers at the gaps."""
    spec = observations.spec
    template = spec.template(observations.data) if observations.passes else gaps.template
    query = Query.of(spec, observations.slices, template)
    if not observations.binned:
        query = query.only_gaps(observations.variables[VALUE], allowed)
    mask = gaps.mask_on_slices(observations)
    dims = (*observations.slices.dims, *observations.dims)
    purpose = Purpose(
        query.outline,
        gaps_only=True,
        mask=None if mask is None else mask.set_dims(dims).data,
        max_distance=gaps.max_distance or np.inf,
    )
    fit = carry_out(plan(observations, settings, "fill"), observations, settings, purpose)
    return fit, fit.answers(query)


def _paired(
    rechunk: Callable[[Lazy, da.Array], da.Array], variable: xr.Variable, partner: xr.Variable
) -> xr.Variable:
    """Return a variable on the dims and in the chunks of a partner."""
    on_dims = variable.to_base_variable().set_dims(partner.dims)
    data = rechunk(on_dims.data, partner.data)
    return xr.Variable(partner.dims, data, variable.attrs, variable.encoding)


def _only_where(mask: xr.Variable, values: _Values) -> _Values:
    """Return the values where a mask is true, and NaN elsewhere."""
    return _Values(values.mean.where(mask), values.se.where(mask))


def _stated_error(observations: Observations) -> xr.Variable:
    """Return the standard error of an observed value, which is ``error=``."""
    stated = observations.spec.error
    return observations.variables[ERROR] if isinstance(stated, str) else xr.Variable((), stated)


def _observed_as_given(observations: Observations, gaps: Gaps, var: Hashable) -> _Values:
    """Return the observed values and their stated errors, arranged as the input was."""
    values = observations.variables[VALUE]
    error = _stated_error(observations)
    if observations.binned:
        values = observations.binned.restore(values.astype(float))
        values = values.transpose(*gaps.template[var].dims)
        if error.ndim:
            error = observations.binned.restore(error)
    elif observations.passes:
        with withheld_warnings():  # reading has given them
            values = numeric(gaps.template, var, "the values to fill", observed=True)
        timing = observations.passes.timing
        if timing.dim in error.dims:
            error = observations.passes.restore(error, gaps.template[timing.name].dims[0])
    return _Values(values, error)


def _for_each_granule(
    observations: Observations, gaps: Gaps, granules: xr.Variable, predicted: _Values, pair: Pairing
) -> _Values:
    """Return the predictions for whole passes, repeated for each of their granules.

    A granule's gap takes what another granule of its pass saw, if any did. The variance between
    granules where they overlap then counts twice, since it is in both, and otherwise once.
    """
    passes = observations.passes
    assert passes is not None
    (granule_dim,) = gaps.template[passes.timing.name].dims
    pass_values = pair(observations.variables[VALUE], predicted.mean)
    is_observed = finite(pass_values)
    between = passes.disagreement(granules, granule_dim)
    error = _stated_error(observations)
    mean = xr.where(is_observed, pass_values, predicted.mean)
    variance = xr.where(is_observed, error**2 + 2 * between, predicted.se**2 + between)

    def repeated(by_pass: xr.Variable) -> xr.Variable:
        by_pass = by_pass.chunk(predicted.mean.chunksizes)
        return passes.restore(by_pass, granule_dim).chunk({granule_dim: 1})

    by_granule = _Values(repeated(mean), repeated(variance**0.5))
    if gaps.mask is None:
        return by_granule
    return _only_where(pair(gaps.mask, by_granule.mean), by_granule)


def _with_granules_labels(
    result: xr.Dataset, by_granule: _Values, observations: Observations, gaps: Gaps
) -> xr.Dataset:
    """Return a result for whole passes, with the granules' values and coordinates in its place."""
    spec = observations.spec
    variables = {
        str(name): output_variable(variable.dims, variable.data, result[name].attrs)
        for name, variable in zip(result.data_vars, by_granule, strict=True)
    }
    target = Query.of(spec, observations.slices, gaps.template).target
    relabelled = cf.on_target(variables, target, spec.frame, spec.spherical)
    return relabelled.drop_attrs(deep=False).assign_attrs(result.attrs)
