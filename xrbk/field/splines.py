"""Regression splines, for a trend that is a smooth but not a linear function of a covariate.

A spline term adds f(x) = Σ βⱼBⱼ(x) to the trend, where the Bⱼ are ``df`` B-splines of the
covariate x. Their values are simply further columns of the trend's matrix X. The knots in this
module are values of the covariate, and have nothing to do with the knots of the spatial basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from scipy.interpolate import BSpline

from xrbk._support import Array, whole

# Limits on a spline whose size the AIC chooses. Both were set by judgement.
_MAX_DF_BY_AIC = 12
_MIN_OBSERVATIONS_PER_DF = 10


@dataclass(frozen=True)
class Spline:
    """A B-spline term of the trend, for use in ``covariates=``.

    Beyond its outer knots the spline goes on as a straight line.

    Parameters
    ----------
    name : str
        A variable or coordinate.
    df : int or "aic"
        The number of columns: the degree plus the number of inner knots. ``"aic"`` chooses it,
        up to 12, by the AIC of the least-squares trend.
    degree : int
        Of the polynomial pieces.
    knots : sequence of float, optional
        All knots, with both ends, in place of ``df``. By default they are quantiles of the data.
        ``model.covariates`` holds the splines with their knots placed.

    Examples
    --------
    >>> Spline("elevation", knots=(0, 500, 1500, 4000)).df
    5
    """

    name: str
    _: KW_ONLY
    df: int | Literal["aic"] = 5
    degree: int = 3
    knots: Sequence[float] | None = None

    def __post_init__(self) -> None:
        """Check the arguments, and derive ``df`` from any given knots."""
        whole("degree", self.degree, 1, 5)
        if self.knots is not None:
            knots = tuple(map(float, self.knots))
            if len(knots) < 2 or not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
                raise ValueError(f"knots= of {self.name!r} must be two or more increasing numbers.")
            object.__setattr__(self, "knots", knots)
            object.__setattr__(self, "df", len(knots) - 2 + self.degree)
        elif self.df != "aic":
            whole("df", self.df, self.degree, 100)


def spline_columns(spline: Spline, values: Array) -> Array:
    """Evaluate a spline's B-splines at a covariate's values, as (df, values).

    The first B-spline is left out, because the trend's constant makes it redundant.
    """
    knots = np.pad(np.asarray(spline.knots), spline.degree, mode="edge")
    all_but_first = np.eye(int(spline.df) + 1)[:, 1:]
    b_splines = BSpline(knots, all_but_first, spline.degree)
    columns = b_splines(np.clip(values, knots[0], knots[-1]))
    # Beyond the outer knots, each function goes on along its tangent.
    for end, beyond in ((knots[0], values < knots[0]), (knots[-1], values > knots[-1])):
        with np.errstate(invalid="ignore"):
            columns[beyond] += (values[beyond, None] - end) * b_splines(end, nu=1)
    return columns.T


def place_knots(spline: Spline, values: Array, df: int) -> Spline:
    """Return the spline with ``df`` columns, and its knots at even quantiles of the values."""
    distinct = np.unique(values)
    if len(distinct) <= df:
        raise ValueError(
            f"{spline.name!r} takes {len(distinct)} different values, too few for a spline with "
            f"df={df}. Lower df= and degree=, or use it as a plain covariate."
        )
    probabilities = np.linspace(0, 1, df - spline.degree + 2)
    knots = np.quantile(values, probabilities)
    if (np.diff(knots) <= 0).any():
        # Many tied values would put two knots in one place.
        knots = np.quantile(distinct, probabilities)
    return replace(spline, knots=knots.tolist())


def place_all_knots(
    splines: Sequence[Spline],
    values: Sequence[Array],
    others: Array,
    response: Array,
    weight: Array,
) -> list[Spline]:
    """Give knots to every spline that has none, choosing its size where ``df`` is "aic".

    ``values`` holds each spline's covariate at n observations. The AIC is that of the weighted
    regression of the ``response`` on the splines and on ``others``, the trend's remaining columns
    as (columns, n).
    """
    placed = []
    for spline, covariate in zip(splines, values, strict=True):
        if spline.knots:
            placed.append(spline)
        else:
            first_df = spline.degree if spline.df == "aic" else spline.df
            placed.append(place_knots(spline, covariate, first_df))

    def aic_of(trial: Sequence[Spline]) -> float:
        """Return the AIC of the trend with these splines."""
        return _aic(np.vstack([others, *map(spline_columns, trial, values)]), response, weight)

    undecided = [term for term, spline in enumerate(splines) if spline.df == "aic"]
    # There are two sweeps, because each spline's best size depends on the others'.
    for _ in range(2):
        for term in undecided:
            candidates = _candidates(splines[term], values[term])
            trials = [[*placed[:term], spline, *placed[term + 1 :]] for spline in candidates]
            placed = min(trials, key=aic_of)
    return placed


def _candidates(spline: Spline, values: Array) -> list[Spline]:
    """Return the spline at every size that the data support, from a plain polynomial up."""
    supported_df = min(
        _MAX_DF_BY_AIC, len(np.unique(values)) - 1, len(values) // _MIN_OBSERVATIONS_PER_DF
    )
    largest_df = max(supported_df, spline.degree)
    return [place_knots(spline, values, df) for df in range(spline.degree, largest_df + 1)]


def _aic(design: Array, response: Array, weight: Array) -> float:
    """Return n log RSS + 2 × columns for a weighted regression with an intercept.

    ``design`` is (columns, n).
    """
    root_weight = np.sqrt(weight)
    target = (response - np.average(response, weights=weight)) * root_weight
    design = design - np.average(design, axis=1, weights=weight)[:, None]
    # Columns of equal size keep the normal equations well conditioned.
    design *= root_weight / np.maximum(design.std(axis=1, keepdims=True), 1e-300)
    slopes = np.linalg.lstsq(design @ design.T, design @ target)[0]
    residual = target - slopes @ design
    return len(response) * np.log(max(residual @ residual, 1e-300)) + 2 * len(design)
