"""This module adjusts the surveys of the residuals of points with ``time=``.

A step with few points says little of its own scaling, so it borrows from the others of its run.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xrbk._support import Array
from xrbk.components.grid.point_survey import PointSurvey

# These were set by judgement. A step's points count for half in what they say of all of it, if they
# are so many, plus this share of a usual step's.
_FEW_POINTS = 10
_FEW_SHARE = 0.02
_LEAST_CELLS = 100  # that a step is taken to have, since the others tell its deviation too
_LIMITS_IN_DEVIATIONS = 3  # of the residuals of a step with few points
_HEADROOM = 3.0  # where the field changes fast, a residual is several times the usual one
_LEAST_SIGNAL = 0.05  # the share of the residuals' variance that is never put down to noise


def own_shares(counts: Array) -> Array:
    """Return how far the points of each step, which number so many, speak for all of it."""
    usual = np.median(counts[counts > 0]) if counts.any() else 0
    return counts / (counts + _FEW_POINTS + _FEW_SHARE * usual)


def steadied(surveys: Sequence[PointSurvey]) -> list[PointSurvey]:
    """Return a run's surveys, with those of few points drawn towards the others."""
    counts = np.array([survey.size.cell_count for survey in surveys])
    if not counts.any():
        return list(surveys)
    shares = own_shares(counts)
    own_scales = np.array([survey.scaling.scale for survey in surveys])
    own_spreads = own_scales * [survey.size.deviation for survey in surveys]
    scales = _drawn_together(own_scales, shares).tolist()
    spreads = _drawn_together(own_spreads, shares).tolist()
    fullest = surveys[int(np.argmax(counts))]

    results = []
    for own, share, scale, spread in zip(surveys, shares, scales, spreads, strict=True):
        survey = own
        if share < 0.5:
            survey = fullest._replace(
                scaling=fullest.scaling._replace(level=0.0),
                limits=(-_LIMITS_IN_DEVIATIONS * spread, _LIMITS_IN_DEVIATIONS * spread),
                occupied=own.occupied,
                by_distance=own.by_distance,
            )
        size = survey.size._replace(
            deviation=spread / scale if scale else 0.0,
            cell_count=max(survey.size.cell_count, _LEAST_CELLS),
            headroom=_HEADROOM,
        )
        results.append(survey._replace(scaling=survey.scaling._replace(scale=scale), size=size))
    return results


def _drawn_together(sizes: Array, shares: Array) -> Array:
    """Return sizes whose squares keep these shares, and take the rest from the mean square."""
    mean_square = np.average(sizes**2, weights=shares)
    return np.sqrt(mean_square + shares * (sizes**2 - mean_square))


def inflated(survey: PointSurvey, inflation: float, shared_share: float) -> PointSurvey:
    """Return a survey whose deviation is that of a residual in a gap, without the stated noise."""
    if not survey.scaling.scale:
        return survey
    variance = inflation * survey.size.deviation**2
    noise = (1 - shared_share) * survey.stated_variance / survey.scaling.scale**2
    deviation = math.sqrt(max(variance - noise, _LEAST_SIGNAL * variance))
    return survey._replace(size=survey.size._replace(deviation=deviation))
