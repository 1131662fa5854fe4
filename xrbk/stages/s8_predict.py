"""Stage 8: lazy, labelled maps."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import one_of
from xrbk._version import __version__
from xrbk.blocks.graph import Graph
from xrbk.field.batch import WANTED
from xrbk.field.outputs import Field, Request
from xrbk.io import cf
from xrbk.io.descriptions import covariate_to_json
from xrbk.io.reading import Target
from xrbk.io.records import Fit
from xrbk.stages.fields import makers_of

_DIMS = {"_level": "level", "_quantile": "quantile", "_exceedance": "threshold"}


def request_for(
    se: bool = True,
    parts: bool = False,
    quantiles: Any = (),
    exceed: Any = (),
    dtype: Any = "float64",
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
    fit: Fit, where: Any, request: Request, dtype: Any, wanted: xr.Variable | None = None
) -> xr.Dataset:
    """``wanted`` is NaN at any cells to skip."""
    spec, slices = fit.spec, fit.slices
    local = any(each.local for each in fit.estimation.covariances)
    target, layout = spec.target(where, slices), request.layout(len(fit.spacings), local)
    rows = sum(size or 1 for size in layout.values())
    source = target.source(None if wanted is None else {WANTED: wanted})
    graph = Graph(tokenize(fit.token, repr(request), source.token, np.dtype(dtype).name))
    make, variance = partial(_maker, request, local, rows), request.uncertain(fit.predictive)
    makers = makers_of(fit, graph, source, make, variance)
    return map_of(fit, target, request, layout, source.map(graph, makers, (rows,), dtype))


def map_of(
    fit: Fit, target: Target, request: Request, layout: Mapping[str, int | None], stack: Any
) -> xr.Dataset:
    """From the rows of the layout."""
    spec, variables, row, dims = fit.spec, {}, 0, (*target.slices.dims, *target.dims)
    for suffix, size in layout.items():
        attrs = cf.variable_attrs(spec.name, spec.attrs, suffix, request.se, spec.terms.transform)
        own = (
            (dims, stack[row])
            if size is None
            else ((_DIMS[suffix], *dims), stack[row : row + size])
        )
        variables[spec.name + suffix] = output_variable(*own, attrs)
        row += size or 1
    labels = {"quantile": request.quantiles, "threshold": request.thresholds}
    labels["level"] = tuple(range(layout.get("_level") or 0))
    return labelled(fit, variables, target).assign_coords(
        {k: list(v) for k, v in labels.items() if v}
    )


def output_variable(dims: tuple[Any, ...], data: Any, attrs: Mapping[str, Any]) -> xr.Variable:
    if len(set(dims)) < len(dims):
        raise ValueError(f"The result needs the dim {dims[0]!r} for itself. Rename yours first.")
    return xr.Variable(dims, data, dict(attrs))


def _maker(request: Request, local: bool, rows: int, field: Field | None) -> Any:
    return rows if field is None else partial(request.rows, local, field)


def labelled(fit: Fit, variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
    spec = fit.spec
    out = cf.on_target(variables, target, spec.frame, spec.spherical)
    out.attrs, out.encoding = provenance(fit), {}
    return out


def provenance(fit: Fit) -> dict[str, str]:
    spec, estimation = fit.spec, fit.estimation
    options = {
        "geometry": fit.basis.geometry.name,
        "rank": fit.basis.rank,
        "spacings": fit.basis.spacings,
        "tile_spacings": [stage.spacing for stage in estimation.covariances[0].stages],
        "variance": "local" if estimation.covariances[0].local else "constant",
        "bounds": estimation.bounds,
        "time": spec.time and spec.time.name,
        "bandwidth": fit.basis.bandwidth,
        "trend": spec.terms.trend,
        "covariates": [covariate_to_json(term) for term in spec.terms.covariates],
        "weights": spec.weights,
        "error": spec.error,
        "transform": spec.terms.transform,
        "prior": estimation.covariances[0].prior,
        "method": estimation.method,
        "params": repr(estimation.covariances[0])
        if len(estimation.covariances) == 1
        else "per slice",
        "converged": fit.converged,
        "n": fit.reduction.used,
    }
    return {
        "Conventions": "CF-1.8",
        "source": f"Reduced basis kriging by xrbk {__version__}",
        "xrbk_version": __version__,
        "xrbk_options": json.dumps(options),
    }
