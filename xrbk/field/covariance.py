"""The covariance parameters of y = Xβ + Sη + δ + ε, in the two forms that the code uses.

The basis has several *levels*, lattices of knots from coarse to fine. The covariance K of the
coefficients η is block diagonal with a block for each level, unless the prior is "full".

`Covariance` holds the parameters in the data's units, as users read and save them. The optimiser
works on a *shape*: a (levels, 4) array without units, relative to the noise variance σ² and to
each level's knot spacing. Its columns are

    VARIANCE   log(variance / σ²)
    RANGE      log(range / spacing)
    STRETCH    sinh(log anisotropy) cos(2 angle)
    SHEAR      sinh(log anisotropy) sin(2 angle)

so that isotropy is the point (0, 0) of the last two, where the angle has no meaning.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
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
# Parameters carry over to a basis whose spacings differ by at most this share. Set by judgement.
_SPACING_TOLERANCE = 0.25


class Stage(NamedTuple):
    """The parameters of one stage of tiles.

    Detail that is finer than the global basis is kriged from the residuals in overlapping square
    *tiles*. A *stage* is one such layer of tiles, with a coarse and a fine level of knots.
    """

    spacing: float  # between the fine level's knots
    shape: tuple[tuple[float, ...], ...]  # of the coarse and the fine level
    scale: float  # σ²
    pooling: Pooling  # the noise variance of a mean of neighbouring observations
    fine_variance: float  # σδ², if no finer stage follows
    held: float  # the σδ² at which observations with known errors were weighted; see `Noise`
    locality: Locality | None  # how the standard error follows local roughness, if it does
    # How much the stage's own error, and that of the coarser levels, count inside gaps. On a grid
    # with gaps they are tuned on hidden pixels. The defaults give 95% coverage on terrain,
    # reflectance and temperature.
    in_gaps: tuple[float, float] = (0.2, 1.1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Covariance:
    """The record behind the public `xrbk.Parameters`. Tuples have one entry for each level."""

    prior: str  # one of `PRIORS`
    fine_variance: float  # σδ²
    variances: tuple[float, ...] = ()  # of the coefficients
    ranges: tuple[float, ...] = ()  # where the correlation falls to about 0.14; Markov prior only
    anisotropy: tuple[float, ...] = ()  # the longest range over the shortest
    angles: tuple[float, ...] = ()  # of the longest range, in degrees anticlockwise from x
    matrix: Array | None = None  # K itself, for the full prior
    rescale: bool = False  # only the variances' ratios are fixed, and each field finds their size
    # What an automatic model adds to the textbook one:
    pooling: Pooling | None = None  # correlated noise between neighbouring observations
    locality: Locality | None = None  # a standard error that follows local roughness
    stages: tuple[Stage, ...] = ()  # finer levels, solved in tiles
    tamed: bool = False  # away from the data, the map returns to its trend; see `far_field`
    # The part of a stated measurement error's variance that all the observations have in common.
    shared_variance: float = 0.0

    @property
    def local(self) -> bool:
        """Whether any part of the model scales its standard error by the local roughness."""
        return any(stage.locality for stage in self.stages) or bool(self.locality)

    def scaled(self, factor: float, with_fine_variance: bool) -> Covariance:
        """Return the parameters with K, and perhaps σδ², multiplied by a factor."""
        return replace(
            self,
            fine_variance=self.fine_variance * (factor if with_fine_variance else 1),
            variances=floats(np.multiply(self.variances, factor)),
            matrix=None if self.matrix is None else self.matrix * factor,
            stages=self.scaled_stages(factor),
        )

    def scaled_stages(self, factor: float) -> tuple[Stage, ...]:
        """Return the stages with all their variances multiplied by a factor."""
        return tuple(
            stage._replace(scale=stage.scale * factor, fine_variance=stage.fine_variance * factor)
            for stage in self.stages
        )

    def __dask_tokenize__(self) -> str:
        """Let dask identify the parameters by their values."""
        return tokenize(vars(self))

    def __repr__(self) -> str:
        """Show the parameters as a call of the public class, to four digits."""
        arguments = [f"prior={self.prior!r}", f"fine_variance={self.fine_variance:.4g}"]
        for name in ("variances", "ranges", "anisotropy", "angles"):
            rounded = tuple(float(f"{value:.4g}") for value in getattr(self, name))
            if rounded:
                arguments.append(f"{name}={rounded}")
        if self.matrix is not None:
            arguments.append(f"covariance=<{len(self.matrix)} x {len(self.matrix)}>")
        if self.rescale:
            arguments.append("rescale=True")
        return f"Parameters({', '.join(arguments)})"


def floats(values: Array) -> tuple[float, ...]:
    """Convert a vector to a tuple of Python floats."""
    return tuple(np.asarray(values, float).tolist())


def from_shape(index: Structure, prior: str, shape: Array, scale: float) -> Covariance:
    """Convert a shape and σ², the ``scale``, to parameters in the data's units.

    All of σ² is taken as the fine variance. A caller that knows of measurement error corrects that.
    """
    variances = floats(scale * np.exp(shape[:, VARIANCE]))
    if prior == "identity":
        return Covariance(prior=prior, fine_variance=scale, variances=variances)
    strength = np.hypot(shape[:, STRETCH], shape[:, SHEAR])
    double_angle = np.arctan2(shape[:, SHEAR], shape[:, STRETCH])
    return Covariance(
        prior=prior,
        fine_variance=scale,
        variances=variances,
        ranges=floats(np.exp(shape[:, RANGE]) * index.spacings),
        anisotropy=floats(np.exp(np.arcsinh(strength))),
        angles=floats(np.degrees(double_angle) / 2),
    )


def to_shape(basis: BasisFunctions, parameters: Covariance, scale: float) -> Array:
    """Convert parameters in the data's units to a shape, relative to σ² = ``scale``."""
    shape = np.zeros((len(parameters.variances), 4))
    shape[:, VARIANCE] = np.log(np.divide(parameters.variances, scale))
    if parameters.prior == "markov":
        strength = np.sinh(np.log(parameters.anisotropy))
        double_angle = 2 * np.radians(parameters.angles)
        shape[:, RANGE] = np.log(np.divide(parameters.ranges, basis.spacings))
        shape[:, STRETCH] = strength * np.cos(double_angle)
        shape[:, SHEAR] = strength * np.sin(double_angle)
    return shape


def require_match(
    parameters: Covariance, fitted_on: BasisFunctions | None, basis: BasisFunctions, noise: Noise
) -> None:
    """Raise a ValueError unless the user's parameters suit this basis and this noise model.

    ``fitted_on`` is the basis that the parameters came from, if that is known.
    """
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
    elif fitted_on and not np.allclose(
        fitted_on.spacings, basis.spacings, rtol=_SPACING_TOLERANCE, atol=0
    ):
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
