"""This module makes the history a component of a fit. The package's docstring has the model."""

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
from xrbk.components.history.answers import HistoryAnswers
from xrbk.components.history.saved import get_history, put_history
from xrbk.components.history.state import HistoryState, TemporalCovariances
from xrbk.io.reading.aligning import Slices
from xrbk.io.reading.times import Timing
from xrbk.io.saved.container import Reader, Writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class History(Component):
    """This component predicts each slice from the other times. Later ones fit the anomalies."""

    state: HistoryState

    name = "history"
    changes_values = True

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> History:
        """Open the history of a saved model."""
        return cls(get_history(reader, get_basis(reader, "history_basis")))

    def save(self, writer: Writer, fit: Fit) -> None:
        put_basis(writer, self.state.basis, "history_basis")
        put_history(writer, self.state)

    @property
    def token(self) -> str:
        return self.state.token

    def take(self, positions: Sequence[int], slices: Slices) -> History:
        selected = tuple(self.state.selected[at] for at in positions)
        return History(replace(self.state, selected=selected))

    def answers(self, fit: Fit, query: Query) -> Answers:
        return HistoryAnswers(query, fit, self.state)

    @property
    def _shown_covariances(self) -> TemporalCovariances:
        """The covariances in the repr and the plot, which are those of the first slice's series."""
        return self.state.covariances[self.state.selected_slices().series[0]]

    def describe(self, fit: Fit) -> Rows:
        timing = fit.spec.time
        assert timing
        covariances = self._shown_covariances
        pattern = f"{covariances.persistent_share:.0%} of the variance persists"
        if len(self.state.covariances) > 1:
            pattern += ", in the first series"
        memory = f"{timing.describe(covariances.smooth_field.fast_time)} for the smooth field"
        if self.state.places:
            memory += f", {timing.describe(covariances.detail.fast_time)} for its detail"
        if covariances.period:
            memory += f", beside a season of {timing.describe(covariances.period)}"
        return [
            ("pattern", pattern),
            ("memory", f"{memory}; the variances below are of what is left"),
        ]

    def panels(self, fit: Fit) -> list[Callable[[Axes], None]]:
        return [partial(self._plot_correlations, fit.spec.time)] if fit.spec.time else []

    def _plot_correlations(self, timing: Timing, ax: Axes) -> None:
        """Draw the correlation in time of the smooth field and of the detail, against the lag."""
        covariances = self._shown_covariances
        longest_lag = min(np.ptp(self.state.times), 5 * covariances.smooth_field.fast_time)
        lag = np.linspace(0, longest_lag, 200)
        curves = {"smooth field": covariances.smooth_field}
        if self.state.places:
            curves["detail"] = covariances.detail
        for name, covariance in curves.items():
            slow_part = covariance.slow * np.exp(-lag / covariance.slow_time)
            fast_part = covariance.fast * np.exp(-lag / covariance.fast_time)
            label = f"{name}, memory {timing.describe(covariance.fast_time)}"
            ax.plot(lag, (slow_part + fast_part) / covariance.variance, label=label)
        ax.set(
            xlabel=f"lag [{timing.unit}]" if timing.unit else "lag",
            ylabel="correlation",
            ylim=(0, 1),
        )
        ax.set_title(f"In time: {covariances.persistent_share:.0%} persists")
        ax.legend(fontsize="small")
