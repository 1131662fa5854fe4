"""Writing a lazy Dataset to Zarr, chunk by chunk, resuming where an earlier attempt stopped."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from zarr.codecs import BloscCodec

from xrbk._support import Array, logger, one_of, whole
from xrbk.blocks.graph import Graph
from xrbk.io import stores


class StoreOptions(TypedDict, total=False):
    overwrite: bool
    zarr_format: int
    chunks: Mapping[str, int]
    shards: Mapping[str, int]
    compressors: Any
    storage_options: Mapping[str, Any]


def check_destination(store: Any, options: StoreOptions, inputs: Sequence[str]) -> None:
    """Raise now what `write_map` would raise after the fit."""
    one_of("zarr_format", options.get("zarr_format", 3), (2, 3))
    if options.get("shards") and options.get("zarr_format") == 2:
        raise ValueError("shards= needs zarr_format=3.")
    destination = stores.resolve(store, options.get("storage_options"))
    stores.inspect(destination, options.get("overwrite", False), inputs)


def write_map(
    data: xr.Dataset, store: Any, options: StoreOptions, inputs: Sequence[str], progress: bool
) -> xr.Dataset:
    check_destination(store, options, inputs)
    destination = stores.resolve(store, options.get("storage_options"))
    data, encoding = _laid_out(data, options)
    lazy = [str(name) for name in encoding]
    fingerprint = tokenize(
        [(name, each.dims, _identity(each), each.attrs) for name, each in data.variables.items()],
        repr(encoding),
    )
    with stores.publishing(
        destination, options.get("overwrite", False), fingerprint, inputs
    ) as draft:
        with stores.quietly():
            data.to_zarr(
                draft.outline, compute=False, consolidated=True, encoding=encoding,
                zarr_format=options.get("zarr_format", 3),
            )  # fmt: skip
        arrays = {name: draft.array(name) for name in lazy}
        missing = _missing(draft.store, arrays, data)
        logger.info("Writing %d chunks to %s.", len(missing), stores.address(draft.store))
        graph = Graph()
        stored = [
            graph.add(
                "xrbk-store",
                _store,
                graph.share(arrays[name]),
                graph.chunk(data[name].data, at),
                at,
            )
            for name, at in missing
        ]
        if stored:
            graph.run([graph.add("xrbk-stored", _count, *stored)], "Writing" if progress else None)
        if _missing(draft.store, arrays, data):
            raise OSError(
                f"The chunks that the workers wrote are not in {stores.address(draft.store)}. "
                "Write to a store that this process and every worker share."
            )
    with stores.quietly():
        return xr.open_zarr(stores.for_reading(destination), decode_timedelta=False)


def _identity(variable: xr.Variable) -> Any:
    if variable.chunks is not None:
        return variable.data.name
    return repr(variable.values.tolist()) if variable.dtype == object else variable.values


def _laid_out(data: xr.Dataset, options: StoreOptions) -> tuple[xr.Dataset, dict[Any, Any]]:
    """Chunk the data so that one task owns each stored object, and give the matching encoding."""
    stacked = [dim for dim in data.dims if getattr(data.indexes.get(dim), "nlevels", 1) > 1]
    data = data.reset_index(stacked).copy()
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
    encoding: dict[Any, Any] = {}
    for name, variable in data.variables.items():
        if variable.chunks is None:
            continue
        if variable.dtype.kind != "f" or not variable.ndim or not variable.size:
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


def _blosc(options: StoreOptions) -> Any:
    if options.get("zarr_format") == 2:
        return [{"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}]
    return [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")]


def _missing(
    store: Any, arrays: Mapping[str, zarr.Array[Any]], data: xr.Dataset
) -> list[tuple[str, tuple[int, ...]]]:
    present = stores.keys(store)
    return [
        (name, at)
        for name, array in arrays.items()
        for at in np.ndindex(data[name].data.numblocks)
        if f"{name}/{array.metadata.encode_chunk_key(at)}" not in present
    ]


def _store(array: zarr.Array[Any], block: Array, at: tuple[int, ...]) -> None:
    steps = array.shards or array.chunks
    region = (
        slice(i * step, i * step + size)
        for i, step, size in zip(at, steps, block.shape, strict=True)
    )
    array[tuple(region)] = block


def _count(*stored: None) -> int:
    return len(stored)
