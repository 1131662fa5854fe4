"""The tiles' part of a saved model: a copy of the observations, and the stages solved so far."""

from __future__ import annotations

import numpy as np

from xrbk.basis.geometry import Geometry
from xrbk.components.tiles import tiling
from xrbk.components.tiles.charts import Atlas
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tile import SolvedTile
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.saved.sources import get_source, put_source

_TILE = [tiling.CORE, tiling.HALO, tiling.BLEND]


def put_state(writer: Writer, state: TileState) -> None:
    writer.content["detail"] = {
        "charts": state.atlas.charts,
        "origin": state.atlas.origin,
        "tile": _TILE,
        **put_source(writer, "observations", state.source, state.positions),
        "solved": len(state.solved),
    }
    for at, links in enumerate(state.links):
        writer.put(f"links_{at}", links)
    for stage, patches in enumerate(state.solved):
        writer.put(f"stage_{stage}/tiles", np.array(list(patches), np.int64))
        writer.put(f"stage_{stage}/fields", np.array([patch.coarse for patch in patches.values()]))


def get_state(reader: Reader, geometry: Geometry) -> TileState:
    stored, count = reader.content["detail"], len(reader.content["numbers"])
    if stored["tile"] != _TILE:
        raise ValueError(
            f"This model's tiles have a core, halo and blend of {stored['tile']} spacings, and "
            f"this xrbk builds {_TILE}. Open it with the version that saved it, or fit it again."
        )
    solved = [
        {
            tile: SolvedTile(tile, fields)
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
        get_source(reader, "observations", stored),
        tuple(range(count)),
        [reader.get(f"links_{at}") for at in range(count)],
        solved,
    )
