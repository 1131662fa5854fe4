"""The one place that decides which components a call uses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from xrbk._support import Labelled, logger
from xrbk.chain.asking import Asked
from xrbk.chain.fit import Fit, Fitter
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.statistics import Reduction
from xrbk.components.history.fitting import fit_in_time, fit_sums_in_time
from xrbk.components.tiles.fitting import fit_with_tiles
from xrbk.global_fit.fitting import fit_reduction
from xrbk.io.reading.aligning import Target
from xrbk.jobs.robust import fit_without_outliers


@dataclass(frozen=True)
class Plan:
    """The route of one call."""

    fitter: Fitter
    folds_add: bool  # leaving out a fold only takes its sums away, so it needs no new fit

    def fit(
        self, observations: Observations, settings: Settings, where: Labelled | None = None
    ) -> Fit:
        """Fit the data, on a basis that also covers any target."""
        asked = None if where is None else Asked.of(observations.spec, observations.slices, where)
        return self.fitter(observations, settings, asked.outline if asked else None)


def plan(observations: Observations, settings: Settings, filling: bool = False) -> Plan:
    """Choose the route for these data and options, and log it.

    ``filling`` says that only the data's own gaps will be predicted.
    """
    steps = {
        "a history, for time=": observations.spec.time,
        "rounds without outliers, for robust=": settings.robust,
        "the global levels": True,
        "tiles, if the data have finer detail": settings.detail is not False,
    }
    logger.info("The plan: %s.", "; ".join(step for step, taken in steps.items() if taken))
    if observations.spec.time:
        return Plan(partial(fit_in_time, _in_space), False)
    return Plan(partial(_in_space, gaps_only=filling), True)


def fit_statistics(reduction: Reduction, settings: Settings) -> Fit:
    """Fit from sums alone, which leaves no room for components that need the observations."""
    return (fit_sums_in_time if reduction.spec.time else fit_reduction)(reduction, settings)


def _in_space(
    observations: Observations, settings: Settings, target: Target | None, gaps_only: bool = False
) -> Fit:
    """Fit each slice as a field of its own."""
    if settings.robust:
        return fit_without_outliers(fit_with_tiles, observations, settings, target)
    return fit_with_tiles(observations, settings, target, gaps_only)
