"""A factor on the standard error that follows the field's roughness.

It is the local mean of |z|, for leave-one-out z-scores. Each level of a basis is a window to
average over, and each window is shrunk towards the next wider one, which takes over in gaps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array

NORMAL = float(np.sqrt(2 / np.pi))  # the mean of |z| where the variance is right
_SHRINKAGES = (4.0, 8.0, 16.0, 32.0, 64.0)
_WORTHWHILE_GAIN = 0.03  # in log score for each observation
_MARGIN_IN_GAPS = 0.08
_LEAST = 0.02  # of the factor, where the data are exactly flat


class Locality(NamedTuple):
    shrinkage: float  # how many observations the wider window counts as
    factor: float  # from the mean of |z| to the factor on the standard error


USUAL_LOCALITY = Locality(8.0, 1.1 / NORMAL)


def z_scores(residual: Array, smooth: Array, noise: Array) -> Array:
    """Leave-one-out, from the residuals, the fit's variance there, and the noise's."""
    return residual / np.sqrt(np.maximum(noise - smooth, 1e-9 * noise))


def shrink(wider: Array | float, total: Array, count: Array, shrinkage: float) -> Array:
    return (total + shrinkage * wider) / (count + shrinkage)


def doubt(count: Array) -> Array:
    """A margin where data are fewer than usual, since the roughness there is a guess from afar."""
    usual = count @ count / max(count.sum(), 1e-300)
    return 1 + _MARGIN_IN_GAPS * np.exp(-2 * count / max(usual, 1e-300))


def bounded(factor: Array) -> Array:
    return np.maximum(factor, _LEAST)


def halves(blocks: Sequence[Array]) -> Array:
    """A chequerboard over places given in block widths. Neighbours' z-scores go together."""
    return np.sum(np.floor(blocks), axis=0) % 2 == 0


def calibrate(size: Array, widest: Array | float, windows: Array) -> tuple[Locality, bool]:
    """The best rule, and whether it beats one variance everywhere.

    ``size`` is |z|. ``windows`` is (levels, 2, observations), from wide to narrow: the total of
    |z| and the count around each observation, without the half that it belongs to.
    """
    scores = {}
    for shrinkage in _SHRINKAGES:
        expected = widest + np.zeros(len(size))
        for total, count in windows:
            expected = shrink(expected, total, count, shrinkage)
        expected = bounded(expected)
        # Laplace's log score, which a few wild values do not decide.
        scores[shrinkage] = np.log(expected) + size / expected, expected
    best = min(scores, key=lambda shrinkage: scores[shrinkage][0].mean())
    loss, expected = scores[best]
    level = max(size.mean(), _LEAST)
    gain = np.log(level) + size / level - loss
    pays = gain.mean() > max(_WORTHWHILE_GAIN / 2, 2.5 * gain.std() / np.sqrt(len(gain)))
    return Locality(best, float(np.quantile(size / expected, 0.95) / 1.96) or 1.0), bool(pays)
