"""This module rehearses the filling of a scene whose slices are filled one by one.

A *rehearsal* is a cross-validation in which the held-out pixels are shaped like the real gaps. A
few square windows are drawn where the gaps are. In each, a *trial* hides observed pixels behind
stand-ins for the gaps, fills them under each candidate prior, and records the errors. From the
trials of each group of like slices, `Verdict.of` chooses a blend of the candidates and fits the
model of its standard error.

The *depth* of the gaps is their distance from data. The rehearsal of a stack places its windows
with the functions here too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef
from scipy import ndimage

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Box
from xrbk.components.grid.depths import BasisFit, are_wide
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.survey import GAP_BLOCK, Scaling, SliceSurvey
from xrbk.raster.errors import USUAL_WITH_FILL, Surroundings
from xrbk.raster.floors import FAR, distances
from xrbk.raster.hiding import enclosed, hidden_like, sample_of_mask
from xrbk.raster.pyramid import PriorShape, Pyramid
from xrbk.raster.rehearsal import Trait, Trial, Verdict, distance_class_counts, varying

# These priors were chosen on the tuning windows of benchmarks/windows.py. The first serves where
# there can be no rehearsal.
CANDIDATES = (
    PriorShape(0.3, 1, 0.5),  # follows the grain, at a middling tension
    PriorShape(0.03, 1, 0.5),  # the same, but smoother
    PriorShape(1.5, 1, 0.5, 1),  # the same, for rough and noisy images
    PriorShape(0.002, 0, 0),  # nearly a thin plate
    PriorShape(0.01, 0, 0, 2),  # nearly a thin plate, through blurred data
    PriorShape(0.002, 0, 0, -1),  # smoother than a thin plate
)
# A quick pyramid starts the others from this one. It must do so in the trials and in the fill
# alike, since a candidate keeps some of the character of its start.
_MIDDLE = 1

# The size of a rehearsal trades its time against its noise. These were set by judgement, and the
# pairs are the least and the most.
_REHEARSED_SHARE = 0.25  # of the scene's pixels
_REHEARSED_PIXELS = (600_000, 2_000_000)
_WINDOW_COUNTS = (3, 24)
_MOST_REPEATS = 8  # times that a small scene is rehearsed over
_SIDE_IN_DEPTHS = 10  # a window's side, over the depth of the gaps
_SIDES = (256, 1024)  # pixels
_SMALL_SLICE = 450_000  # pixels; such a slice is rehearsed whole, up to the widest side
_SAMPLE_SIZE = 40_000  # hidden pixels whose errors are kept, from all the windows
_WIDE_GAP_SHARE = 0.25  # of a window's side: so far from data, a gap outgrows any window
_CLEARANCE_IN_DEPTHS = 2  # how far a hidden pixel must lie from its window's sides


def rehearse(
    scene: Scene, surveys: Sequence[SliceSurvey], groups: Array, label: str | None
) -> tuple[Verdict, ...]:
    """Choose the blend of `CANDIDATES` for each group of slices, and fit the model of its errors.

    ``groups`` has each slice's group, and those are numbered from zero.
    """
    graph = Graph()
    group_count = max(groups) + 1
    tasks_by_group = [
        _trial_tasks(graph, scene, surveys, np.flatnonzero(groups == group), group_count)
        for group in range(group_count)
    ]
    trials = iter(graph.run(list(itertools.chain(*tasks_by_group)), label))
    most_blended = 2 if scene.is_large else 3
    no_trials = Verdict.unproven(
        len(CANDIDATES), USUAL_WITH_FILL, "there are no gaps beside varying values"
    )
    return tuple(
        Verdict.of([next(trials) for _ in tasks], USUAL_WITH_FILL, most_blended)
        if tasks
        else no_trials
        for tasks in tasks_by_group
    )


def _trial_tasks(
    graph: Graph, scene: Scene, surveys: Sequence[SliceSurvey], positions: Array, group_count: int
) -> list[TaskRef]:
    """Add the trials for the slices at these positions. All the groups share the cost."""
    members = [surveys[position] for position in positions]
    side = window_side(scene, members)
    count = max(window_count(scene, side) // group_count, _WINDOW_COUNTS[0])
    with_basis = are_wide(scene, members)
    tasks = []
    for seed, (member, box) in enumerate(windows_at_gaps(scene, members, side, count)):
        index = np.unravel_index(positions[member], scene.slices_shape)
        patch = scene.read(graph, (*(range(at, at + 1) for at in index), *box))
        plan = _TrialPlan(
            members[member].scaling,
            distances_to_sides(box, scene.shape),
            scene.reach,
            with_basis,
            scene.is_large,
            _SAMPLE_SIZE // count,
            seed,
        )
        tasks.append(graph.add("xrbk-rehearse", partial(_trial, plan), patch))
    return tasks


def blended(
    verdict: Verdict, pyramid: Pyramid, floors: int = 0, crown: Array | None = None
) -> Array:
    """Return a verdict's blend of priors, for an image whose cells lie so many floors up."""
    chosen = np.flatnonzero(verdict.weights)
    priors = [prior.above(floors) if floors else prior for prior in CANDIDATES]
    fills = pyramid.solve_each([priors[index] for index in chosen], crown, priors[_MIDDLE])
    terms = map(np.multiply, verdict.weights[chosen].astype(np.float32), fills)
    return reduce(np.add, terms)


def filled_by(verdict: Verdict, pyramid: Pyramid, floors: int = 0) -> Array:
    """Return the `blended` fill of a whole scene, whose depths may follow a basis fit."""
    filled = blended(verdict, pyramid, floors)
    if verdict.basis_share and pyramid.gaps[0].any():
        filled += np.float32(verdict.basis_share) * BasisFit.of(pyramid).change(filled)
    return filled


def _typical_depth(scene: Scene, surveys: Sequence[SliceSurvey]) -> float:
    """Return the median over the slices of the depth of their gaps, as far as those are wanted."""
    depths = [
        survey.depth
        for survey in surveys
        if survey.gap_counts.any() and survey.observed_counts.any()
    ]
    return min(float(np.median(depths)), scene.reach) if depths else 0.0


def window_side(scene: Scene, surveys: Sequence[SliceSurvey]) -> int:
    """Return the side of the windows in pixels, which is enough to hold gaps like the real ones."""
    side = int(np.clip(_SIDE_IN_DEPTHS * _typical_depth(scene, surveys), *_SIDES))
    if math.prod(scene.shape) <= max(2 * side**2, _SMALL_SLICE):
        whole_slice = min(max(scene.shape), _SIDES[1])
        return max(side, whole_slice)
    return side


def window_count(scene: Scene, side: int) -> int:
    """Return how many windows of this side are rehearsed."""
    pixels = np.clip(_REHEARSED_SHARE * scene.values.size, *_REHEARSED_PIXELS)
    pixels = min(pixels, _MOST_REPEATS * scene.values.size)
    pixels_in_window = math.prod(min(side, size) for size in scene.shape)
    return round(np.clip(pixels / pixels_in_window, *_WINDOW_COUNTS))


def windows_at_gaps(
    scene: Scene, surveys: Sequence[SliceSurvey], side: int, count: int
) -> list[tuple[int, tuple[range, range]]]:
    """Draw square windows, and return each one's index among the surveys, with its box.

    A window is centred on one of the survey's blocks. A block's chance goes with its number of gaps
    to fill, and is zero if its window would hold no data or its slice is constant.
    """
    blocks_in_window = max(side // GAP_BLOCK - 1, 1) | 1  # odd, so that it has a middle
    by_slice = []
    for survey in surveys:
        has_data_nearby = ndimage.maximum_filter(survey.observed_counts, blocks_in_window) > 0
        by_slice.append(survey.gap_counts * has_data_nearby * bool(survey.scaling.scale))
    return windows_by_chance(np.array(by_slice), scene.shape, side, count)


def windows_by_chance(
    chances: Array, shape: tuple[int, int], side: int, count: int
) -> list[tuple[int, tuple[range, range]]]:
    """Draw windows of a grid around blocks that have these chances, as (slice, row, column)."""
    if not chances.any():
        return []

    # The draw is stratified. Even steps would keep meeting the same part of a pattern that repeats.
    quantiles = (np.arange(count) + np.random.default_rng(0).uniform(0.01, 1, count)) / count
    cumulative = np.cumsum(chances, dtype=float)
    windows: list[tuple[int, tuple[range, range]]] = []
    for drawn in np.searchsorted(cumulative, quantiles * cumulative[-1]):
        position, row, column = map(int, np.unravel_index(drawn, chances.shape))
        rows = _centred_on_block(row, side, shape[0])
        columns = _centred_on_block(column, side, shape[1])
        windows.append((position, (rows, columns)))
    return windows


def _centred_on_block(block_index: int, side: int, size: int) -> range:
    """Return ``side`` pixels around a block, moved to lie within an axis of this size."""
    centred_start = GAP_BLOCK * block_index + (GAP_BLOCK - side) // 2
    start = max(min(centred_start, size - side), 0)
    return range(start, min(start + side, size))


def distances_to_sides(box: Box, shape: tuple[int, int]) -> list[Array]:
    """Return how far each row, and each column, of a box lies from the box's nearer side.

    A side along the scene's own edge does not count, since it cuts off no data.
    """
    by_axis = []
    for pixels, size in zip(box, shape, strict=True):
        index = np.arange(len(pixels), dtype=np.float32)
        to_start = index + FAR * (pixels[0] == 0)
        to_end = index[::-1] + FAR * (pixels[-1] == size - 1)
        by_axis.append(np.minimum(to_start, to_end))
    return by_axis


def clear_of_sides(to_sides: Sequence[Array], distance_to_data: Array) -> Array:
    """Return the pixels that would be filled much the same if their window were larger."""
    by_row, by_column = to_sides
    return np.minimum(by_row[:, None], by_column) >= _CLEARANCE_IN_DEPTHS * distance_to_data


class _TrialPlan(NamedTuple):
    """This is what a trial needs to know, besides its patch."""

    scaling: Scaling
    to_sides: Sequence[Array]  # see `distances_to_sides`
    reach: float  # the distance from data up to which gaps are wanted
    with_basis: bool  # a basis fit is tried for the depths
    quick: bool  # see `Pyramid`
    sample_size: int
    seed: int


def _trial(plan: _TrialPlan, patch: Patch) -> Trial:
    """Hide some pixels of a window, and return each candidate's errors at a sample of them."""
    rng = np.random.default_rng(plan.seed)
    truth = plan.scaling.standardise(patch.layers()).reshape(patch.shape)
    gaps = patch.wanted().reshape(patch.shape)
    seen = np.isfinite(truth)
    real_distance = distances(seen, patch.widths)
    # A gap that the window's side cuts looks deeper and more open than it is. A very wide one is
    # so.
    is_wide = real_distance > _WIDE_GAP_SHARE * max(patch.shape)
    is_whole = clear_of_sides(plan.to_sides, real_distance) | is_wide
    hidden = hidden_like(gaps, patch.like_wanted(seen), real_distance, rng, plan.seed, is_whole)
    pyramid = Pyramid(np.where(hidden, np.nan, truth), patch.widths, quick=plan.quick)

    # An open gap that a window's side has made is a fair stand-in for a real one.
    is_enclosed = enclosed(seen & ~hidden)
    is_fair = clear_of_sides(plan.to_sides, pyramid.distance) | ~is_enclosed
    scored = hidden & is_fair & (pyramid.distance <= plan.reach)
    sample = sample_of_mask(scored, plan.sample_size, rng)
    fills = pyramid.solve_each(CANDIDATES, first=CANDIDATES[_MIDDLE])
    basis_changes = None
    if plan.with_basis:
        basis_fit = BasisFit.of(pyramid)
        basis_changes = np.column_stack([basis_fit.change(fill)[sample] for fill in fills])

    wanted = gaps & is_whole & (real_distance <= plan.reach)
    enclosure = Trait(is_enclosed[sample].astype(int), np.bincount(enclosed(seen)[wanted], None, 2))
    return Trial(
        errors=np.column_stack([fill[sample] - truth[sample] for fill in fills]),
        predictors=Surroundings.of(pyramid).with_fill(fills[0]).at(*sample),
        hidden_count=int(np.count_nonzero(scored)),
        real_gap_counts=distance_class_counts(np.log(real_distance[wanted])),
        scale=plan.scaling.scale,
        varies=varying(truth, *sample),
        traits=(enclosure,),
        basis_changes=basis_changes,
    )
