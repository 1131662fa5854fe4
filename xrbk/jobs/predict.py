"""Lazy, labelled maps."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import Labelled, one_of
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.field.outputs import Request
from xrbk.jobs.labels import labelled, output_variable

_DIMS = {"_level": "level", "_quantile": "quantile", "_exceedance": "threshold"}


def request_for(
    se: bool = True,
    parts: bool = False,
    quantiles: ArrayLike | None = (),
    exceed: ArrayLike | None = (),
    dtype: DTypeLike = "float64",
) -> Request:
    one_of("dtype", np.dtype(dtype).name, ("float64", "float32"))
    levels, thresholds = (
        tuple(np.ravel(() if each is None else each).astype(float).tolist())
        for each in (quantiles, exceed)
    )
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles= must lie strictly between 0 and 1; got {quantiles!r}.")
    if not np.isfinite(thresholds).all():
        raise ValueError(f"exceed= must be finite values of the variable; got {exceed!r}.")
    return Request(bool(se), bool(parts), levels, thresholds)


def predict(fit: Fit, where: Labelled, request: Request, dtype: DTypeLike) -> xr.Dataset:
    """Return the requested maps at a target, lazily."""
    query = Query.of(fit.spec, fit.slices, where)
    return labelled_maps(fit, fit.answers(query), request, dtype)


def labelled_maps(fit: Fit, answers: Answers, request: Request, dtype: DTypeLike) -> xr.Dataset:
    """Return the maps that a fit's answers give, each with its name, dims and attributes."""
    spec = fit.spec
    target = answers.query.target
    rows = answers.maps(request, fit.predictive, dtype)
    layout = answers.layout(request)
    dims = (*target.slices.dims, *target.dims)
    variables = {}
    row = 0
    for suffix, size in layout.items():
        attrs = spec.attrs_of(suffix, request.se)
        if size is None:
            variable = output_variable(dims, rows[row], attrs)
        else:
            variable = output_variable((_DIMS[suffix], *dims), rows[row : row + size], attrs)
        variables[spec.name + suffix] = variable
        row += size or 1
    labels = {
        "quantile": list(request.quantiles),
        "threshold": list(request.thresholds),
        "level": list(range(layout.get("_level") or 0)),
    }
    result = labelled(fit, variables, target)
    result = result.assign_coords({dim: values for dim, values in labels.items() if values})
    return answers.query.restore(result)
