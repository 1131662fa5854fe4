"""Covariance parameters in the data's units, and the solve that uses them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.index import Structure
from xrbk.field.cell_means import Pooling
from xrbk.field.local_variance import Locality
from xrbk.field.priors import RANGE, SHEAR, STRETCH, VARIANCE
from xrbk.field.terms import Noise

PRIORS = ("markov", "identity", "full")


class Stage(NamedTuple):
    """The parameters of one stage of tiles, which has a coarse and a fine level."""

    spacing: float  # of the fine level
    shape: tuple[tuple[float, ...], ...]  # see `priors`
    scale: float  # σ²
    pooling: Pooling
    fine_variance: float  # σδ², if no finer stage follows
    held: float  # with two-part noise, the σδ² inside V
    locality: Locality | None
    # How much its own error and the coarser levels' count in gaps. A rehearsal sets them where the
    # data are a grid with gaps. These give 95% on terrain, reflectance and temperature.
    in_gaps: tuple[float, float] = (0.2, 1.1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Covariance:
    """The record behind `xrbk.Parameters`, which describes the fields."""

    prior: str
    fine_variance: float
    variances: tuple[float, ...] = ()
    ranges: tuple[float, ...] = ()
    anisotropy: tuple[float, ...] = ()
    angles: tuple[float, ...] = ()
    matrix: Array | None = None  # K, for the full prior
    rescale: bool = False
    # What an automatic model adds to the textbook's:
    pooling: Pooling | None = None
    locality: Locality | None = None
    stages: tuple[Stage, ...] = ()

    @property
    def local(self) -> bool:
        return any(each.locality for each in self.stages) or bool(self.locality)

    def stages_times(self, factor: float) -> tuple[Stage, ...]:
        """With their variances multiplied."""
        return tuple(
            each._replace(scale=each.scale * factor, fine_variance=each.fine_variance * factor)
            for each in self.stages
        )

    def __dask_tokenize__(self) -> str:
        return tokenize(vars(self))

    def __repr__(self) -> str:
        shown = [f"prior={self.prior!r}", f"fine_variance={self.fine_variance:.4g}"]
        for name in ("variances", "ranges", "anisotropy", "angles"):
            if values := getattr(self, name):
                shown.append(f"{name}={tuple(float(f'{value:.4g}') for value in values)}")
        if self.matrix is not None:
            shown.append(f"covariance=<{len(self.matrix)} x {len(self.matrix)}>")
        return f"Parameters({', '.join(shown + ['rescale=True'] * self.rescale)})"


def floats(values: Array) -> tuple[float, ...]:
    return tuple(np.asarray(values, float).tolist())


def from_shape(index: Structure, prior: str, shape: Array, scale: float) -> Covariance:
    """With all of σ², the ``scale``, as the fine variance."""
    variances = floats(scale * np.exp(shape[:, VARIANCE]))
    if prior == "identity":
        return Covariance(prior=prior, fine_variance=scale, variances=variances)
    strength = np.hypot(shape[:, STRETCH], shape[:, SHEAR])
    return Covariance(
        prior=prior,
        fine_variance=scale,
        variances=variances,
        ranges=floats(np.exp(shape[:, RANGE]) * index.spacings),
        anisotropy=floats(np.exp(np.arcsinh(strength))),
        angles=floats(np.degrees(np.arctan2(shape[:, SHEAR], shape[:, STRETCH])) / 2),
    )


def to_shape(basis: BasisFunctions, parameters: Covariance, scale: float) -> Array:
    shape = np.zeros((len(parameters.variances), 4))
    shape[:, VARIANCE] = np.log(np.divide(parameters.variances, scale))
    if parameters.prior == "markov":
        strength, turn = np.sinh(np.log(parameters.anisotropy)), 2 * np.radians(parameters.angles)
        shape[:, RANGE] = np.log(np.divide(parameters.ranges, basis.spacings))
        shape[:, STRETCH], shape[:, SHEAR] = strength * np.cos(turn), strength * np.sin(turn)
    return shape


def require_match(
    parameters: Covariance, fitted_on: BasisFunctions | None, basis: BasisFunctions, noise: Noise
) -> None:
    if parameters.matrix is not None:
        if len(parameters.matrix) != basis.rank or fitted_on not in (None, basis):
            raise ValueError(
                "The covariance in params= belongs to another basis. Pass that one as basis=."
            )
    elif len(parameters.variances) != len(basis.spacings):
        raise ValueError(
            f"params= has {len(parameters.variances)} levels and the basis has "
            f"{len(basis.spacings)}. Pass the basis that they were fitted on, as basis=model.basis."
        )
    elif fitted_on and not np.allclose(fitted_on.spacings, basis.spacings, rtol=0.25, atol=0):
        raise ValueError(
            f"params= were fitted on {fitted_on!r}, and mean something else on {basis!r}. "
            "Pass basis=model.basis, or a basis with the same spacings."
        )
    if noise.mixed and not math.isclose(parameters.fine_variance, noise.held, rel_tol=1e-12):
        raise ValueError(
            f"These statistics hold fine_variance={noise.held:g} fixed, and params= has "
            f"{parameters.fine_variance:g}. Reduce again with fine_variance=params.fine_variance."
        )
    if not (noise.mixed or noise.error or parameters.fine_variance):
        raise ValueError(
            "params= has no fine_variance and there is no error=. One must be above 0."
        )
