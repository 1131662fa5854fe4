"""This module predicts each step of points with ``time=`` from the other steps, on a whole lattice.

The steps of each series are cut into `runs`. A run's *pattern* P is the grid model of all its
points together, each less its step's offset o. The *background* of a step is

    m = o + (1 - u) × the prediction of `raster.other_steps` + u P,

where u rises to one far from the points of all the steps. So the windows agree there, and m takes
over the pattern's crown, lakes and poles. Its excess variance gains the pattern's own.

Both are in the units of the run's pattern, and are held as (2, slice, y, x).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Window, blended_chunks, gather
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.layout import Layout
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.point_caps import caps_of
from xrbk.components.grid.point_survey import PointSurvey
from xrbk.components.grid.runs import Run, cut_into_runs
from xrbk.components.grid.statistics import GridReduction
from xrbk.components.grid.step_sums import offsets_of_steps
from xrbk.components.grid.step_surveys import own_shares
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import distances, smooth_step
from xrbk.raster.node_system import Smoothing
from xrbk.raster.other_steps import StepPoints, StepWindow

# These were set by judgement. A window holds dozens of steps, so it is smaller than a slice's.
_CORE = 512
_HALO = 32
_MARGIN = 32
_PATTERN_TAKES_OVER = (4, 24)  # between so many nodes from any points, which is within the halo
_AT_POLE = (1, 6)  # and between so many rows from a pole


class StepRun(NamedTuple):
    """This is a `Run` of one series. Its arrays have an entry for each step that is read."""

    run: Run
    positions: Array  # of the steps among the slices
    offsets: Array

    @property
    def filled(self) -> list[int]:
        """The indices of the steps whose results are kept."""
        return [self.run.read.index(date) for date in self.run.filled]


def runs_of_steps(
    reduction: GridReduction, positions: Array, calendar: Calendar
) -> Iterator[StepRun]:
    """Yield the runs of the series whose steps are the slices at these positions."""
    counts = reduction.counts.used[positions]
    for run in cut_into_runs(calendar.times, calendar.period, counts, reduction.nodes.size):
        read = list(run.read)
        offsets = offsets_of_steps(reduction, positions[read].tolist())
        shares = own_shares(counts[read] * np.isfinite(offsets))
        is_telling = shares >= min(0.5, shares.max() / 2)
        from_others = run.calendar.krige_series(np.where(is_telling, offsets, np.nan))[0]
        offsets = from_others + shares * np.nan_to_num(offsets - from_others)
        yield StepRun(run, positions[read], offsets)


@dataclass(frozen=True, eq=False)
class Background:
    """This makes the backgrounds of all the steps."""

    reduction: GridReduction
    runs: Sequence[StepRun]
    surveys: Sequence[PointSurvey]  # of each run's pattern
    smoothing: Smoothing

    def scalings(self) -> Array:
        """Return each slice's level and scale, which turn m into the data's units."""
        table = np.zeros((self.reduction.slices.count, 2))
        for run, survey in zip(self.runs, self.surveys, strict=True):
            filled = run.positions[run.filled]
            table[filled, 0] = np.nan_to_num(survey.scaling.level) + run.offsets[run.filled]
            table[filled, 1] = survey.scaling.scale or 1
        return table

    def planes(self, patterns: da.Array) -> da.Array:
        """Return m and its excess variance. ``patterns`` has P and its error, as (2, run, y, x)."""
        nodes = self.reduction.nodes
        layout = Layout(nodes.shape, nodes.wraps, nodes.floors, _CORE, _HALO, _MARGIN)
        chunks = normalize_chunks(_CORE, nodes.shape)
        graph = Graph()
        tasks_by_slice = {}
        for number, run in enumerate(self.runs):
            task = partial(self._window_task, graph, patterns, number)
            windows = itertools.product(*layout.spans())
            blocks = blended_chunks(graph, windows, task, 2 * len(run.filled), chunks)
            for index, position in enumerate(run.positions[run.filled].tolist()):
                cut = partial(_one_step, index)
                tasks_by_slice[position] = [graph.add("xrbk-step", cut, block) for block in blocks]
        tasks = [task for position in sorted(tasks_by_slice) for task in tasks_by_slice[position]]
        return graph.array(tasks, ((2,), (1,) * len(tasks_by_slice), *chunks), np.float32)

    def run_of(self, position: int) -> int:
        """Return the number of the run that fills a slice."""
        return next(n for n, run in enumerate(self.runs) if position in run.positions[run.filled])

    def without(
        self, graph: Graph, position: int, box: Box, kept: CellSums, barrier: Array | None
    ) -> TaskRef:
        """Add the task that gives a step's m in a box, if it had only the ``kept`` sums there."""
        number = self.run_of(position)
        run = self.runs[number]
        index = run.positions.tolist().index(position)
        steps = self._points_tasks(graph, number, box)
        survey = self.surveys[number]
        steps[index] = graph.share(_points(survey, run.offsets[index], kept, barrier))
        predict = partial(_one_mean, self._frame(number, box), index)
        return graph.add("xrbk-rehearse", predict, *steps)

    def _frame(self, number: int, box: Box) -> partial[StepWindow]:
        """Return a run's `StepWindow` over a box of cells, but for its points and barrier."""
        rows, columns = box
        return partial(
            StepWindow,
            calendar=self.runs[number].run.calendar,
            shape=(len(rows) + 1, len(columns) + 1),
            widths=self.reduction.nodes.widths[rows.start : rows.stop + 1],
            smoothing=self.smoothing,
        )

    def _points_tasks(self, graph: Graph, number: int, box: Box) -> list[TaskRef]:
        """Add a task for each step of a run, which gives its `_points` in a box."""
        run = self.runs[number]
        survey = self.surveys[number].without_counts()
        return [
            self.reduction.task(
                graph, "xrbk-points", position, box, partial(_points, survey, offset)
            )
            for position, offset in zip(run.positions.tolist(), run.offsets, strict=True)
        ]

    def _window_task(
        self, graph: Graph, patterns: da.Array, number: int, window: Window
    ) -> TaskRef:
        """Add the tasks that give the planes of a run's steps in one window."""
        rows, columns = window
        box = (rows.read, columns.read)
        pattern = gather(graph, patterns, (range(2), (number,), rows.output, columns.output))
        at_pole = _shares_at_poles(self.reduction.nodes, rows.output)
        filled = self.runs[number].filled
        predict = partial(_window_planes, self._frame(number, box), filled, window, at_pole)
        return graph.add("xrbk-steps", predict, pattern, *self._points_tasks(graph, number, box))


_Step = tuple[StepPoints, Array | None]  # with the window's barrier


def _points(survey: PointSurvey, offset: float, sums: CellSums, barrier: Array | None) -> _Step:
    """Return a step's points less its offset, standardised as its run's pattern is."""
    standardising = survey.standardising
    level = standardising.offset + offset * standardising.loadings[0]
    return StepPoints.of(sums, survey.factors(sums), standardising._replace(offset=level)), barrier


def _window_of(frame: partial[StepWindow], steps: Sequence[_Step]) -> StepWindow:
    """Return the window that has these steps."""
    points, barriers = zip(*steps, strict=True)
    return frame(steps=points, barrier=barriers[0])


def _one_mean(frame: partial[StepWindow], index: int, *steps: _Step) -> Array:
    """Return one step's prediction from the others."""
    return _window_of(frame, steps).predicted([index]).mean[0]


def _shares_at_poles(nodes: Nodes, rows: range) -> Array:
    """Return the least u of each of these rows, as (row, 1). Only P has one value at a pole."""
    shares = np.zeros(len(rows))
    for cap in caps_of(nodes):
        shares = np.maximum(shares, 1 - smooth_step(cap.radii(np.array(rows)), *_AT_POLE))
    return shares[:, None]


def _window_planes(
    frame: partial[StepWindow],
    filled: Sequence[int],
    window: Window,
    at_pole: Array,
    pattern: Array,
    *steps: _Step,
) -> Array:
    """Return m and then the excess variance for each step to fill, without the halo."""
    inner = tuple(span.inner for span in window)
    step_window = _window_of(frame, steps)
    prediction = step_window.predicted(filled)
    far_mean, error = np.nan_to_num(pattern[:, 0])
    is_covered = prediction.is_covered[inner]
    distance = distances(prediction.is_covered, step_window.widths)[inner]
    share = np.maximum(smooth_step(distance, *_PATTERN_TAKES_OVER), at_pole)
    among_points = np.median(error[is_covered]) if is_covered.any() else 0
    of_pattern = np.maximum(error**2 - among_points**2, 0) * smooth_step(distance, 0, 4)

    planes = np.empty((len(filled), 2, *distance.shape), np.float32)
    for number in range(len(filled)):
        mean = prediction.mean[number][inner]
        excess = prediction.excess_variance[number][inner]
        planes[number, 0] = mean + share * (far_mean - mean)
        planes[number, 1] = np.maximum((1 - share) * excess, of_pattern)
    return planes.reshape(-1, *distance.shape)


def _one_step(index: int, block: Array) -> Array:
    """Return one step of a run's chunk, as (2, 1, row, column)."""
    return block[2 * index : 2 * index + 2, None]
