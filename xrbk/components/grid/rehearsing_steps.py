"""This module rehearses the residuals of points with ``time=``, and fits their course in time.

A step's background holds a little of its own points, so their residuals are smaller than those in a
gap. Each trial therefore has its background predicted anew, without the hidden points. The
*inflation* is the mean square of their residuals, over that of the survey's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import gather
from xrbk.chain.grid_parameters import GridParameters
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.point_survey import PointSurvey
from xrbk.components.grid.point_windows import Place, solve_nodes
from xrbk.components.grid.rehearsing import windows_by_chance
from xrbk.components.grid.rehearsing_points import draw_trials, most_blended
from xrbk.components.grid.step_background import Background
from xrbk.components.grid.step_sums import PooledSums, ResidualSums
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.correlation import fit_correlation
from xrbk.raster.course import Course, fit_course
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import distances
from xrbk.raster.point_rehearsal import PointVerdict, rehearse_points
from xrbk.raster.point_trial import PointTrial

# Set by judgement. The Alboran stack of benchmarks/daily_maps.py had a say in the second.
_FADES = (4, 16)  # in the points' spacings: the lengths over which residuals may die away
_LEAST_TRIALS = 10  # if there are as many steps, since the errors differ from one to the next
_COURSE_BOXES = 3
_COURSE_SIDE = 48  # in cells
_COURSE_STRIDE = 3  # between the nodes that are kept from those


def rehearse_steps(
    background: Background, pooled: PooledSums, surveys: Sequence[PointSurvey]
) -> GridParameters:
    """Return the verdict on the residuals, with their correlation and the inflation."""
    drawn = _drawn(background, pooled, surveys)
    graph = Graph()
    tasks = [
        background.without(graph, position, box, trial.sums.subset(~trial.is_hidden), trial.barrier)
        for position, box, trial in drawn
    ]
    scalings = background.scalings()
    trials = []
    for (position, _, trial), mean in zip(drawn, graph.run(tasks), strict=True):
        level, scale = scalings[position]
        trials.append(replace(trial, sums=trial.sums.less(level + scale * mean.astype(float))))

    spacing = float(np.median([survey.size.spacing for survey in surveys]))
    fades = [spacing * length for length in _FADES]
    verdict, errors = rehearse_points(trials, most_blended(background.reduction), fades)
    inflation = _inflation(trials, [surveys[position].size.deviation for position, _, _ in drawn])
    return GridParameters(
        "steps", points=verdict, correlation=fit_correlation(errors), inflation=inflation
    )


def _drawn(
    background: Background, pooled: PooledSums, surveys: Sequence[PointSurvey]
) -> list[tuple[int, Box, PointTrial]]:
    """Draw the trials. What no step reaches, such as land, is the pattern's gap and not theirs."""
    drawn = draw_trials(background.reduction, surveys, min(len(surveys), _LEAST_TRIALS))
    graph = Graph()
    tasks = []
    for position, box, trial in drawn:
        reach = partial(_reached, trial.block)
        tasks.append(pooled.task(graph, "xrbk-rehearse", background.run_of(position), box, reach))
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


def course_of_steps(
    residuals: ResidualSums,
    surveys: Sequence[PointSurvey],
    verdict: PointVerdict,
    positions: Sequence[int],
    calendar: Calendar,
    scale: float,
) -> Course:
    """Fit the course to one series' maps, in units of ``scale``, within a few small boxes.

    Its steps lie at these positions, in the order of time.
    """
    nodes = residuals.nodes
    chances = np.sum([np.sqrt(surveys[position].occupied) for position in positions], axis=0)
    boxes = [
        box for _, box in windows_by_chance(chances[None], nodes.shape, _COURSE_SIDE, _COURSE_BOXES)
    ]
    graph = Graph()
    tasks = []
    for position in positions:
        survey = surveys[position].without_counts()
        for rows, columns in boxes:
            place = Place(nodes.widths[rows.start : rows.stop + 1], [False] * 4, floors=0)
            sample = partial(_sample_of_map, survey, verdict, place, residuals.scalings[position])
            mean = gather(graph, residuals.background, ((position,), rows, columns))
            box = (rows, columns)
            tasks.append(residuals.task(graph, "xrbk-course", position, box, sample, mean))
    series = np.reshape(graph.run(tasks), (len(positions), -1))
    return fit_course(series / scale, calendar)


def _sample_of_map(
    survey: PointSurvey,
    verdict: PointVerdict,
    place: Place,
    scaling: Array,
    sums: CellSums,
    barrier: Array | None,
    background: Array,
) -> Array:
    """Return a step's map at some nodes of a box. It is NaN but among the step's own points."""
    z, _, distance = solve_nodes(survey, verdict, place, sums, barrier)[:, :-1, :-1].astype(float)
    level, scale = scaling
    values = level + scale * background[0] + survey.scaling.level + survey.scaling.scale * z
    values[distance > survey.block] = np.nan
    return values[::_COURSE_STRIDE, ::_COURSE_STRIDE]
