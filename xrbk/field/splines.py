"""Regression splines of a covariate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from scipy.interpolate import BSpline

from xrbk._support import Array, whole

_MOST_DF_BY_AIC = 12


@dataclass(frozen=True)
class Spline:
    """A B-spline term of the trend, for use in ``covariates=``.

    Beyond its outer knots the spline goes on as a straight line.

    Covariance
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
    """The (df, n) basis, without the first B-spline, which the constant makes redundant."""
    knots = np.pad(np.asarray(spline.knots), spline.degree, mode="edge")
    curve = BSpline(knots, np.eye(int(spline.df) + 1)[:, 1:], spline.degree)
    columns = curve(np.clip(values, knots[0], knots[-1]))
    for end, beyond in ((knots[0], values < knots[0]), (knots[-1], values > knots[-1])):
        with np.errstate(invalid="ignore"):
            columns[beyond] += (values[beyond, None] - end) * curve(end, nu=1)
    return columns.T


def place_knots(spline: Spline, values: Array, df: int) -> Spline:
    distinct = np.unique(values)
    if len(distinct) <= df:
        raise ValueError(
            f"{spline.name!r} takes {len(distinct)} different values, too few for a spline with "
            f"df={df}. Lower df= and degree=, or use it as a plain covariate."
        )
    shares = np.linspace(0, 1, df - spline.degree + 2)
    knots = np.quantile(values, shares)
    if (np.diff(knots) <= 0).any():
        knots = np.quantile(distinct, shares)
    return replace(spline, knots=knots.tolist())


def place_all(
    splines: Sequence[Spline],
    values: Sequence[Array],
    others: Array,
    response: Array,
    weight: Array,
) -> list[Spline]:
    """Give each spline knots. ``others`` are the trend's remaining columns, for the AIC."""
    placed = [
        spline
        if spline.knots
        else place_knots(spline, column, spline.degree if spline.df == "aic" else spline.df)
        for spline, column in zip(splines, values, strict=True)
    ]
    root = np.sqrt(weight)

    def aic(trial: Sequence[Spline]) -> float:
        design = np.vstack([others, *map(spline_columns, trial, values)])
        design = design - np.average(design, axis=1, weights=weight)[:, None]
        target = (response - np.average(response, weights=weight)) * root
        design *= root / np.maximum(design.std(axis=1, keepdims=True), 1e-300)
        residual = target - np.linalg.lstsq(design @ design.T, design @ target)[0] @ design
        return len(response) * np.log(max(residual @ residual, 1e-300)) + 2 * len(design)

    # Two sweeps, as each spline's best size depends on the others'.
    for at in [at for at, spline in enumerate(splines) if spline.df == "aic"] * 2:
        most = min(_MOST_DF_BY_AIC, len(np.unique(values[at])) - 1, len(response) // 10)
        sizes = range(splines[at].degree, max(most, splines[at].degree) + 1)
        options = [place_knots(splines[at], values[at], df) for df in sizes]
        placed = min(([*placed[:at], option, *placed[at + 1 :]] for option in options), key=aic)
    return placed
