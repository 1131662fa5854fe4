"""This module carries a rehearsal's errors over from hidden points to the nodes near the data.

The two lie differently. A hidden point of a track has neighbours on both sides, and a node beside
the track has none across it. And no hidden point is as near to data as the nodes within a swath.

So a field is simulated from the prior, observed at the real points, and solved with and without the
hidden ones. Its errors are known everywhere. At each of a few distances from data,

    factor² = (square error / regression²) at the nodes, over the same at the hidden points,

where the errors are the simulation's and the regression is the real data's. The standard error is
the regression times that factor, which is one far from data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from xrbk._support import Array
from xrbk.raster.node_system import Smoothing
from xrbk.raster.point_fill import NEAR_DISTANCES
from xrbk.raster.point_trial import PointTrial

# These were set by judgement.
_LEAST_COUNT = 30  # of errors at a distance, for it to be judged
_FACTOR_LIMITS = (0.1, 3.0)
_CYCLES = 3
_BESIDE_DATA = 0.75  # in cells
# Noise makes up half of a thin plate's error variance among dense data, and less with tension.
_NOISE_SHARE = 0.4
_MOST_GAIN = 0.3


class Simulated(NamedTuple):
    """These are a simulation's errors at some places, with an entry for each."""

    log_distance: Array
    errors: Array
    log_regression: Array  # what the regression gives there for the real data


def simulated_errors(trial: PointTrial, smoothing: Smoothing) -> tuple[Array, Array]:
    """Return a simulated field's errors: an image with all the data, and at the scored cells."""
    rng = np.random.default_rng(trial.seed)
    rows, columns = trial.sums.node_shape
    aspect = np.clip(np.median(trial.widths), 0.25, 4)
    down, across = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in (rows, columns))
    laplacian = aspect * down[:, None] + across / aspect  # its eigenvalues, for cosines
    laplacian[0, 0] = np.inf
    normals = rng.standard_normal((rows, columns), np.float32)
    spectrum = (laplacian * (laplacian + smoothing.tension)) ** -0.5
    field = fft.idctn(normals * spectrum.astype(np.float32), norm="ortho")

    # A point's noise has the variance λ over its weight.
    means = trial.sums.means
    noise = rng.standard_normal(len(means.weight))
    noise *= np.sqrt(smoothing.penalty * trial.factors * means.weight)
    errors = []
    for window, is_seen in ((trial.whole, 1.0), (trial.training, ~trial.is_hidden)):
        moment = window.moment_of(field) + _at_corners(trial, noise * is_seen)
        errors.append(window.isotropic(smoothing, field, _CYCLES, moment) - field)
    centroids = [means.row[trial.scored], means.column[trial.scored]]
    return errors[0], ndimage.map_coordinates(errors[1], centroids, order=1, mode="nearest")


def _at_corners(trial: PointTrial, values: Array) -> Array:
    """Return S' times a value for each occupied cell, as if that lay at the cell's centroid."""
    rows, columns = trial.sums.cells
    down = trial.sums.means.row - rows
    right = trial.sums.means.column - columns
    image = np.zeros(trial.sums.node_shape, np.float32)
    for row, row_share in enumerate((1 - down, down)):
        for column, column_share in enumerate((1 - right, right)):
            image[rows + row, columns + column] += values * row_share * column_share
    return image


def noise_gain(trials: Sequence[PointTrial], node_errors: Sequence[Array], penalty: float) -> float:
    """Return the share of the noise's variance that passes to the nodes beside the data."""
    pairs = zip(trials, node_errors, strict=True)
    beside = np.hstack([errors[trial.whole.distance < _BESIDE_DATA] for trial, errors in pairs])
    return float(min(_NOISE_SHARE * np.mean(beside**2) / penalty, _MOST_GAIN))


def near_factors(
    at_nodes: Sequence[Simulated], at_hidden: Sequence[Simulated], fine_ratio: float
) -> tuple[float, ...]:
    """Return the factor at each of `NEAR_DISTANCES`.

    ``fine_ratio`` is the real σδ² over the real square error of the smooth field, at the nearer
    half of the hidden points. The simulation's errors lack δ, and get that much.
    """
    nodes, hidden = (
        Simulated(*map(np.concatenate, zip(*parts, strict=True))) for parts in (at_nodes, at_hidden)
    )
    is_near = hidden.log_distance <= np.median(hidden.log_distance)
    fine_variance = fine_ratio * np.mean(hidden.errors[is_near] ** 2)
    log_factors = _log_ratios(nodes, fine_variance) - _log_ratios(hidden, fine_variance)
    log_factors[-1] = 0
    return tuple(np.clip(np.exp(np.nan_to_num(log_factors)), *_FACTOR_LIMITS).tolist())


def _log_ratios(simulated: Simulated, fine_variance: float) -> Array:
    """Return log(error / regression) at each distance, or at the nearest that has enough errors."""
    knots = np.log(NEAR_DISTANCES)
    classes = np.searchsorted((knots[1:] + knots[:-1]) / 2, simulated.log_distance)
    counts, squares, log_regressions = (
        np.bincount(classes, weights, len(knots))
        for weights in (None, simulated.errors**2, simulated.log_regression)
    )
    is_judged = counts >= _LEAST_COUNT
    is_judged[-1] = False  # it has all the deeper places too
    if not is_judged.any():
        return np.full(len(knots), np.nan)
    mean_square = squares[is_judged] / counts[is_judged] + fine_variance + 1e-30
    ratios = np.log(mean_square) / 2 - log_regressions[is_judged] / counts[is_judged]
    return np.interp(knots, knots[is_judged], ratios)
