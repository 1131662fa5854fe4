"""This is the only module that relies on parts of zarr outside its documented interface.

Any release of zarr may move those parts, so none is touched when xrbk is imported. If one has gone
by the time it is needed, the function here takes a slower path, or raises `UnsupportedZarr`.
"""

from __future__ import annotations

import asyncio
import dataclasses
import re
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import zarr
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, StorePath, WrapperStore

if TYPE_CHECKING:
    ZarrArray: TypeAlias = zarr.Array[Any]
else:
    ZarrArray = zarr.Array  # it takes a type parameter only in some releases

T = TypeVar("T")

_TESTED_RELEASE = "3.1.6"
# zarr's LocalStore writes each key to a file with such a name, and then renames it. Should the
# pattern change, the files left by a crash would merely not be cleared away.
PARTIAL_FILE = re.compile(r"\.[0-9a-f]{32}\.partial$")


class UnsupportedZarr(RuntimeError):
    """This error says that the installed zarr lacks an internal part that xrbk needs."""


def _unsupported(purpose: str) -> UnsupportedZarr:
    """Return the error for a purpose that the installed zarr no longer serves."""
    return UnsupportedZarr(
        f"zarr {zarr.__version__} has changed the part that xrbk uses to {purpose}. "
        f"Upgrade xrbk, or run: pip install zarr=={_TESTED_RELEASE}"
    )


@contextmanager
def _relying_on_internals(purpose: str) -> Iterator[None]:
    """Turn the errors that a changed name or signature would cause into a clear message."""
    try:
        yield
    except (AttributeError, TypeError) as error:
        raise _unsupported(purpose) from error


def wait_for(store: Store, operation: Coroutine[Any, Any, T]) -> T:
    """Run an asynchronous operation on a store, and return its result.

    It runs on zarr's own event loop if that can be found, and else on a new one, which is slower.
    """
    try:
        from zarr.core.sync import sync
    except ImportError:
        return _wait_on_new_loop(store, operation)
    return sync(operation)


def _wait_on_new_loop(store: Store, operation: Coroutine[Any, Any, T]) -> T:
    """Run an operation on an event loop of its own."""
    if isinstance(unwrapped(store), FsspecStore):
        # fsspec's connections belong to the loop that opened them, so zarr could not share them.
        operation.close()
        raise _unsupported("reach a store through fsspec")
    # The caller's thread may have a loop running already, as it does in a notebook.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, operation).result()


def unwrapped(store: Store) -> Store:
    """Return the store inside any number of wrappers, such as zarr's LoggingStore."""
    while isinstance(store, WrapperStore):
        inner_stores = [value for value in vars(store).values() if isinstance(value, Store)]
        if not inner_stores:
            raise _unsupported("find the store inside a wrapper")
        store = inner_stores[0]
    return store


def array_like(
    template: ZarrArray, store: Store, path: str, shape: tuple[int, ...] | None = None
) -> ZarrArray:
    """Return an array that has a template's metadata, and its chunks at a path in a store.

    The metadata are neither read from that store nor written to it, so chunks can be stored before
    any reader knows of them. ``shape`` replaces the template's.
    """
    # With empty chunks stored too, a chunk exists exactly when it is done.
    config: Any = {"write_empty_chunks": True}
    with _relying_on_internals("write an array's chunks before its metadata"):
        metadata = template.metadata
        if shape is not None:
            metadata = dataclasses.replace(metadata, shape=shape)
        return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, path), config))


def chunk_key(array: ZarrArray, index: tuple[int, ...]) -> str:
    """Return the key in the store of the chunk, or shard, with this index."""
    with _relying_on_internals("name an array's chunks"):
        return f"{array.path}/{array.metadata.encode_chunk_key(index)}"


def format_of(array: ZarrArray) -> int:
    """Return an array's Zarr format: 2 or 3."""
    with _relying_on_internals("tell an array's format"):
        return int(array.metadata.zarr_format)


def dims_of(array: ZarrArray) -> tuple[str, ...]:
    """Return the names of an array's dims as xarray stores them, or () if it has none."""
    with _relying_on_internals("read the names of an array's dims"):
        metadata: Any = array.metadata
        names = metadata.dimension_names if format_of(array) == 3 else None
    if not names:
        names = array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(map(str, names)) if isinstance(names, list | tuple) else ()


def metadata_document(array: ZarrArray, name: str) -> bytes:
    """Return what zarr would store for an array in its "zarr.json" or ".zarray"."""
    with _relying_on_internals("write an array's metadata"):
        return array.metadata.to_buffer_dict(default_buffer_prototype())[name].to_bytes()
