"""This is the one place that chooses a route, and the one that knows how each is fitted.

`plan` looks at the data and the options, and returns plain data: the components, and a reason for
each. `carry_out` fits them. The routes are

    pyramid                              the grid model: gaps in an even grid, and dense points
    cells                                footprint="cell" on an even grid
    [history,] global levels [, tiles]   everything else. With smooth=, the course follows them

Tiles in a plan are a possibility. The fit adds them only if the data turn out to have finer detail
than the global levels can hold.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from xrbk._support import logger, warn
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.idle_covariates import warn_of_constant_covariates, warn_of_unseen_classes
from xrbk.chain.observations import Observations
from xrbk.chain.route import FROM_PARAMS, Route, Step, route_text
from xrbk.chain.settings import Settings
from xrbk.components.cells.component import Cells
from xrbk.components.cells.fitting import fit_cell_means
from xrbk.components.global_levels import GlobalLevels, Reduction, as_fit, fit_levels, fit_reduction
from xrbk.components.global_levels.fitting import reduce_data
from xrbk.components.grid import (
    Grid,
    GridReduction,
    Scene,
    count_inside,
    fit_grid,
    fit_grid_statistics,
    lattice_of,
    reduce_to_grid,
)
from xrbk.components.history.component import History
from xrbk.components.history.course import SmoothCourse
from xrbk.components.history.course_fitting import fit_with_course
from xrbk.components.history.fitting import fit_in_time, fit_sums_in_time
from xrbk.components.tiles.component import Tiles
from xrbk.components.tiles.fitting import fit_with_tiles
from xrbk.field.batch import X, Y
from xrbk.io.reading.aligning import Target
from xrbk.jobs.robust import fit_without_outliers

Job = Literal["fit", "krige", "fill", "cross_validate"]
# krige takes the grid model by itself from so many points on, and up to so many nodes for each.
# Sparser data are better served by a likelihood. fill takes it for so many pixels with errors.
_DENSE_COUNT = 50_000
_MOST_NODES_PER_POINT = 30
_DENSE_COUNT_IN_STEP = 5_000  # with time= all the steps count, if on average each has so many
_NO_EVEN_GRID = "places that are no even grid"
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


def plan(
    observations: Observations,
    settings: Settings,
    job: Job = "fit",
    target: Target | None = None,
    at_own_places: bool = False,
) -> Plan:
    """Choose the route for these data and options, and log it.

    Only ``krige`` has a target, which is ``at_own_places`` if it was given as times alone.
    """
    demand = _demand_for_grid(settings, job)
    if demand:
        _require_pyramid(demand, observations, settings)
        chosen = Plan((Step(Grid.name, demand),))
    elif settings.footprint:
        chosen = _plan_for_cells(observations, settings, job)
    elif job == "krige" and at_own_places and _are_plain_pixels(observations, settings):
        chosen = Plan((Step(Grid.name, "the target is the data's own even grid"),))
    elif settings.smooth and _are_plain_pixels(observations, settings):
        chosen = Plan((Step(Grid.name, "smooth= was given, and the data lie on an even grid"),))
    elif job == "krige" and _are_dense_points(observations, settings, target):
        chosen = Plan((Step(Grid.name, "the points are dense on the target's even grid"),))
    elif job in ("fit", "krige"):
        chosen = _plan_with_basis(settings, _BY_DEFAULT)
    else:
        chosen = _plan_for_gaps(observations, settings, job)
    logger.info("The plan is %s.", route_text(chosen.route))
    _warn_of_idle_covariates(chosen, observations)
    return chosen


def _warn_of_idle_covariates(chosen: Plan, observations: Observations) -> None:
    """Warn of what a route cannot learn of the covariates. A basis refuses a constant one."""
    if chosen.has(GlobalLevels.name):
        warn_of_unseen_classes(observations)
    elif chosen.has(Grid.name) and not observations.spec.time:
        warn_of_constant_covariates(observations)


def _demand_for_grid(settings: Settings, job: Job) -> str | None:
    """Return, as a reason, the option that only the grid model can honour, if one was given."""
    if settings.grid_params is not None:
        return FROM_PARAMS
    if settings.barrier is not None:
        return "barrier= was given"
    # Where gaps are filled, detail='pyramid' may fall back on a basis.
    if settings.solver == "pyramid" and job in ("fit", "krige"):
        return "detail='pyramid' was given"
    return None


def _require_pyramid(demand: str, observations: Observations, settings: Settings) -> None:
    """Refuse options that the grid model cannot honour. Its fit refuses data that have no grid."""
    obstacles = _beyond_the_grid_model(observations, settings)
    if obstacles:
        raise ValueError(
            f"{demand.partition(',')[0]}, which needs the grid model. That cannot honour "
            f"{' or '.join(obstacles)}. Leave one of them out."
        )


def _are_plain_pixels(observations: Observations, settings: Settings) -> bool:
    """Return whether the data lie on an even grid, and no option needs a basis."""
    return settings.solver != "tiles" and not _beyond_the_pyramid(observations, settings)


def _are_dense_points(
    observations: Observations, settings: Settings, target: Target | None
) -> bool:
    """Return whether the grid model suits ``krige``. For many points, that takes a pass."""
    least = _least_points(observations, target)
    if observations.source.cells_per_slice < least or observations.grid is not None:
        return False
    if settings.domain is not None or _beyond_the_grid_model(observations, settings):
        return False
    lattice = lattice_of(observations, settings, target)
    if lattice is None:
        return False
    enough = max(least, lattice.grid.source().cells_per_slice / _MOST_NODES_PER_POINT)
    source = observations.source
    return source.cells_per_slice >= enough and count_inside(source, lattice.nodes) >= enough


def _least_points(observations: Observations, target: Target | None) -> float:
    """Return how many points a slice needs for ``krige`` to take the grid model by itself."""
    timing = observations.spec.time
    if timing is None:
        return _DENSE_COUNT
    # A basis model has each station's own history, and its own course between the times.
    if not observations.source.only(X, Y).varies:
        return math.inf
    if target is not None and timing.name in target.data.variables:
        asked = timing.numbers(target.data.variables[timing.name])
        if not np.isin(asked, observations.times).all():
            return math.inf
    return max(_DENSE_COUNT / len(observations.times), _DENSE_COUNT_IN_STEP)


def _plan_for_gaps(observations: Observations, settings: Settings, job: Job) -> Plan:
    """Take the pyramid where it can serve. ``cross_validate`` takes it only when asked to."""
    if settings.solver == "tiles":
        return _plan_with_basis(settings, "detail='tiles' was given")
    beyond = _beyond_the_pyramid(observations, settings)
    is_large_scene = observations.grid and observations.source.cells_per_slice >= _DENSE_COUNT
    is_plain_scene = is_large_scene and settings.domain is None and not settings.time
    if settings.solver == "pyramid" or is_plain_scene:
        serves = not _beyond_the_grid_model(observations, settings)
        if serves and lattice_of(observations, settings):
            beyond = []
    obstacles = " or ".join(beyond)
    if obstacles and job == "cross_validate" and settings.solver is None:
        return _plan_with_basis(settings, _BY_DEFAULT)
    if obstacles:
        if settings.solver == "pyramid":
            warn(f"The pyramid cannot honour {obstacles}, so a basis is fitted, with tiles.")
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


def _plan_for_cells(observations: Observations, settings: Settings, job: Job) -> Plan:
    """Refine the cells' means, or else fit the global levels with rows averaged over the cells."""
    # Here domain= only brings fine covariates.
    obstacles = _beyond_the_pyramid(observations, replace(settings, domain=None))
    if not obstacles:
        # A model passes it on to its basis, but krige makes none and has the target's covariates.
        if job == "krige" and settings.domain is not None:
            warn("domain= has no effect on a map of refined cells. Leave it out.")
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
    if settings.smooth:
        route.append(Step(SmoothCourse.name, "smooth= was given"))
    return Plan(tuple(route), in_rounds=settings.robust)


def _beyond_the_grid_model(observations: Observations, settings: Settings) -> list[str]:
    """Return what the grid model cannot honour, even with its system for points."""
    for_points = ("weights=", "error=", "domain=", _NO_EVEN_GRID)
    obstacles = _beyond_the_pyramid(observations, settings)
    needs_points = [obstacle for obstacle in obstacles if obstacle in for_points]
    needs_points += ["barrier="] * (settings.barrier is not None)
    obstacles = [obstacle for obstacle in obstacles if obstacle not in for_points]
    if settings.time and settings.robust:  # spikes are found in each pixel's own series
        obstacles += [f"robust= with {obstacle}" for obstacle in needs_points]
    others = {"footprint=": settings.footprint, "detail='tiles'": settings.solver == "tiles"}
    return obstacles + [obstacle for obstacle, is_there in others.items() if is_there]


def _beyond_the_pyramid(observations: Observations, settings: Settings) -> list[str]:
    """Return the options, and the traits of the data, that the solve for exact pixels lacks.

    An option whose value changes nothing, such as ``error=0``, is not among them.
    """
    terms = observations.terms
    obstacles = {
        "basis=": settings.basis is not None,
        "max_rank=": settings.max_rank is not None,
        "trend=": settings.trend != "constant",
        "weights=": settings.weights is not None,
        "error=": bool(settings.error),
        "detail=": settings.detail is not None,
        "domain=": settings.domain is not None,
        "splines, coordinates or repeats as covariates": list(terms.covariates) != terms.variables,
        "classes as covariates": bool(terms.classes),
        "robust= without time=": settings.robust and not settings.time,
        _NO_EVEN_GRID: Scene.of(observations) is None,
    }
    found = [obstacle for obstacle, is_there in obstacles.items() if is_there]
    return found + _options_of_basis(settings, observations.slices.count)


def _options_of_basis(settings: Settings, slice_count: int) -> list[str]:
    """Return the options that say how the covariance of a basis is to be estimated."""
    options = {
        "prior=": settings.prior is not None,
        "method=": settings.method is not None,
        "anisotropy=": settings.anisotropy is not None,
        "params=": settings.params is not None,
        "per_slice=": settings.per_slice and slice_count > 1,
        "max_iterations=": settings.max_iterations is not None,
        "variance='constant'": settings.variance == "constant",
    }
    return [option for option, is_there in options.items() if is_there]


def carry_out(
    chosen: Plan, observations: Observations, settings: Settings, purpose: Purpose
) -> Fit:
    """Fit the components of a plan."""
    fit = chosen.recorded_in(_fitter_of(chosen)(observations, settings, purpose))
    if chosen.has(Cells.name):  # whose fit has refused a covariate that is the same in all slices
        warn_of_constant_covariates(observations)
    if settings.detail and not Plan(fit.route).has(Tiles.name):
        warn(
            f"detail={settings.detail!r} has no effect, since no tiles could be fitted: the data "
            "are too few at that spacing, or show nothing finer than the basis. Leave it out."
        )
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
        in_time = partial(fit_in_time, in_space, fit_with_tiles)
        return partial(fit_with_course, in_time) if chosen.has(SmoothCourse.name) else in_time
    return in_space


def _fit_levels_alone(observations: Observations, settings: Settings, purpose: Purpose) -> Fit:
    """Fit the global levels, with no tiles to follow."""
    return as_fit(fit_levels(observations, replace(settings, detail=False), purpose.outline))


def reduce_statistics(
    observations: Observations, settings: Settings, fine_variance: float | None
) -> Reduction | GridReduction:
    """Reduce the data to sums: over a grid's nodes if an option asks for that, or over a basis."""
    demand = _demand_for_grid(settings, "fit")
    if demand:
        _require_pyramid(demand, observations, settings)
        if settings.robust:
            raise ValueError("A grid model with robust= needs the pixels, and not sums. Use fit.")
        warn_of_constant_covariates(observations)
        return reduce_to_grid(observations, settings, fine_variance)
    if settings.detail or settings.solver:
        raise TypeError("Tiles need the data, so reduce takes only detail='pyramid'. Use fit.")
    warn_of_unseen_classes(observations)
    return reduce_data(observations, settings, fine_variance)


def fit_statistics(reduction: Reduction | GridReduction, settings: Settings) -> Fit:
    """Fit from sums alone, which leaves no room for components that need the observations."""
    if isinstance(reduction, GridReduction):
        obstacles = _options_of_basis(settings, reduction.slices.count)
        if obstacles:
            raise ValueError(
                f"A grid model cannot honour {' or '.join(obstacles)}. Leave that out."
            )
        reason = _demand_for_grid(settings, "fit") or "the statistics are sums over a grid's nodes"
        return Plan((Step(Grid.name, reason),)).recorded_in(
            fit_grid_statistics(reduction, settings)
        )
    if settings.grid_params:
        raise ValueError(
            "These params= are a grid model's, and the statistics are sums over a basis. Reduce "
            "with detail='pyramid'."
        )
    levels = Step(GlobalLevels.name, "the statistics are sums over a basis")
    if not reduction.spec.time:
        return Plan((levels,)).recorded_in(as_fit(fit_reduction(reduction, settings)))
    history = Step(History.name, "time= was given")
    return Plan((history, levels)).recorded_in(fit_sums_in_time(reduction, settings))
