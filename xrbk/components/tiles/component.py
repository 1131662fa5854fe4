"""This module makes the tiles a component of a fit. They follow the global levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Component, Fit, Rows
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import GlobalLevels, levels_of
from xrbk.components.tiles.answers import TiledAnswers
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.saved import get_state, put_state
from xrbk.components.tiles.solving import solved_on
from xrbk.components.tiles.state import TileState
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.storage.addresses import files_behind


@dataclass(frozen=True, eq=False)
class Tiles(Component):
    """This component is the stages of tiles, each with finer levels than the one before.

    Their parameters are kept with those of the global levels, so that ``params=`` carries both.
    """

    state: TileState
    inputs: tuple[str, ...] = ()  # the files that the last stage reads when it is solved

    name = "tiles"

    @classmethod
    def of(cls, state: TileState) -> Tiles:
        """Return the tiles of a new fit, which depend on the files behind their observations."""
        return cls(state, files_behind(state.source.arrays))

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> Tiles:
        """Open the saved tiles. The ``fit`` holds the components that come before them."""
        return cls(get_state(reader, levels_of(fit).basis.geometry))

    def save(self, writer: Writer, fit: Fit) -> None:
        put_state(writer, self.state)

    @property
    def token(self) -> str:
        return repr((self.state.atlas, self.state.source.chunks))

    @property
    def files(self) -> tuple[str, ...]:
        return self.inputs

    def take(self, positions: Sequence[int], slices: Slices) -> Tiles:
        return replace(self, state=self.state.take(positions))

    def answers(self, fit: Fit, query: Query) -> Answers:
        return TiledAnswers(query, levels_of(fit), self.state)

    def describe(self, fit: Fit) -> Rows:
        rows = []
        for number, stage in enumerate(levels_of(fit).estimation.covariances[0].stages):
            spacings = f"{RATIO * stage.spacing:.4g}/{stage.spacing:.4g} {fit.spec.length_unit}"
            when = "" if number < len(self.state.solved) else " where a target needs them"
            count = self.state.tile_count(number)
            line = f"spacing {spacings.rstrip()}, {count:,} tiles, solved{when}"
            rows.append((f"stage {number + 1}", line))
        return rows

    def retrained(self, fit: Fit, training: Source, settings: Settings) -> Fit:
        # Several passes follow, so a lazy posterior is computed once.
        levels = levels_of(fit)
        levels = replace(levels, posteriors=PerSlice(levels.posteriors.get()))
        stages = levels.estimation.covariance(0).stages
        state = solved_on(levels, replace(self.state, source=training), stages, settings)
        return fit.replacing(GlobalLevels(levels)).replacing(replace(self, state=state))
