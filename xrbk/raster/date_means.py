"""This module says what the mean of each date's image is, and how far its own pixels can tell.

A date that is well seen gives its own mean. One that saw nothing has its mean kriged from those of
the other dates, as m with the variance v. Between the two lies the *sliver*: a few pixels in a hole
among clouds, which are often hazy or in shadow. Their mean m' is taken to be off by a variance b,
which is the image's own variance for a tiny sliver, and falls to zero as more is seen. Far from the
sliver, the date's mean is then

    m + τ (m' - m),    with the *trust* τ = v / (v + b).

Arrays have the shape (date,). The constants were set by judgement.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.dates import Calendar

_CLEAR_SHARE = 0.25  # a date is clear if it has more than this share of the fullest date's pixels
_USUAL_QUANTILE = 0.75  # of the dates' counts of pixels, which stands for a usual view
_HALF_SLIVER = 0.02  # at this share of the usual view, b is half the image's variance
_LARGEST_SLIVER = 0.15  # beyond this share, b counts as zero
_DOUBT_IN_REJECTION = 0.5  # the share of a rejected offset that is added to the standard error


class DateMeans(NamedTuple):
    """These are the means of a series' images."""

    own: Array  # m', or m for a date that saw nothing
    from_others: Array  # m
    variance: Array  # v
    sliver_share: Array  # b over the image's variance; infinite for a date that saw nothing

    @classmethod
    def of(cls, means: Array, observed: Array, calendar: Calendar) -> DateMeans:
        """Take the means of images whose gaps are roughly filled, and the mask of their data."""
        pixel_counts = observed.sum(axis=(1, 2))
        has_data = pixel_counts > 0
        usual_count = np.quantile(pixel_counts[has_data], _USUAL_QUANTILE) if has_data.any() else 1
        seen_share = pixel_counts / usual_count
        sliver_share = (seen_share < _LARGEST_SLIVER) / (1 + (seen_share / _HALF_SLIVER) ** 2)
        sliver_share[~has_data] = np.inf
        # Cloudy dates do not inform the others, unless half or more of the dates are like that.
        is_clear = pixel_counts > _CLEAR_SHARE * pixel_counts.max()
        informs = is_clear if 2 * is_clear.sum() > has_data.sum() else has_data
        kriged, variance = calendar.krige_series(np.where(informs, means, np.nan).astype(float))
        return cls(np.where(has_data, means, kriged), kriged, variance, sliver_share)

    def trust(self, date: int, image: Array) -> float:
        """Return τ for a date, given its predicted image."""
        if not self.sliver_share[date]:
            return 1.0
        if np.isinf(self.sliver_share[date]):
            return 0.0
        sliver_variance = self.sliver_share[date] * image.var()
        return float(self.variance[date] / (self.variance[date] + sliver_variance + 1e-30))

    def offset(self, date: int) -> float:
        """Return m' - m."""
        return float(self.own[date] - self.from_others[date])

    def far_variance(self, date: int, trust: float) -> float:
        """Return the variance of a date's mean far from its pixels. The sliver may yet be right."""
        if trust == 1:
            return 0.0
        rejected_offset = (1 - trust) * self.offset(date)
        return float(
            (1 - trust) * self.variance[date] + (_DOUBT_IN_REJECTION * rejected_offset) ** 2
        )
