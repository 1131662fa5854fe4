"""What is modelled: the variable, its coordinates, its trend and its noise."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import xarray as xr

from xrbk._support import Attrs, Labelled
from xrbk.estimators.estimator import Estimator
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, X, Y
from xrbk.field.terms import Terms
from xrbk.io.reading.aligning import Slices, Target, only_variable
from xrbk.io.reading.coordinates import Frame
from xrbk.io.reading.times import Timing
from xrbk.io.writing import cf


@dataclass(frozen=True)
class ModelSpec:
    """What is modelled, as statistics and models remember it."""

    name: str
    attrs: Attrs
    frame: Frame
    spherical: bool
    terms: Terms
    weights: str | None
    error: float | str
    covariate_units: dict[str, str]
    time: Timing | None = None

    def with_transform(self, transform: str | None) -> ModelSpec:
        """Return the same description with another transform."""
        return replace(self, terms=replace(self.terms, transform=transform))

    def target(self, target: Labelled, slices: Slices) -> Target:
        return Target.of(
            target,
            self.frame,
            self.spherical,
            {name: self.covariate_units.get(name) for name in self.terms.variables},
            slices,
            self.time.dim if self.time else None,
        )

    def template(self, data: xr.Dataset, var: Hashable = None) -> xr.Dataset:
        """The data as their own target: the variable, and what is needed to predict it."""
        needed = [*self.labels.values(), self.time and self.time.name]
        return only_variable(data, self.name if var is None else var, needed)

    def attrs_of(self, suffix: str, with_se: bool = False) -> Attrs:
        """The attributes of the result whose name is the variable's plus this suffix."""
        return cf.variable_attrs(self.name, self.attrs, suffix, with_se, self.terms.transform)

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

    @property
    def length_unit(self) -> str:
        return (
            "km" if self.spherical else "degrees" if self.frame.degrees else self.frame.units or ""
        )
