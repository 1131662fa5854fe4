"""The sufficient statistics, checked and conditioned for solving.

`Sums` holds S'V⁻¹S, S'V⁻¹Z and Z'V⁻¹Z, where S is the basis matrix, V the diagonal matrix of
relative noise variances, and Z = [1, X, y] - shift. Covariates can be of any size and nearly
collinear, and a trend can dwarf the rest of y. So Z is replaced by

    [X̃, ỹ] = Z @ change      with  X̃'V⁻¹X̃ = I  and  X̃'V⁻¹ỹ = 0

X̃ is an orthonormal basis of the trend's p terms, and ỹ is the weighted least-squares residual.
Neither step changes the generalised least-squares residual or the predictor.

Here and in `likelihood`, p counts the constant too. In `sums` and `posterior` it does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import solve_triangular

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field.sums import Sums

# What double precision can resolve, with margins that were set by judgement.
_VALUE_ROUNDING = 4e-16  # the relative error of one value
_SUM_ROUNDING = 1e-14  # the relative error of a sum of squares
_DEPENDENT = 1e-11  # a column is dependent if others leave less than this share of its squares
_DEPENDENT_CLASS = 1e-9  # the same for a column that is then left out, and not refused
_NOTABLE_COEFFICIENT = 1e-4  # standardised; a term above it is named as part of a collinearity
MIN_VARIANCE = 1e-200  # keeps log σ² finite where the data are all zero


class NotEnoughData(ValueError):
    """These observations cannot determine the trend and a variance."""


@dataclass(frozen=True, eq=False)
class System:
    """The statistics of [X̃, ỹ], for all m knots. The last row or column belongs to ỹ."""

    gram: Array  # S'V⁻¹S, as a flat array on the basis's sparsity pattern
    cross: Array  # S'V⁻¹[X̃, ỹ], as (m, p + 1)
    inner: Array  # [X̃, ỹ]'V⁻¹[X̃, ỹ], as (p + 1, p + 1)
    change: Array  # (columns of Z, p + 1)
    shift: Array  # of the columns of Z
    count: int  # the number of observations, n
    log_variance: float  # Σ log v
    log_trend: float  # log|X'V⁻¹X|, which the change took out of the restricted likelihood
    mean_weight: float  # the mean of 1 / v
    least_variance: float  # the σ² that rounding errors alone would give

    @classmethod
    def of(
        cls,
        index: Index,
        sums: Sums,
        intercept: bool,
        names: Sequence[str],
        lenient: bool = False,
        optional: Sequence[str] = (),
    ) -> System:
        """Condition the statistics, or raise `NotEnoughData` with the reason.

        ``names`` are those of the columns of X, for messages. If ``lenient``, a covariate that is
        constant over these observations is left out, where it would otherwise be refused. The
        ``optional`` columns are left out if they are constant, or follow from the other columns.
        """
        labels = [repr(name) for name in names]
        if intercept:
            labels.insert(0, "the constant")
        if sums.count < len(labels) + 2:
            raise NotEnoughData(
                f"Only {sums.count} usable observations are inside the basis, and this trend "
                f"needs at least {len(labels) + 2}. Supply more data, or fewer covariates."
            )
        sums = sums.complete(index)
        _require_several_places(index, sums)
        total_weight = sums.inner[0, 0]

        centring = _centring(sums, intercept)
        inner = centring.T @ sums.inner @ centring
        # The sum of squares that rounding alone would give each column.
        rounding = total_weight * (_VALUE_ROUNDING * sums.shift) ** 2
        rounding += _SUM_ROUNDING * np.diag(sums.inner)
        if not intercept:
            rounding = rounding[1:]
        if lenient or optional:
            is_optional = np.isin(labels, [repr(name) for name in optional])
            varies = _informative(inner[:-1, :-1], rounding[:-1], is_optional, lenient)
            kept = np.append(varies, True)  # y always stays
            centring = centring[:, kept]
            inner = inner[np.ix_(kept, kept)]
            rounding = rounding[kept]
            labels = list(compress(labels, varies))

        trend_cholesky = _trend_cholesky(inner[:-1, :-1], rounding[:-1], labels)
        change = centring @ _orthonormalising(trend_cholesky, inner[:-1, -1])
        return cls(
            gram=sums.gram,
            cross=sums.cross @ change,
            inner=change.T @ sums.inner @ change,
            change=change,
            shift=sums.shift,
            count=sums.count,
            log_variance=sums.log_variance,
            log_trend=2 * float(np.log(np.diag(trend_cholesky)).sum()),
            mean_weight=total_weight / sums.count,
            least_variance=max(rounding[-1] / sums.count, MIN_VARIANCE),
        )

    @property
    def trend_terms(self) -> int:
        """The number p of the trend's terms, with any constant."""
        return len(self.inner) - 1

    def degrees_of_freedom(self, restricted: bool) -> int:
        """Return n - p for the restricted likelihood, and n for the full one."""
        return self.count - self.trend_terms if restricted else self.count

    @property
    def residual_variance(self) -> float:
        """The estimate of σ² if there were a trend but no spatial part."""
        return max(self.inner[-1, -1] / (self.count - self.trend_terms), self.least_variance)

    @property
    def exact(self) -> bool:
        """Whether the trend alone reproduces the data, to rounding."""
        return self.residual_variance < 4 * self.least_variance


def _require_several_places(index: Index, sums: Sums) -> None:
    """Raise `NotEnoughData` if all rows of S are the same, so that no basis function varies."""
    squares = sums.gram[index.diagonal].sum()
    totals = sums.cross[:, 0]
    squares_about_means = squares - totals @ totals / sums.inner[0, 0]
    if squares_about_means < _DEPENDENT * squares:
        raise NotEnoughData(
            f"The {sums.count:,} observations are all at one place, as far as the basis can "
            "tell. Check the coordinates, and that the basis is in their units."
        )


def _informative(inner: Array, rounding: Array, is_optional: Array, lenient: bool) -> Array:
    """Return which columns of the trend to keep, given their X'V⁻¹X. See `System.of`."""
    varies = np.diag(inner) > rounding
    kept = varies.copy() if lenient else varies | ~is_optional
    for term in np.flatnonzero(is_optional & varies)[::-1]:
        others = np.flatnonzero(kept & varies & (np.arange(len(inner)) != term))
        sizes = np.sqrt(np.diag(inner)[others])
        correlations = inner[np.ix_(others, others)] / np.outer(sizes, sizes)
        with_term = inner[others, term] / sizes
        explained = with_term @ np.linalg.lstsq(correlations, with_term)[0]
        kept[term] = inner[term, term] - explained > _DEPENDENT_CLASS * inner[term, term]
    return kept


def _centring(sums: Sums, intercept: bool) -> Array:
    """Return the matrix that takes Z to the columns of the model.

    With an intercept, the other columns are centred exactly. Without one, nothing would absorb
    their shift, so it is put back and the constant is dropped.
    """
    centring = np.eye(len(sums.shift))
    if intercept:
        centring[0, 1:] = -sums.inner[0, 1:] / sums.inner[0, 0]
        return centring
    centring[0, 1:] = sums.shift[1:]
    return centring[:, 1:]


def _orthonormalising(trend_cholesky: Array, trend_times_y: Array) -> Array:
    """Return the matrix that takes [X, y] to [X̃, ỹ], given L with LL' = X'V⁻¹X, and X'V⁻¹y."""
    terms = len(trend_cholesky)
    change = np.eye(terms + 1)
    if terms:
        change[:-1, :-1] = solve_triangular(trend_cholesky, np.eye(terms), lower=True).T
        inverse_root = change[:-1, :-1]
        least_squares_trend = inverse_root @ (inverse_root.T @ trend_times_y)
        change[:-1, -1] = -least_squares_trend
    return change


def _trend_cholesky(inner: Array, rounding: Array, labels: Sequence[str]) -> Array:
    """Return the lower Cholesky factor of ``inner`` = X'V⁻¹X, or raise `NotEnoughData`.

    It is built one term at a time, so that the message can name a constant or collinear term.
    ``rounding`` is the sum of squares below which each term counts as constant.
    """
    factor = np.zeros_like(inner)
    for term, label in enumerate(labels):
        squares = inner[term, term]
        if squares <= rounding[term]:
            raise NotEnoughData(
                f"The trend term {label} does not vary over the observations. Leave it out."
            )
        earlier_factor = factor[:term, :term]
        if term:
            factor[term, :term] = solve_triangular(earlier_factor, inner[:term, term], lower=True)
        unexplained_squares = squares - factor[term] @ factor[term]
        if unexplained_squares <= _DEPENDENT * squares:
            # Regress this term on the earlier ones, to see which of them it is made of.
            coefficients = solve_triangular(earlier_factor.T, factor[term, :term])
            coefficients *= np.sqrt(np.diag(inner)[:term] / squares)
            partners = compress(labels, abs(coefficients) > _NOTABLE_COEFFICIENT)
            raise NotEnoughData(
                f"The trend term {label} is collinear with {', '.join(partners)} over the "
                "observations. Leave one of them out."
            )
        factor[term, term] = np.sqrt(unexplained_squares)
    return factor
