"""Lazy conditional simulations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import whole
from xrbk.blocks.graph import Graph
from xrbk.blocks.shuffle import Delivery
from xrbk.field.batch import POSITION
from xrbk.field.cascade import Patches
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Draws, Field
from xrbk.field.tile import Patch, Tile
from xrbk.io.reading import Target
from xrbk.io.records import Fit
from xrbk.stages.fields import SliceTasks, needed_tiles, solution
from xrbk.stages.s8_predict import labelled, output_variable, request_for

_DRAWS_PER_CHUNK = 8


def simulate(fit: Fit, where: Any, draws: int, seed: int | None, dtype: Any) -> xr.Dataset:
    target = fit.spec.target(where, fit.slices)
    stack, seed = drawn(fit, target, draws, seed, dtype)
    variable = output_variable(("draw", *fit.slices.dims, *target.dims), stack, fit.spec.attrs)
    out = labelled(fit, {fit.spec.name: variable}, target)
    return out.assign_coords(draw=np.arange(draws)).assign_attrs(xrbk_seed=seed)


def drawn(fit: Fit, target: Target, draws: int, seed: int | None, dtype: Any) -> tuple[Any, int]:
    """With the seed that was used."""
    request_for(dtype=dtype)
    whole("draws", draws, 1)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    whole("seed", seed, 0)
    groups = [
        range(at, min(at + _DRAWS_PER_CHUNK, draws)) for at in range(0, draws, _DRAWS_PER_CHUNK)
    ]
    # A cell's δ follows from its position, whatever the chunks and the order of the dims.
    positions = {
        f"{POSITION}/{dim}": xr.Variable([dim], np.arange(target.sizes[dim], dtype=float))
        for dim in sorted(target.dims, key=str)
    }
    source = target.source(positions or {POSITION: xr.Variable((), 0.0)})
    graph = Graph(tokenize(fit.token, "simulate", draws, seed, source.token, np.dtype(dtype).name))
    by_slice = [
        _makers(fit, graph, SliceTasks(fit, graph, position, needed), seed, position, groups)
        for position, needed in enumerate(needed_tiles(fit, source))
    ]
    makers = [own[group] for group in range(len(groups)) for own in by_slice]
    return source.map(graph, makers, tuple(map(len, groups)), dtype), int(seed)


def _makers(
    fit: Fit, graph: Graph, tasks: SliceTasks, seed: int, position: int, groups: Sequence[range]
) -> list[list[TaskRef]]:
    """For each group of draws, and each chunk."""
    factor, tiles, makers = solution(fit, graph, position), tasks.tiles, []
    stages = [tiles.factorised(*pair) for pair in enumerate(tasks.all_needed)] if tiles else []
    for group in groups:
        drawn = graph.add("xrbk-draw", partial(_draw, seed, position, group), tasks.field, factor)
        errors = [
            {
                tile: graph.add(
                    "xrbk-tile-draw",
                    partial(_errors, make, [seed, position, number], group),
                    delivery,
                )
                for tile, (make, delivery) in stage.items()
            }
            for number, stage in enumerate(stages)
        ]
        patches = (
            [tiles.gathered(errors, own) for own in tasks.needed] if tiles else [graph.share(())]
        )
        pairs = zip(tasks.by_chunk, patches, strict=True)
        makers.append(
            [graph.add("xrbk-maker", partial(_maker, len(group)), drawn, *pair) for pair in pairs]
        )
    return makers


def _draw(
    seed: int, position: int, draws: range, field: Field | None, factor: Solution
) -> Draws | None:
    return Draws.of(field, factor, seed, position, draws) if field else None


def _errors(
    make: Callable[[Delivery], Tile], key: list[int], draws: range, delivery: Delivery
) -> Patch:
    seeds = [int(np.random.default_rng([*key, draw, 1]).integers(2**63)) for draw in draws]
    return make(delivery).errors(seeds)


def _maker(count: int, drawn: Draws | None, field: Field | None, patches: Sequence[Patches]) -> Any:
    return partial(drawn.with_patches(patches).rows, field) if drawn and field else count
