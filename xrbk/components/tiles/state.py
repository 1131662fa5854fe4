"""This module holds what a fit keeps for its tiles, most of which are solved only on demand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xrbk._support import Array
from xrbk.blocks.source import Source
from xrbk.components.tiles.cascade import SolvedTiles
from xrbk.components.tiles.charts import Atlas

# A *link* says that a chunk of the observations has data for a tile of some stage. A slice's links
# are the rows of a table with these columns.
CHUNK, STAGE, TILE = range(3)


@dataclass(frozen=True, eq=False)
class TileState:
    """This is all that the tiles need but their stages' parameters, which are in `Covariance`."""

    atlas: Atlas  # the charts that they lie on
    source: Source  # the observations
    positions: tuple[int, ...]  # of the fit's slices among the source's
    links: Sequence[Array]  # a table for each of the fit's slices
    # The patches of the stages before the last. They are kept only in a fit of one slice.
    solved: Sequence[SolvedTiles]

    def links_of_stage(self, position: int, stage: int) -> Array:
        """Return the links of one of the fit's slices that belong to one stage."""
        links = self.links[position]
        return links[links[:, STAGE] == stage]

    def tiles_with_data(self, position: int, stage: int) -> set[int]:
        """Return the names of a stage's tiles that have data in one of the fit's slices."""
        return set(self.links_of_stage(position, stage)[:, TILE].tolist())

    def tile_count(self, stage: int) -> int:
        """Count a stage's tiles that have data, over all the slices."""
        by_slice = (self.links_of_stage(position, stage) for position in range(len(self.links)))
        return sum(len(np.unique(links[:, TILE])) for links in by_slice)

    def take(self, positions: Sequence[int]) -> TileState:
        """Return the state of the fit's slices at these positions."""
        return replace(
            self,
            positions=tuple(self.positions[at] for at in positions),
            links=[self.links[at] for at in positions],
            solved=self.solved if len(positions) == 1 else (),
        )
