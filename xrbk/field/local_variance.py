"""A factor on the standard error that follows the field's local roughness.

The fitted covariance is stationary, but real fields are rough in some places and smooth in others.
The leave-one-out z-scores show where: the mean of |z| is √(2/π) where the variance is right. So

    standard error(s) = kriging standard error(s) × factor × local mean of |z| around s

The local mean is taken in nested *windows*. Each level of the basis gives one, with its functions
as the averaging kernel. From the widest window to the narrowest,

    mean = (total of |z| + shrinkage × mean in the wider window) / (count + shrinkage)

so a narrow window decides where it has many data, and the wider ones take over in gaps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.field.scoring import Z_95

NORMAL_MEAN_ABS_Z = float(np.sqrt(2 / np.pi))  # E|z| for a standard normal

# The following were set by judgement.
_SHRINKAGES = (4.0, 8.0, 16.0, 32.0, 64.0)  # those that are tried
_WORTHWHILE_GAIN = 0.015  # in the log score of each observation
_SIGNIFICANT_GAIN = 2.5  # in standard errors of that gain
_MARGIN_IN_GAPS = 0.08  # the share by which the standard error is raised far from data
_MIN_MEAN_ABS_Z = 0.02  # keeps the standard error above zero where the data are exactly flat


class Locality(NamedTuple):
    """The two parameters of the local variance."""

    shrinkage: float  # how many observations the wider window's mean counts as
    factor: float  # turns the local mean of |z| into the factor on the standard error


# For a user who asks for local variance where none was calibrated. Set by judgement.
USUAL_LOCALITY = Locality(shrinkage=8.0, factor=1.1 / NORMAL_MEAN_ABS_Z)


def z_scores(residual: Array, fit_variance: Array, noise_variance: Array) -> Array:
    """Return leave-one-out z-scores, from the residuals of a fit to all the observations.

    A residual's variance is the noise's less the fitted value's. Dividing by its root gives the
    same z as leaving the observation out and predicting it.
    """
    return residual / np.sqrt(np.maximum(noise_variance - fit_variance, 1e-9 * noise_variance))


def shrink(wider_mean: Array | float, total: Array, count: Array | int, shrinkage: float) -> Array:
    """Return a window's mean of |z|, shrunk towards that of the next wider window."""
    return (total + shrinkage * wider_mean) / (count + shrinkage)


def gap_margin(count: Array) -> Array:
    """Return a factor slightly above one where a window's ``count`` of data is lower than usual.

    The roughness there is a guess from afar, so the standard error is raised a little.
    """
    usual_count = count @ count / max(count.sum(), 1e-300)  # as a typical observation sees it
    return 1 + _MARGIN_IN_GAPS * np.exp(-2 * count / max(usual_count, 1e-300))


def floored(mean_abs_z: Array) -> Array:
    """Keep a local mean of |z| away from zero."""
    return np.maximum(mean_abs_z, _MIN_MEAN_ABS_Z)


def chequerboard(coordinates: Sequence[Array]) -> Array:
    """Return a mask of the points on the black squares, for coordinates in square widths.

    Neighbours' z-scores are correlated, so calibration holds out whole squares, not single points.
    """
    return np.sum(np.floor(coordinates), axis=0) % 2 == 0


def calibrate(abs_z: Array, widest_mean: Array | float, windows: Array) -> tuple[Locality, bool]:
    """Return the best parameters, and whether they beat one variance everywhere.

    ``windows`` is (levels, 2, observations), from wide to narrow. It holds the total of |z| and the
    count around each observation, taken from the other colour of the `chequerboard` only.
    ``widest_mean`` is the mean of |z| that the first of them is shrunk towards.
    """
    local_means = {}
    losses = {}
    for shrinkage in _SHRINKAGES:
        local_mean = widest_mean + np.zeros(len(abs_z))
        for total, count in windows:
            local_mean = shrink(local_mean, total, count, shrinkage)
        local_means[shrinkage] = floored(local_mean)
        losses[shrinkage] = _laplace_loss(abs_z, local_means[shrinkage])
    best = min(_SHRINKAGES, key=lambda shrinkage: losses[shrinkage].mean())

    overall_mean = max(abs_z.mean(), _MIN_MEAN_ABS_Z)
    gain = _laplace_loss(abs_z, overall_mean) - losses[best]
    significant_gain = _SIGNIFICANT_GAIN * gain.std() / np.sqrt(len(gain))
    worthwhile = bool(gain.mean() > max(_WORTHWHILE_GAIN, significant_gain))

    # The factor makes the 95% interval cover 95% of the held-out observations.
    factor = float(np.quantile(abs_z / local_means[best], 0.95) / Z_95)
    if factor == 0:
        factor = 1.0
    return Locality(best, factor), worthwhile


def _laplace_loss(abs_z: Array, mean_abs_z: Array | float) -> Array:
    """Return the negative log density of a Laplace distribution, but for a constant.

    Unlike the normal's, it is not decided by a few wild values.
    """
    return np.log(mean_abs_z) + abs_z / mean_abs_z
