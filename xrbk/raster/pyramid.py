"""Filling a window from coarse to fine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.floors import blurred, distances, doubled, halved, lowered, spread_out
from xrbk.raster.grain import FADE, MOST_ASPECT, plain_tensor, slope_sums, tensor_of
from xrbk.raster.relax import Relaxation, grown

STEPS = 24  # on the finest floor
_MORE_STEPS = 1.5  # on each floor up, which has a quarter of the cells
_MOST_STEPS = 120
_ROUNDS = 3  # from fine to coarse and back; fewer lose accuracy on smooth terrain
_LEAST_SEEN = 0.45  # of a cell's four: two
_GRAIN_FLOORS, _OWN_GRAIN_FLOORS = 6, 4


class PriorShape(NamedTuple):
    """One prior for the pixels in the gaps."""

    tension: float  # 0 bends as a plate does, and much more stretches as a membrane
    steer: float  # how far it follows the grain
    weigh: float  # how much more easily rough ground bends
    smooth: int = 0  # passes of a blur over the seen pixels, for data with noise

    def above(self, floors: int) -> PriorShape:
        """The setting for cells that many floors up."""
        return self._replace(tension=self.tension * 2**floors, smooth=0)


class Pyramid:
    """A window with gaps, and its means on each floor up to one that has no gaps."""

    def __init__(self, values: Array, widths: Array, floors: int | None = None) -> None:
        """``values`` are NaN in the gaps, centred and of about unit size.

        ``widths`` gives each row's cell width over its height. With ``floors`` it ends so many
        floors up, where `solve` needs a crown.
        """
        self.values, self.widths = [np.ascontiguousarray(values, np.float32)], [widths]
        self.gaps = [np.isnan(values)]
        self._linked: dict[tuple[float, float], list[Relaxation]] = {}
        while len(self.values) <= floors if floors else self.gaps[-1].any():
            if self.gaps[-1].shape == (2, 2) and not floors:
                break
            self.values.append(means_above(self.values[-1]))
            self.gaps.append(np.isnan(self.values[-1]))
            self.widths.append(_every_other(self.widths[-1], len(self.gaps[-1])))

    @cached
    def slopes(self) -> list[Array]:
        """The finest floor's `slope_sums`, spread out, from the second floor up."""
        return spread_out(slope_sums(self.values[0]), _GRAIN_FLOORS, FADE)

    @cached
    def own_slopes(self) -> list[Array]:
        """Each floor's own `slope_sums`, spread out, on the floor above it."""
        return [
            self.slopes[0],
            *(spread_out(slope_sums(each), _OWN_GRAIN_FLOORS, FADE)[0] for each in self.values[1:]),
        ]

    @cached
    def distance(self) -> Array:
        """From each pixel to a seen one, in rows."""
        return distances(~self.gaps[0], self.widths[0])

    @cached
    def _interiors(self) -> list[Array]:
        """On each floor above the first, the cells that lie well inside a gap."""
        found, inside = list[Array](), ~grown(~self.gaps[0])
        while len(found) < len(self.gaps) - 1 and (inside := halved(inside) == 1).any():
            found.append(inside)
        return found

    def blend(self, weights: Mapping[PriorShape, float], crown: Array | None = None) -> Array:
        """The weighted sum of several settings' solutions."""
        return reduce(
            np.add, (np.float32(w) * self.solve(each, crown) for each, w in weights.items())
        )

    def solve(self, setting: PriorShape, crown: Array | None = None, steps: int = STEPS) -> Array:
        """The window without gaps. The ``crown`` is the top floor as the whole scene gives it."""
        systems, top = self._systems(setting), len(self.values) - 1
        most = max(_MOST_STEPS, steps)
        counts = [min(round(steps * _MORE_STEPS**floor), most) for floor in range(top + 1)]
        start = np.nanmean(self.values[top]) if crown is None else crown
        for floor in range(top, -1, -1):
            system, gaps = systems[floor], self.gaps[floor]
            if floor < top:
                start = doubled(systems[floor + 1].values, gaps.shape)
            system.values[:] = np.where(gaps, start, self.values[floor])
            if crown is None or floor < top:
                system.release(gaps, setting.above(floor).tension)
                system.run(counts[floor])
        for _ in range(setting.smooth):
            systems[0].values[:] = blurred(systems[0].values)
        for floor, inside in enumerate(self._interiors, 1):
            if crown is not None and floor == top:  # the crown holds the window's edges
                inside = np.pad(inside[1:-1, 1:-1], 1)
            systems[floor].release(inside, setting.above(floor).tension)
        for _ in range(_ROUNDS if self._interiors else 1):
            self._round(systems[: len(self._interiors) + 1], counts)
        return self._round_the_poles(np.where(self.gaps[0], systems[0].values, self.values[0]))

    def _round(self, systems: Sequence[Relaxation], counts: Sequence[int]) -> None:
        """Solve the gaps' interiors on the floors above, with the rims as this one has them."""
        own = systems[0].values
        if len(systems) > 1:
            systems[1].values[:] = before = halved(own)
            self._round(systems[1:], counts[1:])
            systems[0].shift(doubled(systems[1].values - before, own.shape))
        systems[0].run(counts[0])

    def _systems(self, setting: PriorShape) -> list[Relaxation]:
        """One for each floor. Settings that differ only in tension share them."""
        key = setting.steer, setting.weigh
        if key not in self._linked:
            self._linked[key] = [Relaxation(self._tensor(at, *key)) for at in range(len(self.gaps))]
        return self._linked[key]

    def _tensor(self, floor: int, steer: float, weigh: float) -> Array:
        widths, shape = self.widths[floor], self.gaps[floor].shape
        if not (steer or weigh):
            return plain_tensor(widths, shape)
        if floor == 1:  # the pixels' slopes lie on this floor, and are better than its own
            return tensor_of(self.slopes[0], steer, weigh, widths)
        sums = self.own_slopes[floor]
        return doubled(tensor_of(sums, steer, weigh, _every_other(widths, sums.shape[1])), shape)

    def _round_the_poles(self, filled: Array) -> Array:
        """Average along the rows whose cells are narrower than the links can follow."""
        widths, count = self.widths[0], filled.shape[1]
        for row in np.flatnonzero(widths < 1 / MOST_ASPECT):
            reach = self.distance[row] / 2 * (1 / widths[row] - MOST_ASPECT)
            ends = np.arange(count) + np.minimum(reach, count).astype(int) * [[-1], [1]]
            low, high = np.clip(ends + np.array([[0], [1]]), 0, count)
            totals = np.append(0, np.cumsum(filled[row], dtype=float))
            filled[row] = (totals[high] - totals[low]) / (high - low)
        return filled


def crowned(
    filled: Array, distance: Array, crown: Array, floors: int, between: tuple[int, int]
) -> Array:
    """Far from data, a window takes its blocks' means from the crown, as its neighbours do."""
    if distance.max() <= between[0]:
        return filled
    own = filled
    for _ in range(floors):
        own = halved(own)
    share = np.clip((distance - between[0]) / (between[1] - between[0]), 0, 1)
    return filled + share**2 * (3 - 2 * share) * lowered(blurred(crown - own), floors, filled.shape)


def means_above(values: Array) -> Array:
    """The floor above. A cell is seen if two of its four are, or one if that would lose most."""
    gaps = np.isnan(values)
    return seen_means(halved(np.where(gaps, np.float32(0), values)), halved(~gaps))


def seen_means(total: Array, share: Array) -> Array:
    """Cells' means from those of the seen values and of the mask. NaN where too little is seen."""
    seen = share >= _LEAST_SEEN
    if 2 * np.count_nonzero(seen) < np.count_nonzero(share):
        seen = share > 0
    return np.divide(total, share, out=np.full_like(total, np.nan), where=seen)


def _every_other(widths: Array, rows: int) -> Array:
    return np.resize(widths[::2], rows)
