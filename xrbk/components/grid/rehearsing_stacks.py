"""This module rehearses the filling of a stack: it hides some dates behind other dates' gaps.

As in `rehearsing`, a few windows are drawn where the gaps are, here each with one run of dates. The
hidden values are filled by every candidate method. Their errors choose a blend of the candidates,
and fit the model of its standard error. Together those two are a `Verdict`.

A date is *unseen* in a window if it has no observed pixel there. Such a date errs as a whole, and
not pixel by pixel, so unseen dates get a verdict of their own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, Attrs
from xrbk.blocks.graph import Graph
from xrbk.chain.grid_parameters import GridParameters
from xrbk.components.grid.rehearsing import clear_of_sides, distances_to_sides, windows_at_gaps
from xrbk.components.grid.runs import Run
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.series import Series, at_least_two_by_two
from xrbk.components.grid.survey import SliceSurvey
from xrbk.field.scoring import Z_95
from xrbk.raster.dates import Calendar
from xrbk.raster.errors import ErrorModel
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import PriorShape
from xrbk.raster.rehearsal import (
    Trial,
    Verdict,
    best_blend,
    distance_class_counts,
    sample_of_mask,
    stand_in_gaps,
)
from xrbk.raster.stack import LINES, SERIES, USUAL_IN_TIME, Candidate, ResidualFill, Stack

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
)
# An unseen date's blend starts as half the prediction from the other dates, and half the lines.
_USUAL_FOR_UNSEEN = np.array([0.5 * (method in (CANDIDATES[0], LINES)) for method in CANDIDATES])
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

_DATES_IN_GROUP = 3  # consecutive dates that are hidden together, since gaps last in time
_HIDDEN_GROUPS = 0.35  # the share of such groups that are hidden
_LEAST_HIDDEN = 0.03  # of a date's pixels; a mask that covers less is made up with copies of itself


class Verdicts(NamedTuple):
    """These are the blends and the error models for the two kinds of date."""

    partly_seen: Verdict
    unseen: Verdict
    mostly_unseen: bool = False  # most of the real gaps lie in dates that saw nothing

    @classmethod
    def of(cls, parameters: GridParameters) -> Verdicts:
        """Return the verdicts in a stack's parameters."""
        partly_seen, unseen = parameters.verdicts
        return cls(partly_seen, unseen, parameters.mostly_unseen)

    @classmethod
    def unproven(cls, reason: str) -> Verdicts:
        """Return the defaults, for a stack that could not be rehearsed for this reason."""
        default = Verdict.unproven(len(CANDIDATES), USUAL_IN_TIME, reason)
        unseen = replace(default, weights=_USUAL_FOR_UNSEEN, error_model=_implied_error_times(1.0))
        return cls(_without_growth(default), unseen)

    def for_date(self, unseen: bool) -> tuple[dict[Candidate, float], ErrorModel]:
        """Return the candidates' weights, without the zeros, and the error model for a date."""
        verdict = self.unseen if unseen else self.partly_seen
        weighted = zip(CANDIDATES, verdict.weights, strict=True)
        return {method: weight for method, weight in weighted if weight}, verdict.error_model

    def attrs(self) -> Attrs:
        """Return the attributes of the verdict that applies to most of the gaps."""
        verdict = self.unseen if self.mostly_unseen else self.partly_seen
        return verdict.attrs(CANDIDATES)


class _DateTrial(NamedTuple):
    """This is the trial of one date in one window."""

    trial: Trial
    unseen: bool  # all of its observed pixels were hidden


def rehearse_stack(scene: Scene, all_series: Sequence[Series], label: str | None) -> Verdicts:
    """Choose the blends of `CANDIDATES` for a stack, and fit the models of their errors."""
    windows = windows_of_stack(scene, all_series)
    if not windows:
        return Verdicts.unproven("there are no gaps beside varying values")

    graph = Graph()
    tasks = []
    sample_size = _SAMPLE_SIZE // len(windows)
    for seed, (series, run, box) in enumerate(windows):
        to_sides = distances_to_sides(box, scene.shape)
        rehearse = partial(_trials, series, run.calendar, to_sides, sample_size, seed)
        patch = scene.read(graph, (*series.box_of(run.read), *box))
        tasks.append(graph.add("xrbk-rehearse", rehearse, patch))
    dates: list[_DateTrial] = list(itertools.chain(*graph.run(tasks, label)))
    partly_seen_trials = [date.trial for date in dates if not date.unseen]
    unseen_trials = [date.trial for date in dates if date.unseen]

    verdicts = Verdicts.unproven("too few values could be hidden")
    if partly_seen_trials:
        most_blended = 2 if scene.values.size > _LARGE_STACK else 3
        verdict = Verdict.of(partly_seen_trials, USUAL_IN_TIME, most_blended)
        verdicts = verdicts._replace(partly_seen=_without_growth(verdict))
    if unseen_trials:
        verdicts = verdicts._replace(unseen=_verdict_for_unseen(unseen_trials))
    return verdicts._replace(mostly_unseen=_gaps_are_mostly_in_unseen_dates(all_series))


def windows_of_stack(
    scene: Scene, all_series: Sequence[Series], most: int = _WINDOW_COUNTS[1]
) -> list[tuple[Series, Run, tuple[range, range]]]:
    """Draw at ``most`` so many windows where the gaps are, each in one run of one series."""
    runs = [(series, run) for series in all_series if series.scaling.scale for run in series.runs]
    run_surveys = [_survey_of_run(series, run) for series, run in runs]
    if not runs:
        return []
    _, first_run = runs[0]
    side, count = _side_and_count(scene, len(first_run.read), len(all_series))
    windows = windows_at_gaps(scene, run_surveys, side, min(count, most))
    return [(*runs[run_index], box) for run_index, box in windows]


def _survey_of_run(series: Series, run: Run) -> SliceSurvey:
    """Return a run's counts of gaps and of data, as if it were a slice, for placing the windows."""
    return series.surveys[0]._replace(
        scaling=series.scaling,
        gap_counts=np.sum([series.surveys[date].gap_counts for date in run.filled], axis=0),
        observed_counts=np.sum([series.surveys[date].observed_counts for date in run.read], axis=0),
    )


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


def _gaps_are_mostly_in_unseen_dates(all_series: Sequence[Series]) -> bool:
    """Return whether over half of the gaps to fill lie in slices that have no data at all."""
    surveys = [survey for series in all_series for survey in series.surveys]
    gap_counts = np.array([survey.gap_counts.sum() for survey in surveys])
    unseen = np.array([not survey.observed_counts.any() for survey in surveys])
    return bool(2 * gap_counts[unseen].sum() > gap_counts.sum())


def _without_growth(verdict: Verdict) -> Verdict:
    """Return the verdict with no further growth of the error beyond the rehearsed distances.

    A stack's error is a multiple of the one that its covariances imply, which grows by itself.
    """
    return replace(verdict, error_model=verdict.error_model._replace(growth=0.0))


def _implied_error_times(factor: float) -> ErrorModel:
    """Return the model that is a multiple of the error that the covariances between dates imply."""
    intercept_alone = np.append(math.log(factor), 0 * USUAL_IN_TIME[1:])
    return ErrorModel(intercept_alone, 0.0, 0.0)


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
    implied_errors = np.exp(surroundings[:, 1])
    # This factor would make the 95% intervals hold 95% of the hidden values.
    factor = np.quantile(abs(blend_errors) / implied_errors, 0.95) / Z_95 + 1e-6
    scales = np.concatenate([np.full(len(trial.errors), trial.scale) for trial in trials])
    rmse = float(np.sqrt(np.mean((blend_errors * scales) ** 2)))
    hidden_count = sum(trial.hidden_count for trial in trials)
    return Verdict(weights, _implied_error_times(factor**trust), hidden_count, rmse)


def _trials(
    series: Series,
    calendar: Calendar,
    to_sides: Sequence[Array],
    sample_size: int,
    seed: int,
    patch: Patch,
) -> list[_DateTrial]:
    """Hide some values of a window, fill them, and return a trial for each date that lost any."""
    rng = np.random.default_rng(seed)
    rows, columns = patch.shape
    truth = series.standardise(patch)  # it may have gained a row or a column
    seen = np.isfinite(truth[:, :rows, :columns])
    wanted, hidden = gaps_and_hidden(truth, patch, rng, seed)
    if not hidden.any():
        return []

    widths = np.resize(patch.widths, truth.shape[1])
    stack = Stack(np.where(at_least_two_by_two(hidden), np.nan, truth), calendar, widths)
    real_depths = _depth_counts(wanted, seen, patch.widths)
    trials = []
    for date in np.flatnonzero(hidden.any(axis=(1, 2))).tolist():
        residuals = stack.residuals(date)
        unseen = bool(residuals.gaps[0].all())
        scored = hidden[date]
        if not unseen:
            scored = scored & clear_of_sides(to_sides, residuals.distance[:rows, :columns])
        sample = sample_of_mask(scored, math.ceil(sample_size * scored.sum() / hidden.sum()), rng)
        predictions = [image[sample] for image in stack.filled(date, residuals, CANDIDATES)]
        errors = np.transpose(predictions - truth[date][sample])
        surroundings = stack.surroundings(date, residuals).at(*sample)
        trial = Trial(errors, surroundings, int(scored.sum()), real_depths, series.scaling.scale)
        trials.append(_DateTrial(trial, unseen))
    return trials


def gaps_and_hidden(
    truth: Array, patch: Patch, rng: np.random.Generator, draw: int
) -> tuple[Array, Array]:
    """Return a window's real gaps, and the values to hide, of which there may be none."""
    rows, columns = patch.shape
    seen = np.isfinite(truth[:, :rows, :columns])
    wanted = patch.wanted().reshape(-1, rows, columns)
    # Land in a sea's temperatures would otherwise pass for most of the gaps.
    passing_gaps = wanted & seen.any(axis=0)
    if passing_gaps.any():
        wanted = passing_gaps
    if not wanted.any():
        return wanted, wanted
    hidden = _values_to_hide(wanted, seen, rng, draw)
    return wanted, hidden & (hidden.sum() < seen.sum())


def _values_to_hide(gaps: Array, seen: Array, rng: np.random.Generator, draw: int) -> Array:
    """Return the observed values to hide, as (date, row, column).

    Each chosen group of consecutive dates takes the gaps of another such group, moved in space.
    That other group is drawn in proportion to the gaps of its middle date.
    """
    date_count = len(gaps)
    gap_counts = gaps.sum(axis=(1, 2))
    group_starts = np.arange(-rng.integers(_DATES_IN_GROUP), date_count, _DATES_IN_GROUP)
    hidden_group_count = math.ceil(_HIDDEN_GROUPS * len(group_starts))
    hidden = np.zeros_like(gaps)
    for start in rng.permutation(group_starts)[:hidden_group_count]:
        donor_middle = rng.choice(date_count, p=gap_counts / gap_counts.sum())
        donor_start = donor_middle - _DATES_IN_GROUP // 2
        shift = rng.integers(gaps.shape[1:])
        for date in range(max(start, 0), min(start + _DATES_IN_GROUP, date_count)):
            donor = (donor_start + date - start) % date_count
            hidden[date] = np.roll(gaps[donor], shift, (0, 1))
            if 0 < hidden[date].mean() < _LEAST_HIDDEN:
                hidden[date] = stand_in_gaps(hidden[date], seen[date], rng, draw)
    return hidden & seen


def _depth_counts(gaps: Array, seen: Array, widths: Array) -> Array:
    """Count the partly seen dates' gaps in each octave of distance from their date's data."""
    by_date = []
    for date_gaps, date_seen in zip(gaps, seen, strict=True):
        depths = distances(date_seen, widths)[date_gaps & date_seen.any()]
        by_date.append(distance_class_counts(np.log(depths)))
    return np.sum(by_date, axis=0)
