"""Timers and meters that the benchmarks share."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import dask
import numpy as np
from threadpoolctl import threadpool_limits


def seconds(function, repeats=1):
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def cores(count):
    with dask.config.set(scheduler="threads", num_workers=count), threadpool_limits(count):
        yield


def dgemm_rate():
    """Floating-point operations a second of a large matrix product on one core."""
    square = np.random.default_rng(0).random((2000, 2000))
    with cores(1):
        return 2 * 2000**3 / seconds(lambda: square @ square, 4)


def peak_gigabytes():
    """The resident peak of this process so far."""
    try:  # on Linux the other measure is inherited from the parent process
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9
    except OSError:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_fresh_process(function, *arguments):
    """So that each run has a memory peak of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
