"""One value for each slice of a batch."""

from __future__ import annotations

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
    """One value is computed. Several stay lazy, so that memory does not follow their number."""

    items: Sequence[T | Delayed]
    token: str | None = None  # names lazy values; computed ones are named by their content

    @classmethod
    def lazy(cls, graph: Graph, tasks: Sequence[TaskRef]) -> PerSlice[T]:
        return cls(graph.delayed(tasks), graph.token)

    @classmethod
    def call(
        cls,
        label: str,
        token: Callable[[], str],
        function: Callable[..., T],
        rows: Iterable[Sequence[object]],
    ) -> PerSlice[T]:
        """``function(*row)`` for each slice's row of arguments, among which may be `items`."""
        rows = list(rows)
        if len(rows) == 1:
            with use_cores():
                return cls([function(*compute(rows[0]))])
        graph = Graph(token())
        return cls.lazy(graph, [graph.add(label, function, *map(graph.share, row)) for row in rows])

    def __len__(self) -> int:
        return len(self.items)

    def get(self, positions: Iterable[int] | None = None) -> list[T]:
        return compute(self.items if positions is None else [self.items[at] for at in positions])

    @property
    def first(self) -> T:
        return self.get([0])[0]

    def refer(self, graph: Graph) -> list[TaskRef]:
        return [graph.share(item) for item in self.items]

    def summarise(self, function: Callable[[T], U]) -> list[U]:
        """Something small from each value, without holding them all."""
        rows = [(item,) for item in self.items]
        return PerSlice.call("xrbk-summary", lambda: Graph().token, function, rows).get()

    def take(self, positions: Sequence[int]) -> PerSlice[T]:
        if len(positions) == 1:
            return PerSlice(self.get(positions))
        return PerSlice([self.items[at] for at in positions], tokenize(self.token, list(positions)))
