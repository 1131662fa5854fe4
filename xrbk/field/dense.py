"""Solving with a dense K, for small ranks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, solve_triangular
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field.likelihood import Scale, Solution
from xrbk.field.system import System
from xrbk.linalg.pattern import Pattern

MOST_RANK = {"reduced": 5000, "em": 2000, "moments": 2000}
_MOST_DENSE = 5000


@dataclass(frozen=True, eq=False)
class DenseRoot:
    pattern: Pattern
    matrix: Array  # R, with RR' = M⁻¹

    def whiten(self, columns: Array) -> Array:
        return self.matrix.T @ columns

    def colour(self, columns: Array) -> Array:
        return self.matrix @ columns

    def selected_inverse(self) -> Array:
        return self.pattern.gather(self.matrix @ self.matrix.T)


def solve(
    index: Index,
    system: System,
    ratio: Array,
    restricted: bool,
    bounds: Scale,
    gram: Array | None = None,
) -> Solution:
    """For ``ratio`` = K/σ² = FF', M⁻¹ = F(I + F'GF)⁻¹F', which needs no inverse of K.

    A vector stands for a diagonal ratio.
    """
    gram = index.pattern.matrix(system.gram).toarray() if gram is None else gram
    if ratio.ndim == 1:
        factor, middle = np.diag(np.sqrt(ratio)), gram * np.sqrt(np.outer(ratio, ratio))
    else:
        factor = _square_root(ratio)
        middle = factor.T @ gram @ factor
    lower = np.linalg.cholesky(middle + np.eye(len(middle)))
    root = DenseRoot(
        index.pattern, solve_triangular(lower, factor.T, lower=True, check_finite=False).T
    )
    return Solution.of(index, system, root, 2 * np.log(np.diag(lower)).sum(), restricted, bounds)


def _square_root(matrix: Array) -> Array:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 0))


def range_of(gram: Array, size: float | None = None) -> tuple[Array, Array]:
    """The eigenpairs of a Gram matrix that stand clear of rounding at the given ``size``."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * (values[-1] if size is None else size)
    return values[kept], vectors[:, kept]


def checked_covariance(matrix: Array) -> Array:
    matrix = np.array(matrix, float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) > _MOST_DENSE:
        raise ValueError(f"covariance= must be square, with at most {_MOST_DENSE:,} rows.")
    slack = 1e-8 * np.abs(matrix).max()
    if not np.abs(matrix - matrix.T).max() <= slack or np.linalg.eigvalsh(matrix)[0] < -slack * len(
        matrix
    ):
        raise ValueError("covariance= must be finite, symmetric and positive semidefinite.")
    return (matrix + matrix.T) / 2


def matern_covariance(index: Index, locations: Array, scale: float, smoothness: float) -> Array:
    """K = S⁺P₁Λ₁P₁'S⁺' at unit variance; S⁺ is R₁⁻¹Q₁' wherever that exists."""
    rank = index.pattern.size
    if locations.shape[1:] != (2,) or not rank <= len(locations) <= _MOST_DENSE:
        raise ValueError(
            f"locations must be an (n, 2) array with n from the rank, {rank:,}, to "
            f"{_MOST_DENSE:,}; got shape {locations.shape}. Use a coarser grid or basis."
        )
    distance = np.maximum(pdist(index.geometry.points(*locations.T)) / scale, 1e-12)
    correlation = 2 ** (1 - smoothness) / gamma(smoothness) * distance**smoothness
    field = squareform(correlation * kv(smoothness, distance)) + np.eye(len(locations))
    values, vectors = eigh(field, subset_by_index=(len(field) - rank, len(field) - 1))
    loadings = np.linalg.lstsq(index.design(*locations.T)[0].toarray(), vectors, rcond=1e-10)[0]
    return (loadings * np.maximum(values, 0)) @ loadings.T
