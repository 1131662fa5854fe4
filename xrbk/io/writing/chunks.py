"""Storing the blocks of lazy arrays, and making sure that they arrived."""

from __future__ import annotations

import itertools
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef
from zarr.abc.store import Store

from xrbk._support import Array, logger
from xrbk.blocks.graph import Graph
from xrbk.blocks.waves import run_in_waves
from xrbk.io.storage import contents
from xrbk.io.storage.addresses import address
from xrbk.io.storage.contents import ZarrArray

_CELLS_FOR_A_TASK, _BLOCKS_FOR_A_TASK = 2**18, 32
_TINY, _MERGED, _MANY = 2**14, 2**16, 64  # cells to a chunk before and after merging; chunks


class Block(NamedTuple):
    array: ZarrArray
    lazy: da.Array
    at: tuple[int, ...]
    region: tuple[slice, ...]
    keys: list[str]  # of the stored objects that it covers
    fresh: bool  # those hold nothing older, so it is done if they exist


def merged_chunks(data: xr.Dataset) -> tuple[xr.Dataset, dict[str, tuple[int, int]]]:
    """The data with many tiny chunks merged, since each costs a scheduler more than its work.

    Also gives, for each dim that changed, a chunk's size before and after.
    """
    lazy = [each for each in data.variables.values() if each.chunks is not None]
    if not lazy or (guide := max(lazy, key=lambda each: each.size)).data.npartitions < _MANY:
        return data, {}
    sizes = {str(dim): max(own) for dim, own in guide.chunksizes.items()}
    cut = {dim: size for dim, size in sizes.items() if 1 < size < data.sizes[dim]}
    if not cut or (cells := math.prod(sizes.values())) >= _TINY:
        return data, {}
    factor = math.ceil((_MERGED / cells) ** (1 / len(cut)))
    changed = {dim: (size, min(factor * size, data.sizes[dim])) for dim, size in cut.items()}
    merged = data.copy()
    for each in merged.variables.values():
        if each.chunks is not None:
            asked = {at: changed[d][1] for at, d in enumerate(map(str, each.dims)) if d in changed}
            each.data = each.data.rechunk(asked, method="tasks")
    return merged, changed


def suits_waves(data: xr.Dataset) -> bool:
    """All maps do but a stack from the pyramid, whose windows would be solved for each date."""
    said = [json.loads(text) for key, text in data.attrs.items() if key.endswith("xrbk_options")]
    return not any(each.get("detail") == "pyramid" and each["time"] for each in said)


def blocks_of(
    array: ZarrArray, lazy: da.Array, offsets: tuple[int, ...] | None = None
) -> Iterator[Block]:
    steps = array.shards or array.chunks
    edges = [
        np.cumsum((first, *sizes)).tolist()
        for first, sizes in zip(offsets or (0,) * lazy.ndim, lazy.chunks, strict=True)
    ]
    for index in np.ndindex(lazy.numblocks):
        region = tuple(slice(own[at], own[at + 1]) for own, at in zip(edges, index, strict=True))
        pairs = list(zip(region, steps, strict=True))
        stored = itertools.product(*(range(c.start // n, -(c.stop // -n)) for c, n in pairs))
        keys = [f"{array.path}/{array.metadata.encode_chunk_key(each)}" for each in stored]
        yield Block(array, lazy, index, region, keys, not any(c.start % n for c, n in pairs))


def write_blocks(
    store: Store, blocks: Sequence[Block], label: str | None, in_waves: bool, listed: bool = False
) -> None:
    """Store those that are not there yet. A store that holds little else can be ``listed``."""
    wanted, graph = {key for block in blocks for key in block.keys}, Graph()

    def present() -> set[str]:
        return contents.keys(store) if listed else contents.existing(store, wanted)

    there = present()
    missing = [block for block in blocks if not (block.fresh and there.issuperset(block.keys))]
    logger.info("Writing %d chunks to %s.", sum(len(b.keys) for b in missing), address(store))

    def storing(block: Block) -> TaskRef:
        inputs = graph.share(block.array), graph.chunk(block.lazy, block.at)
        return graph.add("xrbk-store", partial(_store, block.region, block.fresh), *inputs)

    groups = _waves(missing) if missing and in_waves else [missing]
    waves = [[graph.add("xrbk-stored", _listed, *map(storing, each))] for each in groups]
    sums = itertools.chain(*run_in_waves(graph, waves, label))
    # A chunk that also holds older slices exists whether or not a worker's write reached it.
    astray = any(
        written is not None and written != _checksum(block.array, block.array[block.region])
        for block, written in zip(itertools.chain(*groups), sums, strict=True)
    )
    if astray or wanted - present():
        raise OSError(
            f"The chunks that the workers wrote are not in {address(store)}. "
            "Write to a store that this process and every worker share."
        )


def _waves(blocks: Sequence[Block]) -> list[list[Block]]:
    """Slice by slice, and down strips of the map, so that each wave borders on the last."""
    workers = dask.config.get("num_workers", None) or CPU_COUNT

    def place(block: Block) -> tuple[list[int], int, int, int]:
        sizes = block.lazy.chunksize
        slices = [at for at, size in zip(block.at, sizes, strict=True) if size == 1]
        *_, row, column = 0, 0, *(at for at, size in zip(block.at, sizes, strict=True) if size > 1)
        return slices, column // (2 * workers), row, column

    waves, cells, last = list[list[Block]](), math.inf, None
    for block in sorted(blocks, key=place):
        if (here := place(block)) != last:
            size = math.prod(block.lazy.chunksize)
            if cells >= 2 * workers * np.clip(_CELLS_FOR_A_TASK, size, _BLOCKS_FOR_A_TASK * size):
                waves, cells = [*waves, []], 0
            cells, last = cells + math.prod(block.lazy.chunksize), here
        waves[-1].append(block)
    return waves


def _store(region: tuple[slice, ...], fresh: bool, array: ZarrArray, block: Array) -> int | None:
    array[region] = block
    return None if fresh else _checksum(array, block)


def _checksum(array: ZarrArray, block: object) -> int:
    return zlib.crc32(np.ascontiguousarray(block, array.dtype).data)


def _listed(*sums: int | None) -> list[int | None]:
    return list(sums)
