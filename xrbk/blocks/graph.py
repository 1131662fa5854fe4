"""Building and running task graphs in which each large object appears once."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from numpy.typing import DTypeLike

from xrbk.blocks import progress
from xrbk.blocks.holding import active_client, placed
from xrbk.linalg.threads import use_cores

_LARGE = 250_000  # bytes; more would clog a scheduler as a part of its graph


class Graph:
    """One layer of tasks. A ``token`` must cover all that decides their results."""

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self._tasks: dict[Key, Task | DataNode] = {}
        self._inputs: dict[str | int, Any] = {}
        self._shared: dict[int, tuple[object, TaskRef]] = {}

    def _key(self, label: str) -> tuple[str, int]:
        return f"{label}-{self.token}", len(self._tasks)

    def add(self, label: str, function: Callable[..., object], *arguments: object) -> TaskRef:
        key = self._key(label)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def chunk(self, array: da.Array, index: tuple[int, ...]) -> TaskRef:
        self._inputs[array.name] = array
        return TaskRef((array.name, *index))

    def share(self, value: object, among: int = 1) -> TaskRef:
        """A reference to a value, or to the result of a `Delayed`. It may be ``among`` its like."""
        if isinstance(value, Delayed):
            self._inputs[id(value.dask)] = value
            return TaskRef(value.key)
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self._place(value, among)
        return self._shared[id(value)][1]

    def _place(self, value: object, among: int) -> TaskRef:
        if active_client() is not None and among * sizeof(value) >= _LARGE:
            return self.share(placed(f"xrbk-placed-{self.token}-{len(self._inputs)}", value))
        key = self._key("xrbk-input")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def total(self, terms: Sequence[TaskRef]) -> TaskRef:
        """Add in a fixed binary tree, so that a run repeats to the last bit."""
        if len(terms) == 1:
            return terms[0]
        half = len(terms) // 2
        return self.add("xrbk-add", add, self.total(terms[:half]), self.total(terms[half:]))

    def _finish(self, name: str) -> HighLevelGraph:
        return HighLevelGraph.from_collections(name, self._tasks, list(self._inputs.values()))

    def delayed(self, results: Sequence[TaskRef]) -> list[Delayed]:
        name = f"xrbk-{self.token}"
        graph = self._finish(name)
        return [Delayed(result.key, graph, layer=name) for result in results]

    def objects(self, results: Sequence[TaskRef], shape: tuple[int, ...]) -> da.Array:
        """An array whose chunks are the results themselves, for `blockwise` to pair with others."""
        name = f"xrbk-fields-{self.token}"
        for index, result in zip(np.ndindex(shape), results, strict=True):
            self._tasks[name, *index] = Task((name, *index), _same, result)
        return da.Array(self._finish(name), name, tuple((1,) * size for size in shape), dtype=float)

    def array(
        self, blocks: Sequence[TaskRef], chunks: Sequence[Sequence[int]], dtype: DTypeLike
    ) -> da.Array:
        """The dask array that has these blocks, which are in C order."""
        objects = self.objects(blocks, tuple(map(len, chunks)))
        return da.Array(objects.dask, objects.name, chunks, dtype=np.dtype(dtype))

    def run(self, results: Sequence[TaskRef], label: str | None = None, keep: int = 0) -> list[Any]:
        """On a cluster, ``keep`` the first so many results there, to `share` with later graphs."""
        pending = self.delayed(results)
        if keep and (client := active_client()) is not None:
            pending = client.persist(pending)
            return [*pending[:keep], *compute(pending[keep:], label)]
        return compute(pending, label)


def compute(values: Sequence[object], label: str | None = None) -> list[Any]:
    """Resolve any `Delayed` among the values, with a line of progress if there is a label."""
    pending = [value for value in values if isinstance(value, Delayed)]
    if not pending:
        return list(values)
    if active_client() is not None and label is not None:
        with progress.on_cluster(label):
            done = dask.compute(*pending)
    else:
        with use_cores(), progress.on_this_machine(label):
            done = dask.compute(*pending)
    results = iter(done)
    return [next(results) if isinstance(value, Delayed) else value for value in values]


def add(one: Any, two: Any) -> Any:
    """``one + two``, element by element for lists."""
    if isinstance(one, list):
        return [add(a, b) for a, b in zip(one, two, strict=True)]
    return one + two


def _same(value: object) -> object:
    return value
