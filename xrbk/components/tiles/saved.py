"""This module writes and reads the tiles' part of a saved model.

That is a copy of the observations, the links from their chunks to the tiles, and the patches that
the fit has solved. The stages' parameters are saved with those of the global levels.
"""

from __future__ import annotations

import numpy as np

from xrbk.basis.geometry import Geometry
from xrbk.components.tiles import tiling
from xrbk.components.tiles.cascade import SolvedTiles
from xrbk.components.tiles.charts import Atlas
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tile import SolvedTile
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.saved.sources import get_source, put_source

# The saved links and patches have a meaning only for tiles of these dimensions.
_TILE = [tiling.CORE, tiling.HALO, tiling.BLEND]


def put_state(writer: Writer, state: TileState) -> None:
    """Add the tiles' state to a model that is being saved."""
    writer.content["detail"] = {
        "charts": state.atlas.charts,
        "origin": state.atlas.origin,
        "tile": _TILE,
        **put_source(writer, "observations", state.source, state.positions),
        "solved": len(state.solved),
    }
    for position, links in enumerate(state.links):
        writer.put(f"links_{position}", links)
    for stage, patches in enumerate(state.solved):
        writer.put(f"stage_{stage}/tiles", np.array(list(patches), np.int64))
        # A finer stage follows each of these, so its patches have only a coarse level.
        writer.put(f"stage_{stage}/fields", np.array([patch.coarse for patch in patches.values()]))


def get_state(reader: Reader, geometry: Geometry) -> TileState:
    """Return the tiles' state in a saved model."""
    stored = reader.content["detail"]
    if stored["tile"] != _TILE:
        raise ValueError(
            f"This model's tiles have a core, halo and blend of {stored['tile']} spacings, and "
            f"this xrbk builds {_TILE}. Open it with the version that saved it, or fit it again."
        )
    slice_count = len(reader.content["numbers"])  # the global levels save an entry for each
    return TileState(
        atlas=Atlas(geometry, stored["charts"], tuple(stored["origin"])),
        source=get_source(reader, "observations", stored),
        positions=tuple(range(slice_count)),
        links=[reader.get(f"links_{position}") for position in range(slice_count)],
        solved=[_get_patches(reader, stage) for stage in range(stored["solved"])],
    )


def _get_patches(reader: Reader, stage: int) -> SolvedTiles:
    """Return the saved patches of one stage."""
    tiles = reader.get(f"stage_{stage}/tiles").tolist()
    fields = reader.get(f"stage_{stage}/fields")
    return {tile: SolvedTile(tile, coarse) for tile, coarse in zip(tiles, fields, strict=True)}
