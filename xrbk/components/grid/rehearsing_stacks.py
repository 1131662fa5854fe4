"""This module rehearses the filling of a stack: it hides some dates behind other dates' gaps.

As in `rehearsing`, a few windows are drawn where the gaps are, here each with one run of dates. The
hidden values are filled by every candidate method. Their errors choose a blend of the candidates,
and fit the model of its standard error. Together those two are a `Verdict`.

A date is *unseen* if it has no observed pixel in the scene, or in a trial, in the window. Such a
date errs as a whole, and not pixel by pixel, so unseen dates get a verdict of their own, from
windows in which whole dates are hidden. Unlike series, such as a sensor's bands, are rehearsed
apart.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Attrs
from xrbk.blocks.graph import Graph
from xrbk.chain.grid_parameters import GridParameters
from xrbk.components.grid.groups import group_textures, groups_of
from xrbk.components.grid.rehearsing import distances_to_sides, windows_at_gaps
from xrbk.components.grid.runs import Run
from xrbk.components.grid.scene import Scene
from xrbk.components.grid.series import Series
from xrbk.components.grid.stack_trials import TrialPlan, trials_in_window
from xrbk.field.scoring import Z_95
from xrbk.raster.course import Course, fit_course
from xrbk.raster.errors import ErrorModel
from xrbk.raster.hiding_dates import FOLDS
from xrbk.raster.pyramid import PriorShape
from xrbk.raster.rehearsal import Trial, Verdict, best_blend, varying_pixels
from xrbk.raster.stack import COURSE, LINES, SERIES, Candidate, ResidualFill
from xrbk.raster.stack_errors import PLACE_TERMS, USUAL_IN_TIME

# The candidates, like all the constants here, were set by judgement. A `ResidualFill` predicts from
# the other dates, and fills the residuals under its prior. The first serves without a rehearsal.
_SOFT = PriorShape(1.5, 0.5, 0.5, 1)
_SHARP = PriorShape(0.3, 1, 0.5)
CANDIDATES: tuple[Candidate, ...] = (
    ResidualFill(_SOFT),
    ResidualFill(_SOFT, 12),  # the residuals fade to their mean over 12 pixels
    ResidualFill(_SHARP),
    ResidualFill(PriorShape(0.1, 0, 0, 2)),
    SERIES,  # each pixel is kriged along time alone
    PriorShape(0.005, 0, 0),  # the date is filled in space alone
    LINES,  # each pixel is interpolated linearly in time
    COURSE,
)
# An unseen date's blend starts as these shares of the prediction from the other dates, the lines
# and the smooth course.
_SHARES_FOR_UNSEEN = {CANDIDATES[0]: 0.25, LINES: 0.25, COURSE: 0.5}
_USUAL_FOR_UNSEEN = np.array([_SHARES_FOR_UNSEEN.get(method, 0) for method in CANDIDATES])
_PLACE_POWER = 0.7  # an unseen date's error goes with this power of a pixel's usual residuals
_BEYOND_ALL = 20.0  # a log distance. Whole dates are rehearsed as far from data as can be
_PRIOR_DATES = 5  # rehearsed unseen dates that count as much as that blend and its implied error

# The size of a rehearsal. The pairs are the least and the most.
_SIDE = 160  # of a window, in pixels
_SMALL_SLICE = 2**16  # pixels; such a slice is rehearsed whole
_REHEARSED_SHARE = 0.12  # of the stack's values
_REHEARSED_VALUES = (3_000_000, 10_000_000)
_WINDOW_COUNTS = (4, 16)
_MOST_REPEATS = 6  # windows for each series, where they are whole slices
_SAMPLE_SIZE = 40_000  # hidden pixels whose errors are kept, from all the windows
_LARGE_STACK = 2**23  # values; beyond it a third candidate costs more than it gains
_WHOLE_DATES_SIDE = 64  # of a window in which whole dates are hidden
_LEAST_WINDOWS_OF_GROUP = 2
_MOST_SERIES_APART = 4  # up to so many are each rehearsed alone, and more in groups of like texture


class Verdicts(NamedTuple):
    """These are the blends and the error models for the two kinds of date."""

    partly_seen: Verdict
    unseen: Verdict
    mostly_unseen: bool = False  # most of the real gaps lie in dates that saw nothing
    course: Course | None = None

    @classmethod
    def of(cls, parameters: GridParameters) -> list[Verdicts]:
        """Return the verdicts of each group of series in a stack's parameters."""
        pairs = zip(parameters.verdicts[::2], parameters.verdicts[1::2], strict=True)
        courses = parameters.courses or [None] * len(parameters.textures)
        return [
            cls(partly_seen, unseen, parameters.mostly_unseen, course)
            for (partly_seen, unseen), course in zip(pairs, courses, strict=True)
        ]

    @classmethod
    def unproven(cls, reason: str) -> Verdicts:
        """Return the defaults, for a stack that could not be rehearsed for this reason."""
        default = Verdict.unproven(len(CANDIDATES), USUAL_IN_TIME, reason)
        unseen = replace(default, weights=_USUAL_FOR_UNSEEN, error_model=_implied_error_times(1.0))
        return cls(default, unseen)

    def for_date(self, unseen: bool) -> tuple[dict[Candidate, float], ErrorModel]:
        """Return the candidates' weights, without the zeros, and the error model for a date."""
        verdict = self.unseen if unseen else self.partly_seen
        weighted = zip(CANDIDATES, verdict.weights, strict=False)
        return {method: weight for method, weight in weighted if weight}, verdict.error_model

    def attrs(self) -> Attrs:
        """Return the attributes of the verdict that applies to most of the gaps."""
        verdict = self.unseen if self.mostly_unseen else self.partly_seen
        return verdict.attrs(CANDIDATES)


def verdicts_for(series: Series, parameters: GridParameters) -> Verdicts:
    """Return the verdicts of the group that a series is most like."""
    (group,) = groups_of([series.survey], parameters.textures)
    return Verdicts.of(parameters)[group]


class StackWindow(NamedTuple):
    """This is a window that is rehearsed: a box of one run of one series."""

    series: Series
    run: Run
    box: tuple[range, range]

    def read(self, graph: Graph, scene: Scene) -> TaskRef:
        """Add the task that gives its patch."""
        return scene.read(graph, (*self.series.box_of(self.run.read), *self.box))


def rehearse_stack(
    scene: Scene, all_series: Sequence[Series], for_model: bool, label: str | None
) -> GridParameters:
    """Choose the blends of `CANDIDATES` for each group of series, and fit their errors' models."""
    surveys = [series.survey for series in all_series]
    textures = group_textures(surveys, apart_up_to=_MOST_SERIES_APART)
    groups = groups_of(surveys, textures)
    graph = Graph()
    needs_courses = for_model or _share_in_unseen_dates(all_series) > 0
    courses = []
    tasks_by_group = []
    for group in range(len(textures)):
        members = list(itertools.compress(all_series, groups == group))
        course = _course_of(members) if needs_courses else None
        courses += [course] if course else []
        tasks_by_group.append(_trial_tasks(graph, scene, members, course, len(textures)))
    results = iter(graph.run(list(itertools.chain(*tasks_by_group)), label))

    verdicts: list[Verdict] = []
    for tasks in tasks_by_group:
        dates = [date for _ in tasks for date in next(results)]
        reason = (
            "too few values could be hidden" if tasks else "there are no gaps beside varying values"
        )
        partly_seen, unseen, *_ = Verdicts.unproven(reason)
        partly_seen_trials = [date.trial for date in dates if not date.unseen]
        unseen_trials = [date.trial for date in dates if date.unseen]
        if partly_seen_trials:
            most_blended = 2 if scene.values.size > _LARGE_STACK else 3
            partly_seen = Verdict.of(partly_seen_trials, USUAL_IN_TIME, most_blended)
        if unseen_trials:
            unseen = _verdict_for_unseen(unseen_trials)
        verdicts += [partly_seen, unseen]
    mostly_unseen = _share_in_unseen_dates(all_series) > 0.5
    return GridParameters(
        "stack", tuple(verdicts), mostly_unseen, textures=textures, courses=tuple(courses)
    )


def _course_of(members: Sequence[Series]) -> Course:
    """Fit the smooth course of a group to its fullest series."""
    fullest = max(
        members, key=lambda series: (series.scaling.scale > 0, series.survey.observed_counts.sum())
    )
    return fit_course(*fullest.sample())


def _trial_tasks(
    graph: Graph, scene: Scene, members: Sequence[Series], course: Course | None, group_count: int
) -> list[TaskRef]:
    """Add the trials of one group of series. All the groups share the cost."""
    side, count = _side_and_count(scene, len(members[0].runs[0].read), len(members))
    count = max(count // group_count, min(count, _LEAST_WINDOWS_OF_GROUP))
    share_unseen = _share_in_unseen_dates(members)
    windows_by_kind = {
        False: windows_of_stack(scene, members, side, count if share_unseen < 1 else 1),
        True: windows_of_stack(scene, members, _WHOLE_DATES_SIDE, FOLDS) if share_unseen else [],
    }
    tasks = []
    for whole_dates, windows in windows_by_kind.items():
        for seed, window in enumerate(windows):
            plan = TrialPlan(
                window.series,
                window.run.calendar,
                course,
                distances_to_sides(window.box, scene.shape),
                scene.reach,
                whole_dates,
                _SAMPLE_SIZE // len(windows),
                seed,
            )
            trials = partial(trials_in_window, CANDIDATES, plan)
            tasks.append(graph.add("xrbk-rehearse", trials, window.read(graph, scene)))
    return tasks


def windows_of_stack(
    scene: Scene, all_series: Sequence[Series], side: int, count: int
) -> list[StackWindow]:
    """Draw so many windows where the gaps are."""
    runs = [(series, run) for series in all_series if series.scaling.scale for run in series.runs]
    run_surveys = [series.pooled_survey(run.read, run.filled) for series, run in runs]
    windows = []
    for run_index, box in windows_at_gaps(scene, run_surveys, side, count) if runs else []:
        series, run = runs[run_index]
        windows.append(StackWindow(series, series.run_in_box(run, box, scene.shape), box))
    return windows


def usual_windows(scene: Scene, all_series: Sequence[Series], most: int) -> list[StackWindow]:
    """Draw windows of the size that a rehearsal has, but at ``most`` so many."""
    side, count = _side_and_count(scene, len(all_series[0].runs[0].read), len(all_series))
    return windows_of_stack(scene, all_series, side, min(count, most))


def _side_and_count(scene: Scene, dates_in_run: int, series_count: int) -> tuple[int, int]:
    """Return the side of the windows, in pixels, and how many of them are rehearsed."""
    is_small = math.prod(scene.shape) <= _SMALL_SLICE
    side = max(scene.shape) if is_small else _SIDE
    values_in_window = math.prod(min(side, size) for size in scene.shape) * dates_in_run
    rehearsed_values = np.clip(_REHEARSED_SHARE * scene.values.size, *_REHEARSED_VALUES)
    count = round(np.clip(rehearsed_values / values_in_window, *_WINDOW_COUNTS))
    if is_small:
        count = min(count, _MOST_REPEATS * series_count)
    return side, count


def _share_in_unseen_dates(all_series: Sequence[Series]) -> float:
    """Return the share of the gaps to fill that lie in slices that have no data at all."""
    surveys = [survey for series in all_series if series.scaling.scale for survey in series.surveys]
    gap_counts = np.array([survey.gap_counts.sum() for survey in surveys])
    unseen = np.array([not survey.observed_counts.any() for survey in surveys], bool)
    return float(gap_counts[unseen].sum() / max(gap_counts.sum(), 1))


def _implied_error_times(factor: float) -> ErrorModel:
    """Return the model that is a multiple of the error that the covariances imply at each place."""
    coefficients = np.zeros(len(USUAL_IN_TIME))
    coefficients[0] = math.log(factor)
    coefficients[list(PLACE_TERMS)] = _PLACE_POWER
    return ErrorModel(coefficients, _BEYOND_ALL, 0.0)


def _verdict_for_unseen(trials: Sequence[Trial]) -> Verdict:
    """Return the verdict from the trials of dates that were hidden whole.

    Each is one independent error, however many pixels it has. So the blend moves at most halfway
    from the usual one, and only a factor on the error is learnt. Both shrink where dates are few.
    """
    errors = np.vstack([trial.errors for trial in trials])  # (pixel, candidate)
    surroundings = np.vstack([trial.predictors for trial in trials])
    trust = len(trials) / (len(trials) + _PRIOR_DATES)
    equal_weights = np.ones(len(errors)) / len(errors)
    best = best_blend(errors, equal_weights, 2)
    weights = _USUAL_FOR_UNSEEN + trust / 2 * (best - _USUAL_FOR_UNSEEN)

    blend_errors = errors @ weights
    implied_errors = np.exp(_implied_error_times(1.0).log_error_at(surroundings))
    # This factor would make the 95% intervals hold 95% of the hidden values.
    ratios = (abs(blend_errors) / implied_errors)[varying_pixels(trials)]
    factor = np.quantile(ratios, 0.95) / Z_95 + 1e-6
    scales = np.concatenate([np.full(len(trial.errors), trial.scale) for trial in trials])
    rmse = float(np.sqrt(np.mean((blend_errors * scales) ** 2)))
    hidden_count = sum(trial.hidden_count for trial in trials)
    return Verdict(weights, _implied_error_times(factor**trust), hidden_count, rmse)
