"""This module plans how to fill the pixels that no date of a series of images observed.

The other dates say nothing of such a pixel, so it is interpolated in space, from each date's filled
image. The prior for that, and the error that it adds, come from a small cross-validation: gaps of
the same shape are cut elsewhere in the mean image of all dates, and filled under several priors.

Images and masks have the shape (row, column).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.field.scoring import Z_95
from xrbk.raster.errors import UNREHEARSED, DataSize, Surroundings
from xrbk.raster.hiding import hidden_like
from xrbk.raster.pyramid import PriorShape, Pyramid

# The priors that are tried, from noisy images to smooth ones. Set by judgement.
_PRIORS = (
    PriorShape(tension=10, steer=0, weigh=0, smooth=4),
    PriorShape(tension=1.5, steer=0.5, weigh=0.5, smooth=1),
    PriorShape(tension=0.3, steer=1, weigh=0.5),
    PriorShape(tension=0.03, steer=0, weigh=0),
)


class NeverObservedFill(NamedTuple):
    """A NeverObservedFill says how to fill the pixels that no date observed, and how well."""

    prior: PriorShape
    standard_error: Array  # of interpolating the mean image; zero at all other pixels


def plan_never_observed_fill(
    mean_image: Array, never_observed: Array, widths: Array
) -> NeverObservedFill:
    """Choose the prior with the least square error, and scale the usual errors to cover 95%.

    ``widths`` gives each row's cell width over its height.
    """
    actual = Pyramid(np.where(never_observed, np.nan, mean_image), widths)
    rng = np.random.default_rng(0)
    hidden = hidden_like(never_observed, ~never_observed, actual.distance, rng, draw=0)
    trial = Pyramid(np.where(hidden | never_observed, np.nan, mean_image), widths, quick=True)
    fills = trial.solve_each(_PRIORS[::-1])[::-1]
    errors = {
        prior: (fill - mean_image)[hidden] for prior, fill in zip(_PRIORS, fills, strict=True)
    }
    best_prior = min(errors, key=lambda prior: np.sum(errors[prior] ** 2))

    scale = np.float32(1)
    if hidden.any():
        trial_standard_error = UNREHEARSED.standard_error(Surroundings.of(trial))
        standardised_errors = abs(errors[best_prior]) / trial_standard_error[hidden]
        scale = np.float32(np.quantile(standardised_errors, 0.95) / Z_95 + 1e-6)

    known = mean_image[~never_observed]
    size = DataSize(float(known.std() / scale), half_range=0)  # so none exceeds the far error
    standard_error = scale * UNREHEARSED.standard_error(Surroundings.of(actual), size)
    return NeverObservedFill(best_prior, np.where(never_observed, standard_error, 0))
