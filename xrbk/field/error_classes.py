"""Sums by class of error, which leave the fine-scale variance σδ² to be estimated later.

With a weight w and a known error e, an observation's noise has the variance

    σδ² / w + e² = (σδ² + r) / w,        r = w e²

Sums weighted by its inverse depend on σδ². So observations are put into *classes* whose r lies
within a factor of two, and each class is summed with the weights w alone. With r̄ a class's mean r,

    S'V⁻¹S ≈ Σ over the classes of S'WS / (σδ² + r̄)

and likewise for the other sums. Class k holds 2ᵏ⁻¹ ≤ r < 2ᵏ whatever the data, so classes add.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.batch import Batch
from xrbk.field.sums import Sums
from xrbk.field.terms import Noise, Terms


class ErrorClass(NamedTuple):
    """These are the totals of the observations in one class."""

    sums: Sums  # with V = 1 / w
    total_ratio: float  # Σ r

    @property
    def mean_ratio(self) -> float:
        return self.total_ratio / self.sums.count


@dataclass(frozen=True, eq=False)
class ErrorClasses:
    """These are one field's sums for each class of error. Two sets merge with ``+``."""

    by_exponent: Mapping[int, ErrorClass]  # only the classes that hold observations

    @classmethod
    def of(cls, terms: Terms, batch: Batch, basis: BasisFunctions) -> ErrorClasses:
        """Sum the usable observations of a batch, none of whose errors may be zero."""
        inverse_weight, error_variance = terms.noise.parts(batch)
        with np.errstate(invalid="ignore"):
            ratio = error_variance / inverse_weight
        _, exponents = np.frexp(ratio)
        by_weights_alone = replace(terms, noise=Noise())
        classes = {}
        for exponent in np.unique(exponents[batch.usable]).tolist():
            members = np.flatnonzero(batch.usable & (exponents == exponent))
            sums = by_weights_alone.sums(basis, batch.subset(members))
            if sums.count:  # which is of those that the basis reaches
                classes[exponent] = ErrorClass(sums, sums.count * float(ratio[members].mean()))
        return cls(classes)

    def __add__(self, other: ErrorClasses) -> ErrorClasses:
        merged = dict(self.by_exponent)
        for exponent, added in other.by_exponent.items():
            if exponent in merged:
                sums, total_ratio = merged[exponent]
                added = ErrorClass(sums + added.sums, total_ratio + added.total_ratio)
            merged[exponent] = added
        return ErrorClasses(dict(sorted(merged.items())))

    def __sizeof__(self) -> int:
        return sum(members.sums.__sizeof__() for members in self.by_exponent.values())

    def changed(self, change: Callable[[Sums], Sums]) -> ErrorClasses:
        """Return the classes with a change made to the sums of each."""
        return ErrorClasses(
            {
                exponent: members._replace(sums=change(members.sums))
                for exponent, members in self.by_exponent.items()
            }
        )

    def at(self, fine_variance: float) -> Sums:
        """Return the sums of all the observations at this σδ². There must be some."""
        weighted = [
            members.sums.with_variance_times(fine_variance + members.mean_ratio)
            for members in self.by_exponent.values()
        ]
        return reduce(operator.add, weighted)

    def typical_ratios(self) -> Array:
        """Return about a thousand values of r that are spread as the observations' are."""
        classes = self.by_exponent.values()
        counts = np.array([members.sums.count for members in classes])
        repeats = np.ceil(1000 * counts / counts.sum()).astype(int)
        return np.repeat([members.mean_ratio for members in classes], repeats)
