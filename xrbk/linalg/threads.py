"""Who may use several cores.

BLAS thread limits are process-wide, so only the main thread hands out cores. Code inside a dask
task stays serial.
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
_granted = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """One BLAS thread, from the first thread's entry to the last one's exit.

    Tasks that each start BLAS threads fight over the cores, and take three times as long.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._let_go()
                self._limiter = _blas().limit(limits=1)
                self._let_go()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._let_go()
                self._limiter.restore_original_limits()
                self._let_go()

    @staticmethod
    def _let_go() -> None:
        # threadpoolctl 3.8 ignores all threads but the first, such as one inside its with block.
        for library in _blas().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)


_serial_blas = _SerialBlas()


def cores() -> int:
    return getattr(_granted, "cores", 1)


def _cores_by_environment() -> int:
    """For a BLAS that threadpoolctl cannot see, such as Apple's Accelerate."""
    stated = (
        os.environ.get(name, "").split(",")[0]
        for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    )
    return min(
        [os.cpu_count() or 1, *(int(text) for text in stated if text.isdigit() and int(text))]
    )


@contextmanager
def use_cores() -> Iterator[None]:
    """Take over the threads that BLAS was allowed, to spend them on independent work."""
    if threading.current_thread() is not threading.main_thread() or hasattr(_granted, "cores"):
        yield
        return
    allowed = [library["num_threads"] for library in _blas().info()]
    _granted.cores = min(allowed) if allowed else _cores_by_environment()
    try:
        with _serial_blas:
            yield
    finally:
        del _granted.cores


@contextmanager
def threaded_blas(worthwhile: bool) -> Iterator[None]:
    """Hand the cores back to BLAS for one large dense operation, or else keep it serial."""
    with _blas().limit(limits=cores()) if worthwhile and cores() > 1 else _serial_blas:
        yield


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    if min(cores(), len(jobs)) < 2:
        return [job() for job in jobs]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(lambda job: job(), jobs))
