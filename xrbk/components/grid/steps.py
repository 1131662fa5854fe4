"""This module fits the grid model to points with ``time=``, which gives a map for each step.

    y(t, s) = m(t, s) + r(t, s)        se² = var(r's error) + the excess variance of m

1. `step_background` predicts the *background* m from the other steps. It is kept in scratch space.
2. The *residuals* r are the points less m. They are surveyed, with the help of `step_surveys`.
3. `rehearsing_steps` chooses their priors, which may fade in the gaps, and fits their errors.
4. They are solved as any `points` are, when a result is computed.

A step without points is m alone, and its error has the size of the other steps' residuals. The
steps of a series share one scaling, so that `timeline` can weigh their maps together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import dask.array as da
import numpy as np

from xrbk._support import Array
from xrbk.blocks.keep import keep
from xrbk.blocks.progress import stage
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.settings import Settings
from xrbk.chain.timeline import Timeline
from xrbk.components.grid.component import Grid
from xrbk.components.grid.point_survey import PointSurvey, survey_points
from xrbk.components.grid.points import checked_surveys, share_beyond, solved_planes
from xrbk.components.grid.rehearsing_points import rehearse
from xrbk.components.grid.rehearsing_steps import course_of_steps, rehearse_steps
from xrbk.components.grid.statistics import GridReduction
from xrbk.components.grid.step_background import Background, StepRun, runs_of_steps
from xrbk.components.grid.step_sums import PooledSums, ResidualSums
from xrbk.components.grid.step_surveys import inflated, steadied
from xrbk.raster.dates import Calendar


def fit_steps(reduction: GridReduction, settings: Settings) -> Grid:
    """Predict the background and rehearse now, and return the component."""
    timing = reduction.spec.time
    assert timing is not None
    slices = reduction.slices
    times = timing.numbers(slices.coords.variables[timing.name])
    calendar = Calendar(np.sort(times), timing.period(settings.season, times))
    # The slices' positions as (series, step), in the order of time, and the inverse of that.
    positions = np.arange(slices.count).reshape(slices.shape)
    by_series = np.moveaxis(positions, slices.dims.index(timing.dim), -1).reshape(-1, len(times))
    by_series = by_series[:, np.argsort(times)]
    series, ranks = np.divmod(np.argsort(by_series, axis=None), len(times))

    runs = [run for steps in by_series for run in runs_of_steps(reduction, steps, calendar)]
    members = [dict(zip(run.positions.tolist(), run.offsets.tolist(), strict=True)) for run in runs]
    pooled = PooledSums.of(reduction, members)
    series_of_runs = series[[run.positions[0] for run in runs]]
    pooled_surveys, has_pattern, coefficients = _surveyed_runs(pooled, series_of_runs, settings)
    is_fitted = np.zeros(slices.count, bool)
    for run, is_run_fitted in zip(runs, has_pattern, strict=True):
        is_fitted[run.positions[run.filled]] = is_run_fitted
    warn_of_empty(reduction.spec, slices, is_fitted)

    parameters = settings.grid_params
    label = settings.label("Rehearsing")
    pattern = parameters.pattern if parameters else rehearse(pooled, pooled_surveys, label)[0]
    assert pattern
    patterns = solved_planes(pooled, pooled_surveys, GridParameters("points", points=pattern))
    background = Background(reduction, runs, pooled_surveys, pattern.plain)
    planes = keep(background.planes(patterns[:2]), settings.label("Comparing steps"))

    residuals = ResidualSums.of(reduction, planes[0], background.scalings())
    surveys = _surveyed_steps(residuals, runs, coefficients[series], settings)
    scalings = np.array([_shared_scaling(residuals, surveys, steps) for steps in by_series])
    scalings = np.column_stack([scalings, coefficients])[series]
    if parameters is None:
        with stage(label):
            parameters = rehearse_steps(background, pooled, surveys)
            assert parameters.points
            fullest = by_series[np.argmax(reduction.counts.used[by_series].sum(axis=1))].tolist()
            scale = scalings[fullest[0], 1] or 1
            course = course_of_steps(
                residuals, surveys, parameters.points, fullest, calendar, scale
            )
        parameters = replace(parameters, pattern=pattern, courses=(course,))

    grid = _grid(residuals, planes, surveys, parameters, scalings)
    grid.scalings[~is_fitted, 0] = np.nan
    seen_counts = np.array([survey.occupied.sum() for survey in surveys]) * is_fitted
    timeline = Timeline(calendar.times[ranks], seen_counts, np.zeros_like(ranks), settings.smooth)
    in_time = np.column_stack([series, ranks])
    return replace(grid, reduction=reduction, in_time=in_time, timeline=timeline)


def _surveyed_runs(
    pooled: PooledSums, series_of_runs: Array, settings: Settings
) -> tuple[list[PointSurvey], Array, Array]:
    """Return each run's survey and whether it has a pattern, and each series' coefficients."""
    label = settings.label("Surveying")
    surveys, has_pattern = checked_surveys(pooled, label)
    by_run = np.array([survey.scaling.coefficients for survey in surveys])
    weights = (series_of_runs == np.unique(series_of_runs)[:, None]) * pooled.counts.used
    coefficients = weights @ by_run / np.maximum(weights.sum(axis=1, keepdims=True), 1)
    if by_run.size and len(by_run) > len(coefficients):
        surveys = survey_points(pooled, label, coefficients[series_of_runs])
    return surveys, has_pattern, coefficients


def _surveyed_steps(
    residuals: ResidualSums, runs: Sequence[StepRun], coefficients: Array, settings: Settings
) -> list[PointSurvey]:
    """Return the survey of each slice's residuals, given its coefficients."""
    own_surveys = survey_points(residuals, settings.label("Surveying"), coefficients)
    surveys = list(own_surveys)
    for run in runs:
        of_run = steadied([own_surveys[position] for position in run.positions])
        for index in run.filled:
            surveys[run.positions[index]] = of_run[index]
    return surveys


def _shared_scaling(
    residuals: ResidualSums, surveys: Sequence[PointSurvey], positions: Array
) -> tuple[float, float]:
    """Return the level and the scale for the steps of a series, which lie at these positions."""
    levels, pattern_scales = residuals.scalings[positions].T
    scales = [surveys[position].scaling.scale for position in positions]
    return levels.mean(), np.sqrt(np.mean(np.square(scales))) or pattern_scales.mean()


def _grid(
    residuals: ResidualSums,
    background: da.Array,
    surveys: Sequence[PointSurvey],
    parameters: GridParameters,
    scalings: Array,
) -> Grid:
    """Return the component whose map is the background plus the residuals, in these scalings."""
    verdict = parameters.points
    assert verdict
    surveys = [inflated(survey, parameters.inflation, verdict.shared_share) for survey in surveys]
    levels, scales = scalings[:, :2].T
    own_levels = np.array([survey.scaling.level for survey in surveys]) + residuals.scalings[:, 0]
    own_scales = np.array([survey.scaling.scale for survey in surveys])
    shift = _by_slice((own_levels - levels) / scales)
    of_residuals = _by_slice(own_scales / scales)
    of_background = _by_slice(residuals.scalings[:, 1] / scales)
    is_empty = _by_slice([not survey.occupied.any() for survey in surveys]) > 0
    deviations = _by_slice([survey.size.deviation for survey in surveys])

    z, error, distance = solved_planes(residuals, surveys, parameters)
    mean, excess = background.rechunk((2, *z.chunks))
    error = da.where(is_empty & da.isfinite(error), deviations, error)
    mean = shift + of_residuals * z + of_background * mean
    error = da.sqrt((of_residuals * error) ** 2 + of_background**2 * excess)
    stated = np.array([survey.stated_variance for survey in surveys])
    return Grid(
        residuals.nodes,
        da.stack([mean, error]).rechunk({0: 2}),
        distance,
        scalings,
        shared_variances=np.where(own_scales > 0, verdict.shared_share, 1.0) * stated,
        parameters=parameters,
        barrier=residuals.barrier,
        share_beyond=share_beyond(surveys, verdict),
    )


def _by_slice(numbers: Sequence[float] | Array) -> da.Array:
    """Return a number for each slice, as (slice, 1, 1)."""
    return da.from_array(np.reshape(numbers, (-1, 1, 1)).astype(np.float32), 1)
