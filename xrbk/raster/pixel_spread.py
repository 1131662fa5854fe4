"""This module measures how badly the other dates predict each pixel of a stack.

A pixel's *residuals* are its values minus their prediction from the other dates. Those of each date
are standardised, so their mean square is one at a typical pixel. It is far more at a field that is
often mown, or on a coast beside a calm sea. The constants were set by judgement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import blurred

_PRIOR_DATES = 3  # the weight of its neighbours in a pixel's mean square
_WILD_RATIO = 2.0  # a pixel is wild if its residuals are so many times those of the median pixel
_LEAST_MEDIAN = 0.1  # stands in for the median mean square, where most pixels never change
_TINY = np.float32(1e-8)


class PixelSpread(NamedTuple):
    """These are images (row, column) that sum each pixel's dates."""

    square_sums: Array  # of its standardised residuals
    counts: Array  # of the dates that observed it

    @classmethod
    def of(cls, values: Array, observed: Array, predicted: Array) -> PixelSpread:
        """Sum over arrays of the shape (date, row, column)."""
        sums = np.zeros(values.shape[1:], np.float32)
        for image, predicted_image, mask in zip(values, predicted, observed, strict=True):
            if mask.any():
                residual = image - predicted_image
                square = np.where(mask, residual - residual[mask].mean(), 0) ** 2
                sums += square * np.float32(np.count_nonzero(mask) / (square.sum() + 1e-12))
        return cls(sums, observed.sum(axis=0, dtype=np.float32))

    def mean_square(self) -> Array:
        """Return each pixel's mean square residual, shrunk towards its neighbours'."""
        own = self.square_sums / np.maximum(self.counts, 1)
        # Each neighbour counts once, since the seldom seen ones may be the wildest.
        nearby = (blurred(own) + _TINY) / (blurred(self.counts > 0) + _TINY)
        return own + (nearby - own) * _PRIOR_DATES / (self.counts + _PRIOR_DATES)

    def wildness(self) -> Array:
        """Return how many times larger each pixel's residuals are than is ordinary, or one."""
        if not self.counts.any():
            return np.ones_like(self.counts)
        mean_square = self.mean_square()
        median = max(float(np.median(mean_square[self.counts > 0])), _LEAST_MEDIAN)
        return np.maximum(np.sqrt(mean_square / median) / _WILD_RATIO, 1)
