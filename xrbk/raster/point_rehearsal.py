"""This module cross-validates the interpolation of points, on the hidden cells of a few trials.

1. A search finds λ and t for an isotropic prior.
2. A few priors around that are solved, and `best_blend` mixes them.
3. The nugget σ² is the mean product of a point's two residuals: with it hidden, and with it in the
   fit. Under the model that is unbiased, whatever else was hidden.
4. `noisy_calibration` fits the regression for the standard error, given any stated noise.
5. `near_data` carries that over from the hidden points to the nodes.

A stated error far above the nugget cannot be independent from point to point. The excess is
*shared* by all the points, and is added to every node's variance.

The constants here were set by judgement, on the tuning windows of benchmarks/points.py.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, Attrs
from xrbk.raster.correlation import ErrorImage
from xrbk.raster.errors import LOG_DISTANCE, UNREHEARSED
from xrbk.raster.hiding import sample_of_mask
from xrbk.raster.near_data import Simulated, near_factors, noise_gain, simulated_errors
from xrbk.raster.node_system import Smoothing
from xrbk.raster.noisy_calibration import fit_error_model_in_noise
from xrbk.raster.point_fill import Blend, PointErrors, PointPrior
from xrbk.raster.point_trial import PointTrial
from xrbk.raster.pyramid import Pyramid
from xrbk.raster.rehearsal import (
    best_blend,
    distance_classes,
    doubt_about_depth,
    independent_count,
    robust_weights,
    weights_like_real_gaps,
)

_LEAST_CELLS = 30  # that must be scored, in all
_START = Smoothing(0.1, 0.1)
_SEARCH_FACTORS = (4.0, 2.0)  # the search moves by each in turn
_LEAST_GAIN = 0.002  # the share of the loss that a move must save
# Below this λ the solver is slow, and the map hardly changes.
_LEAST = Smoothing(0.002, 0.001)
_MOST = Smoothing(1e6, 30.0)
_SEARCH_CYCLES = 2

_NEAREST_QUANTILE = 0.05  # of the hidden cells' distances, which is taken as d₀
_LEAST_PLACES = 12  # separate places at a distance from data, for it to count as tested
_DEPTH_STEP = 0.2  # of the log distance, in the search for that
_SIMULATED_NODES = 20_000  # that are sampled in each trial
_SHARED_BELOW = 0.75  # an error is partly shared if the nugget is under this share of its square


@dataclass(frozen=True, eq=False)
class PointVerdict:
    """This is what a rehearsal of points chose and measured. Variances are standardised."""

    plain: Smoothing  # of the first, isotropic solution
    blend: Blend
    errors: PointErrors
    fine_variance: float = 0.0  # σδ²: the nugget, less the stated error
    shared_share: float = 0.0  # of the stated error's variance
    smoothing_length: float = 0.0  # in cells: over so far, the solve averages dense points
    count: int = 0  # of the hidden points that were scored
    rmse: float = math.nan  # at those, in the data's units
    doubt: str | None = None  # why the rehearsal was not fair, if it was not

    @classmethod
    def unproven(cls, reason: str) -> PointVerdict:
        """Return the verdict without a rehearsal.

        Nothing then shows that a stated error averages out, so all of it counts as shared.
        """
        errors = PointErrors(UNREHEARSED, spacing=1.0)
        blend = ((PointPrior(*_START), 1.0),)
        return cls(_START, blend, errors, shared_share=1.0, doubt=reason)

    def attrs(self) -> Attrs:
        """Return the attributes that tell the user of a result how it was rehearsed."""
        terms = [
            f"{share:.2f} Setting(penalty={prior.penalty:.3g}, tension={prior.tension:.3g}, "
            f"steer={prior.steer:g}, weigh={prior.weigh:g})"
            + (f", fading over {1 / prior.decay:.3g} cells" if prior.decay else "")
            for prior, share in self.blend
        ]
        summary = "on hidden points of this data"
        if self.doubt:
            summary = f"no fair rehearsal: {self.doubt}"
        attrs = {
            "rehearsal": summary,
            "rehearsal_count": self.count,
            "rehearsal_setting": " + ".join(terms),
        }
        return attrs | ({"rehearsal_rmse": self.rmse} if self.count else {})


class _Hidden(NamedTuple):
    """These are the scored cells of all the trials in a row, with an entry for each."""

    log_distance: Array
    classes: Array  # of distance
    weights: Array  # which make those as frequent as at the nodes, and add to one
    point_weights: Array  # the mean weight of the cell's points
    stated: Array  # the variance of their stated errors
    real_counts: Array  # (class,): of the nodes
    independent_count: float  # the number of independent errors that they are worth

    @classmethod
    def of(cls, trials: Sequence[PointTrial]) -> _Hidden:
        """Gather the scored cells."""
        log_distance = np.hstack([trial.log_distance for trial in trials])
        classes = distance_classes(log_distance)
        real_counts = np.sum([trial.real_gap_counts for trial in trials], axis=0)
        sampling_weights = np.hstack([trial.sampling_weights for trial in trials])
        weights = weights_like_real_gaps(sampling_weights, classes, real_counts)
        return cls(
            log_distance,
            classes,
            weights,
            np.hstack([trial.point_weights() for trial in trials]),
            np.hstack([trial.stated[trial.scored] for trial in trials]),
            real_counts,
            independent_count(weights, sampling_weights, log_distance),
        )

    @property
    def loss_weights(self) -> Array:
        """The weights for choosing a prior, of which a noisy point says less."""
        return self.weights * np.minimum(self.point_weights, 1) ** 2

    def near_mean(self, values: Array) -> float:
        """Return the weighted mean of some values over the nearer half of the cells."""
        is_near = self.log_distance <= np.median(self.log_distance)
        return float(np.average(values, weights=is_near * self.point_weights))


class _Solved(NamedTuple):
    """This is a trial with its isotropic solutions."""

    trial: PointTrial
    training: Array  # without the hidden cells
    slopes: Pyramid  # of that, as `PointWindow.at_data` gives them
    whole: Array  # with all the cells

    @classmethod
    def of(cls, trial: PointTrial, training: Array, plain: Smoothing) -> _Solved:
        """Complete a trial, given its solution without the hidden cells."""
        whole = trial.whole.isotropic(plain, training)
        return cls(trial, training, trial.training.at_data(training), whole)

    def errors(self, priors: Sequence[PointPrior]) -> Array:
        """Return the errors of the scored cells, as (cell, prior)."""
        solutions = (
            self.trial.training.solve(prior, self.training, self.slopes) for prior in priors
        )
        return np.column_stack([self.trial.single_errors(solution) for solution in solutions])

    def predictors(self) -> Array:
        """Return the scored cells' table of predictors."""
        table = self.trial.training.surroundings(self.slopes).at(*self.trial.nearest_nodes())
        table[:, LOG_DISTANCE] = self.trial.log_distance
        return table.astype(float)


def rehearse_points(
    trials: Sequence[PointTrial], most_blended: int, fades: Sequence[float] = ()
) -> tuple[PointVerdict, list[ErrorImage]]:
    """Take the module's steps. Also return the errors as images, for their correlation.

    Residuals from another prediction may also die away in the gaps, over any of these ``fades``.
    """
    trials = [trial for trial in trials if len(trial.sums) and len(trial.scored)]
    if sum(len(trial.scored) for trial in trials) < _LEAST_CELLS:
        return PointVerdict.unproven("too few values could be hidden"), []
    hidden = _Hidden.of(trials)
    plain, solutions = _search(trials, hidden.loss_weights, hidden.classes)
    solved = [_Solved.of(*pair, plain) for pair in zip(trials, solutions, strict=True)]

    priors = _candidates(plain, has_barrier=trials[0].barrier is not None)
    priors += [PointPrior(*plain, decay=1 / fade) for fade in fades]
    by_prior = np.vstack([each.errors(priors) for each in solved])
    shares = best_blend(by_prior, robust_weights(by_prior, hidden.loss_weights), most_blended)
    errors = by_prior @ shares

    nugget, smooth_variance = _nugget_and_rest(solved, hidden)
    stated = hidden.near_mean(hidden.stated)
    # If the field is smoother than the prior, the nugget's estimate can be half the truth. So the
    # stated error is tested against more: the nugget's geometric mean with the mean square error.
    most_nugget = math.sqrt(nugget * (nugget + smooth_variance))
    independent_share = most_nugget / stated if most_nugget < _SHARED_BELOW * stated else 1.0
    noise_variances = independent_share * hidden.stated
    fine_variance = max(nugget - independent_share * stated, 0)

    simulations = [simulated_errors(trial, plain) for trial in trials]
    gain = noise_gain(trials, [at_nodes for at_nodes, _ in simulations], plain.penalty)
    log_spacing = np.quantile(hidden.log_distance, _NEAREST_QUANTILE)
    predictors = np.vstack([each.predictors() for each in solved])
    predictors[:, LOG_DISTANCE] = np.maximum(hidden.log_distance, log_spacing)
    regression, sizes = fit_error_model_in_noise(
        errors, (1 + gain) * noise_variances, predictors, hidden.weights, hidden.independent_count
    )
    deepest = max(_deepest_tested(trials, regression.deepest), log_spacing)
    regression = regression._replace(deepest=float(deepest))
    uncorrected = PointErrors(regression, math.exp(log_spacing), gain)
    factors = _near_factors(
        solved, simulations, uncorrected, sizes, fine_variance / smooth_variance
    )

    scales = np.hstack([np.full(len(trial.scored), trial.scale) for trial in trials])
    verdict = PointVerdict(
        plain,
        tuple((prior, float(share)) for prior, share in zip(priors, shares, strict=True) if share),
        uncorrected._replace(near_factors=factors),
        fine_variance=float(fine_variance),
        shared_share=float(1 - independent_share),
        smoothing_length=_smoothing_length(trials, plain),
        count=int(sum(trial.sums.counts[trial.scored].sum() for trial in trials)),
        rmse=float(np.sqrt(hidden.weights @ (errors * scales) ** 2)),
        doubt=doubt_about_depth(hidden.classes, hidden.real_counts),
    )
    return verdict, _error_images(
        trials, errors, np.sqrt(sizes**2 + gain * noise_variances), noise_variances
    )


def _deepest_tested(trials: Sequence[PointTrial], log_distance: float) -> float:
    """Return the largest log distance, up to this one, that enough separate places lay beyond.

    The cells deep in one hidden patch share their error, so a square as wide as the distance counts
    as one place.
    """
    while log_distance > 0:
        place_count = 0
        for trial in trials:
            nodes = np.column_stack(trial.nearest_nodes())[trial.log_distance >= log_distance]
            place_count += len(np.unique(nodes // math.exp(log_distance), axis=0))
        if place_count >= _LEAST_PLACES:
            break
        log_distance -= _DEPTH_STEP
    return log_distance


def _search(
    trials: Sequence[PointTrial], weights: Array, classes: Array
) -> tuple[Smoothing, list[Array]]:
    """Return the λ and t with the least loss, and each trial's solution under them.

    Each class of distance counts by its root mean square error, so that the deepest gaps, whose
    errors are far the largest, do not decide alone.
    """
    class_weights = np.bincount(classes, weights)

    def loss_of(solutions: Sequence[Array]) -> float:
        pairs = zip(trials, solutions, strict=True)
        squares = np.hstack([trial.residuals(solution, solution)[1] for trial, solution in pairs])
        return np.sqrt(class_weights * np.bincount(classes, weights * abs(squares))).sum()

    best = _START
    solutions = [trial.training.isotropic(best) for trial in trials]
    least_loss = loss_of(solutions)
    tried = {best}
    for factor in _SEARCH_FACTORS:
        moves = _moves(factor)
        while moves:
            move = moves.pop(0)
            smoothing = Smoothing(*np.clip(np.multiply(best, move), _LEAST, _MOST).tolist())
            if smoothing in tried:
                continue
            tried.add(smoothing)
            moved = [
                trial.training.isotropic(smoothing, start, _SEARCH_CYCLES)
                for trial, start in zip(trials, solutions, strict=True)
            ]
            loss = loss_of(moved)
            if loss < (1 - _LEAST_GAIN) * least_loss:
                best = smoothing
                solutions = moved
                least_loss = loss
                moves = [move, *_moves(factor)]
    return best, solutions


def _moves(factor: float) -> list[tuple[float, float]]:
    """Return the factors on λ and t to try. A change of t is partly offset in λ, as both smooth."""
    return [(1 / factor, 1), (factor, 1), (factor**0.5, 1 / factor), (factor**-0.5, factor)]


def _candidates(plain: Smoothing, has_barrier: bool) -> list[PointPrior]:
    """Return the priors to blend: the plain one, a slacker and a tauter, and some with a grain."""
    penalty, tension = plain
    taut = (max(penalty / 2, _LEAST.penalty), 6 * tension)
    priors = [PointPrior(*plain), PointPrior(2 * penalty, tension / 6), PointPrior(*taut)]
    if has_barrier:  # which allows no grain
        return [*priors, PointPrior(*plain, 0, 0.5)]
    return [
        *priors,
        PointPrior(*plain, 0, 0.5),
        PointPrior(*plain, 1, 0.5),
        PointPrior(*taut, 1, 0.5),
        PointPrior(2 * penalty, tension / 6, 1, 0.5),
    ]


def _nugget_and_rest(solved: Sequence[_Solved], hidden: _Hidden) -> tuple[float, float]:
    """Return the nugget, and the rest of the mean square error, of the nearer hidden points."""
    products = [each.trial.residuals(each.training, each.whole)[1] for each in solved]
    squares = [each.trial.residuals(each.training, each.training)[1] for each in solved]
    mean_square = abs(hidden.near_mean(np.hstack(squares))) + 1e-30
    nugget = float(np.clip(hidden.near_mean(np.hstack(products)), 0, 0.999 * mean_square))
    return nugget, mean_square - nugget


def _near_factors(
    solved: Sequence[_Solved],
    simulations: Sequence[tuple[Array, Array]],
    errors: PointErrors,
    sizes: Array,
    fine_ratio: float,
) -> tuple[float, ...]:
    """Return the `near_factors`, given the regression's ``sizes`` at the scored cells."""
    at_nodes = []
    at_hidden = []
    sizes_by_trial = _by_trial([each.trial for each in solved], sizes)
    for each, simulation, trial_sizes in zip(solved, simulations, sizes_by_trial, strict=True):
        trial = each.trial
        node_errors, hidden_errors = simulation
        surroundings = trial.whole.surroundings(trial.whole.at_data(each.whole))
        rng = np.random.default_rng(trial.seed)
        nodes = sample_of_mask(trial.is_field, _SIMULATED_NODES, rng)
        log_regression = np.log(errors.standard_error(surroundings, 0.0)[nodes])
        at_nodes.append(
            Simulated(surroundings.log_distance[nodes], node_errors[nodes], log_regression)
        )
        at_hidden.append(Simulated(trial.log_distance, hidden_errors, np.log(trial_sizes)))
    return near_factors(at_nodes, at_hidden, fine_ratio)


def _by_trial(trials: Sequence[PointTrial], values: Array) -> list[Array]:
    """Split values, whose last axis has the scored cells of all the trials in a row."""
    ends = np.cumsum([len(trial.scored) for trial in trials])
    return np.split(values, ends[:-1], axis=-1)


def _smoothing_length(trials: Sequence[PointTrial], plain: Smoothing) -> float:
    """Return 1 / k, for the wavenumber k at which λ (k⁴ + t k²) is an occupied cell's weight."""
    weight = np.median(np.hstack([trial.factors * trial.sums.means.weight for trial in trials]))
    squared = math.sqrt(plain.tension**2 / 4 + weight / plain.penalty) - plain.tension / 2
    return squared**-0.5


def _error_images(
    trials: Sequence[PointTrial], errors: Array, sizes: Array, noise_variances: Array
) -> list[ErrorImage]:
    """Return each trial's errors at its cells, given those of all the trials in a row."""
    total_sizes = np.sqrt(sizes**2 + noise_variances)
    by_trial = _by_trial(trials, np.array([errors, sizes]) / total_sizes)
    return [
        ErrorImage(*trial.nearest_nodes(), z_scores, shares, np.exp(trial.log_distance))
        for trial, (z_scores, shares) in zip(trials, by_trial, strict=True)
    ]
