"""The standard error of a filled pixel, from what surrounds it.

Its log is that of the local contrast at the pixel's distance from data, plus a linear function of
that distance, of the share seen nearby and of the roughness at three widths. A rehearsal fits the
function, starting from coefficients that suit most scenes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import blurred, doubled, halved, lowered
from xrbk.raster.pyramid import Pyramid

_LEAST_SLOPE = np.float32(0.01)  # of the scene's typical one; flat ground has no log otherwise
_TRUST = np.float32(1e-4)  # the weight of data at which a local mean counts for half
_WIDTHS = (0, 2, 4)  # floors above the second, where roughness is taken
_NEAREST = np.float32(0.25)  # rows; cells near a pole are closer than they are alike
_LOG_LIMIT = 60  # keeps exp within single precision

# For one, the log distance and its square; then for the planes of `Surroundings`; then for the
# log distance times those planes. They are the means over the tuning windows of benchmarks/.
USUAL = np.array([
    -0.18, 0.51, -0.1,
    1.12, -0.23, 0.15, -0.03, -0.44, -0.31,
    -0.11, 0.17, -0.22, 0.01, 0.38, -0.04,
])  # fmt: skip


class Crown(NamedTuple):
    """What the whole scene says about a window, on the window's top floor."""

    mean: Array
    contrast: Array  # the log of the local contrast
    distance: Array  # to data, in the crown's own rows


class Surroundings(NamedTuple):
    """What decides the pixels' errors. All but the distance are given on the second floor."""

    distance: Array  # its log
    contrast: Array  # the log of the typical step between cells as wide as that distance
    planes: Array

    @classmethod
    def of(cls, pyramid: Pyramid, crown: Crown | None = None) -> Surroundings:
        distance, floors = pyramid.distance, len(pyramid.gaps) - 1
        if crown is not None:  # data beyond the window may be nearer
            beyond = lowered((crown.distance + 1) * 2**floors, floors, distance.shape)
            distance = np.minimum(distance, beyond)
        distance = np.log(np.maximum(distance, _NEAREST))
        contrast = contrast_of(pyramid, halved(distance), crown)
        rough = [
            lowered(log_slope(pyramid.slopes[up], np.float32(0)), up, contrast.shape)
            for up in _WIDTHS
        ]
        planes = [*(each - contrast for each in rough), rough[-1], *shares_seen(pyramid)]
        return cls(distance, contrast, np.array(planes))

    def at(self, rows: Array, columns: Array) -> Array:
        """For some pixels, the columns of log distance, contrast and planes."""
        coarse = rows // 2, columns // 2
        return np.column_stack(
            [self.distance[rows, columns], self.contrast[coarse], self.planes[:, *coarse].T]
        )


def shares_seen(pyramid: Pyramid) -> tuple[Array, Array]:
    """On the second floor, the share of the pixels that are seen, nearby and more widely."""
    near = blurred(halved(~pyramid.gaps[0]))
    return near, lowered(blurred(halved(halved(near))), 2, near.shape)


def terms_of(columns: Array) -> Array:
    """The terms that the coefficients multiply, from the columns of `Surroundings.at`."""
    distance, planes = columns[:, :1], columns[:, 2:]
    return np.hstack([np.ones_like(distance), distance, distance**2, planes, distance * planes])


class ErrorModel(NamedTuple):
    coefficients: Array
    deepest: float  # the log distance up to which they were fitted
    growth: float  # the power of the distance that the error grows with beyond it

    def standard_error(self, around: Surroundings) -> Array:
        (one, linear, square), rest = np.split(self.coefficients.astype(np.float32), [3])
        level, slope = np.einsum("kp,pij->kij", rest.reshape(2, -1), around.planes)
        level, slope = doubled(
            np.array([level + around.contrast + one, slope + linear]), around.distance.shape
        )
        distance = np.minimum(around.distance, np.float32(self.deepest))
        level += distance * (slope + square * distance)
        level += np.float32(self.growth) * (around.distance - distance)
        return np.exp(np.clip(level, -_LOG_LIMIT, _LOG_LIMIT, out=level))


UNREHEARSED = ErrorModel(USUAL, 3.0, 0.4)


def contrast_of(pyramid: Pyramid, log_distance: Array, crown: Crown | None = None) -> Array:
    """On the second floor, the log of the step between cells as wide as the distance to data."""
    octaves = [log_distance / np.float32(np.log(2))]
    for _ in pyramid.gaps[1:]:
        octaves.append(halved(octaves[-1]))
    top = len(octaves) - 1
    step = contrast = np.zeros_like(octaves[top])
    for floor in range(top, -1, -1):
        if floor < top:
            step, contrast = doubled(np.array([step, contrast]), octaves[floor].shape)
        step = log_slope(pyramid.own_slopes[floor], step)
        if floor == top:
            contrast = step if crown is None else halved(crown.contrast)
            step = step if crown is None else log_slope(pyramid.own_slopes[floor], contrast)
        contrast = step + np.clip(octaves[floor] - floor, 0, 1) * (contrast - step)
    return contrast


def log_slope(sums: Array, otherwise: Array | np.float32) -> Array:
    """The log of the root mean square slope, which tends to ``otherwise`` far from data."""
    square = (sums[0] + sums[2]) / (sums[3] + np.float32(1e-30))
    trust = sums[3] / (sums[3] + _TRUST)
    return otherwise + trust * (np.log(square + _LEAST_SLOPE**2) / 2 - otherwise)
