"""This module holds the ways into the grid model: from observations, and from statistics.

Exact pixels on the lattice go to `pixels`, or to `gaps` if only their gaps are wanted. Anything
else is summed by cell, and goes to `points`, or with ``time=`` to `steps`.
"""

from __future__ import annotations

from dataclasses import replace

import xarray as xr

from xrbk.blocks.source import Source
from xrbk.chain.fit import Component, Fit, Purpose, SliceCounts
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.components.grid.component import Grid, grid_of
from xrbk.components.grid.gaps import fill_gaps
from xrbk.components.grid.lattice import origins_of_barrier, require_lattice
from xrbk.components.grid.pixels import fit_pixels
from xrbk.components.grid.points import fit_points
from xrbk.components.grid.scene import Scene
from xrbk.components.grid.statistics import GridReduction, reduce_points
from xrbk.components.grid.steps import fit_steps
from xrbk.components.grid.tables import pixel_means
from xrbk.field.batch import VALUE
from xrbk.io.reading.aligning import Slices


def are_exact(spec: ModelSpec, settings: Settings) -> bool:
    """Return whether data on the nodes could be held fixed there, with no system for points."""
    for_points = settings.grid_params is not None and settings.grid_params.points is not None
    return not (spec.error or spec.weights or settings.barrier is not None or for_points)


def fit_grid(observations: Observations, settings: Settings, purpose: Purpose) -> Fit:
    """Survey and rehearse now, and return a fit that solves when it is computed."""
    lattice = require_lattice(observations, settings, purpose.outline)
    scene = Scene.of(observations) if lattice.is_own else None
    # A model has one column for a meridian that comes twice, and a fill keeps both.
    is_scene = scene is not None and (purpose.gaps_only or scene.shape == lattice.nodes.shape)
    if not (is_scene and are_exact(observations.spec, settings)):
        reduction = reduce_to_grid(observations, settings, purpose=purpose)
        return _fit_of_points(reduction, settings, purpose)
    _require_kind(settings, "stack" if observations.spec.time else "scene")
    component: Component
    if purpose.gaps_only or purpose.mask is not None:
        component, counts = fill_gaps(observations, settings, purpose)
    else:
        if purpose.outline is None:  # the model is kept, and must not need its input again
            observations = observations.copied(settings.label("Reading"))
        grid, counts = fit_pixels(observations, settings, lattice.nodes, purpose.times)
        component = _ready_for(grid, purpose, settings)
    return _as_fit(component, observations, counts, settings)


def reduce_to_grid(
    observations: Observations,
    settings: Settings,
    fine_variance: float | None = None,
    purpose: Purpose = Purpose(),  # noqa: B008
) -> GridReduction:
    """Reduce the observations to the grid model's sums."""
    lattice = require_lattice(observations, settings, purpose.outline)
    barrier = lattice.barrier(settings.barrier, observations.data)
    origins = observations.origins + origins_of_barrier(settings.barrier)
    observations = replace(observations, origins=origins)
    return reduce_points(
        observations, settings, lattice.nodes, barrier, lattice.is_own, fine_variance
    )


def fit_grid_statistics(reduction: GridReduction, settings: Settings) -> Fit:
    """Fit from the sums alone. Those of exact pixels give the map that the pixels themselves do."""
    spec = reduction.spec
    is_scene = reduction.on_nodes and reduction.barrier is None and not spec.terms.variables
    if spec.time or not (is_scene and are_exact(spec, settings)):
        return _fit_of_points(reduction, settings, Purpose())
    _require_kind(settings, "scene")
    means = pixel_means(reduction)
    source = reduction.nodes.as_source(reduction.slices.shape, means.chunks[-2:])
    # The sums are of values that have been transformed already.
    pixels = _observations(spec.with_transform(None), reduction.slices, source.plus({VALUE: means}))
    grid, _ = fit_pixels(pixels, replace(settings, bounds=(None, None)), reduction.nodes)
    grid = _ready_for(replace(grid, reduction=reduction), Purpose(), settings)
    return _as_fit(grid, reduction, reduction.counts, settings)


def refitted(fit: Fit, source: Source) -> Fit:
    """Return a grid model solved on other values at its own places, with the same parameters."""
    grid = grid_of(fit)
    assert grid
    observations = _observations(fit.spec, fit.slices, source)
    settings = Settings(grid_params=grid.parameters)
    if grid.parameters.points is None:
        return fit.replacing(fit_pixels(observations, settings, grid.nodes)[0])
    held = fit.spec.terms.noise.held or None
    reduction = reduce_points(observations, settings, grid.nodes, grid.barrier, False, held)
    return fit.replacing(_solved_for_points(reduction, settings))


def _solved_for_points(reduction: GridReduction, settings: Settings) -> Grid:
    """Return the component that solves the system for points, in each step or slice."""
    _require_kind(settings, "steps" if reduction.spec.time else "points")
    return (fit_steps if reduction.spec.time else fit_points)(reduction, settings)


def _fit_of_points(reduction: GridReduction, settings: Settings, purpose: Purpose) -> Fit:
    """Return the fit that solves the system for points."""
    grid = _ready_for(_solved_for_points(reduction, settings), purpose, settings)
    return _as_fit(grid, reduction, reduction.counts, settings)


def _ready_for(grid: Grid, purpose: Purpose, settings: Settings) -> Grid:
    """Solve a small model now if it is to be kept, since it may be asked many times."""
    is_kept = purpose.outline is None
    return grid.solved_if_small(settings.label("Solving")) if is_kept else grid


def _require_kind(settings: Settings, kind: str) -> None:
    """Refuse ``params=`` that were learnt from another kind of data."""
    if settings.grid_params is not None:
        settings.grid_params.require_kind(kind)


def _as_fit(
    component: Component,
    data: Observations | GridReduction,
    counts: SliceCounts,
    settings: Settings,
) -> Fit:
    """Return the fit of one component to some data."""
    return Fit(data.spec, data.slices, settings.bounds, counts, data.origins, (component,))


def _observations(spec: ModelSpec, slices: Slices, source: Source) -> Observations:
    """Return a source as observations, with no labels but those of its slices."""
    dims = tuple(f"/{axis}" for axis in range(len(source.chunks)))
    return Observations(spec, xr.Dataset(coords=slices.coords.coords), {}, dims, slices, source, ())
