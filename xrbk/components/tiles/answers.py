"""The answers of a fit with tiles. Each chunk of a target gets the tiles that it needs."""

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
from xrbk.components.tiles.shuffle import Dealt, Delivery, deliver, pieces_of
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tasks import (
    Footprint,
    Needed,
    SolvedTileTasks,
    TileTasks,
    field_under_tiles,
)
from xrbk.components.tiles.tile import SolvedTile, Tile
from xrbk.components.tiles.tiled_field import TiledField, kept_levels
from xrbk.components.tiles.tiling import Tiling
from xrbk.field.batch import AREA, REGION, VALUE, WANTED, Batch, X, Y
from xrbk.field.grouped import Grouped
from xrbk.field.regions import labelled_cells, sum_fitted, sum_unfitted


class _SliceTasks(NamedTuple):
    """The tasks of one slice at one target."""

    field: TaskRef  # without patches
    tiles: TileTasks
    needed: Sequence[Needed]  # by each chunk
    all_needed: Needed
    by_chunk: list[TaskRef]  # each chunk's field, with its patches


@dataclass(frozen=True, eq=False)
class TiledAnswers(GlobalAnswers):
    state: TileState

    @property
    def token(self) -> str:
        return tokenize(self.levels.token, repr((self.state.atlas, self.state.source.chunks)))

    @property
    def level_count(self) -> int:
        return (
            kept_levels(super().level_count) + len(self.levels.estimation.covariances[0].stages) + 1
        )

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        return [
            tasks.by_chunk
            for tasks in tasks_by_slice(self.levels, self.state, graph, source, variance)
        ]

    def fields_to_draw(
        self, graph: Graph, source: Source, seed: int, groups: Sequence[range]
    ) -> Iterator[tuple[TaskRef, list[list[TaskRef]]]]:
        for at, tasks in enumerate(tasks_by_slice(self.levels, self.state, graph, source)):
            stages, by_group = (
                [tasks.tiles.factorised(*pair) for pair in enumerate(tasks.all_needed)],
                [],
            )
            for group in groups:
                errors: SolvedTileTasks = [{} for _ in stages]
                for number, stage in enumerate(stages):
                    for tile, (make, delivery) in stage.items():
                        draw = partial(_errors, make, [seed, at, number], group)
                        errors[number][tile] = graph.add("xrbk-tile-draw", draw, delivery)
                patches = [tasks.tiles.gathered(errors, own) for own in tasks.needed]
                pairs = zip(tasks.by_chunk, patches, strict=True)
                by_group.append([graph.add("xrbk-field", _with_errors, *pair) for pair in pairs])
            yield tasks.field, by_group

    def mean_tasks(self, graph: Graph, cells: Source, joint: bool) -> Iterator[TaskRef]:
        for at, tasks in enumerate(tasks_by_slice(self.levels, self.state, graph, cells)):
            parts = cells.scan_with(
                graph, partial(_sums, len(tasks.all_needed)), at, tasks.by_chunk
            )
            sums = graph.total([graph.add("xrbk-pick", itemgetter(0), part) for part in parts])
            inputs = [tasks.field, factorised_task(self.levels, graph, at), sums]
            for stage, tiles in enumerate(tasks.all_needed):
                dealt = [graph.add("xrbk-pick", itemgetter(1 + stage), part) for part in parts]
                # A tile needs the weights in its halo too, which may lie in a neighbour's chunks.
                near = [
                    sorted(tiling.with_neighbours(own[stage]) & set(tiles)) for own in tasks.needed
                ]
                pairs = list(zip(dealt, near, strict=True))
                weights = deliver(graph, pairs, cells.rows // cells.chunk_count)
                for tile, (make, data) in tasks.tiles.factorised(stage, tiles).items():
                    share = partial(_share, joint, make, tile)
                    inputs.append(graph.add("xrbk-tile-share", share, data, weights[tile]))
            yield graph.add("xrbk-average", partial(finished_means, joint, False), *inputs)


def tasks_by_slice(
    levels: Levels, state: TileState, graph: Graph, target: Source, variance: bool = True
) -> Iterator[_SliceTasks]:
    """The tasks of each slice. Finding the tiles reads the target's coordinates."""
    target = target.only(X, Y, WANTED, VALUE)
    spacings = [stage.spacing for stage in levels.estimation.covariances[0].stages]
    find = partial(Footprint.of, state.atlas, spacings, False)
    footprints = target.by_chunk(find, None if target.varies else [0])
    for at, own in zip(range(levels.slices.count), itertools.cycle(footprints)):
        needed = [[tiles.tolist() for tiles in each.tiles] for each in own]
        every = [set[int]().union(*tiles) for tiles in zip(*needed, strict=True)]
        field = field_under_tiles(levels, state.atlas, graph, at)
        tiles = TileTasks(graph, field, state, at, levels.estimation.covariance(at).stages)
        patches = tiles.patches(every, variance)
        logger.info("The target needs %d tiles of the last stage.", len(patches[-1]))
        gathered = [tiles.gathered(patches, each) for each in needed]
        by_chunk = [graph.add("xrbk-field", _with_patches, field, each) for each in gathered]
        yield _SliceTasks(field, tiles, needed, every, by_chunk)


def _with_patches(field: TiledField | None, patches: Sequence[SolvedTiles]) -> TiledField | None:
    return field and replace(field, patches=patches)


def _with_errors(field: TiledField | None, errors: Sequence[SolvedTiles]) -> TiledField | None:
    return field and replace(field, errors=errors)


def _errors(
    make: Callable[[Delivery], Tile], key: list[int], draws: range, delivery: Delivery
) -> SolvedTile:
    seeds = [int(np.random.default_rng([*key, draw, 1]).integers(2**63)) for draw in draws]
    return make(delivery).errors(seeds)


def _sums(stages: int, batch: Batch, field: TiledField | None) -> list[Grouped | Dealt]:
    """A region's sums, then each stage's weights by tile."""
    if field is None:
        return [sum_unfitted(batch), *[Dealt({})] * stages]
    normal, on_global, loadings = field.chain(batch := labelled_cells(batch))
    dealt = [Dealt({}) for _ in field.stages]
    for stage, points, weight in loadings:
        weight, regions = weight * batch[AREA][points.chosen], batch[REGION][points.chosen]
        u, v = Tiling(field.stages[stage].spacing).place(points.u, points.v)
        every = np.arange(len(u))
        for tile, at in tiling.by_tile(points.chart, u, v, tiling.HALO):
            dealt[stage].pieces[tile] = [tiling.rows_at(u, v, at, every, weight, regions)]
    return [sum_fitted(field, batch, normal, on_global), *dealt]


def _share(
    joint: bool, make: Callable[[Delivery], Tile], tile: int, data: Delivery, weights: Delivery
) -> tuple[Array, Array]:
    rows = np.vstack([np.empty((0, 4)), *pieces_of(weights, tile)])
    if not len(rows):
        return np.empty(0), np.empty((0,) * (1 + joint))
    labels, matrix = make(data).covariances(rows)
    return labels, matrix if joint else np.diag(matrix).copy()
