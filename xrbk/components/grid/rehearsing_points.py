"""This module draws the windows in which points are rehearsed. See `raster.point_rehearsal`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.progress import stage
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.point_survey import PointSurvey, stated_variances, without_margins
from xrbk.components.grid.rehearsing import distances_to_sides, windows_by_chance
from xrbk.components.grid.statistics import GridReduction
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.correlation import ErrorImage
from xrbk.raster.point_rehearsal import PointVerdict, rehearse_points
from xrbk.raster.point_trial import PointTrial

# The size of a rehearsal trades its time against its noise. These were set by judgement, and the
# pairs are the least and the most.
_REHEARSED_SHARE = 0.25  # of the nodes
_REHEARSED_NODES = (300_000, 800_000)
_WINDOW_COUNTS = (3, 16)
_MOST_REPEATS = 4  # times that a small grid is rehearsed over
_SIDES = (160, 256)  # the real swaths of benchmarks/points.py had a say in the second
_SIDE_IN_DEPTHS = 8
_SIDE_IN_BLOCKS = 20
_LARGE_GRID = 2**22  # nodes; beyond it a third prior costs more than it gains


def rehearse(
    reduction: GridReduction, surveys: Sequence[PointSurvey], label: str | None
) -> tuple[PointVerdict, list[ErrorImage]]:
    """Choose the priors and fit the errors, for all the slices together."""
    if not any(survey.scaling.scale for survey in surveys):
        return PointVerdict.unproven("the values do not vary"), []
    trials = [trial for _, _, trial in draw_trials(reduction, surveys)]
    with stage(label):
        return rehearse_points(trials, most_blended(reduction))


def most_blended(reduction: GridReduction) -> int:
    """Return the number of priors that may be blended."""
    return 2 if reduction.nodes.size * reduction.slices.count > _LARGE_GRID else 3


def draw_trials(
    reduction: GridReduction, surveys: Sequence[PointSurvey], least_count: int = 0
) -> list[tuple[int, Box, PointTrial]]:
    """Return the trials, each after the position of its slice and its box."""
    nodes = reduction.nodes
    varying = [survey for survey in surveys if survey.scaling.scale]
    if not varying:
        return []
    side, count = _side_and_count(nodes.shape, varying)
    # A window's chance goes with the area that has data, more than with their number.
    chances = np.array([np.sqrt(s.occupied) * bool(s.scaling.scale) for s in surveys])
    windows = windows_by_chance(chances, nodes.shape, side, max(count, least_count))
    graph = Graph()
    tasks = [
        reduction.task(graph, "xrbk-rehearse", position, box, _in_order)
        for position, box in windows
    ]
    trials = []
    for seed, ((position, box), (sums, barrier)) in enumerate(
        zip(windows, graph.run(tasks), strict=True)
    ):
        survey = surveys[position]
        stated = stated_variances(reduction.spec.terms.noise, sums.counts, sums.means.weight)
        by_row, by_column = distances_to_sides(box, nodes.shape)
        trial = PointTrial(
            sums,
            survey.factors(sums),
            stated / survey.scaling.scale**2,
            survey.standardising,
            survey.scaling.scale,
            widths=nodes.widths[box[0].start : box[0].stop + 1],
            barrier=barrier,
            to_sides=np.minimum(by_row[:, None], by_column),
            mapped=without_margins(nodes, box),
            block=survey.block,
            seed=seed,
        )
        trials.append((position, box, trial))
    return trials


def _side_and_count(shape: tuple[int, int], surveys: Sequence[PointSurvey]) -> tuple[int, int]:
    """Return the side of the windows, which hold enough points and real gaps, and their number."""
    wanted = [max(_SIDE_IN_DEPTHS * s.depth, _SIDE_IN_BLOCKS * s.block) for s in surveys]
    side = int(np.clip(np.median(wanted), *_SIDES))
    if math.prod(shape) <= 2 * side**2:
        side = max(side, min(max(shape), 3 * _SIDES[1]))
    total = math.prod(shape) * len(surveys)
    rehearsed = min(np.clip(_REHEARSED_SHARE * total, *_REHEARSED_NODES), _MOST_REPEATS * total)
    in_window = math.prod(min(side, size) for size in shape)
    return side, round(np.clip(rehearsed / in_window, *_WINDOW_COUNTS))


def _in_order(sums: CellSums, barrier: Array | None) -> tuple[CellSums, Array | None]:
    """Return a window's sums row by row, so that the points' order decides nothing."""
    return sums.subset(np.argsort(np.ravel_multi_index(sums.cells, sums.shape))), barrier
