"""Where a store really is, and which stores lie behind some data."""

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
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore, ZipStore

from xrbk._collector import objects_held_by
from xrbk._support import Attrs
from xrbk.blocks.holding import Scratch

StoreLike: TypeAlias = str | os.PathLike[str] | Store | MutableMapping[str, Any]

_CONTAINERS = (dict, list, tuple, set, frozenset, partial, CellType, MethodType)
_WRAPPING_LIBRARIES = ("xarray", "dask", "pint", "rioxarray", "xrbk", "zarr")
_SAME_PROTOCOL = {"s3a": "s3", "gs": "gcs", "az": "abfs", "abfss": "abfs", "local": "file"}


def resolve(store: StoreLike, storage_options: Attrs | None = None) -> Store:
    """A store object. Any folder of this machine becomes a `LocalStore` on its real path."""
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
    if isinstance(store, LocalStore | FsspecStore) and "://" not in (path := address(store)):
        return LocalStore(path, read_only=store.read_only)
    return store


def is_transactional(store: Store) -> bool:
    """Icechunk, where nothing shows until the user commits."""
    return type(store).__module__.startswith("icechunk")


def address(store: Store) -> str:
    """A real path, or a URL in one spelling."""
    if isinstance(store, WrapperStore):
        return address(next(each for each in vars(store).values() if isinstance(each, Store)))
    if isinstance(store, LocalStore | ZipStore):
        return os.path.realpath(store.root if isinstance(store, LocalStore) else store.path)
    if isinstance(store, FsspecStore):
        return _on_filesystem(store.fs, store.path)
    if isinstance(store, ObjectStore):
        return _of_object_store(store.store)
    if is_transactional(store):
        session = store.session  # type: ignore[attr-defined]
        return f"icechunk://{session.snapshot_id}-{session.branch}-{session.read_only}"
    return str(store) if isinstance(store, MemoryStore) else f"store://{id(store)}"


def _on_filesystem(system: Any, path: str) -> str:
    system = getattr(system, "sync_fs", system)
    if (inner := getattr(system, "fs", None)) is not None:  # a cache, or a folder of another
        return _on_filesystem(inner, "/".join(filter(None, [vars(system).get("path"), path])))
    protocol = system.protocol if isinstance(system.protocol, str) else system.protocol[0]
    return normalised(f"{protocol}://{path.split('://')[-1]}")


def _of_object_store(store: Any) -> str:
    kind, prefix = type(store).__name__, getattr(store, "prefix", None) or ""
    if kind == "LocalStore":
        return os.path.realpath(prefix or "/")
    protocol = {"S3Store": "s3", "GCSStore": "gcs", "AzureStore": "abfs"}.get(kind)
    config = getattr(store, "config", {})
    bucket = config.get("bucket") or config.get("container_name")
    return normalised(f"{protocol}://{bucket}/{prefix}") if protocol else f"store://{id(store)}"


def normalised(text: str) -> str:
    protocol, _, path = text.split("::")[-1].rpartition("://")
    if (protocol := _SAME_PROTOCOL.get(protocol, protocol)) in ("", "file"):
        return os.path.realpath(os.path.expanduser(path))
    return f"{protocol}://{re.sub('/+', '/', path).strip('/')}"


def holds(outer: str, inner: str) -> bool:
    """Whether one address is the other, or lies above it."""
    if "://" in outer or "://" in inner:
        return f"{inner}/".startswith(f"{outer}/")
    # Two real paths can still name one folder, where case is ignored or a folder is mounted twice.
    return os.path.exists(outer) and any(
        os.path.exists(each) and os.path.samefile(each, outer)
        for each in (Path(inner), *Path(inner).parents)
    )


def origins(data: xr.Dataset) -> tuple[str, ...]:
    """The files and Zarr arrays that the data are read from. Ask before anything is loaded."""
    holders = [data.encoding, *(variable.encoding for variable in data.variables.values())]
    found = {normalised(str(each["source"])) for each in holders if "source" in each}
    return tuple(sorted(found.union(_behind(data))))


def _behind(root: object) -> Iterator[str]:
    """xarray forgets a source at the first operation, so this follows the objects themselves."""
    waiting, seen = [(root, False)], set()
    while waiting:
        item, in_graph = waiting.pop()
        if isinstance(item, str | os.PathLike):
            # A task may open its file only when it runs.
            text = os.fspath(item)
            if in_graph and isinstance(text, str) and re.search(r"[/\\]|\.zarr$", text):
                yield from [normalised(text)] if len(text) < 1000 and "\0" not in text else []
        elif id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, zarr.Array | zarr.AsyncArray | zarr.Group):
                yield normalised(f"{address(item.store_path.store)}/{item.store_path.path}")
            elif isinstance(item, FunctionType):
                waiting += [(cell, in_graph) for cell in item.__closure__ or ()]
            elif _may_wrap(item):
                inside = in_graph or isinstance(item, da.Array)
                waiting += [(each, inside) for each in objects_held_by(item)]


def _may_wrap(item: object) -> bool:
    if isinstance(item, type | ModuleType | Store | Scratch):
        return False
    return isinstance(item, _CONTAINERS) or type(item).__module__.startswith(_WRAPPING_LIBRARIES)


def files_behind(lazy: object) -> tuple[str, ...]:
    """The paths on this machine that some lazy arrays will read."""
    return tuple(sorted({path for path in _behind(lazy) if os.path.exists(path)}))
