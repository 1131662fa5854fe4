"""This module brings the data of the estimation's windows to `estimating`, one stage at a time.

A stage's parameters are estimated on a few small square *windows*, which the `Layout` names. One
pass over a slice sums the global levels' residuals in the windows of all the stages. When a stage's
turn comes, the fit of the coarser stages, which are solved by then, is taken off its windows too.

``held`` is the σδ² at which observations with errors of their own are weighted; see `Noise`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from dask.delayed import Delayed
from dask.task_spec import TaskRef

from xrbk.blocks import progress
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels
from xrbk.components.tiles import estimating, tiling
from xrbk.components.tiles.cascade import Cascade, window_points
from xrbk.components.tiles.estimating import StageEstimate, WindowData, WindowSums
from xrbk.components.tiles.layout import Layout
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tasks import PointGroup, field_under_tiles, residual_rows
from xrbk.components.tiles.tiling import Tiling
from xrbk.field.batch import Batch
from xrbk.field.covariance import Stage
from xrbk.field.outputs import Field
from xrbk.linalg.threads import use_cores

# Where known errors explain all the noise, σδ² keeps this share of it. Set by judgement.
_LEAST_FINE_SHARE = 1e-3


def window_sums_task(
    graph: Graph,
    levels: Levels,
    state: TileState,
    position: int,
    layout: Layout,
    stage_numbers: Sequence[int],
    held: float,
) -> TaskRef:
    """Add the task that gives these stages' `WindowSums`, for the source's slice at ``position``.

    The ``levels`` are those of that slice alone.
    """
    field = field_under_tiles(levels, state.atlas, graph, 0)
    sum_batch = partial(_sum_windows, layout, stage_numbers, held)
    (sums,) = state.source.scan(graph, sum_batch, field, slices=[position])
    return sums


def _sum_windows(
    layout: Layout, stage_numbers: Sequence[int], held: float, batch: Batch, field: Field
) -> WindowSums:
    """Sum the residuals of a batch's points in each window of these stages."""
    atlas = layout.atlas
    groups = {}
    for points in atlas.locate(batch.embedded(atlas.geometry), batch.usable, data=True):
        for stage in stage_numbers:
            u, v = Tiling(layout.spacings[stage]).to_lattice(points.u, points.v)
            for window, members in tiling.by_tile(points.chart, u, v, 0, estimating.SIDE):
                if window in layout.windows[stage]:
                    groups[stage, window] = PointGroup(u, v, points.chosen, members)
    return WindowSums.of(dict(residual_rows(field, held, batch, groups)))


def tiles_beneath_windows(layout: Layout, stage: int, coarser_spacing: float) -> list[int]:
    """Return the tiles of a coarser stage that reach into this stage's windows."""
    lattice = Tiling(layout.spacings[stage])
    coarser_lattice = Tiling(coarser_spacing)
    return [
        tile
        for window in layout.windows[stage]
        for tile in coarser_lattice.beneath(lattice, window, estimating.SIDE)
    ]


def estimate_next_stage(
    levels: Levels,
    state: TileState,
    layout: Layout,
    coarser_stages: Sequence[Stage],
    sums: WindowSums | Delayed,
    held: float,
    settings: Settings,
) -> StageEstimate | None:
    """Estimate the stage after the coarser ones, or return None if its windows hold too little.

    The ``levels`` and the ``state`` are of one slice, and the state has the coarser patches.
    """
    number = len(coarser_stages)
    patches = []
    for stage, solved in zip(coarser_stages, state.solved, strict=True):
        beneath = tiles_beneath_windows(layout, number, stage.spacing)
        patches.append({tile: solved[tile] for tile in beneath if tile in solved})
    coarser = Cascade(tuple(coarser_stages), patches)

    noise = levels.spec.terms.noise
    least_scale = 0.0 if noise.mixed else noise.error**2
    # Across the charts of a globe, no one direction is the same.
    anisotropy = settings.anisotropy if layout.atlas.charts == 1 else False
    fit_windows = partial(_fit_windows, layout.spacings[number], least_scale, anisotropy)
    graph = Graph()
    if active_client() is None:
        with use_cores(), progress.stage(settings.label(f"Estimating stage {number + 1}")):
            (computed_sums,) = graph.run([graph.share(sums)])
            estimate = fit_windows(coarser, computed_sums)
    else:
        # The sums are all but the observations themselves, so they stay on the cluster.
        task = graph.add("xrbk-stage", fit_windows, graph.share(coarser), graph.share(sums))
        (estimate,) = graph.run([task])
    if estimate is None:
        return None
    fine_variance = _fine_variance(levels, estimate.stage.scale, held)
    return estimate._replace(stage=estimate.stage._replace(fine_variance=fine_variance, held=held))


def _fit_windows(
    spacing: float, least_scale: float, anisotropy: bool | None, coarser: Cascade, sums: WindowSums
) -> StageEstimate | None:
    """Take the coarser stages' fit off a stage's windows, and estimate it on what is left."""
    windows: list[WindowData] = []
    for window, data in sums.of_stage(len(coarser.stages)):
        corner = tiling.corner(window, estimating.SIDE, 0)
        points = window_points(spacing, tiling.chart_of(window), *corner, data.u, data.v)
        windows.append(data._replace(value=data.value - coarser.mean(points)))
    return estimating.estimate_stage(spacing, windows, least_scale, anisotropy)


def _fine_variance(levels: Levels, scale: float, held: float) -> float:
    """Return the σδ² that a stage's estimate of σ², its ``scale``, implies."""
    noise = levels.spec.terms.noise
    if not noise.mixed:
        return noise.fine_variance(scale)
    # σ² then multiplies held + error². A typical observation's error is taken off that product.
    error_sizes = levels.reduction.chosen.error_sizes
    assert error_sizes
    typical_noise = scale * (held + error_sizes.median)
    return max(typical_noise - error_sizes.median, _LEAST_FINE_SHARE * typical_noise)
