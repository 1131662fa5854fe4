"""This module holds what `reduce` gives: the sums of every slice, and what they are sums of.

The sums, such as S'V⁻¹S and S'V⁻¹y, are sufficient statistics. They add over the observations, so
two reductions of different data add up to the reduction of all of them, if their model is the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from dask.base import tokenize

from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.chain.fit import SliceCounts
from xrbk.chain.spec import ModelSpec
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.field.error_classes import ErrorClasses
from xrbk.field.sums import Sums
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import digest


@dataclass(frozen=True, eq=False)
class Reduction:
    """A reduction is the data reduced to sums. It is the record behind `xrbk.Statistics`."""

    spec: ModelSpec
    chosen: ChosenBasis
    slices: Slices
    sums: PerSlice[Sums]
    counts: SliceCounts
    origins: tuple[str, ...]  # the files and stores that must not be overwritten
    suspects: tuple[int, ...] = ()  # of many slices, those likeliest to hold outliers
    has_codes: bool = False  # some values look like codes for missing data
    source: Source | None = None  # the data, where the sums of all the slices are lazy
    files: tuple[str, ...] = ()  # the input files that lazy sums still have to read
    # Where σδ² is left free, the sums by class of error. ``sums`` are then those at σδ² = 0.
    by_error: PerSlice[ErrorClasses] | None = None

    @property
    def basis(self) -> BasisFunctions:
        return self.chosen.basis

    @property
    def used(self) -> int:
        return self.counts.total_used

    @property
    def dropped(self) -> int:
        return self.counts.total_dropped

    @cached_property
    def token(self) -> str:
        """A name for the sums, from which dask's keys are made."""
        if self.sums.token:
            return tokenize(self.sums.token, self.by_error is None)
        # The sums of a single field are in memory, and are named by their content.
        sums = self.sums.first.complete(self.basis.index)
        content = digest(sums.gram, sums.cross, sums.inner, sums.shift)
        return tokenize(content, self.basis.token, repr(self.spec.terms), self.by_error is None)

    def at_fine_variance(self, fine_variance: float) -> Reduction:
        """Return the reduction with σδ² fixed at this value, if it is still free."""
        if self.by_error is None or not fine_variance:
            return replace(self, by_error=None)
        pairs = zip(self.by_error.items, self.sums.items, strict=True)
        weigh = partial(_sums_at, fine_variance)
        sums = PerSlice.call(
            "xrbk-weigh", lambda: tokenize(self.token, fine_variance), weigh, pairs
        )
        spec = replace(self.spec, terms=self.spec.terms.with_fine_variance(fine_variance))
        return replace(self, spec=spec, sums=sums, by_error=None, source=None)

    def take(self, positions: Sequence[int], slices: Slices) -> Reduction:
        """Return the reduction of the slices at these positions, which ``slices`` label."""
        counts = self.counts.take(positions)
        sums = self.sums.take(positions)
        by_error = self.by_error.take(positions) if self.by_error else None
        return replace(
            self,
            slices=slices,
            sums=sums,
            by_error=by_error,
            counts=counts,
            suspects=(),
            source=None,
        )


def _sums_at(fine_variance: float, classes: ErrorClasses, at_zero: Sums) -> Sums:
    """Return one slice's sums at this σδ². An empty slice's are the same at any."""
    return classes.at(fine_variance) if at_zero.count else at_zero
