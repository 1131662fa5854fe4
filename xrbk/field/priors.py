"""Sparse priors for the coefficients: Q = σ²K⁻¹ is B'B on each level.

A shape is a (levels, 4) array: the log of variance / σ², the log of range / spacing, and two
components of anisotropy. The identity prior reads the first column only.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.basis.index import Mesh, Structure
from xrbk.linalg.cholesky import Cholesky
from xrbk.linalg.pattern import Pattern

VARIANCE, RANGE, STRETCH, SHEAR = range(4)

# On a triangular lattice L ≈ -1.5 h²∇², so B ∝ κ² + L is a Matérn field of smoothness 1 whose
# range √8 / κ is √12 / κ spacings. Its variance is near 1 / (κ²(κ² + 4π√3)) for every κ.
_RANGE_FACTOR = 12.0
_VARIANCE_FACTOR = 4 * np.pi * np.sqrt(3)


def stencil(shape: Array) -> tuple[Array, Array]:
    """The weights of I, L₀, L₁ and L₂ in one level's B, and their derivative by each parameter."""
    log_variance, log_range, stretch, shear = shape
    damping = _RANGE_FACTOR * np.exp(-2 * log_range)
    scale = np.exp(-log_variance / 2) / np.sqrt(damping * (damping + _VARIANCE_FACTOR))
    # This h₀ keeps the determinant of the anisotropy tensor at one.
    mean = np.sqrt(1 + stretch**2 + shear**2)
    weights = scale * np.array([damping, mean, stretch, shear])
    by_range = weights * (1 + damping / (damping + _VARIANCE_FACTOR))
    by_range[0] -= 2 * weights[0]
    by_stretch = scale * np.array([0, stretch / mean, 1, 0])
    by_shear = scale * np.array([0, shear / mean, 0, 1])
    return weights, np.array([-weights / 2, by_range, by_stretch, by_shear])


@dataclass(frozen=True, eq=False)
class IdentityPrecision:
    """K = ρI on each level."""

    index: Structure
    shape: Array

    @property
    def log_determinant(self) -> float:
        return -float(self.shape[self.index.level_of, VARIANCE].sum())

    @property
    def _diagonal(self) -> Array:
        return np.exp(-self.shape[self.index.level_of, VARIANCE])

    def add_to(self, values: Array) -> None:
        values[self.index.diagonal] += self._diagonal

    def gradient(self, second_moment: Array) -> Array:
        """tr(W ∂Q) - tr(Q⁻¹∂Q) for each parameter, with W given on the pattern."""
        gradient = np.zeros_like(self.shape)
        excess = 1 - second_moment[self.index.diagonal] * self._diagonal
        gradient[:, VARIANCE] = np.bincount(self.index.level_of, excess)
        return gradient

    def directions(self, level: int, coefficients: Array) -> tuple[Array, Array]:
        """∂Q η for each parameter of a level, and B⁻¹∂Q η."""
        moved = np.zeros((len(coefficients), 4))
        moved[:, VARIANCE] = -np.exp(-self.shape[level, VARIANCE]) * coefficients
        return moved, moved * np.exp(self.shape[level, VARIANCE] / 2)


@dataclass(frozen=True, eq=False)
class _Root:
    """One level's B."""

    mesh: Mesh
    matrix: sp.csr_array
    derivatives: Array
    factor: Cholesky

    @classmethod
    def of(cls, mesh: Mesh, shape: Array) -> _Root:
        weights, derivatives = stencil(shape)
        values = weights @ mesh.operators
        factor = Cholesky.of(mesh.tree, values[mesh.lower])
        return cls(mesh, mesh.matrix(values), derivatives, factor)

    def square(self, pattern: Pattern, first: int, values: Array, adjoint: Array) -> None:
        indptr, indices = (
            np.asarray(a, np.int64) for a in (self.matrix.indptr, self.matrix.indices)
        )
        entry_of = np.empty(pattern.size, np.uint64)
        _square(pattern, first, indptr, indices, self.matrix.data, values, adjoint, entry_of)


@dataclass(frozen=True, eq=False)
class MarkovPrecision:
    """B = aI + cL on each level. The methods are those of `IdentityPrecision`."""

    index: Structure
    roots: list[_Root]

    @classmethod
    def of(cls, index: Structure, shape: Array) -> MarkovPrecision:
        return cls(index, list(map(_Root.of, index.meshes, shape)))

    @property
    def log_determinant(self) -> float:
        return 2 * sum(root.factor.log_determinant for root in self.roots)

    def add_to(self, values: Array) -> None:
        for root, span in zip(self.roots, self.index.spans, strict=True):
            root.square(self.index.pattern, span.start, values, np.empty(0))

    def gradient(self, second_moment: Array) -> Array:
        gradient = []
        for root, span in zip(self.roots, self.index.spans, strict=True):
            mesh, by_entry = root.mesh, np.zeros(root.matrix.nnz)
            root.square(self.index.pattern, span.start, second_moment, by_entry)
            by_entry[mesh.lower] -= root.factor.selected_inverse() * (4 - 2 * mesh.on_diagonal)
            gradient.append(root.derivatives @ (mesh.operators @ by_entry))
        return np.array(gradient)

    def directions(self, level: int, coefficients: Array) -> tuple[Array, Array]:
        root = self.roots[level]
        pair = np.column_stack([coefficients, root.matrix @ coefficients])
        applied = np.stack([root.mesh.matrix(values) @ pair for values in root.mesh.operators], -1)
        first, second = (applied[:, side] @ root.derivatives.T for side in (0, 1))
        # ∂Q = B ∂B + ∂B B
        return root.matrix @ first + second, first + root.factor.colour(root.factor.whiten(second))


Precision = IdentityPrecision | MarkovPrecision


def precision(index: Structure, prior: str, shape: Array) -> Precision:
    return (
        MarkovPrecision.of(index, shape) if prior == "markov" else IdentityPrecision(index, shape)
    )


@kernel
def _square(
    pattern: Pattern,
    first: int,
    indptr: Array,
    indices: Array,
    root: Array,
    values: Array,
    adjoint: Array,
    entry_of: Array,
) -> None:
    """Add B² to ``values``; or, given an ``adjoint``, add there ∂tr(values B²)/∂B.

    B is ``root`` on the compressed rows ``indptr`` and ``indices``, for the level whose knots start
    at ``first``. ``values`` lies on the pattern, and ``entry_of`` is spare, one for each knot.
    """
    for row in range(len(indptr) - 1):
        for entry in range(pattern.indptr[first + row], pattern.indptr[first + row + 1]):
            entry_of[pattern.indices[np.uint64(entry)]] = entry
        for left in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            for right in range(
                np.uint64(indptr[indices[left]]), np.uint64(indptr[indices[left] + 1])
            ):
                if indices[right] > row:
                    break
                place = entry_of[np.uint64(first + indices[right])]
                if len(adjoint):
                    weight = values[place] * (1.0 if indices[right] == row else 2.0)
                    adjoint[left] += weight * root[right]
                    adjoint[right] += weight * root[left]
                else:
                    values[place] += root[left] * root[right]
