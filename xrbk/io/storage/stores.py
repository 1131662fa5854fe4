"""This module writes a Zarr group so that a crash loses nothing, and no half-written group opens.

The chunks are written first and the metadata last. Until then the store is not a Zarr group to any
reader, and holds a *marker*: a JSON file that says what is being written. The marker's
*fingerprint* identifies the content, so that a repeat of the same write can keep the chunks that
are there. All this needs no renaming, only that each single key is written atomically.

A store that is being replaced stays whole until the new one is. There are three cases:

- A local folder: the new store is written beside it, and they swap names (see `folders`).
- An object store: the new store is *staged* under a prefix inside the old, then copied into place.
- An Icechunk session: it is written in place, since readers see nothing until the user commits.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore, MemoryStore

from xrbk._support import Attrs
from xrbk.blocks.scratch import Scratch
from xrbk.io.storage import contents, folders
from xrbk.io.storage.addresses import address, contains, is_transactional
from xrbk.io.storage.zarr_internals import ZarrArray, array_like

State = Literal["empty", "unfinished", "finished"]

_MARKER = "xrbk-unfinished.json"
_STAGING_PREFIX = "xrbk-new/"
_STAGED_SUFFIX = ".staged"


def is_unfinished(store: Store) -> bool:
    """Return whether a store holds the marker of a write that has not finished."""
    return not is_transactional(store) and contents.read(store, _MARKER) is not None


def state_of(store: Store) -> State:
    """Return what a store holds, or raise an error if it cannot be written at all.

    A replacement that crashed in its last step is first undone, or else completed.
    """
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
    contents.ensure_open(store)
    if is_unfinished(store) and _read_marker(store).get("moving"):
        _move_into_place(store)
    present = {key for key in contents.top_level(store) if not contents.is_partial(key)}
    if not present:
        return "empty"
    if _MARKER in present:
        return "unfinished"
    if not present & set(contents.NODE_FILES):
        raise FileExistsError(
            f"{name} holds files but is not a Zarr store, so it is left alone. Choose another path."
        )
    return "finished"


def check_harmless(store: Store, overwrite: bool, inputs: Sequence[str] = ()) -> State:
    """Return the `state_of` a store, or raise an error if writing it anew would do harm.

    ``inputs`` are the addresses that the data are read from.
    """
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
        _require_no_input_inside(store, inputs)
    if state == "finished" and isinstance(store, LocalStore):
        folders.check_writable(store.root.parent)  # the successor is made there
    return state


def _require_no_input_inside(store: Store, inputs: Sequence[str]) -> None:
    """Refuse a store if an input lies in it, or in a folder that replacing it would clear."""
    locations = [address(store)]
    if isinstance(store, LocalStore):
        locations += [str(folders.successor_of(store.root)), str(folders.backup_of(store.root))]
    for location in locations:
        if any(contains(location, origin) for origin in inputs):
            raise ValueError(
                f"{location} holds the input, which would be lost. Write somewhere else."
            )


def try_writing(store: Store) -> None:
    """Write and delete an empty key, which is the only way to learn if a remote store allows it."""
    if not store.supports_deletes or isinstance(store, LocalStore) or is_transactional(store):
        return
    # It is named like a partial file, so that it is ignored if a crash leaves it behind.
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
    """A Draft is a store that is being written.

    The writer creates groups, metadata and small arrays in ``outline``, which is in memory and is
    copied to the store at the end. It writes the chunks of large arrays through `array`.
    """

    store: Store  # where the chunks go
    prefix: str  # of all keys there, if the draft is staged inside the store that it replaces
    outline: MemoryStore

    def array(self, name: str) -> ZarrArray:
        """Return an array of the outline, such that its chunks go straight to the real store."""
        declared = zarr.open_array(self.outline, path=name, mode="r")
        if is_transactional(self.store):
            # Icechunk takes chunks only for an array that it knows, in groups that it knows.
            parts = name.split("/")
            for depth in range(len(parts) + 1):
                key = "/".join([*parts[:depth], "zarr.json"])
                _copy_key(self.outline, key, self.store, key)
        return array_like(declared, self.store, self.prefix + name)


@contextmanager
def publishing(
    destination: Store,
    overwrite: bool,
    fingerprint: str | None,
    names: Collection[str],
    inputs: Sequence[str],
) -> Iterator[Draft]:
    """Yield a `Draft`, and make it the destination's content if the block ends without an error.

    Chunks left by an earlier attempt with the same ``fingerprint`` are kept. With None, none are.
    ``names`` are the top-level folders that will be written, or glob patterns for them. ``inputs``
    are the addresses that the data are read from, which must not be replaced.
    """
    replacing = check_harmless(destination, overwrite, inputs) == "finished"
    if is_transactional(destination):
        with _publishing_in_session(destination) as draft:
            yield draft
        return
    draft = _new_draft(destination, replacing)
    marker = {
        "note": "An unfinished write by xrbk.",
        "fingerprint": fingerprint,
        "folders": sorted(names),
    }
    _start_or_resume(draft, marker, overwrite, replacing)
    yield draft
    _write_outline(draft, names)
    if not replacing:
        return
    if isinstance(destination, LocalStore):
        old_keys = contents.of_finished(destination, _all_keys(destination))
        folders.swap(destination.root, old_keys)
    else:
        old_keys = contents.of_finished(destination, contents.keys(destination))
        old_folders = {key.split("/")[0] for key in old_keys}
        # From here on the old store is given up, and after a crash the next write ends the move.
        moving = {"moving": True, "folders": sorted(old_folders.union(names))}
        _write_marker(destination, marker | moving)
        _move_into_place(destination)


def _new_draft(destination: Store, replacing: bool) -> Draft:
    """Return a draft in the destination itself, or apart from it if that is to be replaced."""
    if not isinstance(destination, LocalStore):
        return Draft(destination, _STAGING_PREFIX if replacing else "", MemoryStore())
    if not replacing:
        destination.root.mkdir(parents=True, exist_ok=True)
        return Draft(destination, "", MemoryStore())
    successor = LocalStore(folders.make_successor(destination.root))
    check_harmless(successor, overwrite=True)
    return Draft(successor, "", MemoryStore())


def _start_or_resume(draft: Draft, marker: Attrs, overwrite: bool, replacing: bool) -> None:
    """Keep the chunks of an earlier attempt with the same marker, or else clear them and mark."""
    earlier_marker = _read_marker(draft.store, draft.prefix)
    if earlier_marker and earlier_marker != marker and not overwrite:
        raise FileExistsError(
            f"{address(draft.store)} holds an unfinished write of another model, target or "
            "options. Repeat the original call to resume it, or pass overwrite=True to start "
            "afresh."
        )
    can_resume = earlier_marker == marker and bool(marker["fingerprint"])
    if can_resume or not draft.store.supports_deletes:
        return
    earlier_folders = earlier_marker.get("folders", marker["folders"])
    # A successor or a staging prefix holds nothing of the user's, so all in it can go.
    _clear_earlier_attempt(draft, earlier_folders, everything=replacing)
    _write_marker(draft.store, marker, draft.prefix)


def _clear_earlier_attempt(draft: Draft, folder_names: Collection[str], everything: bool) -> None:
    """Delete what looks like Zarr's in the named folders of a draft, or else ``everything``."""
    store = draft.store
    present = _all_keys(store, draft.prefix) - {draft.prefix + _MARKER}
    unwanted = present if everything else contents.of_unfinished(present, folder_names)
    if unwanted:
        # Should this be cut short, what is left is marked as ours and matches no fingerprint.
        _write_marker(store, {"folders": sorted(folder_names)}, draft.prefix)
        contents.delete(store, unwanted)
    if isinstance(store, LocalStore):
        folders.remove_empty_folders(store.root, unwanted)


def _write_outline(draft: Draft, names: Collection[str]) -> None:
    """Complete a draft whose chunks are all there, by copying its outline to its store."""
    store = draft.store
    if isinstance(store, LocalStore):
        written = contents.of_unfinished(_all_keys(store), names)
        contents.delete(store, filter(contents.is_partial, written))
    # Under their own names, staged metadata would make the new store a part of the old one.
    suffix = _STAGED_SUFFIX if draft.prefix else ""
    for key in contents.in_writing_order(contents.keys(draft.outline)):
        _copy_key(draft.outline, key, store, draft.prefix + key + suffix)
    if store.supports_deletes and not draft.prefix:
        contents.delete(store, [_MARKER])


def _move_into_place(store: Store) -> None:
    """Replace a store's content by what is staged inside it.

    The staged copy stays whole until the end, so after a crash this can start again.
    """
    present = contents.keys(store)
    staged = {key for key in present if key.startswith(_STAGING_PREFIX)}
    old_keys = contents.of_unfinished(present - staged, _read_marker(store)["folders"])
    contents.delete(store, old_keys)
    staged_key_of = {
        key.removeprefix(_STAGING_PREFIX).removesuffix(_STAGED_SUFFIX): key for key in staged
    }
    for key in contents.in_writing_order(staged_key_of.keys() - {_MARKER}):
        _copy_key(store, staged_key_of[key], store, key)
    # The markers go first, so that no later write trusts a staged copy that is partly deleted.
    staged_marker = _STAGING_PREFIX + _MARKER
    contents.delete(store, [_MARKER])
    contents.delete(store, [staged_marker])
    contents.delete(store, staged - {staged_marker})


@contextmanager
def _publishing_in_session(store: Store) -> Iterator[Draft]:
    """Do the work of `publishing` in an Icechunk session, which needs no marker."""
    with undone_on_failure(store, contents.keys(store)):
        contents.clear(store)  # the last commit keeps the old content
        draft = Draft(store, "", MemoryStore())
        yield draft
        # Icechunk wants the opposite order: groups before their arrays, and those before chunks.
        for key in reversed(contents.in_writing_order(contents.keys(draft.outline))):
            _copy_key(draft.outline, key, store, key)


@contextmanager
def undone_on_failure(store: Store, keys_at_risk: Iterable[str]) -> Iterator[None]:
    """Leave an Icechunk session as it was, if the block fails.

    The block may add any keys, but of the existing ones it may change only the ``keys_at_risk``.
    """
    session = store.session  # type: ignore[attr-defined]
    if not session.has_uncommitted_changes:
        try:
            yield
        except BaseException:
            session.discard_changes()
            raise
        return
    # The user's own changes exist nowhere else, so what may be replaced is copied first.
    keys_before = contents.keys(store)
    backed_up_keys = contents.in_writing_order(keys_before.intersection(keys_at_risk))[::-1]
    backups = Scratch()
    for number, key in enumerate(backed_up_keys):
        backups.put(number, np.frombuffer(contents.read(store, key) or b"", np.uint8))
    try:
        yield
    except BaseException:
        for key in contents.in_writing_order(contents.keys(store) - keys_before):
            contents.delete_key(store, key)
        for number, key in enumerate(backed_up_keys):
            contents.put(store, key, backups.get(number).tobytes())
        raise


def _read_marker(store: Store, prefix: str = "") -> Attrs:
    """Return a store's marker, or {} if it has none. An empty one matches no write."""
    content = contents.read(store, prefix + _MARKER)
    if content is None:
        return {}
    marker = json.loads(content) if content else {}
    return marker if marker else {"fingerprint": None}


def _write_marker(store: Store, marker: Attrs, prefix: str = "") -> None:
    """Mark a store, or the part of it under a prefix, as unfinished."""
    contents.put(store, prefix + _MARKER, json.dumps(marker).encode())


def _all_keys(store: Store, prefix: str = "") -> set[str]:
    """List a store's keys. A local folder, which never has a prefix, is listed with its links."""
    if isinstance(store, LocalStore):
        return set(folders.files(store.root))
    return contents.keys(store, prefix)


def _copy_key(source: Store, source_key: str, destination: Store, destination_key: str) -> None:
    """Copy the bytes under one key to another."""
    contents.put(destination, destination_key, contents.read(source, source_key) or b"")
