"""This is the one place that chooses a route, and the one that knows how each is fitted.

`plan` looks at the data and the options, and returns plain data: the components, and a reason for
each. `carry_out` fits them. The routes are

    pyramid                              gaps in an even grid
    cells                                footprint="cell" on an even grid
    [history,] global levels [, tiles]   everything else

Tiles in a plan are a possibility. The fit adds them only if the data turn out to have finer detail
than the global levels can hold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from xrbk._support import logger, warn
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.route import Route, Step, route_text
from xrbk.chain.settings import Settings
from xrbk.components.cells.component import Cells
from xrbk.components.cells.fitting import fit_cell_means
from xrbk.components.global_levels import GlobalLevels, Reduction, as_fit, fit_levels, fit_reduction
from xrbk.components.grid import Grid, Scene, fit_grid
from xrbk.components.history.component import History
from xrbk.components.history.fitting import fit_in_time, fit_sums_in_time
from xrbk.components.tiles.component import Tiles
from xrbk.components.tiles.fitting import fit_with_tiles
from xrbk.jobs.robust import fit_without_outliers

Job = Literal["fit", "fill", "cross_validate"]
_BY_DEFAULT = "a model has a basis by default"


@dataclass(frozen=True)
class Plan:
    """A plan is the route of one call."""

    route: Route
    in_rounds: bool = False  # the global levels are fitted again without their outliers

    def has(self, component: str) -> bool:
        """Return whether the route has the component of this name."""
        return any(step.component == component for step in self.route)

    @property
    def folds_add(self) -> bool:
        """Whether leaving out a fold only takes its sums away, so that it needs no new fit."""
        return self.has(GlobalLevels.name) and not self.has(History.name)

    def recorded_in(self, fit: Fit) -> Fit:
        """Return the fit with its route, which is the steps that were really taken."""
        taken = {component.name for component in fit.components}
        return replace(fit, route=tuple(step for step in self.route if step.component in taken))


def plan(observations: Observations, settings: Settings, job: Job = "fit") -> Plan:
    """Choose the route for these data and options, and log it."""
    if settings.footprint:
        chosen = _plan_for_cells(observations, settings)
    elif job == "fit":
        chosen = _plan_with_basis(settings, _BY_DEFAULT)
    else:
        chosen = _plan_for_gaps(observations, settings, job)
    logger.info("The plan is %s.", route_text(chosen.route))
    return chosen


def _plan_for_gaps(observations: Observations, settings: Settings, job: Job) -> Plan:
    """Take the pyramid where it can serve. ``cross_validate`` takes it only when asked to."""
    if settings.solver == "tiles":
        return _plan_with_basis(settings, "detail='tiles' was given")
    obstacles = " or ".join(_beyond_the_pyramid(observations, settings))
    if obstacles and job == "cross_validate" and settings.solver is None:
        return _plan_with_basis(settings, _BY_DEFAULT)
    if obstacles:
        if settings.solver == "pyramid":
            warn(f"The pyramid cannot honour {obstacles}, so a model is fitted, with tiles.")
        return _plan_with_basis(settings, f"the faster route cannot honour {obstacles}")
    if settings.solver == "pyramid":
        return Plan((Step(Grid.name, "detail='pyramid' was given"),))
    if job == "fill":
        return Plan((Step(Grid.name, "the data lie on an even grid"),))
    return _plan_with_basis(
        settings,
        "this scores what fit does, and not fill, which would take another route on this even "
        "grid. To score fill, pass detail='pyramid'",
    )


def _plan_for_cells(observations: Observations, settings: Settings) -> Plan:
    """Refine the cells' means, or else fit the global levels with rows averaged over the cells."""
    # Here domain= only brings fine covariates.
    obstacles = _beyond_the_pyramid(observations, replace(settings, domain=None))
    if not obstacles:
        return Plan((Step(Cells.name, "footprint='cell' was given"),))
    if settings.time or settings.robust:
        raise ValueError(
            f"With footprint='cell', {'time=' if settings.time else 'robust='} cannot go with "
            f"{obstacles[0]}. Leave one of them out."
        )
    reason = f"refining each cell cannot honour {' or '.join(obstacles)}"
    return Plan((Step(GlobalLevels.name, reason),))


def _plan_with_basis(settings: Settings, reason: str) -> Plan:
    """Plan the global levels, for this reason, and the components that go with them."""
    if settings.basis is not None:
        reason = "basis= was given"
    route = [Step(GlobalLevels.name, reason)]
    if settings.time:
        route.insert(0, Step(History.name, "time= was given"))
    if settings.detail:
        route.append(Step(Tiles.name, "detail= asks for them"))
    elif settings.detail is None:
        route.append(Step(Tiles.name, "the data have finer detail than the global levels hold"))
    return Plan(tuple(route), in_rounds=settings.robust)


def _beyond_the_pyramid(observations: Observations, settings: Settings) -> list[str]:
    """Return the options, and the traits of the data, that only a model with a basis can honour.

    An option whose value changes nothing, such as ``error=0``, is not among them.
    """
    terms = observations.terms
    obstacles = {
        "basis=": settings.basis is not None,
        "max_rank=": settings.max_rank is not None,
        "trend=": settings.trend != "constant",
        "weights=": settings.weights is not None,
        "error=": bool(settings.error),
        "prior=": settings.prior is not None,
        "method=": settings.method is not None,
        "anisotropy=": settings.anisotropy is not None,
        "params=": settings.params is not None,
        "per_slice=": settings.per_slice and observations.slices.count > 1,
        "max_iterations=": settings.max_iterations is not None,
        "detail=": settings.detail is not None,
        "domain=": settings.domain is not None,
        "variance='constant'": settings.variance == "constant",
        "splines, coordinates or repeats as covariates": list(terms.covariates) != terms.variables,
        "classes as covariates": bool(terms.classes),
        "robust= without time=": settings.robust and not settings.time,
        "places that are no even grid": Scene.of(observations) is None,
    }
    return [obstacle for obstacle, is_there in obstacles.items() if is_there]


def carry_out(
    chosen: Plan, observations: Observations, settings: Settings, purpose: Purpose
) -> Fit:
    """Fit the components of a plan."""
    fit = chosen.recorded_in(_fitter_of(chosen)(observations, settings, purpose))
    return fit if purpose.gaps_only else replace(fit, places=observations.places_if_few())


def _fitter_of(chosen: Plan) -> Fitter:
    """Compose the function that fits a plan's components."""
    if chosen.has(Grid.name):
        return fit_grid
    if chosen.has(Cells.name):
        return fit_cell_means
    in_space: Fitter = fit_with_tiles if chosen.has(Tiles.name) else _fit_levels_alone
    if chosen.in_rounds:
        in_space = partial(fit_without_outliers, in_space)
    if chosen.has(History.name):
        # The history kriges its persistent pattern pixel by pixel, which takes tiles.
        return partial(fit_in_time, in_space, fit_with_tiles)
    return in_space


def _fit_levels_alone(observations: Observations, settings: Settings, purpose: Purpose) -> Fit:
    """Fit the global levels, with no tiles to follow."""
    return as_fit(fit_levels(observations, replace(settings, detail=False), purpose.outline))


def fit_statistics(reduction: Reduction, settings: Settings) -> Fit:
    """Fit from sums alone, which leaves no room for components that need the observations."""
    levels = Step(GlobalLevels.name, "the statistics are sums over a basis")
    if not reduction.spec.time:
        return Plan((levels,)).recorded_in(as_fit(fit_reduction(reduction, settings)))
    history = Step(History.name, "time= was given")
    return Plan((history, levels)).recorded_in(fit_sums_in_time(reduction, settings))
