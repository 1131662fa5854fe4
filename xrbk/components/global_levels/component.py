"""This module makes the fitted global levels a component of a fit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from xrbk._support import Attrs
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Component, Fit, Rows
from xrbk.chain.query import Query
from xrbk.components.global_levels.answers import GlobalAnswers
from xrbk.components.global_levels.describing import basis_rows, covariance_rows
from xrbk.components.global_levels.levels import Levels
from xrbk.components.global_levels.saved import get_levels, put_levels
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import Reader, Writer


@dataclass(frozen=True, eq=False)
class GlobalLevels(Component):
    """This component is the trend and the basis functions, Xβ + Sη."""

    levels: Levels

    name = "global levels"

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> GlobalLevels:
        """Open the saved levels. The ``fit`` holds the components that come before them."""
        return cls(get_levels(reader, fit))

    def save(self, writer: Writer, fit: Fit) -> None:
        put_levels(writer, self.levels, fit.of_anomalies)

    @property
    def token(self) -> str:
        return self.levels.token

    @property
    def files(self) -> tuple[str, ...]:
        return self.levels.reduction.files

    def take(self, positions: Sequence[int], slices: Slices) -> GlobalLevels:
        return GlobalLevels(self.levels.take(positions, slices))

    def answers(self, fit: Fit, query: Query) -> Answers:
        return GlobalAnswers(query, self.levels)

    def describe(self, fit: Fit) -> Rows:
        return basis_rows(self.levels.reduction) + covariance_rows(self.levels, fit.spec)

    def options(self) -> Attrs:
        basis = self.levels.basis
        covariances = self.levels.estimation.covariances
        return {
            "rank": basis.rank,
            "spacings": basis.spacings,
            "tile_spacings": [stage.spacing for stage in covariances[0].stages],
            "variance": "local" if covariances[0].local else "constant",
            "bandwidth": basis.bandwidth,
            "prior": covariances[0].prior,
            "method": self.levels.estimation.method,
            "params": repr(covariances[0]) if len(covariances) == 1 else "per slice",
            "footprint": "cell" if basis.across else None,
            "converged": self.levels.converged,
        }


class Summarised(Component):
    """Such a component predicts without global levels, but can fit some to describe its data."""

    @property
    @abstractmethod
    def summary(self) -> Levels:
        """Those levels, which may be fitted only when they are first asked for."""


def as_fit(levels: Levels, *finer: Component) -> Fit:
    """Return the fit that consists of these levels, and of any components that follow them."""
    reduction = levels.reduction
    return Fit(
        levels.spec,
        levels.slices,
        levels.estimation.bounds,
        reduction.counts,
        reduction.origins,
        (GlobalLevels(levels), *finer),
    )


def levels_of(fit: Fit) -> Levels:
    """Return the global levels of a fit, or those that summarise it."""
    for component in fit.components:
        if isinstance(component, GlobalLevels):
            return component.levels
        if isinstance(component, Summarised):
            return component.summary
    raise ValueError(
        "This is a grid model, whose knots are a grid's nodes and whose settings come from a "
        "rehearsal. It has no basis object, likelihood or table of coefficients, and its repr "
        "shows what it has. For those, fit with detail= left out."
    )
