"""Sparse priors for the basis coefficients η ~ N(0, K).

The basis has several *levels*, lattices of knots from coarse to fine, which are independent. On
each, the precision relative to the noise variance σ² is Q = σ²K⁻¹ = B², with B symmetric:

    identity prior   B = I / √ρ
    Markov prior     B = (κ²I + h₀L₀ + h₁L₁ + h₂L₂) / √(ρ κ²(κ² + 4π√3))

Here ρ is the level's variance over σ². L₀ is the lattice's graph Laplacian, and with L₁ and L₂ it
discretises -∇·H∇ for the anisotropy tensor H = [[h₀ + h₁, h₂], [h₂, h₀ - h₁]]. This is the SPDE
form of a Matérn field of smoothness 1.

The parameters are held in a *shape*, a (levels, 4) array whose columns are log ρ, the log of the
range in knot spacings, h₁ and h₂. The identity prior reads the first column only. A matrix "on the
pattern" is a flat array of its entries on the sparsity pattern of S'V⁻¹S + Q, each pair once.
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

# The columns of a shape. STRETCH is h₁, along the axes, and SHEAR is h₂, along the diagonals.
VARIANCE, RANGE, STRETCH, SHEAR = range(4)

# On a triangular lattice of spacing h, L₀ ≈ -1.5 h²∇². So the Matérn range, √8 over the continuous
# κ, is √12 / κ spacings. The variance of (κ²I + L₀)⁻² is near 1 / (κ²(κ² + 4π√3)) for every κ.
_RANGE_FACTOR = 12.0
_VARIANCE_FACTOR = 4 * np.pi * np.sqrt(3)


def stencil(shape: Array) -> tuple[Array, Array]:
    """Return the weights of I, L₀, L₁ and L₂ in the Markov B, for one level's row of a shape.

    The second result is their Jacobian, as (4 parameters, 4 weights).
    """
    log_variance, log_range, h1, h2 = shape
    kappa_squared = _RANGE_FACTOR * np.exp(-2 * log_range)
    normaliser = np.sqrt(kappa_squared * (kappa_squared + _VARIANCE_FACTOR))
    factor = np.exp(-log_variance / 2) / normaliser
    h0 = np.sqrt(1 + h1**2 + h2**2)  # keeps the determinant of H at one
    weights = factor * np.array([kappa_squared, h0, h1, h2])

    by_variance = -weights / 2
    by_range = weights * (1 + kappa_squared / (kappa_squared + _VARIANCE_FACTOR))
    by_range[0] -= 2 * weights[0]
    by_stretch = factor * np.array([0, h1 / h0, 1, 0])
    by_shear = factor * np.array([0, h2 / h0, 0, 1])
    return weights, np.array([by_variance, by_range, by_stretch, by_shear])


@dataclass(frozen=True, eq=False)
class IdentityPrecision:
    """Q for the identity prior: independent coefficients, with one variance on each level."""

    index: Structure
    shape: Array

    @property
    def log_determinant(self) -> float:
        """log|Q|."""
        return -float(self.shape[self.index.level_of, VARIANCE].sum())

    @property
    def _diagonal(self) -> Array:
        """The diagonal of Q, which is 1 / ρ at each knot."""
        return np.exp(-self.shape[self.index.level_of, VARIANCE])

    def add_to(self, values: Array) -> None:
        """Add Q to a matrix on the pattern, in place."""
        values[self.index.diagonal] += self._diagonal

    def gradient(self, second_moment: Array) -> Array:
        """Return tr(W ∂Q) - tr(Q⁻¹∂Q) for each entry of the shape, given W on the pattern."""
        by_knot = 1 - second_moment[self.index.diagonal] * self._diagonal
        gradient = np.zeros_like(self.shape)
        gradient[:, VARIANCE] = np.bincount(self.index.level_of, by_knot)
        return gradient

    def directions(self, level: int, coefficients: Array) -> tuple[Array, Array]:
        """Return ∂Q η and B⁻¹∂Q η for one level's η, each as (knots, 4 parameters)."""
        log_variance = self.shape[level, VARIANCE]
        directions = np.zeros((len(coefficients), 4))
        directions[:, VARIANCE] = -np.exp(-log_variance) * coefficients
        return directions, directions * np.exp(log_variance / 2)


@dataclass(frozen=True, eq=False)
class _LevelRoot:
    """One level's B, the symmetric square root of its Markov precision."""

    mesh: Mesh  # the level's neighbour graph, with the entries of I, L₀, L₁ and L₂ on it
    matrix: sp.csr_array  # B
    jacobian: Array  # of the weights of those four operators; see `stencil`
    factor: Cholesky  # of B

    @classmethod
    def of(cls, mesh: Mesh, shape: Array) -> _LevelRoot:
        """Build and factorise B, for one level's row of a shape."""
        weights, jacobian = stencil(shape)
        entries = weights @ mesh.operators
        factor = Cholesky.of(mesh.tree, entries[mesh.lower])
        return cls(mesh, mesh.matrix(entries), jacobian, factor)

    def add_square(self, pattern: Pattern, first_knot: int, values: Array) -> None:
        """Add B² to a matrix on the pattern, in which this level starts at ``first_knot``."""
        self._run_kernel(pattern, first_knot, values, np.empty(0))

    def trace_gradient(self, pattern: Pattern, first_knot: int, values: Array) -> Array:
        """Return the derivative of tr(W B²) by each stored entry of B, given W on the pattern."""
        gradient = np.zeros(self.matrix.nnz)
        self._run_kernel(pattern, first_knot, values, gradient)
        return gradient

    def _run_kernel(
        self, pattern: Pattern, first_knot: int, values: Array, gradient: Array
    ) -> None:
        """Call `_square_or_gradient` with B's arrays."""
        indptr = np.asarray(self.matrix.indptr, np.int64)
        indices = np.asarray(self.matrix.indices, np.int64)
        workspace = np.empty(pattern.size, np.uint64)
        _square_or_gradient(
            pattern, first_knot, indptr, indices, self.matrix.data, values, gradient, workspace
        )


@dataclass(frozen=True, eq=False)
class MarkovPrecision:
    """Q for the Markov prior: a Gaussian Markov random field on each level's lattice."""

    index: Structure
    roots: list[_LevelRoot]

    @classmethod
    def of(cls, index: Structure, shape: Array) -> MarkovPrecision:
        """Build and factorise every level's B."""
        return cls(index, list(map(_LevelRoot.of, index.meshes, shape)))

    @property
    def log_determinant(self) -> float:
        """log|Q|."""
        return 2 * sum(root.factor.log_determinant for root in self.roots)

    def add_to(self, values: Array) -> None:
        """Add Q to a matrix on the pattern, in place."""
        for root, span in zip(self.roots, self.index.spans, strict=True):
            root.add_square(self.index.pattern, span.start, values)

    def gradient(self, second_moment: Array) -> Array:
        """Return tr(W ∂Q) - tr(Q⁻¹∂Q) for each entry of the shape, given W on the pattern."""
        gradient = []
        for root, span in zip(self.roots, self.index.spans, strict=True):
            mesh = root.mesh
            by_entry = root.trace_gradient(self.index.pattern, span.start, second_moment)
            # tr(Q⁻¹∂Q) = 2 tr(B⁻¹∂B), in which an entry below the diagonal counts twice.
            multiplicity = np.where(mesh.on_diagonal, 2, 4)
            by_entry[mesh.lower] -= root.factor.selected_inverse() * multiplicity
            by_operator = mesh.operators @ by_entry
            gradient.append(root.jacobian @ by_operator)
        return np.array(gradient)

    def directions(self, level: int, coefficients: Array) -> tuple[Array, Array]:
        """Return ∂Q η and B⁻¹∂Q η for one level's η, each as (knots, 4 parameters).

        Since Q = B², ∂Q η = B ∂B η + ∂B Bη.
        """
        root = self.roots[level]
        vectors = np.column_stack([coefficients, root.matrix @ coefficients])  # η and Bη
        products = [root.mesh.matrix(entries) @ vectors for entries in root.mesh.operators]
        by_operator = np.stack(products, -1)  # (knots, 2 vectors, 4 operators)
        db_eta = by_operator[:, 0] @ root.jacobian.T
        db_b_eta = by_operator[:, 1] @ root.jacobian.T
        directions = root.matrix @ db_eta + db_b_eta
        whitened_directions = db_eta + root.factor.colour(root.factor.whiten(db_b_eta))
        return directions, whitened_directions


Precision = IdentityPrecision | MarkovPrecision


def precision(index: Structure, prior: str, shape: Array) -> Precision:
    """Return Q for the "markov" or the "identity" prior, at a shape."""
    if prior == "markov":
        return MarkovPrecision.of(index, shape)
    return IdentityPrecision(index, shape)


@kernel
def _square_or_gradient(
    pattern: Pattern,
    first_knot: int,
    indptr: Array,
    indices: Array,
    root: Array,
    values: Array,
    gradient: Array,
    entry_of_knot: Array,
) -> None:
    """Visit every product B[i, k] B[k, j] with j ≤ i, for one of two purposes.

    If ``gradient`` is empty, add B² to ``values``, a matrix on the pattern. Otherwise leave
    ``values`` alone, and add the derivative of tr(values B²) by each entry of B to ``gradient``.

    B is the CSR matrix (``root``, ``indices``, ``indptr``) with sorted rows, for the level that
    starts at ``first_knot``. ``entry_of_knot`` is workspace, with room for every knot.
    """
    for i in range(len(indptr) - 1):
        for entry in range(pattern.indptr[first_knot + i], pattern.indptr[first_knot + i + 1]):
            entry_of_knot[pattern.indices[np.uint64(entry)]] = entry
        # Unsigned indices spare numba its test for negative ones.
        for ik in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            k = indices[ik]
            for kj in range(np.uint64(indptr[k]), np.uint64(indptr[k + 1])):
                j = indices[kj]
                if j > i:
                    break
                ij = entry_of_knot[np.uint64(first_knot + j)]
                if len(gradient):
                    weight = values[ij] * (1.0 if j == i else 2.0)
                    gradient[ik] += weight * root[kj]
                    gradient[kj] += weight * root[ik]
                else:
                    values[ij] += root[ik] * root[kj]
