"""Sums made ready for solving: the trend orthonormal, and its least-squares fit taken out of y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import solve_triangular

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field.sums import Sums


class NotEnoughData(ValueError):
    """These observations cannot determine the trend and a variance."""


@dataclass(frozen=True, eq=False)
class System:
    """The sums for [X̃, ỹ] = Z @ change, where X̃'V⁻¹X̃ = I and X̃'V⁻¹ỹ = 0.

    Neither step changes the generalised least-squares residual or the predictor.
    """

    gram: Array
    cross: Array
    inner: Array
    change: Array
    shift: Array
    count: int
    log_variance: float
    log_trend: float  # log|X'V⁻¹X|, which the change took out of log|Cxx|
    mean_weight: float
    least_variance: float  # what rounding alone leaves of σ²

    @classmethod
    def of(
        cls, index: Index, sums: Sums, intercept: bool, names: Sequence[str], lenient: bool = False
    ) -> System:
        """``names`` are those of the columns of X. If ``lenient``, constant ones are left out."""
        terms = len(names) + intercept
        if sums.count < terms + 2:
            raise NotEnoughData(
                f"Only {sums.count} usable observations are inside the basis, and this trend "
                f"needs at least {terms + 2}. Supply more data, or fewer covariates."
            )
        sums = sums.complete(index)
        weight = sums.inner[0, 0]
        squares = sums.gram[index.diagonal].sum()
        if squares - sums.cross[:, 0] @ sums.cross[:, 0] / weight < 1e-11 * squares:
            raise NotEnoughData(
                f"The {sums.count:,} observations are all at one place, as far as the basis can "
                "tell. Check the coordinates, and that the basis is in their units."
            )
        change = np.eye(len(sums.shift))
        change[0, 1:] = -sums.inner[0, 1:] / weight if intercept else sums.shift[1:]
        change = change if intercept else change[:, 1:]
        inner = change.T @ sums.inner @ change
        rounding = weight * (4e-16 * sums.shift) ** 2 + 1e-14 * np.diag(sums.inner)
        labels = ["the constant"] * intercept + [repr(name) for name in names]
        rounding = rounding[-terms - 1 :]
        if lenient:
            kept = np.append(np.diag(inner)[:-1] > rounding[:-1], True)
            change, inner, rounding = change[:, kept], inner[np.ix_(kept, kept)], rounding[kept]
            labels, terms = list(compress(labels, kept)), len(inner) - 1
        root = _trend_root(inner[:-1, :-1], rounding[:-1], labels)
        step = np.eye(terms + 1)
        if terms:
            step[:-1, :-1] = solve_triangular(root, np.eye(terms), lower=True).T
            step[:-1, -1] = -step[:-1, :-1] @ (step[:-1, :-1].T @ inner[:-1, -1])
        change = change @ step
        return cls(
            sums.gram, sums.cross @ change, change.T @ sums.inner @ change, change, sums.shift,
            sums.count, sums.log_variance, 2 * float(np.log(np.diag(root)).sum()),
            weight / sums.count, max(rounding[-1] / sums.count, 1e-200),
        )  # fmt: skip

    @property
    def terms(self) -> int:
        return len(self.inner) - 1

    @property
    def residual_variance(self) -> float:
        """σ² if there were no spatial part."""
        return max(self.inner[-1, -1] / (self.count - self.terms), self.least_variance)

    @property
    def exact(self) -> bool:
        """Whether the trend alone gives the data to rounding."""
        return self.residual_variance < 4 * self.least_variance


def _trend_root(inner: Array, rounding: Array, labels: Sequence[str]) -> Array:
    """The Cholesky factor, column by column so that a dependent one can be named."""
    root = np.zeros_like(inner)
    for column, label in enumerate(labels):
        before = root[:column, :column]
        if column:
            root[column, :column] = solve_triangular(before, inner[:column, column], lower=True)
        left = inner[column, column] - root[column] @ root[column]
        if inner[column, column] <= rounding[column]:
            raise NotEnoughData(
                f"The trend term {label} does not vary over the observations. Leave it out."
            )
        if left <= 1e-11 * inner[column, column]:
            shares = solve_triangular(before.T, root[column, :column])
            shares *= np.sqrt(np.diag(inner)[:column] / inner[column, column])
            partners = [labels[at] for at, share in enumerate(shares) if abs(share) > 1e-4]
            raise NotEnoughData(
                f"The trend term {label} is collinear with {', '.join(partners)} over the "
                "observations. Leave one of them out."
            )
        root[column, column] = np.sqrt(left)
    return root
