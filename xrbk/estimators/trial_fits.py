"""Cheap trial fits, by which the automatic basis compares spacings and bandwidths.

A fit to all the data would cost as much as the final one. So candidates are fitted by REML to a
sample of the data in a few *windows*: discs of some hundred knots, spread through the data. Two
candidates are compared by their *deviance*, -2 log-likelihood, on the same windows. The dearer one
must win by a margin. A *bandwidth* is a basis function's radius in knot spacings.

All the windows are fitted as one field, always with an intercept and the Markov prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array, logger
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.lattices import KNOT_AREA, lattice
from xrbk.basis.regions import Discs, Region
from xrbk.estimators.basis_size import levels_for, rank_for
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.maximum import AUTOMATIC_LIMITS, Objective, maximize
from xrbk.field.batch import Batch, X, Y
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData, System
from xrbk.field.terms import Terms

# All of these were set by judgement.
_WINDOWS = 5
_KNOTS_IN_WINDOW = 600
_MAX_LEVELS = 3  # coarser ones would be wider than a window
_MAX_ITERATIONS = 15
_MIN_GAIN = 2.0  # in log-likelihood, however few the observations
_TOLERANCES_IN_MARGIN = 8  # a fit is so many times more exact than the margin that it must win by
# These two are not round, so that the windows do not fall into step with a regular grid of data.
_CENTRES_APART = 2.0137  # in radii, so that the discs do not overlap
_FIRST_PICK = 0.4142  # of the interval between picks


@dataclass(frozen=True)
class Trials:
    """The sample of the data that all trial fits draw on."""

    region: Region  # that of the data
    sample: Batch
    points: Array  # the sample's Cartesian positions, as (n, 3)
    terms: Terms
    # In log-likelihood for each observation, counting no more than a full set of discs has knots.
    worthwhile_gain: float

    def windows(self, spacing: float) -> Windows:
        """Choose windows for a knot spacing. A small region is one window as a whole."""
        region = self.region
        sample = self.sample
        if rank_for(region, spacing) > 2 * _WINDOWS * _KNOTS_IN_WINDOW:
            region, sample = self._discs(spacing)
        columns = self.terms.columns(region.geometry, sample, response=True)
        if len(columns) > 1 and sample.size:
            columns = np.vstack([_independent_covariates(columns[:-1]), columns[-1:]])
        return Windows(self, region, sample, np.ascontiguousarray(columns))

    def _discs(self, spacing: float) -> tuple[Region, Batch]:
        """Return some discs and the observations in them.

        They are a systematic sample from a lattice of discs, in proportion to the data in each.
        """
        radius = spacing * math.sqrt(_KNOTS_IN_WINDOW * KNOT_AREA / np.pi)
        centres, _ = lattice(self.region, _CENTRES_APART * radius, margin=0.7)
        distance, nearest_disc = cKDTree(centres).query(self.points)
        in_a_disc = distance < radius
        counts = np.bincount(nearest_disc[in_a_disc], minlength=len(centres))
        picks = (np.arange(_WINDOWS) + _FIRST_PICK) / _WINDOWS * counts.sum()
        chosen = np.unique(np.searchsorted(np.cumsum(counts), picks))

        area = len(chosen) * np.pi * radius**2
        discs = Discs(self.region.geometry, centres[chosen], radius, area)
        return discs, self.sample.subset(np.isin(nearest_disc, chosen) & in_a_disc)


@dataclass(frozen=True)
class Windows:
    """One set of windows with their observations, on which deviances can be compared."""

    trials: Trials
    region: Region  # the windows together
    sample: Batch  # the observations in them
    # (columns, observations): orthonormal rows that span the centred covariates, and then y.
    columns: Array

    def fit(self, spacing: float, bandwidth: float, similar: Estimate | None) -> Estimate | None:
        """Fit a candidate basis, starting from a ``similar`` fit. The result is None on failure."""
        levels = min(levels_for(self.trials.region, spacing), _MAX_LEVELS)
        index = BasisFunctions.over(self.region, spacing, levels, bandwidth).index
        points = index.group(self.sample[X], self.sample[Y])
        sums = Sums.of(index, points, self.columns, self.trials.terms.noise.variance(self.sample))
        start = None
        if similar is not None and similar.shape is not None:
            start = with_levels(similar.shape, levels)
        try:
            system = System.of(index, sums, intercept=True, names=[""] * (len(self.columns) - 1))
            if system.exact:
                return None
            estimate = maximize(
                Objective(index, [system], limits=AUTOMATIC_LIMITS),
                start,
                tolerance=self._margin / _TOLERANCES_IN_MARGIN,
                max_iterations=_MAX_ITERATIONS,
            )
        except (NotEnoughData, np.linalg.LinAlgError):
            return None
        logger.debug(
            "Windows at spacing %g, bandwidth %g: %.1f", spacing, bandwidth, estimate.deviance
        )
        return estimate._replace(solution=None)  # which frees the factorisation

    @property
    def _margin(self) -> float:
        """The fall in deviance that makes a dearer basis worthwhile."""
        count = min(self.sample.size, _WINDOWS * _KNOTS_IN_WINDOW)
        return 2 * max(_MIN_GAIN, self.trials.worthwhile_gain * count)

    def prefers(self, dearer: Estimate | None, cheaper: Estimate | None) -> bool:
        """Say whether the dearer of two fits is worth its cost. One that failed, None, never is."""
        if dearer is None:
            return False
        if cheaper is None:
            return True
        return cheaper.deviance - dearer.deviance > self._margin


def with_levels(shape: Array, levels: int) -> Array:
    """Adapt a *shape*, the (levels, 4) parameters of `field.priors`, to another number of levels.

    Its rows go from coarse to fine. The finest are kept, and the coarsest is repeated if need be.
    """
    rows = np.arange(len(shape) - levels, len(shape))
    return shape[np.maximum(rows, 0)]


def _independent_covariates(covariates: Array) -> Array:
    """Return orthonormal rows that span the centred covariates, which are (covariates, n).

    Within small windows a covariate may well be constant, or collinear with others.
    """
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.ptp(covariates, axis=1, keepdims=True), 1e-300)
    _, singular_values, directions = np.linalg.svd(centred, full_matrices=False)
    return directions[singular_values > 1e-6]
