"""Levels finer than the global basis, estimated on windows and solved in tiles.

Each stage of tiles takes over the finest level so far, and adds one four times as fine. All but
the last are solved here, as far as they will be used. The rest wait for a target to need them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from xrbk._support import logger
from xrbk.blocks import progress
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.blocks.watching import watched
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels, as_fit, fit_levels
from xrbk.components.tiles import estimating, tiling
from xrbk.components.tiles import layout as laying_out
from xrbk.components.tiles.cascade import Cascade, window_points
from xrbk.components.tiles.component import Tiles
from xrbk.components.tiles.estimating import StageEstimate, WindowData, WindowSums
from xrbk.components.tiles.layout import Layout
from xrbk.components.tiles.rehearsing import rehearsed
from xrbk.components.tiles.solving import link_tasks, solve_last, solved_on
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tasks import (
    Footprint,
    Needed,
    field_under_tiles,
    residuals_of,
)
from xrbk.components.tiles.tiling import Tiling
from xrbk.field.batch import Batch
from xrbk.field.covariance import Stage
from xrbk.field.local_variance import USUAL_LOCALITY, Locality
from xrbk.field.outputs import Field
from xrbk.io.reading.aligning import ONE_FIELD
from xrbk.linalg.threads import use_cores

_NEARLY_WHOLE = 0.9  # in a scene with less, looking for tiles without gaps does not pay


def fit_with_tiles(observations: Observations, settings: Settings, purpose: Purpose) -> Fit:
    """Fit the global levels, and add tiles where they pay or were asked for."""
    levels = fit_levels(observations, settings, purpose.outline, laying_out)
    chosen, given = levels.reduction.chosen, settings.params.stages if settings.params else ()
    layout, pooled = chosen.layout, levels.estimation.covariances[0].pooling is not None
    if not isinstance(layout, Layout) or not (
        given or settings.detail or chosen.capped or (pooled and not chosen.repeats)
    ):
        return as_fit(levels)
    source = observations.source.frozen()
    state = TileState(layout.atlas, source, tuple(range(source.count)), [], ())
    if given and tuple(stage.spacing for stage in given) == layout.spacings:
        stages = [_with_variance(stage, stage.locality, settings) for stage in given]
        state = solved_on(levels, state, stages, settings)
        return _finished(levels, state, [tuple(stages)] * len(levels.estimation.covariances))
    return _estimate_stages(levels, state, layout, settings, purpose.gaps_only)


def _estimate_stages(
    levels: Levels, state: TileState, layout: Layout, settings: Settings, gaps_only: bool
) -> Fit:
    example, graph = int(np.argmax(levels.reduction.counts.used)), Graph()
    alone = levels.take([example], ONE_FIELD)
    held = levels.spec.terms.noise.held
    every = range(len(layout.spacings))
    # The windows hold observations, so on a cluster they stay there.
    tasks = [_windows(graph, alone, state, example, layout, every, held)]
    tasks += link_tasks(graph, state, layout.spacings)
    nearly_whole = (
        levels.slices.count == 1 and levels.reduction.used > _NEARLY_WHOLE * state.source.rows
    )
    if few_gaps := gaps_only and nearly_whole:
        tasks += state.source.scan(graph, partial(Footprint.of_gaps, layout.atlas, layout.spacings))
    source, (windows, *links) = watched(
        state.source, graph, tasks, settings.label("Finding tiles"), 1
    )
    needed: Needed | None = None
    if few_gaps:
        needed = _supporting(layout, [tiles.tolist() for tiles in links.pop().tiles])
    elif levels.slices.count > 1:
        needed = _supporting(layout, [()] * len(every))
    state, stages = replace(state, source=source, links=links), list[Stage]()
    of_example = state.take([example])
    for number in every:
        if stages:
            of_example = solve_last(alone, of_example, stages, settings, needed)
        found = _estimate_one(alone, of_example, layout, stages, windows, held, settings)
        if levels.spec.terms.noise.mixed:
            # V depends on σδ², which shrinks from stage to stage, so the windows are weighed anew.
            for _ in range(2):
                held = found.stage.fine_variance if found else held
                graph = Graph()
                again = graph.delayed(
                    [_windows(graph, alone, state, example, layout, [number], held)]
                )[0]
                found = _estimate_one(alone, of_example, layout, stages, again, held, settings)
        if found is None:
            break
        stages.append(
            _with_variance(
                found.stage,
                found.locality if found.local_pays or settings.variance else None,
                settings,
            )
        )
        if not (found.finer_pays or isinstance(settings.detail, float)):
            break
    if not stages:
        return as_fit(levels)
    stages = rehearsed(alone, of_example, stages, settings)
    if levels.slices.count == 1:
        state = replace(state, solved=of_example.solved[: len(stages) - 1])
    # The stages were measured on one slice, and the others differ from it as their covariances do.
    measured, own = (
        replace(alone.estimation.covariances[0], stages=tuple(stages)),
        alone.posteriors.first,
    )
    assert own
    factors = [
        1 / own.rescaled
        if each.rescale
        else sum(each.variances or [1]) / sum(measured.variances or [1])
        for each in levels.estimation.covariances
    ]
    return _finished(levels, state, [measured.stages_times(factor) for factor in factors])


def _with_variance(stage: Stage, locality: Locality | None, settings: Settings) -> Stage:
    if settings.variance == "local":
        return stage._replace(locality=locality or USUAL_LOCALITY)
    constant = settings.variance == "constant" or settings.basis is not None
    return stage._replace(locality=None if constant else locality)


def _finished(levels: Levels, state: TileState, stages: Sequence[tuple[Stage, ...]]) -> Fit:
    """The fit with tiles, given the stages for each of its covariances."""
    pairs = zip(levels.estimation.covariances, stages, strict=True)
    covariances = [replace(each, stages=own) for each, own in pairs]
    count = len(stages[0])
    state = replace(state, links=[links[links[:, 1] < count] for links in state.links])
    logger.info(
        "Stage %d, at spacing %.4g: %d tiles have data, and are solved where a target needs them.",
        count, stages[0][-1].spacing, state.tiles(count - 1),
    )  # fmt: skip
    return as_fit(levels.with_covariances(covariances), Tiles.of(state))


def _supporting(layout: Layout, targets: Needed) -> Needed:
    """These tiles, with every coarser one that they or the estimation's windows rest on."""
    needed, tilings = [set(tiles) for tiles in targets], list(map(Tiling, layout.spacings))
    for stage, own in reversed(list(enumerate(tilings))):
        for coarser, tiles in zip(tilings[:stage], needed, strict=False):
            tiles.update(*(coarser.beneath(own, tile) for tile in needed[stage]))
            tiles.update(*(coarser.beneath(own, w, estimating.SIDE) for w in layout.windows[stage]))
    return needed


def _windows(
    graph: Graph,
    levels: Levels,
    state: TileState,
    position: int,
    layout: Layout,
    stages: Sequence[int],
    held: float,
) -> TaskRef:
    pool = partial(_pool_windows, layout, stages, held)
    return state.source.scan(
        graph, pool, field_under_tiles(levels, state.atlas, graph, 0), slices=[position]
    )[0]


def _pool_windows(
    layout: Layout, stages: Sequence[int], held: float, batch: Batch, field: Field
) -> WindowSums:
    groups, chosen = [], np.zeros(batch.size, bool)
    for points in layout.atlas.locate(
        batch.embedded(layout.atlas.geometry), batch.usable, data=True
    ):
        for stage in stages:
            u, v = Tiling(layout.spacings[stage]).place(points.u, points.v)
            for name, at in tiling.by_tile(points.chart, u, v, 0, estimating.SIDE):
                if name in layout.windows[stage]:
                    groups.append(((stage, name), u, v, at, points.chosen))
                    chosen[points.chosen[at]] = True
    if not groups:
        return WindowSums({})
    weight, residual = residuals_of(field, held, batch, chosen)
    return WindowSums.of(
        {key: tiling.rows_at(u, v, at, own, weight, residual) for key, u, v, at, own in groups}
    )


def _estimate_one(
    levels: Levels,
    state: TileState,
    layout: Layout,
    coarser: Sequence[Stage],
    windows: WindowSums | Delayed,
    held: float,
    settings: Settings,
) -> StageEstimate | None:
    noise, number, graph = levels.spec.terms.noise, len(coarser), Graph()
    own = Tiling(layout.spacings[number])
    patches = [
        {
            t: kept[t]
            for name in layout.windows[number]
            for t in Tiling(stage.spacing).beneath(own, name, estimating.SIDE)
            if t in kept
        }
        for stage, kept in zip(coarser, state.solved, strict=True)
    ]
    # Across the charts of a globe, no one direction is the same.
    anisotropy = settings.anisotropy if layout.atlas.charts == 1 else False
    job = partial(
        _estimate, layout.spacings[number], 0.0 if noise.mixed else noise.error**2, anisotropy
    )
    if active_client() is None:
        with use_cores(), progress.stage(settings.label(f"Estimating stage {number + 1}")):
            found = job(Cascade(coarser, patches), graph.run([graph.share(windows)])[0])
    else:
        found = graph.run(
            [
                graph.add(
                    "xrbk-stage",
                    job,
                    graph.share(Cascade(tuple(coarser), patches)),
                    graph.share(windows),
                )
            ]
        )[0]
    if found is None:
        return None
    fine_variance = noise.fine_variance(found.stage.scale)
    if noise.mixed:
        sizes = levels.reduction.chosen.error_sizes
        assert sizes
        total = found.stage.scale * (held + sizes.median)
        fine_variance = max(total - sizes.median, 1e-3 * total)
    return found._replace(stage=found.stage._replace(fine_variance=fine_variance, held=held))


def _estimate(
    spacing: float, least_scale: float, anisotropy: bool | None, coarser: Cascade, sums: WindowSums
) -> StageEstimate | None:
    windows: list[WindowData] = []
    for name, data in sums.of_stage(len(coarser.stages)):
        corner = tiling.corner(name, estimating.SIDE, 0)
        points = window_points(spacing, tiling.chart_of(name), *corner, data.u, data.v)
        windows.append(data._replace(value=data.value - coarser.mean(points)))
    return estimating.estimate_stage(spacing, windows, least_scale, anisotropy)
