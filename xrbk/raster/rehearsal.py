"""This module cross-validates a fill, on observed pixels hidden behind gaps like the real ones.

That is called a *rehearsal*. The caller hides pixels in a few windows (see `hiding`), fills them by
each of several *candidate* methods, and records a `Trial` for each window. `Verdict.of` then learns
from the errors E, which have the shape (pixel, candidate):

1. It weights the hidden pixels, so that they resemble the real gaps in their distance to data, and
   in any other *traits*, such as being enclosed by data. Both are compared in *classes*. Those of
   the distance are an octave wide.
2. It finds the blend a of a few candidates that minimises Σ weight * (E a)², with Σ a = 1. A share
   may be somewhat negative, which carries the blend a little beyond its smoothest candidate.
3. If the gaps are wide, it finds how far their depths should follow a reduced basis fit.
4. It fits the model of the standard error to the errors that remain (see `calibration`).

Distances are in cell heights. The constants here were set
by judgement, on the tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from xrbk._support import Array
from xrbk.raster.calibration import fit_error_model
from xrbk.raster.errors import LOG_DISTANCE, UNREHEARSED, ErrorModel

# The classes' edges in log distance. The offset keeps the distances 1, 2, 4... off the edges.
_DISTANCE_CLASS_EDGES = 0.2 + np.log(2) * np.arange(12)
DISTANCE_CLASS_COUNT = len(_DISTANCE_CLASS_EDGES) + 1
_MIN_CLASS_SHARE = 1e-3  # of the weight, goes to the hidden pixels whatever the real gaps are
_MAX_RELATIVE_WEIGHT = 30.0  # of a hidden pixel, over the mean weight

# A rehearsal is fair if it has so many pixels, and reaches the depth of this share of the gaps.
_MIN_PIXELS = 30
_MIN_REACHED_SHARE = 0.5
_FEW_ERRORS = 30  # independent ones; they cannot tell which ground is safe to extrapolate

_COST_PER_CANDIDATE = 0.006  # the share of the square error that one more candidate must save
_CHANCE_GAIN = (
    2  # a blend fitted to n independent errors saves this over n of their square, by luck
)
_AMPLE_EVIDENCE = 100  # with so many, the blend is trusted, and a share may be negative
_LEAST_SHARE = -0.6
_BLEND_RIDGE = 1e-3  # of the trace, since the candidates' errors are nearly collinear
_RAKING_ROUNDS = 2  # in which the weights are matched to each trait in turn

# Wide gaps give few independent errors, so the basis fit's share is shrunk towards a usual one.
_USUAL_BASIS_SHARE = 0.35
_BASIS_PRIOR_COUNT = 10  # the number of independent errors that it is worth


# It gives the number of independent errors that the hidden pixels are worth, under some weights.
_Evidence: TypeAlias = Callable[[Array], float]


def distance_class_counts(log_distance: Array) -> Array:
    """Return how many of the given log distances lie in each class of distance."""
    return np.bincount(distance_classes(log_distance), minlength=DISTANCE_CLASS_COUNT)


def count_beyond(class_counts: Array, log_distance: float) -> float:
    """Return about how many of the distances that were counted by class exceed a given one."""
    counts_within = np.cumsum(class_counts)[:-1]
    return float(class_counts.sum() - np.interp(log_distance, _DISTANCE_CLASS_EDGES, counts_within))


def distance_classes(log_distance: Array) -> Array:
    """Return the number of each log distance's class."""
    return np.searchsorted(_DISTANCE_CLASS_EDGES, log_distance)


class Trait(NamedTuple):
    """A Trait is a property in which the hidden pixels should resemble the real gaps."""

    classes: Array  # (pixel,): of a trial's sample
    real_counts: Array  # (class,): of its window's real gaps


def varying(image: Array, rows: Array, columns: Array) -> Array:
    """Return whether each given pixel differs from any of the eight around it, or has none."""
    steps = np.array([-1, 0, 1])
    rows_around = np.clip(rows[:, None] + steps, 0, image.shape[0] - 1)
    columns_around = np.clip(columns[:, None] + steps, 0, image.shape[1] - 1)
    around = image[rows_around[:, :, None], columns_around[:, None, :]].reshape(-1, 9)
    has_few_neighbours = np.isfinite(around).sum(axis=1) < 3
    return (np.fmax.reduce(around, axis=1) > np.fmin.reduce(around, axis=1)) | has_few_neighbours


class Trial(NamedTuple):
    """A Trial records how a sample of one window's hidden pixels was filled."""

    errors: Array  # (pixel, candidate): the fill minus the truth, in units of ``scale``
    predictors: Array  # the pixels' table of predictors, from `Surroundings.at`
    hidden_count: int  # the number of hidden pixels that the sample was drawn from
    real_gap_counts: Array  # the `distance_class_counts` of the window's real gaps
    scale: float  # the size of one unit of ``errors``, in the data's units
    varies: Array | None = None  # false for a pixel in a constant part. None is true for all
    traits: tuple[Trait, ...] = ()
    basis_changes: Array | None = None  # (pixel, candidate): what a basis fit would add to each


@dataclass(frozen=True, eq=False)
class Verdict:
    """A Verdict holds the blend and the error model that a rehearsal chose, and how they did."""

    weights: Array  # (candidate,): the blend
    error_model: ErrorModel
    count: int = 0  # of the hidden pixels
    rmse: float = math.nan  # of the blend on the weighted hidden pixels, in the data's units
    doubt: str | None = None  # why the rehearsal was not fair, if it was not
    basis_share: float = 0.0  # how far the depths of the gaps follow a reduced basis fit

    @classmethod
    def of(cls, trials: Sequence[Trial], usual_coefficients: Array, max_candidates: int) -> Verdict:
        """Learn from some trials, by the module's four steps.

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
        weights = _raked(weights, trials, Trait(classes, real_counts))

        evidence = partial(
            independent_count, sampling_weights=sampling_weights, log_distance=log_distance
        )

        blend = _cautious_blend(errors, weights, classes, evidence, max_candidates)
        blend_errors = errors @ blend
        basis_share = 0.0
        if trials[0].basis_changes is not None:
            changes = np.concatenate([np.asarray(trial.basis_changes) @ blend for trial in trials])
            basis_share = _basis_share(blend_errors, changes, weights, evidence)
            blend_errors += basis_share * changes

        varies = varying_pixels(trials)
        # Half the weight is spread evenly, or a few pixels of a rare kind would decide for all.
        fit_weights = (weights + 1 / len(weights)) / 2
        error_model = fit_error_model(
            blend_errors, predictors, fit_weights, evidence(fit_weights), usual_coefficients, varies
        )

        error_model = error_model._replace(trusted=_well_rehearsed(sampling_weights, log_distance))

        scales = np.repeat([trial.scale for trial in trials], sample_sizes)
        return cls(
            weights=blend,
            error_model=error_model,
            count=sum(trial.hidden_count for trial in trials),
            rmse=float(np.sqrt(weights @ (blend_errors * scales) ** 2)),
            doubt=doubt_about_depth(classes, real_counts),
            basis_share=basis_share,
        )

    @classmethod
    def unproven(cls, candidate_count: int, usual_coefficients: Array, reason: str) -> Verdict:
        """Return the verdict without a rehearsal: the first candidate, and the usual errors."""
        first_alone = np.eye(candidate_count)[0]
        error_model = UNREHEARSED._replace(coefficients=usual_coefficients)
        return cls(first_alone, error_model, doubt=reason)

    def attrs(self, candidates: Sequence[object]) -> dict[str, str | int | float]:
        """Return the attributes that tell the user of a result how it was rehearsed."""
        pairs = zip(candidates, self.weights, strict=False)  # a saved verdict may know fewer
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
        if self.basis_share:
            far_term = f"far from data, {self.basis_share:.2f} of a basis fit"
            attrs["rehearsal_setting"] = f"{attrs['rehearsal_setting']}; {far_term}"
        if self.count:
            attrs["rehearsal_rmse"] = self.rmse
        return attrs


def _raked(weights: Array, trials: Sequence[Trial], distance: Trait) -> Array:
    """Return weights that match the real gaps in the trials' traits, and last in the distance."""
    traits = []
    for by_trial in zip(*(trial.traits for trial in trials), strict=True):
        classes = np.concatenate([trait.classes for trait in by_trial])
        traits.append(Trait(classes, np.sum([trait.real_counts for trait in by_trial], axis=0)))
    if not traits:
        return weights
    for trait in [*traits, distance] * _RAKING_ROUNDS:
        weights = weights_like_real_gaps(weights, *trait)
    return weights


def _cautious_blend(
    errors: Array, weights: Array, classes: Array, evidence: _Evidence, max_candidates: int
) -> Array:
    """Return the best blend, moved towards the first candidate as far as luck chose it."""
    weights = robust_weights(errors, weights)
    # A class of distance has a say in proportion to its mean square error.
    square_sums = np.bincount(classes, weights * np.mean(errors**2, axis=1))
    count = evidence(square_sums[classes] / np.bincount(classes)[classes])
    if count >= _AMPLE_EVIDENCE:
        return best_blend(errors, weights, max_candidates, _LEAST_SHARE)
    blend = best_blend(errors, weights, max_candidates)
    best_errors = errors @ blend
    gain = weights @ (errors[:, 0] - best_errors) ** 2
    chance_gain = _CHANCE_GAIN * weights @ best_errors**2 / max(count, 1)
    trust = gain / (gain + chance_gain + 1e-30)
    blend *= trust
    blend[0] += 1 - trust
    return blend


def varying_pixels(trials: Sequence[Trial]) -> Array:
    """Return a mask of the sampled pixels that are not constant, or of all if those are few."""
    masks = []
    for trial in trials:
        masks.append(np.ones(len(trial.errors), bool) if trial.varies is None else trial.varies)
    varies = np.concatenate(masks)
    return varies if np.count_nonzero(varies) >= _MIN_PIXELS else np.ones_like(varies)


def _basis_share(errors: Array, changes: Array, weights: Array, evidence: _Evidence) -> float:
    """Return the s from 0 to 1 that minimises Σ weight * (error + s * change)², after shrinking."""
    best = -(weights * errors) @ changes / (weights @ changes**2 + 1e-30)
    count = evidence(weights * changes**2)
    trust = count / (count + _BASIS_PRIOR_COUNT)
    return float(np.clip(_USUAL_BASIS_SHARE + trust * (best - _USUAL_BASIS_SHARE), 0, 1))


def best_blend(
    errors: Array, weights: Array, max_candidates: int, least_share: float = 0.0
) -> Array:
    """Return the blend (candidate,) with the least weighted square error.

    ``errors`` has the shape (pixel, candidate), and ``weights`` has (pixel,). The blend's shares
    are over ``least_share``, which may be negative, and add to one. Every subset of up to
    ``max_candidates`` is tried. Each candidate costs a solve, so a larger subset must do clearly
    better.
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
            if (shares > least_share).all() and loss < least_loss:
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
    """Return weights that add to one, and give each class its share of the real gaps.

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
    return float(weights.sum() ** 2 / (weights**2 @ samples_per_area + 1e-300))


def _well_rehearsed(sampling_weights: Array, log_distance: Array) -> float:
    """Return the log distance beyond which the hidden pixels give only a few independent errors."""
    furthest_first = np.argsort(-log_distance)
    independent_shares = np.minimum(sampling_weights / (1 + np.exp(log_distance)) ** 2, 1)
    counts_beyond = np.cumsum(independent_shares[furthest_first])
    return float(np.interp(_FEW_ERRORS, counts_beyond, log_distance[furthest_first]))


def doubt_about_depth(classes: Array, real_counts: Array) -> str | None:
    """Return a complaint if most real gaps lie over one class further from data than was tested."""
    deepest_reached = classes.max() + 1
    if real_counts[: deepest_reached + 1].sum() >= _MIN_REACHED_SHARE * real_counts.sum():
        return None
    return "most gaps are deeper than any that could be hidden"
