"""What a sample of the data decides: the basis, the splines' knots and the errors' size."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xrbk._support import Array
from xrbk.basis.basis import Basis
from xrbk.basis.footprint import bounding_box, footprint
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import Box, Region
from xrbk.inference.fine_search import ErrorSizes
from xrbk.inference.observations import X, Y
from xrbk.inference.planning import Plan, plan
from xrbk.inference.splines import Spline, place_all
from xrbk.inference.survey import Survey
from xrbk.inference.terms import Terms
from xrbk.problem import Subject

OUTLINE = 100_000  # places are enough to outline a region or to place a spline


@dataclass(frozen=True, eq=False)
class Choice:
    subject: Subject
    basis: Basis | None
    like: Basis | None  # the basis that fixed parameters refer to
    max_rank: int | None
    dense: bool
    domain: Box | Array | None
    grid: Array | None
    target: Array | None
    other_slices: Array | None = None

    def __call__(self, look: Sequence[Any]) -> tuple[Terms, Plan, ErrorSizes | None]:
        (audit, survey), subject = look, self.subject
        audit.refuse_bad(subject.labels, subject.spherical, subject.terms.transform)
        terms, sample, sizes = subject.terms, survey.sample, None
        if terms.noise.mixed:
            sizes = sizes_of(terms, survey)
            terms = replace(terms, noise=replace(terms.noise, held=sizes.typical))
        if self.basis is not None:
            terms = _with_knots(terms, self.basis._geometry, survey)
            return terms, Plan(self.basis, None, None, "the caller", False), sizes
        if isinstance(self.domain, Box):
            geometry = self.domain.geometry
            sample = sample.subset(
                self.domain.distance(geometry.points(sample[X], sample[Y])) < 1e-9
            )
        count = round(audit.usable * sample.size / survey.sample.size)
        distinct = len(np.unique(sample[X] + 1j * sample[Y]))
        if count < 3 or distinct < 2:
            raise ValueError(
                f"{subject.name!r} has {count} usable observations"
                f"{' inside domain=' if isinstance(self.domain, Box) else ''}"
                f"{', all at one place' if count >= 3 else ''}. Kriging needs at least 3, at "
                "different places; check the selection and the coordinates."
            )
        places = self._places(survey)
        region = (
            self.domain
            if isinstance(self.domain, Box)
            else footprint(places, distinct, subject.spherical)
        )
        if self.like is not None:
            basis = self._like(self.like, region, places)
            return (
                _with_knots(terms, basis._geometry, survey),
                Plan(basis, None, None, "params=", False),
                sizes,
            )
        terms = _with_knots(terms, region.geometry, survey)
        limit = self.max_rank or (int(np.clip(count // 5, 30, 600)) if self.dense else None)
        return terms, plan(region, sample, count, terms, limit), sizes

    def _places(self, survey: Survey) -> Array:
        places = np.vstack(
            [survey.places, *([] if self.other_slices is None else [self.other_slices])]
        )
        wanted = [places, self.target, None if isinstance(self.domain, Box) else self.domain]
        if self.grid is not None:
            # A grid's own gaps are what people predict, unless the data fill only a corner.
            areas = [
                bounding_box(each, self.subject.spherical).area for each in (places, self.grid)
            ]
            wanted.append(self.grid if areas[1] <= 4 * areas[0] else None)
        return np.vstack([each for each in wanted if each is not None])

    def _like(self, basis: Basis, region: Region, places: Array) -> Basis:
        """The parameters' own basis if it covers the places, or else its lattices over them."""
        if basis._geometry.spherical != self.subject.spherical:
            raise ValueError(
                f"params= were fitted on the {basis.geometry}. Pass geometry={basis.geometry!r}."
            )
        some = np.vstack(
            [
                places[:: len(places) // OUTLINE + 1],
                places[places.argmin(0)],
                places[places.argmax(0)],
            ]
        )
        covered = basis._index.design(*some.T)[1].all()
        if not basis._on_lattices or (covered and not isinstance(self.domain, Box)):
            return basis
        return Basis._over(
            region, min(basis.spacings), len(basis.spacings), basis.bandwidth, basis.normalize
        )


def _with_knots(terms: Terms, geometry: Geometry, survey: Survey) -> Terms:
    splines = [term for term in terms.covariates if isinstance(term, Spline)]
    if not splines:
        return terms
    sample = survey.sample.subset(np.argsort(survey.lots)[:OUTLINE])
    plain = replace(terms, covariates=tuple(t for t in terms.covariates if isinstance(t, str)))
    columns = plain.columns(geometry, sample, response=True)
    variance = terms.noise.variance(sample)
    values = [terms.covariate(geometry, sample, spline.name) for spline in splines]
    weight = np.ones(sample.size) if variance is None else 1 / variance
    placed = iter(place_all(splines, values, columns[:-1], columns[-1], weight))
    return replace(
        terms, covariates=tuple(t if isinstance(t, str) else next(placed) for t in terms.covariates)
    )


def sizes_of(terms: Terms, survey: Survey) -> ErrorSizes:
    fine, measured = terms.noise.parts(survey.sample)
    return ErrorSizes.of(np.abs(measured / fine) if survey.sample.size else np.ones(1))
