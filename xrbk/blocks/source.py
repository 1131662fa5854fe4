"""This module runs functions over the input arrays, chunk by chunk.

A `Source` holds arrays that broadcast together, such as x, y and the observed values. Their axes
are (*batch dims, *spatial dims), and these words describe their parts:

- A *slice* is one field: a position along the batch dims, such as one date. Slices are numbered in
  C order, and that number is called a ``position``.
- A *chunk* is a box of the spatial dims, which one task handles for one slice. Chunks are numbered
  in C order too. A *block* is one array's part in it.
- A *batch* is as much of a chunk as the task works on at a time.

There are two operations. `Source.scan` is a *pass*: it applies a function to every batch and adds
up the results, as for the sums that kriging needs. `Source.map` gives a lazy array with new values
for every cell, as for predictions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array, Attrs, Lazy, cached
from xrbk.blocks.graph import Graph, add
from xrbk.field.batch import Batch, X, Y

# A Converter takes x and y to another coordinate system.
Converter = Callable[[Array, Array], tuple[Array, Array]]
# A Maker gives several outputs for each cell of a batch, such as a mean and a standard error. A
# number in its place stands for so many outputs that are all NaN.
Maker = Callable[[Batch], Sequence[Array] | Array] | int
Chunks = tuple[tuple[int, ...], ...]  # the lengths of the chunks along each axis, as in dask

# The most cells in a batch. Batches bound a task's temporary arrays, which dask cannot spill to
# disk. A grid's are small enough to stay in the cache. Scattered points need larger ones, so that
# many points share the cost of each patch of the basis. Both sizes were set by judgement.
_GRID_BATCH = 2**18
_POINT_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Source:
    """A Source holds aligned numpy or dask arrays, of length one where they are constant."""

    arrays: Mapping[str, Lazy]  # by role, such as X or VALUE, or by a covariate's name
    slices: tuple[int, ...]  # the shape of the batch dims
    chunks: Chunks  # of the spatial dims
    convert: Converter | None = None  # takes the coordinates to the model's system

    @property
    def count(self) -> int:
        """The number of slices."""
        return math.prod(self.slices)

    @property
    def cells_per_slice(self) -> int:
        """The number of cells in one slice."""
        return math.prod(map(sum, self.chunks))

    @property
    def chunk_count(self) -> int:
        """The number of chunks in one slice."""
        return math.prod(map(len, self.chunks))

    @property
    def varies(self) -> bool:
        """Whether any array can differ from one slice to another."""
        batch_ndim = len(self.slices)
        return any(math.prod(array.shape[:batch_ndim]) > 1 for array in self.arrays.values())

    @cached
    def token(self) -> str:
        """A hash of the source, from which the keys of its tasks can be derived."""
        return tokenize(sorted(self.arrays.items()), self.slices, self.chunks, self.convert)

    def only(self, *names: str) -> Source:
        """Return the source with only the named arrays."""
        arrays = {name: array for name, array in self.arrays.items() if name in names}
        return replace(self, arrays=arrays)

    def plus(self, arrays: Mapping[str, Lazy]) -> Source:
        """Return the source with these arrays added, or put in place of those of the same name."""
        return replace(self, arrays={**self.arrays, **arrays})

    def frozen(self) -> Source:
        """Return the source with copies of its numpy arrays, which the user could still change."""
        arrays = {
            name: array.copy() if isinstance(array, np.ndarray) else array
            for name, array in self.arrays.items()
        }
        return replace(self, arrays=arrays)

    def chunked(self, array: Lazy) -> da.Array:
        """Return an array as a dask array in the source's chunks, with one slice to a chunk."""
        chunks = tuple(
            (1,) if size == 1 else lengths
            for lengths, size in zip(self._chunks_of_all_axes, array.shape, strict=True)
        )
        if isinstance(array, da.Array):
            return array.rechunk(chunks, method="tasks")
        return da.from_array(array, chunks)

    def scan(
        self,
        graph: Graph,
        function: Callable[..., object],
        *context: object,
        slices: Sequence[int] | None = None,
        start_now: bool = False,
    ) -> list[TaskRef]:
        """Add tasks that give, for each slice, the sum of ``function(batch, *context)``.

        ``slices`` limits the pass to the slices at those positions. The ``context`` may hold
        values, and references to other tasks. ``start_now`` is for a job's first pass, which is
        about to be run (see `Graph.start_pass`).
        """
        positions = range(self.count) if slices is None else slices
        chunk_count = self.chunk_count

        def add_task(number: int) -> TaskRef:
            slice_number, chunk = divmod(number, chunk_count)
            return self.scan_chunk(graph, function, positions[slice_number], chunk, *context)

        numbers = range(len(positions) * chunk_count)
        sums = graph.start_pass(add_task, numbers) if start_now else list(map(add_task, numbers))
        return [graph.total(sums[start : start + chunk_count]) for start in numbers[::chunk_count]]

    def scan_with(
        self,
        graph: Graph,
        function: Callable[..., object],
        position: int,
        contexts: Sequence[TaskRef],
    ) -> list[TaskRef]:
        """Add `scan_chunk` for each chunk of a slice, with a context for each or one for all."""
        return [
            self.scan_chunk(graph, function, position, chunk, contexts[chunk % len(contexts)])
            for chunk in range(self.chunk_count)
        ]

    def scan_chunk(
        self,
        graph: Graph,
        function: Callable[..., object],
        position: int,
        chunk: int,
        *context: object,
    ) -> TaskRef:
        """Add the task that sums ``function(batch, *context)`` over one chunk of one slice."""
        sum_over_chunk = partial(_sum_over_batches, function, tuple(self.arrays), self.convert)
        references = [item if isinstance(item, TaskRef) else graph.share(item) for item in context]
        blocks = self.blocks(graph, position, chunk)
        return graph.add("xrbk-scan", sum_over_chunk, *blocks, *references)

    def blocks(self, graph: Graph, position: int, chunk: int) -> list[TaskRef]:
        """Return a reference to each array's block in one chunk of one slice."""
        return [
            graph.chunk(array, index)
            if isinstance(array, da.Array)
            else graph.share(self._view(array, index))
            for array, index in self.indices(position, chunk)
        ]

    def indices(self, position: int, chunk: int) -> Iterator[tuple[Lazy, tuple[int, ...]]]:
        """Yield each array, rechunked if it is lazy, with the index of its block for a chunk."""
        slice_index = np.unravel_index(position, self.slices)
        chunk_index = np.unravel_index(chunk, tuple(map(len, self.chunks)))
        for array in self._rechunked_arrays:
            along_axes = zip((*slice_index, *chunk_index), array.shape, strict=True)
            yield array, tuple(0 if size == 1 else int(index) for index, size in along_axes)

    def by_chunk(
        self, function: Callable[..., object], slices: Sequence[int] | None
    ) -> list[list[Any]]:
        """Make a pass now, and return its sums by slice and then by chunk, without adding them.

        ``slices`` limits the pass to the slices at those positions.
        """
        positions = slices if slices else range(self.count)
        pairs = list(itertools.product(positions, range(self.chunk_count)))
        if any(isinstance(array, da.Array) for array in self.arrays.values()):
            graph = Graph()
            tasks = [self.scan_chunk(graph, function, position, chunk) for position, chunk in pairs]
            sums = graph.run(tasks)
        else:  # arrays in memory need no dask
            sums = []
            for position, chunk in pairs:
                views = [self._view(array, index) for array, index in self.indices(position, chunk)]
                sums.append(_sum_over_batches(function, tuple(self.arrays), self.convert, *views))
        starts = range(0, len(sums), self.chunk_count)
        return [sums[start : start + self.chunk_count] for start in starts]

    def total(
        self, function: Callable[..., object], *context: object, label: str | None = None
    ) -> Any:
        """Make a pass now, and return its sum over all the chunks of all the slices."""
        graph = Graph()
        grand_total = graph.total(self.scan(graph, function, *context, start_now=True))
        return graph.run([grand_total], label)[0]

    def map(
        self,
        graph: Graph,
        makers: Sequence[Sequence[TaskRef]],
        rows: tuple[int, ...],
        dtype: DTypeLike,
    ) -> da.Array:
        """Lazily apply makers to every batch, giving (output, *batch dims, *spatial dims).

        The outputs come in groups that are computed apart, and ``rows`` gives the number in each.
        ``makers`` has an entry for each group and, within that, for each slice. An entry lists
        tasks that give a `Maker`: either one for each chunk, or one for them all.
        """
        has_maker_per_chunk = len(makers[0]) > 1
        chunk_grid = tuple(map(len, self.chunks)) if has_maker_per_chunk else ()
        maker_shape = (len(rows), *self.slices, *chunk_grid)
        maker_array = graph.objects([maker for entry in makers for maker in entry], maker_shape)

        # blockwise takes each array followed by labels for its axes. Axis 0 is that of the outputs.
        data_axes = tuple(range(1, 1 + len(self.slices) + len(self.chunks)))
        arguments: list[Any] = [maker_array, tuple(range(len(maker_shape)))]
        for array in self.arrays.values():
            arguments += [self.chunked(array), data_axes]
        name = f"xrbk-predict-{graph.token}"
        meta = np.empty((0,) * (1 + len(data_axes)), dtype)
        mapped = da.blockwise(
            partial(_map_over_batches, tuple(self.arrays), self.convert, np.dtype(dtype)),
            (0, *data_axes),
            *arguments,
            name=name,
            align_arrays=False,
            meta=meta,
        )
        # blockwise cannot know the blocks' true sizes, since the makers' array is a stand-in.
        return da.Array(mapped.dask, name, (rows, *self._chunks_of_all_axes), meta=meta)

    @property
    def _chunks_of_all_axes(self) -> Chunks:
        """The chunks of the batch dims, which have length one, and then of the spatial dims."""
        return (*((1,) * size for size in self.slices), *self.chunks)

    @cached
    def _rechunked_arrays(self) -> list[Lazy]:
        """The arrays, with the lazy ones in the source's chunks."""
        return [
            self.chunked(array) if isinstance(array, da.Array) else array
            for array in self.arrays.values()
        ]

    @cached
    def _chunk_edges(self) -> list[Array]:
        """For each axis, where its chunks start, followed by its length."""
        return [np.cumsum((0, *lengths)) for lengths in self._chunks_of_all_axes]

    @cached
    def _views(self) -> dict[tuple[int, ...], Array]:
        """The views that `_view` has given, by the array's id and the block's index."""
        return {}

    def _view(self, array: Lazy, index: tuple[int, ...]) -> Array:
        """Return a block of a numpy array, always as one object, so that a graph holds it once."""
        region = [
            slice(edges[number], edges[number + 1])
            for edges, number in zip(self._chunk_edges, index, strict=True)
        ]
        return self._views.setdefault(
            (id(array), *index), array[broadcastable_index(region, array.shape)]
        )

    def __getstate__(self) -> Attrs:
        """Return the state to pickle, without the private caches."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def broadcastable_index(cut: Sequence[slice], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Adapt an index to an array of this shape, whose axes of length one stay whole."""
    return tuple(
        slice(None) if size == 1 else axis_cut for axis_cut, size in zip(cut, shape, strict=True)
    )


def _regions(shape: tuple[int, ...], max_cells: int) -> Iterator[tuple[slice, ...]]:
    """Split an array into regions of similar size, in C order, each of at most so many cells."""
    if math.prod(shape) <= max_cells:
        yield (slice(None),) * len(shape)
        return
    max_length = max(max_cells // math.prod(shape[1:]), 1)
    part_count = math.ceil(shape[0] / max_length)
    length = math.ceil(shape[0] / part_count)
    for start in range(0, shape[0], length):
        for inner_region in _regions(shape[1:], max_cells):
            yield (slice(start, start + length), *inner_region)


def _batches(
    names: Sequence[str], convert: Converter | None, blocks: Sequence[Array]
) -> Iterator[tuple[tuple[slice, ...], Batch]]:
    """Yield each batch of a chunk, with its region there and its coordinates converted."""
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    is_grid = sum(size > 1 for size in shape) > 1
    for region in _regions(shape, _GRID_BATCH if is_grid else _POINT_BATCH):
        arrays = {
            name: block[broadcastable_index(region, block.shape)]
            for name, block in zip(names, blocks, strict=True)
        }
        if convert and X in arrays:
            arrays[X], arrays[Y] = convert(arrays[X], arrays[Y])
        yield region, Batch(arrays)


def _sum_over_batches(
    function: Callable[..., object],
    names: Sequence[str],
    convert: Converter | None,
    *arguments: Any,
) -> object:
    """Sum a function over a chunk. The arguments are a block for each name, then the context."""
    blocks = arguments[: len(names)]
    context = arguments[len(names) :]
    return reduce(add, (function(batch, *context) for _, batch in _batches(names, convert, blocks)))


def _map_over_batches(
    names: Sequence[str],
    convert: Converter | None,
    dtype: DTypeLike,
    maker: Maker,
    *blocks: Array,
) -> Array:
    """Return a maker's outputs for a whole chunk, as (output, *the chunk's shape)."""
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    if isinstance(maker, int):
        return np.full((maker, *shape), np.nan, dtype)
    result = np.empty(0, dtype)
    for region, batch in _batches(names, convert, blocks):
        outputs = maker(batch)
        if not len(result):  # only the first batch tells how many outputs there are
            result = np.empty((len(outputs), *shape), dtype)
        for number, output in enumerate(outputs):
            result[number, ...][region] = output.reshape(batch.shape)
    return result
