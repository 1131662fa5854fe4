"""The variogram that a model implies: half the expected squared difference between two values.

    γ(a, b) = nugget + ½ (s_a - s_b)' K (s_a - s_b)

s holds the basis functions at a place, and K is the prior covariance of their coefficients. The
nugget is the variance of δ and of the measurement error. `between_pairs` evaluates this exactly.

A Markov level is nearly stationary, so its γ is also an integral over the wavenumbers ω,

    γ(h) = the mean over the lattice's ω of  exp(-b²|ω|²) (1 - J₀(|ω| h)) / B(ω)²

averaged over directions. B(ω) is the transform of the prior's stencil, and b² is the variance of a
basis function along one axis. `lattice_curve` evaluates that in a millisecond at any rank. It
serves for the tiles, which have no one K, and for the nugget, sill and range of a repr.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import j0

from xrbk._support import Array
from xrbk.basis.functions import LEVEL_RATIO, BasisFunctions
from xrbk.basis.kernels import passes
from xrbk.basis.lattices import KNOT_AREA
from xrbk.field.covariance import Covariance, to_shape
from xrbk.field.priors import precision, stencil
from xrbk.linalg.cholesky import Cholesky

# The resolution of the integrals and the curve, set by judgement.
_WAVENUMBERS = np.geomspace(1e-4, np.sqrt(4 * np.pi / KNOT_AREA), 300)  # for a spacing of one
_DIRECTIONS = (np.arange(12) + 0.5) * np.pi / 12
_LAGS = np.geomspace(1e-3, 1, 120)  # over the longest
_PAIRS_FOR_A_LAG = 24
_SHARE_OF_RISE = 0.95  # at which the range is reached
_LEVELLED = 0.1  # a curve has levelled off where doubling the lag adds less than this share


class VariogramSummary(NamedTuple):
    """These three numbers sum up a variogram."""

    nugget: float
    sill: float  # with the nugget
    range: float
    is_rising: bool  # it has not levelled off by the longest lag, where the sill was then read


def level_count_in_map(basis: BasisFunctions, covariance: Covariance) -> int:
    """Return how many global levels count. The first stage of any tiles replaces the finest."""
    count = len(basis.levels)
    return max(count - 1, 1) if covariance.stages else count


def between_pairs(
    basis: BasisFunctions, covariance: Covariance, x: Array, y: Array, anchor_count: int
) -> Array:
    """Return γ, without the nugget, from each anchor to every place, as (anchor, place).

    The *anchors* are the first ``anchor_count`` places. γ is NaN for a place outside the basis.
    """
    index = basis.index
    design, is_covered = index.design(x, y)
    in_map = np.arange(basis.rank) < index.spans[level_count_in_map(basis, covariance) - 1].stop
    rows = sp.csr_array(design.multiply(in_map))
    anchors = rows[:anchor_count].toarray().T
    # Both branches give s'Ks at every place, and s_a'Ks_b between the anchors and every place.
    if covariance.matrix is not None:
        weighted = rows @ covariance.matrix
        variances = np.asarray(rows.multiply(weighted).sum(axis=1)).ravel()
        covariances = weighted @ anchors
    else:
        # K is known by its sparse inverse, and s'Ks is the variance of a prediction from no data.
        entries = np.zeros(len(index.pattern.indices))
        precision(index, covariance.prior, to_shape(basis, covariance, 1.0)).add_to(entries)
        factor = Cholesky.of(index.tree, entries)
        covariances = rows @ factor.colour(factor.whiten(anchors))
        on_pattern = factor.selected_inverse() * in_map[index.pattern.indices]
        no_trend = np.zeros((basis.rank + 1, 1))
        _, variances = passes.predict(
            index.pattern,
            index.group(x, y),
            np.empty((0, 0)),
            np.empty(0),
            np.ascontiguousarray(no_trend.T),
            (on_pattern, no_trend),
        )
    variances = np.where(is_covered, variances, np.nan)
    return np.maximum((variances[:anchor_count, None] + variances) / 2 - covariances.T, 0)


def lattice_curve(shape: Array, spacing: float, blur: float, lags: Array) -> Array:
    """Return one Markov level's γ. Its ``shape`` has the variance itself, and ``blur`` is b."""
    (on_identity, on_laplacian, *anisotropic), _ = stencil(shape)
    # The lattice links each knot to its neighbours in three directions.
    links = np.arange(3) * np.pi / 3
    link_weights = on_laplacian + 2 * np.hypot(*anisotropic) * np.cos(2 * links)
    phases = _WAVENUMBERS[:, None, None] * np.cos(_DIRECTIONS[:, None] - links)
    root = on_identity + 2 * (1 - np.cos(phases)) @ link_weights
    spectrum = np.mean(root**-2.0, axis=1) * np.exp(-((_WAVENUMBERS * blur / spacing) ** 2))
    # The wavenumbers are evenly spaced in their logarithm, and fill a disc.
    ring_shares = (
        _WAVENUMBERS**2 * np.log(_WAVENUMBERS[1] / _WAVENUMBERS[0]) * KNOT_AREA / (2 * np.pi)
    )
    return (1 - j0(np.outer(lags / spacing, _WAVENUMBERS))) @ (spectrum * ring_shares)


def curve_of_tiles(covariance: Covariance, lags: Array) -> Array:
    """Return the γ of the stages of tiles: the coarse level of each, and the fine of the last."""
    total = np.zeros(len(lags))
    for stage in covariance.stages:
        levels = zip(stage.shape, (LEVEL_RATIO * stage.spacing, stage.spacing), strict=True)
        for shape, spacing in list(levels)[: 2 if stage is covariance.stages[-1] else 1]:
            # A quadratic B-spline has a standard deviation of half a spacing.
            total += stage.scale * lattice_curve(np.array(shape), spacing, spacing / 2, lags)
    return total


def summary_of(
    basis: BasisFunctions, covariance: Covariance, nugget: float, longest_lag: float
) -> VariogramSummary:
    """Return the nugget, sill and range of a model's γ, averaged over directions."""
    lags = longest_lag * _LAGS
    rise = _rise(basis, covariance, lags)
    at_double = np.interp(2 * lags, lags, rise)
    has_levelled = (at_double - rise < _LEVELLED * rise) & (2 * lags <= longest_lag)
    # Beyond that, a level of very long range only stands in for the unknown mean.
    partial_sill = at_double[np.argmax(has_levelled)] if has_levelled.any() else rise[-1]
    reached = np.interp(_SHARE_OF_RISE * partial_sill, rise, lags)
    sill = nugget + partial_sill
    return VariogramSummary(nugget, float(sill), float(reached), not has_levelled.any())


def _rise(basis: BasisFunctions, covariance: Covariance, lags: Array) -> Array:
    """Return γ without the nugget, as a curve that never falls."""
    if covariance.prior == "markov" and basis.normalize:
        rise = curve_of_tiles(covariance, lags)
        count = level_count_in_map(basis, covariance)
        shapes = to_shape(basis, covariance, 1.0)[:count]
        for shape, level in zip(shapes, basis.levels, strict=False):
            # A bisquare of radius r has the variance r² / 8 along each axis.
            rise += lattice_curve(shape, level.spacing, level.radius / np.sqrt(8), lags)
        return np.maximum.accumulate(rise)

    # Other models are measured between some knots, and places at each lag from them.
    rng = np.random.default_rng(0)
    knots = basis.levels[int(np.argmin(basis.spacings))].knots
    anchors = knots[rng.integers(len(knots), size=_PAIRS_FOR_A_LAG)]
    towards = knots[rng.integers(len(knots), size=_PAIRS_FOR_A_LAG)] - anchors
    directions = towards / np.maximum(np.linalg.norm(towards, axis=1, keepdims=True), 1e-300)
    partners = anchors + np.append(0, lags)[:, None, None] * directions
    x, y = basis.geometry.coordinates(partners.reshape(-1, 3))
    pairs = between_pairs(basis, covariance, x, y, _PAIRS_FOR_A_LAG)
    by_lag = np.diagonal(pairs.reshape(_PAIRS_FOR_A_LAG, -1, _PAIRS_FOR_A_LAG), axis1=0, axis2=2)
    means = np.ma.masked_invalid(by_lag[1:]).mean(axis=1).filled(0)
    return np.maximum.accumulate(means)
