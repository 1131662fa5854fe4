"""This module gives the standard error of a filled pixel, by a regression on its surroundings.

The error is not a kriging variance. With d the log of the pixel's distance to data,

    log se = c + β₀ + β₁ d + β₂ d² + Σ_k (γ_k + δ_k d) f_k + Σ_k ε_k g_k.

The *contrast* c is the log of the typical local difference between cells as wide as that distance,
so it acts as a local variogram. The *features* f_k describe the roughness and the share of observed
pixels nearby. Only a stack has the *pixel features* g_k, which describe each pixel's own series.
The coefficients are stored in the order β₀, β₁, β₂, all γ, all δ, all ε. A *rehearsal*, or
cross-validation on hidden pixels, fits them to each scene (see `calibration`).

A regression is no guide where it had no evidence, so three rules hold whatever its coefficients:

1. With c and the f_k held, the error does not fall as d grows.
2. Beyond the largest distance H that was rehearsed, d is held. Beyond the distance D up to which
   the evidence was ample, an error at the distance h closes on that of the far field:

       log se gains (1 - D / h) max(log far - log se, 0),
       far = min(the typical error at H × (h / H)^growth, 1.4 × the data's standard deviation).

3. No error is larger than half the data's range, or than that spread if it is larger.

A *floor* is a level of the image's pyramid: floor 0 is the pixels, and each one above has cells
twice as wide. d is given for each pixel, as (row, column). To save time, c and the f_k are given on
floor 1, as (row / 2, column / 2) and (feature, row / 2, column / 2). Distances are in cell heights,
and values are in units of the scene's typical difference between neighbouring pixels.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import blurred, doubled, halved, lowered, raised, smooth_step
from xrbk.raster.grain import slope_sums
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

# The same, with the feature of `Surroundings.with_fill`. Its γ and δ were set by judgement.
USUAL_WITH_FILL = np.insert(USUAL, [9, 15], [0.5, 0.0])

# These were set by judgement.
_MIN_SLOPE = np.float32(0.01)  # is added in quadrature, so that flat ground has a log slope
_HALF_TRUST_WEIGHT = np.float32(1e-4)  # the weight of data at which a local slope counts for half
_ROUGHNESS_SCALES = (0, 2, 4)  # the slopes are averaged on the floors so far above floor 1
_WIDE_SHARE_SCALE = 2  # likewise, for the wider share of observed pixels
_FILL_SLOPE_FLOOR = 2  # a fill's slopes are taken between the cells of this floor
MIN_DISTANCE = np.float32(0.25)  # cells near a pole are closer than they are alike

# Far from data, a fill errs by so many of their standard deviations. Were it a far value, that
# would be √2, and were it their true mean, one. The data that are seen tend to vary less than all.
_FAR_DEVIATIONS = 1.4
# Between so many of the crown's cells from data, a window's own slopes give way to the crown's.
# Neighbouring windows see different data from there on, and would disagree.
_SLOPES_FADE = (4, 8)

_LOG_LIMIT = 60  # keeps exp within single precision
_TINY = np.float32(1e-30)  # guards against division by zero


class Crown(NamedTuple):
    """A Crown is the coarse fill of a whole scene, cut to one window and on its top floor."""

    mean: Array  # the filled block means
    contrast: Array  # c
    distance: Array  # to data, in the heights of the crown's own cells


class DataSize(NamedTuple):
    """A DataSize says how much the data of a slice vary, in the units of the standard error."""

    deviation: float = math.inf  # their standard deviation
    half_range: float = math.inf

    @property
    def far_error(self) -> float:
        """The standard error of a value that is too far from any data to resemble them."""
        return _FAR_DEVIATIONS * self.deviation

    def held(self, log_error: Array) -> Array:
        """Return the standard errors that have these logs, under the module's third rule."""
        largest = min(_log_limit(max(self.half_range, self.far_error)), _LOG_LIMIT)
        return np.exp(np.clip(log_error, -_LOG_LIMIT, largest))


UNKNOWN_SIZE = DataSize()


class Surroundings(NamedTuple):
    """Surroundings hold the predictors of the standard error, for every pixel of an image."""

    log_distance: Array  # d, on floor 0
    contrast: Array  # c, on floor 1
    features: Array  # the f_k, on floor 1
    pixel_features: Array | None = None  # the g_k, on floor 0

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
        if crown is not None:
            log_slopes = _faded_far_from_data(log_slopes, distance, len(pyramid.gaps) - 1)
        relative_slopes = [slope - contrast for slope in log_slopes]
        features = [*relative_slopes, log_slopes[-1], *observed_shares(pyramid)]
        return cls(log_distance, contrast, np.array(features))

    def with_fill(self, filled: Array) -> Surroundings:
        """Add a feature that says how far a filled image changes on the way to the nearest data.

        It is log √(1 + (slope × distance / exp c)²). It is large where a gap's rims disagree, so
        that an edge must run somewhere through it, however smooth each rim is.
        """
        coarse = raised(filled, _FILL_SLOPE_FLOOR)
        square_x, _, square_y, weight = blurred(slope_sums(coarse))
        coarse_slope = np.log((square_x + square_y) / (weight + _TINY) + _TINY) / 2
        coarse_slope -= np.float32(_FILL_SLOPE_FLOOR * math.log(2))
        slope = lowered(coarse_slope, _FILL_SLOPE_FLOOR, self.contrast.shape)
        log_ratio = np.minimum(slope + halved(self.log_distance) - self.contrast, _LOG_LIMIT / 2)
        feature = np.log1p(np.exp(2 * log_ratio)) / 2
        return self._replace(features=np.concatenate([self.features, feature[None]]))

    def at(self, rows: Array, columns: Array) -> Array:
        """Return a table of predictors with a row for each given pixel: d, c, the f_k, the g_k."""
        log_distance = self.log_distance[rows, columns]
        contrast = self.contrast[rows // 2, columns // 2]
        features = self.features[:, rows // 2, columns // 2]
        table = np.column_stack([log_distance, contrast, features.T])
        if self.pixel_features is None:
            return table
        return np.hstack([table, self.pixel_features[:, rows, columns].T])


def _faded_far_from_data(log_slopes: list[Array], distance: Array, floors: int) -> list[Array]:
    """Let a window's log slopes tend to the scene's, which is zero, under a crown so far up."""
    near, far = (cells * 2**floors for cells in _SLOPES_FADE)
    if distance.max() <= near:
        return log_slopes
    kept_share = 1 - smooth_step(halved(distance), near, far)
    return [kept_share * slope for slope in log_slopes]


# The columns of a table of predictors, as `Surroundings.at` gives it.
LOG_DISTANCE = 0
CONTRAST = 1
FEATURES = slice(2, None)


def pixel_feature_count(predictors: Array, coefficients: Array) -> int:
    """Return how many of a table's features are g_k, which have one coefficient and not two."""
    count_if_all_had_two = 3 + 2 * predictors[:, FEATURES].shape[1]
    return count_if_all_had_two - len(coefficients)


def design_matrix(predictors: Array, pixel_count: int = 0) -> Array:
    """Return the terms that the coefficients multiply, (pixel, term), for a table of predictors.

    They are 1, d, d², the f_k, the d f_k and so many g_k. The contrast is an offset, and not among
    them.
    """
    d = predictors[:, LOG_DISTANCE, None]
    all_features = predictors[:, FEATURES]
    features, pixel_features = np.hsplit(all_features, [all_features.shape[1] - pixel_count])
    return np.hstack([np.ones_like(d), d, d**2, features, d * features, pixel_features])


class ErrorModel(NamedTuple):
    """An ErrorModel is a fitted regression for the log standard error."""

    coefficients: Array  # β₀, β₁, β₂, all γ, all δ, all ε
    deepest: float  # the log distance up to which they were fitted
    growth: float  # the typical error grows as this power of the distance
    typical: float = 0.0  # the root mean square error at the deepest; zero if it is not known
    trusted: float = math.inf  # log D, if it is less than the deepest

    @property
    def well_rehearsed(self) -> float:
        """This is log D."""
        return min(self.trusted, self.deepest)

    def standard_error(self, surroundings: Surroundings, size: DataSize = UNKNOWN_SIZE) -> Array:
        """Return each pixel's standard error (row, column), by the module's equation and rules."""
        log_error = self.log_error(surroundings)
        is_far = surroundings.log_distance > self.well_rehearsed
        log_error[is_far] = self._grown(log_error[is_far], surroundings.log_distance[is_far], size)
        return size.held(log_error)

    def log_error(self, surroundings: Surroundings) -> Array:
        """Return the regression's log se (row, column), under the first rule and with d held."""
        coefficients = self.coefficients.astype(np.float32)
        constant, linear, quadratic = coefficients[:3]
        gamma_and_delta, epsilon = np.split(coefficients[3:], [2 * len(surroundings.features)])
        gamma_sum, delta_sum = np.einsum(
            "kp,pij->kij", gamma_and_delta.reshape(2, -1), surroundings.features
        )

        # The polynomial in d has its coefficients on floor 1, and is evaluated on floor 0.
        shape = surroundings.log_distance.shape
        log_error = doubled(gamma_sum + surroundings.contrast + constant, shape)
        slope = doubled(delta_sum + linear, shape)
        d = np.minimum(surroundings.log_distance, np.float32(self.deepest))
        log_error += _never_falling(slope, quadratic, d)
        if surroundings.pixel_features is not None:
            log_error += np.tensordot(epsilon, surroundings.pixel_features, 1)
        return log_error

    def log_error_at(self, predictors: Array) -> Array:
        """Do as `log_error` does, for the rows of a table of predictors."""
        features = predictors[:, FEATURES]
        count = features.shape[1] - pixel_feature_count(predictors, self.coefficients)
        constant, linear, quadratic = self.coefficients[:3]
        gamma, delta, epsilon = np.split(self.coefficients[3:], [count, 2 * count])
        intercept = predictors[:, CONTRAST] + constant + features @ np.append(gamma, epsilon)
        slope = linear + features[:, :count] @ delta
        d = np.minimum(predictors[:, LOG_DISTANCE], self.deepest)
        return intercept + _never_falling(slope, quadratic, d)

    def closed_on(self, log_far_error: Array, log_error: Array, log_distance: Array) -> Array:
        """Raise the log errors that lie below those of the far field, as in the second rule."""
        beyond = np.maximum(log_distance - self.well_rehearsed, 0)
        return log_error - np.expm1(-beyond) * np.maximum(log_far_error - log_error, 0)

    def _grown(self, log_error: Array, log_distance: Array, size: DataSize) -> Array:
        """Apply the second rule. Without a typical error, each pixel's own grows in its place."""
        log_start = math.log(self.typical) if self.typical else log_error
        grown = log_start + self.growth * (log_distance - self.deepest)
        log_far_error = np.minimum(grown, _log_limit(size.far_error))
        if not self.typical:
            return np.maximum(log_error, log_far_error)
        return self.closed_on(log_far_error, log_error, log_distance)


def _never_falling(slope: Array, quadratic: float, d: Array) -> Array:
    """Return slope × d + quadratic × d², made level from d = 0 on wherever it would fall."""
    if quadratic == 0:
        return np.maximum(slope, 0) * d
    vertex = slope * np.float32(-0.5 / quadratic)
    np.maximum(vertex, 0, out=vertex)
    # The arrays are as large as a window, so they are worked on in place.
    if quadratic < 0:  # it rises to the vertex, and stays there
        held = np.minimum(d, vertex, out=vertex)
        polynomial = quadratic * held
        polynomial += slope
        polynomial *= held
        return polynomial
    d = np.maximum(d, vertex)  # it starts level, and rises after the vertex
    return (d - vertex) * (slope + quadratic * (d + vertex))


def _log_limit(size: float) -> float:
    """Return the log of a limit on the error. Constant data have no size, and so set no limit."""
    return math.log(size) if size > 0 else math.inf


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
        slope = log_slope(
            pyramid.cell_slopes[top], np.full_like(octaves[top], _widest_log_slope(pyramid))
        )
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


def _widest_log_slope(pyramid: Pyramid) -> float:
    """Return the log slope of a whole image, on the floor where it is largest.

    It stands in where the data are too far away, or too few, to give a slope on the top floor.
    """
    totals = np.array([sums.sum(axis=(1, 2)) for sums in pyramid.cell_slopes[1:]]).reshape(-1, 4)
    return float(log_slope(totals.T, np.float32(0)).max(initial=0))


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
