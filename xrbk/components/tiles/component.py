"""Tiles as a component of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.component import Component, Rows
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.tiles.answers import TiledAnswers
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.saved import get_state, put_state
from xrbk.components.tiles.solving import solved_on
from xrbk.components.tiles.state import TileState
from xrbk.io.saved.container import Reader, Writer


@dataclass(frozen=True, eq=False)
class Tiles(Component):
    """Stages of tiles under the global levels. Their parameters are in the fit's covariance."""

    state: TileState

    @classmethod
    def load(cls, reader: Reader, basis: BasisFunctions) -> Tiles:
        return cls(get_state(reader, basis.geometry))

    @property
    def token(self) -> str:
        return repr((self.state.atlas, self.state.source.chunks))

    def take(self, positions: Sequence[int]) -> Tiles:
        return Tiles(self.state.take(positions))

    def answers(self, fit: Fit, query: Query) -> Answers:
        return TiledAnswers(fit, query, self.state)

    def describe(self, fit: Fit) -> Rows:
        rows, unit = [], f" {fit.spec.length_unit}".rstrip()
        for number, stage in enumerate(fit.estimation.covariances[0].stages):
            when = "" if number < len(self.state.solved) else " where a target needs them"
            line = f"spacing {RATIO * stage.spacing:.4g}/{stage.spacing:.4g}{unit}"
            line += f", {self.state.tiles(number):,} tiles, solved{when}"
            rows.append((f"stage {number + 1}", line))
        return rows

    def save(self, writer: Writer) -> None:
        put_state(writer, self.state)

    def retrained(self, fit: Fit, training: Source, settings: Settings) -> Fit:
        fit = replace(fit, posteriors=PerSlice(fit.posteriors.get()))
        state, stages = replace(self.state, source=training), fit.estimation.covariance(0).stages
        return replace(fit, components=(Tiles(solved_on(fit, state, stages, settings)),))
