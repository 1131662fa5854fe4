"""This module fits the global levels, and then adds stages of tiles for as long as they pay.

The stages are estimated from coarse to fine, on the *example*: the slice with the most data. Each
is estimated on the residuals of those before it, which must therefore be solved first, as far as
they will be used. The last stage is not solved here, and waits for a target to need its tiles. The
other slices take the example's parameters, with the variances scaled to their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from xrbk._support import logger
from xrbk.blocks.graph import Graph
from xrbk.blocks.watching import run_and_watch_input
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels, as_fit, fit_levels
from xrbk.components.tiles import layout as tile_planner
from xrbk.components.tiles.component import Tiles
from xrbk.components.tiles.estimating import WindowSums
from xrbk.components.tiles.estimation_tasks import (
    estimate_next_stage,
    tiles_beneath_windows,
    window_sums_task,
)
from xrbk.components.tiles.layout import Layout
from xrbk.components.tiles.rehearsing import with_rehearsed_errors
from xrbk.components.tiles.solving import link_tasks, solved_on, with_stage_solved
from xrbk.components.tiles.state import STAGE, TileState
from xrbk.components.tiles.tasks import TilesByStage, TouchedTiles
from xrbk.components.tiles.tiling import Tiling
from xrbk.field.covariance import Stage
from xrbk.field.local_variance import USUAL_LOCALITY, Locality
from xrbk.io.reading.aligning import ONE_FIELD

# Both were set by judgement.
_NEARLY_COMPLETE = 0.9  # of a scene's values; with fewer, nearly every tile has gaps to fill
_REWEIGHTINGS = 2  # of the windows, where the weights depend on σδ²


def fit_with_tiles(observations: Observations, settings: Settings, purpose: Purpose) -> Fit:
    """Fit the global levels, and add tiles where they pay or were asked for."""
    levels = fit_levels(observations, settings, purpose.outline, tile_planner)
    layout = levels.reduction.chosen.layout
    given_stages = settings.params.stages if settings.params else ()
    tiles_are_wanted = given_stages or settings.detail or _has_finer_detail(levels)
    if not (isinstance(layout, Layout) and tiles_are_wanted):
        return as_fit(levels)

    source = observations.source.frozen()
    state = TileState(layout.atlas, source, tuple(range(source.count)), links=[], solved=())
    if given_stages and tuple(stage.spacing for stage in given_stages) == layout.spacings:
        stages = [_with_locality(stage, stage.locality, settings) for stage in given_stages]
        state = solved_on(levels, state, stages, settings)
        return _as_tiled_fit(levels, state, [tuple(stages)] * len(levels.estimation.covariances))
    return _fit_stages(levels, state, layout, settings, purpose.gaps_only)


def _has_finer_detail(levels: Levels) -> bool:
    """Return whether the global fit shows signs of detail that its basis could not hold.

    Pooling means that neighbours' residuals are correlated. Repeats at one site also cause that.
    """
    chosen = levels.reduction.chosen
    is_pooled = levels.estimation.covariances[0].pooling is not None
    return chosen.capped or (is_pooled and not chosen.repeats)


@dataclass(frozen=True, eq=False)
class _Example:
    """The example is the slice on which the stages are estimated."""

    position: int
    levels: Levels  # of that slice alone
    layout: Layout

    def window_sums(
        self, graph: Graph, state: TileState, stage_numbers: Sequence[int], held: float
    ) -> TaskRef:
        """Add the task that sums its residuals in these stages' windows, with σδ² ``held``."""
        return window_sums_task(
            graph, self.levels, state, self.position, self.layout, stage_numbers, held
        )


def _fit_stages(
    levels: Levels, state: TileState, layout: Layout, settings: Settings, gaps_only: bool
) -> Fit:
    """Estimate the stages, and return the fit with them, or without tiles if none can be fitted."""
    position = int(np.argmax(levels.reduction.counts.used))
    example = _Example(position, levels.take([position], ONE_FIELD), layout)
    state, sums, needed = _first_pass(levels, state, example, settings, gaps_only)
    stages, example_state = _estimate_stages(
        example, state.take([position]), sums, needed, settings
    )
    if not stages:
        return as_fit(levels)
    stages = with_rehearsed_errors(example.levels, example_state, stages, settings)
    if levels.slices.count == 1:
        state = replace(state, solved=example_state.solved[: len(stages) - 1])
    return _as_tiled_fit(levels, state, _scaled_to_each_covariance(levels, example, stages))


def _first_pass(
    levels: Levels, state: TileState, example: _Example, settings: Settings, gaps_only: bool
) -> tuple[TileState, WindowSums | Delayed, TilesByStage | None]:
    """Read the data once, for the state's links and the example's sums in all the windows.

    The third result is the tiles that are worth solving during the fit, or None for all of them.
    """
    layout = example.layout
    stage_numbers = range(len(layout.spacings))
    is_single = levels.slices.count == 1
    is_nearly_complete = levels.reduction.used > _NEARLY_COMPLETE * state.source.cells_per_slice
    fills_few_gaps = gaps_only and is_single and is_nearly_complete

    graph = Graph()
    tasks = [example.window_sums(graph, state, stage_numbers, levels.spec.terms.noise.held)]
    tasks += link_tasks(graph, state, layout.spacings)
    if fills_few_gaps:
        find_gaps = partial(TouchedTiles.by_gaps, layout.atlas, layout.spacings)
        tasks += state.source.scan(graph, find_gaps)
    # The windows' sums hold observations, so on a cluster they stay there.
    source, results = run_and_watch_input(
        state.source, graph, tasks, settings.label("Finding tiles"), keep=1
    )
    sums = results[0]
    links = results[1 : 1 + len(state.positions)]

    needed = None
    if fills_few_gaps:
        at_gaps = results[-1]
        needed = _with_supporting_tiles(layout, at_gaps.names())
    elif not is_single:
        # The example's patches will not be kept, so they need only serve the estimation.
        needed = _with_supporting_tiles(layout, [()] * len(stage_numbers))
    return replace(state, source=source, links=links), sums, needed


def _with_supporting_tiles(layout: Layout, tiles: TilesByStage) -> TilesByStage:
    """Return these tiles, with every coarser one that they or the estimation's windows rest on."""
    needed = [set(names) for names in tiles]
    for stage in reversed(range(len(layout.spacings))):
        lattice = Tiling(layout.spacings[stage])
        for coarser_stage, coarser_spacing in enumerate(layout.spacings[:stage]):
            for tile in needed[stage]:
                needed[coarser_stage].update(Tiling(coarser_spacing).beneath(lattice, tile))
            needed[coarser_stage].update(tiles_beneath_windows(layout, stage, coarser_spacing))
    return needed


def _estimate_stages(
    example: _Example,
    state: TileState,
    sums: WindowSums | Delayed,
    needed: TilesByStage | None,
    settings: Settings,
) -> tuple[list[Stage], TileState]:
    """Estimate one stage after another. The example's state comes back with the patches solved."""
    levels = example.levels
    layout = example.layout
    noise = levels.spec.terms.noise
    held = noise.held
    spacing_was_given = isinstance(settings.detail, float)
    stages: list[Stage] = []
    for number in range(len(layout.spacings)):
        if stages:
            state = with_stage_solved(levels, state, stages, settings, needed)
        estimate = estimate_next_stage(levels, state, layout, stages, sums, held, settings)
        if noise.mixed:
            # V depends on σδ², which shrinks from stage to stage, so the windows are weighed anew.
            for _ in range(_REWEIGHTINGS):
                if estimate is not None:
                    held = estimate.stage.fine_variance
                graph = Graph()
                (new_sums,) = graph.delayed([example.window_sums(graph, state, [number], held)])
                estimate = estimate_next_stage(
                    levels, state, layout, stages, new_sums, held, settings
                )
        if estimate is None:
            break
        locality = estimate.locality if estimate.local_pays or settings.variance else None
        stages.append(_with_locality(estimate.stage, locality, settings))
        if not (estimate.finer_pays or spacing_was_given):
            break
    return stages, state


def _with_locality(stage: Stage, locality: Locality | None, settings: Settings) -> Stage:
    """Return the stage with this model of local variance, unless the options overrule it."""
    if settings.variance == "local":
        return stage._replace(locality=locality or USUAL_LOCALITY)
    is_constant = settings.variance == "constant" or settings.basis is not None
    return stage._replace(locality=None if is_constant else locality)


def _scaled_to_each_covariance(
    levels: Levels, example: _Example, stages: Sequence[Stage]
) -> list[tuple[Stage, ...]]:
    """Return the example's stages for each of the fit's covariances.

    Their variances differ from the example's as those of the global levels do.
    """
    of_example = replace(example.levels.estimation.covariances[0], stages=tuple(stages))
    posterior = example.levels.posteriors.first
    assert posterior
    scaled = []
    for covariance in levels.estimation.covariances:
        if covariance.rescale:
            # Each slice will multiply these by its own factor, so the example's is divided out.
            factor = 1 / posterior.rescaled
        else:
            factor = sum(covariance.variances or [1]) / sum(of_example.variances or [1])
        scaled.append(of_example.scaled_stages(factor))
    return scaled


def _as_tiled_fit(
    levels: Levels, state: TileState, stages_by_covariance: Sequence[tuple[Stage, ...]]
) -> Fit:
    """Return the fit of the global levels and the tiles, without the links of unused stages."""
    pairs = zip(levels.estimation.covariances, stages_by_covariance, strict=True)
    covariances = [replace(covariance, stages=stages) for covariance, stages in pairs]
    stage_count = len(covariances[0].stages)
    state = replace(state, links=[links[links[:, STAGE] < stage_count] for links in state.links])
    logger.info(
        "Stage %d, at spacing %.4g: %d tiles have data, and are solved where a target needs them.",
        stage_count,
        covariances[0].stages[-1].spacing,
        state.tile_count(stage_count - 1),
    )
    return as_fit(levels.with_covariances(covariances), Tiles.of(state))
