"""This module makes the passes over the data that a fit with tiles needs before it can predict.

One pass finds which chunks have data for which tiles. Then, in a fit of one slice, every stage but
the last is solved and kept: those have few tiles, and every later solve rests on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array, logger
from xrbk.blocks.graph import Graph
from xrbk.blocks.watching import run_and_watch_input
from xrbk.blocks.waves import run_in_waves
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels
from xrbk.components.tiles import tiling
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tasks import TilesByStage, TileTasks, TouchedTiles, field_under_tiles
from xrbk.field.covariance import Stage

# Tiles are solved a wave at a time, up one vertical strip after another, so that few chunks of the
# data are in memory at once. Both sizes were set by judgement.
_STRIP_WIDTH = 16 * tiling.CORE  # in knot spacings
_TILES_IN_WAVE = 64


def solved_on(
    levels: Levels, state: TileState, stages: Sequence[Stage], settings: Settings
) -> TileState:
    """Return the state with new links and patches from its observations, for known parameters."""
    graph = Graph()
    tasks = link_tasks(graph, state, [stage.spacing for stage in stages])
    source, links = run_and_watch_input(state.source, graph, tasks, settings.label("Finding tiles"))
    state = replace(state, source=source, links=links, solved=())
    if levels.slices.count == 1:
        for stage_count in range(1, len(stages)):
            state = with_stage_solved(levels, state, stages[:stage_count], settings)
    return state


def with_stage_solved(
    levels: Levels,
    state: TileState,
    stages: Sequence[Stage],
    settings: Settings,
    needed: TilesByStage | None = None,
) -> TileState:
    """Return one slice's state with patches for the last of these stages, which a finer follows.

    The tiles that have data are solved, or only those among them that are ``needed``.
    """
    number = len(stages) - 1
    tiles = state.tiles_with_data(0, number)
    if needed:
        tiles &= set(needed[number])
    logger.info(
        "Stage %d, at spacing %.4g: solving %d tiles.", len(stages), stages[-1].spacing, len(tiles)
    )

    graph = Graph()
    field = field_under_tiles(levels, state.atlas, graph, 0)
    builder = TileTasks(graph, field, state, 0, stages, finer_follows=True)
    in_this_stage_alone = [*[()] * number, tiles]
    tasks = builder.patches(in_this_stage_alone, variance=True)[number]
    in_order = [tasks[tile] for tile in sorted(tasks, key=_strip_and_name)]
    starts = range(0, len(in_order), _TILES_IN_WAVE)
    waves = [in_order[start : start + _TILES_IN_WAVE] for start in starts]
    label = settings.label(f"Solving {len(tasks):,} tiles of stage {len(stages)}")
    patches = {patch.tile: patch for patch in run_in_waves(graph, waves, label) if patch}
    return replace(state, solved=(*state.solved, patches))


def _strip_and_name(tile: int) -> tuple[float, int]:
    """Return the key that sorts tiles by strip, and within a strip row by row."""
    left, _ = tiling.corner(tile)
    return left // _STRIP_WIDTH, tile


def link_tasks(graph: Graph, state: TileState, spacings: Sequence[float]) -> list[TaskRef]:
    """Add, for each slice, the task that gives its table of links for stages of these spacings."""
    source = state.source
    find = partial(TouchedTiles.by_data, state.atlas, spacings)
    tasks = []
    for position in state.positions:
        chunks = range(source.chunk_count)
        by_chunk = [source.scan_chunk(graph, find, position, chunk) for chunk in chunks]
        tasks.append(graph.add("xrbk-links", _link_table, *by_chunk))
    return tasks


def _link_table(*by_chunk: TouchedTiles) -> Array:
    """Return rows of (chunk, stage, tile), from the tiles that each chunk touches."""
    rows = []
    for chunk, touched in enumerate(by_chunk):
        for stage, tiles in enumerate(touched.by_stage):
            rows.append(np.column_stack(np.broadcast_arrays(chunk, stage, tiles)))
    return np.vstack(rows)
