"""The part of a saved model that ``time=`` adds, but for its basis."""

from __future__ import annotations

import math
from functools import partial

import dask.array as da
import numpy as np

from xrbk.basis.functions import BasisFunctions
from xrbk.basis.places import Places
from xrbk.blocks.graph import Graph
from xrbk.field.history import Memory
from xrbk.field.recollection import Memories
from xrbk.io.container import Reader, Writer
from xrbk.io.records import History
from xrbk.io.saved_detail import get_block

_CELLS_AT_ONCE = 2e7


def put_history(writer: Writer, history: History) -> None:
    arrays = {"knots": history.knots, **history.fine}
    writer.content["history"] = {
        "positions": history.positions,
        "memories": [
            [
                [m.slow, m.season, m.fast, m.memory, m.noise]
                for m in (own.level, own.smooth, own.fine)
            ]
            for own in history.memories
        ],
        "arrays": {name: [each.chunks, each.dtype.str] for name, each in arrays.items()},
    }
    writer.put("history/times", history.times)
    writer.put("history/courses", history.courses)
    writer.put("history/empty", history.empty)
    writer.put("history/shift", history.shift)
    if history.places:
        writer.put("history/x", history.places.x)
        writer.put("history/y", history.places.y)
    for name, array in arrays.items():
        indices = list(np.ndindex(array.numblocks))
        step = max(int(_CELLS_AT_ONCE / math.prod(array.chunksize)), 1)
        for start in range(0, len(indices), step):
            graph, some = Graph(), indices[start : start + step]
            tasks = [graph.add("xrbk-save", np.ravel, graph.chunk(array, index)) for index in some]
            for at, block in enumerate(graph.run(tasks), start):
                writer.put(f"history/{name}_{at}", block)


def get_history(reader: Reader, basis: BasisFunctions) -> History:
    stored = reader.content["history"]
    arrays = {name: _get_array(reader, name, *each) for name, each in stored["arrays"].items()}
    places = None
    if "history/x" in reader:
        places = Places(basis.geometry, reader.get("history/x"), reader.get("history/y"))
    return History(
        reader.get("history/times"),
        reader.get("history/courses"),
        tuple(stored["positions"]),
        reader.get("history/empty"),
        [Memories(*(Memory(*each) for each in own)) for own in stored["memories"]],
        basis,
        reader.get("history/shift"),
        arrays.pop("knots"),
        places,
        arrays,
    )


def _get_array(reader: Reader, name: str, chunks: list[list[int]], dtype: str) -> da.Array:
    graph, blocks = Graph(f"history-{name}-{reader.token}"), []
    for at, index in enumerate(np.ndindex(*map(len, chunks))):
        shape = [sizes[each] for sizes, each in zip(chunks, index, strict=True)]
        get = partial(get_block, f"history/{name}_{at}", shape)
        blocks.append(graph.add("xrbk-load", get, graph.share(reader)))
    return graph.array(blocks, tuple(map(tuple, chunks)), dtype)
