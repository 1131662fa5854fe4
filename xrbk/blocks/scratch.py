"""This module owns *scratch space*: all the temporary files that xrbk writes.

They lie in dask's ``temporary-directory`` if that is set, and else in the system's:

    xrbk-<random>/          one folder for each process
        owner               names the machine, and is locked for as long as the process lives
        <random>/0.npy      one folder for each `Scratch`, with a file for each of its arrays

A process removes its own folders. If it is killed first, the system releases its lock, by which the
next job on that machine knows that the folder can go. Folders of other machines are left alone,
since a shared disk need not share its locks.
"""

from __future__ import annotations

import errno
import os
import shutil
import socket
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Literal

import dask
import numpy as np

from xrbk._support import Array, Attrs
from xrbk.blocks.holding import ADVICE_TO_SAVE, is_pickling_with_data, require_picklable_size

_PREFIX = "xrbk-"
_OWNER_FILE = "owner"
# On Linux this identifies the running kernel, which containers with different host names share.
_BOOT_ID_FILE = Path("/proc/sys/kernel/random/boot_id")
_REMEDY = (
    "Make room there, or choose another disk with "
    "dask.config.set({'temporary-directory': path}), or work on a part of the data at a time."
)


class Scratch:
    """A Scratch is a temporary folder of numbered arrays.

    The folder is removed once nothing in the process that made it refers to the Scratch.
    """

    def __init__(self, expected_bytes: float = 0) -> None:
        """Make the folder, or raise an OSError if the disk has no room for so many bytes."""
        require_room(expected_bytes)
        parent = _temporary_directory()
        with _naming_the_folder(parent):
            process_folder = _folder_of_this_process(parent)
            self._path = Path(tempfile.mkdtemp(prefix="", dir=process_folder.path))
        # A copy that `pickled` made holds its arrays here, since it cannot count on the files.
        self._in_memory: dict[int, Array] = {}
        weakref.finalize(self, _remove_scratch, self._path, process_folder)

    def put(self, number: int, block: Array) -> None:
        """Save an array under a number."""
        with _naming_the_folder(self._path.parents[1]):
            np.save(self._path / f"{number}.npy", block)

    def get(self, number: int, mapped: Literal["r"] | None = None) -> Array:
        """Load an array, or with ``mapped="r"`` map its file into memory."""
        if self._in_memory:
            return self._in_memory[number]
        try:
            return np.load(self._path / f"{number}.npy", mapped)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The temporary files in {self._path} are gone, or this worker does not share that "
                f"disk. Start the cluster before the fit or the fill. Or: {ADVICE_TO_SAVE}"
            ) from None

    @contextmanager
    def removed_on_failure(self) -> Iterator[None]:
        """Free the disk at once if the block fails, as a traceback can keep the Scratch alive."""
        try:
            yield
        except BaseException:
            shutil.rmtree(self._path, ignore_errors=True)
            raise

    def __getstate__(self) -> Attrs:
        """Return the state to pickle, which within `pickled` includes the files' content."""
        if not is_pickling_with_data() or self._in_memory:
            return vars(self)
        files = list(self._path.iterdir())
        require_picklable_size(sum(file.stat().st_size for file in files))
        return vars(self) | {"_in_memory": {int(file.stem): np.load(file) for file in files}}


def require_room(needed_bytes: float) -> None:
    """Clear what dead jobs left, and raise an OSError unless so many bytes are then free."""
    parent = _temporary_directory()
    with _naming_the_folder(parent):
        parent.mkdir(parents=True, exist_ok=True)
        _clear_abandoned(parent)
        usage = shutil.disk_usage(parent)
    # Some network file systems state no size. There, only writing tells.
    if usage.total and needed_bytes > usage.free:
        raise OSError(
            errno.ENOSPC,
            f"This call needs {needed_bytes / 1e9:,.2f} GB of scratch space, and {parent} has "
            f"{usage.free / 1e9:,.2f} GB free. {_REMEDY}",
        )


def _temporary_directory() -> Path:
    """Return dask's temporary directory if one is set, and else the system's."""
    folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    return Path(folder).expanduser().absolute()


@contextmanager
def _naming_the_folder(parent: Path) -> Iterator[None]:
    """Give any OSError of the block the name of the temporary directory, and the remedy."""
    try:
        yield
    except OSError as error:
        # For a write that a full disk cuts short, numpy gives no error number.
        raise OSError(
            error.errno or errno.ENOSPC,
            f"The scratch space in {parent} is full or cannot be written "
            f"({error.strerror or error}). {_REMEDY}",
        ) from error


class _ProcessFolder:
    """This folder holds all of a process's scratch, so that one open file locks any amount."""

    def __init__(self, path: Path, owner_file: BinaryIO) -> None:
        self.path = path
        self.process_id = os.getpid()
        weakref.finalize(self, _remove_own_folder, path, owner_file, self.process_id)


# By process and temporary directory. A folder lasts for as long as a Scratch lies in it.
_process_folders = weakref.WeakValueDictionary[tuple[int, Path], _ProcessFolder]()
_making_a_folder = threading.Lock()


def _folder_of_this_process(parent: Path) -> _ProcessFolder:
    """Return this process's folder in a temporary directory, making and locking it if need be."""
    key = (os.getpid(), parent)
    with _making_a_folder:
        folder = _process_folders.get(key)
        if folder is not None and folder.path.is_dir():
            return folder
        path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        owner_file = (path / _OWNER_FILE).open("wb", buffering=0)
        folder = _ProcessFolder(path, owner_file)
        # The machine is named only once the lock is held. So a folder that is still being made, or
        # that lies on a disk without locks, is never taken for an abandoned one.
        if _try_to_lock(owner_file):
            owner_file.write(b"\n".join(_names_of_this_machine()))
        _process_folders[key] = folder
        return folder


def _remove_scratch(path: Path, process_folder: _ProcessFolder) -> None:
    """Remove a Scratch's files, unless this is a forked child of the process that owns them."""
    if os.getpid() == process_folder.process_id:
        shutil.rmtree(path, ignore_errors=True)


def _remove_own_folder(path: Path, owner_file: BinaryIO, process_id: int) -> None:
    """Let go of a process's lock and remove its folder, unless this is a forked child of it."""
    owner_file.close()
    if os.getpid() == process_id:
        shutil.rmtree(path, ignore_errors=True)


def _clear_abandoned(parent: Path) -> None:
    """Remove the folders that processes of this machine left behind when they died."""
    for folder in parent.glob(f"{_PREFIX}*"):
        # It may be another user's, or no scratch at all, or another job may be clearing it too.
        with suppress(OSError):
            if not folder.is_symlink() and _is_abandoned(folder):
                # The owner file goes last, so that a clearing that is cut short is taken up again.
                for scratch in filter(Path.is_dir, folder.iterdir()):
                    shutil.rmtree(scratch)
                shutil.rmtree(folder)


def _is_abandoned(folder: Path) -> bool:
    """Return whether a process of this machine made a folder, and no longer holds its lock."""
    # Some file systems let a process take its own lock a second time.
    if any(folder == own.path for own in list(_process_folders.values())):
        return False
    with (folder / _OWNER_FILE).open("r+b", buffering=0) as owner_file:
        owner_names = set(owner_file.read().splitlines())
        is_of_this_machine = not owner_names.isdisjoint(_names_of_this_machine())
        return is_of_this_machine and _try_to_lock(owner_file)


def _names_of_this_machine() -> list[bytes]:
    """Return the host name, which outlasts a restart, and any name of the running kernel."""
    names = [socket.gethostname().encode()]
    with suppress(OSError):
        names.append(_BOOT_ID_FILE.read_bytes().strip())
    return names


def _try_to_lock(file: BinaryIO) -> bool:
    """Lock a file until it is closed or the process ends, and return whether that succeeded."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
