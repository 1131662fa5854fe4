"""Who may use several cores.

BLAS thread limits are process-wide, so only the main thread sets them. Code inside a dask
task stays serial and leaves them alone.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_granted = threading.local()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def cores() -> int:
    return getattr(_granted, "cores", 1)


@contextmanager
def use_cores() -> Iterator[None]:
    """Take over the threads that BLAS was allowed, to spend them on independent work."""
    if threading.current_thread() is not threading.main_thread() or hasattr(_granted, "cores"):
        yield
        return
    allowed = [library["num_threads"] for library in _blas().info()]
    _granted.cores = min(allowed, default=os.cpu_count() or 1)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        del _granted.cores


@contextmanager
def threaded_blas(worthwhile: bool) -> Iterator[None]:
    """Hand the cores back to BLAS for one large dense operation."""
    if worthwhile and cores() > 1:
        with _blas().limit(limits=cores()):
            yield
    else:
        yield


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    if min(cores(), len(jobs)) < 2:
        return [job() for job in jobs]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(lambda job: job(), jobs))
