"""The public description of a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from xrbk._support import Array, one_of, positive
from xrbk.field import dense
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import PRIORS, Covariance, Stage
from xrbk.field.local_variance import Locality
from xrbk.public.basis import Basis, functions_of

_Learnt = tuple[Pooling | None, Locality | None, tuple[Stage, ...]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters:
    """The covariance of a model: read it from ``model.params``, or build one for ``params=``.

    Variances are in the variable's squared units, after any transform. The sequences have one
    entry for each level of the basis. Those of an automatic model also carry, out of sight, how it
    pools neighbouring observations, its local variance, and its stages of tiles. Those count
    in ``==``.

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
    _learnt: _Learnt = (None, None, ())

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
        functions = functions_of(basis, "from_matern takes an xrbk.Basis.")
        implied = dense.matern_covariance(
            functions.index, np.asarray(locations, float), scale, smoothness
        )
        return cls(
            prior="full", fine_variance=fine_variance, covariance=variance * implied, basis=basis
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Parameters)
            and self._learnt == other._learnt
            and all(
                np.array_equal(getattr(self, each.name), getattr(other, each.name))
                for each in fields(self)
                if each.name not in ("basis", "_learnt")
            )
        )

    def __hash__(self) -> int:
        return hash((self.prior, self.fine_variance, self.variances))

    def __repr__(self) -> str:
        return repr(covariance_of(self))


def covariance_of(params: Parameters) -> Covariance:
    pooling, locality, stages = params._learnt  # noqa: SLF001
    return Covariance(
        prior=params.prior,
        fine_variance=params.fine_variance,
        variances=tuple(params.variances),
        ranges=tuple(params.ranges),
        anisotropy=tuple(params.anisotropy),
        angles=tuple(params.angles),
        matrix=params.covariance,
        rescale=params.rescale,
        pooling=pooling,
        locality=locality,
        stages=stages,
    )


def parameters_of(covariance: Covariance, basis: Basis) -> Parameters:
    return Parameters(
        prior=covariance.prior,
        fine_variance=covariance.fine_variance,
        variances=covariance.variances,
        ranges=covariance.ranges,
        anisotropy=covariance.anisotropy,
        angles=covariance.angles,
        covariance=covariance.matrix,
        rescale=covariance.rescale,
        basis=basis,
        _learnt=(covariance.pooling, covariance.locality, covariance.stages),
    )
