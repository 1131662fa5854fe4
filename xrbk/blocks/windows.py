"""Working on overlapping windows of an array, and putting their results together.

The windows lie on one lattice, whatever the array's chunks, so chunking cannot change a result.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import Shelf, shelved
from xrbk.blocks.source import Chunks

Indices = range | tuple[int, ...]  # along one axis; indices beyond its ends wrap round
Box = tuple[Indices, ...]


class Span(NamedTuple):
    """A window's extent along one axis."""

    core: range  # the cores tile the axis
    made: range  # the core, and a margin in which its result fades into the next window's
    read: range  # that, and a halo on each side
    rise: int  # the width over which its result takes over from the last window's

    @property
    def inner(self) -> slice:
        """Where what is made lies in what is read."""
        return slice(self.made.start - self.read.start, self.made.stop - self.read.start)

    @property
    def taper(self) -> Array:
        """The weight of each made cell. Those of all the windows add to one."""
        taper, fall = np.ones(len(self.made), np.float32), len(self.made) - len(self.core)
        taper[: self.rise] *= _ramp(self.rise)
        taper[len(self.core) :] *= 1 - _ramp(fall)
        return taper


Window = tuple[Span, ...]
Lattice = Sequence[Sequence[Span]]  # the spans along each axis


def spans(
    size: int, core: int = 1, halo: int = 0, margin: int = 0, wraps: bool = False
) -> list[Span]:
    """Cut an axis into cores. A short last one is joined to the one before."""
    starts = list(range(0, max(size - core // 4, 1), core))
    margin, found = min(margin, size - starts[-1]), []
    for start, stop in zip(starts, [*starts[1:], size], strict=True):
        end = stop + margin * (wraps or stop < size)
        read = range(start - halo, end + halo)
        read = read if wraps else range(max(read.start, 0), min(read.stop, size))
        found.append(
            Span(range(start, stop), range(start, end), read, margin * (wraps or start > 0))
        )
    return found


def gather(graph: Graph, array: Lazy | Shelf, box: Box, after: TaskRef | None = None) -> TaskRef:
    """The task that gives a box of an array. Axes of length one stay so.

    A shelf is read only ``after`` a task. dask would otherwise read far ahead, and hold it all.
    """
    box = tuple(range(1) if size == 1 else own for own, size in zip(box, array.shape, strict=True))
    if isinstance(array, Shelf):
        return graph.add("xrbk-window", partial(_from_shelf, array, box), after)
    chunks = array.chunks if isinstance(array, da.Array) else [(size,) for size in array.shape]
    places, parts = [], []
    for overlap in itertools.product(*map(_overlaps, box, chunks)):
        index, within, place = zip(*overlap, strict=True)
        places.append(place)
        parts.append(
            graph.add("xrbk-cut", partial(_cut, within), graph.chunk(array, index))
            if isinstance(array, da.Array)
            else graph.share(array[within], math.prod(array.shape) // array[within].size)
        )
    if len(parts) == 1:
        return parts[0]
    return graph.add(
        "xrbk-window", partial(_added, tuple(map(len, box)), array.dtype, places), *parts
    )


def read_on_demand(array: Lazy | Shelf, partner: da.Array) -> da.Array:
    """An array in the chunks of a ``partner``, each of which is read when the partner's is ready.

    So no chunk of the array as it was given has to stay in memory. Axes of length one broadcast,
    and the partner may have more in front.
    """
    lead = partner.ndim - len(array.shape)
    if not isinstance(kept := array if isinstance(array, Shelf) else shelved(array), Shelf):
        return rechunked_like(kept, partner)
    graph, blocks = Graph(tokenize(kept.name, partner.name)), []
    edges = [np.cumsum((0, *own)).tolist() for own in partner.chunks[lead:]]
    for index in np.ndindex(partner.numblocks[lead:]):
        box = tuple(range(own[at], own[at + 1]) for own, at in zip(edges, index, strict=True))
        spread = partial(_spread, tuple(map(len, box)))
        read = gather(graph, kept, box, graph.chunk(partner, (*[0] * lead, *index)))
        blocks.append(graph.add("xrbk-beside", spread, read))
    return graph.array(blocks, partner.chunks[lead:], kept.dtype)


def _spread(shape: tuple[int, ...], block: Array) -> Array:
    return np.broadcast_to(block, shape)


def rechunked_like(array: Lazy, partner: da.Array) -> da.Array:
    """`read_on_demand`, by rechunking, for an array whose chunks serve few slices."""
    lead = partner.ndim - array.ndim
    pairs = zip(array.shape, partner.chunks[lead:], strict=True)
    chunks = tuple((1,) if size == 1 else own for size, own in pairs)
    lazy = array if isinstance(array, da.Array) else da.from_array(array, chunks)
    lazy = lazy.rechunk(chunks, method="tasks")
    return da.broadcast_to(lazy, partner.shape[lead:], partner.chunks[lead:])


def _from_shelf(shelf: Shelf, box: Box, after: object) -> Array:
    out = np.empty(tuple(map(len, box)), shelf.dtype)
    for overlap in itertools.product(*map(_overlaps, box, shelf.chunks)):
        index, within, place = zip(*overlap, strict=True)
        out[place] = shelf.block(index)[within]
    return out


def map_windows(
    graph: Graph,
    lattice: Lattice,
    make: Callable[[Window], TaskRef],
    planes: int,
    chunks: Chunks,
    dtype: DTypeLike = np.float32,
) -> da.Array:
    """Lazily blend the windows' results into an array over (plane, *axes).

    ``make`` gives a window's task. Its result covers what is made, or is None to stand for zeros.
    """
    pieces = defaultdict[tuple[int, ...], list[tuple[tuple[slice, ...], TaskRef]]](list)
    for window in itertools.product(*lattice):
        result = make(window)
        for overlap in itertools.product(*map(_overlaps, (each.made for each in window), chunks)):
            index, within, part = zip(*overlap, strict=True)
            piece = graph.add("xrbk-piece", partial(_tapered, window, part), result)
            pieces[index].append(((slice(None), *within), piece))
    blocks = []
    for index in np.ndindex(*map(len, chunks)):
        places, parts = zip(*pieces[index], strict=True)
        shape = planes, *(own[at] for own, at in zip(chunks, index, strict=True))
        blocks.append(graph.add("xrbk-blend", partial(_added, shape, dtype, places), *parts))
    return graph.array(blocks, ((planes,), *chunks), dtype)


def _ramp(width: int) -> Array:
    return np.sin(np.pi / 2 * (np.arange(width) + 0.5) / max(width, 1)) ** 2


@lru_cache(4096)
def _overlaps(cells: Indices, chunks: tuple[int, ...]) -> list[tuple[int, slice, slice]]:
    """Each chunk that some cells fall in, with their place in the chunk and among the cells."""
    edges, at, found = [0, *itertools.accumulate(chunks)], 0, []
    while at < len(cells):
        cell = cells[at] % edges[-1]
        chunk = bisect_right(edges, cell) - 1
        count, first = min(edges[chunk + 1] - cell, len(cells) - at), cell - edges[chunk]
        if not isinstance(cells, range):
            count = next((n for n in range(count) if cells[at + n] != cells[at] + n), count)
        found.append((chunk, slice(first, first + count), slice(at, at + count)))
        at += count
    return found


def _cut(within: tuple[slice, ...], block: Array) -> Array:
    """A copy, so that a small part does not keep its whole chunk alive."""
    part = block[within]
    return np.asarray(part) if part.size == block.size else np.array(part)


def _tapered(window: Window, part: tuple[slice, ...], result: Array | None) -> Array | None:
    if result is None:
        return None
    piece = result[:, *part].copy()
    for axis, (span, cut) in enumerate(zip(window, part, strict=True), 1):
        taper, along = span.taper[cut], np.moveaxis(piece, axis, -1)
        if len(fading := np.flatnonzero(taper < 1)):
            along[..., fading] *= taper[fading]
    return piece


def _added(
    shape: tuple[int, ...],
    dtype: DTypeLike,
    places: Sequence[tuple[slice, ...]],
    *parts: Array | None,
) -> Array:
    out = np.zeros(shape, dtype)
    for place, part in zip(places, parts, strict=True):
        if part is not None:
            out[place] += part
    return out
