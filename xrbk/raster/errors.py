"""This module gives the standard error of a filled pixel, by a regression on its surroundings.

The error is not a kriging variance. With d the log of the pixel's distance to data,

    log se = c + β₀ + β₁ d + β₂ d² + Σ_k (γ_k + δ_k d) f_k.

The *contrast* c is the log of the typical local difference between cells as wide as that distance,
so it acts as a local variogram. The *features* f_k describe the roughness and the share of observed
pixels nearby. The coefficients are stored in the order β₀, β₁, β₂, all γ, all δ. A *rehearsal*, or
cross-validation on hidden pixels, fits them to each scene (see `calibration`). Beyond the largest
distance that it could test, the regression is held at that distance, and multiplied by a power of
the distance.

A *floor* is a level of the image's pyramid: floor 0 is the pixels, and each one above has cells
twice as wide. d is given for each pixel, as (row, column). To save time, c and the f_k are given on
floor 1, as (row / 2, column / 2) and (feature, row / 2, column / 2). Distances are in cell heights,
and values are in units of the scene's typical difference between neighbouring pixels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import blurred, doubled, halved, lowered, raised
from xrbk.raster.pyramid import Pyramid

# The coefficients that suit most scenes, for the features of `Surroundings.of`. A rehearsal shrinks
# towards them. They are means over the tuning windows of benchmarks/windows.py.
# benchmarks/raster_constants.py fits them again, but does not give these values. Its coefficients
# differ by up to 0.17, and its standard errors are 0.90 to 1.01 times these, by window.
USUAL = np.array([
    -0.18, 0.51, -0.1,  # β
    1.12, -0.23, 0.15, -0.03, -0.44, -0.31,  # γ
    -0.11, 0.17, -0.22, 0.01, 0.38, -0.04,  # δ
])  # fmt: skip

# These were set by judgement.
_MIN_SLOPE = np.float32(0.01)  # is added in quadrature, so that flat ground has a log slope
_HALF_TRUST_WEIGHT = np.float32(1e-4)  # the weight of data at which a local slope counts for half
_ROUGHNESS_SCALES = (0, 2, 4)  # the slopes are averaged on the floors so far above floor 1
_WIDE_SHARE_SCALE = 2  # likewise, for the wider share of observed pixels
MIN_DISTANCE = np.float32(0.25)  # cells near a pole are closer than they are alike

_LOG_LIMIT = 60  # keeps exp within single precision
_TINY = np.float32(1e-30)  # guards against division by zero


class Crown(NamedTuple):
    """A Crown is the coarse fill of a whole scene, cut to one window and on its top floor."""

    mean: Array  # the filled block means
    contrast: Array  # c
    distance: Array  # to data, in the heights of the crown's own cells


class Surroundings(NamedTuple):
    """Surroundings hold the predictors of the standard error, for every pixel of an image."""

    log_distance: Array  # d, on floor 0
    contrast: Array  # c, on floor 1
    features: Array  # the f_k, on floor 1

    @classmethod
    def of(
        cls, pyramid: Pyramid, crown: Crown | None = None, distance: Array | None = None
    ) -> Surroundings:
        """Describe an image that is filled by itself, with six features.

        Three are the log slope between pixels, averaged over three widths, minus the contrast. The
        fourth is the widest of those log slopes itself. The last two are the `observed_shares`.
        A ``distance`` to data that lie between the pixels replaces the pyramid's own.
        """
        if distance is None:
            distance = pyramid.distance
        if crown is not None:  # data beyond the window may be nearer
            top = len(pyramid.gaps) - 1
            distance_in_scene = lowered((crown.distance + 1) * 2**top, top, distance.shape)
            distance = np.minimum(distance, distance_in_scene)
        log_distance = np.log(np.maximum(distance, MIN_DISTANCE))
        contrast = contrast_of(pyramid, halved(log_distance), crown)

        log_slopes = []
        for scale in _ROUGHNESS_SCALES:
            coarse_log_slope = log_slope(pyramid.pixel_slopes[scale], np.float32(0))
            log_slopes.append(lowered(coarse_log_slope, scale, contrast.shape))
        relative_slopes = [slope - contrast for slope in log_slopes]
        features = [*relative_slopes, log_slopes[-1], *observed_shares(pyramid)]
        return cls(log_distance, contrast, np.array(features))

    def at(self, rows: Array, columns: Array) -> Array:
        """Return a table of predictors with a row for each given pixel: d, c and then the f_k."""
        log_distance = self.log_distance[rows, columns]
        contrast = self.contrast[rows // 2, columns // 2]
        features = self.features[:, rows // 2, columns // 2]
        return np.column_stack([log_distance, contrast, features.T])


# The columns of a table of predictors, as `Surroundings.at` gives it.
LOG_DISTANCE = 0
CONTRAST = 1
FEATURES = slice(2, None)


def design_matrix(predictors: Array) -> Array:
    """Return the terms that the coefficients multiply, (pixel, term), for a table of predictors.

    They are 1, d, d², the f_k and the d f_k. The contrast is an offset, so it is not among them.
    """
    d = predictors[:, LOG_DISTANCE, None]
    features = predictors[:, FEATURES]
    return np.hstack([np.ones_like(d), d, d**2, features, d * features])


class ErrorModel(NamedTuple):
    """An ErrorModel is a fitted regression for the log standard error."""

    coefficients: Array  # β₀, β₁, β₂, all γ, all δ
    deepest: float  # the log distance up to which they were fitted
    growth: float  # beyond that, the error is multiplied by this power of the distance

    def standard_error(self, surroundings: Surroundings) -> Array:
        """Return each pixel's standard error (row, column), by the module's equation."""
        coefficients = self.coefficients.astype(np.float32)
        constant, linear, quadratic = coefficients[:3]
        gamma_and_delta = coefficients[3:].reshape(2, -1)
        gamma_sum, delta_sum = np.einsum("kp,pij->kij", gamma_and_delta, surroundings.features)

        # The polynomial in d has its coefficients on floor 1, and is evaluated on floor 0.
        coarse_intercept = gamma_sum + surroundings.contrast + constant
        coarse_slope = delta_sum + linear
        shape = surroundings.log_distance.shape
        log_error = doubled(coarse_intercept, shape)
        slope = doubled(coarse_slope, shape)

        d = np.minimum(surroundings.log_distance, np.float32(self.deepest))
        log_error += d * (slope + quadratic * d)
        log_error += np.float32(self.growth) * (surroundings.log_distance - d)
        np.clip(log_error, -_LOG_LIMIT, _LOG_LIMIT, out=log_error)
        return np.exp(log_error)


# The model for a scene that cannot be rehearsed. It trusts `USUAL` up to 20 pixels from data. That
# and the growth were set by judgement; benchmarks/raster_constants.py gives 2.81 and 0.42.
UNREHEARSED = ErrorModel(USUAL, deepest=3.0, growth=0.4)


def crown_planes(mean: Array, pyramid: Pyramid, distance: Array) -> Array:
    """Return the fields of a `Crown` as one array, given its fill and the pyramid of its data."""
    contrast = contrast_of(pyramid, halved(np.log(np.maximum(distance, 1))))
    return np.array([mean, doubled(contrast, mean.shape), distance])


def contrast_of(pyramid: Pyramid, log_distance: Array, crown: Crown | None = None) -> Array:
    """Return the contrast c on floor 1, given the log distance to data on that floor.

    A cell at the distance 2^k takes the log slope between the cells of floor k. Between two floors,
    that is interpolated linearly in k. Beyond the top floor, the crown's contrast takes over.
    """
    # Item k is log2 of the distance, on the same floor as the slopes between the cells of floor k.
    octaves = [log_distance / np.float32(np.log(2))]
    for _ in pyramid.gaps[1:]:
        octaves.append(halved(octaves[-1]))
    top = len(octaves) - 1

    if crown is None:
        slope = log_slope(pyramid.cell_slopes[top], np.zeros_like(octaves[top]))
        contrast = slope
    else:
        contrast = halved(crown.contrast)
        slope = log_slope(pyramid.cell_slopes[top], contrast)

    for floor in range(top, -1, -1):
        if floor < top:
            shape = octaves[floor].shape
            contrast = doubled(contrast, shape)
            slope = log_slope(pyramid.cell_slopes[floor], doubled(slope, shape))
        coarser_share = np.clip(octaves[floor] - floor, 0, 1)
        contrast = slope + coarser_share * (contrast - slope)
    return contrast


def log_slope(slope_sums: Array, fallback: Array | np.float32) -> Array:
    """Return the log of the root mean square slope, from smoothed `grain.slope_sums`.

    Far from data, where the sums have little weight, it tends to ``fallback``.
    """
    square_x, _, square_y, weight = slope_sums
    mean_square = (square_x + square_y) / (weight + _TINY)
    estimate = np.log(mean_square + _MIN_SLOPE**2) / 2
    trust = weight / (weight + _HALF_TRUST_WEIGHT)
    return fallback + trust * (estimate - fallback)


def observed_shares(pyramid: Pyramid) -> tuple[Array, Array]:
    """Return the share of observed pixels within about 2 and about 8 pixels, on floor 1."""
    near_share = blurred(halved(~pyramid.gaps[0]))
    coarse_share = blurred(raised(near_share, _WIDE_SHARE_SCALE))
    wide_share = lowered(coarse_share, _WIDE_SHARE_SCALE, near_share.shape)
    return near_share, wide_share
