"""This module brings rows from the chunks that hold them to the windows that need them.

Points may come in any order, so each chunk sorts its rows by *bucket*, a small square of the
lattice. The result is a `Bucketed` table. It is kept in memory, in temporary files or on a
cluster's workers, and a window then reads only the buckets that it overlaps.

A row begins with its position: the row and the column on the lattice. See `raster.cell_sums`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.blocks.scratch import Scratch
from xrbk.io.saved.container import Reader

_SIDE = 64  # of a bucket, in cells. It affects only the speed.
_KEYS_IN_ROW = 2**30  # a bucket's key is its row times this, plus its column
_BYTES_IN_MEMORY = 2**28  # the most that all the tables of one call may take. Set by judgement.

Box = tuple[range, range]  # rows and columns of cells, within the lattice


class Table(Protocol):
    """This is some rows, wherever they are held."""

    def around(self, box: Box) -> list[Array]:
        """Return arrays that hold all its rows in a box, and perhaps some others."""


@dataclass(frozen=True, eq=False)
class Bucketed:
    """This is a table that is sorted by bucket."""

    rows: Array
    keys: Array  # of the occupied buckets, ascending
    starts: Array  # where each of those begins in ``rows``, and then the end

    @classmethod
    def of(cls, rows: Array) -> Bucketed:
        """Sort some rows. Those of one bucket stay in their order."""
        if not len(rows):
            return cls(rows, np.zeros(0, np.int64), np.zeros(1, np.int64))
        bucket_rows = rows[:, 0].astype(np.int64) // _SIDE
        bucket_columns = rows[:, 1].astype(np.int64) // _SIDE
        # Buckets are counted within their bounding box, which is small for ordered points.
        first_row = bucket_rows.min()
        first_column = bucket_columns.min()
        across = bucket_columns.max() - first_column + 1
        numbers = (bucket_rows - first_row) * across + bucket_columns - first_column
        counts = np.bincount(numbers)
        occupied = np.flatnonzero(counts)
        starts = np.cumsum(counts) - counts
        keys = (occupied // across + first_row) * _KEYS_IN_ROW + occupied % across + first_column
        table = cls(np.empty_like(rows), keys, np.append(starts[occupied], len(rows)))
        _deal(rows, numbers, starts, table.rows)
        return table

    @property
    def extent(self) -> Box:
        """A box that holds all the rows."""
        if not len(self.keys):
            return range(0), range(0)
        rows, columns = (
            range(_SIDE * int(numbers.min()), _SIDE * (int(numbers.max()) + 1))
            for numbers in np.divmod(self.keys, _KEYS_IN_ROW)
        )
        return rows, columns

    def around(self, box: Box) -> list[Array]:
        rows, columns = box
        row_keys = _KEYS_IN_ROW * np.arange(rows[0] // _SIDE, rows[-1] // _SIDE + 1)
        begins = self.starts[np.searchsorted(self.keys, row_keys + columns[0] // _SIDE)]
        ends = self.starts[np.searchsorted(self.keys, row_keys + columns[-1] // _SIDE + 1)]
        return [
            self.rows[begin:end] for begin, end in zip(begins, ends, strict=True) if end > begin
        ]

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return self.rows.nbytes


@kernel
def _deal(rows: Array, numbers: Array, next_places: Array, out: Array) -> None:
    """Copy each row to the next free place of the bucket that it has the number of."""
    for index in range(len(rows)):
        place = next_places[numbers[index]]
        next_places[numbers[index]] += 1
        for column in range(rows.shape[1]):
            out[place, column] = rows[index, column]


@dataclass(frozen=True, eq=False)
class _InFiles:
    """This is a `Bucketed` table, as three numbered arrays of a temporary folder."""

    folder: Scratch
    number: int

    def put(self, table: Bucketed) -> None:
        """Save the table."""
        for part, array in enumerate((table.rows, table.keys, table.starts)):
            self.folder.put(3 * self.number + part, array)

    def around(self, box: Box) -> list[Array]:
        mapped = (self.folder.get(3 * self.number + part, "r") for part in range(3))
        return Bucketed(*mapped).around(box)


@dataclass(frozen=True, eq=False)
class Saved:
    """This is a small table in saved statistics, which is read whole."""

    reader: Reader
    name: str

    def around(self, box: Box) -> list[Array]:
        return [self.reader.get(self.name)]


class Piece(NamedTuple):
    """A piece is one table of a slice, with what can be known of it without reading it."""

    table: Table | Delayed  # a lazy one lies on a cluster
    extent: Box
    is_summed: bool  # its rows are the records of cells, and not points

    def overlaps(self, box: Box) -> bool:
        """Return whether it may have rows in a box."""
        pairs = zip(self.extent, box, strict=True)
        return all(own.start < other.stop and other.start < own.stop for own, other in pairs)

    def reference(self, graph: Graph, box: Box) -> TaskRef:
        """Return a reference to a `Table` with its rows in a box. Only those will travel."""
        table = graph.share(self.table)
        if isinstance(self.table, Delayed):
            return graph.add("xrbk-pick", partial(_picked, box), table)
        return table


@dataclass(frozen=True, eq=False)
class _Picked:
    """These are the rows of a table around one box."""

    arrays: list[Array]

    def around(self, box: Box) -> list[Array]:
        return self.arrays

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return sum(array.nbytes for array in self.arrays)


def _picked(box: Box, table: Table) -> _Picked:
    """Return a table's rows around a box."""
    return _Picked(table.around(box))


def held(
    graph: Graph,
    tables: Sequence[TaskRef],
    others: Sequence[TaskRef],
    size: float,
    label: str | None,
) -> tuple[list[Piece], list[object]]:
    """Run a graph, and hold its `Bucketed` tables, which take at most ``size`` bytes.

    The results of the ``others`` are returned too.
    """
    count = len(tables)
    extents = [graph.add("xrbk-extent", _extent, table) for table in tables]
    is_on_cluster = active_client() is not None
    if is_on_cluster or size <= _BYTES_IN_MEMORY:
        results = graph.run([*tables, *extents, *others], label, keep=count * is_on_cluster)
        holders = results[:count]
    else:
        folder = Scratch(size)
        holders = [_InFiles(folder, number) for number in range(count)]
        saving = [graph.add("xrbk-keep", at.put, t) for at, t in zip(holders, tables, strict=True)]
        with folder.removed_on_failure():
            results = graph.run([*saving, *extents, *others], label)
    found_extents = results[count : 2 * count]
    pieces = [Piece(*pair, is_summed=False) for pair in zip(holders, found_extents, strict=True)]
    return pieces, results[2 * count :]


def _extent(table: Bucketed) -> Box:
    """Return a table's extent."""
    return table.extent
