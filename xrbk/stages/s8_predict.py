"""Stage 8: lazy, labelled maps."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import one_of
from xrbk._version import __version__
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.field.covariance import Covariance, solve_at
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Field, Request
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.io import cf
from xrbk.io.descriptions import covariate_to_json
from xrbk.io.reading import Target
from xrbk.io.records import Fit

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


def predict(fit: Fit, where: Any, request: Request, dtype: Any) -> xr.Dataset:
    spec, slices = fit.spec, fit.slices
    target, layout = spec.target(where, slices), request.layout(len(fit.basis.spacings))
    rows = sum(size or 1 for size in layout.values())
    graph = Graph(tokenize(fit.token, repr(request)))
    makers = [
        graph.add("xrbk-maker", partial(_maker, request, rows), each) for each in fields(fit, graph)
    ]
    source = target.source()
    token = tokenize(graph.token, source.token, np.dtype(dtype).name)
    stack = source.map(graph.objects(makers, (1, *slices.shape)), (rows,), dtype, token)

    variables, row, dims = {}, 0, (*slices.dims, *target.dims)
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


def fields(fit: Fit, graph: Graph) -> list[TaskRef]:
    terms = fit.spec.terms
    return [
        graph.add(
            "xrbk-field",
            _field,
            graph.share(fit.basis),
            graph.share(terms),
            graph.share(posterior),
        )
        for posterior in fit.posteriors.items
    ]


def solutions(fit: Fit, graph: Graph) -> Iterator[TaskRef]:
    """Each slice factorised again: a model keeps the selected inverse, but not the large factor."""
    task = partial(_solution, fit.estimation.restricted)
    for at, (sums, posterior) in enumerate(
        zip(fit.reduction.sums.items, fit.posteriors.items, strict=True)
    ):
        inputs = fit.basis, fit.spec.terms, sums, fit.estimation.covariance(at), posterior
        yield graph.add("xrbk-factor", task, *map(graph.share, inputs))


def _field(basis: BasisFunctions, terms: Terms, posterior: Posterior | None) -> Field | None:
    return None if posterior is None else Field(basis, terms, posterior)


def _solution(
    restricted: bool,
    basis: BasisFunctions,
    terms: Terms,
    sums: Sums,
    parameters: Covariance,
    posterior: Posterior | None,
) -> Solution | None:
    if posterior is None:
        return None
    return solve_at(basis, terms.system(basis, sums), parameters, terms.noise, restricted)[0]


def _maker(request: Request, rows: int, field: Field | None) -> Any:
    return rows if field is None else partial(request, field)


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
