"""This module holds `Parameters`, the user's view of a model's covariance.

The model is Y(s) = trend + S(s)'η + δ(s). S(s) holds the basis functions at the place s. Their
coefficients η have the covariance K, whose form is the *prior*, and δ is uncorrelated fine-scale
variation with variance σδ². Inside xrbk the same numbers are a `Covariance`; `covariance_of` and
`parameters_of` convert between the two.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from xrbk._support import Array, one_of, positive
from xrbk.chain.grid_parameters import KINDS, GridParameters
from xrbk.field import dense
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import PRIORS, Covariance, Stage
from xrbk.field.local_variance import Locality
from xrbk.public.basis import Basis, functions_of
from xrbk.raster.course import Course

# What an automatic fit learns besides the public fields: how it pools neighbouring observations,
# how the variance changes from place to place, the covariance of each finer stage of tiles, and
# the variance of an error that the observations share.
_Learnt = tuple[Pooling | None, Locality | None, tuple[Stage, ...], float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Parameters:
    """The covariance of a model: read it from ``model.params``, or build one for ``params=``.

    Variances are in the variable's squared units, after any transform. The sequences have one
    entry for each level of the basis. The parameters of an automatic model also carry, out of
    sight, how it pools neighbouring observations, its local variance, and its stages of tiles.
    With ``smooth=True`` they carry the smoothness along time too. All those count in ``==``.

    A grid model's parameters have ``prior="pyramid"``, and cannot be built by hand. All that its
    rehearsal learnt is out of sight, but for σδ².

    Parameters
    ----------
    prior : {"markov", "identity", "full"}
    fine_variance : float
        σδ², the variation finer than the basis.
    variances : sequence of float
        Of each level's coefficients: exact for the identity prior, nominal for the Markov prior.
    ranges : sequence of float
        Markov only: the distance at which a level's correlation falls to about 0.14. It is in km on
        the sphere, and otherwise in the coordinates' units.
    anisotropy : sequence of float
        Markov only: the longest range over the shortest. ``ranges`` is their geometric mean.
    angles : sequence of float
        Markov only: the direction of the longest range, in degrees anticlockwise from x or east.
    covariance : (rank, rank) array
        Full only: K itself.
    rescale : bool
        Fix only the ratios of the variances, and estimate their overall size for each slice.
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
    _learnt: _Learnt = (None, None, (), 0.0)
    _grid: str | None = None  # a grid model's parameters, as JSON
    _courses: tuple[Course, ...] = ()  # of each series, for a model with a basis and smooth=True

    def __post_init__(self) -> None:
        """Check the fields against the prior, and store them as floats and tuples of floats."""
        if self._grid is not None:
            return
        one_of("prior", self.prior, PRIORS)
        positive("fine_variance", self.fine_variance, or_zero=True)
        # The class is frozen, so its fields can be set only in this way.
        object.__setattr__(self, "fine_variance", float(self.fine_variance))
        level_count = np.size(self.variances)
        markov_level_count = level_count if self.prior == "markov" else 0
        self._store_per_level("variances", level_count)
        self._store_per_level("ranges", markov_level_count)
        self._store_per_level("anisotropy", markov_level_count, default=1.0)
        self._store_per_level("angles", markov_level_count, default=0.0)

        has_matrix = self.covariance is not None
        has_variances = level_count > 0
        if self.prior == "full":
            is_complete = has_matrix and not has_variances
        else:
            is_complete = has_variances and not has_matrix
        if not is_complete:
            raise ValueError("Give covariance= for prior='full', and variances= for the others.")
        if self.covariance is not None:
            object.__setattr__(self, "covariance", dense.checked_covariance(self.covariance))

    def _store_per_level(self, name: str, count: int, default: float | None = None) -> None:
        """Check that a field has so many valid entries, and store it as a tuple of floats."""
        values = tuple(np.ravel(getattr(self, name)).astype(float).tolist())
        if not values and default is not None:
            values = (default,) * count
        if len(values) != count:
            raise ValueError(f"{name}= needs {count} entries for prior={self.prior!r}.")
        for value in values:
            if name == "angles":  # an angle need only be finite
                positive(name, abs(value), or_zero=True)
            else:
                positive(name, value)
        object.__setattr__(self, name, values)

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
        """Return the parameters with the full K that a Matérn field implies for a basis.

        With S = Q₁R₁ at the ``locations``, an (n, 2) array, and P₁Λ₁P₁' the m leading
        eigenpairs of the field's covariance there, K = R₁⁻¹Q₁'P₁Λ₁P₁'Q₁R₁⁻ᵀ. The covariance at
        distance d is variance × 2¹⁻ᵛ / Γ(ν) × (d/θ)ᵛ Kᵥ(d/θ), for ``scale`` θ and
        ``smoothness`` ν. This takes n × n matrices, so n is limited to 5,000. It must be at
        least the basis's rank m.
        """
        positive("variance", variance)
        positive("scale", scale)
        positive("smoothness", smoothness)
        functions = functions_of(basis, "from_matern takes an xrbk.Basis.")
        for_unit_variance = dense.matern_covariance(
            functions.index, np.asarray(locations, float), scale, smoothness
        )
        return cls(
            prior="full",
            fine_variance=fine_variance,
            covariance=variance * for_unit_variance,
            basis=basis,
        )

    def __eq__(self, other: object) -> bool:
        """Compare two sets of parameters by value, whatever basis they refer to."""
        if not isinstance(other, Parameters) or self._learnt != other._learnt:
            return False
        names = [field.name for field in fields(self) if field.name not in ("basis", "_learnt")]
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.prior, self.fine_variance, self.variances))

    def __repr__(self) -> str:
        grid = grid_parameters_of(self)
        if grid is not None:
            return f"Parameters(prior='pyramid', <learnt from {KINDS[grid.kind]}>)"
        return repr(covariance_of(self))


def covariance_of(params: Parameters) -> Covariance:
    """Return the user's parameters as the record that the fit works with."""
    pooling, locality, stages, shared_variance = params._learnt  # noqa: SLF001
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
        shared_variance=shared_variance,
    )


def parameters_of(
    covariance: Covariance, basis: Basis, courses: tuple[Course, ...] = ()
) -> Parameters:
    """Return a fit's covariance, on its basis, as parameters for the user."""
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
        _learnt=(
            covariance.pooling,
            covariance.locality,
            covariance.stages,
            covariance.shared_variance,
        ),
        _courses=courses,
    )


def courses_of(params: Parameters) -> tuple[Course, ...]:
    """Return any smooth courses within the parameters of a model with a basis."""
    return params._courses  # noqa: SLF001


def grid_parameters_of(params: Parameters) -> GridParameters | None:
    """Return the record within a grid model's parameters, or None for any others."""
    stored = params._grid  # noqa: SLF001
    return None if stored is None else GridParameters.from_json(json.loads(stored))


def parameters_of_grid(parameters: GridParameters, scale: float) -> Parameters:
    """Return a grid model's record as parameters for the user. ``scale`` is that of its data."""
    fine_variance = parameters.points.fine_variance * scale**2 if parameters.points else 0.0
    return Parameters(prior="pyramid", fine_variance=float(fine_variance), _grid=parameters.token)
