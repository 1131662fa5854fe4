"""The one place that decides which components a call uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

from xrbk._support import Labelled, logger, warn
from xrbk.chain.filled import Filler
from xrbk.chain.fit import Fit, Fitter
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.chain.statistics import Reduction
from xrbk.components.history.fitting import fit_in_time, fit_sums_in_time
from xrbk.components.pyramid.cells import fit_cell_means
from xrbk.components.pyramid.rasters import fill_rasters
from xrbk.components.pyramid.scene import Scene
from xrbk.components.pyramid.stacks import fill_stacks
from xrbk.components.tiles.fitting import fit_with_tiles
from xrbk.global_fit.fitting import fit_global, fit_reduction
from xrbk.io.reading.aligning import Target
from xrbk.jobs.robust import fit_without_outliers

_ONLY_IN_FITS = (
    "basis", "max_rank", "trend", "weights", "error", "prior", "method", "anisotropy", "params",
    "per_slice", "max_iterations", "detail",
)  # fmt: skip


@dataclass(frozen=True)
class Plan:
    """The route of one call."""

    fitter: Fitter
    folds_add: bool  # leaving out a fold only takes its sums away, so it needs no new fit

    def fit(
        self, observations: Observations, settings: Settings, where: Labelled | None = None
    ) -> Fit:
        """Fit the data, on a basis that also covers any target."""
        query = None if where is None else Query.of(observations.spec, observations.slices, where)
        return self.fitter(observations, settings, query.outline if query else None)


def plan(observations: Observations, settings: Settings, filling: bool = False) -> Plan:
    """Choose the route for these data and options, and log it.

    ``filling`` says that only the data's own gaps will be predicted.
    """
    if settings.footprint:
        return Plan(_for_cells(observations, settings), False)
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


def filler_for(observations: Observations, settings: Settings) -> Filler | None:
    """The pyramid, if it can honour these data and options. None means a fit, by `plan`."""
    if settings.solver == "tiles":
        return None
    if not (unfit := _beyond_the_pyramid(observations, settings)):
        logger.info("The plan: a survey, a rehearsal and the pyramid.")
        return fill_stacks if settings.time else fill_rasters
    tell = warn if settings.solver == "pyramid" else logger.info
    tell(f"The pyramid cannot honour {' or '.join(unfit)}, so a model is fitted, with tiles.")
    return None


def _beyond_the_pyramid(observations: Observations, settings: Settings) -> list[str]:
    """The options and traits of the data that only a fitted model can honour."""
    usual, terms = Settings(), observations.terms
    found = {f"{name}=": getattr(settings, name) != getattr(usual, name) for name in _ONLY_IN_FITS}
    found |= {
        "domain=": settings.domain is not None,
        "variance='constant'": settings.variance == "constant",
        "splines or coordinates as covariates": len(terms.covariates) > len(terms.variables)
        or not all(isinstance(term, str) for term in terms.covariates),
        "robust= without time=": settings.robust and not settings.time,
        "places that are no even grid": Scene.of(observations) is None,
    }
    return list(compress(found, found.values()))


def _for_cells(observations: Observations, settings: Settings) -> Fitter:
    """Refine the cells' means, or else fit the global levels with averaged rows."""
    bare = replace(settings, domain=None)
    if filler := filler_for(observations, bare):
        return partial(fit_cell_means, filler)
    if settings.time or settings.robust:
        raise ValueError(
            f"With footprint='cell', {'time=' if settings.time else 'robust='} cannot go with "
            f"{_beyond_the_pyramid(observations, bare)[0]}. Leave one of them out."
        )
    return lambda own, given, target: fit_global(own, replace(given, detail=False), target)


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
