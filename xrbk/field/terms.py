"""How raw data become the model's X, y and V."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.field import transforms
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.cell_means import Pooling
from xrbk.field.footprints import averaged_sums
from xrbk.field.likelihood import Scale
from xrbk.field.splines import Spline, spline_columns
from xrbk.field.sums import Sums
from xrbk.field.system import System


@dataclass(frozen=True)
class Polish:
    """Column and row effects of a median polish, at ascending coordinates."""

    x: tuple[float, ...]
    by_x: tuple[float, ...]
    y: tuple[float, ...]
    by_y: tuple[float, ...]
    period: float | None

    def __call__(self, x: Array, y: Array) -> Array:
        if self.period:
            start = (self.x[0] + self.x[-1] - self.period) / 2
            x = (x - start) % self.period + start
        cyclic = self.period and self.x[-1] - self.x[0] + 2 * np.diff(self.x).max() > self.period
        along_x = np.interp(x, self.x, self.by_x, period=self.period if cyclic else None)
        return along_x + np.interp(y, self.y, self.by_y)


@dataclass(frozen=True)
class Noise:
    """D = σδ² / weights + error².

    If that is ``mixed``, its shape depends on σδ², and V is D itself with σδ² at ``held``.
    Otherwise V = 1 / weights and σ² = σδ² + error².
    """

    error: float = 0.0
    mixed: bool = False
    held: float = 0.0

    @property
    def scale(self) -> Scale:
        return Scale(1.0, 1.0) if self.mixed else Scale(self.error**2)

    def fine_variance(self, scale: float) -> float:
        return self.held if self.mixed else max(scale - self.error**2, 0.0)

    def parts(self, batch: Batch) -> tuple[Array, Array]:
        """Vδ and the variance of ε."""
        with np.errstate(divide="ignore"):
            fine = 1 / batch[WEIGHTS] if WEIGHTS in batch else np.ones(batch.size)
        return fine, batch[ERROR] ** 2 if ERROR in batch else np.full(batch.size, self.error**2)

    def variance(self, batch: Batch) -> Array | None:
        if not self.mixed:
            return self.parts(batch)[0] if WEIGHTS in batch else None
        fine, measured = self.parts(batch)
        with np.errstate(invalid="ignore"):
            variance = self.held * fine + measured
        if (variance[batch.usable] == 0).any():
            raise ValueError(
                "Some values of error= are zero, which leaves those observations no variance. "
                "Pass fine_variance= to reduce, or call fit, which estimates it."
            )
        return variance


@dataclass(frozen=True)
class Terms:
    trend: str | None = "constant"
    covariates: tuple[str | Spline, ...] = ()
    coordinates: tuple[str, str] = ("x", "y")  # the covariate names that mean the coordinates
    transform: str | None = None
    noise: Noise = Noise()
    polish: Polish | None = None
    lenient: bool = False  # a covariate that is constant over a field is left out of that field

    @property
    def variables(self) -> list[str]:
        """The covariates that must be read."""
        names = [term if isinstance(term, str) else term.name for term in self.covariates]
        return [name for name in dict.fromkeys(names) if name not in self.coordinates]

    def names(self, geometry: Geometry) -> list[str]:
        """Of the columns of X, without the constant."""
        names = []
        if self.trend == "linear":
            names += ["east", "north", "up"] if geometry.spherical else ["x", "y"]
            names = names[: geometry.dimensions]
        for term in self.covariates:
            if isinstance(term, str):
                names.append(term)
            else:
                names += [f"{term.name}[{column + 1}]" for column in range(int(term.df))]
        return names

    def covariate(self, geometry: Geometry, batch: Batch, name: str) -> Array:
        if name == self.coordinates[0] and geometry.spherical:
            west = (geometry.centre[0] + 180) % 360 - 360
            with np.errstate(invalid="ignore"):
                return (batch[X] - west) % 360 + west
        return batch[dict(zip(self.coordinates, (X, Y), strict=True)).get(name, name)]

    def columns(self, geometry: Geometry, batch: Batch, response: bool = False) -> Array:
        """X', and then y if ``response``."""
        rows: list[Array] = []
        if self.trend == "linear":
            rows += batch.embedded(geometry)[: geometry.dimensions]
        for term in self.covariates:
            if isinstance(term, str):
                rows.append(self.covariate(geometry, batch, term))
            else:
                rows += list(spline_columns(term, self.covariate(geometry, batch, term.name)))
        if response:
            values = transforms.forward(self.transform, batch[VALUE])
            rows.append(values - self.offset(batch) if self.polish else values)
        return rows[0][None] if len(rows) == 1 else np.array(rows).reshape(len(rows), batch.size)

    def offset(self, batch: Batch) -> Array | float:
        """The part of the trend that is not estimated."""
        with np.errstate(invalid="ignore"):
            return self.polish(batch[X], batch[Y]) if self.polish else 0.0

    def sums(self, basis: BasisFunctions, batch: Batch, chosen: Array | None = None) -> Sums:
        index = basis.index
        if basis.across:
            cells = batch.subset(batch.usable if chosen is None else chosen)
            means = partial(self.columns, index.geometry, response=True)
            return averaged_sums(basis, cells, means, self.noise.variance(cells))
        points = index.group_embedded(
            batch.embedded(index.geometry), batch.usable if chosen is None else chosen
        )
        columns = self.columns(index.geometry, batch, response=True)
        return Sums.of(index, points, columns, self.noise.variance(batch))

    def system(self, basis: BasisFunctions, sums: Sums, pooling: Pooling | None = None) -> System:
        sums, names = (
            sums.pooled(basis.index, pooling) if pooling else sums,
            self.names(basis.geometry),
        )
        return System.of(basis.index, sums, self.trend is not None, names, self.lenient)
