"""The far field: what an automatic model gives away from its data.

The likelihood sees only how the data differ from each other. It may choose levels whose variance
is a hundred times the data's, and those are right among the stations. Beyond them they swing
freely. So the map there is blended with a second solve of the same sums, whose covariance is
*tame*: about as rough as the fitted one, but with the data's own variance as its sill.

With s the data's standard deviation about their least-squares trend, and d the *doubt* in [0, 1],

    mean      = (1 - d) × the fitted mean + d × the tame mean
    variance  = (1 - d) × the fitted variance + d × that variance clipped to about s²

Where clipping raises the variance, d(2 - d) takes the place of d, so that it rises sooner.

The doubt is set at the finest knots and interpolated. It is exactly zero among the data. It rises
to one as the fitted error nears s, as the fitted map leaves the data's range, or as the distance
to the data nears the size of the whole network. `taming` works it out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array


class FarField(NamedTuple):
    """This is what prediction needs to blend one fitted field with its tame solve."""

    doubt: Array  # (finest knots,)
    mean: Array  # the tame solve's weights, laid out as those of a `Posterior`
    lowest: float  # the limits of the tame solve's spatial part, just beyond the data's range
    highest: float
    least_variance: float  # the limits of the error's variance far from the data, with δ
    most_variance: float
    intercept_variance: float  # of the tame solve's estimate

    def blended_variances(
        self, doubt: Array, smooth: Array, fine: Array | float
    ) -> tuple[Array, Array]:
        """Return the variances of the smooth field's error and of δ, given the fitted ones."""
        total = np.clip(smooth + fine, self.least_variance, self.most_variance)
        # δ keeps its variance, unless that alone would take up the total.
        far_fine = np.minimum(fine, total)
        # An error that must grow does so early, since two solves that disagree are a sign of it.
        share = np.where(total > smooth + fine, doubt * (2 - doubt), doubt)
        return smooth + share * (total - far_fine - smooth), fine + share * (far_fine - fine)
