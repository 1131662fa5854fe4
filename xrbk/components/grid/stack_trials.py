"""This module runs the trials in one window of a stack: it hides values, and records their errors.

Each date that loses values gives one `Trial`. Besides the distance to the date's data, its hidden
values are compared with the real gaps in three traits: how often their pixel is seen, how many
dates lie between them and its nearest sighting, and whether the date's data enclose them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.grid.rehearsing import clear_of_sides
from xrbk.components.grid.scene import Patch
from xrbk.components.grid.series import Series, at_least_two_by_two
from xrbk.raster.course import Course
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import distances
from xrbk.raster.hiding import enclosed, sample_of_mask
from xrbk.raster.hiding_dates import (
    TRAIT_CLASS_COUNT,
    dates_to_hide,
    how_long_classes,
    how_often_classes,
    values_to_hide,
)
from xrbk.raster.rehearsal import DISTANCE_CLASS_COUNT, Trait, Trial, distance_class_counts, varying
from xrbk.raster.stack import Candidate, Stack
from xrbk.raster.stack_errors import StackErrors


class TrialPlan(NamedTuple):
    """This is what the trials of one window need to know, besides its patch."""

    series: Series
    calendar: Calendar
    course: Course | None
    to_sides: Sequence[Array]  # see `rehearsing.distances_to_sides`
    reach: float  # the distance from data up to which gaps are wanted
    whole_dates: bool  # these are hidden, and not copies of the gaps
    sample_size: int
    seed: int


class DateTrial(NamedTuple):
    """This is the trial of one date in one window."""

    trial: Trial
    unseen: bool  # all of its observed pixels were hidden


def trials_in_window(
    candidates: Sequence[Candidate], plan: TrialPlan, patch: Patch
) -> list[DateTrial]:
    """Hide some values of a window, fill them, and return a trial for each date that lost any."""
    rng = np.random.default_rng(plan.seed)
    truth = plan.series.standardise(patch)
    rows, columns = patch.shape  # the truth may have gained a row or a column
    seen = np.isfinite(truth[:, :rows, :columns])
    gaps = passing_gaps(seen, patch)
    if plan.whole_dates:
        hidden = dates_to_hide(seen, plan.seed)
    else:
        hidden = hidden_like_gaps(gaps, seen, rng, plan.seed)
    if not 0 < hidden.sum() < seen.sum():
        return []

    widths = np.resize(patch.widths, truth.shape[1])
    stack = Stack(
        np.where(at_least_two_by_two(hidden), np.nan, truth),
        plan.calendar,
        widths,
        course=plan.course,
    )
    stack_errors = StackErrors(stack)
    left = seen & ~hidden
    how_often = how_often_classes(seen)
    how_long = how_long_classes(left)
    real_depths, *real_traits = _real_gap_counts(gaps, seen, how_often, patch.widths, plan.reach)
    eligible = hidden & patch.like_wanted(seen)
    sampled_share = plan.sample_size / max(eligible.sum(), 1)

    trials = []
    for date in np.flatnonzero(eligible.any(axis=(1, 2))).tolist():
        residuals = stack.residuals(date)
        unseen = not left[date].any()
        is_enclosed = enclosed(left[date])
        scored = eligible[date]
        if not unseen:
            distance = residuals.distance[:rows, :columns]
            is_fair = clear_of_sides(plan.to_sides, distance) | ~is_enclosed
            scored = scored & is_fair & (distance <= plan.reach)
        sample = sample_of_mask(scored, math.ceil(sampled_share * scored.sum()), rng)
        images = stack.filled(date, residuals, candidates)
        predictions = [image[sample] for image in images]
        classes = (how_often[sample], how_long[date][sample], is_enclosed[sample].astype(int))
        trial = Trial(
            errors=np.transpose(predictions - truth[date][sample]),
            predictors=stack_errors.surroundings(date, residuals).at(*sample),
            hidden_count=int(scored.sum()),
            real_gap_counts=real_depths,
            scale=plan.series.scaling.scale,
            varies=varying(truth[date], *sample),
            traits=tuple(map(Trait, classes, real_traits)),
        )
        trials.append(DateTrial(trial, unseen))
    return trials


def passing_gaps(seen: Array, patch: Patch) -> Array:
    """Return a window's gaps at the pixels that some date saw, or all its gaps if there are none.

    Land in a sea's temperatures would otherwise pass for most of the gaps.
    """
    gaps = patch.wanted().reshape(seen.shape)
    passing = gaps & seen.any(axis=0)
    return passing if passing.any() else gaps


def hidden_like_gaps(gaps: Array, seen: Array, rng: np.random.Generator, draw: int) -> Array:
    """Return the values to hide behind copies of the gaps. There may be none, but never all."""
    if not gaps.any():
        return gaps
    hidden = values_to_hide(gaps, seen, rng, draw)
    return hidden & (hidden.sum() < seen.sum())


def _real_gap_counts(
    gaps: Array, seen: Array, how_often: Array, widths: Array, reach: float
) -> list[Array]:
    """Count the partly seen dates' gaps in each class of distance, and then of each trait."""
    how_long = how_long_classes(seen)
    depth_counts = np.zeros(DISTANCE_CLASS_COUNT)
    trait_counts = np.zeros((3, TRAIT_CLASS_COUNT))
    for date in np.flatnonzero(seen.any(axis=(1, 2)) & gaps.any(axis=(1, 2))):
        distance = distances(seen[date], widths)
        wanted = gaps[date] & (distance <= reach)
        depth_counts += distance_class_counts(np.log(distance[wanted]))
        traits = (how_often, how_long[date], enclosed(seen[date]))
        trait_counts += [np.bincount(trait[wanted], None, TRAIT_CLASS_COUNT) for trait in traits]
    return [depth_counts, *trait_counts]
