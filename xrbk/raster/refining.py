"""Finer pixels from cells' means: area-to-point kriging along each axis in turn.

Along an axis, cell i spans the positions from i to i + 1. All that lies in a cell is kriged from
the same neighbours, itself among them, so its parts average back to it exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from xrbk._support import Array
from xrbk.field.scoring import Z_95

REACH = 5  # cells to either side
HALO = REACH + 10  # with what the local roughness reads
# The weight of an exponential covariance beside a Matérn 3/2: for terrain, and on to rough images.
ROUGHNESSES = (0.001, 0.03, 1.0)
_RANGE = 6.0  # cells
_NARROWEST = 1e-3  # of a cell: what a point counts as
_FINEST = 16  # parts to a cell, beyond which the error is taken to grow no more
_AS_GOOD = 1.007  # finer scales are smoother than those rehearsed, so near ties go to the smoother
_LEAST_SIDE = 8  # cells, for a rehearsal
_FLOOR = 1e-3  # of the mean square curvature, so that flat ground has an error too


class Axis(NamedTuple):
    """A grid's axis. Within a cell, positions go by area."""

    edges: Array  # each cell's two in turn, ascending once `_rising` has been applied
    sign: float
    kind: str  # "longitude", "latitude" or "plane"

    @classmethod
    def of(cls, low: Array, high: Array, kind: str) -> Axis:
        if kind == "longitude":
            low, high = (unwrapped := np.unwrap(low, period=360)), unwrapped + high - low
        own = cls(np.empty(0), 1.0 if low[-1] >= low[0] else -1.0, kind)
        pairs = np.sort(own._rising(np.column_stack([low, high])), axis=1)
        return own._replace(edges=np.maximum.accumulate(pairs.ravel()))

    @property
    def size(self) -> int:
        return len(self.edges) // 2

    @property
    def sizes(self) -> Array:
        return np.diff(self.edges)[::2]

    @property
    def wraps(self) -> bool:
        return self.kind == "longitude" and abs(np.ptp(self.edges) - 360) < self.sizes.min() / 4

    def _rising(self, values: Array) -> Array:
        return self.sign * (np.sin(np.radians(values)) if self.kind == "latitude" else values)

    def position(self, values: Array, near: Array | None = None) -> Array:
        """NaN beyond the ends. A longitude is taken in the same turn as one ``near`` it."""
        along, edges, slack = self._rising(values), self.edges, 1e-6 * self.sizes.min()
        if self.kind == "longitude":
            guide = along if near is None else self._rising(near)
            along = along - 360 * np.floor((guide - edges[0] + slack) / 360)
        found = np.interp(along, edges, np.arange(1, len(edges) + 1) // 2)
        outside = (along < edges[0] - slack) | (along > edges[-1] + slack)
        return found if near is not None or self.wraps else np.where(outside, np.nan, found)

    def cell(self, values: Array) -> Array:
        """-1 beyond the ends."""
        return np.minimum(np.nan_to_num(self.position(values), nan=-1), self.size - 1).astype(int)


def axes_of(edges: Sequence[Array], spherical: bool) -> tuple[Axis, Axis]:
    """The axes of x and of y, from the cells' western, eastern, southern and northern edges."""
    kinds = ("longitude", "latitude") if spherical else ("plane", "plane")
    return Axis.of(edges[0], edges[1], kinds[0]), Axis.of(edges[2], edges[3], kinds[1])


class Taps(NamedTuple):
    """For each of some stretches of an axis, weights on consecutive cells."""

    first: Array
    weights: Array

    @classmethod
    def kriging(cls, low: Array, high: Array, count: int, wraps: bool, roughness: float) -> Taps:
        """For the means from ``low`` to ``high``, on an axis of so many cells."""
        width = 2 * REACH + 1 if wraps else min(2 * REACH + 1, count)
        first = np.minimum((low + high) // 2, count - 1).astype(int) - REACH
        first, own = first if wraps else np.clip(first, 0, count - width), np.arange(width + 1.0)
        inverse = np.linalg.inv(_between(own[:-1], own[1:], own, roughness))
        high = np.maximum(high, low + _NARROWEST)
        weights = _between(low - first, high - first, own, roughness) @ inverse
        weights += (1 - weights.sum(axis=1, keepdims=True)) * inverse.sum(axis=0) / inverse.sum()
        return cls(first, weights)

    @classmethod
    def linear(cls, position: Array, count: int, wraps: bool) -> Taps:
        centred = position - 0.5 if wraps else np.clip(position - 0.5, 0, count - 1)
        first = np.floor(centred if wraps else np.clip(centred, 0, count - 2)).astype(int)
        return cls(first, np.column_stack([1 + first - centred, centred - first]))

    def matrix(self, cells: int) -> sp.csr_array:
        count, width = self.weights.shape
        columns = (self.first[:, None] + np.arange(width)).ravel()
        return sp.csr_array(
            (self.weights.ravel(), columns, width * np.arange(count + 1)), (count, cells)
        )


def on_grid(image: Array, down: Taps, across: Taps) -> Array:
    return down.matrix(len(image)) @ (across.matrix(image.shape[1]) @ image.T).T


def at_points(image: Array, down: Taps, across: Taps) -> Array:
    runs, total = (
        sliding_window_view(image, across.weights.shape[1], axis=1),
        np.zeros(len(down.first)),
    )
    for row, weight in enumerate(down.weights.T):
        total += weight * np.einsum(
            "pk,pk->p", runs[down.first + row, across.first], across.weights
        )
    return total


def _between(low: Array, high: Array, edges: Array, roughness: float) -> Array:
    """The covariance of the means over some stretches with those of consecutive cells."""

    def twice_integrated(lag: Array) -> Array:
        u = abs(lag) / _RANGE
        return _RANGE**2 * ((roughness + 3 + u) * np.exp(-u) + (roughness + 2) * u)

    ends = twice_integrated(low[:, None] - edges) - twice_integrated(high[:, None] - edges)
    return np.diff(ends, axis=1) / (high - low)[:, None]


def refined(image: Array, factor: int, roughness: float) -> Array:
    """The image with each cell cut into so many parts each way."""
    parts = (np.arange(size * factor) / factor for size in image.shape)
    taps = [
        Taps.kriging(low, low + 1 / factor, len(low) // factor, False, roughness) for low in parts
    ]
    return on_grid(image, *taps)


def curvature(image: Array, floor: float) -> Array:
    """The local root mean square of the second differences, which the errors follow."""
    squares = _bends(image)
    near, wide = (ndimage.gaussian_filter(squares, width) for width in (0.7, 2.0))
    return np.sqrt(near**0.6 * wide**0.4 + floor)


def _bends(image: Array) -> Array:
    one, two = (ndimage.correlate1d(image, [1, -2, 1], axis, mode="nearest") for axis in (0, 1))
    return one**2 + two**2


class Refinement(NamedTuple):
    """What a rehearsal one scale up decided. The defaults are usual for images."""

    roughness: float = ROUGHNESSES[1]
    factor: float = 0.28  # the standard error of half cells, over the `curvature`
    octave: float = 0.85  # each further halving's error, over the last one's
    floor: float = 0.0
    rehearsed: int = 0  # cells

    @classmethod
    def of(cls, images: Sequence[Array]) -> Refinement:
        """Coarsen some images by two, and predict them. They are NaN where they were not seen."""
        even = [
            each[: len(each) // 2 * 2, : each.shape[1] // 2 * 2].astype(float) for each in images
        ]
        bends = np.concatenate([_bends(each).ravel() for each in images])
        floor = _FLOOR * float(np.nanmean(bends)) if np.isfinite(bends).any() else 0.0
        if min(even[0].shape) < _LEAST_SIDE or not floor:
            return cls(floor=floor)
        rows = []
        for own in even:
            seen = np.isfinite(own)
            if seen.any():
                own = own[tuple(ndimage.distance_transform_edt(~seen, None, False, True))]
                coarse = own.reshape(len(own) // 2, 2, -1, 2).mean(axis=(1, 3))
                errors = [refined(coarse, 2, each) - own for each in ROUGHNESSES]
                sizes = curvature(own, floor), np.kron(curvature(coarse, floor), np.ones((2, 2)))
                rows.append(
                    np.array([*sizes, *errors])[:, ndimage.binary_erosion(seen, border_value=1)]
                )
        fine, wide, *errors = np.hstack(rows)
        # Ground that is flat at both scales says nothing of the rest.
        if (varied := wide**2 > 2 * floor).sum() < _LEAST_SIDE**2:
            return cls(floor=floor)
        losses = np.sqrt(np.mean(np.square(errors), axis=1))
        best = int(np.argmax(losses <= _AS_GOOD * losses.min()))
        factor = np.quantile(abs(errors[best] / wide)[varied], 0.95) / Z_95
        octave = np.clip(np.exp(np.mean(np.log(fine / wide)[varied])), 0.4, 1.1) ** 0.8
        return cls(ROUGHNESSES[best], float(factor), float(octave), floor, len(fine))

    def error(self, width: Array) -> Array:
        """The standard error of a mean over a square so many cells wide, over the `curvature`."""
        octaves, square = -np.log2(np.clip(width, 1 / _FINEST, 1)), self.octave**2 + 1e-6
        return self.factor * np.sqrt((1 - square**octaves) / (1 - square))
