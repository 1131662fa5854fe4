"""This module gives the variogram that a grid model's prior implies.

A spline in tension t is an intrinsic field, so its variogram has no sill. At h cell heights it is

    γ(h) = nugget + c (log(κh / 2) + γ_E + K₀(κh)),        κ = √t,

with Euler's constant γ_E and the Bessel function K₀. A rehearsal chooses t, and for points the
nugget. The map does not depend on c, so that is fitted to the data's own shortest lags.
"""

from __future__ import annotations

import numpy as np
from scipy.special import k0

from xrbk._support import Array
from xrbk.components.grid import rehearsing, rehearsing_stacks
from xrbk.components.grid.component import Grid
from xrbk.raster.pyramid import PriorShape

_FITTED_LAGS = 3  # the number of the shortest bins to which c is fitted; set by judgement


def implied_variogram(
    grid: Grid, lags: Array, empirical: Array, stated: float
) -> tuple[Array, float]:
    """Return γ at some lags, in the data's units, and the nugget. ``stated`` is the mean error²."""
    points = grid.parameters.points
    nugget = 0.0
    if points:
        scales = grid.scalings[list(grid.positions), 1]
        nugget = points.fine_variance * np.mean(scales**2) + (1 - points.shared_share) * stated
    reach = np.sqrt(_tension(grid)) * np.maximum(lags / grid.nodes.height, 1e-6)
    rise = np.log(reach / 2) + np.euler_gamma + k0(reach)
    near = np.flatnonzero(np.isfinite(empirical))[:_FITTED_LAGS]
    factor = max(np.sum(empirical[near] - nugget), 0) / np.sum(rise[near])
    return nugget + factor * rise, float(nugget)


def _tension(grid: Grid) -> float:
    """Return the geometric mean of the blend's tensions."""
    parameters = grid.parameters
    if parameters.points:
        return parameters.points.plain.tension
    candidates = (
        rehearsing.CANDIDATES if parameters.kind == "scene" else rehearsing_stacks.CANDIDATES
    )
    # A stack's candidates that have no prior in space leave the first one's.
    priors = [getattr(candidate, "prior", candidate) for candidate in candidates]
    tensions = [(p if isinstance(p, PriorShape) else priors[0]).tension for p in priors]  # type: ignore[union-attr]
    shares = np.maximum(parameters.verdicts[0].weights, 0)
    return float(np.exp(np.average(np.log(tensions[: len(shares)]), weights=shares)))
