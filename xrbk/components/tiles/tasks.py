"""This module builds the dask tasks that bring one slice's data to its tiles, and solve them.

For one stage, an observation takes these steps:

1. In its chunk, `_sort_by_tile` takes the global levels' fit off it, and lists it as a row of
   (u, v, weight, residual) under every tile whose window holds it. u and v are lattice positions.
2. `shuffle.deliver` collects each tile's rows from all the chunks, as a *delivery*.
3. `_solve_tile` averages them over small cells, takes the coarser stages' fit off too, and kriges
   what is left. Its result is the tile's *patch*.

A tile is named by an integer. The tiles *beneath* it are the coarser ones that reach its window.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.global_levels import Levels, field_task
from xrbk.components.tiles import tiling
from xrbk.components.tiles.cascade import Cascade, SolvedTiles, window_points
from xrbk.components.tiles.charts import Atlas
from xrbk.components.tiles.shuffle import Delivery, RowsByTile, deliver, pieces_of
from xrbk.components.tiles.state import CHUNK, TILE, TileState
from xrbk.components.tiles.tile import SolvedTile, Tile, WindowCells
from xrbk.components.tiles.tiled_field import TiledField
from xrbk.components.tiles.tiling import BLEND, HALO, SIDE, Tiling
from xrbk.field import transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.covariance import Stage
from xrbk.field.outputs import Field

TilesByStage: TypeAlias = Sequence[Collection[int]]  # for each stage, some tiles' names
PatchTasks: TypeAlias = list[dict[int, TaskRef]]  # for each stage, the task of each tile's patch
_Key = TypeVar("_Key")

# A window has four cells to a square spacing. Beyond half as many rows, averaging them over those
# cells in the chunk, and not only in the tile, leaves less to hold and to move.
_ROWS_WORTH_AVERAGING = 2 * SIDE**2


@dataclass(frozen=True)
class TouchedTiles:
    """These are the tiles that some places touch. Those of two batches merge with ``+``."""

    by_stage: tuple[Array, ...]

    @classmethod
    def by_data(cls, atlas: Atlas, spacings: Sequence[float], batch: Batch) -> TouchedTiles:
        """Return the tiles whose windows hold any of a batch's observations."""
        return cls._by_places(atlas, spacings, batch, data=True)

    @classmethod
    def by_targets(cls, atlas: Atlas, spacings: Sequence[float], batch: Batch) -> TouchedTiles:
        """Return the tiles that have a share in the prediction at any of a batch's targets."""
        return cls._by_places(atlas, spacings, batch, data=False)

    @classmethod
    def by_gaps(cls, atlas: Atlas, spacings: Sequence[float], batch: Batch) -> TouchedTiles:
        """Return the tiles that have a share in the prediction at a batch's missing values."""
        one_at_gaps = np.where(np.isfinite(batch.arrays[VALUE]), np.nan, 1.0)
        places = Batch({X: batch.arrays[X], Y: batch.arrays[Y], WANTED: one_at_gaps})
        return cls.by_targets(atlas, spacings, places.subset(places.usable))

    @classmethod
    def _by_places(
        cls, atlas: Atlas, spacings: Sequence[float], batch: Batch, data: bool
    ) -> TouchedTiles:
        """Find the tiles of stages with these spacings. Data reach further than targets do."""
        margin = HALO if data else BLEND
        by_stage: list[list[Array]] = [[np.zeros(0, np.int64)] for _ in spacings]
        for points in atlas.locate(batch.embedded(atlas.geometry), batch.usable, data):
            for by_chart, spacing in zip(by_stage, spacings, strict=True):
                by_chart.append(Tiling(spacing).touched(points, margin))
        return cls(tuple(map(np.concatenate, by_stage)))

    def __add__(self, other: TouchedTiles) -> TouchedTiles:
        return TouchedTiles(tuple(map(np.union1d, self.by_stage, other.by_stage)))

    def names(self) -> TilesByStage:
        """Return the tiles' names as plain lists."""
        return [tiles.tolist() for tiles in self.by_stage]


def field_under_tiles(levels: Levels, atlas: Atlas, graph: Graph, position: int) -> TaskRef:
    """Add the task that gives one slice's `TiledField`, as yet without any patches."""
    global_field = field_task(levels, graph, position)
    return graph.add("xrbk-field", partial(TiledField.under, atlas), global_field)


@dataclass(frozen=True, eq=False)
class TileTasks:
    """This adds the tasks for one slice's tiles to a graph. A stage is given by its number."""

    graph: Graph
    field: TaskRef  # from `field_under_tiles`
    state: TileState
    position: int  # of the slice, in the fit
    stages: Sequence[Stage]
    finer_follows: bool = False  # these are not all the stages, so none of them is the last

    def patches(self, needed: TilesByStage, variance: bool) -> PatchTasks:
        """Add tasks for the patches of the needed tiles that have data, and of those beneath them.

        Patches that the fit has kept are not solved again.
        """
        tasks: PatchTasks = []
        for stage, tiles in enumerate(self._with_those_beneath(needed)):
            kept = self._kept_patches(stage)
            by_tile = {
                tile: self.graph.share(kept[tile], len(tiles))
                for tile in sorted(tiles)
                if tile in kept
            }
            solve = partial(_solve_tile, self.stages[: stage + 1], self._is_last(stage), variance)
            for tile, delivery in self._deliveries(stage, tiles - kept.keys()).items():
                coarser = self.gathered(tasks, self._beneath(stage, tile))
                by_tile[tile] = self.graph.add("xrbk-tile", solve, tile, delivery, coarser)
            tasks.append(by_tile)
        return tasks

    def gathered(self, tasks: PatchTasks, needed: TilesByStage) -> TaskRef:
        """Add the task that gives, for each stage, those of the needed patches that exist."""
        by_stage = [
            [by_tile[tile] for tile in tiles if tile in by_tile]
            for by_tile, tiles in zip(tasks, needed, strict=True)
        ]
        group = partial(_group_by_stage, tuple(map(len, by_stage)))
        return self.graph.add("xrbk-patches", group, *chain.from_iterable(by_stage))

    def factorisers(
        self, stage: int, tiles: Collection[int]
    ) -> dict[int, tuple[partial[Tile], TaskRef]]:
        """Return, for each tile, a function that factorises its system, and its delivery's task.

        A factor is large, so it is made within the task that uses it. A tile without data gets an
        empty delivery, since it still has its prior's errors.
        """
        deliveries = self._deliveries(stage, tiles)
        no_data = self.graph.share(())
        factorise = partial(_factorise_tile, self.stages[stage], self._is_last(stage))
        return {
            tile: (partial(factorise, tile), deliveries.get(tile, no_data))
            for tile in sorted(tiles)
        }

    def _with_those_beneath(self, needed: TilesByStage) -> list[set[int]]:
        """Return the needed tiles that have data, and all that the unsolved ones rest on."""
        by_stage = [set(tiles) for tiles in needed]
        for stage in reversed(range(len(self.stages))):
            by_stage[stage] &= self.state.tiles_with_data(self.position, stage)
            for tile in by_stage[stage] - self._kept_patches(stage).keys():
                for coarser_stage, beneath in enumerate(self._beneath(stage, tile)):
                    by_stage[coarser_stage].update(beneath)
        return by_stage

    def _deliveries(self, stage: int, tiles: Collection[int]) -> dict[int, TaskRef]:
        """Add the tasks that read the chunks which feed these tiles, and deliver their rows."""
        if not tiles:
            return {}
        links = self.state.links_of_stage(self.position, stage)
        links = links[np.isin(links[:, TILE], list(tiles))]
        tiles_by_chunk = defaultdict(list)
        for chunk, tile in links[:, [CHUNK, TILE]].tolist():
            tiles_by_chunk[chunk].append(tile)

        source = self.state.source
        position_in_source = self.state.positions[self.position]
        sorted_chunks = []
        for chunk, fed_tiles in tiles_by_chunk.items():
            sort = partial(
                _sort_by_tile, self.state.atlas, self.stages[stage], frozenset(fed_tiles)
            )
            rows = source.scan_chunk(self.graph, sort, position_in_source, chunk, self.field)
            sorted_chunks.append((rows, fed_tiles))
        return dict(
            deliver(self.graph, sorted_chunks, source.cells_per_slice // source.chunk_count)
        )

    def _beneath(self, stage: int, tile: int) -> list[list[int]]:
        """Return, for each coarser stage, the tiles beneath this one."""
        lattice = Tiling(self.stages[stage].spacing)
        return [Tiling(coarser.spacing).beneath(lattice, tile) for coarser in self.stages[:stage]]

    def _kept_patches(self, stage: int) -> SolvedTiles:
        """Return the patches of a stage that the fit has solved already."""
        return self.state.solved[stage] if stage < len(self.state.solved) else {}

    def _is_last(self, stage: int) -> bool:
        """Return whether this is the finest stage, which alone keeps its fine level."""
        return stage == len(self.stages) - 1 and not self.finer_follows


class PointGroup(NamedTuple):
    """These are the points of a batch that lie in one window."""

    u: Array  # the lattice positions of all the batch's points on the window's chart
    v: Array
    in_batch: Array  # the index of each of those in the batch
    members: Array  # the indices, in the three arrays above, of the points in the window


def residual_rows(
    field: Field, held: float, batch: Batch, groups: Mapping[_Key, PointGroup]
) -> Iterator[tuple[_Key, Array]]:
    """Yield each group's key, with its rows of (u, v, weight, residual from the global levels).

    A weight is one over the noise's V, with σδ² ``held`` at this value if V depends on it.
    """
    if not groups:
        return
    in_any_group = np.zeros(batch.size, bool)
    for group in groups.values():
        in_any_group[group.in_batch[group.members]] = True
    terms = field.terms
    fitted = field.evaluate(batch, field.posterior.mean[None], False, in_any_group)[0]
    residual = transforms.forward(terms.transform, batch[VALUE]) - terms.offset(batch) - fitted
    variance = replace(terms.noise, held=held).variance(batch)
    with np.errstate(divide="ignore"):
        weight = np.ones(batch.size) if variance is None else 1 / variance
    for key, group in groups.items():
        yield key, tiling.rows_at(group.u, group.v, group.members, group.in_batch, weight, residual)


def _sort_by_tile(
    atlas: Atlas, stage: Stage, tiles: frozenset[int], batch: Batch, field: Field | None
) -> RowsByTile:
    """Return a batch's rows for each of these tiles, or none if the slice has no fit."""
    if field is None:
        return RowsByTile({})
    groups = {}
    for points in atlas.locate(batch.embedded(atlas.geometry), batch.usable, data=True):
        u, v = Tiling(stage.spacing).to_lattice(points.u, points.v)
        for tile, members in tiling.by_tile(points.chart, u, v, HALO):
            if tile in tiles:
                groups[tile] = PointGroup(u, v, points.chosen, members)
    pieces = {}
    for tile, rows in residual_rows(field, stage.held, batch, groups):
        if len(rows) > _ROWS_WORTH_AVERAGING:
            left, bottom = tiling.corner(tile)
            cells = WindowCells.of([rows], left, bottom)
            rows = np.column_stack([cells.u + left, cells.v + bottom, cells.weight, cells.value])
        pieces[tile] = [rows]
    return RowsByTile(pieces)


def _factorise_tile(stage: Stage, last: bool, tile: int, delivery: Delivery) -> Tile:
    """Return a tile's factorised system, for its errors, which do not depend on the values."""
    cells = WindowCells.of(pieces_of(delivery, tile), *tiling.corner(tile))
    return Tile.factorise(tile, stage, last, cells)


def _solve_tile(
    stages: Sequence[Stage],
    last: bool,
    variance: bool,
    tile: int,
    delivery: Delivery,
    coarser_patches: Sequence[SolvedTiles],
) -> SolvedTile | None:
    """Return the patch of a tile in the finest of these stages, or None if it got no data."""
    *coarser_stages, stage = stages
    corner = tiling.corner(tile)
    cells = WindowCells.of(pieces_of(delivery, tile), *corner)
    if not len(cells.u):
        return None
    points = window_points(stage.spacing, tiling.chart_of(tile), *corner, cells.u, cells.v)
    coarser_fit = Cascade(coarser_stages, coarser_patches).mean(points)
    residuals = cells._replace(value=cells.value - coarser_fit)
    return Tile.factorise(tile, stage, last, residuals).posterior(variance)


def _group_by_stage(counts: Sequence[int], *patches: SolvedTile | None) -> list[SolvedTiles]:
    """Return each stage's patches by tile, from a flat list that has so many of each in turn."""
    remaining = iter(patches)
    return [{patch.tile: patch for patch in islice(remaining, count) if patch} for count in counts]
