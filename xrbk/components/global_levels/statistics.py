"""This module holds what `reduce` gives: the sums of every slice, and what they are sums of.

The sums, such as S'V⁻¹S and S'V⁻¹y, are sufficient statistics. They add over the observations, so
two reductions of different data add up to the reduction of all of them, if their model is the same.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from dask.base import tokenize

from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import add
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.chain.fit import SliceCounts
from xrbk.chain.spec import ModelSpec
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.field.sums import Sums
from xrbk.io.reading import crs, units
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
            return self.sums.token
        # The sums of a single field are in memory, and are named by their content.
        sums = self.sums.first.complete(self.basis.index)
        content = digest(sums.gram, sums.cross, sums.inner, sums.shift)
        return tokenize(content, self.basis.token, repr(self.spec.terms))

    def __add__(self, other: Reduction) -> Reduction:
        """Return the reduction of both sets of observations together, slice by slice."""
        _require_same_model(self, other)
        _require_same_units(self.spec, other.spec)
        _require_same_slices(self.slices, other.slices)
        pairs = zip(self.sums.items, other.sums.items, strict=True)
        return replace(
            self,
            slices=self.slices.shared_with(other.slices),
            chosen=self.chosen if self.chosen.automatic else other.chosen,
            sums=PerSlice.call("xrbk-add", lambda: tokenize(self.token, other.token), add, pairs),
            counts=SliceCounts(
                rows=self.counts.rows + other.counts.rows,
                usable=self.counts.usable + other.counts.usable,
                used=self.counts.used + other.counts.used,
                fittable=self.counts.fittable + other.counts.fittable,  # true if either is
            ),
            origins=self.origins + other.origins,
            source=None,
            files=self.files + other.files,
        )

    def take(self, positions: Sequence[int], slices: Slices) -> Reduction:
        """Return the reduction of the slices at these positions, which ``slices`` label."""
        counts = self.counts.take(positions)
        sums = self.sums.take(positions)
        return replace(self, slices=slices, sums=sums, counts=counts, suspects=(), source=None)


def _model_traits(reduction: Reduction) -> dict[str, object]:
    """Return what must be equal for sums to add, by the words that end the error if it is not."""
    spec = reduction.spec
    terms = spec.terms
    return {
        "bases; reduce both with one basis=": reduction.basis,
        "cells; reduce both with one footprint= and spacing": reduction.basis.across,
        "variables; rename one if they are the same quantity": spec.name,
        "units; convert one": spec.attrs.get("units"),
        "covariates; use the same ones, and give splines the same knots=": terms.covariates,
        "trends; reduce both with one trend=": (terms.trend, terms.polish),
        "transforms; reduce both with one transform=": terms.transform,
        "time=; reduce both with one time= and step=": spec.time,
        "noise; reduce both with one error= and fine_variance=": terms.noise,
    }


def _require_same_model(first: Reduction, second: Reduction) -> None:
    """Refuse sums that were made with different S, X, y or V."""
    second_traits = _model_traits(second)
    for words, trait in _model_traits(first).items():
        if trait != second_traits[words]:
            raise ValueError(f"These statistics cannot be added: they have different {words}.")


def _require_same_units(first: ModelSpec, second: ModelSpec) -> None:
    """Refuse covariates or coordinates that would need converting from one to the other."""
    for name, first_units in first.covariate_units.items():
        second_units = second.covariate_units.get(name, first_units)
        factor_and_offset = units.factor_and_offset(first_units, second_units)
        if factor_and_offset != (1, 0):
            raise ValueError(
                f"These statistics cannot be added: {name!r} has other units in each. Convert one."
            )
    if first.frame.degrees != second.frame.degrees or crs.Conversion.of(
        first.frame.mapping,
        first.frame.working_units,
        second.frame.mapping,
        second.frame.working_units,
    ):
        raise ValueError(
            "These statistics cannot be added: their CRS or units differ. Reproject one."
        )


def _require_same_slices(first: Slices, second: Slices) -> None:
    """Refuse slices that do not pair off one to one."""
    if not first.matches(second):
        raise ValueError(
            f"These statistics cannot be added: their slices along {first.dims} and "
            f"{second.dims} differ. To pool them, squeeze or stack those dims before reduce."
        )
