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

from xrbk._support import Array
from xrbk.blocks.graph import Graph, add
from xrbk.field.batch import Batch, X, Y

Converter = Callable[[Array, Array], tuple[Array, Array]]
Chunks = tuple[tuple[int, ...], ...]

# A task's temporaries cannot spill, so it works through a chunk in batches. Grids keep theirs
# in cache; unordered points need many to share the cost of each cell.
_GRID_BATCH, _POINT_BATCH = 2**18, 2**20


@dataclass(frozen=True, eq=False)
class Source:
    """numpy or dask arrays over (*batch dims, *spatial dims), of length one to broadcast."""

    arrays: Mapping[str, Any]
    slices: tuple[int, ...]
    chunks: Chunks  # of the spatial dims
    convert: Converter | None = None  # takes the coordinates to the model's system

    @property
    def count(self) -> int:
        return math.prod(self.slices)

    @property
    def rows(self) -> int:
        """In one slice."""
        return math.prod(map(sum, self.chunks))

    @property
    def token(self) -> str:
        return tokenize(sorted(self.arrays.items()), self.slices, self.chunks, self.convert)

    def only(self, *names: str) -> Source:
        return replace(self, arrays={k: array for k, array in self.arrays.items() if k in names})

    def frozen(self) -> Source:
        """With copies of the arrays that their owner could still change."""
        arrays = {k: a.copy() if isinstance(a, np.ndarray) else a for k, a in self.arrays.items()}
        return replace(self, arrays=arrays)

    def chunked(self, array: Any) -> da.Array:
        sizes = (*((1,) * size for size in self.slices), *self.chunks)
        chunks = tuple(own if n != 1 else (1,) for own, n in zip(sizes, array.shape, strict=True))
        if isinstance(array, da.Array):
            return array.rechunk(chunks, method="tasks")
        return da.from_array(array, chunks)

    def scan(
        self,
        graph: Graph,
        function: Callable[..., Any],
        *context: Any,
        slices: Sequence[int] | None = None,
    ) -> list[TaskRef]:
        """For each slice, the sum of ``function(batch, *context)`` over all its batches."""
        run = partial(_scan_block, function, tuple(self.arrays), self.convert)
        shared = [each if isinstance(each, TaskRef) else graph.share(each) for each in context]
        arrays = [self.chunked(a) if isinstance(a, da.Array) else a for a in self.arrays.values()]
        edges = [np.arange(size + 1) for size in self.slices]
        edges += [np.cumsum((0, *sizes)) for sizes in self.chunks]
        views: dict[tuple[int, ...], TaskRef] = {}

        def block(array: Any, index: tuple[int, ...]) -> TaskRef:
            index = tuple(at * (size != 1) for at, size in zip(index, array.shape, strict=True))
            if isinstance(array, da.Array):
                return graph.chunk(array, index)
            if (key := (id(array), *index)) not in views:
                cut = [slice(ends[at], ends[at + 1]) for ends, at in zip(edges, index, strict=True)]
                views[key] = graph.share(array[_fitted(cut, array.shape)])
            return views[key]

        totals = []
        for position in range(self.count) if slices is None else slices:
            outer = tuple(map(int, np.unravel_index(position, self.slices)))
            parts = [
                graph.add("xrbk-scan", run, *(block(a, outer + inner) for a in arrays), *shared)
                for inner in np.ndindex(*map(len, self.chunks))
            ]
            totals.append(graph.total(parts))
        return totals

    def total(self, function: Callable[..., Any], *context: Any, label: str | None = None) -> Any:
        """One pass now, summed over the slices too."""
        graph = Graph()
        return graph.run([graph.total(self.scan(graph, function, *context))], label)[0]

    def map(self, makers: da.Array, rows: tuple[int, ...], dtype: Any, token: str) -> da.Array:
        """Lazily apply ``maker(batch) -> rows``; the result is (row, *batch dims, *spatial dims).

        ``makers`` has one chunk for each group of ``rows`` and slice. Where it holds a number in
        place of a function, that many rows are NaN.
        """
        axes = tuple(range(1, 1 + len(self.slices) + len(self.chunks)))
        paired = [part for array in self.arrays.values() for part in (self.chunked(array), axes)]
        name, meta = f"xrbk-predict-{token}", np.empty((0,) * (1 + len(axes)), dtype)
        lazy = da.blockwise(
            partial(_map_block, tuple(self.arrays), self.convert, np.dtype(dtype)),
            (0, *axes), makers, (0, *axes[: len(self.slices)]), *paired,
            name=name, align_arrays=False, meta=meta,
        )  # fmt: skip
        chunks = (rows, *((1,) * size for size in self.slices), *self.chunks)
        return da.Array(lazy.dask, name, chunks, meta=meta)


def _fitted(cut: Sequence[slice], shape: tuple[int, ...]) -> tuple[slice, ...]:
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
        parts = {name: a[_fitted(cut, a.shape)] for name, a in zip(names, arrays, strict=True)}
        if convert and X in parts:
            parts[X], parts[Y] = convert(parts[X], parts[Y])
        yield cut, Batch(parts)


def _scan_block(
    function: Callable[..., Any], names: Sequence[str], convert: Converter | None, *arguments: Any
) -> Any:
    arrays, context = arguments[: len(names)], arguments[len(names) :]
    return reduce(add, (function(batch, *context) for _, batch in _batches(names, convert, arrays)))


def _map_block(
    names: Sequence[str],
    convert: Converter | None,
    dtype: np.dtype[Any],
    maker: Any,
    *arrays: Array,
) -> Array:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if isinstance(maker, int):
        return np.full((maker, *shape), np.nan, dtype)
    out: Any = np.empty(0)
    for cut, batch in _batches(names, convert, arrays):
        rows = maker(batch)
        out = out if len(out) else np.empty((len(rows), *shape), dtype)
        for index, row in enumerate(rows):
            out[(index, *cut)] = row.reshape(batch.shape)
    return out
