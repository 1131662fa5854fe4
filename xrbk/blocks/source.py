"""Aligned input arrays, and the passes over their blocks."""

from __future__ import annotations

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

Converter = Callable[[Array, Array], tuple[Array, Array]]
# It gives a batch's rows. A number in its place stands for so many rows of NaN.
Maker = Callable[[Batch], Sequence[Array] | Array] | int
Chunks = tuple[tuple[int, ...], ...]

# A task's temporaries cannot spill, so it works through a chunk in batches. Grids keep theirs
# in cache; unordered points need many to share the cost of each cell.
_GRID_BATCH, _POINT_BATCH = 2**18, 2**20


@dataclass(frozen=True, eq=False)
class Source:
    """numpy or dask arrays over (*batch dims, *spatial dims), of length one to broadcast."""

    arrays: Mapping[str, Lazy]
    slices: tuple[int, ...]
    chunks: Chunks  # of the spatial dims
    convert: Converter | None = None  # takes the coordinates to the model's system

    @property
    def count(self) -> int:
        return math.prod(self.slices)

    @property
    def rows(self) -> int:
        """The number of cells in one slice."""
        return math.prod(map(sum, self.chunks))

    @property
    def chunk_count(self) -> int:
        """The number of chunks in one slice."""
        return math.prod(map(len, self.chunks))

    @property
    def varies(self) -> bool:
        """Whether the slices differ."""
        return any(math.prod(a.shape[: len(self.slices)]) > 1 for a in self.arrays.values())

    @cached
    def token(self) -> str:
        return tokenize(sorted(self.arrays.items()), self.slices, self.chunks, self.convert)

    def only(self, *names: str) -> Source:
        return replace(self, arrays={k: array for k, array in self.arrays.items() if k in names})

    def plus(self, arrays: Mapping[str, Lazy]) -> Source:
        """The source with these arrays added, or put in place of those of the same name."""
        return replace(self, arrays={**self.arrays, **arrays})

    def frozen(self) -> Source:
        """The source with copies of the arrays that their owner could still change."""
        arrays = {k: a.copy() if isinstance(a, np.ndarray) else a for k, a in self.arrays.items()}
        return replace(self, arrays=arrays)

    def chunked(self, array: Lazy) -> da.Array:
        sizes = (*((1,) * size for size in self.slices), *self.chunks)
        chunks = tuple(own if n != 1 else (1,) for own, n in zip(sizes, array.shape, strict=True))
        if isinstance(array, da.Array):
            return array.rechunk(chunks, method="tasks")
        return da.from_array(array, chunks)

    def scan(
        self,
        graph: Graph,
        function: Callable[..., object],
        *context: object,
        slices: Sequence[int] | None = None,
    ) -> list[TaskRef]:
        """For each slice, the sum of ``function(batch, *context)`` over all its batches."""
        return [
            graph.total(
                [
                    self.scan_chunk(graph, function, at, chunk, *context)
                    for chunk in range(self.chunk_count)
                ]
            )
            for at in (range(self.count) if slices is None else slices)
        ]

    def scan_with(
        self,
        graph: Graph,
        function: Callable[..., object],
        position: int,
        contexts: Sequence[TaskRef],
    ) -> list[TaskRef]:
        """`scan_chunk` on each chunk of a slice, with a context for each or one for all."""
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
        """The same sum over one chunk of one slice. Chunks are numbered in C order."""
        run = partial(_scan_block, function, tuple(self.arrays), self.convert)
        shared = [each if isinstance(each, TaskRef) else graph.share(each) for each in context]
        return graph.add("xrbk-scan", run, *self.blocks(graph, position, chunk), *shared)

    def blocks(self, graph: Graph, position: int, chunk: int) -> list[TaskRef]:
        """Each array's part in one chunk of one slice."""
        return [
            graph.chunk(array, index)
            if isinstance(array, da.Array)
            else graph.share(self._view(array, index))
            for array, index in self.indices(position, chunk)
        ]

    def indices(self, position: int, chunk: int) -> Iterator[tuple[Lazy, tuple[int, ...]]]:
        """Each array, chunked if it is lazy, with the index of that block in it."""
        index = (
            *np.unravel_index(position, self.slices),
            *np.unravel_index(chunk, tuple(map(len, self.chunks))),
        )
        for array in self._prepared:
            yield (
                array,
                tuple(int(at) * (size != 1) for at, size in zip(index, array.shape, strict=True)),
            )

    @cached
    def _prepared(self) -> list[Lazy]:
        return [self.chunked(a) if isinstance(a, da.Array) else a for a in self.arrays.values()]

    @cached
    def _edges(self) -> list[Array]:
        return [
            *(np.arange(n + 1) for n in self.slices),
            *(np.cumsum((0, *n)) for n in self.chunks),
        ]

    @cached
    def _views(self) -> dict[tuple[int, ...], Array]:
        """One object for each block, so that a graph holds it once."""
        return {}

    def _view(self, array: Lazy, index: tuple[int, ...]) -> Array:
        cut = [slice(ends[at], ends[at + 1]) for ends, at in zip(self._edges, index, strict=True)]
        return self._views.setdefault((id(array), *index), array[fitted(cut, array.shape)])

    def __getstate__(self) -> Attrs:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def by_chunk(
        self, function: Callable[..., object], slices: Sequence[int] | None
    ) -> list[list[Any]]:
        """One pass now, with a result for each slice and chunk. Arrays in memory need no dask."""
        cells = [
            (at, chunk) for at in (slices or range(self.count)) for chunk in range(self.chunk_count)
        ]
        if any(isinstance(array, da.Array) for array in self.arrays.values()):
            graph = Graph()
            done = graph.run([self.scan_chunk(graph, function, *cell) for cell in cells])
        else:
            run = partial(_scan_block, function, tuple(self.arrays), self.convert)
            done = [run(*(self._view(*pair) for pair in self.indices(*cell))) for cell in cells]
        return [done[at : at + self.chunk_count] for at in range(0, len(done), self.chunk_count)]

    def total(
        self, function: Callable[..., object], *context: object, label: str | None = None
    ) -> Any:
        """One pass now, summed over the slices too."""
        graph = Graph()
        return graph.run([graph.total(self.scan(graph, function, *context))], label)[0]

    def map(
        self,
        graph: Graph,
        makers: Sequence[Sequence[TaskRef]],
        rows: tuple[int, ...],
        dtype: DTypeLike,
    ) -> da.Array:
        """Lazily apply ``maker(batch) -> rows``; the result is (row, *batch dims, *spatial dims).

        For each group of ``rows`` and slice, ``makers`` has one for each chunk, or one for all.
        """
        axes = tuple(range(1, 1 + len(self.slices) + len(self.chunks)))
        spatial = tuple(map(len, self.chunks)) if len(makers[0]) > 1 else ()
        shape = (len(rows), *self.slices, *spatial)
        objects = graph.objects([maker for own in makers for maker in own], shape)
        paired = [part for array in self.arrays.values() for part in (self.chunked(array), axes)]
        name, meta = f"xrbk-predict-{graph.token}", np.empty((0,) * (1 + len(axes)), dtype)
        lazy = da.blockwise(
            partial(_map_block, tuple(self.arrays), self.convert, np.dtype(dtype)),
            (0, *axes), objects, tuple(range(len(shape))), *paired,
            name=name, align_arrays=False, meta=meta,
        )  # fmt: skip
        chunks = (rows, *((1,) * size for size in self.slices), *self.chunks)
        return da.Array(lazy.dask, name, chunks, meta=meta)


def fitted(cut: Sequence[slice], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """A cut for an array of this shape, whose axes of length one broadcast."""
    return tuple(slice(None) if size == 1 else own for own, size in zip(cut, shape, strict=True))


def _cuts(shape: tuple[int, ...], limit: int) -> Iterator[tuple[slice, ...]]:
    if math.prod(shape) <= limit:
        yield (slice(None),) * len(shape)
        return
    count = math.ceil(shape[0] / max(limit // math.prod(shape[1:]), 1))
    step = math.ceil(shape[0] / count)
    for start in range(0, shape[0], step):
        for rest in _cuts(shape[1:], limit):
            yield (slice(start, start + step), *rest)


def _batches(
    names: Sequence[str], convert: Converter | None, arrays: Sequence[Array]
) -> Iterator[tuple[tuple[slice, ...], Batch]]:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    limit = _GRID_BATCH if sum(size > 1 for size in shape) > 1 else _POINT_BATCH
    for cut in _cuts(shape, limit):
        parts = {name: a[fitted(cut, a.shape)] for name, a in zip(names, arrays, strict=True)}
        if convert and X in parts:
            parts[X], parts[Y] = convert(parts[X], parts[Y])
        yield cut, Batch(parts)


def _scan_block(
    function: Callable[..., object],
    names: Sequence[str],
    convert: Converter | None,
    *arguments: Any,
) -> object:
    arrays, context = arguments[: len(names)], arguments[len(names) :]
    return reduce(add, (function(batch, *context) for _, batch in _batches(names, convert, arrays)))


def _map_block(
    names: Sequence[str],
    convert: Converter | None,
    dtype: DTypeLike,
    maker: Maker,
    *arrays: Array,
) -> Array:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if isinstance(maker, int):
        return np.full((maker, *shape), np.nan, dtype)
    out = np.empty(0, dtype)
    for cut, batch in _batches(names, convert, arrays):
        rows = maker(batch)
        out = out if len(out) else np.empty((len(rows), *shape), dtype)
        for index, row in enumerate(rows):
            out[index, ...][cut] = row.reshape(batch.shape)
    return out
