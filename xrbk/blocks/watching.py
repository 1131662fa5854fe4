"""This module notices that a model's input has changed or gone since the fit.

Some models keep only a lazy reference to their input, and read it again to predict. If the file has
been overwritten meanwhile, they would silently mix old parameters with new data. So the fit takes a
small *signature* of each chunk that it reads, and every later read is checked against it.
"""

from __future__ import annotations

import itertools
import math
import os
import zlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source

# An input that is itself computed may round differently on another machine. So signatures may
# differ by these shares of a chunk's variation, and of their own size. Both were set by judgement.
_TOLERANCE_OF_VARIATION = 1e-6
_TOLERANCE_OF_SIZE = 1e-12
# The weights of the weighted sum repeat after so many values. Set by judgement.
_WEIGHT_PERIOD = 31
_REMEDY = (
    "A model of several slices, or with tiles, reads its input again to predict. Put the input "
    "back, or fit again and save() the model, which then needs no input."
)


class _Signature(NamedTuple):
    """A _Signature summarises a chunk. Unlike a hash, it can be compared with a tolerance."""

    gap_checksum: int  # of the pattern of missing values
    first_value: float  # the first finite one
    variation: float  # the norm of the finite values' differences from the first
    weighted_sum: float  # of those differences, with weights that make it depend on their order


def run_and_watch_input(
    source: Source, graph: Graph, tasks: Sequence[TaskRef], label: str | None, keep: int = 0
) -> tuple[Source, list[Any]]:
    """Run the tasks of a pass over a source, and take its chunks' signatures in the same read.

    Return a source that checks each lazy chunk whenever it is read again, and the tasks' results.
    ``label`` and ``keep`` are as for `Graph.run`.
    """
    lazy_arrays = {
        name: source.chunked(array)
        for name, array in source.arrays.items()
        if isinstance(array, da.Array)
    }
    signature_tasks = [
        graph.add("xrbk-mark", _signature, graph.chunk(array, index))
        for array in lazy_arrays.values()
        for index in np.ndindex(array.numblocks)
    ]
    results = graph.run([*tasks, *signature_tasks], label, keep)
    signatures = iter(results[len(tasks) :])
    checked_arrays = {
        name: _with_checks(array, list(itertools.islice(signatures, array.npartitions)))
        for name, array in lazy_arrays.items()
    }
    return source.plus(checked_arrays), results[: len(tasks)]


def require_files(files: Iterable[str]) -> None:
    """Raise a clear error if any of a model's input files no longer exists."""
    for file in files:
        if not os.path.exists(file):
            raise FileNotFoundError(f"The model's input, {file}, has gone. {_REMEDY}")


def _with_checks(array: da.Array, signatures: list[_Signature]) -> da.Array:
    """Return an array whose chunks are compared with their signatures as they are read."""
    graph = Graph(tokenize(array, [tuple(signature) for signature in signatures]))
    blocks = [
        graph.add("xrbk-check", partial(_checked, signature), graph.chunk(array, index))
        for signature, index in zip(signatures, np.ndindex(array.numblocks), strict=True)
    ]
    return graph.array(blocks, array.chunks, array.dtype)


def _signature(block: Array) -> _Signature:
    """Return the signature of a chunk."""
    is_finite = np.isfinite(block)
    values = np.asarray(block)[is_finite].astype(float)
    first_value = float(values[0]) if len(values) else 0.0
    values -= first_value  # so that a large common offset does not hide a change
    weighted_sum = sum(
        math.cos(phase) * values[phase::_WEIGHT_PERIOD].sum() for phase in range(_WEIGHT_PERIOD)
    )
    return _Signature(
        gap_checksum=zlib.crc32(np.packbits(is_finite).data),
        first_value=first_value,
        variation=math.sqrt(np.square(values).sum()),
        weighted_sum=float(weighted_sum),
    )


def _checked(expected: _Signature, block: Array) -> Array:
    """Return a chunk, or raise an error if it does not match its signature from the fit."""
    actual = _signature(block)
    same_values = np.allclose(
        [actual.first_value, actual.variation, actual.weighted_sum],
        [expected.first_value, expected.variation, expected.weighted_sum],
        rtol=_TOLERANCE_OF_SIZE,
        atol=_TOLERANCE_OF_VARIATION * expected.variation,
    )
    if actual.gap_checksum != expected.gap_checksum or not same_values:
        raise ValueError(f"The model's input has changed or gone since it was fitted. {_REMEDY}")
    return block
