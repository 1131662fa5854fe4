"""This module fills the gaps of one image, by a multigrid solve from coarse to fine.

The observed pixels of the image z are held fixed, and at the pixels in the gaps

    (L W L + t W L) z = 0.

L is a Laplacian that follows the image's local anisotropy, the diagonal W makes flat ground stiffer
than rough ground, and t is a tension. For a constant W, the solution is the kriging predictor of an
intrinsic Markov random field with the precision L² + t L. See `grain` for L and W, and `relax` for
the iteration.

The iteration carries information only a few cells, so it runs on every *floor* of a pyramid. Floor
0 is the pixels, and each floor above has cells twice as wide. A solve has two phases:

1. From the top floor down, each floor starts its gaps from the floor above, and relaxes them.
2. A few V-cycles solve the gaps' interiors again on the coarse floors, with the rims as the finer
   floors have them. That carries the slopes at the rims inwards.

A large scene is filled in windows, and a gap may be wider than its window. Such a scene has a
*crown*: the same solve on the block means of the whole scene. It fixes each window's top floor.
Around a pole of the globe, `poles` solves the gaps again on square cells.

Images have the shape (row, column). ``widths`` has the shape (row,), and gives the cells' width
over their height. Distances are in cell heights. The constants here were set by judgement, on the
tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.floors import (
    blurred,
    distances,
    doubled,
    halved,
    lowered,
    multiscale_sums,
    raised,
    sharpened,
    smooth_step,
)
from xrbk.raster.grain import MOST_ASPECT, SLOPE_DECAY, plain_tensor, slope_sums, tensor_of
from xrbk.raster.poles import fill_polar_caps, smooth_narrow_rows
from xrbk.raster.relax import Relaxation, dilated

_STEPS = 24  # Chebyshev steps in each visit to floor 0
_QUICK_STEPS = 8
_STEP_GROWTH = 1.5  # from floor 1 on, which is cheap with a quarter of the cells each time
_MAX_STEPS = 120  # in a visit to any floor
# These are the V-cycles, and the steps on floor 1. A membrane converges far sooner than a thin
# plate does, and so does any taut prior in shallow gaps.
_FULL_EFFORT = (3, 36)
_EASY_EFFORT = (2, 20)
_MEMBRANE_TENSION = 1.0
_TAUT = 0.25
_SHALLOW_FLOORS = 2
_MIN_OBSERVED_SHARE = 0.45  # for a cell to count as observed: two of the four below it
# Slopes are averaged over so many floors: those between pixels, and those between coarser cells.
_PIXEL_SLOPE_FLOORS = 6
_CELL_SLOPE_FLOORS = 4


class PriorShape(NamedTuple):
    """A PriorShape holds the parameters of the prior for the pixels in the gaps.

    Results quote these fields by name, in the attribute ``rehearsal_setting``.
    """

    tension: float  # t: zero bends as a thin plate does, and a large one stretches as a membrane
    steer: float  # how strongly L follows the local anisotropy; zero for not at all
    weigh: float  # how strongly W falls with the local roughness; zero for not at all
    # Passes of a blur over the observed pixels, for data with a nugget. With -1 they are sharpened
    # instead, for data that are smoother than a thin plate, as after resampling.
    smooth: int = 0

    def above(self, floors: int) -> PriorShape:
        """Return the prior for cells so many floors up. Their means need no blur."""
        return self._replace(tension=self.tension * 2**floors, smooth=0)


class Pyramid:
    """A Pyramid is an image with gaps, and its block means on each floor above."""

    def __init__(
        self, values: Array, widths: Array, floors: int | None = None, quick: bool = False
    ) -> None:
        """``values`` are NaN in the gaps. They are centred, and neighbours differ by about one.

        By default the top floor is the first without gaps. With ``floors`` it is that many above
        the pixels, and `solve` needs a crown for it. A ``quick`` pyramid takes about half of
        the steps. That is for large jobs, and costs up to a few percent in the RMSE of smooth
        terrain.
        """
        self._image = values
        self._pixel_widths = widths
        self._top_floor = floors
        self._is_quick = quick
        self._systems_by_powers: dict[tuple[float, float], list[Relaxation]] = {}

    @cached
    def values(self) -> list[Array]:
        """The image on each floor, with NaN in its gaps."""
        return _images_on_floors(self._image, self._top_floor)

    @cached
    def gaps(self) -> list[Array]:
        """The mask of the gaps on each floor."""
        return [np.isnan(image) for image in self.values]

    @cached
    def widths(self) -> list[Array]:
        """For each floor, each row's cell width over its height."""
        widths = [self._pixel_widths]
        for image in self.values[1:]:
            widths.append(_widths_above(widths[-1], len(image)))
        return widths

    @cached
    def distance(self) -> Array:
        """The distance from each pixel to the nearest observed one."""
        return distances(~self.gaps[0], self.widths[0])

    @cached
    def pixel_slopes(self) -> list[Array]:
        """The `slope_sums` between pixels, ever more widely smoothed. Item k is on floor k + 1."""
        return multiscale_sums(slope_sums(self.values[0]), _PIXEL_SLOPE_FLOORS, SLOPE_DECAY)

    @cached
    def cell_slopes(self) -> list[Array]:
        """The smoothed `slope_sums` between the cells of each floor k. Item k is on floor k + 1."""
        slopes = [self.pixel_slopes[0]]
        for image in self.values[1:]:
            smoothed = multiscale_sums(slope_sums(image), _CELL_SLOPE_FLOORS, SLOPE_DECAY)
            slopes.append(smoothed[0])
        return slopes

    def solve_each(
        self,
        priors: Sequence[PriorShape],
        crown: Array | None = None,
        first: PriorShape | None = None,
    ) -> list[Array]:
        """Return the solutions under several priors.

        If quick, they start from that under the ``first`` prior, which by default is the list's.
        """
        fills: dict[PriorShape, Array] = {}
        start = None
        if self._is_quick and priors:
            first = first or priors[0]
            start = self.solve(first, crown)
            fills[first] = start
        for prior in priors:
            if prior not in fills:
                fills[prior] = self.solve(prior, crown, start=start)
        return [fills[prior] for prior in priors]

    def solve(
        self,
        prior: PriorShape,
        crown: Array | None = None,
        steps: int | None = None,
        start: Array | None = None,
    ) -> Array:
        """Return the image with its gaps filled, and its observed pixels as they were.

        ``crown`` is the top floor as the whole scene gives it. ``steps`` is the number of Chebyshev
        steps in each visit to floor 0. A ``start``, which is the solution under a similar prior,
        spares the descent and all the V-cycles but one.
        """
        systems = self._systems(prior)
        cycles, step_counts = self._effort(prior, steps)
        if start is None:
            self._descend(systems, step_counts, prior, crown)
        else:
            cycles = 1
            systems[0].values[:] = start
            systems[0].release(self.gaps[0], prior.tension)
        for _ in range(prior.smooth):
            systems[0].values[:] = blurred(systems[0].values)
        if prior.smooth < 0:
            systems[0].values[:] = sharpened(systems[0].values)
        self._cycle(systems, step_counts, prior, cycles, has_crown=crown is not None)
        filled = np.where(self.gaps[0], systems[0].values, self.values[0])
        if self.widths[0].min() < 1 / MOST_ASPECT:
            smooth_narrow_rows(filled, self.distance, self.widths[0])
            solve_in_plane = partial(_solved_on_square_cells, prior)
            fill_polar_caps(filled, self.distance, self.widths[0], solve_in_plane)
        return filled

    def _effort(self, prior: PriorShape, steps: int | None) -> tuple[int, list[int]]:
        """Return the number of V-cycles, and each floor's Chebyshev steps."""
        is_shallow = len(self._gap_interiors) <= _SHALLOW_FLOORS
        is_easy = prior.tension >= (_TAUT if is_shallow else _MEMBRANE_TENSION)
        cycles, coarse_steps = _EASY_EFFORT if self._is_quick and is_easy else _FULL_EFFORT
        quick_steps = _QUICK_STEPS if prior.tension >= _TAUT else 2 * _QUICK_STEPS
        steps = steps or (quick_steps if self._is_quick else _STEPS)
        grown = np.minimum(coarse_steps * _STEP_GROWTH ** np.arange(len(self.gaps) - 1), _MAX_STEPS)
        return cycles if self._gap_interiors else 1, [
            steps,
            *(max(round(count), steps) for count in grown),
        ]

    def _descend(
        self,
        systems: Sequence[Relaxation],
        step_counts: Sequence[int],
        prior: PriorShape,
        crown: Array | None,
    ) -> None:
        """Relax each floor's gaps from the top down, each starting from the floor above."""
        top = len(systems) - 1
        start = np.nanmean(self.values[top]) if crown is None else crown
        for floor in range(top, -1, -1):
            system = systems[floor]
            gaps = self.gaps[floor]
            if floor < top:
                start = doubled(systems[floor + 1].values, gaps.shape)
            system.values[:] = np.where(gaps, start, self.values[floor])
            if crown is None or floor < top:  # a crown is already solved
                system.release(gaps, prior.above(floor).tension)
                system.run(step_counts[floor])

    def _cycle(
        self,
        systems: Sequence[Relaxation],
        step_counts: Sequence[int],
        prior: PriorShape,
        cycles: int,
        has_crown: bool,
    ) -> None:
        """Run the V-cycles, in which the coarse floors solve only for the gaps' interiors."""
        top = len(systems) - 1
        for floor, interior in enumerate(self._gap_interiors, 1):
            if has_crown and floor == top:  # the window's edges keep what the crown gave them
                interior = np.pad(interior[1:-1, 1:-1], 1)
            systems[floor].release(interior, prior.above(floor).tension)
        for _ in range(cycles):
            _v_cycle(systems[: len(self._gap_interiors) + 1], step_counts)

    @cached
    def _gap_interiors(self) -> list[Array]:
        """From floor 1 up, as long as there are any, the cells that touch no observed pixel."""
        interiors = []
        interior = ~dilated(~self.gaps[0])
        for _ in self.gaps[1:]:
            interior = halved(interior) == 1
            if not interior.any():
                break
            interiors.append(interior)
        return interiors

    def _systems(self, prior: PriorShape) -> list[Relaxation]:
        """Return each floor's system. Priors with the same L and W share them."""
        powers = (prior.steer, prior.weigh)
        if powers not in self._systems_by_powers:
            tensors = (self.tensor(floor, *powers) for floor in range(len(self.gaps)))
            self._systems_by_powers[powers] = [Relaxation(tensor) for tensor in tensors]
        return self._systems_by_powers[powers]

    def tensor(self, floor: int, steer: float, weigh: float) -> Array:
        """Return the coefficients of L and W on one floor, in the shape (4, row, column)."""
        widths = self.widths[floor]
        shape = self.gaps[floor].shape
        if steer == 0 and weigh == 0:
            return plain_tensor(widths, shape)
        if floor == 1:  # the pixels' slopes lie on this floor, and are better than its cells'
            return tensor_of(self.pixel_slopes[0], steer, weigh, widths)
        slopes = self.cell_slopes[floor]
        tensor_above = tensor_of(slopes, steer, weigh, _widths_above(widths, slopes.shape[1]))
        return doubled(tensor_above, shape)


def _solved_on_square_cells(prior: PriorShape, image: Array) -> Array:
    """Return an image of square cells with its gaps filled."""
    return Pyramid(image, np.ones(len(image))).solve(prior)


def shifted_to_crown(
    filled: Array, distance: Array, crown: Array, floors: int, transition: tuple[int, int]
) -> Array:
    """Shift a filled window in place, so that far from data, its block means are the crown's.

    Neighbouring windows then agree deep inside a gap that they share. The crown lies ``floors``
    above the pixels. Its share rises smoothly from none to all, between the two distances to data
    in ``transition``.
    """
    near, far = transition
    if distance.max() <= near:
        return filled
    correction = lowered(blurred(crown - raised(filled, floors)), floors, filled.shape)
    is_far = distance > near
    filled[is_far] += smooth_step(distance[is_far], near, far) * correction[is_far]
    return filled


def seen_means(zero_filled_mean: Array, observed_share: Array) -> Array:
    """Return the mean of each block's observed pixels, or NaN where too few are observed.

    The arguments are the blocks' means with zeros in the gaps, and their shares of observed pixels.
    """
    usable = observed_share >= _MIN_OBSERVED_SHARE
    # Where the data are scattered, that rule would lose most of them. Then any pixel will do.
    if 2 * np.count_nonzero(usable) < np.count_nonzero(observed_share):
        usable = observed_share > 0
    means = np.full_like(zero_filled_mean, np.nan)
    return np.divide(zero_filled_mean, observed_share, out=means, where=usable)


def _images_on_floors(image: Array, top_floor: int | None) -> list[Array]:
    """Halve an image up to the given floor, or else until it has no gaps or only 2 x 2 cells."""
    images = [np.ascontiguousarray(image, np.float32)]
    while True:
        gaps = np.isnan(images[-1])
        if top_floor and len(images) > top_floor:
            return images
        if not top_floor and (gaps.shape == (2, 2) or not gaps.any()):
            return images
        zero_filled = np.where(gaps, np.float32(0), images[-1])
        images.append(seen_means(halved(zero_filled), halved(~gaps)))


def _widths_above(widths: Array, rows_above: int) -> Array:
    """Return the cells' width over their height for the rows of the floor above."""
    return np.resize(widths[::2], rows_above)


def _v_cycle(systems: Sequence[Relaxation], step_counts: Sequence[int]) -> None:
    """Improve the first system: restrict it, solve above, add the correction, and relax."""
    fine = systems[0]
    if len(systems) > 1:
        coarse = systems[1]
        restricted = halved(fine.values)
        coarse.values[:] = restricted
        _v_cycle(systems[1:], step_counts[1:])
        fine.shift(doubled(coarse.values - restricted, fine.values.shape))
    fine.run(step_counts[0])
