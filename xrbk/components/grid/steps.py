"""This module fits the grid model to points with ``time=``, which gives a map for each step.

    y(t, s) = m(t, s) + r(t, s)        se² = the error of r, squared + the excess variance of m

1. `step_background` predicts m from the other steps, and it is kept in scratch space.
2. The *residuals* r are the points less m. They are surveyed and solved as any points are, but a
   step with few of them borrows its scaling from the others, and r may fade in the gaps.
3. m holds a little of a step's own points, so their residuals are smaller than those in a gap. The
   rehearsal therefore predicts m anew in each trial, without the hidden points. It also measures
   the *inflation*: the mean square of their residuals, over that of the survey's.

A step without points is m alone, and its error is the inflated size of the other steps' residuals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.progress import stage
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.settings import Settings
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.component import Grid
from xrbk.components.grid.point_survey import PointSurvey, survey_points
from xrbk.components.grid.points import checked_surveys, share_beyond, solved_planes
from xrbk.components.grid.rehearsing_points import draw_trials, most_blended, rehearse
from xrbk.components.grid.statistics import GridReduction
from xrbk.components.grid.step_background import Background, own_shares, runs_of_steps
from xrbk.components.grid.step_sums import PooledSums, ResidualSums
from xrbk.components.grid.survey import Scaling
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.correlation import fit_correlation
from xrbk.raster.floors import distances
from xrbk.raster.point_rehearsal import PointVerdict, rehearse_points
from xrbk.raster.point_trial import PointTrial

# These were set by judgement.
_FADES = (4, 16)  # in the points' spacings: the lengths over which residuals may die away
_LEAST_TRIALS = 10  # if there are as many steps, since the errors differ from one to the next
_HEADROOM = 3.0  # where the field changes fast, a residual is several times the usual one
_LEAST_SIGNAL = 0.05  # the share of the residuals' variance that is never put down to noise
_LEAST_CELLS = 100  # that a step is taken to have, since the others tell its deviation too


def fit_steps(reduction: GridReduction, settings: Settings) -> Grid:
    """Predict the background and rehearse now, and return the component."""
    timing = reduction.spec.time
    assert timing is not None
    slices = reduction.slices
    times = timing.numbers(slices.coords.variables[timing.name])
    positions = np.arange(slices.count).reshape(slices.shape)
    by_series = np.moveaxis(positions, slices.dims.index(timing.dim), -1).reshape(-1, len(times))
    period = timing.period(settings.season, times)
    runs = [run for steps in by_series for run in runs_of_steps(reduction, steps, times, period)]

    members = [dict(zip(run.positions.tolist(), run.offsets.tolist(), strict=True)) for run in runs]
    pooled = PooledSums.of(reduction, members)
    pooled_surveys, is_pooled = checked_surveys(pooled, settings.label("Surveying"))
    given = settings.grid_params
    pattern = given.pattern if given else rehearse(pooled, pooled_surveys, None)[0]
    assert pattern
    background = Background(reduction, runs, pooled_surveys, pattern.plain)
    patterns = solved_planes(pooled, pooled_surveys, GridParameters("points", points=pattern))
    planes = keep(background.planes(patterns[:2]), settings.label("Reading the other steps"))
    scalings = background.scalings()

    residuals = ResidualSums.of(reduction, planes[0], scalings)
    surveys = survey_points(residuals, settings.label("Surveying"))
    is_fitted = np.zeros(slices.count, bool)
    for run, pooled_survey, has_pattern in zip(runs, pooled_surveys, is_pooled, strict=True):
        filled = run.positions[run.filled].tolist()
        is_fitted[filled] = has_pattern
        peers = [surveys[position] for position in run.positions]
        steadied = _steadied(peers, pooled_survey.scaling.coefficients)
        for index, position in zip(run.filled, filled, strict=True):
            surveys[position] = steadied[index]
    warn_of_empty(reduction.spec, slices, is_fitted)

    label = settings.label("Rehearsing")
    parameters = given or _rehearsed(background, pooled, surveys, pattern, label)
    grid = _grid(residuals, planes, surveys, parameters)
    grid.scalings[~is_fitted, 0] = np.nan
    in_time = np.empty((slices.count, 2), int)
    in_time[by_series, 0] = np.arange(len(by_series))[:, None]
    in_time[by_series, 1] = np.argsort(np.argsort(times))
    return replace(grid, reduction=reduction, in_time=in_time)


def _steadied(surveys: Sequence[PointSurvey], coefficients: Array) -> list[PointSurvey]:
    """Return a run's surveys of residuals, with those of few points drawn towards the others."""
    counts = np.array([survey.size.cell_count for survey in surveys])
    if not counts.any():
        return list(surveys)
    shares = own_shares(counts)
    scales = np.array([survey.scaling.scale for survey in surveys])
    sizes = [scales, scales * [survey.size.deviation for survey in surveys]]
    scales, deviations = (
        np.sqrt(shares * size**2 + (1 - shares) * np.average(size**2, weights=shares))
        for size in sizes
    )
    fullest = surveys[int(np.argmax(counts))]

    steadied = []
    for survey, share, scale, deviation in zip(surveys, shares, scales, deviations, strict=True):
        # A level goes with its coefficients, so a step has both of its own, or neither.
        scaling = survey.scaling._replace(scale=float(scale))
        limits = survey.limits
        if share < 0.5:
            scaling = Scaling(0.0, coefficients, float(scale))
            limits = (-3 * deviation, 3 * deviation)
        size = survey.size._replace(
            deviation=float(deviation / scale) if scale else 0.0,
            cell_count=max(survey.size.cell_count, _LEAST_CELLS),
        )
        if share < 0.5:
            survey = survey._replace(
                fine_variance=fullest.fine_variance,
                mean_weight=fullest.mean_weight,
                stated_variance=fullest.stated_variance,
                block=fullest.block,
                depth=fullest.depth,
            )
            size = size._replace(spacing=fullest.size.spacing)
        steadied.append(survey._replace(scaling=scaling, size=size, limits=limits))
    return steadied


def _rehearsed(
    background: Background,
    pooled: PooledSums,
    surveys: Sequence[PointSurvey],
    pattern: PointVerdict,
    label: str | None,
) -> GridParameters:
    """Rehearse the residuals, with each trial's hidden points left out of its background."""
    reduction = background.reduction
    drawn = _drawn(background, pooled, surveys)
    graph = Graph()
    tasks = [
        background.without(graph, position, box, trial.sums.subset(~trial.is_hidden), trial.barrier)
        for position, box, trial in drawn
    ]
    scalings = background.scalings()
    trials = []
    deviations = []
    with stage(label):
        for (position, _, trial), mean in zip(drawn, graph.run(tasks), strict=True):
            level, scale = scalings[position]
            trials.append(replace(trial, sums=trial.sums.less(level + scale * mean.astype(float))))
            deviations.append(surveys[position].size.deviation)
        spacing = float(np.median([survey.size.spacing for survey in surveys]))
        fades = [spacing * length for length in _FADES]
        verdict, errors = rehearse_points(trials, most_blended(reduction), fades)
    return GridParameters(
        "steps",
        points=verdict,
        correlation=fit_correlation(errors),
        pattern=pattern,
        inflation=_inflation(trials, deviations),
    )


def _drawn(
    background: Background, pooled: PooledSums, surveys: Sequence[PointSurvey]
) -> list[tuple[int, Box, PointTrial]]:
    """Draw the trials. What no step reaches, such as land, is the pattern's gap and not theirs."""
    drawn = draw_trials(background.reduction, surveys, min(len(surveys), _LEAST_TRIALS))
    graph = Graph()
    tasks = [
        pooled.task(
            graph, "xrbk-rehearse", background.run_of(at), box, partial(_reached, trial.block)
        )
        for at, box, trial in drawn
    ]
    return [
        (position, box, replace(trial, reached=reached))
        for (position, box, trial), reached in zip(drawn, graph.run(tasks), strict=True)
    ]


def _reached(reach: int, sums: CellSums, barrier: Array | None) -> Array:
    """Return the mask of a box's nodes that lie within some cells of its points."""
    is_occupied = np.zeros(sums.node_shape, bool)
    is_occupied[sums.cells] = True
    return distances(is_occupied) <= reach


def _inflation(trials: Sequence[PointTrial], deviations: Sequence[float]) -> float:
    """Return the mean square of the hidden residuals, over what their steps' surveys expect."""
    found = 0.0
    expected = 0.0
    for trial, deviation in zip(trials, deviations, strict=True):
        if len(trial.sums) and len(trial.scored):
            zeros = np.zeros(trial.sums.node_shape)
            weights = trial.point_weights()
            found += weights @ trial.residuals(zeros, zeros)[1]
            expected += weights.sum() * deviation**2
    return max(float(found / expected), 1.0) if expected else 1.0


def _grid(
    residuals: ResidualSums,
    background: da.Array,
    surveys: Sequence[PointSurvey],
    parameters: GridParameters,
) -> Grid:
    """Return the component whose map is the background plus the solved residuals."""
    verdict = parameters.points
    assert verdict
    surveys = [_inflated(survey, parameters.inflation, verdict.shared_share) for survey in surveys]
    scalings = np.array(
        [[s.scaling.level, s.scaling.scale, *s.scaling.coefficients] for s in surveys]
    )
    scalings[:, 0] += residuals.scalings[:, 0]
    is_constant = scalings[:, 1] == 0
    scalings[is_constant, 1] = residuals.scalings[is_constant, 1]

    def by_slice(numbers: Sequence[float] | Array) -> da.Array:
        return da.from_array(np.reshape(numbers, (-1, 1, 1)).astype(np.float32), 1)

    z, error, distance = solved_planes(residuals, surveys, parameters)
    mean, excess = background.rechunk((2, *z.chunks))
    ratios = by_slice(residuals.scalings[:, 1] / scalings[:, 1])
    is_empty = by_slice([not survey.occupied.any() for survey in surveys]) > 0
    error = da.where(is_empty, by_slice([s.size.deviation for s in surveys]) + 0 * error, error)
    planes = da.stack([z + ratios * mean, da.sqrt(error**2 + ratios**2 * excess)])
    stated = np.array([survey.stated_variance for survey in surveys])
    return Grid(
        residuals.nodes,
        planes.rechunk({0: 2}),
        distance,
        scalings,
        shared_variances=np.where(is_constant, 1.0, verdict.shared_share) * stated,
        parameters=parameters,
        barrier=residuals.barrier,
        share_beyond=share_beyond(surveys, verdict),
    )


def _inflated(survey: PointSurvey, inflation: float, shared_share: float) -> PointSurvey:
    """Return a survey whose deviation is that of a residual in a gap, without the stated noise."""
    if not survey.scaling.scale:
        return survey
    variance = inflation * survey.size.deviation**2
    noise = (1 - shared_share) * survey.stated_variance / survey.scaling.scale**2
    deviation = math.sqrt(max(variance - noise, _LEAST_SIGNAL * variance))
    return survey._replace(size=survey.size._replace(deviation=deviation, headroom=_HEADROOM))
