"""This module predicts each step of a series of scattered points from the other steps.

`other_dates` does that for images, so each step's points are first made into one:

    image(t) = p + the local means of (z - p) over the points of the step t.

The *pattern* p is the fine detail that all steps share. It is the solution of `node_system` for all
their points together, less each step's own smooth departure. It matters where the points are
sparse, since together they resolve more than any step does. An image counts as observed near its
points. Their noise is independent between steps, so the kriging between dates shrinks it away.

The result is m, and an *excess variance*. Let v_k be the kriging variance of the detail 2^k nodes
wide, v̄_k what is usual where there are points, and d the distance to the step's own. The excess is

    Σ_k max(v_k - v̄_k, 0) d² / (d² + 4^k),

with the variance of the step's mean if it has too few points to tell that. A rehearsal hides
points, and so it cannot see this part of the error.

Values are standardised. Images have the shape (row, column), and a series has (step, row, column).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.cell_sums import CellSums, Standardising
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import distances, doubled, halved, raised
from xrbk.raster.grain import plain_tensor
from xrbk.raster.links import Links, interpolated, restricted
from xrbk.raster.node_system import Floors, NodeSystem, Smoothing
from xrbk.raster.other_dates import TemporalPrediction, predict_from_other_dates

# These were set by judgement, on points drawn from the MODIS and ERA5 stacks of the benchmarks.
# A local mean leans on that of the floor above as on so many points.
_POINTS_FOR_DEPARTURE = 8.0
_POINTS_FOR_IMAGE = (0.02, 1.0)  # the least and the most
_POINTS_PER_PENALTY = 0.1  # between those it goes with the pattern's λ, which is large for noise
_PATTERN_ROUNDS = 2
_PATTERN_CYCLES = 3
_REACHES = (0, 1, 1.5, 2, 3, 4, 6, 8, 12, 16)  # in cells, among which an image's is chosen
_SOLID_SHARE = 0.6  # of the nodes around an observed one must be observed too
_SOLID_FLOORS = 4  # "around" is the cell of this floor
_USUAL_QUANTILE = 0.75  # of v_k at the observed nodes, which is v̄_k

_AS_GIVEN = Standardising(np.ones(1), 0.0)


class StepPoints(NamedTuple):
    """These are one step's points in a window. Those of one cell count as one, at its centroid."""

    row: Array
    column: Array
    z: Array
    weight: Array  # which is one for a usual point

    @classmethod
    def of(cls, sums: CellSums, factors: Array, standardising: Standardising) -> StepPoints:
        """Take the points from their sums, with a factor on each cell's weight."""
        means = sums.means
        z = standardising.loadings @ means.layers - standardising.offset
        return cls(*np.array([means.row, means.column, z, factors * means.weight], np.float32))

    def system(self, node_shape: tuple[int, int], barrier: Array | None) -> tuple[Array, Array]:
        """Return the stencil and the moment of these points."""
        table = np.column_stack([*self, np.ones(len(self.z))])
        cell_shape = (node_shape[0] - 1, node_shape[1] - 1)
        sums = CellSums.of([(table, 0, 0)], [], cell_shape, 1, barrier)
        return sums.system(np.ones(len(sums)), _AS_GIVEN)


class StepPrediction(NamedTuple):
    """This is what the other steps say of some steps of a window."""

    mean: Array  # (step, row, column): m
    excess_variance: Array  # likewise
    is_covered: Array  # (row, column): the nodes that count as observed on some step


@dataclass(frozen=True, eq=False)
class StepWindow:
    """A StepWindow holds the points of a run of steps in one window."""

    steps: Sequence[StepPoints]  # in the order of time
    calendar: Calendar
    shape: tuple[int, int]  # in nodes
    widths: Array
    barrier: Array | None
    smoothing: Smoothing  # of the pattern

    def predicted(self, wanted: Sequence[int]) -> StepPrediction:
        """Return the prediction of the steps at these indices."""
        pattern = self._pattern()
        images, is_nearest = self._images(pattern)
        observed = self._observed(is_nearest)
        is_covered = np.asarray(observed.any(axis=0))
        mean, excess = np.zeros((2, len(wanted), *self.shape), np.float32)
        if not is_covered.any():
            return StepPrediction(mean, excess, is_covered)

        images[~observed] = np.nan
        prediction = predict_from_other_dates(images, observed, self.calendar)
        usual = _usual_variances(prediction.band_variances, observed)
        for number, step in enumerate(wanted):
            date_means = prediction.date_means
            trust = date_means.trust(step, prediction.mean[step])
            image = prediction.mean[step] - np.float32((1 - trust) * date_means.offset(step))
            mean[number] = pattern + self._extended(image - pattern, is_covered)
            distance = distances(observed[step], self.widths)
            excess[number] = _excess_variance(prediction, usual, step, trust, distance)
        return StepPrediction(mean, excess, is_covered)

    @cached
    def _links(self) -> list[Links | None]:
        """Any barrier's links on each floor, up to one of at most two nodes each way."""
        links = [None if self.barrier is None else Links.around(self.barrier)]
        side = max(self.shape)
        while side > 2:
            side = side // 2 + 1
            links.append(links[-1].above() if links[-1] else None)
        return links

    def _local_means(self, total: Array, weight: Array, prior_weight: float) -> Array:
        """Return total / weight at each node, leaning on wider means where the weight is small."""
        by_floor = [(total, weight)]
        for links in self._links[:-1]:
            total = restricted(total, links)
            weight = restricted(weight, links)
            by_floor.append((total, weight))
        means = np.full_like(total, total.sum() / (weight.sum() + 1e-30))
        for (total, weight), links in zip(by_floor[-2::-1], self._links[-2::-1], strict=True):
            wider = interpolated(means, total.shape, links)
            means = (total + prior_weight * wider) / (weight + prior_weight)
        return means

    def _pattern(self) -> Array:
        """Return p. It and the steps' departures are estimated in turns."""
        pattern = np.zeros(self.shape, np.float32)
        system = None
        for _ in range(_PATTERN_ROUNDS):
            pooled_stencil = np.zeros((3, 3, *self.shape), np.float32)
            pooled_moment = np.zeros(self.shape, np.float32)
            for points in self.steps:
                stencil, moment = points.system(self.shape, self.barrier)
                departure = self._local_means(
                    moment - _apply_stencil(stencil, pattern),
                    stencil.sum((0, 1)),
                    _POINTS_FOR_DEPARTURE,
                )
                pooled_stencil += stencil
                pooled_moment += moment - _apply_stencil(stencil, departure)
            if not pooled_moment.any():
                break
            if system is None:
                floors = Floors(pooled_stencil, self._links[0])
                system = NodeSystem(floors, plain_tensor(self.widths, self.shape))
            pattern = system.solve(pooled_moment, self.smoothing, _PATTERN_CYCLES, pattern)
        return pattern

    def _images(self, pattern: Array) -> tuple[Array, Array]:
        """Return each step's image, and the mask of the nodes that are nearest to its points."""
        images = np.empty((len(self.steps), *self.shape), np.float32)
        is_nearest = np.zeros(images.shape, bool)
        prior_weight = float(
            np.clip(_POINTS_PER_PENALTY * self.smoothing.penalty, *_POINTS_FOR_IMAGE)
        )
        for step, points in enumerate(self.steps):
            stencil, moment = points.system(self.shape, self.barrier)
            residual = moment - _apply_stencil(stencil, pattern)
            means = self._local_means(residual, stencil.sum((0, 1)), prior_weight)
            images[step] = pattern + means
            rows, columns = np.rint([points.row, points.column]).astype(np.intp)
            is_nearest[step, rows, columns] = True
        return images, is_nearest

    def _observed(self, is_nearest: Array) -> Array:
        """Return the nodes within the least reach of the points that makes the images solid.

        `other_dates` learns a band only from cells that are well filled, which scattered points
        and tracks would leave to the finest.
        """
        distance = np.array([distances(mask, self.widths) for mask in is_nearest])
        is_field = True if self.barrier is None else ~self.barrier
        for reach in _REACHES:
            observed = (distance <= reach) & is_field
            shares = np.array([raised(mask, _SOLID_FLOORS) for mask in observed])
            ever = raised(np.asarray(observed.any(axis=0)), _SOLID_FLOORS)
            # A coast lowers the share that can be observed, but so do the gaps between the points.
            possible = np.maximum(ever, _SOLID_SHARE)
            if np.sum(shares**2 / possible) >= _SOLID_SHARE * shares.sum():
                break
        return observed

    def _extended(self, image: Array, is_known: Array) -> Array:
        """Return an image with the local means of its known nodes at the others."""
        if is_known.all():
            return image
        weight = is_known.astype(np.float32)
        return np.where(
            is_known, image, self._local_means(weight * image, weight, _POINTS_FOR_IMAGE[0])
        )


def _apply_stencil(stencil: Array, image: Array) -> Array:
    """Return a stencil times an image."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1), image.shape)
    return np.einsum("abij,abij->ij", stencil, around)


def _usual_variances(band_variances: Sequence[Array], observed: Array) -> list[float]:
    """Return v̄_k for each band. The first two bands have their variances on floor 1."""
    shares = np.array([halved(mask) for mask in observed])
    usual = []
    for band, variances in enumerate(band_variances):
        if band > 1:
            shares = halved(shares)
        is_observed = shares >= shares.max() / 2
        usual.append(float(np.quantile(variances[is_observed], _USUAL_QUANTILE)))
    return usual


def _excess_variance(
    prediction: TemporalPrediction, usual: Sequence[float], step: int, trust: float, distance: Array
) -> Array:
    """Return one step's excess variance, given each node's distance to its points."""
    squares = [halved(distance) ** 2]
    for _ in usual[2:]:
        squares.append(halved(squares[-1]))
    top = len(usual) - 1
    excess = np.zeros_like(squares[-1])
    for band in range(top, -1, -1):
        square = squares[max(band - 1, 0)]
        if excess.shape != square.shape:
            excess = doubled(excess, square.shape)
        above_usual = np.maximum(prediction.band_variances[band][step] - usual[band], 0)
        excess += above_usual * square / (square + 4**band)
    of_mean = prediction.date_means.far_variance(step, trust)
    return doubled(excess + of_mean * squares[0] / (squares[0] + 4**_SOLID_FLOORS), distance.shape)
