"""This module builds and runs dask task graphs in which each large object appears only once.

xrbk writes its graphs by hand, and not through ``map_blocks`` or ``delayed``, since those would
copy a model into every task that uses it. A `Graph` collects tasks, each of which is known by a
`TaskRef` that later tasks take as an argument. In the end it is run, or turned into lazy objects.
"""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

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
from xrbk.blocks.limits import opening_size
from xrbk.linalg.threads import use_cores

T = TypeVar("T")

# In bytes. On a cluster, values this large are sent to the workers apart from the graph, which they
# would otherwise clog. Set by judgement.
_LARGE = 250_000


class Graph:
    """A Graph is one layer of dask tasks, under construction.

    Its ``token`` is part of every task's key. dask takes tasks with equal keys for one, so a token
    must depend on everything that decides the results. By default it is random.
    """

    def __init__(self, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self._tasks: dict[Key, Task | DataNode] = {}
        self._key_numbers = itertools.count()
        # The dask arrays and delayed values whose own graphs these tasks depend on.
        self._dependencies: dict[str | int, Any] = {}
        # By the id of each shared value. The value is held too, so that its id is not reused.
        self._shared: dict[int, tuple[object, TaskRef]] = {}

    def _new_key(self, label: str) -> tuple[str, int]:
        """Return the key for the next task. Its label is what dask's dashboard shows."""
        return f"{label}-{self.token}", next(self._key_numbers)

    def add(self, label: str, function: Callable[..., object], *arguments: object) -> TaskRef:
        """Add the task ``function(*arguments)``, in which a reference stands for its result."""
        key = self._new_key(label)
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def start_pass(self, add_task: Callable[[T], TaskRef], items: Sequence[T]) -> list[TaskRef]:
        """Return ``add_task(item)`` for each chunk or window of a pass that is about to be run.

        If there are many, the opening ones are run before the rest are planned (see `limits`).
        """
        opening = opening_size(len(items))
        opening_results = self.run([add_task(item) for item in items[:opening]]) if opening else []
        return [*map(self.share, opening_results), *map(add_task, items[opening:])]

    def chunk(self, array: da.Array, index: tuple[int, ...]) -> TaskRef:
        """Return a reference to one chunk of a dask array."""
        self._dependencies[array.name] = array
        return TaskRef((array.name, *index))

    def share(self, value: object, among: int = 1) -> TaskRef:
        """Return a reference to a value, which is held once however many tasks use it.

        For a `Delayed`, the reference is to its result. If the value is one ``among`` many of its
        size, such as the parts of one array, then their total decides whether it counts as large.
        """
        if isinstance(value, Delayed):
            self._dependencies[id(value.dask)] = value
            return TaskRef(value.key)
        if id(value) not in self._shared:
            self._shared[id(value)] = (value, self._add_value(value, among))
        _, reference = self._shared[id(value)]
        return reference

    def _add_value(self, value: object, among: int) -> TaskRef:
        """Put a value into the graph, or send it to the cluster if it is large."""
        # Either way it takes one number, so that a key means the same with or without a cluster.
        key = self._new_key("xrbk-input")
        if active_client() is not None and among * sizeof(value) >= _LARGE:
            return self.share(placed(f"xrbk-placed-{self.token}-{key[1]}", value))
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def total(self, terms: Sequence[TaskRef]) -> TaskRef:
        """Add up some results in a fixed binary tree, so that a run repeats to the last bit."""
        if len(terms) == 1:
            return terms[0]
        half = len(terms) // 2
        return self.add("xrbk-add", add, self.total(terms[:half]), self.total(terms[half:]))

    def _as_dask_graph(self, name: str) -> HighLevelGraph:
        """Return the tasks as a layer of this name, on top of the graphs that they depend on."""
        return HighLevelGraph.from_collections(name, self._tasks, list(self._dependencies.values()))

    def delayed(self, results: Sequence[TaskRef]) -> list[Delayed]:
        """Return the results of some tasks as lazy values."""
        name = f"xrbk-{self.token}"
        graph = self._as_dask_graph(name)
        return [Delayed(result.key, graph, layer=name) for result in results]

    def objects(self, results: Sequence[TaskRef], shape: tuple[int, ...]) -> da.Array:
        """Return a stand-in dask array, each of whose chunks is one result, of any type.

        It cannot be computed as an array. It lets `blockwise` pair objects with others' chunks.
        """
        name = f"xrbk-fields-{self.token}"
        for index, result in zip(np.ndindex(shape), results, strict=True):
            key = (name, *index)
            self._tasks[key] = Task(key, _identity, result)
        chunks = tuple((1,) * size for size in shape)
        return da.Array(self._as_dask_graph(name), name, chunks, dtype=float)

    def array(
        self, blocks: Sequence[TaskRef], chunks: Sequence[Sequence[int]], dtype: DTypeLike
    ) -> da.Array:
        """Return the dask array that has these blocks, which are listed in C order."""
        objects = self.objects(blocks, tuple(map(len, chunks)))
        return da.Array(objects.dask, objects.name, chunks, dtype=np.dtype(dtype))

    def run(self, results: Sequence[TaskRef], label: str | None = None, keep: int = 0) -> list[Any]:
        """Compute the results of some tasks, with a line of progress if there is a label.

        On a cluster, the first ``keep`` results stay on the workers. They are returned as lazy
        values, which later graphs can `share`.
        """
        pending = self.delayed(results)
        client = active_client() if keep else None
        if client is None:
            return compute(pending, label)
        pending = client.persist(pending)
        return [*pending[:keep], *compute(pending[keep:], label)]


def compute(values: Sequence[object], label: str | None = None) -> list[Any]:
    """Return the values with each `Delayed` computed, showing progress if there is a label."""
    pending = [value for value in values if isinstance(value, Delayed)]
    if not pending:
        return list(values)
    if active_client() is not None and label is not None:
        with progress.on_cluster(label):
            computed = dask.compute(*pending)
    else:
        with use_cores(), progress.on_this_machine(label):
            computed = dask.compute(*pending)
    results = iter(computed)
    return [next(results) if isinstance(value, Delayed) else value for value in values]


def add(first: Any, second: Any) -> Any:
    """Return ``first + second``, except that lists are added element by element."""
    if isinstance(first, list):
        return [add(*pair) for pair in zip(first, second, strict=True)]
    return first + second


def _identity(value: object) -> object:
    """Return the value. As a task, this gives a result a second key."""
    return value
