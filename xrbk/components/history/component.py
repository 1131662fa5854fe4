"""The history as a component of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from xrbk.chain.answers import Answers
from xrbk.chain.descriptions import get_basis, put_basis
from xrbk.chain.fit import Component, Fit, Rows
from xrbk.chain.query import Query
from xrbk.components.history.answers import RecalledAnswers
from xrbk.components.history.recollection import Memories
from xrbk.components.history.saved import get_history, put_history
from xrbk.components.history.state import Histories
from xrbk.io.reading.aligning import Slices
from xrbk.io.reading.times import Timing
from xrbk.io.saved.container import Reader, Writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class History(Component):
    """What the other times say of each slice. The rest of the chain is fitted to the anomalies."""

    state: Histories

    name = "history"
    changes_values = True

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> History:
        return cls(get_history(reader, get_basis(reader, "history_basis")))

    @property
    def token(self) -> str:
        return self.state.token

    @property
    def _first(self) -> Memories:
        """The memories of the series that the first slice belongs to."""
        return self.state.memories[self.state.locate(self.state.positions[:1])[0][0]]

    def take(self, positions: Sequence[int], slices: Slices) -> History:
        return History(
            replace(self.state, positions=tuple(self.state.positions[at] for at in positions))
        )

    def answers(self, fit: Fit, query: Query) -> Answers:
        return RecalledAnswers(query, fit, self.state)

    def describe(self, fit: Fit) -> Rows:
        timing, own = fit.spec.time, self._first
        assert timing
        first = ", in the first series" * (len(self.state.memories) > 1)
        memory = f"{timing.describe(own.smooth.memory)} for the smooth field"
        memory += f", {timing.describe(own.fine.memory)} for its detail" * bool(self.state.places)
        if period := max(each.period for each in own):
            memory += f", beside a season of {timing.describe(period)}"
        return [
            ("pattern", f"{own.persistent_share:.0%} of the variance persists{first}"),
            ("memory", f"{memory}; the variances below are of what is left"),
        ]

    def save(self, writer: Writer, fit: Fit) -> None:
        put_basis(writer, self.state.basis, "history_basis")
        put_history(writer, self.state)

    def panels(self, fit: Fit) -> list[Callable[[Axes], None]]:
        return [partial(self._plot_memory, fit.spec.time)] if fit.spec.time else []

    def _plot_memory(self, timing: Timing, ax: Axes) -> None:
        history, own = self.state, self._first
        lag = np.linspace(0, min(np.ptp(history.times), 5 * own.smooth.memory), 200)
        parts = {"smooth field": own.smooth} | ({"detail": own.fine} if history.places else {})
        for name, each in parts.items():
            lasting = each.slow * np.exp(-lag / each.season) + each.fast * np.exp(
                -lag / each.memory
            )
            label = f"{name}, memory {timing.describe(each.memory)}"
            ax.plot(lag, lasting / each.variance, label=label)
        ax.set(
            xlabel=f"lag [{timing.unit}]" if timing.unit else "lag",
            ylabel="correlation",
            ylim=(0, 1),
        )
        ax.set_title(f"In time: {own.persistent_share:.0%} persists")
        ax.legend(fontsize="small")
