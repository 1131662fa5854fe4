"""This module decides which code may use several cores.

BLAS would start threads in every call. Dask tasks that each do so fight over the cores, and take
three times as long. So xrbk keeps BLAS serial, and spends the cores on independent jobs instead.
The limit on BLAS holds for the whole process, so only the main thread is granted cores, by
`use_cores`. Code in any other thread, such as a dask task, has one.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
# Inside `use_cores`, its attribute ``cores`` is the number that the main thread may use.
_granted = threading.local()


@cache
def _blas() -> ThreadpoolController:
    """Return the controller of the BLAS libraries that this process has loaded."""
    return ThreadpoolController().select(user_api="blas")


def _release_control_of_blas() -> None:
    """Let any thread set the limit on BLAS next.

    threadpoolctl 3.8 ignores all threads but the first to set a limit, which may be the user's.
    """
    for library in _blas().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


class _SerialBlas:
    """This context limits BLAS to one thread, and many threads may be inside it at once.

    The first to enter sets the limit, and the last to leave restores the old one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                _release_control_of_blas()
                self._limiter = _blas().limit(limits=1)
                _release_control_of_blas()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                _release_control_of_blas()
                self._limiter.restore_original_limits()
                _release_control_of_blas()


_serial_blas = _SerialBlas()


def cores() -> int:
    """Return the number of cores that the calling thread may use."""
    return getattr(_granted, "cores", 1)


def _cores_allowed_to_blas() -> int:
    """Return the number of threads that the user, or else the machine, allows BLAS."""
    limits = [library["num_threads"] for library in _blas().info()]
    if limits:
        return min(limits)
    # threadpoolctl cannot see every BLAS, for instance Apple's Accelerate.
    limits = [os.cpu_count() or 1]
    for variable in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        stated = os.environ.get(variable, "").split(",")[0]  # OpenMP allows a list, such as "4,2"
        if stated.isdigit() and int(stated) > 0:
            limits.append(int(stated))
    return min(limits)


@contextmanager
def use_cores() -> Iterator[None]:
    """Take over the threads that BLAS was allowed, for `run_in_parallel` to use inside the block.

    This does nothing outside the main thread, or inside another such block.
    """
    if threading.current_thread() is not threading.main_thread() or hasattr(_granted, "cores"):
        yield
        return
    _granted.cores = _cores_allowed_to_blas()
    try:
        with _serial_blas:
            yield
    finally:
        del _granted.cores


@contextmanager
def threaded_blas(worthwhile: bool) -> Iterator[None]:
    """Hand the cores back to BLAS for one large dense operation, or else keep BLAS serial."""
    limit = _blas().limit(limits=cores()) if worthwhile and cores() > 1 else _serial_blas
    with limit:
        yield


def run_in_parallel(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run independent jobs on the calling thread's cores, and return their results in order."""
    if min(cores(), len(jobs)) < 2:
        return [job() for job in jobs]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(lambda job: job(), jobs))
