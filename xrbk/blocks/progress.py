"""Progress on standard error, as plain text that terminals and notebooks both show."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from itertools import count
from typing import Any

from dask.diagnostics.progress import ProgressBar


def on_this_machine(shown: bool) -> AbstractContextManager[Any]:
    return ProgressBar(out=sys.stderr) if shown else nullcontext()


def on_cluster(client: Any, pending: Sequence[Any]) -> Sequence[Any]:
    from distributed import progress

    futures = client.compute(pending)
    with redirect_stdout(sys.stderr):
        progress(futures, notebook=False)
    print(file=sys.stderr)
    return client.gather(futures)


@contextmanager
def optimising(shown: bool) -> Iterator[Callable[[float], None]]:
    """A function to call with -2ℓ after each step."""
    steps = count(1)

    def report(deviance: float) -> None:
        line = f"\rOptimising: step {next(steps)}, log-likelihood {-deviance / 2:<16,.2f}"
        print(line, end="", file=sys.stderr, flush=True)

    yield report if shown else lambda deviance: None
    if next(steps) > 1:
        print(file=sys.stderr)
