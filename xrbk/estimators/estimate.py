"""The result that every estimator of the covariance parameters returns."""

from __future__ import annotations

from typing import NamedTuple

from xrbk._support import Array
from xrbk.field.covariance import Covariance
from xrbk.field.likelihood import Solution


class Estimate(NamedTuple):
    """Estimated covariance parameters, with what a later step can reuse of the search."""

    covariance: Covariance  # the parameters, in the data's units
    converged: bool
    deviance: float  # -2 log-likelihood, of whichever likelihood the estimator uses
    scale: float  # the noise variance σ², averaged over the fields if there were several
    # The optimiser's (levels, 4) parameters, to start a similar search from; see `field.priors`.
    shape: Array | None = None
    # The kriging equations solved at the estimate, so that a single field need not be solved again.
    solution: Solution | None = None
