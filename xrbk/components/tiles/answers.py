"""This module builds the tasks by which a fit with tiles gives maps, draws and regional means.

Each chunk of a target gets a `TiledField` that holds only the patches (solved tiles) that it needs,
and only those tiles are solved. The error of a prediction is a weighted sum of independent errors:
the global levels', and each stage's. So a draw adds a draw of each tile's error to that of the
global levels, and the covariance of regional means adds a share from each tile.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, logger
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.components.global_levels import GlobalAnswers, Levels, factorised_task, finished_means
from xrbk.components.tiles import tiling
from xrbk.components.tiles.cascade import SolvedTiles
from xrbk.components.tiles.shuffle import Delivery, RowsByTile, deliver, pieces_of
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tasks import (
    PatchTasks,
    TilesByStage,
    TileTasks,
    TouchedTiles,
    field_under_tiles,
)
from xrbk.components.tiles.tile import SolvedTile, Tile
from xrbk.components.tiles.tiled_field import TiledField, kept_levels
from xrbk.components.tiles.tiling import Tiling
from xrbk.field.batch import AREA, REGION, VALUE, WANTED, Batch, X, Y
from xrbk.field.grouped import Grouped
from xrbk.field.regions import labelled_cells, sum_fitted, sum_unfitted


class _SliceTasks(NamedTuple):
    """These are the tasks of one slice at one target."""

    builder: TileTasks  # it adds more, and its ``field`` is the one without patches
    needed_by_chunk: Sequence[TilesByStage]
    needed: TilesByStage  # by any chunk
    fields: list[TaskRef]  # for each chunk, the `TiledField` with its patches


@dataclass(frozen=True, eq=False)
class TiledAnswers(GlobalAnswers):
    """These are the answers of the global levels together with the tiles."""

    state: TileState

    @property
    def token(self) -> str:
        return tokenize(self.levels.token, repr((self.state.atlas, self.state.source.chunks)))

    @property
    def level_count(self) -> int:
        """The global levels that are kept, each stage's coarse level, and the last one's fine."""
        stages = self.levels.estimation.covariances[0].stages
        return kept_levels(super().level_count) + len(stages) + 1

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        by_slice = tasks_by_slice(self.levels, self.state, graph, source, variance)
        return [tasks.fields for tasks in by_slice]

    def fields_to_draw(
        self, graph: Graph, source: Source, seed: int, groups: Sequence[range]
    ) -> Iterator[tuple[TaskRef, list[list[TaskRef]]]]:
        """Give each chunk's field, for each group of draws, the draws of its tiles' errors."""
        for position, tasks in enumerate(tasks_by_slice(self.levels, self.state, graph, source)):
            builder = tasks.builder
            factorisers = [
                builder.factorisers(stage, tiles) for stage, tiles in enumerate(tasks.needed)
            ]
            fields_by_group = []
            for group in groups:
                errors: PatchTasks = [{} for _ in factorisers]
                for stage, by_tile in enumerate(factorisers):
                    for tile, (factorise, delivery) in by_tile.items():
                        draw = partial(_draw_errors, factorise, [seed, position, stage], group)
                        errors[stage][tile] = graph.add("xrbk-tile-draw", draw, delivery)
                fields = []
                for field, needed in zip(tasks.fields, tasks.needed_by_chunk, strict=True):
                    errors_of_chunk = builder.gathered(errors, needed)
                    fields.append(graph.add("xrbk-field", _with_errors, field, errors_of_chunk))
                fields_by_group.append(fields)
            yield builder.field, fields_by_group

    def mean_tasks(self, graph: Graph, cells: Source, joint: bool) -> Iterator[TaskRef]:
        """Yield, for each slice, the task that gives its `RegionalMeans`."""
        finish = partial(finished_means, joint, False)
        for position, tasks in enumerate(tasks_by_slice(self.levels, self.state, graph, cells)):
            sum_chunk = partial(_sum_over_regions, len(tasks.needed))
            by_chunk = cells.scan_with(graph, sum_chunk, position, tasks.fields)
            sums = graph.total([graph.add("xrbk-pick", itemgetter(0), part) for part in by_chunk])
            solution = factorised_task(self.levels, graph, position)
            shares = []
            for stage in range(len(tasks.needed)):
                loadings = [
                    graph.add("xrbk-pick", itemgetter(1 + stage), part) for part in by_chunk
                ]
                shares += _share_tasks(tasks, stage, loadings, cells, joint)
            yield graph.add("xrbk-average", finish, tasks.builder.field, solution, sums, *shares)


def tasks_by_slice(
    levels: Levels, state: TileState, graph: Graph, target: Source, variance: bool = True
) -> Iterator[_SliceTasks]:
    """Yield each slice's tasks at a target. Its coordinates are read now, to find the tiles."""
    target = target.only(X, Y, WANTED, VALUE)
    spacings = [stage.spacing for stage in levels.estimation.covariances[0].stages]
    find = partial(TouchedTiles.by_targets, state.atlas, spacings)
    # If all the slices have the same targets, the first stands for them all.
    touched_by_slice = itertools.cycle(target.by_chunk(find, None if target.varies else [0]))
    for position in range(levels.slices.count):
        needed_by_chunk = [touched.names() for touched in next(touched_by_slice)]
        needed = [set[int]().union(*by_chunk) for by_chunk in zip(*needed_by_chunk, strict=True)]
        field = field_under_tiles(levels, state.atlas, graph, position)
        stages = levels.estimation.covariance(position).stages
        builder = TileTasks(graph, field, state, position, stages)
        patches = builder.patches(needed, variance)
        logger.info("The target needs %d tiles of the last stage.", len(patches[-1]))
        patches_by_chunk = [builder.gathered(patches, tiles) for tiles in needed_by_chunk]
        fields = [graph.add("xrbk-field", _with_patches, field, task) for task in patches_by_chunk]
        yield _SliceTasks(builder, needed_by_chunk, needed, fields)


def _with_patches(field: TiledField | None, patches: Sequence[SolvedTiles]) -> TiledField | None:
    """Return the field with these patches, or None for a slice that has no fit."""
    return None if field is None else replace(field, patches=patches)


def _with_errors(field: TiledField | None, errors: Sequence[SolvedTiles]) -> TiledField | None:
    """Return the field with these draws of its tiles' errors, or None if it has no fit."""
    return None if field is None else replace(field, errors=errors)


def _draw_errors(
    factorise: Callable[[Delivery], Tile], seed_key: list[int], draws: range, delivery: Delivery
) -> SolvedTile:
    """Return some draws of one tile's error.

    The seeds do not depend on the tile, so that neighbours draw alike where they overlap.
    """
    seeds = [int(np.random.default_rng([*seed_key, draw, 1]).integers(2**63)) for draw in draws]
    return factorise(delivery).errors(seeds)


def _sum_over_regions(
    stage_count: int, batch: Batch, field: TiledField | None
) -> list[Grouped | RowsByTile]:
    """Return the regions' sums over a batch of cells, and then each stage's loadings by tile.

    A *loading* is the weight of the stage's error at a cell in its region's total. The loadings are
    rows of (u, v, weight, region's label).
    """
    if field is None:
        return [sum_unfitted(batch), *[RowsByTile({})] * stage_count]
    cells = labelled_cells(batch)
    normal, global_weight, loadings = field.predict_with_loadings(cells)
    by_stage = [RowsByTile({}) for _ in field.stages]
    for stage, points, weight in loadings:
        weight = weight * cells[AREA][points.chosen]
        regions = cells[REGION][points.chosen]
        u, v = Tiling(field.stages[stage].spacing).to_lattice(points.u, points.v)
        in_order = np.arange(len(u))
        for tile, members in tiling.by_tile(points.chart, u, v, tiling.HALO):
            rows = tiling.rows_at(u, v, members, in_order, weight, regions)
            by_stage[stage].pieces[tile] = [rows]
    return [sum_fitted(field, cells, normal, global_weight), *by_stage]


def _share_tasks(
    tasks: _SliceTasks, stage: int, loadings_by_chunk: Sequence[TaskRef], cells: Source, joint: bool
) -> list[TaskRef]:
    """Add, for each of a stage's tiles, the task that gives its share in the regions' errors."""
    graph = tasks.builder.graph
    tiles = set(tasks.needed[stage])
    chunks = []
    for loadings, needed in zip(loadings_by_chunk, tasks.needed_by_chunk, strict=True):
        # A tile needs the loadings in its halo too, which may lie in a neighbour's chunks.
        receivers = sorted(tiling.with_neighbours(needed[stage]) & tiles)
        chunks.append((loadings, receivers))
    loadings_by_tile = deliver(graph, chunks, cells.cells_per_slice // cells.chunk_count)
    shares = []
    for tile, (factorise, data) in tasks.builder.factorisers(stage, tiles).items():
        share = partial(_tile_share, joint, factorise, tile)
        shares.append(graph.add("xrbk-tile-share", share, data, loadings_by_tile[tile]))
    return shares


def _tile_share(
    joint: bool,
    factorise: Callable[[Delivery], Tile],
    tile: int,
    data: Delivery,
    loadings: Delivery,
) -> tuple[Array, Array]:
    """Return the labels of a tile's regions, and its share in their covariances or variances."""
    rows = np.vstack([np.empty((0, 4)), *pieces_of(loadings, tile)])
    if not len(rows):
        return np.empty(0), np.empty((0, 0) if joint else 0)
    labels, covariances = factorise(data).covariances(rows)
    return labels, covariances if joint else np.diag(covariances).copy()
