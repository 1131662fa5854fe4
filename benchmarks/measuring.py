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


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def core_seconds(function):
    """The time of all this process's threads, and the time on the clock."""
    start = time.process_time()
    clock = seconds(function)
    return time.process_time() - start, clock


def best_times(jobs, rounds):
    """The best time of each ``(cores, function)``. They take turns, as a machine's speed drifts."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, (count, function) in jobs.items():
            with cores(count):
                best[name] = min(best[name], seconds(function))
    return best


@contextmanager
def cores(count):
    with dask.config.set(scheduler="threads", num_workers=count), threadpool_limits(count):
        yield


def dgemm_job():
    """A large matrix product on one core, for `best_times`, and its count of operations."""
    square = np.random.default_rng(0).random((2000, 2000))
    return (1, lambda: square @ square), 2 * 2000**3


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
