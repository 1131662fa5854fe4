"""The rehearsal of a stack: some dates are hidden behind other dates' gaps."""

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
from xrbk.components.grid.rehearsing import clear_of_sides, room_in, windows_at_gaps
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.series import Series, widened
from xrbk.field.scoring import Z_95
from xrbk.raster.dates import Calendar
from xrbk.raster.errors import ErrorModel
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import PriorShape
from xrbk.raster.rehearsal import Trial, Verdict, band_counts, best_blend, some_of, stand_in_gaps
from xrbk.raster.stack import LINES, SERIES, USUAL_IN_TIME, Candidate, ResidualFill, Stack

_SHARP, _SOFT = PriorShape(0.3, 1, 0.5), PriorShape(1.5, 0.5, 0.5, 1)
# The first serves where there can be no rehearsal.
WAYS: tuple[Candidate, ...] = (
    ResidualFill(_SOFT),
    ResidualFill(_SOFT, 12),
    ResidualFill(_SHARP),
    ResidualFill(PriorShape(0.1, 0, 0, 2)),
    SERIES,
    PriorShape(0.005, 0, 0),
    LINES,
)
_FOR_WHOLE_DATES = np.array([0.5 * (each in (WAYS[0], LINES)) for each in WAYS])
_SIDE, _WHOLE = 160, 2**16  # of a window, and the pixels of a scene that is rehearsed whole
_SHARE, _VALUES = 0.12, (3_000_000, 10_000_000)  # of the stack, that is rehearsed; within limits
_WINDOWS, _DRAWS = (4, 16), 6  # and the most for a scene that is rehearsed whole
_SAMPLE = 40_000  # pixels, from all the windows
_TOGETHER, _HIDDEN_DATES = 3, 0.35  # dates that keep their gaps' order, and the share of them all
_PRIOR_DATES = 5  # what the covariances' own word on a whole date is worth
_LARGE = 2**23  # values; beyond it a third candidate costs more than it gains


class Verdicts(NamedTuple):
    """A date that saw nothing errs as a whole, and in another way, so it is judged apart."""

    partly_seen: Verdict
    unseen: Verdict
    mostly_unseen: bool = False  # the real gaps

    @classmethod
    def unproven(cls, why: str) -> Verdicts:
        some = Verdict.unproven(len(WAYS), USUAL_IN_TIME, why)
        return cls(
            _not_growing(some), replace(some, weights=_FOR_WHOLE_DATES, errors=_in_proportion(1.0))
        )

    def for_date(self, unseen: bool) -> tuple[dict[Candidate, float], ErrorModel]:
        own = self.unseen if unseen else self.partly_seen
        return {each: w for each, w in zip(WAYS, own.weights, strict=True) if w}, own.errors

    def attrs(self) -> Attrs:
        """Those of the kind that most gaps are of."""
        return (self.unseen if self.mostly_unseen else self.partly_seen).attrs(WAYS)


def rehearse_stack(scene: Scene, series: Sequence[Series], label: str | None) -> Verdicts:
    """Choose the blends of `WAYS`, and fit their errors."""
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
        return Verdicts.unproven("there are no gaps beside varying values")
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
    done = list(itertools.chain(*graph.run(trials, label)))
    some, none = ([trial for trial, unseen in done if unseen == kind] for kind in (False, True))
    found = Verdicts.unproven("too few values could be hidden")
    if some:
        verdict = Verdict.of(some, USUAL_IN_TIME, 2 if scene.values.size > _LARGE else 3)
        found = found._replace(partly_seen=_not_growing(verdict))
    if none:
        found = found._replace(unseen=_of_whole_dates(none))
    gaps = np.array([(s.wanted.sum(), s.seen.sum()) for own in series for s in own.slices])
    return found._replace(mostly_unseen=2 * gaps[gaps[:, 1] == 0, 0].sum() > gaps[:, 0].sum())


def _not_growing(verdict: Verdict) -> Verdict:
    """A stack's contrast grows with the distance by itself."""
    return replace(verdict, errors=verdict.errors._replace(growth=0.0))


def _in_proportion(factor: float) -> ErrorModel:
    """So many times the error that the covariances between dates imply."""
    return ErrorModel(np.append(math.log(factor), 0 * USUAL_IN_TIME[1:]), 0.0, 0.0)


def _of_whole_dates(dates: Sequence[Trial]) -> Verdict:
    """Each is one draw, however many pixels it has, so only a factor is learnt, and cautiously."""
    errors, columns = (np.vstack([trial[at] for trial in dates]) for at in (0, 1))
    trust, usual = len(dates) / (len(dates) + _PRIOR_DATES), _FOR_WHOLE_DATES
    weights = usual + trust / 2 * (
        best_blend(errors, np.ones(len(errors)) / len(errors), 2) - usual
    )
    error, scales = errors @ weights, [np.full(len(t.errors), t.scale) for t in dates]
    factor = np.quantile(abs(error) / np.exp(columns[:, 1]), 0.95) / Z_95 + 1e-6
    rmse = float(np.sqrt(np.mean((error * np.concatenate(scales)) ** 2)))
    return Verdict(weights, _in_proportion(factor**trust), sum(t.hidden for t in dates), rmse)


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
) -> list[tuple[Trial, bool]]:
    """A trial for each date that has values hidden, and whether all of them were."""
    rng, truth = np.random.default_rng(seed), series.rest(patch)
    rows, columns = patch.given.shape[-2:]
    seen, wanted = np.isfinite(truth[:, :rows, :columns]), patch.wanted().reshape(-1, rows, columns)
    # Land in a sea's temperatures would otherwise pass for most of the gaps.
    wanted = passing if (passing := wanted & seen.any(axis=0)).any() else wanted
    if not wanted.any():
        return []
    hidden, widths = (
        _stand_in_gaps(wanted, seen, rng, seed),
        np.resize(patch.widths, truth.shape[1]),
    )
    if not 0 < hidden.sum() < seen.sum():
        return []
    stack = Stack(np.where(widened(hidden), np.nan, truth), calendar, widths)
    real = np.sum([
        band_counts(np.log(distances(own, patch.widths)[gaps & own.any()]))
        for own, gaps in zip(seen, wanted, strict=True)
    ], axis=0)  # fmt: skip
    trials = []
    for date in np.flatnonzero(hidden.any(axis=(1, 2))).tolist():
        left = stack.left(date)
        unseen = bool(left.gaps[0].all())
        fair = hidden[date] & (clear_of_sides(room, left.distance[:rows, :columns]) | unseen)
        cells = some_of(fair, math.ceil(most * fair.sum() / hidden.sum()), rng)
        errors = np.transpose(
            [each[cells] for each in stack.filled(date, left, WAYS)] - truth[date][cells]
        )
        around = stack.surroundings(date, left).at(*cells)
        trials.append((Trial(errors, around, int(fair.sum()), real, series.scaling.scale), unseen))
    return trials
