"""This module cuts an array into overlapping windows, and blends the windows' results together.

A *window* is a box of the array that one task solves. Along each axis it has three nested extents:

    read   |-- halo --|------ core ------|- margin -|-- halo --|
    made              |------ core ------|- margin -|
    core              |------ core ------|

The *cores* tile the axis. A window gives a result for its core and for a *margin*, over which that
result fades into the next window's, so that no seam shows. It also reads a *halo* of context on
each side. The windows do not depend on the array's chunks, so those cannot change a result.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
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

Indices = range | tuple[int, ...]  # of cells along one axis; those beyond its ends wrap round
Box = tuple[Indices, ...]  # the indices along each axis
_Region = tuple[slice, ...]


class Span(NamedTuple):
    """A Span is a window's extent along one axis."""

    core: range
    output: range  # the cells that it gives a result for: the core, and any margins
    read: range  # the cells that it reads: those, and a halo on each side
    fade_in: int  # the number of cells at its start that the previous window's result overlaps
    fade_out: int  # and likewise at its end

    @property
    def inner(self) -> slice:
        """The position of the cells that are made, among those that are read."""
        return slice(self.output.start - self.read.start, self.output.stop - self.read.start)

    @property
    def taper(self) -> Array:
        """The weight of each cell that is made. At any cell, all windows' weights add to one."""
        weights = np.ones(len(self.output), np.float32)
        weights[: self.fade_in] *= _ramp(self.fade_in)
        weights[len(weights) - self.fade_out :] *= 1 - _ramp(self.fade_out)
        return weights


Window = tuple[Span, ...]  # one span for each axis
Lattice = Sequence[Sequence[Span]]  # the spans along each axis; each combination is a window


def _ramp(width: int) -> Array:
    """Return weights that rise smoothly from zero to one over so many cells, as sin²."""
    return np.sin(np.pi / 2 * (np.arange(width) + 0.5) / max(width, 1)) ** 2


def spans(
    size: int, core: int = 1, halo: int = 0, margin: int = 0, wraps: bool = False
) -> list[Span]:
    """Cut an axis of ``size`` cells into spans, with these widths in cells.

    A last core of up to a quarter of the width is joined to the one before. If the axis ``wraps``,
    as a global longitude does, halos and margins continue round its ends.
    """
    return spans_from(core_starts(size, core), size, halo, margin, wraps)


def spans_from(
    starts: Sequence[int],
    size: int,
    halo: int,
    margin: int,
    wraps: bool = False,
    in_turns: bool = False,
) -> list[Span]:
    """Do as `spans` does, with cores that begin at these cells.

    ``in_turns``, the even spans have a margin on both sides, and the odd ones have none. So the
    result in an even span's core needs no other span, and that in an odd one's needs only even
    ones.
    """
    stops = [*starts[1:], size]
    shortest = min(stop - start for start, stop in zip(starts, stops, strict=True))
    margin = min(margin, shortest // 2 if in_turns else size - starts[-1])  # it must fit in a core
    axis_spans = []
    for number, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        fade_in = margin if wraps or start > 0 else 0
        fade_out = margin if wraps or stop < size else 0
        made = range(start, stop + fade_out)
        if in_turns and number % 2:
            made = range(start, stop)
        elif in_turns and (start > 0 or len(starts) % 2 == 0):
            made = range(start - fade_in, stop + fade_out)
        read = range(made.start - halo, made.stop + halo)
        if not wraps:
            read = range(max(read.start, 0), min(read.stop, size))
        axis_spans.append(Span(range(start, stop), made, read, fade_in, fade_out))
    return axis_spans


def core_starts(size: int, core: int) -> range:
    """Return where the cores of `spans` begin."""
    return range(0, max(size - core // 4, 1), core)


def gather(graph: Graph, array: Lazy | Shelf, box: Box, after: TaskRef | None = None) -> TaskRef:
    """Add the tasks that give a box of an array. An axis of length one keeps that length.

    A `Shelf`, which is an array in temporary files, is read only ``after`` another task is done.
    dask would otherwise read all its boxes far ahead, and hold them in memory.
    """
    box = tuple(
        range(1) if size == 1 else indices for indices, size in zip(box, array.shape, strict=True)
    )
    if isinstance(array, Shelf):
        return graph.add("xrbk-window", partial(_read_from_shelf, array, box), after)
    chunks = array.chunks if isinstance(array, da.Array) else [(size,) for size in array.shape]
    regions = []
    parts = []
    for chunk_index, in_chunk, in_box in _overlaps(box, chunks):
        regions.append(in_box)
        if isinstance(array, da.Array):
            chunk = graph.chunk(array, chunk_index)
            parts.append(graph.add("xrbk-cut", partial(_cut_out, in_chunk), chunk))
        else:
            part = array[in_chunk]
            parts.append(graph.share(part, among=math.prod(array.shape) // part.size))
    if len(parts) == 1:
        return parts[0]
    assemble = partial(_sum_of_parts, _shape_of(box), array.dtype, regions)
    return graph.add("xrbk-window", assemble, *parts)


def map_windows(
    graph: Graph,
    lattice: Lattice,
    make: Callable[[Window], TaskRef],
    planes: int,
    chunks: Chunks,
    dtype: DTypeLike = np.float32,
) -> da.Array:
    """Lazily blend the windows' results into one array, of shape (plane, *axes), in these chunks.

    ``make`` adds the task for a window. That gives so many ``planes``, such as a mean and an error,
    over the cells that the window makes. It may give None in place of zeros.
    """
    blocks = blended_chunks(graph, itertools.product(*lattice), make, planes, chunks, dtype)
    return graph.array(blocks, ((planes,), *chunks), dtype)


def blended_chunks(
    graph: Graph,
    windows: Iterable[Window],
    make: Callable[[Window], TaskRef],
    planes: int,
    chunks: Chunks,
    dtype: DTypeLike = np.float32,
) -> list[TaskRef]:
    """Return the tasks of `map_windows` in C order, for any windows whose weights add to one."""
    regions_by_chunk = defaultdict[tuple[int, ...], list[_Region]](list)
    pieces_by_chunk = defaultdict[tuple[int, ...], list[TaskRef]](list)
    for window in windows:
        result = make(window)
        made_box = tuple(span.output for span in window)
        for chunk_index, in_chunk, in_window in _overlaps(made_box, chunks):
            piece = graph.add("xrbk-piece", partial(_tapered_piece, window, in_window), result)
            pieces_by_chunk[chunk_index].append(piece)
            regions_by_chunk[chunk_index].append((slice(None), *in_chunk))
    blocks = []
    for chunk_index in np.ndindex(*map(len, chunks)):
        chunk_shape = [lengths[number] for lengths, number in zip(chunks, chunk_index, strict=True)]
        blend = partial(_sum_of_parts, (planes, *chunk_shape), dtype, regions_by_chunk[chunk_index])
        blocks.append(graph.add("xrbk-blend", blend, *pieces_by_chunk[chunk_index]))
    return blocks


def rechunked_like(array: Lazy, partner: da.Array) -> da.Array:
    """Return an array in the shape and the chunks of a partner's last axes.

    The array's axes of length one are broadcast.
    """
    leading_ndim = partner.ndim - array.ndim
    partner_chunks = partner.chunks[leading_ndim:]
    chunks = tuple(
        (1,) if size == 1 else lengths
        for size, lengths in zip(array.shape, partner_chunks, strict=True)
    )
    lazy = array if isinstance(array, da.Array) else da.from_array(array, chunks)
    lazy = lazy.rechunk(chunks, method="tasks")
    return da.broadcast_to(lazy, partner.shape[leading_ndim:], partner_chunks)


def read_on_demand(array: Lazy | Shelf, partner: da.Array) -> da.Array:
    """Do as `rechunked_like` does, but read each chunk only when the partner's is ready.

    Rechunking holds each original chunk until all its parts are used. That is costly if the array
    comes in whole dates and the partner in windows of many dates. So a large lazy array is first
    saved in temporary files, from which any part can be read alone.
    """
    shelf = array if isinstance(array, Shelf) else shelved(array)
    if not isinstance(shelf, Shelf):  # it is small, or in memory, or on a cluster
        return rechunked_like(shelf, partner)
    leading_ndim = partner.ndim - len(shelf.shape)
    chunks = partner.chunks[leading_ndim:]
    edges_by_axis = [np.cumsum((0, *lengths)).tolist() for lengths in chunks]
    graph = Graph(tokenize(shelf.name, partner.name))
    blocks = []
    for chunk_index in np.ndindex(partner.numblocks[leading_ndim:]):
        box = tuple(
            range(edges[number], edges[number + 1])
            for edges, number in zip(edges_by_axis, chunk_index, strict=True)
        )
        partner_chunk = graph.chunk(partner, (0,) * leading_ndim + chunk_index)
        values = gather(graph, shelf, box, after=partner_chunk)
        blocks.append(graph.add("xrbk-beside", partial(_broadcast, _shape_of(box)), values))
    return graph.array(blocks, chunks, shelf.dtype)


def _shape_of(box: Box) -> tuple[int, ...]:
    """Return the number of cells along each axis of a box."""
    return tuple(map(len, box))


def _overlaps(
    box: Box, chunks: Iterable[tuple[int, ...]]
) -> Iterator[tuple[tuple[int, ...], _Region, _Region]]:
    """Yield each part of a box that lies in one chunk.

    A part is given as the chunk's index, its region in the chunk, and its region in the box.
    """
    for runs in itertools.product(*map(_runs_in_chunks, box, chunks)):
        chunk_index, in_chunk, in_box = zip(*runs, strict=True)
        yield chunk_index, in_chunk, in_box


@lru_cache(4096)
def _runs_in_chunks(cells: Indices, lengths: tuple[int, ...]) -> list[tuple[int, slice, slice]]:
    """Split cells along one axis into consecutive runs that each lie in one chunk.

    A run is given as the chunk's number, its place in the chunk, and its place among the cells.
    """
    edges = [0, *itertools.accumulate(lengths)]
    runs = []
    position = 0
    while position < len(cells):
        cell = cells[position] % edges[-1]
        chunk = bisect_right(edges, cell) - 1
        count = min(edges[chunk + 1] - cell, len(cells) - position)
        if not isinstance(cells, range):  # listed cells may jump, which ends a run early
            count = _consecutive_count(cells, position, count)
        offset = cell - edges[chunk]
        runs.append((chunk, slice(offset, offset + count), slice(position, position + count)))
        position += count
    return runs


def _consecutive_count(cells: tuple[int, ...], start: int, limit: int) -> int:
    """Return how many cells from a start follow each other without a jump, up to a limit."""
    for count in range(limit):
        if cells[start + count] != cells[start] + count:
            return count
    return limit


def _read_from_shelf(shelf: Shelf, box: Box, after: object) -> Array:
    """Read a box from a shelf. ``after`` is unused, and only makes dask wait for it."""
    values = np.empty(_shape_of(box), shelf.dtype)
    for chunk_index, in_chunk, in_box in _overlaps(box, shelf.chunks):
        values[in_box] = shelf.block(chunk_index)[in_chunk]
    return values


def _broadcast(shape: tuple[int, ...], block: Array) -> Array:
    """Return a block broadcast to a shape."""
    return np.broadcast_to(block, shape)


def _cut_out(region: _Region, chunk: Array) -> Array:
    """Return a region of a chunk as a copy, so that a small part does not keep it all in memory."""
    part = chunk[region]
    return np.asarray(part) if part.size == chunk.size else np.array(part)


def _tapered_piece(window: Window, region: _Region, result: Array | None) -> Array | None:
    """Return a region of a window's result, multiplied by the window's weights."""
    if result is None:
        return None
    piece = result[:, *region].copy()
    for axis, (span, axis_cut) in enumerate(zip(window, region, strict=True), start=1):
        weights = span.taper[axis_cut]
        fading = np.flatnonzero(weights < 1)
        if len(fading):
            view = np.moveaxis(piece, axis, -1)
            view[..., fading] *= weights[fading]
    return piece


def _sum_of_parts(
    shape: tuple[int, ...], dtype: DTypeLike, regions: Sequence[_Region], *parts: Array | None
) -> Array:
    """Return an array of zeros with each part added in its region. A part of None adds nothing."""
    total = np.zeros(shape, dtype)
    for region, part in zip(regions, parts, strict=True):
        if part is not None:
            total[region] += part
    return total
