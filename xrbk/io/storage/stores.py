"""Writing a Zarr group so that a crash loses nothing and never leaves a believable half.

The chunks go first and the metadata last. Until then the store is no Zarr group to any reader,
and holds a marker that says what is being written. This needs no rename, only atomic puts.
A store that is being replaced stays whole until its successor is: that is written beside a local
folder, and elsewhere under a prefix from which it is then copied.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import LocalStore, MemoryStore, StorePath

from xrbk._support import Attrs
from xrbk.blocks.holding import Scratch
from xrbk.io.storage import contents, folders
from xrbk.io.storage.addresses import address, holds, is_transactional
from xrbk.io.storage.contents import ZarrArray

MARKER = "xrbk-unfinished.json"
_STAGING, _STAGED = "xrbk-new/", ".staged"


def is_unfinished(store: Store) -> bool:
    return not is_transactional(store) and contents.read(store, MARKER) is not None


def protect(store: Store, inputs: Sequence[str]) -> None:
    places = [address(store)]
    if isinstance(store, LocalStore):
        places += [str(folders.beside(store.root, suffix)) for suffix in ("new", "old")]
    for place in places:
        if any(holds(place, origin) for origin in inputs):
            raise ValueError(f"{place} holds the input, which would be lost. Write somewhere else.")


def state_of(store: Store) -> str:
    """``"empty"``, ``"unfinished"`` or ``"finished"``; an error if it cannot be written at all."""
    name = address(store)
    if store.read_only or not store.supports_writes:
        raise PermissionError(
            f"{name} was opened read-only. Open it for writing, or give its path."
        )
    if isinstance(store, LocalStore):
        folders.undo_half_a_swap(store.root)
        folders.check_writable(store.root)
        if not store.root.exists():
            return "empty"
    sync(StorePath.open(store, ""))
    if is_unfinished(store) and _marker(store).get("moving"):
        _move_into_place(store)
    present = {key for key in contents.top_level(store) if not contents.is_partial(key)}
    if MARKER in present or not present:
        return "unfinished" if present else "empty"
    if not present & set(contents.ROOTS):
        raise FileExistsError(
            f"{name} holds files but is not a Zarr store, so it is left alone. Choose another path."
        )
    return "finished"


def inspect(store: Store, overwrite: bool, inputs: Sequence[str] = ()) -> str:
    """The `state_of` a store; an error if writing to it would do harm."""
    state = state_of(store)
    if state == "finished" and not overwrite:
        raise FileExistsError(
            f"{address(store)} already exists. Pass overwrite=True to replace it."
        )
    if state == "finished" and not store.supports_deletes:
        raise FileExistsError(
            f"{address(store)} cannot delete, so it cannot be replaced. Write a new one."
        )
    if state != "empty":
        protect(store, inputs)
    if state == "finished" and isinstance(store, LocalStore):
        folders.check_writable(store.root.parent)
    return state


def try_writing(store: Store) -> None:
    """A remote store shows only by a write whether it allows one."""
    if store.supports_deletes and not (isinstance(store, LocalStore) or is_transactional(store)):
        probe = f"xrbk-probe.{'0' * 32}.partial"
        try:
            contents.put(store, probe, b"")
            contents.delete(store, [probe])
        except Exception as error:  # each file system has its own
            raise PermissionError(
                f"{address(store)} cannot be written: {error!r}. Check it, and storage_options=."
            ) from error


@dataclass(frozen=True)
class Draft:
    """Metadata and small arrays go to ``outline``; `array` gives a handle on the real chunks."""

    store: Store
    prefix: str
    outline: MemoryStore

    def array(self, name: str) -> ZarrArray:
        metadata = zarr.open_array(self.outline, path=name, mode="r").metadata
        if is_transactional(self.store):  # which takes chunks only for arrays that it knows
            parts = name.split("/")
            for depth in range(len(parts) + 1):
                key = "/".join([*parts[:depth], "zarr.json"])
                contents.put(self.store, key, contents.read(self.outline, key) or b"")
        return handle(self.store, self.prefix + name, metadata)


def handle(store: Store, path: str, metadata: Any) -> ZarrArray:
    """On an array's chunks, whatever metadata the store has for it."""
    # With empty chunks stored too, a chunk exists exactly when it is done.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, path), config))


@contextmanager
def publishing(
    destination: Store,
    overwrite: bool,
    fingerprint: str | None,
    names: Collection[str],
    inputs: Sequence[str],
) -> Iterator[Draft]:
    """Chunks left by an earlier attempt with the same ``fingerprint`` are kept; None keeps none.

    ``names`` are the top-level folders that will be written, or patterns for them.
    """
    replacing = inspect(destination, overwrite, inputs) == "finished"
    if is_transactional(destination):
        with _in_transaction(destination) as draft:
            yield draft
        return
    store, prefix = destination, _STAGING * replacing
    if replacing and isinstance(destination, LocalStore):
        store, prefix = LocalStore(folders.make_successor(destination.root)), ""
        inspect(store, True)
    elif isinstance(store, LocalStore):
        store.root.mkdir(parents=True, exist_ok=True)
    wanted = {
        "note": "An unfinished write by xrbk.",
        "fingerprint": fingerprint,
        "folders": sorted(names),
    }
    found = _marker(store, prefix)
    if found and found != wanted and not overwrite:
        raise FileExistsError(
            f"{address(store)} holds an unfinished write of another model, target or options. "
            "Repeat the original call to resume it, or pass overwrite=True to start afresh."
        )
    if not (found == wanted and fingerprint) and store.supports_deletes:
        _clear(store, prefix, found.get("folders", names), everything=store is not destination)
        contents.put(store, prefix + MARKER, json.dumps(wanted).encode())
    draft = Draft(store, prefix, MemoryStore())
    yield draft
    _seal(draft, names)
    if isinstance(destination, LocalStore) and replacing:
        present = set(folders.files(destination.root))
        folders.swap(destination.root, contents.of_finished(destination, present))
    elif replacing:
        old = contents.of_finished(store, contents.keys(store))
        moving = {
            "moving": True,
            "folders": sorted({key.split("/")[0] for key in old}.union(names)),
        }
        contents.put(store, MARKER, json.dumps(wanted | moving).encode())
        _move_into_place(store)


@contextmanager
def undone_on_failure(store: Store, changed: Iterable[str]) -> Iterator[None]:
    """Leave an Icechunk session as it was, after a failure. Of its keys, only these may change."""
    session = store.session  # type: ignore[attr-defined]
    if not session.has_uncommitted_changes:
        try:
            yield
        except BaseException:
            session.discard_changes()
            raise
        return
    # The user's own changes exist nowhere else, so what may be replaced is copied first.
    before, copies = contents.keys(store), Scratch()
    saved = contents.in_writing_order(before.intersection(changed))[::-1]
    for number, key in enumerate(saved):
        copies.put(number, np.frombuffer(contents.read(store, key) or b"", np.uint8))
    try:
        yield
    except BaseException:
        for key in contents.in_writing_order(contents.keys(store) - before):
            sync(store.delete(key))
        for number, key in enumerate(saved):
            contents.put(store, key, copies.get(number).tobytes())
        raise


@contextmanager
def _in_transaction(store: Store) -> Iterator[Draft]:
    with undone_on_failure(store, contents.keys(store)):
        sync(store.clear())  # the last commit keeps the old map
        draft = Draft(store, "", MemoryStore())
        yield draft
        for key in reversed(contents.in_writing_order(contents.keys(draft.outline))):
            contents.put(store, key, contents.read(draft.outline, key) or b"")


def _marker(store: Store, prefix: str = "") -> Attrs:
    content = contents.read(store, prefix + MARKER)
    return {} if content is None else json.loads(content or b"{}") or {"fingerprint": None}


def _present(store: Store, prefix: str = "") -> set[str]:
    return (
        set(folders.files(store.root))
        if isinstance(store, LocalStore)
        else contents.keys(store, prefix)
    )


def _clear(store: Store, prefix: str, names: Collection[str], everything: bool = False) -> None:
    """Remove an earlier attempt. Under the prefix, or in a successor, that is ``everything``."""
    present = _present(store, prefix) - {prefix + MARKER}
    doomed = present if prefix or everything else contents.of_unfinished(present, names)
    if doomed:
        # Should this be cut short, what is left is marked as ours and matches no fingerprint.
        contents.put(store, prefix + MARKER, json.dumps({"folders": sorted(names)}).encode())
        contents.delete(store, doomed)
    if isinstance(store, LocalStore):
        folders.remove_empty_folders(store.root, doomed)


def _seal(draft: Draft, names: Collection[str]) -> None:
    store = draft.store
    if isinstance(store, LocalStore):
        contents.delete(
            store, filter(contents.is_partial, contents.of_unfinished(_present(store), names))
        )
    for key in contents.in_writing_order(contents.keys(draft.outline)):
        # Under its own name, metadata would make the staged map a part of the old store.
        name = draft.prefix + key + _STAGED * bool(draft.prefix)
        contents.put(store, name, contents.read(draft.outline, key) or b"")
    if store.supports_deletes and not draft.prefix:
        contents.delete(store, [MARKER])


def _move_into_place(store: Store) -> None:
    """The staged map is whole, and stays so until the end, so this can start again at any point."""
    present = contents.keys(store)
    staged = {key for key in present if key.startswith(_STAGING)}
    contents.delete(store, contents.of_unfinished(present - staged, _marker(store)["folders"]))
    source = {key.removeprefix(_STAGING).removesuffix(_STAGED): key for key in staged}
    for key in contents.in_writing_order(source.keys() - {MARKER}):
        contents.put(store, key, contents.read(store, source[key]) or b"")
    contents.delete(store, [MARKER])
    contents.delete(store, [_STAGING + MARKER])
    contents.delete(store, staged - {_STAGING + MARKER})
