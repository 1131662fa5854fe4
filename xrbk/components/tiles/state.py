"""What solved and unsolved tiles need besides their stages' parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xrbk._support import Array
from xrbk.blocks.source import Source
from xrbk.components.tiles.cascade import SolvedTiles
from xrbk.components.tiles.charts import Atlas


@dataclass(frozen=True, eq=False)
class TileState:
    """What the tiles need besides their stages' parameters, which are in the covariance."""

    atlas: Atlas
    source: Source  # the observations
    positions: tuple[int, ...]  # of the fit's slices among the source's
    links: Sequence[Array]  # for each slice, rows of (chunk, stage, a tile that it has data for)
    solved: Sequence[SolvedTiles]  # the first stages of a single field

    def tiles(self, stage: int) -> int:
        """How many have data, over all slices."""
        return sum(len(np.unique(links[links[:, 1] == stage, 2])) for links in self.links)

    def take(self, positions: Sequence[int]) -> TileState:
        return replace(
            self,
            positions=tuple(self.positions[at] for at in positions),
            links=[self.links[at] for at in positions],
            solved=self.solved if len(positions) == 1 else (),
        )
