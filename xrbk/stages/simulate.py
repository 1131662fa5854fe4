"""Lazy conditional simulations."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import whole
from xrbk.blocks.graph import Graph
from xrbk.field.batch import POSITION
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Draws, Field
from xrbk.io.records import Fit
from xrbk.stages.s8_predict import fields, labelled, output_variable, request_for, solutions

_DRAWS_PER_CHUNK = 8


def simulate(fit: Fit, where: Any, draws: int, seed: int | None, dtype: Any) -> xr.Dataset:
    request_for(dtype=dtype)
    whole("draws", draws, 1)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    whole("seed", seed, 0)
    spec, slices = fit.spec, fit.slices
    target = spec.target(where, slices)
    groups = [
        range(at, min(at + _DRAWS_PER_CHUNK, draws)) for at in range(0, draws, _DRAWS_PER_CHUNK)
    ]
    graph = Graph(tokenize(fit.token, "simulate", draws, seed))
    solved = list(zip(fields(fit, graph), solutions(fit, graph), strict=True))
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
    variable = output_variable(("draw", *slices.dims, *target.dims), stack, spec.attrs)
    out = labelled(fit, {spec.name: variable}, target)
    return out.assign_coords(draw=np.arange(draws)).assign_attrs(xrbk_seed=int(seed))


def _drawer(seed: int, position: int, draws: range, field: Field | None, solution: Solution) -> Any:
    return len(draws) if field is None else Draws.of(field, solution, seed, position, draws)
