"""How a batch of raw data becomes the X, y and V of the model

    y = Xβ + Sη + δ + ε          cov(δ + ε) = σ²V

Here y is the observed value after any transform, less any fixed offset. X holds the trend's
columns, and Sη is the spatial field. δ is variation finer than the basis and ε is measurement
error; both are independent between observations, so V is diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.index import Index
from xrbk.field import transforms
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.cell_means import Pooling
from xrbk.field.classes import Classes
from xrbk.field.footprints import averaged_sums
from xrbk.field.likelihood import ScaleBounds
from xrbk.field.splines import Spline, spline_columns
from xrbk.field.sums import Sums
from xrbk.field.system import System


@dataclass(frozen=True)
class Polish:
    """The trend from a median polish of a grid: a column effect plus a row effect."""

    x: tuple[float, ...]  # the columns' coordinates, ascending
    by_x: tuple[float, ...]  # the effect of each column
    y: tuple[float, ...]  # the rows' coordinates, ascending
    by_y: tuple[float, ...]  # the effect of each row
    period: float | None  # of x, if it is a longitude

    def __call__(self, x: Array, y: Array) -> Array:
        """Return the trend at some points, interpolating each effect linearly."""
        wrap_period = None
        if self.period:
            # Bring x into the one turn of the globe that is centred on the grid.
            start = (self.x[0] + self.x[-1] - self.period) / 2
            x = (x - start) % self.period + start
            circles_globe = self.x[-1] - self.x[0] + 2 * np.diff(self.x).max() > self.period
            if circles_globe:
                wrap_period = self.period
        column_effect = np.interp(x, self.x, self.by_x, period=wrap_period)
        row_effect = np.interp(y, self.y, self.by_y)
        return column_effect + row_effect


@dataclass(frozen=True)
class Noise:
    """The noise variance of each observation, σδ² / weight + error², written as σ²V.

    Usually V does not depend on the unknown σδ²: V = 1 / weight, and σ² = σδ² + error². The noise
    is *mixed* if each observation has its own error, or if there are both an error and weights.
    Then no such V exists. V is the whole variance with σδ² held at a trial value, and σ² is one.
    """

    error: float = 0.0  # the standard deviation of ε, if it is one number for all observations
    mixed: bool = False
    held: float = 0.0  # the trial value of σδ², if the noise is mixed

    @property
    def scale_bounds(self) -> ScaleBounds:
        """The bounds on σ²."""
        if self.mixed:
            return ScaleBounds(low=1.0, high=1.0)
        return ScaleBounds(low=self.error**2)

    def fine_variance(self, scale: float) -> float:
        """Return the σδ² that goes with σ² = ``scale``."""
        if self.mixed:
            return self.held
        return max(scale - self.error**2, 0.0)

    def parts(self, batch: Batch) -> tuple[Array, Array]:
        """Return 1 / weight, which is the factor on σδ², and error² for each observation."""
        with np.errstate(divide="ignore"):
            inverse_weight = 1 / batch[WEIGHTS] if WEIGHTS in batch else np.ones(batch.size)
        if ERROR in batch:
            return inverse_weight, batch[ERROR] ** 2
        return inverse_weight, np.full(batch.size, self.error**2)

    def variance(self, batch: Batch) -> Array | None:
        """Return the diagonal of V, or None if it is all ones."""
        if not self.mixed and WEIGHTS not in batch:
            return None
        inverse_weight, error_variance = self.parts(batch)
        if not self.mixed:
            return inverse_weight
        with np.errstate(invalid="ignore"):
            variance = self.held * inverse_weight + error_variance
        if (variance[batch.usable] == 0).any():
            raise ValueError(
                "Some values of error= are zero, which leaves those observations no variance. "
                "Pass fine_variance= to reduce, or call fit, which estimates it."
            )
        return variance


@dataclass(frozen=True)
class Terms:
    """Every part of the model but the spatial field: the trend, the transform and the noise."""

    trend: str | None = "constant"  # "linear" adds the coordinates; None has no intercept
    covariates: tuple[str | Spline, ...] = ()
    coordinates: tuple[str, str] = ("x", "y")  # the covariate names that mean the coordinates
    transform: str | None = None  # "log" or "sqrt"
    noise: Noise = Noise()
    polish: Polish | None = None  # a fixed offset
    lenient: bool = False  # a covariate that is constant over a field is left out of that field
    classes: tuple[Classes, ...] = ()  # of those covariates that hold classes

    def classes_of(self, term: str | Spline) -> Classes | None:
        """Return a covariate's classes, or None if it holds numbers."""
        return next((classes for classes in self.classes if classes.name == term), None)

    def with_fine_variance(self, fine_variance: float) -> Terms:
        """Return the terms with σδ² held at this value, which matters only for mixed noise."""
        if not self.noise.mixed:
            return self
        return replace(self, noise=replace(self.noise, held=fine_variance))

    @property
    def variables(self) -> list[str]:
        """The covariates that must be read from the data, each named once."""
        names = [term if isinstance(term, str) else term.name for term in self.covariates]
        return [name for name in dict.fromkeys(names) if name not in self.coordinates]

    def names(self, geometry: Geometry) -> list[str]:
        """Return the names of the columns of X, without the constant."""
        names = []
        if self.trend == "linear":
            axes = ["east", "north", "up"] if geometry.spherical else ["x", "y"]
            names += axes[: geometry.dimensions]
        for term in self.covariates:
            classes = self.classes_of(term)
            if classes:
                names += classes.column_names
            elif isinstance(term, str):
                names.append(term)
            else:
                names += [f"{term.name}[{column + 1}]" for column in range(int(term.df))]
        return names

    def covariate(self, geometry: Geometry, batch: Batch, name: str) -> Array:
        """Return the values of one covariate, which may be a coordinate."""
        x_name, y_name = self.coordinates
        if name == x_name and geometry.spherical:
            # The longitude's jump of 360° is put on the far side of the globe from the data.
            west = (geometry.centre[0] + 180) % 360 - 360
            with np.errstate(invalid="ignore"):
                return (batch[X] - west) % 360 + west
        roles = {x_name: X, y_name: Y}
        return batch[roles.get(name, name)]

    def columns(self, geometry: Geometry, batch: Batch, response: bool = False) -> Array:
        """Return X without the constant, and then y if ``response``, as (columns, points)."""
        columns: list[Array] = []
        if self.trend == "linear" and geometry.spherical:
            columns += batch.embedded(geometry)[: geometry.dimensions]
        elif self.trend == "linear":
            columns += [batch[X], batch[Y]]
        for term in self.covariates:
            classes = self.classes_of(term)
            if classes:
                columns += classes.columns(batch[classes.name])
            elif isinstance(term, str):
                columns.append(self.covariate(geometry, batch, term))
            else:
                columns += list(spline_columns(term, self.covariate(geometry, batch, term.name)))
        if response:
            values = transforms.forward(self.transform, batch[VALUE])
            if self.polish:
                values = values - self.offset(batch)
            columns.append(values)
        if len(columns) == 1:
            return columns[0][None]  # the commonest case needs no copy
        return np.array(columns).reshape(len(columns), batch.size)

    def offset(self, batch: Batch) -> Array | float:
        """Return the fixed part of the trend at each point: the median polish, or zero."""
        if self.polish is None:
            return 0.0
        with np.errstate(invalid="ignore"):
            return self.polish(batch[X], batch[Y])

    def sums(self, basis: BasisFunctions, batch: Batch, chosen: Array | None = None) -> Sums:
        """Return the sufficient statistics of the usable observations, or of a mask of them."""
        index = basis.index
        if chosen is None:
            chosen = batch.usable
        if basis.across:
            # The observations are means over grid cells, not values at points.
            cells = batch.subset(chosen)
            columns_at = partial(self.columns, index.geometry, response=True)
            return averaged_sums(basis, cells, columns_at, self.noise.variance(cells))
        points = index.group_embedded(batch.embedded(index.geometry), chosen)
        columns = self.columns(index.geometry, batch, response=True)
        return Sums.of(index, points, columns, self.noise.variance(batch))

    def system(self, basis: BasisFunctions, sums: Sums, pooling: Pooling | None = None) -> System:
        """Make statistics ready for solving. With a ``pooling``, the data are the cells' means."""
        if pooling:
            sums = sums.pooled(basis.index, pooling)
        return self.system_on(basis.index, sums)

    def system_on(self, index: Index, sums: Sums) -> System:
        """Make statistics ready for solving, as they are."""
        intercept = self.trend is not None
        # A slice or a fold may lack some of the classes.
        optional = [name for classes in self.classes for name in classes.column_names]
        return System.of(index, sums, intercept, self.names(index.geometry), self.lenient, optional)
