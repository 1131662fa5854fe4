"""The part of a stated measurement error that neighbouring observations have in common.

A satellite product's stated error is measured against buoys or stations. Much of it, such as the
atmosphere's effect, is the same in neighbouring pixels, and averaging those does not lessen it.
That shows where the data scatter less about the map than the stated error e allows:

    shared variance = e² - the variance of the scatter

The data cannot tell such an error from the field, so it leaves the mean as it is. It is added to
the variance of every prediction, as one error that all places have.
"""

from __future__ import annotations

import math

from xrbk.field.residuals import CellResiduals
from xrbk.field.terms import Noise

# A scatter counts as so many standard errors larger than it was measured, so that chance alone
# shares nothing. Set by judgement.
_STANDARD_ERRORS = 4


def shared_variance(residuals: CellResiduals, noise: Noise) -> float:
    """Return the variance of the shared error, which is zero if the data scatter enough."""
    sums = residuals.sums
    # Variances at a weight of one are divided by this, to give a typical observation's.
    mean_weight = sums.inner[0, 0] / sums.count
    stated = 1 / mean_weight - noise.held if noise.mixed else noise.error**2
    # The scatter is measured about the means of cells, half a knot spacing wide, and about the map.
    # Both hold some real variation too, so the smaller is the better bound on the noise.
    about_cells = _upper_limit(residuals.variance_within, residuals.freedom_within)
    about_map = _upper_limit(*residuals.variance_about_map())
    return max(float(stated - min(about_cells, about_map) / mean_weight), 0.0)


def _upper_limit(variance: float, freedom: float) -> float:
    """Return the most that a variance can plausibly be, if it has so many degrees of freedom."""
    relative_error = _STANDARD_ERRORS * math.sqrt(2 / max(freedom, 1))
    return variance / (1 - relative_error) if relative_error < 1 else math.inf
