"""Stage 7: levels finer than the global basis, estimated on windows and solved in tiles.

Each stage of tiles takes over the finest level so far, and adds one four times as fine. All but
the last are solved here, as far as they will be used. The rest wait for a target to need them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import logger
from xrbk.basis import tiling
from xrbk.basis.tiling import Tiling
from xrbk.blocks import progress
from xrbk.blocks.graph import Graph, active_client
from xrbk.blocks.waves import run_in_waves
from xrbk.estimators import stage as estimating
from xrbk.estimators.layout import Layout
from xrbk.estimators.stage import StageEstimate, WindowData, WindowSums
from xrbk.field.batch import Batch
from xrbk.field.cascade import Cascade, window_points
from xrbk.field.covariance import Stage
from xrbk.field.local_variance import USUAL_LOCALITY, Locality
from xrbk.field.outputs import Field
from xrbk.io.reading import ONE_FIELD
from xrbk.io.records import Detail, Fit
from xrbk.linalg.threads import use_cores
from xrbk.stages.fields import global_field
from xrbk.stages.s1_read import Observations
from xrbk.stages.settings import Settings
from xrbk.stages.tiles import Footprint, Needed, TileTasks, links_of, residuals_of

_STRIP, _WAVE = 16 * tiling.CORE, 64  # in spacings, and in tiles
_NEARLY_WHOLE = 0.9  # in a scene with less, looking for tiles without gaps does not pay


def refine(fit: Fit, observations: Observations, settings: Settings) -> Fit:
    chosen, given = fit.reduction.chosen, settings.params.stages if settings.params else ()
    layout, pooled = chosen.layout, fit.estimation.covariances[0].pooling is not None
    if layout is None or not (
        given or settings.detail or chosen.capped or (pooled and not chosen.repeats)
    ):
        return fit
    source = observations.source.frozen()
    detail = Detail(layout.atlas, source, tuple(range(source.count)), [], ())
    if given and tuple(stage.spacing for stage in given) == layout.spacings:
        stages = [_with_variance(stage, stage.locality, settings) for stage in given]
        return with_stages(fit, detail, stages, settings)
    return _estimate_stages(fit, detail, layout, settings)


def with_stages(fit: Fit, detail: Detail, stages: Sequence[Stage], settings: Settings) -> Fit:
    """The fit with stages whose parameters are known, on the data of ``detail``."""
    graph = Graph()
    footprints = _footprints(graph, detail, [stage.spacing for stage in stages])
    detail = replace(
        detail, links=graph.run(footprints, settings.label("Finding tiles")), solved=()
    )
    for count in range(1, len(stages) * (fit.slices.count == 1)):
        detail = _solve_last(fit, detail, stages[:count], settings)
    return _finished(fit, detail, [tuple(stages)] * len(fit.estimation.covariances))


def _estimate_stages(fit: Fit, detail: Detail, layout: Layout, settings: Settings) -> Fit:
    example, graph = int(np.argmax(fit.reduction.counts.used)), Graph()
    alone = fit.take([example], ONE_FIELD)
    held = fit.spec.terms.noise.held
    every = range(len(layout.spacings))
    # The windows hold observations, so on a cluster they stay there.
    tasks = [_windows(graph, alone, detail, example, layout, every, held)]
    tasks += _footprints(graph, detail, layout.spacings)
    nearly_whole = fit.slices.count == 1 and fit.reduction.used > _NEARLY_WHOLE * detail.source.rows
    if few_gaps := settings.for_gaps and nearly_whole:
        tasks += detail.source.scan(
            graph, partial(Footprint.of_gaps, layout.atlas, layout.spacings)
        )
    windows, *links = graph.run(tasks, settings.label("Finding tiles"), keep=1)
    needed: Needed | None = None
    if few_gaps:
        needed = _supporting(layout, [tiles.tolist() for tiles in links.pop().tiles])
    elif fit.slices.count > 1:
        needed = _supporting(layout, [()] * len(every))
    detail, stages = replace(detail, links=links), list[Stage]()
    of_example = detail.take([example])
    for number in every:
        if stages:
            of_example = _solve_last(alone, of_example, stages, settings, needed)
        found = _estimate_one(alone, of_example, layout, stages, windows, held, settings)
        if fit.spec.terms.noise.mixed:
            # V depends on σδ², which shrinks from stage to stage, so the windows are weighed anew.
            for _ in range(2):
                held = found.stage.fine_variance if found else held
                graph = Graph()
                again = graph.delayed(
                    [_windows(graph, alone, detail, example, layout, [number], held)]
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
        return fit
    if fit.slices.count == 1:
        detail = replace(detail, solved=of_example.solved[: len(stages) - 1])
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
        for each in fit.estimation.covariances
    ]
    return _finished(fit, detail, [measured.stages_times(factor) for factor in factors])


def _with_variance(stage: Stage, locality: Locality | None, settings: Settings) -> Stage:
    if settings.variance == "local":
        return stage._replace(locality=locality or USUAL_LOCALITY)
    constant = settings.variance == "constant" or settings.basis is not None
    return stage._replace(locality=None if constant else locality)


def _finished(fit: Fit, detail: Detail, stages: Sequence[tuple[Stage, ...]]) -> Fit:
    pairs = zip(fit.estimation.covariances, stages, strict=True)
    estimation = fit.estimation._replace(
        covariances=[replace(each, stages=own) for each, own in pairs]
    )
    count = len(stages[0])
    detail = replace(detail, links=[links[links[:, 1] < count] for links in detail.links])
    logger.info(
        "Stage %d, at spacing %.4g: %d tiles have data, and are solved where a target needs them.",
        count, stages[0][-1].spacing, detail.tiles(count - 1),
    )  # fmt: skip
    return replace(fit, estimation=estimation, detail=detail)


def _footprints(graph: Graph, detail: Detail, spacings: Sequence[float]) -> list[TaskRef]:
    source, find = detail.source, partial(Footprint.of, detail.atlas, spacings, True)
    return [
        graph.add(
            "xrbk-links",
            _links,
            *(source.scan_chunk(graph, find, at, chunk) for chunk in range(source.chunk_count)),
        )
        for at in detail.positions
    ]


def _links(*footprints: Footprint) -> Any:
    return links_of(footprints)


def _supporting(layout: Layout, targets: Needed) -> Needed:
    """These tiles, and all that they or the windows rest on."""
    needed, tilings = [set(tiles) for tiles in targets], list(map(Tiling, layout.spacings))
    for stage, own in reversed(list(enumerate(tilings))):
        for coarser, tiles in zip(tilings[:stage], needed, strict=False):
            tiles.update(*(coarser.beneath(own, tile) for tile in needed[stage]))
            tiles.update(*(coarser.beneath(own, w, estimating.SIDE) for w in layout.windows[stage]))
    return needed


def _solve_last(
    fit: Fit,
    detail: Detail,
    stages: Sequence[Stage],
    settings: Settings,
    needed: Needed | None = None,
) -> Detail:
    """Solve and keep the coarse level of the last of these stages, which a finer one follows."""
    graph = Graph()
    tiles = TileTasks(graph, global_field(fit, graph, 0, True), detail, 0, stages, finished=False)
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
    return replace(
        detail, solved=(*detail.solved, {patch.tile: patch for patch in patches if patch})
    )


def _windows(
    graph: Graph,
    fit: Fit,
    detail: Detail,
    position: int,
    layout: Layout,
    stages: Sequence[int],
    held: float,
) -> TaskRef:
    pool = partial(_pool_windows, layout, stages, held)
    return detail.source.scan(graph, pool, global_field(fit, graph, 0, True), slices=[position])[0]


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
    fit: Fit,
    detail: Detail,
    layout: Layout,
    coarser: Sequence[Stage],
    windows: Any,
    held: float,
    settings: Settings,
) -> StageEstimate | None:
    noise, number, graph = fit.spec.terms.noise, len(coarser), Graph()
    own = Tiling(layout.spacings[number])
    patches = [
        {
            t: kept[t]
            for name in layout.windows[number]
            for t in Tiling(stage.spacing).beneath(own, name, estimating.SIDE)
            if t in kept
        }
        for stage, kept in zip(coarser, detail.solved, strict=True)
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
        sizes = fit.reduction.chosen.error_sizes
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
