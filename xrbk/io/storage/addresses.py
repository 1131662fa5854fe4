"""This module finds where a store really is, and which stores and files some data are read from.

An *address* is one canonical text for a location, however the user spelled or opened it: a real
path for this machine, and otherwise a URL. A write compares the address of its destination with the
`origins` of its inputs, so that it never replaces data that it has yet to read.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, MutableMapping
from functools import partial
from pathlib import Path
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import dask.array as da
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, ZipStore

from xrbk._collector import objects_held_by
from xrbk._support import Attrs
from xrbk.blocks.scratch import Scratch
from xrbk.io.storage.zarr_internals import unwrapped

StoreLike: TypeAlias = str | os.PathLike[str] | Store | MutableMapping[str, Any]

_PROTOCOL_ALIASES = {"s3a": "s3", "gs": "gcs", "az": "abfs", "abfss": "abfs", "local": "file"}
_PROTOCOL_OF_OBSTORE = {"S3Store": "s3", "GCSStore": "gcs", "AzureStore": "abfs"}
# The search for an input's files looks inside objects of these types and of these libraries.
_CONTAINER_TYPES = (dict, list, tuple, set, frozenset, partial, CellType, MethodType)
_WRAPPING_LIBRARIES = ("xarray", "dask", "pint", "rioxarray", "xrbk", "zarr")
_MAX_PATH_LENGTH = 1000  # a longer text is not taken for a path; set by judgement


def resolve(store: StoreLike, storage_options: Attrs | None = None) -> Store:
    """Return a Zarr store for a path, a URL, an fsspec mapper, a dict or a store.

    Any folder on this machine becomes a `LocalStore` on its real path, however it was given.
    """
    if isinstance(store, str | os.PathLike):
        text = os.fspath(store)
        if "://" not in text and "::" not in text:
            return LocalStore(Path(text).expanduser().resolve())
        store = FsspecStore.from_url(text, dict(storage_options or {}))
    elif hasattr(store, "fs") and hasattr(store, "root"):
        store = FsspecStore.from_mapper(store)
    elif isinstance(store, dict):
        store = MemoryStore(store)
    if not isinstance(store, Store):
        raise TypeError(f"store must be a path, a URL or a Zarr store, not {type(store).__name__}.")
    if isinstance(store, LocalStore | FsspecStore):
        location = address(store)
        if "://" not in location:
            return LocalStore(location, read_only=store.read_only)
    return store


def is_transactional(store: Store) -> bool:
    """Return whether a store is an Icechunk session's, where nothing shows before a commit."""
    return type(store).__module__.startswith("icechunk")


def address(store: Store) -> str:
    """Return a store's address. One of an unknown kind gets an address that matches only itself."""
    store = unwrapped(store)
    if isinstance(store, LocalStore):
        return os.path.realpath(store.root)
    if isinstance(store, ZipStore):
        return os.path.realpath(store.path)
    if isinstance(store, FsspecStore):
        return _fsspec_address(store.fs, store.path)
    if isinstance(store, ObjectStore):
        return _obstore_address(store.store)
    if is_transactional(store):
        session = store.session  # type: ignore[attr-defined]
        return f"icechunk://{session.snapshot_id}-{session.branch}-{session.read_only}"
    if isinstance(store, MemoryStore):
        return str(store)
    return f"store://{id(store)}"


def _fsspec_address(filesystem: Any, path: str) -> str:
    """Return the address of a path on one of fsspec's file systems."""
    filesystem = getattr(filesystem, "sync_fs", filesystem)  # inside an asynchronous wrapper
    underlying = getattr(filesystem, "fs", None)
    if underlying is not None:  # this one is a cache of another, or a view of one of its folders
        folder = vars(filesystem).get("path")
        return _fsspec_address(underlying, "/".join(part for part in (folder, path) if part))
    protocols = filesystem.protocol
    protocol = protocols if isinstance(protocols, str) else protocols[0]
    return _canonical(f"{protocol}://{path.split('://')[-1]}")


def _obstore_address(store: Any) -> str:
    """Return the address of a store from the obstore library."""
    kind = type(store).__name__
    prefix = getattr(store, "prefix", None) or ""
    if kind == "LocalStore":
        return os.path.realpath(prefix or "/")
    if kind not in _PROTOCOL_OF_OBSTORE:
        return f"store://{id(store)}"
    config = getattr(store, "config", {})
    bucket = config.get("bucket") or config.get("container_name")
    return _canonical(f"{_PROTOCOL_OF_OBSTORE[kind]}://{bucket}/{prefix}")


def _canonical(path_or_url: str) -> str:
    """Return the address for a path or a URL."""
    innermost_url = path_or_url.split("::")[-1]  # of a chain such as "simplecache::s3://..."
    protocol, _, path = innermost_url.rpartition("://")
    protocol = _PROTOCOL_ALIASES.get(protocol, protocol)
    if protocol in ("", "file"):
        return os.path.realpath(os.path.expanduser(path))
    return f"{protocol}://{re.sub('/+', '/', path).strip('/')}"


def contains(outer: str, inner: str) -> bool:
    """Return whether the outer address is the inner one, or a folder above it."""
    if "://" in outer or "://" in inner:
        return f"{inner}/".startswith(f"{outer}/")
    # Two real paths can still name one folder, where case is ignored or a folder is mounted twice.
    return os.path.exists(outer) and any(
        os.path.exists(path) and os.path.samefile(path, outer)
        for path in (Path(inner), *Path(inner).parents)
    )


def origins(data: xr.Dataset) -> tuple[str, ...]:
    """Return the addresses of the files and Zarr arrays that a dataset is read from.

    Call this before anything is loaded, since loading drops the references to them.
    """
    encodings = [data.encoding, *(variable.encoding for variable in data.variables.values())]
    sources = {
        _canonical(str(encoding["source"])) for encoding in encodings if "source" in encoding
    }
    return tuple(sorted(sources.union(_addresses_referenced_by(data))))


def files_behind(lazy: object) -> tuple[str, ...]:
    """Return the existing paths on this machine that some lazy arrays will read."""
    return tuple(sorted({path for path in _addresses_referenced_by(lazy) if os.path.exists(path)}))


def _addresses_referenced_by(root: object) -> Iterator[str]:
    """Yield the address of each Zarr array in an object, and of each path in its dask graphs.

    xarray forgets a variable's source at the first operation on it. So this searches through the
    objects themselves, following their references.
    """
    pending = [(root, False)]  # each object, and whether it lies inside a dask array
    visited_ids = set()
    while pending:
        item, in_graph = pending.pop()
        if isinstance(item, str | os.PathLike):
            # A task may hold just a path, and open the file only when it runs.
            text = os.fspath(item)
            if in_graph and _looks_like_a_path(text):
                yield _canonical(text)
            continue
        if id(item) in visited_ids:
            continue
        visited_ids.add(id(item))
        if isinstance(item, zarr.Array | zarr.AsyncArray | zarr.Group):
            yield _canonical(f"{address(item.store)}/{item.path}")
        elif isinstance(item, FunctionType):
            pending += [(cell, in_graph) for cell in item.__closure__ or ()]
        elif _may_hold_data(item):
            in_graph = in_graph or isinstance(item, da.Array)
            pending += [(held, in_graph) for held in objects_held_by(item)]


def _looks_like_a_path(text: object) -> bool:
    """Return whether a text has a slash or ends in ".zarr", and could be a path or a URL."""
    if not isinstance(text, str) or len(text) >= _MAX_PATH_LENGTH or "\0" in text:
        return False
    return re.search(r"[/\\]|\.zarr$", text) is not None


def _may_hold_data(item: object) -> bool:
    """Return whether an input's arrays or paths could lie inside an object."""
    if isinstance(item, type | ModuleType | Store | Scratch):
        return False
    is_of_wrapping_library = type(item).__module__.startswith(_WRAPPING_LIBRARIES)
    return isinstance(item, _CONTAINER_TYPES) or is_of_wrapping_library
