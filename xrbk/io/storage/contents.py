"""This module lists, reads, writes and deletes the keys of a store, and tells which are Zarr's.

A store is a flat mapping from keys such as "t/c/0/1" to bytes. zarr's methods for them are
asynchronous, and the functions here wait for the result. Users may keep files of their own in a
store, so `of_finished` and `of_unfinished` select the keys that may be deleted.
"""

from __future__ import annotations

import asyncio
import json
import re
import warnings
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase

import zarr
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, StorePath, WrapperStore, ZipStore

from xrbk.io.storage.zarr_internals import PARTIAL_FILE, unwrapped, wait_for
from xrbk.io.storage.zarr_internals import ZarrArray as ZarrArray

# The files that make a folder a *node*, that is, a group or an array, in Zarr formats 3 and 2.
NODE_FILES = ("zarr.json", ".zgroup", ".zarray")
METADATA_FILES = (*NODE_FILES, ".zattrs", ".zmetadata")
_CHUNK_KEY = r"(c([./]\d+)*|\d+([./]\d+)*)"  # "c/0/1" in format 3, and "0.1" in format 2
_CONCURRENT_REQUESTS = 32  # set by judgement


def ensure_open(store: Store) -> None:
    """Open a store that is not open yet. Some, such as a zip file, cannot be listed before."""
    wait_for(store, StorePath.open(store, ""))


def keys(store: Store, prefix: str = "") -> set[str]:
    """Return all the keys of a store that start with a prefix."""
    return _collect(store, lambda: store.list_prefix(prefix))


def top_level(store: Store) -> set[str]:
    """Return the names of the files and folders at a store's root."""
    return _collect(store, lambda: store.list_dir(""))


def _collect(store: Store, start_listing: Callable[[], AsyncIterator[str]]) -> set[str]:
    """Return the names in a listing. It is started on the event loop, as some stores need."""

    async def collect() -> set[str]:
        _forget_listings(store)
        return {name async for name in start_listing() if not _is_folder_marker(name)}

    return wait_for(store, collect())


def _is_folder_marker(name: str) -> bool:
    """Return whether a listed name is the empty key by which an object store shows a folder."""
    return not name or name.endswith("/")


class _WithoutFolderMarkers(WrapperStore[Store]):
    """This view of a store hides a folder's own key, which zarr would take for a member of it."""

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names of the files and folders under a prefix."""
        async for name in super().list_dir(prefix):
            if not _is_folder_marker(name):
                yield name


def consolidate(store: Store) -> None:
    """Gather the metadata of all a group's arrays in the group's own."""
    with quietly():
        zarr.consolidate_metadata(_WithoutFolderMarkers(store))


def _forget_listings(store: Store) -> None:
    """Empty fsspec's cache of listings, in which the keys of another writer would be missing."""
    store = unwrapped(store)
    filesystem = store.fs if isinstance(store, FsspecStore) else None
    while filesystem is not None:
        filesystem.invalidate_cache()
        # One file system may wrap another, which has a cache of its own.
        filesystem = getattr(filesystem, "sync_fs", None) or getattr(filesystem, "fs", None)


def existing(store: Store, among: Iterable[str]) -> set[str]:
    """Return those of some keys that a store has. Unlike a listing, it is as quick in any store."""
    candidates = list(among)

    async def ask_for_all() -> list[bool]:
        _forget_listings(store)
        limit = asyncio.Semaphore(_CONCURRENT_REQUESTS)

        async def ask(key: str) -> bool:
            async with limit:
                return await store.exists(key)

        return await asyncio.gather(*map(ask, candidates))

    answers = wait_for(store, ask_for_all())
    return {key for key, exists in zip(candidates, answers, strict=True) if exists}


def put(store: Store, key: str, content: bytes) -> None:
    """Store some bytes under a key."""
    buffer = default_buffer_prototype().buffer.from_bytes(content)
    wait_for(store, store.set(key, buffer))


def read(store: Store, key: str) -> bytes | None:
    """Return the bytes under a key, or None if there is no such key."""
    buffer = wait_for(store, store.get(key, default_buffer_prototype()))
    return None if buffer is None else buffer.to_bytes()


def delete(store: Store, unwanted: Iterable[str]) -> None:
    """Delete keys, metadata first, so that whatever a crash leaves behind does not open."""
    for key in reversed(in_writing_order(unwanted)):
        delete_key(store, key)


def delete_key(store: Store, key: str) -> None:
    """Delete one key, if it exists."""
    wait_for(store, store.delete(key))


def clear(store: Store) -> None:
    """Delete every key. This is only for a store whose history keeps what it held."""
    wait_for(store, store.clear())


def in_writing_order(unordered: Iterable[str]) -> list[str]:
    """Sort keys so that no reader can open a store before all of it is there.

    Data come before metadata, deeper keys before shallower, and the root's node file last of all.
    """

    def rank(key: str) -> tuple[bool, int, bool, str]:
        file_name = key.rsplit("/", 1)[-1]
        depth = key.count("/")
        return file_name in METADATA_FILES, -depth, file_name in NODE_FILES, key

    return sorted(unordered, key=rank)


def is_partial(key: str) -> bool:
    """Return whether a key is the temporary file of a write that was cut short."""
    return bool(PARTIAL_FILE.search(key))


def of_finished(store: Store, present: Collection[str]) -> set[str]:
    """Select the keys that make up a finished store: its nodes' metadata and its arrays' chunks."""
    node_folders = set()
    array_folders = set()
    for key in present:
        folder, _, file_name = key.rpartition("/")
        if file_name in NODE_FILES:
            node_folders.add(folder)
            if file_name == ".zarray" or _describes_an_array(store, key):
                array_folders.add(folder)

    def belongs_to_zarr(key: str) -> bool:
        folder, _, file_name = key.rpartition("/")
        if file_name in METADATA_FILES and folder in node_folders:
            return True
        # A chunk's key may have slashes of its own, so any folder above it could be its array's.
        parts = key.split("/")
        return any(
            "/".join(parts[:depth]) in array_folders
            and re.fullmatch(_CHUNK_KEY, "/".join(parts[depth:]))
            for depth in range(len(parts))
        )

    return set(filter(belongs_to_zarr, present))


def _describes_an_array(store: Store, key: str) -> bool:
    """Return whether a key holds the format 3 metadata of an array."""
    content = read(store, key) or b""
    try:
        return bool(json.loads(content).get("node_type") == "array")
    except (ValueError, AttributeError):  # it is not JSON, or not a JSON object
        return False


def of_unfinished(present: Iterable[str], folders: Collection[str]) -> set[str]:
    """Select the keys that an unfinished write may have left, by their names alone.

    ``folders`` are the top-level folders that it used, or glob patterns for them.
    """

    def was_written(key: str) -> bool:
        folder, _, inner_key = key.partition("/")
        if not inner_key:
            return key in METADATA_FILES or is_partial(key)
        if not any(folder == pattern or fnmatchcase(folder, pattern) for pattern in folders):
            return False
        is_metadata = inner_key.rsplit("/", 1)[-1] in METADATA_FILES
        is_chunk = re.fullmatch(rf"(.*/)?{_CHUNK_KEY}", inner_key) is not None
        return is_metadata or is_chunk or is_partial(key)

    return set(filter(was_written, present))


def for_reading(store: Store) -> Store:
    """Return a store that is safe to read lazily.

    A zip file in write mode is emptied whenever dask copies its store, so it is closed and opened
    anew for reading. Any other store is returned as it is.
    """
    if not isinstance(store, ZipStore) or store.read_only:
        return store
    with suppress(AttributeError):  # zarr raises this for a zip file that was never opened
        store.close()
    return ZipStore(store.path, mode="r")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence zarr's warnings about consolidated metadata, string types and xrbk's marker files."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
        warnings.filterwarnings("ignore", "Object at xrbk-")
        yield
