"""This module interpolates the points in one window to its nodes, with their standard errors.

The mean is a blend of solutions of `node_system` under a few priors. A prior that follows the grain
takes that from a first, isotropic solution, since scattered points have no slopes of their own.

The standard error is the regression of `errors`, on the distance d to the points and on the slopes
of that first solution. Few hidden points are nearer to the others than their spacing d₀, so a
rehearsal cannot test less. A factor from `near_data` makes up for that:

    se² = (regression(the greater of d and d₀) × factor(d))² + gain × stated error².

The last term is the noise that passes into the map, however flat the field is.

A large grid is solved in windows. Far from a window's own data, and along its cut edges, its nodes
are pulled towards the *crown*, which is the same solve for the whole grid on a coarse floor.

Images have the shape (row, column). Values are standardised, and distances are in cell heights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.errors import MIN_DISTANCE, Crown, ErrorModel, Surroundings
from xrbk.raster.floors import FAR, spread_distances
from xrbk.raster.grain import plain_tensor
from xrbk.raster.links import Links
from xrbk.raster.node_system import Floors, NodeSystem, Smoothing
from xrbk.raster.pyramid import Pyramid

# Each cycle cuts the distance to the exact solution about fivefold. Narrow channels are missing
# from the coarse floors, so a barrier needs more.
_CYCLES = 4
_CYCLES_FROM_ANOTHER_PRIOR = 3
_FACTOR_FOR_BARRIERS = 3

# These were set by judgement.
_CROWN_TAKES_OVER = (2, 7)  # between these distances from data, in the crown's cells
_CROWN_WAVENUMBER = 2.0  # in radians to a crown's cell: the pull holds all that is smoother
NEAR_DISTANCES = (0.25, 0.5, 1.0, 2.0, 4.0, 32.0)  # at which the factor is given
_GRAIN_FADES_OVER = 16  # nodes
_EDGE_WIDTH = 2  # of the strip along a cut edge that is pulled, in nodes


class PointPrior(NamedTuple):
    """A PointPrior holds λ and t of `node_system`, and the two powers of `grain`."""

    penalty: float
    tension: float
    steer: float = 0.0
    weigh: float = 0.0
    decay: float = 0.0  # the solution is multiplied by exp(-decay × the distance to data)

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.penalty, self.tension)


Blend = Sequence[tuple[PointPrior, float]]  # priors with their shares, which add to one


class PointErrors(NamedTuple):
    """These give the standard error at the nodes, by the module's equation."""

    regression: ErrorModel
    spacing: float  # d₀
    noise_gain: float = 0.0
    near_factors: tuple[float, ...] = (1.0,) * len(NEAR_DISTANCES)

    def standard_error(self, surroundings: Surroundings, stated_variance: float) -> Array:
        """Return each node's standard error, given the mean of the points' independent error²."""
        log_spacing = np.float32(math.log(self.spacing))
        tested = np.maximum(surroundings.log_distance, log_spacing)
        error = self.regression.standard_error(surroundings._replace(log_distance=tested))
        factor = np.interp(surroundings.log_distance, np.log(NEAR_DISTANCES), self.near_factors)
        error *= factor
        return np.sqrt(error**2 + np.float32(self.noise_gain * stated_variance))


class PointWindow:
    """A PointWindow holds the sums at one window's nodes, and solves them under any prior."""

    def __init__(
        self,
        stencil: Array,
        moment: Array,
        near_distance: Array,
        widths: Array,
        links: Links | None = None,
    ) -> None:
        """``near_distance`` is the distance to data at the nodes beside some, and else `FAR`."""
        self._stencil = stencil
        self._moment = moment
        self._near_distance = near_distance
        self._widths = widths
        self._links = links
        self._systems: dict[tuple[float, float], NodeSystem] = {}

    @cached
    def has_data(self) -> Array:
        """The mask of the nodes that have a share of some point."""
        return self._stencil[1, 1] > 0

    @cached
    def distance(self) -> Array:
        """The distance from each node to the data, round any barrier."""
        straight = spread_distances(self._near_distance.copy(), self._widths)
        if self._links is None or not self.has_data.any():
            return straight
        return np.maximum(straight, self._links.distances(self.has_data, self._widths))

    def pull_towards(self, crown: Array, trust: Array, block: int, prior: PointPrior) -> None:
        """Add the crown as further data, before any solve. Its cells are ``block`` nodes wide.

        ``crown`` has been interpolated to the nodes, and ``trust`` in [0, 1] says where it counts.
        """
        assert self.has_data is not None  # which is worked out now, from the real data alone
        wavenumber = _CROWN_WAVENUMBER / block
        weight = trust * np.float32(prior.penalty * wavenumber**2 * (wavenumber**2 + prior.tension))
        self._stencil[1, 1] += weight
        self._moment += weight * crown

    def trust_in_crown(self, block: int, cut_edges: Sequence[bool]) -> Array:
        """Return where the crown counts. The edges are the top, bottom, left and right."""
        near, far = _CROWN_TAKES_OVER
        ramp = np.clip((self.distance / block - near) / (far - near), 0, 1)
        trust = ramp**4
        width = _EDGE_WIDTH
        strips = (trust[:width], trust[-width:], trust[:, :width], trust[:, -width:])
        for strip, is_cut in zip(strips, cut_edges, strict=True):
            if is_cut:
                strip[:] = 1
        return trust

    def isotropic(
        self,
        smoothing: Smoothing,
        start: Array | None = None,
        cycles: int = 0,
        moment: Array | None = None,
    ) -> Array:
        """Return the solution under a prior that ignores the grain.

        The number of ``cycles`` is by default the usual one, and the ``moment`` the data's own.
        """
        if (0, 0) not in self._systems:
            tensor = plain_tensor(self._widths, self._moment.shape)
            self._systems[0, 0] = NodeSystem(self._floors, tensor)
        moment = self._moment if moment is None else moment
        return self._systems[0, 0].solve(moment, smoothing, self._cycles(start, cycles), start)

    def moment_of(self, field: Array) -> Array:
        """Return S'D⁻¹S times a field, which is the moment if the points saw that without noise."""
        around = np.lib.stride_tricks.sliding_window_view(np.pad(field, 1), field.shape)
        return np.einsum("abij,abij->ij", self._stencil, around)

    def at_data(self, first: Array, floors: int | None = None) -> Pyramid:
        """Return a first solution beside the data alone, from which slopes can be taken."""
        return Pyramid(np.where(self.has_data, first, np.float32("nan")), self._widths, floors)

    def solve(self, prior: PointPrior, first: Array, slopes: Pyramid) -> Array:
        """Return the solution under any prior, given a first one and its `at_data`."""
        if prior.decay:
            lasting = prior._replace(decay=0.0)
            fading = np.exp(-np.float32(prior.decay) * self.distance)
            return fading * self.solve(lasting, first, slopes)
        # A grain makes some links negative, and L would be indefinite with some of them cut.
        powers = (0.0 if self._links else prior.steer, prior.weigh)
        if powers == (0, 0):
            return self.isotropic(prior.smoothing, first)
        if powers not in self._systems:
            self._systems[powers] = NodeSystem(
                self._floors, self._plain_at_edges(slopes.tensor(0, *powers))
            )
        return self._systems[powers].solve(
            self._moment, prior.smoothing, self._cycles(first), first
        )

    def _plain_at_edges(self, tensor: Array) -> Array:
        """Fade a tensor's grain out towards the window's edges, in place.

        L lets nothing flow across an edge. With a slanted grain, that would bend the field there.
        """
        plain = plain_tensor(self._widths, tensor.shape[1:])
        for own, other in ((tensor, plain), (tensor.swapaxes(1, 2), plain.swapaxes(1, 2))):
            for depth in range(min(_GRAIN_FADES_OVER, own.shape[1] // 2)):
                share = np.float32(depth / _GRAIN_FADES_OVER) ** 2
                for line in (depth, -1 - depth):
                    own[:, line] = other[:, line] + share * (own[:, line] - other[:, line])
        return tensor

    def blended(
        self, plain: Smoothing, blend: Blend, floors: int | None = None, cycles: int = 0
    ) -> tuple[Array, Pyramid]:
        """Return the blend's mean, and the `at_data` of the first solution, which is ``plain``."""
        first = self.isotropic(plain, cycles=cycles)
        slopes = self.at_data(first, floors)
        mean = np.zeros_like(first)
        for prior, share in blend:
            is_first = prior == PointPrior(*plain)
            mean += np.float32(share) * (first if is_first else self.solve(prior, first, slopes))
        return mean, slopes

    def surroundings(self, slopes: Pyramid, crown: Crown | None = None) -> Surroundings:
        """Return the predictors of the standard error."""
        return Surroundings.of(slopes, crown, np.maximum(self.distance, MIN_DISTANCE))

    @cached
    def _floors(self) -> Floors:
        return Floors(self._stencil, self._links)

    def _cycles(self, start: Array | None, given: int = 0) -> int:
        """Return the number of cycles for a solve from zero, or from another solution."""
        cycles = given or (_CYCLES if start is None else _CYCLES_FROM_ANOTHER_PRIOR)
        return cycles * _FACTOR_FOR_BARRIERS if self._links else cycles


def distances_beside(sums: CellSums, widths: Array) -> Array:
    """Return the distance to the points at the corners of occupied cells, and `FAR` elsewhere.

    It is measured to a cell's centroid. Of n points, the nearest is about √n times as near.
    """
    distance = np.full(sums.node_shape, FAR)
    rows, columns = sums.cells
    down = (sums.means.row - rows).astype(np.float32)
    right = (sums.means.column - columns).astype(np.float32)
    width = widths[rows].astype(np.float32)
    per_count = (1 / sums.counts).astype(np.float32)
    first_corners = rows * distance.shape[1] + columns
    flat = distance.reshape(-1)
    for row, column in np.ndindex(2, 2):
        nodes = first_corners + row * distance.shape[1] + column
        squared = (down - row) ** 2 + (width * (right - column)) ** 2
        flat[nodes] = np.minimum(flat[nodes], np.sqrt(squared * per_count))
    return distance
