"""The kriging equations with a dense covariance K of the coefficients, for small ranks.

With G = S'V⁻¹S, the equations need the inverse and the determinant of M = G + σ²K⁻¹. An estimated
K is often singular, so it is never inverted. For any F with FF' = K / σ², and LL' = I + F'GF,

    M⁻¹ = RR'  with  R = FL⁻ᵀ          log|M| - log|σ²K⁻¹| = log|LL'|

All these matrices are (m, m), where the *rank* m is the number of basis functions. The module also
checks a K that a user gives, and builds the K that approximates a Matérn field.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, solve_triangular
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field.likelihood import ScaleBounds, Solution
from xrbk.field.system import System
from xrbk.linalg.pattern import Pattern

# The largest rank for each estimator that uses dense matrices, and the most rows of any dense
# square matrix. They were set by judgement, as time grows with their cube.
MOST_RANK = {"reduced": 5000, "em": 2000, "moments": 2000}
_MAX_DENSE_ROWS = 5000


@dataclass(frozen=True, eq=False)
class DenseRoot:
    """A dense R with RR' = M⁻¹. It has the methods of a sparse Cholesky factor."""

    pattern: Pattern  # the pairs of knots whose basis functions overlap
    matrix: Array  # R

    def whiten(self, columns: Array) -> Array:
        """Return R' × columns."""
        return self.matrix.T @ columns

    def colour(self, columns: Array) -> Array:
        """Return R × columns."""
        return self.matrix @ columns

    def selected_inverse(self) -> Array:
        """Return the entries of M⁻¹ that lie on the pattern."""
        return self.pattern.gather(self.matrix @ self.matrix.T)


def solve(
    index: Index,
    system: System,
    ratio: Array,
    restricted: bool,
    bounds: ScaleBounds,
    gram: Array | None = None,
) -> Solution:
    """Solve the kriging equations for ``ratio`` = K / σ², given as a matrix or as its diagonal.

    ``restricted`` chooses REML over ML, and ``bounds`` limit σ². A caller that solves many times
    can pass G as a dense ``gram``, to save building it anew.
    """
    if gram is None:
        gram = index.pattern.matrix(system.gram).toarray()
    if ratio.ndim == 1:
        prior_root = np.diag(np.sqrt(ratio))
        scaled_gram = gram * np.sqrt(np.outer(ratio, ratio))
    else:
        prior_root = _square_root(ratio)
        scaled_gram = prior_root.T @ gram @ prior_root
    lower = np.linalg.cholesky(scaled_gram + np.eye(len(scaled_gram)))
    inverse_root = solve_triangular(lower, prior_root.T, lower=True, check_finite=False).T
    log_determinant_ratio = 2 * np.log(np.diag(lower)).sum()
    root = DenseRoot(index.pattern, inverse_root)
    return Solution.of(index, system, root, log_determinant_ratio, restricted, bounds)


def _square_root(matrix: Array) -> Array:
    """Return F with FF' equal to a positive semidefinite matrix, which may be singular."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))


def nonzero_eigenpairs(gram: Array, size: float | None = None) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors that span a Gram matrix's column space.

    An eigenvalue is taken for rounding error if it is below 10⁻¹² of ``size``, which by default is
    the largest eigenvalue.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    magnitude = eigenvalues[-1] if size is None else size
    nonzero = eigenvalues > 1e-12 * magnitude
    return eigenvalues[nonzero], eigenvectors[:, nonzero]


def checked_covariance(matrix: Array) -> Array:
    """Return a user's K as an exactly symmetric copy, or raise a ValueError if it is not valid."""
    matrix = np.array(matrix, float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) > _MAX_DENSE_ROWS:
        raise ValueError(f"covariance= must be square, with at most {_MAX_DENSE_ROWS:,} rows.")
    tolerance = 1e-8 * np.abs(matrix).max()
    symmetric = np.abs(matrix - matrix.T).max() <= tolerance  # false if any entry is NaN
    if not symmetric or np.linalg.eigvalsh(matrix)[0] < -tolerance * len(matrix):
        raise ValueError("covariance= must be finite, symmetric and positive semidefinite.")
    return (matrix + matrix.T) / 2


def matern_covariance(index: Index, locations: Array, scale: float, smoothness: float) -> Array:
    """Return the K for which SKS' approximates a Matérn correlation at the (n, 2) ``locations``.

    With P₁Λ₁P₁' the m leading eigenpairs of the correlation matrix, K = S⁺P₁Λ₁P₁'S⁺'. The
    pseudo-inverse S⁺ is the paper's R₁⁻¹Q₁' wherever that exists. Distances are divided by
    ``scale``, and ``smoothness`` is ν.
    """
    rank = index.pattern.size
    if locations.shape[1:] != (2,) or not rank <= len(locations) <= _MAX_DENSE_ROWS:
        raise ValueError(
            f"locations must be an (n, 2) array with n from the rank, {rank:,}, to "
            f"{_MAX_DENSE_ROWS:,}; got shape {locations.shape}. Use a coarser grid or basis."
        )
    count = len(locations)
    distance = np.maximum(pdist(index.geometry.points(*locations.T)) / scale, 1e-12)
    normaliser = 2 ** (1 - smoothness) / gamma(smoothness)
    between_pairs = normaliser * distance**smoothness * kv(smoothness, distance)
    correlation = squareform(between_pairs) + np.eye(count)
    eigenvalues, eigenvectors = eigh(correlation, subset_by_index=(count - rank, count - 1))

    design, _ = index.design(*locations.T)
    loadings = np.linalg.lstsq(design.toarray(), eigenvectors, rcond=1e-10)[0]
    return (loadings * np.maximum(eigenvalues, 0)) @ loadings.T
