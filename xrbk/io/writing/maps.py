"""Writing a lazy Dataset to Zarr, chunk by chunk, resuming where an earlier attempt stopped."""

from __future__ import annotations

import json
import math
import numbers
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Literal, NamedTuple, TypedDict

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef
from zarr.abc.store import Store
from zarr.codecs import BloscCodec
from zarr.core.array import CompressorsLike

from xrbk._support import Array, Attrs, logger, one_of, whole
from xrbk.blocks.graph import Graph, active_client
from xrbk.blocks.waves import run_in_waves
from xrbk.io.reading.conventions import geometries, is_time
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import StoreLike, address, is_transactional, resolve
from xrbk.io.storage.contents import ZarrArray
from xrbk.io.writing import archives
from xrbk.io.writing.packing import packed

_CELLS_FOR_A_TASK, _BLOCKS_FOR_A_TASK = 2**18, 32


class StoreOptions(TypedDict, total=False):
    overwrite: bool
    zarr_format: int
    chunks: Mapping[str, int]
    shards: Mapping[str, int]
    compressors: CompressorsLike
    storage_options: Attrs
    append_dim: str


def check_destination(
    store: StoreLike,
    options: StoreOptions,
    inputs: Sequence[str],
    labels: xr.Dataset,
    names: Sequence[Hashable] = (),
) -> Store:
    """Raise now what `write_map` would, from the map's coordinates and its variables' names."""
    one_of("zarr_format", options.get("zarr_format", 3), (2, 3))
    if options.get("shards") and options.get("zarr_format") == 2:
        raise ValueError("shards= needs zarr_format=3.")
    for name in map(str, (*names, *labels.variables)):
        if re.search(r"[/\\]", name) or not name.strip(".") or name in contents.METADATA:
            raise ValueError(f"Zarr cannot hold a variable named {name!r}. Rename it first.")
    try:
        zarr.create_array(
            {},
            shape=(1,),
            dtype=float,
            zarr_format=_format(options),
            compressors=options.get("compressors"),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"compressors= must be Zarr codecs for this zarr_format: {error}"
        ) from error
    destination = resolve(store, options.get("storage_options"))
    if is_transactional(destination) and (options.get("zarr_format") == 2 or active_client()):
        raise ValueError(
            "Icechunk takes zarr_format=3, from this process. On a cluster, pass the lazy map to "
            "icechunk.xarray.to_icechunk()."
        )
    if (dim := options.get("append_dim")) is not None:
        if options.get("overwrite"):
            raise ValueError(
                "append_dim= adds to a store and overwrite= replaces it. Pass one of them."
            )
        labels = archives.with_dim(labels, dim)
    if dim is not None and stores.state_of(destination) == "finished":
        archives.check(destination, _storable(labels), dim)
    else:
        stores.inspect(destination, options.get("overwrite", False), inputs)
    stores.try_writing(destination)
    return destination


def write_map(
    data: xr.Dataset, store: StoreLike, options: StoreOptions, inputs: Sequence[str], progress: bool
) -> xr.Dataset:
    destination, dim = check_destination(store, options, inputs, data), options.get("append_dim")
    data, label = (
        _storable(data if dim is None else archives.with_dim(data, dim)),
        "Writing" if progress else None,
    )
    if dim is not None and stores.state_of(destination) == "finished":
        _append(
            archives.Extension(destination, data, dim), destination, _fingerprint(data, ""), label
        )
    else:
        _create(data, destination, options, inputs, label)
    with contents.quietly():
        consolidated = False if is_transactional(destination) else None
        return xr.open_zarr(
            contents.for_reading(destination), decode_timedelta=False, consolidated=consolidated
        )


def _create(
    data: xr.Dataset,
    destination: Store,
    options: StoreOptions,
    inputs: Sequence[str],
    label: str | None,
) -> None:
    data, encoding = _laid_out(data, options)
    fingerprint, names = _fingerprint(data, repr(encoding)), list(map(str, data.variables))
    with stores.publishing(
        destination, options.get("overwrite", False), fingerprint, names, inputs
    ) as draft:
        with contents.quietly():
            data.to_zarr(
                draft.outline, compute=False, consolidated=not is_transactional(destination),
                encoding=encoding, zarr_format=_format(options),
            )  # fmt: skip
        blocks = [
            block for name in encoding for block in _blocks(draft.array(name), data[name].data)
        ]
        _write_blocks(draft.store, blocks, label)


def _append(
    extension: archives.Extension, store: Store, fingerprint: str, label: str | None
) -> None:
    blocks = [
        block
        for name, variable in extension.lazy.items()
        for block in _blocks(extension.arrays[name], variable.data, extension.offsets(name))
    ]
    extension.begin(fingerprint, {block.key for block in blocks if block.fresh})
    _write_blocks(store, blocks, label)
    extension.finish()


class _Block(NamedTuple):
    array: ZarrArray
    lazy: da.Array
    at: tuple[int, ...]
    region: tuple[slice, ...]
    key: str
    fresh: bool  # its stored object holds nothing older, so it is done if that exists


def _blocks(
    array: ZarrArray, lazy: da.Array, offsets: tuple[int, ...] | None = None
) -> Iterator[_Block]:
    steps = array.shards or array.chunks
    edges = [
        np.cumsum((first, *sizes)).tolist()
        for first, sizes in zip(offsets or (0,) * lazy.ndim, lazy.chunks, strict=True)
    ]
    for index in np.ndindex(lazy.numblocks):
        region = tuple(slice(own[at], own[at + 1]) for own, at in zip(edges, index, strict=True))
        stored, within = zip(
            *(divmod(cut.start, step) for cut, step in zip(region, steps, strict=True)), strict=True
        )
        yield _Block(
            array,
            lazy,
            index,
            region,
            f"{array.path}/{array.metadata.encode_chunk_key(stored)}",
            not any(within),
        )


def _write_blocks(store: Store, blocks: Sequence[_Block], label: str | None) -> None:
    present, graph = contents.keys(store), Graph()
    missing = [block for block in blocks if not (block.fresh and block.key in present)]
    logger.info("Writing %d chunks to %s.", len(missing), address(store))

    def storing(block: _Block) -> TaskRef:
        inputs = graph.share(block.array), graph.chunk(block.lazy, block.at)
        return graph.add("xrbk-store", partial(_store, block.region), *inputs)

    if missing:
        waves = [graph.add("xrbk-stored", _count, *map(storing, each)) for each in _waves(missing)]
        run_in_waves(graph, [[wave] for wave in waves], label)
    if {block.key for block in blocks} - contents.keys(store):
        raise OSError(
            f"The chunks that the workers wrote are not in {address(store)}. "
            "Write to a store that this process and every worker share."
        )


def _waves(blocks: Sequence[_Block]) -> list[list[_Block]]:
    """Slice by slice, and down strips of the map, so that each wave borders on the last."""
    workers = dask.config.get("num_workers", None) or CPU_COUNT

    def place(block: _Block) -> tuple[list[int], int, int, int]:
        sizes = block.lazy.chunksize
        slices = [at for at, size in zip(block.at, sizes, strict=True) if size == 1]
        *_, row, column = 0, 0, *(at for at, size in zip(block.at, sizes, strict=True) if size > 1)
        return slices, column // (2 * workers), row, column

    waves, cells, last = list[list[_Block]](), math.inf, None
    for block in sorted(blocks, key=place):
        if (here := place(block)) != last:
            size = math.prod(block.lazy.chunksize)
            if cells >= 2 * workers * np.clip(_CELLS_FOR_A_TASK, size, _BLOCKS_FOR_A_TASK * size):
                waves, cells = [*waves, []], 0
            cells, last = cells + math.prod(block.lazy.chunksize), here
        waves[-1].append(block)
    return waves


def _format(options: StoreOptions) -> Literal[2, 3]:
    return 2 if options.get("zarr_format") == 2 else 3


def _storable(data: xr.Dataset) -> xr.Dataset:
    """The map as Zarr can hold it: packed, with stacked indexes spread out and objects as text."""
    for name in geometries(data):
        own = data.variables[name]
        text = np.array([getattr(shape, "wkt", "") for shape in np.ravel(own.values)], object)
        data = data.drop_vars([name]).assign_coords({name: (own.dims, text.reshape(own.shape))})
    stacked = [dim for dim in data.dims if getattr(data.indexes.get(dim), "nlevels", 1) > 1]
    data = data.reset_index(stacked)
    for name, own in data.coords.variables.items():
        if own.dtype == object and not _is_plain(own.values):
            text = np.array([*map(_as_text, own.values.flat)], object).reshape(own.shape)
            data = data.assign_coords({name: (own.dims, text, own.attrs)})
    data = data.assign({name: packed(each.variable) for name, each in data.data_vars.items()})
    return data.copy()


def _is_plain(objects: Array) -> bool:
    """Whether xarray can encode them: all text, all numbers or all dates."""
    kinds = (str, bytes, numbers.Real, datetime)
    return all(hasattr(each, "calendar") for each in objects.flat) or any(
        all(isinstance(each, kind) for each in objects.flat) for kind in kinds
    )


def _as_text(item: object) -> str:
    if item is None or isinstance(item, str):
        return item or ""
    return json.dumps(
        item,
        default=lambda odd: sorted(odd, key=repr) if isinstance(odd, set | frozenset) else str(odd),
    )


def _fingerprint(data: xr.Dataset, encoding: str) -> str:
    return tokenize(
        [(name, v.dims, _identity(v), v.attrs) for name, v in data.variables.items()], encoding
    )


def _identity(variable: xr.Variable) -> object:
    if variable.chunks is not None:
        return variable.data.name
    return repr(variable.values.tolist()) if variable.dtype == object else variable.values


def _laid_out(data: xr.Dataset, options: StoreOptions) -> tuple[xr.Dataset, Attrs]:
    """Chunk the data so that one task owns each stored object, and give the matching encoding."""
    if (along := options.get("append_dim")) is not None:
        labels = data.variables[along]
        if labels.dtype.kind in "MO" and is_time(along, labels) and not labels.encoding:
            # xarray would choose the coarsest unit that holds the first time.
            labels.encoding = {"units": "microseconds since 1970-01-01", "dtype": "int64"}
    inner = {
        dim: max(sizes) for v in data.data_vars.values() for dim, sizes in v.chunksizes.items()
    }
    chunks, shards = dict(options.get("chunks") or {}), dict(options.get("shards") or {})
    for dim, size in (*chunks.items(), *shards.items()):
        one_of("A dim in chunks= or shards", dim, data.dims)
        whole(f"The size of {dim!r} in chunks= or shards", size, 1)
    inner |= {dim: min(size, inner.get(dim, size)) for dim, size in shards.items()} | chunks
    if uneven := [dim for dim, size in shards.items() if size % inner[dim]]:
        raise ValueError(
            f"A shard of {shards[uneven[0]]} along {uneven[0]!r} is no multiple of the chunk, "
            f"{inner[uneven[0]]}. Pass chunks= that divide shards=."
        )
    encoding: dict[Hashable, dict[str, object]] = {}
    for name, variable in data.variables.items():
        if variable.chunks is None:
            continue
        if variable.dtype.kind not in "fiu" or not variable.ndim or not variable.size:
            variable.load()  # these need xarray's own encoders
            continue
        own = tuple(inner.get(dim, max(variable.chunksizes[dim])) for dim in variable.dims)
        outer = tuple(
            shards.get(str(dim), size) for dim, size in zip(variable.dims, own, strict=True)
        )
        variable.data = da.rechunk(variable.data, outer, method="tasks")
        encoding[name] = {"chunks": own, "compressors": options.get("compressors", _blosc(options))}
        if shards:
            encoding[name]["shards"] = outer
    return data, encoding


def _blosc(options: StoreOptions) -> CompressorsLike:
    if options.get("zarr_format") == 2:
        return [{"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}]
    return [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")]


def _store(region: tuple[slice, ...], array: ZarrArray, block: Array) -> None:
    array[region] = block


def _count(*stored: None) -> int:
    return len(stored)
