"""The reduced statistics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk import reprs
from xrbk._support import Array
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph, add, compute
from xrbk.inference.planning import Plan
from xrbk.inference.sums import Sums
from xrbk.io import crs
from xrbk.io.reading import Slices
from xrbk.io.records import digest
from xrbk.options import FitOptions, known
from xrbk.problem import Subject

if TYPE_CHECKING:
    from xrbk.model import Model


class Census(NamedTuple):
    """Counts for each slice."""

    rows: Array
    usable: Array
    used: Array  # usable, and inside the basis
    fittable: Array


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """All that a fit needs of the data, in a size that depends on the basis alone.

    They come from ``ds.rbk.reduce`` or `load`. Statistics over the same basis and terms add,
    with ``+`` or ``sum``, to those of all their data together. V is diag(1 / weights); where
    ``error=`` varies or comes with weights it is fine_variance / weights + error².
    """

    _subject: Subject
    _plan: Plan
    _slices: Slices
    _sums: Sequence[Any]  # a Sums for each slice; Delayed if there are several
    _census: Census
    _origins: tuple[str, ...]
    _lazy_token: str | None = None

    @property
    def basis(self) -> Basis:
        """The basis of the sums."""
        return self._plan.basis

    @property
    def n(self) -> int:
        """The number of observations used, over all slices."""
        return int(self._census.used.sum())

    @property
    def dropped(self) -> int:
        """The number of values that were missing, invalid or outside the basis."""
        return int(self._census.rows.sum()) - self.n

    @property
    def counts(self) -> xr.DataArray:
        """The number of observations used in each slice."""
        return self._slices.label(self._census.used.copy())

    @property
    def gram(self) -> xr.DataArray:
        """S'V⁻¹S over (knot, other_knot), as a ``sparse.COO``."""
        import sparse

        pattern = self.basis._index.pattern
        matrices = [pattern.matrix(sums.gram).tocoo() for sums in self._computed()]
        places = [[np.full(m.nnz, at), m.row, m.col] for at, m in enumerate(matrices)]
        stack = sparse.COO(
            np.hstack(places),
            np.concatenate([matrix.data for matrix in matrices]),
            shape=(len(matrices), pattern.size, pattern.size),
            has_duplicates=False,
        )
        return self._slices.label(stack, "knot", "other_knot")

    @property
    def moment(self) -> xr.DataArray:
        """S'V⁻¹y over knot."""
        moments = [
            sums.cross[:, -1] + sums.shift[-1] * sums.cross[:, 0] for sums in self._computed()
        ]
        return self._slices.label(np.array(moments), "knot")

    def fit(self, *, progress: bool = False, **options: Unpack[FitOptions]) -> Model:
        """Fit a model without reading the data again. Takes the fit options of ``ds.rbk.fit``."""
        from xrbk.fitting import fit_statistics

        known(options, FitOptions)
        return fit_statistics(self, options, progress)

    def save(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save to a Zarr group that `load` opens, in this version and every later one."""
        from xrbk.saving import save

        save(self, store, overwrite, storage_options)

    def __add__(self, other: Statistics) -> Statistics:
        if not isinstance(other, Statistics):
            return NotImplemented
        _require_alike(self, other)
        token = None
        if self._slices.count == 1:
            sums = [self._sums[0] + other._sums[0]]
        else:
            graph = Graph(token := tokenize("add", self._token, other._token))
            pairs = zip(self._sums, other._sums, strict=True)
            sums = graph.delayed(
                [graph.add("xrbk-add", add, *map(graph.share, pair)) for pair in pairs]
            )
        census = Census(*(a + b for a, b in zip(self._census, other._census, strict=True)))
        return replace(
            self,
            _sums=sums,
            _census=census,
            _origins=self._origins + other._origins,
            _lazy_token=token,
        )

    def __radd__(self, other: int) -> Statistics:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _computed(self) -> list[Sums]:
        return [sums.complete(self.basis._index) for sums in compute(self._sums)]

    def _take(self, positions: Array, slices: Slices) -> Statistics:
        sums = [self._sums[position] for position in positions]
        return replace(
            self,
            _slices=slices,
            _sums=compute(sums) if len(sums) == 1 else sums,
            _census=Census(*(part[positions] for part in self._census)),
            _lazy_token=tokenize(self._token, positions) if len(sums) > 1 else None,
        )

    @cached_property
    def _token(self) -> str:
        if self._lazy_token:
            return self._lazy_token
        sums = self._computed()[0]
        content = digest(sums.gram, sums.cross, sums.inner, sums.shift)
        return tokenize(content, self.basis._token, repr(self._subject.terms))

    def __dask_tokenize__(self) -> str:
        return self._token

    def __repr__(self) -> str:
        return reprs.text("Statistics", reprs.of_statistics(self))

    def _repr_html_(self) -> str:
        return reprs.html("Statistics", reprs.of_statistics(self))


def _require_alike(one: Statistics, two: Statistics) -> None:
    def traits(statistics: Statistics) -> dict[str, Any]:
        subject, terms = statistics._subject, statistics._subject.terms
        return {
            "bases; reduce both with one basis=": statistics.basis,
            "variables; rename one if they are the same quantity": subject.name,
            "units; convert one": subject.attrs.get("units"),
            "covariates; use the same ones, and give splines the same knots=": terms.covariates,
            "trends; reduce both with one trend=": (terms.trend, terms.polish),
            "transforms; reduce both with one transform=": terms.transform,
            "noise; reduce both with one error= and fine_variance=": terms.noise,
        }

    for (what, own), other in zip(traits(one).items(), traits(two).values(), strict=True):
        if own != other:
            raise ValueError(f"These statistics cannot be added: they have different {what}.")
    a, b = one._subject.frame, two._subject.frame
    if a.degrees != b.degrees or crs.Conversion.of(a.mapping, a.units, b.mapping, b.units):
        raise ValueError(
            "These statistics cannot be added: their CRS or units differ. Reproject one."
        )
    if not one._slices.matches(two._slices):
        raise ValueError(
            f"These statistics cannot be added: their slices along {one._slices.dims} and "
            f"{two._slices.dims} differ. To pool them, squeeze or stack those dims before reduce."
        )
