"""A store's keys, and which of them are Zarr's or ours. Nothing else is ever deleted."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.common import concurrent_map
from zarr.core.sync import sync
from zarr.storage import ZipStore

ZarrArray: TypeAlias = zarr.Array[Any]

_AT_ONCE = 32  # requests
ROOTS = ("zarr.json", ".zgroup", ".zarray")
METADATA = (*ROOTS, ".zattrs", ".zmetadata")
_CHUNK = r"(c([./]\d+)*|\d+([./]\d+)*)"
_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.partial$")  # a local put that was cut short


def keys(store: Store, prefix: str = "") -> set[str]:
    return _listed(lambda: store.list_prefix(prefix))


def top_level(store: Store) -> set[str]:
    return _listed(lambda: store.list_dir(""))


def existing(store: Store, among: Iterable[str]) -> set[str]:
    """Those of some keys that a store has. Unlike a listing, this costs no more as it grows."""
    asked = list(among)
    found = sync(concurrent_map([(key,) for key in asked], store.exists, _AT_ONCE))
    return {key for key, there in zip(asked, found, strict=True) if there}


def _listed(names: Callable[[], AsyncIterator[str]]) -> set[str]:
    async def collect() -> set[str]:  # some stores start listing at once, which needs the loop
        return {name async for name in names()}

    return sync(collect())


def put(store: Store, key: str, content: bytes) -> None:
    sync(store.set(key, default_buffer_prototype().buffer.from_bytes(content)))


def read(store: Store, key: str) -> bytes | None:
    found = sync(store.get(key, default_buffer_prototype()))
    return None if found is None else found.to_bytes()


def delete(store: Store, doomed: Iterable[str]) -> None:
    """Metadata first, so that what is left after a crash does not open."""
    for key in reversed(in_writing_order(doomed)):
        sync(store.delete(key))


def in_writing_order(names: Iterable[str]) -> list[str]:
    """Data before metadata, and the keys that make the root a group last."""

    def rank(key: str) -> tuple[bool, int, bool, str]:
        leaf = key.rsplit("/", 1)[-1]
        return leaf in METADATA, -key.count("/"), leaf in ROOTS, key

    return sorted(names, key=rank)


def is_partial(key: str) -> bool:
    return bool(_PARTIAL.search(key))


def of_finished(store: Store, present: Collection[str]) -> set[str]:
    """The keys that belong to a whole Zarr store: its nodes' metadata and its arrays' chunks."""
    arrays, nodes = set(), set()
    for key in present:
        folder, _, leaf = key.rpartition("/")
        if leaf in ROOTS:
            nodes.add(folder)
            with suppress(ValueError, AttributeError):
                if (
                    leaf == ".zarray"
                    or json.loads(read(store, key) or b"").get("node_type") == "array"
                ):
                    arrays.add(folder)

    def own(key: str) -> bool:
        parts = key.split("/")
        return (parts[-1] in METADATA and "/".join(parts[:-1]) in nodes) or any(
            "/".join(parts[:depth]) in arrays and re.fullmatch(_CHUNK, "/".join(parts[depth:]))
            for depth in range(len(parts))
        )

    return set(filter(own, present))


def of_unfinished(present: Iterable[str], folders: Collection[str]) -> set[str]:
    """The keys that look like Zarr's in the folders that an unfinished write used."""

    def own(key: str) -> bool:
        folder, _, rest = key.partition("/")
        if not rest:
            return key in METADATA or is_partial(key)
        like_zarr = rest.rsplit("/", 1)[-1] in METADATA or re.fullmatch(rf"(.*/)?{_CHUNK}", rest)
        ours = folder in folders or any(fnmatchcase(folder, each) for each in folders)
        return ours and bool(like_zarr or is_partial(key))

    return set(filter(own, present))


def for_reading(store: Store) -> Store:
    """An archive in write mode is emptied whenever dask copies it, so close it and open it anew."""
    if not isinstance(store, ZipStore) or store.read_only:
        return store
    with suppress(AttributeError):  # from an archive that was never opened
        store.close()
    return ZipStore(store.path, mode="r")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence zarr's remarks on consolidated metadata, string types and our marker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "The data type .* does not have a Zarr V3")
        warnings.filterwarnings("ignore", "Object at xrbk-")
        yield
