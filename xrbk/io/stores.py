"""Writing a Zarr group so that a crash loses nothing and never leaves a believable half.

The chunks go first and the metadata last. Until then the store is no Zarr group to any reader,
and holds a marker that says what is being written. This needs no rename, only atomic puts.
A local store that is being replaced stays whole until its successor, written beside it, is done.
"""

from __future__ import annotations

import json
import os
import shutil
import warnings
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

MARKER = "xrbk-unfinished.json"
_ROOTS = ("zarr.json", ".zgroup", ".zarray")
_METADATA = (*_ROOTS, ".zattrs", ".zmetadata")


def resolve(store: Any, storage_options: Mapping[str, Any] | None = None) -> Store:
    if isinstance(store, str | os.PathLike):
        text = os.fspath(store)
        if "://" not in text and "::" not in text:
            return LocalStore(Path(text).expanduser().resolve())
        store = FsspecStore.from_url(text, dict(storage_options or {}))
    elif hasattr(store, "fs") and hasattr(store, "root"):
        store = FsspecStore.from_mapper(store)
    elif isinstance(store, dict):
        store = MemoryStore(store)
    if isinstance(store, FsspecStore) and "file" in _protocols(store):
        return LocalStore(Path(store.path).resolve())
    if isinstance(store, LocalStore) and not store.root.is_absolute():
        return LocalStore(store.root.resolve(), read_only=store.read_only)
    if not isinstance(store, Store):
        raise TypeError(f"store must be a path, a URL or a Zarr store, not {type(store).__name__}.")
    return store


def for_reading(store: Store) -> Store:
    """An archive in write mode is emptied whenever dask copies it, so close it and open it anew."""
    if not isinstance(store, ZipStore) or store.read_only:
        return store
    with suppress(AttributeError):  # from an archive that was never opened
        store.close()
    return ZipStore(store.path, mode="r")


def _protocols(store: FsspecStore) -> tuple[str, ...]:
    protocol = getattr(store.fs, "sync_fs", store.fs).protocol
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def address(store: Store) -> str:
    if isinstance(store, FsspecStore):
        return f"{_protocols(store)[0]}://{store.path.lstrip('/')}"
    return str(store.root) if isinstance(store, LocalStore) else str(store)


def keys(store: Store, prefix: str = "") -> set[str]:
    return _listed(store.list_prefix(prefix))


def _listed(names: AsyncIterator[str]) -> set[str]:
    async def collect() -> set[str]:
        return {name async for name in names}

    return sync(collect())


def _put(store: Store, key: str, content: bytes) -> None:
    sync(store.set(key, default_buffer_prototype().buffer.from_bytes(content)))


def read(store: Store, key: str) -> bytes | None:
    found = sync(store.get(key, default_buffer_prototype()))
    return None if found is None else found.to_bytes()


def is_unfinished(store: Store) -> bool:
    return read(store, MARKER) is not None


@contextmanager
def quietly() -> Iterator[None]:
    """Silence zarr's remarks on consolidated metadata and string types in format 3."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
        yield


def inspect(store: Store, overwrite: bool, inputs: Sequence[str] = ()) -> str:
    """``"empty"``, ``"unfinished"`` or ``"finished"``; an error if writing would do harm."""
    name = address(store)
    if isinstance(store, LocalStore):
        old = _beside(store, "old")
        if old.exists() and not store.root.exists():
            old.rename(store.root)  # a crash came between the two renames
        if store.root.exists() and not store.root.is_dir():
            raise FileExistsError(f"{name} is a file, not a Zarr store. Choose another path.")
    sync(StorePath.open(store, ""))
    present = {
        key
        for key in _listed(store.list_dir(""))
        if not key.startswith("xrbk-unfinished.") or key == MARKER
    }
    if MARKER in present or not present:
        return "unfinished" if present else "empty"
    if not present & set(_ROOTS):
        raise FileExistsError(
            f"{name} holds files but is not a Zarr store, so it is left alone. Choose another path."
        )
    if not overwrite:
        raise FileExistsError(f"{name} already exists. Pass overwrite=True to replace it.")
    if not store.supports_deletes:
        raise FileExistsError(f"{name} cannot delete, so it cannot be replaced. Write a new one.")
    for origin in inputs:
        local = "://" not in origin
        origin = str(Path(origin).resolve()) if local else origin.replace(":///", "://")
        if origin.rstrip("/") == name or origin.startswith(name + "/"):
            raise ValueError(f"{name} holds the input, which would be lost. Write somewhere else.")
    return "finished"


def _beside(store: LocalStore, suffix: str) -> Path:
    return store.root.with_name(f"{store.root.name}.xrbk-{suffix}")


@dataclass(frozen=True)
class Draft:
    """Metadata and small arrays go to ``outline``; `array` gives a handle on the real chunks."""

    store: Store
    outline: MemoryStore

    def array(self, name: str) -> zarr.Array[Any]:
        metadata = zarr.open_array(self.outline, path=name, mode="r").metadata
        # With empty chunks stored too, a chunk exists exactly when it is done.
        config: Any = {"write_empty_chunks": True}
        return zarr.Array(zarr.AsyncArray(metadata, StorePath(self.store, name), config))


@contextmanager
def publishing(
    destination: Store, overwrite: bool, fingerprint: str | None, inputs: Sequence[str] = ()
) -> Iterator[Draft]:
    """Chunks left by an earlier attempt with the same ``fingerprint`` are kept; None keeps none."""
    state = inspect(destination, overwrite, inputs)
    replacing = state == "finished" and isinstance(destination, LocalStore)
    store = destination
    if isinstance(destination, LocalStore) and replacing:
        store = LocalStore(_beside(destination, "new"))
        state = inspect(store, True)
    marker = json.dumps(
        {"note": "An unfinished write by xrbk.", "fingerprint": fingerprint}
    ).encode()
    same = state == "unfinished" and read(store, MARKER) == marker
    if state == "unfinished" and not (same or overwrite):
        raise FileExistsError(
            f"{address(store)} holds an unfinished write of another model, target or options. "
            "Repeat the original call to resume it, or pass overwrite=True to start afresh."
        )
    if not (same and fingerprint):
        if state != "empty":
            _clear(store)
        if store.supports_deletes:
            _put(store, MARKER, marker)
    draft = Draft(store, MemoryStore())
    yield draft
    _seal(draft)
    if isinstance(destination, LocalStore) and replacing:
        old = _beside(destination, "old")
        shutil.rmtree(old, ignore_errors=True)
        destination.root.rename(old)
        try:
            _beside(destination, "new").rename(destination.root)
        except BaseException:
            old.rename(destination.root)
            raise
        shutil.rmtree(old)


def _depth_of_metadata(key: str) -> tuple[bool, int, bool]:
    """Sorts data before metadata, and the keys that make the root a group last."""
    leaf = key.rsplit("/", 1)[-1]
    return leaf in _METADATA, -key.count("/"), leaf in _ROOTS


def _clear(store: Store) -> None:
    # Should this be cut short, what is left is marked as ours and matches no fingerprint.
    _put(store, MARKER, b"{}")
    for key in sorted(keys(store) - {MARKER}, key=_depth_of_metadata, reverse=True):
        sync(store.delete(key))
    if isinstance(store, LocalStore):
        for folder in filter(Path.is_dir, store.root.iterdir()):
            shutil.rmtree(folder)


def _seal(draft: Draft) -> None:
    if isinstance(draft.store, LocalStore):
        for leftover in draft.store.root.rglob("*.partial"):
            leftover.unlink()
    for key in sorted(keys(draft.outline), key=_depth_of_metadata):
        _put(draft.store, key, read(draft.outline, key) or b"")
    if draft.store.supports_deletes:
        sync(draft.store.delete(MARKER))
