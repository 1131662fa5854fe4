"""The reduced statistics of every slice, and when two sets of them may be added."""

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
    """The record behind `xrbk.Statistics`."""

    spec: ModelSpec
    chosen: ChosenBasis
    slices: Slices
    sums: PerSlice[Sums]
    counts: SliceCounts
    origins: tuple[str, ...]  # the files and stores that must not be overwritten
    suspects: tuple[int, ...] = ()  # the slices of a batch that are likeliest to hold outliers
    has_codes: bool = False  # some values look like codes for missing data
    source: Source | None = None  # what the lazy sums of a whole batch are made from
    files: tuple[str, ...] = ()  # that the model still has to read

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
        if self.sums.token:
            return self.sums.token
        sums = self.sums.first.complete(self.basis.index)
        content = digest(sums.gram, sums.cross, sums.inner, sums.shift)
        return tokenize(content, self.basis.token, repr(self.spec.terms))

    def __add__(self, other: Reduction) -> Reduction:
        _require_alike(self, other)
        pairs = zip(self.sums.items, other.sums.items, strict=True)
        return replace(
            self,
            slices=self.slices.shared_with(other.slices),
            chosen=self.chosen if self.chosen.automatic else other.chosen,
            sums=PerSlice.call("xrbk-add", lambda: tokenize(self.token, other.token), add, pairs),
            counts=SliceCounts(*(a + b for a, b in zip(self.counts, other.counts, strict=True))),
            origins=self.origins + other.origins,
            source=None,
            files=self.files + other.files,
        )

    def take(self, positions: Sequence[int], slices: Slices) -> Reduction:
        counts = self.counts.take(positions)
        sums = self.sums.take(positions)
        return replace(self, slices=slices, sums=sums, counts=counts, suspects=(), source=None)


def _require_alike(one: Reduction, two: Reduction) -> None:
    def traits(reduction: Reduction) -> dict[str, object]:
        spec, terms = reduction.spec, reduction.spec.terms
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

    for (what, own), other in zip(traits(one).items(), traits(two).values(), strict=True):
        if own != other:
            raise ValueError(f"These statistics cannot be added: they have different {what}.")
    for name, own in one.spec.covariate_units.items():
        if units.change(own, two.spec.covariate_units.get(name, own)) != (1, 0):
            raise ValueError(
                f"These statistics cannot be added: {name!r} has other units in each. Convert one."
            )
    a, b = one.spec.frame, two.spec.frame
    if a.degrees != b.degrees or crs.Conversion.of(
        a.mapping, a.working_units, b.mapping, b.working_units
    ):
        raise ValueError(
            "These statistics cannot be added: their CRS or units differ. Reproject one."
        )
    if not one.slices.matches(two.slices):
        raise ValueError(
            f"These statistics cannot be added: their slices along {one.slices.dims} and "
            f"{two.slices.dims} differ. To pool them, squeeze or stack those dims before reduce."
        )
