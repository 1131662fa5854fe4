"""The rehearsal of a stack: some dates are hidden behind other dates' gaps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.pyramid.rehearsing import clear_of_sides, room_in, windows_at_gaps
from xrbk.components.pyramid.scene import Patch, Scene
from xrbk.components.pyramid.series import Series, widened
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import Setting
from xrbk.raster.rehearsal import Trial, Verdict, band_counts, some_of, stand_in_gaps
from xrbk.raster.stack import FARTHEST, SERIES, USUAL_IN_TIME, Candidate, Spread, Stack

_SHARP, _SOFT = Setting(0.3, 1, 0.5), Setting(1.5, 0.5, 0.5, 1)
# The first serves where there can be no rehearsal.
WAYS: tuple[Candidate, ...] = (
    Spread(_SOFT), Spread(_SOFT, 12), Spread(_SHARP), Spread(Setting(0.1, 0, 0, 2)), SERIES,
    Setting(0.005, 0, 0),
)  # fmt: skip
_SIDE, _WHOLE = 160, 2**16  # of a window, and the pixels of a scene that is rehearsed whole
_SHARE, _VALUES = 0.12, (3_000_000, 10_000_000)  # of the stack, that is rehearsed; within limits
_WINDOWS, _DRAWS = (4, 16), 6  # and the most for a scene that is rehearsed whole
_SAMPLE = 40_000  # pixels, from all the windows
_TOGETHER, _HIDDEN_DATES = 3, 0.35  # dates that keep their gaps' order, and the share of them all
_LARGE = 2**23  # values; beyond it a third candidate costs more than it gains


def rehearse_stack(scene: Scene, series: Sequence[Series], label: str | None) -> Verdict:
    """Choose the blend of `WAYS`, and fit its errors."""
    choices = [(own, run) for own in series if own.scaling.scale for run in own.runs]
    merged = [
        own.slices[0]._replace(
            scaling=own.scaling,
            wanted=np.sum([own.slices[at].wanted for at in run.made], axis=0),
            seen=np.sum([own.slices[at].seen for at in run.read], axis=0),
        )
        for own, run in choices
    ]
    if not any(each.wanted.any() for each in merged):
        return Verdict.unproven(len(WAYS), USUAL_IN_TIME, "there are no gaps beside varying values")
    whole = math.prod(scene.shape) <= _WHOLE
    side = max(scene.shape) if whole else _SIDE
    size = math.prod(min(side, n) for n in scene.shape) * len(choices[0][1].read)
    count = round(np.clip(np.clip(_SHARE * scene.values.size, *_VALUES) / size, *_WINDOWS))
    count = min(count, _DRAWS * len(series)) if whole else count
    graph, trials = Graph(), []
    for seed, (at, box) in enumerate(windows_at_gaps(scene, merged, side, count)):
        own, run = choices[at]
        trial = partial(
            _trial, own, run.calendar, room_in(box, scene.shape), _SAMPLE // count, seed
        )
        patch = scene.read(graph, (*own.place(run.read), *box))
        trials.append(graph.add("xrbk-rehearse", trial, patch))
    done = [each for each in graph.run(trials, label) if each is not None]
    if not done:
        return Verdict.unproven(len(WAYS), USUAL_IN_TIME, "too few values could be hidden")
    verdict = Verdict.of(done, USUAL_IN_TIME, 2 if scene.values.size > _LARGE else 3)
    # A stack's contrast grows with the distance by itself.
    return replace(verdict, errors=verdict.errors._replace(growth=0.0))


def _stand_in_gaps(gaps: Array, seen: Array, rng: np.random.Generator, draw: int) -> Array:
    """The seen values to hide. A few dates in a row take the gaps of a few others, moved."""
    count, sizes = len(gaps), gaps.sum(axis=(1, 2))
    hidden, starts = np.zeros_like(gaps), np.arange(-rng.integers(_TOGETHER), count, _TOGETHER)
    for start in rng.permutation(starts)[: math.ceil(_HIDDEN_DATES * len(starts))]:
        source = rng.choice(count, p=sizes / sizes.sum()) - _TOGETHER // 2
        shift = rng.integers(gaps.shape[1:])
        for date in range(max(start, 0), min(start + _TOGETHER, count)):
            hidden[date] = np.roll(gaps[(source + date - start) % count], shift, (0, 1))
            if 0 < hidden[date].mean() < 0.03:
                hidden[date] = stand_in_gaps(hidden[date], seen[date], rng, draw)
    return hidden & seen


def _trial(
    series: Series, calendar: Calendar, room: Sequence[Array], most: int, seed: int, patch: Patch
) -> Trial | None:
    rng, truth = np.random.default_rng(seed), series.rest(patch)
    rows, columns = patch.given.shape[-2:]
    seen, wanted = np.isfinite(truth[:, :rows, :columns]), patch.wanted().reshape(-1, rows, columns)
    # Land in a sea's temperatures would otherwise pass for most of the gaps.
    wanted = passing if (passing := wanted & seen.any(axis=0)).any() else wanted
    if not wanted.any():
        return None
    hidden, widths = (
        _stand_in_gaps(wanted, seen, rng, seed),
        np.resize(patch.widths, truth.shape[1]),
    )
    if not 0 < hidden.sum() < seen.sum():
        return None
    stack = Stack(np.where(widened(hidden), np.nan, truth), calendar, widths)
    errors, around, count = [], [], 0
    for date in np.flatnonzero(hidden.any(axis=(1, 2))).tolist():
        left = stack.left(date)
        fair = hidden[date] & (
            clear_of_sides(room, left.distance[:rows, :columns]) | left.gaps[0].all()
        )
        cells = some_of(fair, math.ceil(most * fair.sum() / hidden.sum()), rng)
        errors.append([each[cells] - truth[date][cells] for each in stack.filled(date, left, WAYS)])
        around.append(stack.surroundings(date, left).at(*cells))
        count += int(fair.sum())
    real = sum(
        band_counts(np.log(np.minimum(distances(own, patch.widths)[gaps], FARTHEST)))
        for own, gaps in zip(seen, wanted, strict=True)
    )
    return Trial(
        np.hstack(errors).T, np.vstack(around), count, np.asarray(real), series.scaling.scale
    )
