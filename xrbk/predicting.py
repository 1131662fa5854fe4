"""Lazy, labelled maps and simulations."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import one_of, whole
from xrbk._version import __version__
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph
from xrbk.inference.likelihood import Solution
from xrbk.inference.observations import POSITION
from xrbk.inference.outputs import Draws, Field, Request
from xrbk.inference.parameters import Parameters, solve
from xrbk.inference.posterior import Posterior
from xrbk.inference.sums import Sums
from xrbk.inference.terms import Terms
from xrbk.io import cf
from xrbk.io.reading import Target

if TYPE_CHECKING:
    from xrbk.model import Model

_DRAWS_PER_CHUNK = 8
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
    model: Model, where: Any, se: bool, parts: bool, quantiles: Any, exceed: Any, dtype: Any
) -> xr.Dataset:
    request = request_for(se, parts, quantiles, exceed, dtype)
    subject, slices = model._statistics._subject, model._slices
    target, layout = subject.target(where, slices), request.layout(len(model.basis.spacings))
    rows = sum(size or 1 for size in layout.values())
    graph = Graph(tokenize(model._token, repr(request)))
    makers = [
        graph.add("xrbk-maker", partial(_maker, request, rows), each)
        for each in fields(model, graph)
    ]
    source = target.source()
    token = tokenize(graph.token, source.token, np.dtype(dtype).name)
    stack = source.map(graph.objects(makers, (1, *slices.shape)), (rows,), dtype, token)

    variables, row, dims = {}, 0, (*slices.dims, *target.dims)
    for suffix, size in layout.items():
        attrs = cf.variable_attrs(
            subject.name, subject.attrs, suffix, request.se, subject.terms.transform
        )
        own = (
            (dims, stack[row])
            if size is None
            else ((_DIMS[suffix], *dims), stack[row : row + size])
        )
        variables[subject.name + suffix] = _variable(*own, attrs)
        row += size or 1
    labels = {"quantile": request.quantiles, "threshold": request.thresholds}
    labels["level"] = tuple(range(layout.get("_level") or 0))
    return labelled(model, variables, target).assign_coords(
        {k: list(v) for k, v in labels.items() if v}
    )


def simulate(model: Model, where: Any, draws: int, seed: int | None, dtype: Any) -> xr.Dataset:
    request_for(dtype=dtype)
    whole("draws", draws, 1)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    whole("seed", seed, 0)
    subject, slices = model._statistics._subject, model._slices
    target = subject.target(where, slices)
    groups = [
        range(at, min(at + _DRAWS_PER_CHUNK, draws)) for at in range(0, draws, _DRAWS_PER_CHUNK)
    ]
    graph = Graph(tokenize(model._token, "simulate", draws, seed))
    solved = list(zip(fields(model, graph), solutions(model, graph), strict=True))
    makers = [
        graph.add("xrbk-draw", partial(_drawer, seed, position, group), *pair)
        for group in groups
        for position, pair in enumerate(solved)
    ]
    # A cell's δ follows from its position, whatever the chunks and the order of the dims.
    positions = {
        f"{POSITION}/{dim}": xr.Variable([dim], np.arange(target.sizes[dim], dtype=float))
        for dim in sorted(target.dims, key=str)
    }
    source = target.source(positions or {POSITION: xr.Variable((), 0.0)})
    token = tokenize(graph.token, source.token, np.dtype(dtype).name)
    stack = source.map(
        graph.objects(makers, (len(groups), *slices.shape)), tuple(map(len, groups)), dtype, token
    )
    variable = _variable(("draw", *slices.dims, *target.dims), stack, subject.attrs)
    out = labelled(model, {subject.name: variable}, target)
    return out.assign_coords(draw=np.arange(draws)).assign_attrs(xrbk_seed=int(seed))


def _variable(dims: tuple[Any, ...], data: Any, attrs: Mapping[str, Any]) -> xr.Variable:
    if len(set(dims)) < len(dims):
        raise ValueError(f"The result needs the dim {dims[0]!r} for itself. Rename yours first.")
    return xr.Variable(dims, data, dict(attrs))


def fields(model: Model, graph: Graph) -> list[TaskRef]:
    terms = model._statistics._subject.terms
    return [
        graph.add(
            "xrbk-field",
            _field,
            graph.share(model.basis),
            graph.share(terms),
            graph.share(posterior),
        )
        for posterior in model._posteriors
    ]


def solutions(model: Model, graph: Graph) -> Iterator[TaskRef]:
    """Each slice factorised again: a model keeps the selected inverse, but not the large factor."""
    statistics = model._statistics
    parameters = [replace(each, basis=None) for each in model._outcome.parameters]
    for at, (sums, posterior) in enumerate(zip(statistics._sums, model._posteriors, strict=True)):
        inputs = (
            model.basis,
            statistics._subject.terms,
            sums,
            parameters[at % len(parameters)],
            posterior,
        )
        yield graph.add(
            "xrbk-factor", partial(_solution, model._restricted), *map(graph.share, inputs)
        )


def _field(basis: Basis, terms: Terms, posterior: Posterior | None) -> Field | None:
    return None if posterior is None else Field(basis, terms, posterior)


def _solution(
    restricted: bool,
    basis: Basis,
    terms: Terms,
    sums: Sums,
    parameters: Parameters,
    posterior: Posterior | None,
) -> Solution | None:
    if posterior is None:
        return None
    return solve(basis, terms.system(basis, sums), parameters, terms.noise, restricted)[0]


def _maker(request: Request, rows: int, field: Field | None) -> Any:
    return rows if field is None else partial(request, field)


def _drawer(seed: int, position: int, draws: range, field: Field | None, solution: Solution) -> Any:
    return len(draws) if field is None else Draws.of(field, solution, seed, position, draws)


def labelled(model: Model, variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
    subject = model._statistics._subject
    out = cf.on_target(variables, target, subject.frame, subject.spherical)
    out.attrs, out.encoding = provenance(model), {}
    return out


def provenance(model: Model) -> dict[str, str]:
    subject, outcome = model._statistics._subject, model._outcome
    options = {
        "geometry": model.basis.geometry,
        "rank": model.basis.rank,
        "spacings": model.basis.spacings,
        "bandwidth": model.basis.bandwidth,
        "trend": subject.terms.trend,
        "covariates": [term if isinstance(term, str) else vars(term) for term in model.covariates],
        "weights": subject.weights,
        "error": subject.error,
        "transform": subject.terms.transform,
        "prior": outcome.parameters[0].prior,
        "method": outcome.method,
        "params": repr(outcome.parameters[0]) if len(outcome.parameters) == 1 else "per slice",
        "converged": model.converged,
        "n": model.n,
    }
    return {
        "Conventions": "CF-1.8",
        "source": f"Reduced basis kriging by xrbk {__version__}",
        "xrbk_version": __version__,
        "xrbk_options": json.dumps(options),
    }
