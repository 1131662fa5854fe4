"""A variable with its data options, checked and aligned, before any value is read."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xrbk._support import one_of, positive, require_memory, whole
from xrbk.basis.basis import Basis, bytes_to_fit
from xrbk.blocks.source import Source
from xrbk.inference.estimators import Estimator
from xrbk.inference.observations import ERROR, VALUE, WEIGHTS, X, Y
from xrbk.inference.splines import Spline
from xrbk.inference.terms import Noise, Terms
from xrbk.inference.transforms import TRANSFORMS
from xrbk.io import cf, reading
from xrbk.io.coordinates import Frame, data_frame
from xrbk.io.reading import Slices, Target
from xrbk.io.variables import numeric
from xrbk.options import DataOptions


@dataclass(frozen=True)
class Subject:
    """What is modelled, as statistics and models remember it."""

    name: str
    attrs: dict[str, Any]
    frame: Frame
    spherical: bool
    terms: Terms
    weights: str | None
    error: float | str

    def target(self, target: Any, slices: Slices) -> Target:
        return Target.of(target, self.frame, self.spherical, self.terms.variables, slices)

    def needs_data(self, estimator: Estimator) -> bool:
        """Whether the estimator takes other sums than those that statistics hold."""
        uneven = self.terms.noise.mixed or self.weights is not None
        return estimator.method == "moments" or (estimator.method == "reduced" and uneven)

    @property
    def labels(self) -> dict[str, str]:
        """The user's name for each array of a source."""
        roles = {X: self.frame.x, Y: self.frame.y, VALUE: self.name}
        roles |= {WEIGHTS: str(self.weights), ERROR: str(self.error)}
        return roles | {name: name for name in self.terms.variables}


@dataclass(frozen=True, eq=False)
class Problem:
    subject: Subject
    data: xr.Dataset
    variables: dict[str, xr.Variable]
    dims: tuple[Hashable, ...]  # spatial
    slices: Slices
    source: Source
    progress: bool

    @classmethod
    def of(cls, data: xr.Dataset, var: Hashable, options: DataOptions, progress: bool) -> Problem:
        value = numeric(data, var, "the values to krige")
        geometry = _geometry(options)
        frame = data_frame(data, var, options.get("x"), options.get("y"), geometry)
        spherical = frame.degrees and geometry != "plane"
        terms = _terms(options, frame)
        weights, error = options.get("weights"), options.get("error") or 0.0
        variables = reading.coordinates(data, frame, spherical) | {VALUE: value}
        named = {WEIGHTS: (weights, "weights="), ERROR: (error, "error=")}
        for role, (name, use) in (
            named | {name: (name, "covariates=") for name in terms.variables}
        ).items():
            if isinstance(name, str):
                variables[role] = numeric(data, name, use)
        if var in terms.variables:
            raise ValueError(f"{var!r} cannot be a covariate of itself. Leave it out.")
        attrs = {key: str(value.attrs[key]) for key in cf.KEPT if key in value.attrs}
        error = error if isinstance(error, str) else float(error)
        subject = Subject(str(var), attrs, frame, spherical, terms, weights, error)
        for role, variable in variables.items():
            if extra := set(variable.dims) - set(value.dims):
                raise ValueError(
                    f"{subject.labels[role]!r} varies along {extra.pop()!r}, and {var!r} does not. "
                    "Select one position along that dim first."
                )
        dims = tuple(dim for dim in value.dims if dim in (*variables[X].dims, *variables[Y].dims))
        if not dims or not value.size:
            raise ValueError(
                f"{var!r} has {value.size} values{'' if dims else ', all at one place'}. "
                "Kriging needs at least 3, at different places; check the selection."
            )
        slices = Slices.of(data, [dim for dim in value.dims if dim not in dims])
        if limit := options.get("max_rank"):
            rank = min(limit, 2 * value.size // slices.count)
            require_memory(bytes_to_fit(rank, 1.25), rank, f"Lower max_rank={limit}.")
        chunks = reading.chunks_for(
            {dim: data.sizes[dim] for dim in dims}, [value, *variables.values()]
        )
        source = reading.align(variables, slices, dims, chunks)
        return cls(subject, data, variables, dims, slices, source, progress)

    @property
    def terms(self) -> Terms:
        return self.subject.terms

    def with_terms(self, **changes: Any) -> Problem:
        return replace(self, subject=replace(self.subject, terms=replace(self.terms, **changes)))

    def holding(self, fine_variance: float) -> Problem:
        """With σδ² fixed inside V, where V depends on it."""
        noise = self.terms.noise
        return self.with_terms(noise=replace(noise, held=fine_variance)) if noise.mixed else self

    def reading_also(self, variables: Mapping[str, xr.Variable]) -> Source:
        return reading.align(
            self.variables | dict(variables), self.slices, self.dims, self.source.chunks
        )

    def label(self, text: str) -> str | None:
        """For a progress bar, if one is wanted."""
        return text if self.progress else None


def _geometry(options: DataOptions) -> str | None:
    geometry, basis = options.get("geometry"), options.get("basis")
    one_of("geometry", geometry, (None, "plane", "sphere"))
    if (limit := options.get("max_rank")) is not None:
        whole("max_rank", limit, 30)
    if basis is None:
        return geometry
    if not isinstance(basis, Basis):
        raise TypeError("basis= must be an xrbk.Basis, such as xrbk.Basis.triangular(...).")
    if limit is not None or options.get("domain") is not None:
        raise ValueError("max_rank= and domain= steer the automatic basis. Pass those or basis=.")
    if geometry not in (None, basis.geometry):
        raise ValueError(
            f"geometry={geometry!r}, but the basis is on the {basis.geometry}. Build it with x= "
            "and y= for the plane, or with lon= and lat= for the sphere."
        )
    return basis.geometry


def _terms(options: DataOptions, frame: Frame) -> Terms:
    trend, transform = options.get("trend", "constant"), options.get("transform")
    one_of("trend", trend, (None, "constant", "linear", "median_polish"))
    one_of("transform", transform, TRANSFORMS)
    given: Any = options.get("covariates")
    covariates = (
        (given,) if isinstance(given, str | Spline) else tuple(() if given is None else given)
    )
    if not all(isinstance(term, str | Spline) for term in covariates):
        raise TypeError("covariates= takes names of variables and xrbk.Spline terms, not arrays.")
    weights, error = options.get("weights"), options.get("error")
    if not isinstance(weights, str | None):
        raise TypeError("weights= takes the name of a variable. Add it with ds.assign().")
    if not isinstance(error, str | None):
        positive("error", error, or_zero=True)
    if error and transform:
        raise ValueError(
            "error= is in the data's units, so it cannot go with transform=. Use transform= with "
            "weights=, or transform the values and their errors yourself."
        )
    mixed = isinstance(error, str) or bool(error and weights)
    noise = Noise(0.0 if isinstance(error, str) else float(error or 0), mixed)
    return Terms(trend, covariates, (frame.x, frame.y), transform, noise)
