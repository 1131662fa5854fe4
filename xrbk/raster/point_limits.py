"""This module holds the standard errors of points to rules that need no rehearsal.

Far from all data the error is F, which is 1.1 to 1.5 times their standard deviation, or more if
they are few.

1. Beyond the largest distance D that was rehearsed, an error s grows to F, as a power of the
   distance d. It gets there at R, the width of the data, which say nothing of places further off:

       log se = log s + u log(F / s),        u = log(d / D) / log(R / D), within [0, 1].

2. Without a rehearsal, se² is at least F² d / (d + the points' spacing), as for a random walk that
   levels off.
3. No error passes F, or the map's own departure from the data's level if that is larger, as it is
   in a shower on dry land.

A slice whose n values are all the same, such as a dry day, borrows the deviation of other slices.
The chance that the next value differs is about 1 / (n + 1), which gives its error among the data.

Values are standardised, and distances are in cell heights. The constants were set by judgement.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from xrbk._support import Array
from xrbk.field.scoring import Z_95

# Two unrelated values differ by √2 deviations, and the data that are seen vary less than all do.
_FAR_DEVIATIONS = 1.5
# Under a transform the error also raises the mean, which far from the data should be their own.
_FAR_DEVIATIONS_IF_TRANSFORMED = 1.1
_MOST_FOR_FEW = 2.0  # the factor on F for few points, so that it stays of the data's size
_LEAST_REACH = 4.0  # R / D, so that the error never leaps
_LEAST_ERROR = 1e-6
_MOST_RATIO = 1e6  # of an error to its limit, whose fourth power is within single precision


class PointsSize(NamedTuple):
    """A PointsSize says how much the points of a slice vary, and how they are spread."""

    deviation: float  # their standard deviation
    cell_count: int  # of the occupied cells
    spacing: float  # between those
    is_transformed: bool = False
    headroom: float = 1.0  # the factor on F in the third rule, for residuals of larger data

    @property
    def far_error(self) -> float:
        """F. A few points give their deviation poorly, which Student's t allows for."""
        if not self.deviation:
            return 0.0
        freedom = max(self.cell_count - 1, 1)
        for_few = math.sqrt(1 + 1 / freedom) * stdtrit(freedom, 0.975) / Z_95
        deviations = _FAR_DEVIATIONS_IF_TRANSFORMED if self.is_transformed else _FAR_DEVIATIONS
        return float(deviations * min(for_few, _MOST_FOR_FEW) * self.deviation + _LEAST_ERROR)

    @property
    def width(self) -> float:
        """R, which is the side of a square that the points would fill."""
        return self.spacing * math.sqrt(self.cell_count)

    def held(self, error: Array, mean: Array, log_distance: Array, deepest: float | None) -> Array:
        """Apply the module's rules. ``deepest`` is log D, or None if nothing was rehearsed."""
        far_error = np.float32(max(self.far_error, _LEAST_ERROR))
        limit = np.maximum(np.float32(self.headroom) * far_error, abs(mean))
        # The limit is met softly, so that it leaves no crease in the map of errors.
        error = error / np.sqrt(np.sqrt(1 + np.minimum(error / limit, _MOST_RATIO) ** 4))
        if deepest is None:
            distance = np.exp(log_distance)
            return np.maximum(error, far_error * np.sqrt(distance / (distance + self.spacing)))
        log_reach = max(math.log(self.width) - deepest, math.log(_LEAST_REACH))
        is_beyond = log_distance > deepest
        share = np.minimum((log_distance[is_beyond] - deepest) / log_reach, 1)
        near = error[is_beyond]
        far = far_error if self.headroom == 1 else np.maximum(far_error, near)
        error[is_beyond] = near ** (1 - share) * far**share
        return error

    def error_of_constant(self, log_distance: Array) -> Array:
        """Return the errors of a slice whose values do not vary, if its deviation is borrowed."""
        among_data = np.full_like(log_distance, self.deviation / math.sqrt(self.cell_count + 1))
        mean = np.zeros_like(log_distance)
        return self.held(among_data, mean, log_distance, math.log(self.spacing))
