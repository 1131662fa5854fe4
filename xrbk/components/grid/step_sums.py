"""This module derives other sums from those of points with ``time=``, without reading them again.

Both kinds stand in for a `GridReduction`, so the survey, the rehearsal and the solve of `points`
work on them as they are. With b a field at the nodes, and G = S'D⁻¹S, the sums of y - S b are

    S'D⁻¹y - G b        and        y'D⁻¹y - 2 b'S'D⁻¹y + b'G b.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import gather
from xrbk.chain.fit import SliceCounts
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.statistics import LEAST_POINTS, GridReduction
from xrbk.io.reading.aligning import Slices
from xrbk.raster.cell_sums import CellSums

# These were set by judgement.
_MOST_BLOCKS = 48  # along each side, over which the steps' levels are compared
_OFFSET_ROUNDS = 8


def _fields_of(reduction: GridReduction, **changes: Any) -> dict[str, Any]:
    """Return the fields of a reduction by name, with some changed."""
    return {field.name: getattr(reduction, field.name) for field in fields(GridReduction)} | changes


@dataclass(frozen=True, eq=False)
class PooledSums(GridReduction):
    """Each slice of these sums has the points of several steps, each less its own offset."""

    steps: GridReduction
    members: tuple[dict[int, float], ...]  # for each slice, its steps' offsets by their position

    @classmethod
    def of(cls, steps: GridReduction, members: Sequence[dict[int, float]]) -> PooledSums:
        """Pool the steps. The result's slices have no labels."""
        used = np.array([steps.counts.used[list(offsets)].sum() for offsets in members])
        shared = _fields_of(
            steps,
            slices=Slices({"run": len(members)}, xr.Dataset()),
            counts=SliceCounts(used, used, used, used >= LEAST_POINTS),
            token=tokenize(steps.token, members),
        )
        return cls(**shared, steps=steps, members=tuple(members))

    def task(
        self,
        graph: Graph,
        label: str,
        position: int,
        box: Box,
        function: Callable[..., object],
        *arguments: TaskRef | None,
    ) -> TaskRef:
        terms = [
            self.steps.task(graph, "xrbk-pool", step, box, partial(_Term.less, offset))
            for step, offset in self.members[position].items()
        ]
        return graph.add(label, partial(_call_with_total, function), graph.total(terms), *arguments)


@dataclass(frozen=True, eq=False)
class _Term:
    """These are some steps' sums in a box, with its barrier."""

    sums: CellSums
    barrier: Array | None

    @classmethod
    def less(cls, offset: float, sums: CellSums, barrier: Array | None) -> _Term:
        """Return the term of one step, less its offset."""
        return cls(sums.less(np.broadcast_to(offset, sums.node_shape)), barrier)

    def __add__(self, other: _Term) -> _Term:
        records = [(term.sums.records, 0, 0) for term in (self, other)]
        return _Term(CellSums.of([], records, self.sums.shape, self.sums.layer_count), self.barrier)


def _call_with_total(function: Callable[..., object], total: _Term, *rest: Any) -> object:
    """Call a function as `GridReduction.task` does."""
    return function(total.sums, total.barrier, *rest)


@dataclass(frozen=True, eq=False)
class ResidualSums(GridReduction):
    """These are the sums of the points less a field, which is level + scale × background."""

    background: da.Array  # (slice, y, x)
    scalings: Array  # (slice, 2): the level and the scale

    @classmethod
    def of(cls, steps: GridReduction, background: da.Array, scalings: Array) -> ResidualSums:
        """Subtract the field from each slice."""
        token = tokenize(steps.token, background.name, scalings)
        return cls(**_fields_of(steps, token=token), background=background, scalings=scalings)

    def task(
        self,
        graph: Graph,
        label: str,
        position: int,
        box: Box,
        function: Callable[..., object],
        *arguments: TaskRef | None,
    ) -> TaskRef:
        within = nodes_within(box, self.nodes.shape, self.nodes.wraps)
        background = gather(graph, self.background, ((position,), *within))
        subtract = partial(_call_with_residuals, self.scalings[position], function)
        return super().task(graph, label, position, box, subtract, background, *arguments)


def nodes_within(box: Box, shape: tuple[int, int], wraps: bool) -> Box:
    """Return the nodes of a box of cells, but for a last row or column beyond the lattice."""
    rows, columns = box
    last_column = columns.stop + 1 if wraps else min(columns.stop + 1, shape[1])
    return range(rows.start, min(rows.stop + 1, shape[0])), range(columns.start, last_column)


def _call_with_residuals(
    scaling: Array,
    function: Callable[..., object],
    sums: CellSums,
    barrier: Array | None,
    background: Array,
    *rest: Any,
) -> object:
    """Call a function as `GridReduction.task` does, with the field taken from the sums."""
    level, scale = scaling
    missing = np.subtract(sums.node_shape, background.shape[1:])
    padded = np.pad(background[0].astype(float), [(0, count) for count in missing], "edge")
    return function(sums.less(level + scale * padded), barrier, *rest)


def offsets_of_steps(reduction: GridReduction, positions: Sequence[int]) -> Array:
    """Return how far each step lies above the others where they overlap, or NaN if it is empty.

    Its plain mean would say more of where its points fell. So the means of blocks of cells are
    fitted as a block's effect plus a step's offset.
    """
    nodes = reduction.nodes
    side = math.ceil(max(nodes.shape) / _MOST_BLOCKS)
    boxes = [
        (rows.core, columns.core) for rows, columns in itertools.product(*nodes.window_spans())
    ]
    graph = Graph()
    tasks = []
    for position in positions:
        parts = [
            reduction.task(graph, "xrbk-blocks", position, box, partial(_block_sums, side, box))
            for box in boxes
        ]
        tasks.append(graph.total(parts))
    counts, totals = np.stack(graph.run(tasks), axis=1)

    offsets = np.zeros(len(positions))
    for _ in range(_OFFSET_ROUNDS):
        effects = (totals.sum(axis=0) - offsets @ counts) / np.maximum(counts.sum(axis=0), 1)
        offsets = (totals.sum(axis=1) - counts @ effects) / np.maximum(counts.sum(axis=1), 1)
    return np.where(counts.any(axis=1), offsets, np.nan)


def _block_sums(side: int, box: Box, sums: CellSums, barrier: Array | None) -> Array:
    """Return each block's number of occupied cells, and the sum of their means, as (2, block)."""
    rows, columns = sums.cells
    blocks = (rows + box[0].start) // side * _MOST_BLOCKS + (columns + box[1].start) // side
    terms = (np.ones(len(sums)), sums.means.layers[0])
    return np.array([np.bincount(blocks, term, _MOST_BLOCKS**2) for term in terms], float)
