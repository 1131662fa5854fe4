"""This module holds one value, such as a fitted field, for each slice of the data.

A *slice* is one field to be kriged: a position along the dims that x and y do not span, such as
time. With a single slice the value is computed at once. With several the values stay lazy, so that
memory does not grow with their number. `PerSlice` hides that difference from its users.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from dask.base import tokenize
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from xrbk.blocks.graph import Graph, compute
from xrbk.linalg.threads import use_cores

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True, eq=False)
class PerSlice(Generic[T]):
    """A PerSlice is a sequence with one value for each slice, either computed or lazy."""

    items: Sequence[T | Delayed]
    token: str | None = None  # identifies lazy values to dask; computed ones go by their content

    @classmethod
    def lazy(cls, graph: Graph, tasks: Sequence[TaskRef]) -> PerSlice[T]:
        """Return the results of a graph's tasks, one for each slice, without computing them."""
        return cls(graph.delayed(tasks), graph.token)

    @classmethod
    def call(
        cls,
        label: str,
        token: Callable[[], str],
        function: Callable[..., T],
        rows: Iterable[Sequence[object]],
    ) -> PerSlice[T]:
        """Return ``function(*row)`` for each slice's row of arguments, some of which may be lazy.

        ``label`` names the tasks. ``token`` is called only if the values stay lazy, since hashing
        the arguments can be slow.
        """
        rows = list(rows)
        if len(rows) == 1:
            with use_cores():
                arguments = compute(rows[0])
                return cls([function(*arguments)])
        graph = Graph(token())
        tasks = [graph.add(label, function, *map(graph.share, row)) for row in rows]
        return cls.lazy(graph, tasks)

    def __len__(self) -> int:
        return len(self.items)

    def get(self, positions: Iterable[int] | None = None) -> list[T]:
        """Compute the values of the slices at some positions, or of all."""
        if positions is None:
            return compute(self.items)
        return compute([self.items[position] for position in positions])

    @property
    def first(self) -> T:
        """The first slice's value, computed."""
        return self.get([0])[0]

    def refer(self, graph: Graph) -> list[TaskRef]:
        """Return a reference to each value, for the tasks of another graph to take."""
        return [graph.share(item) for item in self.items]

    def map(self, label: str, token: str, function: Callable[[T], U]) -> PerSlice[U]:
        """Return a function of each value, lazily if there are several. ``token`` names it."""
        return PerSlice.call(label, lambda: token, function, [(item,) for item in self.items])

    def summarise(self, function: Callable[[T], U]) -> list[U]:
        """Compute something small from each value, without holding all the values at once."""
        rows = [(item,) for item in self.items]
        return PerSlice.call("xrbk-summary", lambda: uuid.uuid4().hex, function, rows).get()

    def take(self, positions: Sequence[int]) -> PerSlice[T]:
        """Select the slices at some positions. A single one is computed."""
        if len(positions) == 1:
            return PerSlice(self.get(positions))
        selected = [self.items[position] for position in positions]
        return PerSlice(selected, tokenize(self.token, list(positions)))
