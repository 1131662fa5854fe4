"""What every estimator returns."""

from __future__ import annotations

from typing import NamedTuple

from xrbk._support import Array
from xrbk.field.covariance import Covariance
from xrbk.field.likelihood import Solution


class Estimate(NamedTuple):
    covariance: Covariance
    converged: bool
    deviance: float  # -2ℓ of the estimator's own likelihood
    scale: float  # σ², averaged over the fields
    shape: Array | None = None  # to start a similar search from
    solution: Solution | None = None  # kept for a single field, whose posterior it is
