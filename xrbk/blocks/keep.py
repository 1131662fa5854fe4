"""Computing an array once, for several passes to read."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph, active_client

_BYTES_IN_MEMORY = 2**24


def keep(array: da.Array, label: str | None = None) -> da.Array:
    """On the workers of a cluster; else in memory if it is small, and in temporary files if not."""
    if (client := active_client()) is not None:
        return client.persist(array)
    graph, kept = Graph(), Graph(f"kept-{array.name}")
    blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
    if array.nbytes <= _BYTES_IN_MEMORY:
        done = graph.run([graph.add("xrbk-keep", np.asarray, block) for block in blocks], label)
        return kept.array([kept.share(block) for block in done], array.chunks, array.dtype)
    folder = _Folder()
    saving = [graph.add("xrbk-keep", folder.put, at, block) for at, block in enumerate(blocks)]
    graph.run(saving, label)
    loading = [kept.add("xrbk-kept", folder.get, at) for at in range(len(blocks))]
    return kept.array(loading, array.chunks, array.dtype)


def run_keeping(
    graph: Graph, large: Sequence[TaskRef], size: float, small: Sequence[TaskRef], label: str | None
) -> tuple[list[object], list[Any]]:
    """Compute some ``small`` results, and keep ``large`` arrays of ``size`` bytes in all.

    Those come back as handles for `Graph.share`.
    """
    count = len(large)
    if size <= _BYTES_IN_MEMORY or active_client() is not None:
        done = graph.run([*large, *small], label, keep=count * (size > _BYTES_IN_MEMORY))
        return done[:count], done[count:]
    folder, kept = _Folder(), Graph()
    saving = [graph.add("xrbk-keep", folder.put, at, each) for at, each in enumerate(large)]
    done = graph.run([*saving, *small], label)
    loading = [kept.add("xrbk-kept", folder.get, at) for at in range(count)]
    return list(kept.delayed(loading)), done[count:]


class _Folder:
    """A temporary folder, removed with the last graph that refers to it in this process."""

    def __init__(self) -> None:
        if parent := dask.config.get("temporary-directory", None):
            Path(parent).mkdir(parents=True, exist_ok=True)
        self._path = Path(tempfile.mkdtemp(prefix="xrbk-", dir=parent))
        weakref.finalize(self, shutil.rmtree, self._path, ignore_errors=True)

    def put(self, number: int, block: Array) -> None:
        np.save(self._path / f"{number}.npy", block)

    def get(self, number: int) -> Array:
        return np.load(self._path / f"{number}.npy")
