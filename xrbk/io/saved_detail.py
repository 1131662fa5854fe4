"""The tiles' part of a saved model: a copy of the observations, and the stages solved so far."""

from __future__ import annotations

from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk.basis import tiling
from xrbk.basis.charts import Atlas
from xrbk.basis.geometry import Geometry
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field.tile import Patch
from xrbk.io.container import Reader, Writer
from xrbk.io.records import Detail
from xrbk.io.saved_blocks import get_blocks, put_blocks

_TILE = [tiling.CORE, tiling.HALO, tiling.BLEND]


def put_detail(writer: Writer, detail: Detail) -> None:
    source, count = detail.source, len(detail.positions)
    arrays = []
    for number, (name, array) in enumerate(source.arrays.items()):
        # Saved arrays have one leading axis for the slices, of length one if those share it.
        varies = np.prod(array.shape[: len(source.slices)]) > 1
        shape = [count if varies else 1, *array.shape[len(source.slices) :]]
        arrays.append({"role": name, "shape": shape, "dtype": array.dtype.str})
        _put_blocks(
            writer, f"observations_{number}", source.only(name), detail.positions[: shape[0]]
        )
    writer.content["detail"] = {
        "charts": detail.atlas.charts,
        "origin": detail.atlas.origin,
        "tile": _TILE,
        "chunks": source.chunks,
        "observations": arrays,
        "solved": len(detail.solved),
    }
    for at, links in enumerate(detail.links):
        writer.put(f"links_{at}", links)
    for stage, patches in enumerate(detail.solved):
        writer.put(f"stage_{stage}/tiles", np.array(list(patches), np.int64))
        writer.put(f"stage_{stage}/fields", np.array([patch.coarse for patch in patches.values()]))


def _put_blocks(writer: Writer, folder: str, source: Source, positions: tuple[int, ...]) -> None:
    def task(position: int, chunk: int, graph: Graph) -> TaskRef:
        return source.blocks(graph, position, chunk)[0]

    blocks: dict[str, partial[TaskRef]] = {}
    for at, position in enumerate(positions):
        for chunk in range(source.chunk_count):
            ((_, index),) = source.indices(position, chunk)
            name = _block_name(folder, (at, *index[len(source.slices) :]))
            blocks.setdefault(name, partial(task, position, chunk))
    put_blocks(writer, blocks, source.rows / source.chunk_count)


def _block_name(folder: str, index: tuple[int, ...]) -> str:
    return f"{folder}/{'_'.join(map(str, index))}"


def get_detail(reader: Reader, geometry: Geometry) -> Detail:
    stored, count = reader.content["detail"], len(reader.content["numbers"])
    chunks = tuple(map(tuple, stored["chunks"]))
    arrays = {}
    for number, each in enumerate(stored["observations"]):
        own = tuple(
            sizes if n > 1 else (1,)
            for sizes, n in zip(((1,) * count, *chunks), each["shape"], strict=True)
        )
        names = [_block_name(f"observations_{number}", at) for at in np.ndindex(*map(len, own))]
        arrays[each["role"]] = get_blocks(reader, names, own, each["dtype"])
    solved = [
        {
            tile: Patch(tile, fields)
            for tile, fields in zip(
                reader.get(f"stage_{stage}/tiles").tolist(),
                reader.get(f"stage_{stage}/fields"),
                strict=True,
            )
        }
        for stage in range(stored["solved"])
    ]
    return Detail(
        Atlas(geometry, stored["charts"], tuple(stored["origin"])),
        Source(arrays, (count,), chunks),
        tuple(range(count)),
        [reader.get(f"links_{at}") for at in range(count)],
        solved,
    )
