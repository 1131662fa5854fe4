"""Hiding seen pixels behind gaps like the real ones, and learning from how they are filled."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from xrbk._support import Array
from xrbk.field.scoring import Z_95
from xrbk.raster.errors import UNREHEARSED, ErrorModel, terms_of
from xrbk.raster.floors import distances

_LEAST_HIDDEN, _MOST_HIDDEN = 0.12, 0.5  # shares of a window's seen pixels
_MIRRORS = (0, 1), 0, 1
_MOST_COPIES = 16  # doublings of a mask that hides too little
_BAND_EDGES = 0.2 + np.log(2) * np.arange(12)  # of the log distance
_MOST_WEIGHT = 30.0  # of a rehearsed pixel over the average one
_FAIR_COUNT = 30  # rehearsed pixels
_FAIR_SHARE = 0.5  # of the real gaps, which must be no deeper than rehearsed ones
_WORTH_A_SOLVE = 0.006  # the share of the square error that one more candidate must save
_FITTED_LEVEL, _LEVEL = 0.85, 0.95  # quantiles of the errors' sizes
_SOFTNESS = 0.25  # of the quantile's loss, in log error
_PRIOR_COUNT = 30.0  # independent errors that the usual coefficients are worth
_GROWTH = (0.2, 0.7)  # powers of the distance, as for rough images and for smooth terrain
_CAUTION = 0.1  # added to the level, over the root of the count of independent errors


def stand_in_gaps(gaps: Array, seen: Array, rng: np.random.Generator, draw: int) -> Array:
    """The seen pixels to hide: the gaps, mirrored and moved.

    Few gaps are copied, and many are thinned, so that enough is hidden and enough is left.
    """

    def moved(mask: Array) -> Array:
        return np.roll(mask, rng.integers(mask.shape), (0, 1))

    mask, count = moved(np.flip(gaps, _MIRRORS[draw % 3])), int(np.count_nonzero(seen))
    for _ in range(_MOST_COPIES):
        if np.count_nonzero(mask & seen) >= _LEAST_HIDDEN * count:
            break
        mask |= moved(mask)
    mask &= seen
    if (share := np.count_nonzero(mask) / max(count, 1)) > _MOST_HIDDEN:
        # Patches as wide as the seen ones, so that scattered pixels go one by one.
        side = 1 + int(
            4 * np.quantile(distances(~seen)[seen].clip(max=max(seen.shape) / 16), 0.9) - 4
        )
        side = max(side, 1)
        lots = rng.random([size // side + 1 for size in seen.shape])
        rows, columns = np.nonzero(mask)
        mask[rows, columns] = lots[rows // side, columns // side] < _MOST_HIDDEN / 2 / share
    return mask if np.count_nonzero(mask) < count else np.zeros_like(mask)


def band_counts(log_distance: Array) -> Array:
    """How many pixels lie in each octave of distance."""
    return np.bincount(np.searchsorted(_BAND_EDGES, log_distance), minlength=len(_BAND_EDGES) + 1)


def some_of(mask: Array, most: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """The indices of a random sample of a mask's cells."""
    found = np.flatnonzero(mask)
    chosen = found if len(found) <= most else rng.choice(found, most, replace=False, shuffle=False)
    return np.unravel_index(np.sort(chosen), mask.shape)


class Trial(NamedTuple):
    """A sample of the hidden pixels of one window."""

    errors: Array  # for each pixel and candidate, in units of the slice's scale
    columns: Array  # of `Surroundings.at`
    hidden: int  # how many pixels they stand for
    real: Array  # the `band_counts` of the window's true gaps
    scale: float


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a rehearsal decided, and how well that did."""

    weights: Array  # of the candidates
    errors: ErrorModel
    count: int = 0  # of the hidden pixels
    rmse: float = math.nan
    doubt: str | None = None  # why the rehearsal was not fair

    @classmethod
    def of(cls, trials: Sequence[Trial], usual: Array, most: int) -> Verdict:
        """Blend at most so many candidates, and fit the errors' coefficients near the ``usual``."""
        errors, columns = (
            np.vstack([trial[at] for trial in trials]).astype(float) for at in (0, 1)
        )
        if len(errors) < _FAIR_COUNT:
            return cls.unproven(errors.shape[1], usual, "too few values could be hidden")
        sizes = [len(trial.errors) for trial in trials]
        stands_for = np.repeat(
            [trial.hidden / max(len(trial.errors), 1) for trial in trials], sizes
        )
        real, band = (
            sum(trial.real for trial in trials),
            np.searchsorted(_BAND_EDGES, columns[:, 0]),
        )
        weight = _like_the_real(stands_for, band, np.asarray(real))
        blend = best_blend(errors, weight / _tempering(errors, weight), most)
        error = errors @ blend
        # An error is shared with the pixels about as near as the data are.
        alike = np.maximum((1 + np.exp(columns[:, 0])) ** 2 / stands_for, 1)
        coefficients = _fit_errors(error, columns, weight, 1 / np.sum(weight**2 * alike), usual)
        scales = np.repeat([trial.scale for trial in trials], sizes)
        reached = np.asarray(real)[: band.max() + 2].sum() >= _FAIR_SHARE * np.sum(real)
        return cls(
            blend,
            _reaching_deeper(coefficients, columns),
            sum(trial.hidden for trial in trials),
            float(np.sqrt(weight @ (error * scales) ** 2)),
            None if reached else "most gaps are deeper than any that could be hidden",
        )

    @classmethod
    def unproven(cls, candidates: int, usual: Array, why: str) -> Verdict:
        """The first candidate, with the errors that most scenes have."""
        return cls(np.eye(candidates)[0], UNREHEARSED._replace(coefficients=usual), doubt=why)

    def attrs(self, candidates: Sequence[object]) -> dict[str, str | int | float]:
        """The attributes that say how a result was proven."""
        used = [f"{w:.2f} {each}" for each, w in zip(candidates, self.weights, strict=True) if w]
        said = f"no fair rehearsal: {self.doubt}" if self.doubt else "on hidden pixels of this data"
        found: dict[str, str | int | float] = {
            "rehearsal": said,
            "rehearsal_count": self.count,
            "rehearsal_setting": " + ".join(used),
        }
        return found | ({"rehearsal_rmse": self.rmse} if self.count else {})


def _like_the_real(stands_for: Array, band: Array, real: Array) -> Array:
    """Weights that add to one, by which each band of distance counts as among the real gaps."""
    rehearsed = np.bincount(band, stands_for, len(real))
    wanted = real + 1e-3 * (real.sum() + 1) * rehearsed / rehearsed.sum()
    weight = stands_for * wanted[band] / rehearsed[band]
    weight = np.minimum(weight, _MOST_WEIGHT * weight.mean())
    return weight / weight.sum()


def _tempering(errors: Array, weight: Array) -> Array:
    """What to divide the weights by, so that a few huge errors do not decide a blend."""
    size = np.mean(errors**2, axis=1)
    return np.sqrt(size + weight @ size + 1e-30)


def _reaching_deeper(coefficients: Array, columns: Array) -> ErrorModel:
    """Beyond the rehearsed distances, the error grows as it did over the further half of them."""
    further = columns[columns[:, 0] >= np.median(columns[:, 0])]
    distance = further[:, 0] - further[:, 0].mean()
    size = terms_of(further) @ coefficients + further[:, 1]
    growth = np.clip(distance @ size / (distance @ distance + 1e-9), *_GROWTH)
    return ErrorModel(coefficients, float(np.quantile(columns[:, 0], 0.995)), float(growth))


def best_blend(errors: Array, weight: Array, most: int) -> Array:
    """Positive weights that add to one, on the fewest candidates that do about the best."""
    products, count = (errors.T * weight) @ errors, errors.shape[1]
    best, least = np.eye(count)[0], math.inf
    for size in range(1, most + 1):
        for chosen in map(list, itertools.combinations(range(count), size)):
            own = products[np.ix_(chosen, chosen)]
            shares = np.linalg.solve(
                own + (1e-3 * own.trace() + 1e-30) * np.eye(size), np.ones(size)
            )
            shares /= shares.sum()
            if (shares > 0).all() and (
                loss := shares @ own @ shares * (1 + _WORTH_A_SOLVE * size)
            ) < least:
                best, least = np.zeros(count), loss
                best[chosen] = shares
    return best


def _fit_errors(
    error: Array, columns: Array, weight: Array, independent: float, usual: Array
) -> Array:
    """Regress a high quantile of the errors' log size, then shift it so that the intervals hold."""
    terms, size = terms_of(columns), np.log(abs(error) + 1e-12) - columns[:, 1]
    centre = weight @ terms
    centred = terms[:, 1:] - centre[1:]
    left = size - terms @ usual
    # Every band gets some weight, or the rare ones would have no say in their own errors.
    even = (weight + 1 / len(weight)) / 2
    design = np.column_stack([np.ones(len(left)), centred])
    left = left - weighted_quantile(left, even, _FITTED_LEVEL)
    ridge = (_PRIOR_COUNT / independent + 1e-3) * 0.1 * np.diag([1e-9, *(even @ centred**2 + 0.05)])

    def loss(change: Array) -> tuple[float, Array]:
        over = (left - design @ change) / _SOFTNESS
        value = _SOFTNESS * even @ (np.logaddexp(0, over) - (1 - _FITTED_LEVEL) * over)
        slope = -(even * (expit(over) - (1 - _FITTED_LEVEL))) @ design
        return value + change @ ridge @ change / 2, slope + ridge @ change

    # In these coordinates the loss is nearly round, and a few steps suffice.
    whiten = np.linalg.inv(np.linalg.cholesky(0.25 * (design.T * even) @ design + ridge)).T

    def whitened(point: Array) -> tuple[float, Array]:
        value, slope = loss(whiten @ point)
        return value, slope @ whiten

    found = minimize(
        whitened, np.zeros(len(usual)), jac=True, method="BFGS", options={"gtol": 1e-4}
    )
    coefficients = usual + np.append(0, (whiten @ found.x)[1:])
    level = min(_LEVEL + _CAUTION / math.sqrt(independent), 0.99)
    coefficients[0] += weighted_quantile(size - terms @ coefficients, weight, level) - np.log(Z_95)
    return coefficients


def weighted_quantile(values: Array, weight: Array, level: float) -> float:
    order = np.argsort(values)
    return float(np.interp(level * weight.sum(), np.cumsum(weight[order]), values[order]))
