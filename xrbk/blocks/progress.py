"""Progress on standard error: one line for each stage, redrawn only where someone is watching."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dask.callbacks import Callback
from numba.core import event

from xrbk._support import Attrs

_BETWEEN_REDRAWS = 0.2  # seconds


class _Line(event.Listener):
    """One line of progress. It also listens for numba, whose compiling would look like a stall."""

    def __init__(self, label: str) -> None:
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._text, self._start, self._drawn, self._compiled = (
            f"{label}: ",
            time.monotonic(),
            0.0,
            False,
        )
        self._write(self._text)

    def update(self, state: str) -> None:
        if self._live and time.monotonic() > self._drawn + _BETWEEN_REDRAWS:
            self._drawn = time.monotonic()
            self._write(f"\r{self._text}{state}")

    def finish(self, state: str) -> None:
        took = time.monotonic() - self._start
        self._write(f"\r{self._text}" * self._live + f"{state} in {took:.1f} s\n")

    def on_start(self, _: object) -> None:
        if not self._compiled:
            note, self._compiled = "(compiling, which happens once after installing) ", True
            self._text += note
            self._write(f"\r{self._text}" if self._live else note)

    def on_end(self, _: object) -> None:
        pass

    @staticmethod
    def _write(text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)


@contextmanager
def stage(label: str | None) -> Iterator[Callable[[str], None]]:
    """A line for a stage, if it has a label, and a function to show its state."""
    if label is None:
        yield lambda state: None
        return
    line = _Line(label)
    try:
        with event.install_listener("numba:compile", line):
            yield line.update
    except BaseException:
        line.finish("stopped")
        raise
    line.finish("100% Completed")


@contextmanager
def on_this_machine(label: str | None) -> Iterator[None]:
    def count(key: object, result: object, graph: object, state: Attrs, worker: object) -> None:
        done = len(state["finished"])
        show(f"{done / (done + sum(len(state[k]) for k in ('ready', 'waiting', 'running'))):.0%}")

    if label is None:
        yield
        return
    with stage(label) as show, Callback(posttask=count):
        yield


@contextmanager
def on_cluster(label: str) -> Iterator[None]:
    """Show the time that has passed. The waiting is left to dask, which knows how to in a task."""
    over, start = threading.Event(), time.monotonic()

    def tick() -> None:
        while not over.wait(1):
            show(f"{time.monotonic() - start:.0f} s")

    with stage(label) as show:
        threading.Thread(target=tick, daemon=True).start()
        try:
            yield
        finally:
            over.set()


@contextmanager
def optimising(shown: bool) -> Iterator[Callable[[float], None]]:
    """A function to call with -2ℓ after each step."""
    with stage("Optimising" if shown else None) as show:
        yield lambda deviance: show(f"log-likelihood {-deviance / 2:,.2f}")
