"""Covariance parameters in the data's units, and the solve that uses them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from xrbk._support import Array, one_of, positive
from xrbk.basis.basis import Basis
from xrbk.inference import dense
from xrbk.inference.likelihood import Scale, Solution
from xrbk.inference.priors import RANGE, SHEAR, STRETCH, VARIANCE, precision
from xrbk.inference.system import System
from xrbk.inference.terms import Noise

PRIORS = ("markov", "identity", "full")


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters:
    """The covariance of a model: read it from ``model.params``, or build one for ``params=``.

    Variances are in the variable's squared units, after any transform. The sequences have one
    entry for each level of the basis.

    Parameters
    ----------
    prior : {"markov", "identity", "full"}
    fine_variance : float
        σδ², the variation finer than the basis.
    variances : sequence of float
        Of each level's coefficients: exact for the identity prior, nominal for the Markov prior.
    ranges : sequence of float
        Markov only: the distance at which a level's correlation falls to about 0.14.
    anisotropy : sequence of float
        Markov only: the longest range over the shortest. ``ranges`` is their geometric mean.
    angles : sequence of float
        Markov only: the direction of the longest range, in degrees anticlockwise from x or east.
    covariance : (rank, rank) array
        Full only: K itself.
    rescale : bool
        Fix only the ratios of the variances, and estimate their overall size for each field.
    basis : Basis, optional
        The basis that the levels refer to. A fit without ``basis=`` then uses it.

    Examples
    --------
    >>> Parameters(prior="identity", fine_variance=0.25, variances=[1.0])
    Parameters(prior='identity', fine_variance=0.25, variances=(1.0,))
    """

    prior: str
    fine_variance: float
    variances: Sequence[float] = ()
    ranges: Sequence[float] = ()
    anisotropy: Sequence[float] = ()
    angles: Sequence[float] = ()
    covariance: Array | None = None
    rescale: bool = False
    basis: Basis | None = None

    def __post_init__(self) -> None:
        one_of("prior", self.prior, PRIORS)
        positive("fine_variance", self.fine_variance, or_zero=True)
        object.__setattr__(self, "fine_variance", float(self.fine_variance))
        levels = np.size(self.variances)
        markov = levels * (self.prior == "markov")
        for name, count, default in (
            ("variances", levels, ()),
            ("ranges", markov, ()),
            ("anisotropy", markov, (1.0,) * markov),
            ("angles", markov, (0.0,) * markov),
        ):
            values = tuple(np.ravel(getattr(self, name)).astype(float).tolist()) or default
            if len(values) != count:
                raise ValueError(f"{name}= needs {count} entries for prior={self.prior!r}.")
            for value in values:
                positive(name, abs(value) if name == "angles" else value, or_zero=name == "angles")
            object.__setattr__(self, name, values)
        if (self.prior == "full") != (self.covariance is not None) or bool(levels) == (
            self.prior == "full"
        ):
            raise ValueError("Give covariance= for prior='full', and variances= for the others.")
        if self.covariance is not None:
            object.__setattr__(self, "covariance", dense.checked_covariance(self.covariance))

    @classmethod
    def from_matern(
        cls,
        basis: Basis,
        locations: ArrayLike,
        *,
        variance: float,
        scale: float,
        smoothness: float,
        fine_variance: float,
    ) -> Parameters:
        """The full K that a Matérn field implies for a basis.

        With S = Q₁R₁ at the ``locations``, an (n, 2) array, and P₁Λ₁P₁' the m leading
        eigenpairs of the field's covariance there, K = R₁⁻¹Q₁'P₁Λ₁P₁'Q₁R₁⁻ᵀ. The covariance at
        distance d is variance × 2¹⁻ᵛ / Γ(ν) × (d/θ)ᵛ Kᵥ(d/θ), for ``scale`` θ and
        ``smoothness`` ν. This takes n × n matrices, so n is limited to 5,000.
        """
        for name, value in (("variance", variance), ("scale", scale), ("smoothness", smoothness)):
            positive(name, value)
        implied = dense.matern_covariance(
            basis._index, np.asarray(locations, float), scale, smoothness
        )
        return cls(
            prior="full", fine_variance=fine_variance, covariance=variance * implied, basis=basis
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and all(
            np.array_equal(getattr(self, each.name), getattr(other, each.name))
            for each in fields(self)
            if each.name != "basis"
        )

    def __hash__(self) -> int:
        return hash((self.prior, self.fine_variance, self.variances))

    def __repr__(self) -> str:
        shown = [f"prior={self.prior!r}", f"fine_variance={self.fine_variance:.4g}"]
        for name in ("variances", "ranges", "anisotropy", "angles"):
            if values := getattr(self, name):
                shown.append(f"{name}={tuple(float(f'{value:.4g}') for value in values)}")
        if self.covariance is not None:
            shown.append(f"covariance=<{len(self.covariance)} x {len(self.covariance)}>")
        return f"Parameters({', '.join(shown + ['rescale=True'] * self.rescale)})"


def from_shape(basis: Basis, prior: str, shape: Array, scale: float, noise: Noise) -> Parameters:
    variances = scale * np.exp(shape[:, VARIANCE])
    fine_variance = noise.fine_variance(scale)
    if prior == "identity":
        return Parameters(prior=prior, fine_variance=fine_variance, variances=variances.tolist())
    strength = np.hypot(shape[:, STRETCH], shape[:, SHEAR])
    return Parameters(
        prior=prior,
        fine_variance=fine_variance,
        variances=variances.tolist(),
        ranges=(np.exp(shape[:, RANGE]) * basis.spacings).tolist(),
        anisotropy=np.exp(np.arcsinh(strength)).tolist(),
        angles=(np.degrees(np.arctan2(shape[:, SHEAR], shape[:, STRETCH])) / 2).tolist(),
    )


def to_shape(basis: Basis, parameters: Parameters, scale: float) -> Array:
    shape = np.zeros((len(parameters.variances), 4))
    shape[:, VARIANCE] = np.log(np.divide(parameters.variances, scale))
    if parameters.prior == "markov":
        strength, turn = np.sinh(np.log(parameters.anisotropy)), 2 * np.radians(parameters.angles)
        shape[:, RANGE] = np.log(np.divide(parameters.ranges, basis.spacings))
        shape[:, STRETCH], shape[:, SHEAR] = strength * np.cos(turn), strength * np.sin(turn)
    return shape


def require_match(parameters: Parameters, basis: Basis, noise: Noise) -> None:
    if parameters.covariance is not None:
        if len(parameters.covariance) != basis.rank or parameters.basis not in (None, basis):
            raise ValueError(
                "The covariance in params= belongs to another basis. Pass that one as basis=."
            )
    elif len(parameters.variances) != len(basis.spacings):
        raise ValueError(
            f"params= has {len(parameters.variances)} levels and the basis has "
            f"{len(basis.spacings)}. Pass the basis that they were fitted on, as basis=model.basis."
        )
    elif parameters.basis and not np.allclose(
        parameters.basis.spacings, basis.spacings, rtol=0.25, atol=0
    ):
        raise ValueError(
            f"params= were fitted on {parameters.basis!r}, and mean something else on {basis!r}. "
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


def solve(
    basis: Basis, system: System, parameters: Parameters, noise: Noise, restricted: bool
) -> tuple[Solution, float]:
    """The solution at fixed parameters, and the factor by which ``rescale`` changed K."""
    index = basis._index
    scale = 1.0 if noise.mixed else parameters.fine_variance + noise.error**2
    bounds = noise.scale if parameters.rescale else Scale(scale, scale)

    def at(log_factor: float) -> Solution:
        divisor = scale / math.exp(log_factor)
        if parameters.covariance is not None:
            return dense.solve(index, system, parameters.covariance / divisor, restricted, bounds)
        prior = precision(index, parameters.prior, to_shape(basis, parameters, divisor))
        return Solution.sparse(index, system, prior, restricted, bounds)

    log_factor = 0.0
    if parameters.rescale and noise.mixed:
        # Known errors cannot scale with the field, so K does so alone.
        log_factor = minimize_scalar(
            lambda trial: at(trial).deviance, bounds=(-7, 7), options={"xatol": 0.02}
        ).x
    solution = at(log_factor)
    return solution, math.exp(log_factor) * solution.scale / scale
