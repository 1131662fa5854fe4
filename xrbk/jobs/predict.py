"""Lazy, labelled maps."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import Labelled, one_of
from xrbk.chain.answers import answers_of
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.field.batch import WANTED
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


def predict(
    fit: Fit, where: Labelled, request: Request, dtype: DTypeLike, wanted: xr.Variable | None = None
) -> xr.Dataset:
    """The requested maps at a target, lazily. ``wanted`` is NaN at any cells to skip."""
    spec, query = fit.spec, Query.of(fit.spec, fit.slices, where)
    answers, target = answers_of(fit, query), query.target
    local = any(each.local for each in fit.estimation.covariances)
    layout = request.layout(answers.levels, local) | dict.fromkeys(
        answers.extra_parts * request.parts
    )
    stack = answers.map(
        target.source(None if wanted is None else {WANTED: wanted}),
        [partial(request.rows, fit.predictive, local)],
        sum(size or 1 for size in layout.values()),
        repr(request),
        dtype,
        request.uncertain(fit.predictive),
    )
    variables, row, dims = {}, 0, (*target.slices.dims, *target.dims)
    for suffix, size in layout.items():
        own = (
            (dims, stack[row])
            if size is None
            else ((_DIMS[suffix], *dims), stack[row : row + size])
        )
        variables[spec.name + suffix] = output_variable(*own, spec.attrs_of(suffix, request.se))
        row += size or 1
    labels = {"quantile": request.quantiles, "threshold": request.thresholds}
    labels["level"] = tuple(range(layout.get("_level") or 0))
    out = labelled(fit, variables, target)
    return query.restore(out.assign_coords({k: list(v) for k, v in labels.items() if v}))
