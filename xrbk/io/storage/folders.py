"""Replacing a store in a local folder: its successor is written beside it, and they swap names."""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from xrbk.io.storage import contents


def beside(root: Path, suffix: str) -> Path:
    return root.with_name(f"{root.name}.xrbk-{suffix}")


def files(root: Path) -> Iterator[str]:
    """The files under a folder, as keys. A link counts as a file, and is not followed."""
    for folder, folders, names in os.walk(root):
        links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
        yield from (Path(folder, name).relative_to(root).as_posix() for name in (*names, *links))


def check_writable(root: Path) -> None:
    nearest = next(each for each in (root, *root.parents) if each.exists())
    if not nearest.is_dir():
        raise FileExistsError(f"{nearest} is a file, not a Zarr store. Choose another path.")
    if not (os.access(nearest, os.W_OK) and nearest.stat().st_mode & 0o222):
        raise PermissionError(f"{nearest} is read-only. Choose another path.")


def undo_half_a_swap(root: Path) -> None:
    if beside(root, "old").exists() and not root.exists():
        beside(root, "old").rename(root)


def make_successor(root: Path) -> Path:
    """Make the folder for a store's replacement, as private as the store itself."""
    successor = beside(root, "new")
    successor.mkdir(exist_ok=True)
    _copy_permissions(root, successor)
    return successor


def swap(root: Path, own: Collection[str]) -> None:
    """Put the successor in a store's place.

    Files other than the store's ``own`` keys move over to it.
    """
    new, old = beside(root, "new"), beside(root, "old")
    model = next(root / name for name in contents.ROOTS if (root / name).exists())
    if _permissions(root, model) != _permissions(*_samples(new)):
        for path in new.rglob("*"):
            _copy_permissions(root if path.is_dir() else model, path)
    for key in set(files(root)).difference(own):
        if not os.path.lexists(new / key):
            (new / key).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(root / key, new / key, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(root / key, new / key, follow_symlinks=False)
    shutil.rmtree(old, ignore_errors=True)
    root.rename(old)
    try:
        new.rename(root)
    except BaseException:
        old.rename(root)
        raise
    shutil.rmtree(old)


def remove_empty_folders(root: Path, emptied: Collection[str]) -> None:
    for folder in sorted(
        {parent for key in emptied for parent in Path(key).parents[:-1]}, reverse=True
    ):
        with suppress(OSError):
            (root / folder).rmdir()


def _samples(root: Path) -> tuple[Path, Path]:
    """A folder and a file of a store."""
    inside = list(root.iterdir())
    return next(filter(Path.is_dir, inside), root), next(filter(Path.is_file, inside))


def _permissions(*paths: Path) -> list[tuple[int, int]]:
    return [(stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) for path in paths]


def _copy_permissions(source: Path, path: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member may hand a file to a group
            os.chown(path, -1, source.stat().st_gid)
    shutil.copystat(source, path)  # with any access control list
    os.utime(path)
