"""The tiles' part of a saved model: a copy of the observations, and the stages solved so far."""

from __future__ import annotations

from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk.basis.geometry import Geometry
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.components.tiles import tiling
from xrbk.components.tiles.charts import Atlas
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tile import Patch
from xrbk.io.saved.blocks import get_blocks, put_blocks
from xrbk.io.saved.container import Reader, Writer

_TILE = [tiling.CORE, tiling.HALO, tiling.BLEND]


def put_state(writer: Writer, state: TileState) -> None:
    source, count = state.source, len(state.positions)
    arrays = []
    for number, (name, array) in enumerate(source.arrays.items()):
        # Saved arrays have one leading axis for the slices, of length one if those share it.
        varies = np.prod(array.shape[: len(source.slices)]) > 1
        shape = [count if varies else 1, *array.shape[len(source.slices) :]]
        arrays.append({"role": name, "shape": shape, "dtype": array.dtype.str})
        _put_blocks(
            writer, f"observations_{number}", source.only(name), state.positions[: shape[0]]
        )
    writer.content["detail"] = {
        "charts": state.atlas.charts,
        "origin": state.atlas.origin,
        "tile": _TILE,
        "chunks": source.chunks,
        "observations": arrays,
        "solved": len(state.solved),
    }
    for at, links in enumerate(state.links):
        writer.put(f"links_{at}", links)
    for stage, patches in enumerate(state.solved):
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


def get_state(reader: Reader, geometry: Geometry) -> TileState:
    stored, count = reader.content["detail"], len(reader.content["numbers"])
    if stored["tile"] != _TILE:
        raise ValueError(
            f"This model's tiles have a core, halo and blend of {stored['tile']} spacings, and "
            f"this xrbk builds {_TILE}. Open it with the version that saved it, or fit it again."
        )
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
    return TileState(
        Atlas(geometry, stored["charts"], tuple(stored["origin"])),
        Source(arrays, (count,), chunks),
        tuple(range(count)),
        [reader.get(f"links_{at}") for at in range(count)],
        solved,
    )
