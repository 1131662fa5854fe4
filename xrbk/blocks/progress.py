"""This module shows the progress of long computations on standard error.

Each stage of a computation, such as "Optimising", gets one line. In a terminal or a notebook the
line is redrawn as the stage goes on. In a log it is written once, and ends with the time taken.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dask.callbacks import Callback

from xrbk._numba import on_compiling
from xrbk._support import Attrs

_SECONDS_BETWEEN_REDRAWS = 0.2


def _write(text: str) -> None:
    """Write to standard error at once, without ending the line."""
    print(text, end="", file=sys.stderr, flush=True)


class _Line:
    """This is the line of one stage: a prefix, followed by a status that changes."""

    def __init__(self, label: str, can_redraw: bool) -> None:
        self._prefix = f"{label}: "
        self._can_redraw = can_redraw
        self._started_at = time.monotonic()
        self._drawn_at = 0.0
        self._has_noted_compiling = False

    def begin(self) -> None:
        """Write the stage's label."""
        _write(self._prefix)

    def update(self, status: str) -> None:
        """Show a new status, unless the line cannot be redrawn or has only just been."""
        if self._can_redraw and time.monotonic() > self._drawn_at + _SECONDS_BETWEEN_REDRAWS:
            self._drawn_at = time.monotonic()
            _write(f"\r{self._prefix}{status}")

    def note_compiling(self) -> None:
        """Say once that kernels are being compiled, which would otherwise look like a stall."""
        if self._has_noted_compiling:
            return
        self._has_noted_compiling = True
        note = "(compiling, which happens once after installing) "
        self._prefix += note
        _write(f"\r{self._prefix}" if self._can_redraw else note)

    def finish(self, status: str) -> None:
        """End the line with a last status and the time taken."""
        seconds = time.monotonic() - self._started_at
        redrawn_prefix = f"\r{self._prefix}" if self._can_redraw else ""
        _write(f"{redrawn_prefix}{status} in {seconds:.1f} s\n")


@contextmanager
def stage(label: str | None) -> Iterator[Callable[[str], None]]:
    """Show a line for the block, and yield a function that sets its status.

    Without a label, nothing is shown.
    """
    if label is None:
        yield lambda status: None
        return
    line = _Line(label, can_redraw=sys.stderr.isatty() or "ipykernel" in sys.modules)
    line.begin()
    try:
        with on_compiling(line.note_compiling):
            yield line.update
    except BaseException:
        line.finish("stopped")
        raise
    line.finish("100% Completed")


@contextmanager
def on_this_machine(label: str | None) -> Iterator[None]:
    """Show the share of tasks that dask's local scheduler has finished inside the block."""
    if label is None:
        yield
        return

    def after_task(key: object, result: object, graph: object, tasks: Attrs, _: object) -> None:
        finished = len(tasks["finished"])
        unfinished = sum(len(tasks[state]) for state in ("ready", "waiting", "running"))
        show(f"{finished / (finished + unfinished):.0%}")

    with stage(label) as show, Callback(posttask=after_task):
        yield


@contextmanager
def on_cluster(label: str) -> Iterator[None]:
    """Show the time that has passed while the block waits for a cluster.

    A second thread keeps the time. That leaves the waiting to dask, which knows how to wait even
    inside a task.
    """
    finished = threading.Event()
    started_at = time.monotonic()

    def show_each_second() -> None:
        while not finished.wait(1):
            show(f"{time.monotonic() - started_at:.0f} s")

    with stage(label) as show:
        threading.Thread(target=show_each_second, daemon=True).start()
        try:
            yield
        finally:
            finished.set()


@contextmanager
def optimising(shown: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that an optimiser calls after each step, with -2 × the log-likelihood."""
    with stage("Optimising" if shown else None) as show:
        yield lambda deviance: show(f"log-likelihood {-deviance / 2:,.2f}")
