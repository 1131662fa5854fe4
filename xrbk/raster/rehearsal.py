"""This module cross-validates a fill, on observed pixels hidden behind gaps like the real ones.

That is called a *rehearsal*. The caller hides the pixels that `stand_in_gaps` picks in a few
windows, fills them by each of several *candidate* methods, and records a `Trial` for each window.
`Verdict.of` then learns from the errors E, which have the shape (pixel, candidate):

1. It weights the hidden pixels, so that their distances to data are distributed as in the real
   gaps. Distances are compared in *classes* that are an octave wide.
2. It finds the blend a of a few candidates that minimises Σ weight * (E a)², with a ≥ 0, Σ a = 1.
3. It fits the model of the standard error to the blend's errors E a (see `calibration`).

Masks have the shape (row, column), and distances are in cell heights. The constants here were set
by judgement, on the tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.calibration import fit_error_model
from xrbk.raster.errors import LOG_DISTANCE, UNREHEARSED, ErrorModel
from xrbk.raster.floors import distances

# The share of a window's observed pixels that is hidden should lie between these.
_MIN_HIDDEN_SHARE = 0.12
_MAX_HIDDEN_SHARE = 0.5
_THINNED_SHARE = _MAX_HIDDEN_SHARE / 2  # what a mask that hides too much is thinned to
_MAX_DOUBLINGS = 16  # of a mask that hides too little
_MIRROR_AXES = ((0, 1), 0, 1)  # successive draws flip the gaps about these in turn
# A mask is thinned in squares about as wide as the observed patches. That width is taken as a
# multiple of a quantile of the observed pixels' depths, which are their distances to a gap.
_DEPTH_QUANTILE = 0.9
_WIDTH_PER_DEPTH = 4
_MAX_DEPTH_SHARE = 1 / 16  # of the window's longer side

# The classes' edges in log distance. The offset keeps the distances 1, 2, 4... off the edges.
_DISTANCE_CLASS_EDGES = 0.2 + np.log(2) * np.arange(12)
_MIN_CLASS_SHARE = 1e-3  # of the weight, goes to the hidden pixels whatever the real gaps are
_MAX_RELATIVE_WEIGHT = 30.0  # of a hidden pixel, over the mean weight

# A rehearsal is fair if it has so many pixels, and reaches the depth of this share of the gaps.
_MIN_PIXELS = 30
_MIN_REACHED_SHARE = 0.5

_COST_PER_CANDIDATE = 0.006  # the share of the square error that one more candidate must save
_BLEND_RIDGE = 1e-3  # of the trace, since the candidates' errors are nearly collinear


def stand_in_gaps(gaps: Array, observed: Array, rng: np.random.Generator, draw: int) -> Array:
    """Return a mask of the observed pixels to hide: the real gaps, mirrored and moved at random.

    Few gaps are copied, and many are thinned, so that enough is hidden and enough is left. If no
    observed pixel would be left, nothing is hidden. The number ``draw`` picks the mirroring.
    """
    observed_count = int(np.count_nonzero(observed))
    mirrored = np.flip(gaps, _MIRROR_AXES[draw % len(_MIRROR_AXES)])
    hidden = _randomly_shifted(mirrored, rng)
    for _ in range(_MAX_DOUBLINGS):
        if np.count_nonzero(hidden & observed) >= _MIN_HIDDEN_SHARE * observed_count:
            break
        hidden |= _randomly_shifted(hidden, rng)
    hidden &= observed

    hidden_share = np.count_nonzero(hidden) / max(observed_count, 1)
    if hidden_share > _MAX_HIDDEN_SHARE:
        hidden = _thinned(hidden, _THINNED_SHARE / hidden_share, _patch_width(observed), rng)
    if np.count_nonzero(hidden) == observed_count:
        return np.zeros_like(hidden)
    return hidden


def _randomly_shifted(mask: Array, rng: np.random.Generator) -> Array:
    """Return a mask moved by a random offset, wrapping round at the edges."""
    return np.roll(mask, rng.integers(mask.shape), (0, 1))


def _patch_width(observed: Array) -> int:
    """Return the typical width of the observed patches, in pixels. It is 1 for scattered pixels."""
    depths = distances(~observed)[observed]
    depths = depths.clip(max=max(observed.shape) * _MAX_DEPTH_SHARE)
    typical_depth = np.quantile(depths, _DEPTH_QUANTILE)
    return max(1 + int(_WIDTH_PER_DEPTH * (typical_depth - 1)), 1)


def _thinned(mask: Array, kept_share: float, side: int, rng: np.random.Generator) -> Array:
    """Return a mask that keeps a random share of its squares of ``side`` x ``side`` pixels."""
    square_is_kept = rng.random([size // side + 1 for size in mask.shape]) < kept_share
    rows, columns = np.nonzero(mask)
    thinned = np.zeros_like(mask)
    thinned[rows, columns] = square_is_kept[rows // side, columns // side]
    return thinned


def distance_class_counts(log_distance: Array) -> Array:
    """Return how many of the given log distances lie in each class of distance."""
    return np.bincount(distance_classes(log_distance), minlength=len(_DISTANCE_CLASS_EDGES) + 1)


def distance_classes(log_distance: Array) -> Array:
    """Return the number of each log distance's class."""
    return np.searchsorted(_DISTANCE_CLASS_EDGES, log_distance)


def sample_of_mask(mask: Array, max_count: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """Return the indices along each axis of a random sample of a mask's cells, in C order."""
    cells = np.flatnonzero(mask)
    if len(cells) > max_count:
        cells = rng.choice(cells, max_count, replace=False, shuffle=False)
    return np.unravel_index(np.sort(cells), mask.shape)


class Trial(NamedTuple):
    """A Trial records how a sample of one window's hidden pixels was filled."""

    errors: Array  # (pixel, candidate): the fill minus the truth, in units of ``scale``
    predictors: Array  # the pixels' table of predictors, from `Surroundings.at`
    hidden_count: int  # the number of hidden pixels that the sample was drawn from
    real_gap_counts: Array  # the `distance_class_counts` of the window's real gaps
    scale: float  # the size of one unit of ``errors``, in the data's units


@dataclass(frozen=True, eq=False)
class Verdict:
    """A Verdict holds the blend and the error model that a rehearsal chose, and how they did."""

    weights: Array  # (candidate,): the blend
    error_model: ErrorModel
    count: int = 0  # of the hidden pixels
    rmse: float = math.nan  # of the blend on the weighted hidden pixels, in the data's units
    doubt: str | None = None  # why the rehearsal was not fair, if it was not

    @classmethod
    def of(cls, trials: Sequence[Trial], usual_coefficients: Array, max_candidates: int) -> Verdict:
        """Learn from some trials, by the module's three steps.

        The error model is shrunk towards ``usual_coefficients``.
        """
        errors = np.vstack([trial.errors for trial in trials]).astype(float)
        predictors = np.vstack([trial.predictors for trial in trials]).astype(float)
        if len(errors) < _MIN_PIXELS:
            reason = "too few values could be hidden"
            return cls.unproven(errors.shape[1], usual_coefficients, reason)

        sample_sizes = [len(trial.errors) for trial in trials]
        hidden_per_sample = [trial.hidden_count / max(len(trial.errors), 1) for trial in trials]
        sampling_weights = np.repeat(hidden_per_sample, sample_sizes)
        log_distance = predictors[:, LOG_DISTANCE]
        classes = distance_classes(log_distance)
        real_counts = np.sum([trial.real_gap_counts for trial in trials], axis=0)
        weights = weights_like_real_gaps(sampling_weights, classes, real_counts)

        blend = best_blend(errors, robust_weights(errors, weights), max_candidates)
        blend_errors = errors @ blend

        worth = independent_count(weights, sampling_weights, log_distance)
        error_model = fit_error_model(blend_errors, predictors, weights, worth, usual_coefficients)

        scales = np.repeat([trial.scale for trial in trials], sample_sizes)
        return cls(
            weights=blend,
            error_model=error_model,
            count=sum(trial.hidden_count for trial in trials),
            rmse=float(np.sqrt(weights @ (blend_errors * scales) ** 2)),
            doubt=doubt_about_depth(classes, real_counts),
        )

    @classmethod
    def unproven(cls, candidate_count: int, usual_coefficients: Array, reason: str) -> Verdict:
        """Return the verdict without a rehearsal: the first candidate, and the usual errors."""
        first_alone = np.eye(candidate_count)[0]
        error_model = UNREHEARSED._replace(coefficients=usual_coefficients)
        return cls(first_alone, error_model, doubt=reason)

    def attrs(self, candidates: Sequence[object]) -> dict[str, str | int | float]:
        """Return the attributes that tell the user of a result how it was rehearsed."""
        pairs = zip(candidates, self.weights, strict=True)
        blend_terms = [f"{weight:.2f} {candidate}" for candidate, weight in pairs if weight]
        summary = "on hidden pixels of this data"
        if self.doubt:
            summary = f"no fair rehearsal: {self.doubt}"
        attrs: dict[str, str | int | float] = {
            "rehearsal": summary,
            "rehearsal_count": self.count,
            # Users know a prior's shape as a "setting".
            "rehearsal_setting": " + ".join(blend_terms).replace("PriorShape", "Setting"),
        }
        if self.count:
            attrs["rehearsal_rmse"] = self.rmse
        return attrs


def best_blend(errors: Array, weights: Array, max_candidates: int) -> Array:
    """Return the blend (candidate,) with the least weighted square error.

    ``errors`` has the shape (pixel, candidate), and ``weights`` has (pixel,). The blend's shares
    are not negative, and add to one. Every subset of up to ``max_candidates`` is tried. Each
    candidate costs a solve, so a larger subset must do clearly better.
    """
    candidate_count = errors.shape[1]
    moments = (errors.T * weights) @ errors
    blend = np.eye(candidate_count)[0]
    least_loss = math.inf
    for size in range(1, max_candidates + 1):
        for subset in itertools.combinations(range(candidate_count), size):
            subset_moments = moments[np.ix_(subset, subset)]
            shares = _minimum_variance_shares(subset_moments)
            loss = shares @ subset_moments @ shares * (1 + _COST_PER_CANDIDATE * size)
            if (shares > 0).all() and loss < least_loss:
                least_loss = loss
                blend = np.zeros(candidate_count)
                blend[list(subset)] = shares
    return blend


def _minimum_variance_shares(moments: Array) -> Array:
    """Return the a that minimises a'Ma with Σ a = 1. It is proportional to M⁻¹ 1."""
    size = len(moments)
    ridge = _BLEND_RIDGE * moments.trace() + 1e-30
    shares = np.linalg.solve(moments + ridge * np.eye(size), np.ones(size))
    return shares / shares.sum()


def weights_like_real_gaps(sampling_weights: Array, classes: Array, real_counts: Array) -> Array:
    """Return weights that add to one, and give each class of distance its share of the real gaps.

    ``sampling_weights`` says how many hidden pixels each sampled one stands for.
    """
    hidden_counts = np.bincount(classes, sampling_weights, len(real_counts))
    # This keeps some weight even if no real gap lies in a class that was hidden.
    least_counts = _MIN_CLASS_SHARE * (real_counts.sum() + 1) * hidden_counts / hidden_counts.sum()
    target_counts = real_counts + least_counts
    weights = sampling_weights * target_counts[classes] / hidden_counts[classes]
    weights = np.minimum(weights, _MAX_RELATIVE_WEIGHT * weights.mean())
    return weights / weights.sum()


def robust_weights(errors: Array, weights: Array) -> Array:
    """Lower the weights of pixels with large errors, so that a few of them decide no blend."""
    mean_square = np.mean(errors**2, axis=1)
    return weights / np.sqrt(mean_square + weights @ mean_square + 1e-30)


def independent_count(weights: Array, sampling_weights: Array, log_distance: Array) -> float:
    """Return the effective sample size of weighted errors that are correlated in space.

    A pixel is taken to share its error with a square about as wide as its distance to data.
    """
    correlated_area = (1 + np.exp(log_distance)) ** 2
    samples_per_area = np.maximum(correlated_area / sampling_weights, 1)
    return float(1 / np.sum(weights**2 * samples_per_area))


def doubt_about_depth(classes: Array, real_counts: Array) -> str | None:
    """Return a complaint if most real gaps lie over one class further from data than was tested."""
    deepest_reached = classes.max() + 1
    if real_counts[: deepest_reached + 1].sum() >= _MIN_REACHED_SHARE * real_counts.sum():
        return None
    return "most gaps are deeper than any that could be hidden"
