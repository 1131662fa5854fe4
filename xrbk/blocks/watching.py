"""Noticing that an input which a model reads again has changed or gone."""

from __future__ import annotations

import math
import os
import zlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source

_ROUNDING = 1e-6  # an input that is itself computed may differ so much between machines
_REMEDY = (
    "A model of several slices, or with tiles, reads its input again to predict. Put the input "
    "back, or fit again and save() the model, which then needs no input."
)


def watched(
    source: Source, graph: Graph, tasks: Sequence[TaskRef], label: str | None, keep: int = 0
) -> tuple[Source, list[Any]]:
    """Run the tasks of a pass, and give the source that checks each block against what it read."""
    lazy = {k: source.chunked(a) for k, a in source.arrays.items() if isinstance(a, da.Array)}
    marks = [
        graph.add("xrbk-mark", _mark, graph.chunk(array, index))
        for array in lazy.values()
        for index in np.ndindex(array.numblocks)
    ]
    done = graph.run([*tasks, *marks], label, keep)
    found, checking = iter(done[len(tasks) :]), {}
    for name, array in lazy.items():
        check = Graph(tokenize(array, own := [next(found) for _ in range(array.npartitions)]))
        blocks = [
            check.add("xrbk-check", partial(_checked, mark), check.chunk(array, index))
            for mark, index in zip(own, np.ndindex(array.numblocks), strict=True)
        ]
        checking[name] = check.array(blocks, array.chunks, array.dtype)
    return source.plus(checking), done[: len(tasks)]


def require_files(files: Iterable[str]) -> None:
    for file in files:
        if not os.path.exists(file):
            raise FileNotFoundError(f"The model's input, {file}, has gone. {_REMEDY}")


def _mark(block: Array) -> tuple[int, float, float, float]:
    """A checksum of the gaps, and the values' first, size and a sum that depends on their order."""
    seen = np.isfinite(block)
    values = np.asarray(block)[seen].astype(float)
    first = float(values[0]) if len(values) else 0.0
    values -= first
    mixed = sum(math.cos(at) * values[at::31].sum() for at in range(31))
    return (
        zlib.crc32(np.packbits(seen).data),
        first,
        math.sqrt(np.square(values).sum()),
        float(mixed),
    )


def _checked(mark: tuple[int, float, float, float], block: Array) -> Array:
    gaps, *numbers = _mark(block)
    if gaps != mark[0] or not np.allclose(numbers, mark[1:], 1e-12, _ROUNDING * mark[2]):
        raise ValueError(f"The model's input has changed or gone since it was fitted. {_REMEDY}")
    return block
