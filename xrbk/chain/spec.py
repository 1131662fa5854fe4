"""This module describes what is modelled: the variable, its coordinates, its trend and its noise.

The description holds no data. It is made when the data are read, and is saved with statistics and
models, which use it to read a target in the same way and to label their results.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import xarray as xr

from xrbk._support import Attrs, Labelled
from xrbk.estimators.estimator import Estimator
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, X, Y
from xrbk.field.classes import Classes
from xrbk.field.terms import Terms
from xrbk.io.reading.aligning import Slices, Target, only_variable
from xrbk.io.reading.coordinates import Frame
from xrbk.io.reading.times import Timing
from xrbk.io.writing import cf


@dataclass(frozen=True)
class ModelSpec:
    """A spec is the description of one modelled variable."""

    name: str
    attrs: Attrs  # those that results inherit, such as the units
    frame: Frame  # the coordinates' names, units and CRS
    spherical: bool  # distances are on the sphere, and not in the plane
    terms: Terms  # the trend, the transform and the noise
    weights: str | None  # the name of the variable that holds them
    error: float | str  # the measurement error's standard deviation, or the variable that holds it
    covariate_units: dict[str, str]  # of those covariates that state any
    time: Timing | None = None  # with time=, the axis along which the slices are correlated

    def __post_init__(self) -> None:
        """With ``time=``, let any slice go without a covariate, since the others give its slope."""
        if self.time and self.terms.covariates:
            # The class is frozen, so its fields can be set only through `object`.
            object.__setattr__(self, "terms", replace(self.terms, lenient=True))

    def with_transform(self, transform: str | None) -> ModelSpec:
        """Return the same description with another transform."""
        return replace(self, terms=replace(self.terms, transform=transform))

    @property
    def covariate_kinds(self) -> dict[str, Classes | str | None]:
        """For each covariate that must be read: its classes, or else any units that it states."""
        return {
            name: self.terms.classes_of(name) or self.covariate_units.get(name)
            for name in self.terms.variables
        }

    def target(self, target: Labelled, slices: Slices) -> Target:
        """Read the places to predict at, in the model's coordinates and its covariates' units."""
        time_dim = self.time.dim if self.time else None
        return Target.of(target, self.frame, self.spherical, self.covariate_kinds, slices, time_dim)

    def template(self, data: xr.Dataset, var: Hashable = None) -> xr.Dataset:
        """Return the data as their own target: the variable, and what is needed to predict it."""
        needed = list(self.labels.values())
        if self.time:
            needed.append(self.time.name)
        return only_variable(data, self.name if var is None else var, needed)

    def attrs_of(self, suffix: str, with_se: bool = False) -> Attrs:
        """Return the attributes of the result whose name is the variable's plus this suffix."""
        return cf.variable_attrs(self.name, self.attrs, suffix, with_se, self.terms.transform)

    def needs_other_sums(self, estimator: Estimator) -> bool:
        """Return whether the estimator must read the data, as the usual sums will not serve it."""
        if estimator.method == "reduced":
            # It needs unweighted sums, which the usual ones are only if all weights are equal.
            return self.terms.noise.mixed or self.weights is not None
        return estimator.method == "moments"

    @property
    def labels(self) -> dict[str, str]:
        """The user's name for each array of a source, by the array's role."""
        roles = {X: self.frame.x, Y: self.frame.y, VALUE: self.name}
        roles |= {WEIGHTS: str(self.weights), ERROR: str(self.error)}
        return roles | {name: name for name in self.terms.variables}

    @property
    def length_unit(self) -> str:
        """The unit of distances, spacings and ranges, or "" if the coordinates state none."""
        if self.spherical:
            return "km"
        if self.frame.degrees:
            return "degrees"
        return self.frame.units or ""
