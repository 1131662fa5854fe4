"""Finding the tiles that have data, and solving the stages that a finer one follows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from dask.task_spec import TaskRef

from xrbk._support import Array, logger
from xrbk.blocks.graph import Graph
from xrbk.blocks.watching import watched
from xrbk.blocks.waves import run_in_waves
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels
from xrbk.components.tiles import tiling
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tasks import Footprint, Needed, TileTasks, field_under_tiles, links_of
from xrbk.field.covariance import Stage

_STRIP, _WAVE = 16 * tiling.CORE, 64  # in spacings, and in tiles


def solved_on(
    levels: Levels, state: TileState, stages: Sequence[Stage], settings: Settings
) -> TileState:
    """The state for stages whose parameters are known, from the observations in ``state``."""
    graph = Graph()
    footprints = link_tasks(graph, state, [stage.spacing for stage in stages])
    source, links = watched(state.source, graph, footprints, settings.label("Finding tiles"))
    state = replace(state, source=source, links=links, solved=())
    for count in range(1, len(stages) * (levels.slices.count == 1)):
        state = solve_last(levels, state, stages[:count], settings)
    return state


def solve_last(
    levels: Levels,
    state: TileState,
    stages: Sequence[Stage],
    settings: Settings,
    needed: Needed | None = None,
) -> TileState:
    """Solve and keep the coarse level of the last of these stages, which a finer one follows."""
    graph = Graph()
    tiles = TileTasks(
        graph, field_under_tiles(levels, state.atlas, graph, 0), state, 0, stages, finished=False
    )
    wanted = tiles.with_data(len(stages) - 1)
    if needed:
        wanted &= set(needed[len(stages) - 1])
    logger.info(
        "Stage %d, at spacing %.4g: solving %d tiles.", len(stages), stages[-1].spacing, len(wanted)
    )
    tasks = tiles.patches([*[()] * (len(stages) - 1), wanted], variance=True)[-1]
    order = sorted(tasks, key=lambda tile: (tiling.corner(tile)[0] // _STRIP, tile))
    waves = [[tasks[t] for t in order[at : at + _WAVE]] for at in range(0, len(order), _WAVE)]
    label = settings.label(f"Solving {len(tasks):,} tiles of stage {len(stages)}")
    patches = run_in_waves(graph, waves, label)
    return replace(state, solved=(*state.solved, {patch.tile: patch for patch in patches if patch}))


def link_tasks(graph: Graph, state: TileState, spacings: Sequence[float]) -> list[TaskRef]:
    source, find = state.source, partial(Footprint.of, state.atlas, spacings, True)
    return [
        graph.add(
            "xrbk-links",
            _links,
            *(source.scan_chunk(graph, find, at, chunk) for chunk in range(source.chunk_count)),
        )
        for at in state.positions
    ]


def _links(*footprints: Footprint) -> Array:
    return links_of(footprints)
