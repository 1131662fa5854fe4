"""This module replaces a store that is a local folder, so that a crash leaves the old or the new.

The new store, the *successor*, is written beside the old as ``<name>.xrbk-new``. Once it is whole,
the old one is renamed to ``<name>.xrbk-old``, the successor takes its name, and the old is deleted.
The successor inherits the old store's permissions, and any files in it that are not Zarr's.
"""

from __future__ import annotations

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from xrbk.io.storage import contents


def successor_of(root: Path) -> Path:
    """Return the folder in which a store's replacement is written."""
    return root.with_name(f"{root.name}.xrbk-new")


def backup_of(root: Path) -> Path:
    """Return the name that a store has for a moment, while its successor takes its place."""
    return root.with_name(f"{root.name}.xrbk-old")


def files(root: Path) -> Iterator[str]:
    """Yield the files under a folder, as a store's keys. A link is a file, and is not followed."""
    for folder, subfolders, file_names in os.walk(root):
        links = [name for name in subfolders if os.path.islink(os.path.join(folder, name))]
        for name in (*file_names, *links):
            yield Path(folder, name).relative_to(root).as_posix()


def check_writable(root: Path) -> None:
    """Refuse a path unless it, or else its nearest existing parent, is a writable folder."""
    nearest = next(path for path in (root, *root.parents) if path.exists())
    if not nearest.is_dir():
        raise FileExistsError(f"{nearest} is a file, not a Zarr store. Choose another path.")
    # Only trying tells: modes mislead on Windows, on network drives and under access lists. The
    # probe is named like a partial file, so that it is ignored if a crash leaves it behind.
    probe = nearest / f"xrbk-probe.{uuid.uuid4().hex}.partial"
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno != errno.EROFS:
            message = f"{nearest} cannot be written: {error.strerror}. Choose another path."
            raise OSError(error.errno, message) from error
        raise PermissionError(f"{nearest} is read-only. Choose another path.") from error
    probe.unlink(missing_ok=True)


def undo_half_a_swap(root: Path) -> None:
    """Give a store its name back, if a crash fell between the two renames of `swap`."""
    if backup_of(root).exists() and not root.exists():
        backup_of(root).rename(root)


def make_successor(root: Path) -> Path:
    """Make the folder for a store's replacement, as private as the store itself."""
    successor = successor_of(root)
    successor.mkdir(exist_ok=True)
    _copy_permissions(root, successor)
    return successor


def swap(root: Path, zarr_keys: Collection[str]) -> None:
    """Put the finished successor in a store's place.

    ``zarr_keys`` are the keys of the old Zarr store. Any other files in its folder are kept.
    """
    successor = successor_of(root)
    backup = backup_of(root)
    _inherit_permissions(root, successor)
    for key in set(files(root)).difference(zarr_keys):
        if not os.path.lexists(successor / key):
            _link_or_copy(root / key, successor / key)
    shutil.rmtree(backup, ignore_errors=True)
    root.rename(backup)
    try:
        successor.rename(root)
    except BaseException:
        backup.rename(root)
        raise
    shutil.rmtree(backup)


def remove_empty_folders(root: Path, deleted_keys: Collection[str]) -> None:
    """Remove the folders, below the root, that deleting some keys has left empty."""
    folders = {parent for key in deleted_keys for parent in Path(key).parents[:-1]}
    for folder in sorted(folders, reverse=True):  # children before their parents
        with suppress(OSError):  # it is not empty
            (root / folder).rmdir()


def _link_or_copy(source: Path, destination: Path) -> None:
    """Give a file a second name, or copy it where the file system has no hard links."""
    destination.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, destination, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, destination, follow_symlinks=False)


def _inherit_permissions(root: Path, successor: Path) -> None:
    """Give a successor's folders the permissions of the old root, and its files those of a file."""
    old_file = next(root / name for name in contents.NODE_FILES if (root / name).exists())
    # All of the successor was made in one way, so a folder and a file of it stand for the rest.
    entries = list(successor.iterdir())
    new_folder = next(filter(Path.is_dir, entries), successor)
    new_file = next(filter(Path.is_file, entries))
    if _same_permissions(root, new_folder) and _same_permissions(old_file, new_file):
        return
    for path in successor.rglob("*"):
        _copy_permissions(root if path.is_dir() else old_file, path)


def _same_permissions(first: Path, second: Path) -> bool:
    """Return whether two paths have the same mode and the same group."""
    same_mode = stat.S_IMODE(first.stat().st_mode) == stat.S_IMODE(second.stat().st_mode)
    return same_mode and first.stat().st_gid == second.stat().st_gid


def _copy_permissions(source: Path, path: Path) -> None:
    """Give a path the group, the mode and any access control list of a source."""
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member may hand a file to a group
            os.chown(path, -1, source.stat().st_gid)
    shutil.copystat(source, path)
    os.utime(path)  # copystat has also copied the source's times
