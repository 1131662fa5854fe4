"""The tasks that bring a slice's data to its tiles and solve them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.global_levels import Levels, field_task
from xrbk.components.tiles import tiling
from xrbk.components.tiles.cascade import Cascade, SolvedTiles, window_points
from xrbk.components.tiles.charts import Atlas
from xrbk.components.tiles.shuffle import Dealt, Delivery, deliver, pieces_of
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tile import CellSums, SolvedTile, Tile
from xrbk.components.tiles.tiled_field import TiledField
from xrbk.components.tiles.tiling import HALO, SIDE, Tiling
from xrbk.field import transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.covariance import Stage
from xrbk.field.outputs import Field

Needed = Sequence[Collection[int]]  # tiles, for each stage
SolvedTileTasks = list[dict[int, TaskRef]]


@dataclass(frozen=True)
class Footprint:
    """The tiles that some places touch, for each stage. Footprints add."""

    tiles: tuple[Array, ...]

    @classmethod
    def of(cls, atlas: Atlas, spacings: Sequence[float], data: bool, batch: Batch) -> Footprint:
        """The tiles that a batch touches. Those of ``data`` reach further than a target's."""
        found: list[list[Array]] = [[np.zeros(0, np.int64)] for _ in spacings]
        for points in atlas.locate(batch.embedded(atlas.geometry), batch.usable, data):
            for tiles, spacing in zip(found, spacings, strict=True):
                tiles.append(Tiling(spacing).touched(points, HALO if data else tiling.BLEND))
        return cls(tuple(map(np.concatenate, found)))

    @classmethod
    def of_gaps(cls, atlas: Atlas, spacings: Sequence[float], batch: Batch) -> Footprint:
        gaps = np.where(np.isfinite(batch.arrays[VALUE]), np.nan, 1.0)
        places = Batch({X: batch.arrays[X], Y: batch.arrays[Y], WANTED: gaps})
        return cls.of(atlas, spacings, False, places.subset(places.usable))

    def __add__(self, other: Footprint) -> Footprint:
        return Footprint(tuple(map(np.union1d, self.tiles, other.tiles)))


def links_of(footprints: Sequence[Footprint]) -> Array:
    """Which chunk feeds which tile, as rows of (chunk, stage, tile)."""
    return np.vstack(
        [
            np.column_stack(np.broadcast_arrays(chunk, stage, tiles))
            for chunk, footprint in enumerate(footprints)
            for stage, tiles in enumerate(footprint.tiles)
        ]
    )


def field_under_tiles(levels: Levels, atlas: Atlas, graph: Graph, position: int) -> TaskRef:
    """The task that gives one slice's `TiledField`, without any patches."""
    return graph.add(
        "xrbk-field", partial(TiledField.under, atlas), field_task(levels, graph, position)
    )


def residuals_of(field: Field, held: float, batch: Batch, chosen: Array) -> tuple[Array, Array]:
    """The weights, and what the global levels leave; NaN outside the basis or the ``chosen``."""
    terms = field.terms
    fitted = field.evaluate(batch, field.posterior.mean[None], False, chosen)[0]
    residual = transforms.forward(terms.transform, batch[VALUE]) - terms.offset(batch) - fitted
    variance = replace(terms.noise, held=held).variance(batch)
    with np.errstate(divide="ignore"):
        return np.ones(batch.size) if variance is None else 1 / variance, residual


class TileTasks:
    """Builds the tasks that solve one slice's tiles.

    Unless ``finished``, a finer stage than the last may follow.
    """

    def __init__(
        self,
        graph: Graph,
        field: TaskRef,
        state: TileState,
        position: int,
        stages: Sequence[Stage],
        finished: bool = True,
    ) -> None:
        self._graph, self._field, self._state = graph, field, state
        self._position, self.stages = position, stages
        self._last = len(stages) - 1 if finished else -1

    def with_data(self, stage: int) -> set[int]:
        return set(self._links(stage)[:, 1].tolist())

    def patches(self, needed: Needed, variance: bool) -> SolvedTileTasks:
        """Tasks to solve the needed tiles that have data, and the coarser ones beneath them."""
        graph, stages = self._graph, self.stages
        solved = [*self._state.solved, *[dict[int, SolvedTile]()] * len(stages)]
        wanted = [set(tiles) for tiles in needed]
        for stage in reversed(range(len(stages))):
            wanted[stage] &= self.with_data(stage)
            for tile in wanted[stage] - solved[stage].keys():
                for own, tiles in zip(wanted, self._beneath(stage, tile), strict=False):
                    own.update(tiles)
        tasks: SolvedTileTasks = []
        for stage, (tiles, kept) in enumerate(zip(map(sorted, wanted), solved, strict=False)):
            made = {t: graph.share(kept[t], len(tiles)) for t in tiles if t in kept}
            solve = partial(_solve, stages[: stage + 1], stage == self._last, variance)
            for tile, delivery in self.deliveries(stage, set(tiles) - kept.keys()).items():
                coarser = self.gathered(tasks, self._beneath(stage, tile))
                made[tile] = graph.add("xrbk-tile", solve, tile, delivery, coarser)
            tasks.append(made)
        return tasks

    def gathered(self, tasks: SolvedTileTasks, needed: Needed) -> TaskRef:
        """The task that gives, for each stage, those of the needed patches that exist."""
        found = [
            [own[t] for t in tiles if t in own] for own, tiles in zip(tasks, needed, strict=True)
        ]
        collect = partial(_collect, tuple(map(len, found)))
        return self._graph.add("xrbk-patches", collect, *(ref for own in found for ref in own))

    def factorised(
        self, stage: int, tiles: Collection[int]
    ) -> dict[int, tuple[partial[Tile], TaskRef]]:
        """For each tile, a function that factorises it and the task that delivers its data."""
        deliveries, nothing = self.deliveries(stage, tiles), self._graph.share(())
        make = partial(_factorise, self.stages[stage], stage == self._last)
        return {
            tile: (partial(make, tile), deliveries.get(tile, nothing)) for tile in sorted(tiles)
        }

    def deliveries(self, stage: int, tiles: Collection[int]) -> dict[int, TaskRef]:
        if not tiles:
            return {}
        links, source = self._links(stage), self._state.source
        by_chunk = defaultdict(list)
        for chunk, tile in links[np.isin(links[:, 1], list(tiles))].tolist():
            by_chunk[chunk].append(tile)
        position, dealt = self._state.positions[self._position], []
        for chunk, own in by_chunk.items():
            deal = partial(_deal, self._state.atlas, self.stages[stage], frozenset(own))
            dealt.append((source.scan_chunk(self._graph, deal, position, chunk, self._field), own))
        return dict(deliver(self._graph, dealt, source.rows // source.chunk_count))

    def _links(self, stage: int) -> Array:
        links = self._state.links[self._position]
        return links[links[:, 1] == stage][:, ::2]

    def _beneath(self, stage: int, tile: int) -> list[list[int]]:
        own = Tiling(self.stages[stage].spacing)
        return [Tiling(each.spacing).beneath(own, tile) for each in self.stages[:stage]]


def _deal(
    atlas: Atlas, stage: Stage, wanted: frozenset[int], batch: Batch, field: Field | None
) -> Dealt:
    if field is None:
        return Dealt({})
    groups, chosen = [], np.zeros(batch.size, bool)
    for points in atlas.locate(batch.embedded(atlas.geometry), batch.usable, data=True):
        u, v = Tiling(stage.spacing).place(points.u, points.v)
        for tile, at in tiling.by_tile(points.chart, u, v, HALO):
            if tile in wanted:
                groups.append((tile, u, v, at, points.chosen))
                chosen[points.chosen[at]] = True
    if not groups:
        return Dealt({})
    weight, residual = residuals_of(field, stage.held, batch, chosen)
    pieces = {}
    for tile, u, v, at, in_batch in groups:
        rows = tiling.rows_at(u, v, at, in_batch, weight, residual)
        if len(rows) > SIDE**2 * 2:
            # Pooling now, not in the tile, leaves less to hold and to move.
            left, bottom = tiling.corner(tile)
            cells = CellSums.of([rows], left, bottom)
            rows = np.column_stack([cells.u + left, cells.v + bottom, cells.weight, cells.value])
        pieces[tile] = [rows]
    return Dealt(pieces)


def _factorise(stage: Stage, last: bool, tile: int, delivery: Delivery) -> Tile:
    return Tile.factorise(
        tile, stage, last, CellSums.of(pieces_of(delivery, tile), *tiling.corner(tile))
    )


def _solve(
    stages: Sequence[Stage],
    last: bool,
    variance: bool,
    tile: int,
    delivery: Delivery,
    coarser: Sequence[SolvedTiles],
) -> SolvedTile | None:
    corner = tiling.corner(tile)
    cells = CellSums.of(pieces_of(delivery, tile), *corner)
    if not len(cells.u):
        return None
    points = window_points(stages[-1].spacing, tiling.chart_of(tile), *corner, cells.u, cells.v)
    cells = cells._replace(value=cells.value - Cascade(stages[:-1], coarser).mean(points))
    return Tile.factorise(tile, stages[-1], last, cells).posterior(variance)


def _collect(counts: Sequence[int], *patches: SolvedTile | None) -> list[SolvedTiles]:
    ends = np.cumsum([0, *counts]).tolist()
    return [
        {patch.tile: patch for patch in patches[start:stop] if patch}
        for start, stop in zip(ends[:-1], ends[1:], strict=True)
    ]
