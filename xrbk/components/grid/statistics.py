"""This module reduces points to the grid model's statistics, S'D⁻¹S and S'D⁻¹y.

The knots may number a billion, so the sums are lazy. One pass checks the points, places them on the
lattice and sorts them by bucket. Any task can then sum the cells of its own box, by
`GridReduction.task`. Adding two reductions only joins their lists of pieces.

D is diagonal. It is 1 / weights, or error² where the errors differ between the points. σδ² is
then left to the fit, unless ``fine_variance=`` holds it, when D = σδ² / weights + error².
"""

from __future__ import annotations

import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.source import Source
from xrbk.blocks.windows import gather
from xrbk.chain.fit import SliceCounts
from xrbk.chain.notices import warn_of_bounds
from xrbk.chain.observations import Observations
from xrbk.chain.refusals import require_same_slices, require_same_units
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.components.grid.buckets import Box, Bucketed, Piece, Table, held
from xrbk.components.grid.nodes import Nodes
from xrbk.field.batch import VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.terms import Terms
from xrbk.field.transforms import ValueRange, forward
from xrbk.io.reading.aligning import Slices
from xrbk.raster.cell_sums import CellSums

LEAST_POINTS = 3  # for a slice to be fitted
_LEAST_VARIANCE = 1e-60  # stands for an error of zero, so that its weight and its square are finite


@dataclass(frozen=True, eq=False)
class GridReduction:
    """This is the record behind `xrbk.Statistics`, for the grid model."""

    spec: ModelSpec
    slices: Slices
    counts: SliceCounts
    origins: tuple[str, ...]
    nodes: Nodes
    barrier: Lazy | None  # true at the nodes that the field does not have
    pieces: tuple[tuple[Piece, ...], ...]  # for each slice
    token: str
    on_nodes: bool  # the data were pixels of the lattice itself
    fine_is_free: bool  # the errors differ between the points, and σδ² is not in D

    files = ()  # the pieces are copies, so no input is read again

    @property
    def used(self) -> int:
        return self.counts.total_used

    @property
    def dropped(self) -> int:
        return self.counts.total_dropped

    @property
    def layer_count(self) -> int:
        """The number of variables that are summed: the value and the covariates."""
        return 1 + len(self.spec.terms.variables)

    def task(
        self,
        graph: Graph,
        label: str,
        position: int,
        box: Box,
        function: Callable[..., object],
        *arguments: TaskRef | None,
    ) -> TaskRef:
        """Add the task ``function(sums, barrier, *arguments)`` for a box of one slice's cells.

        The barrier, which may be None, is over the box's nodes. Round the globe the box's columns
        may run beyond the lattice's. The summing is part of the task, so that no sums wait in
        memory.
        """
        rows, columns = box
        parts = []
        tables = []
        for own_columns, turn in _turns(columns, self.nodes):
            for piece in self.pieces[position]:
                if piece.overlaps((rows, own_columns)):
                    parts.append((own_columns, columns.start - turn, piece.is_summed))
                    tables.append(piece.reference(graph, (rows, own_columns)))
        barrier = None
        if self.barrier is not None:
            node_box = (range(rows.start, rows.stop + 1), range(columns.start, columns.stop + 1))
            barrier = gather(graph, self.barrier, node_box)
        summed = partial(_summed, box, self.nodes.shape, self.nodes.wraps, self.layer_count, parts)
        return graph.add(
            label, partial(_call, summed, len(tables), function), barrier, *tables, *arguments
        )

    def take(self, positions: Sequence[int], slices: Slices) -> GridReduction:
        """Return the reduction of the slices at these positions, which ``slices`` label."""
        return replace(
            self,
            slices=slices,
            counts=self.counts.take(positions),
            pieces=tuple(self.pieces[at] for at in positions),
            token=tokenize(self.token, list(positions)),
        )

    def __add__(self, other: GridReduction) -> GridReduction:
        """Return the reduction of both sets of points together, slice by slice."""
        differences = {
            "grids. Reduce both with the same domain=": not self.nodes.is_same(other.nodes),
            "variables": self.spec.name != other.spec.name,
            "units": self.spec.attrs.get("units") != other.spec.attrs.get("units"),
            "geometries": self.spec.spherical != other.spec.spherical,
            "covariates": self.spec.terms.covariates != other.spec.terms.covariates,
            "transforms": self.spec.terms.transform != other.spec.terms.transform,
            "error= or fine_variance=": (self.spec.terms.noise, self.fine_is_free)
            != (other.spec.terms.noise, other.fine_is_free),
        }
        for what, differs in differences.items():
            if differs:
                raise ValueError(f"These statistics cannot be added: they have different {what}.")
        if not _same_barrier(self.barrier, other.barrier):
            raise ValueError("These statistics cannot be added: they have different barriers.")
        require_same_units(self.spec, other.spec)
        require_same_slices(self.slices, other.slices)
        rows, usable, used = (
            np.add(*pair) for pair in zip(self.counts[:3], other.counts[:3], strict=True)
        )
        value_range = ValueRange.spanning([self.counts.value_range, other.counts.value_range])
        return replace(
            self,
            slices=self.slices.shared_with(other.slices),
            counts=SliceCounts(rows, usable, used, used >= LEAST_POINTS, value_range),
            origins=self.origins + other.origins,
            pieces=tuple(map(operator.add, self.pieces, other.pieces)),
            token=tokenize(self.token, other.token),
            on_nodes=self.on_nodes and other.on_nodes,
        )


def _same_barrier(first: Lazy | None, second: Lazy | None) -> bool:
    """Return whether two masks on one lattice agree. Either may be absent."""
    if first is None or second is None:
        return first is second
    return bool((first == second).all())


def _turns(columns: range, nodes: Nodes) -> list[tuple[range, int]]:
    """Split a box's columns into runs within the lattice, each with the columns it is moved by."""
    size = nodes.shape[1]
    runs = []
    for turn in range(columns.start // size * size, columns.stop, size) if nodes.wraps else [0]:
        runs.append((range(max(columns.start - turn, 0), min(columns.stop - turn, size)), turn))
    return runs


def _call(
    summed: Callable[..., tuple[CellSums, Array | None]],
    table_count: int,
    function: Callable[..., object],
    barrier: Array | None,
    *rest: Any,
) -> object:
    """Sum the tables, which come first, and call a function with the sums and the rest."""
    return function(*summed(barrier, rest[:table_count]), *rest[table_count:])


def _summed(
    box: Box,
    lattice_shape: tuple[int, int],
    wraps: bool,
    layer_count: int,
    parts: Sequence[tuple[range, int, bool]],
    barrier: Array | None,
    tables: Sequence[Table],
) -> tuple[CellSums, Array | None]:
    """Return the sums in a box, and its barrier.

    Each table's part gives the columns to read, the one that is the box's first, and its kind.
    """
    rows, columns = box
    if barrier is not None:
        # One row and column of nodes may lie beyond the lattice, where `gather` has wrapped round.
        barrier = np.array(barrier)
        if rows.stop == lattice_shape[0]:
            barrier[-1] = barrier[-2]
        if columns.stop == lattice_shape[1] and not wraps:
            barrier[:, -1] = barrier[:, -2]
    points: list[tuple[Array, int, int]] = []
    records: list[tuple[Array, int, int]] = []
    for (own_columns, first_column, is_summed), table in zip(parts, tables, strict=True):
        arrays = table.around((rows, own_columns))
        (records if is_summed else points).extend(
            (array, rows.start, first_column) for array in arrays
        )
    return CellSums.of(points, records, (len(rows), len(columns)), layer_count, barrier), barrier


@dataclass(frozen=True, eq=False)
class _Placed:
    """These are some batches' points on the lattice, with a summary of all their values."""

    summary: ValueSummary
    tables: list[Array]

    def __add__(self, other: _Placed) -> _Placed:
        return _Placed(self.summary + other.summary, self.tables + other.tables)

    def sorted(self) -> Bucketed:
        """Return the points as one table."""
        return Bucketed.of(self.tables[0] if len(self.tables) == 1 else np.vstack(self.tables))

    def census(self) -> tuple[ValueSummary, int]:
        """Return the summary, and the number of points on the lattice."""
        return self.summary, sum(map(len, self.tables))


def reduce_points(
    observations: Observations,
    settings: Settings,
    nodes: Nodes,
    barrier: Lazy | None,
    on_nodes: bool,
    fine_variance: float | None = None,
) -> GridReduction:
    """Read the observations once, check them, and hold those that lie on the lattice."""
    if fine_variance is not None:
        observations = observations.with_fine_variance(fine_variance)
    spec = observations.spec
    source = observations.source
    graph = Graph()
    place = partial(_place, spec.terms)
    placed = [
        source.scan_chunk(graph, place, position, chunk, nodes)
        for position in range(source.count)
        for chunk in range(source.chunk_count)
    ]
    tables = [graph.add("xrbk-sort", _Placed.sorted, task) for task in placed]
    censuses = [graph.add("xrbk-census", _Placed.census, task) for task in placed]
    size = 8 * (len(source.arrays) + 1) * source.count * source.cells_per_slice
    pieces, found = held(graph, tables, censuses, size, settings.label("Reading"))

    starts = range(0, len(pieces), source.chunk_count)
    by_slice = [slice(start, start + source.chunk_count) for start in starts]
    counts = _checked_counts([found[chunks] for chunks in by_slice], spec, settings)
    if barrier is not None and not isinstance(barrier, np.ndarray):
        barrier = keep(barrier)
    return GridReduction(
        spec,
        observations.slices,
        counts,
        observations.origins,
        nodes,
        barrier,
        pieces=tuple(tuple(pieces[chunks]) for chunks in by_slice),
        token=uuid.uuid4().hex,  # the pieces are this call's own copies
        on_nodes=on_nodes,
        fine_is_free=spec.terms.noise.mixed and fine_variance is None,
    )


def _checked_counts(
    censuses: Sequence[Sequence[Any]], spec: ModelSpec, settings: Settings
) -> SliceCounts:
    """Refuse bad values, and return the counts, given each slice's `_Placed.census` by chunk."""
    summaries = [reduce(operator.add, (summary for summary, _ in chunks)) for chunks in censuses]
    summary = reduce(operator.add, summaries)
    summary.refuse_bad(spec.labels, spec.spherical, spec.terms.transform)
    summary.warn_of_codes(spec.labels)
    warn_of_bounds(summary, spec, settings)
    used = np.array([sum(count for _, count in chunks) for chunks in censuses])
    if not used.any():
        x, y = (summary.extremes[role] for role in (X, Y))
        raise ValueError(
            f"No point of {spec.name!r} lies inside the grid: {spec.frame.x!r} runs from {x.low:g} "
            f"to {x.high:g}, and {spec.frame.y!r} from {y.low:g} to {y.high:g}. Check the grid's "
            "extent, units and CRS."
        )
    rows = np.array([of_slice.rows for of_slice in summaries])
    usable = np.array([of_slice.usable for of_slice in summaries])
    return SliceCounts(rows, usable, used, used >= LEAST_POINTS, summary.value_range)


def _positions(batch: Batch, nodes: Nodes) -> tuple[Array, Array, Array]:
    """Return a batch's rows and columns on the lattice, and the mask of its usable points there."""
    x = batch.arrays[X]
    y = batch.arrays[Y]
    convert = nodes.from_model
    if convert:
        x, y = convert(x, y)
    rows, columns = (np.broadcast_to(axis, batch.shape).ravel() for axis in nodes.positions(x, y))
    return rows, columns, batch.usable & np.isfinite(rows + columns)


def _place(terms: Terms, batch: Batch, nodes: Nodes) -> _Placed:
    """Return a batch's table of points, as `raster.cell_sums` lays it out."""
    rows, columns, is_used = _positions(batch, nodes)
    with np.errstate(invalid="ignore", divide="ignore"):  # bad values are refused afterwards
        entries = [rows, columns, forward(terms.transform, batch[VALUE])]
        entries += [batch[name] for name in terms.variables]
        if terms.noise.mixed or WEIGHTS in batch:
            inverse_weight, error_variance = terms.noise.parts(batch)
            variance = inverse_weight
            if terms.noise.mixed:
                variance = terms.noise.held * inverse_weight + error_variance
            entries += [1 / np.maximum(variance, _LEAST_VARIANCE), inverse_weight]
    chosen = slice(None) if is_used.all() else is_used
    return _Placed(ValueSummary.of(batch), [np.column_stack([entry[chosen] for entry in entries])])


def count_inside(source: Source, nodes: Nodes) -> float:
    """Make a pass, and return the mean number of values in a slice that lie on the lattice."""
    return source.only(X, Y, VALUE).total(_count_inside, nodes) / source.count


def _count_inside(batch: Batch, nodes: Nodes) -> int:
    """Return the number of a batch's usable points that lie on the lattice."""
    return int(np.count_nonzero(_positions(batch, nodes)[2]))
