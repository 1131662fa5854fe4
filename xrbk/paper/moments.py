"""This module estimates the covariance by the binned method of moments of Cressie and Johannesson.

The model with m basis functions is

    y = Xβ + Sη + δ + ε,    cov η = K,    cov δ = σδ²Vδ,    cov ε = Vε,

where Vδ and Vε are known and diagonal. The residuals from a least-squares trend are gathered in b
small bins of space. Their empirical covariance Σ̂, (b, b), has each bin's mean square on its
diagonal, and the products of the bins' means elsewhere. With a bar for a mean over each bin, the
(m, m) matrix K and the fine-scale variance σδ² minimise the Frobenius norm of

    Σ̂ - V̄ε - S̄KS̄' - σδ²V̄δ.

With S̄ = QR and an orthonormal Q, the solution is K = R⁻¹Q'(Σ̂ - V̄ε - σδ²V̄δ)QR⁻ᵀ. No (b, b) matrix is
ever formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.batch import Batch, X, Y
from xrbk.field.dense import nonzero_eigenpairs
from xrbk.field.grouped import Grouped
from xrbk.field.system import NotEnoughData, System
from xrbk.field.terms import Terms

BIN_WIDTH = 0.4  # in finest spacings of the knots, which gives about five bins for each knot
# The moments can give negative variances. These floors prevent that, and were set by judgement.
_EIGENVALUE_FLOOR = 1e-3  # for RKR', as a share of the mean variance of δ
_FINE_VARIANCE_FLOOR = 1e-6  # for the variance of δ, as a share of the residuals' mean square
_TINY_VARIANCE = 1e-200  # keeps σδ² positive even if all residuals are zero


@dataclass(frozen=True)
class Binner:
    """A Binner sums a batch of observations over bins, which are cubes of space.

    For each bin it sums the rows of S, and the columns [Vδ, Vε, 1, residual, residual²]. The sums
    of different batches add up.
    """

    terms: Terms  # the model's trend and noise
    to_residual: Array  # the weights on [1, X, y] - shift that give the least-squares residual
    shift: Array

    @classmethod
    def of(cls, terms: Terms, unweighted: System) -> Binner:
        """Make a binner for the residuals from the trend that unweighted sums give."""
        return cls(terms, unweighted.change[:, -1], unweighted.shift)

    def __call__(self, batch: Batch, basis: BasisFunctions) -> Grouped:
        """Return the sums for the batch's observations that the basis covers."""
        design, covered = basis.index.design(batch[X], batch[Y], batch.usable)
        batch = batch.subset(covered)
        columns = self.terms.columns(basis.geometry, batch, response=True)
        residual = self.to_residual[0] + self.to_residual[1:] @ (columns - self.shift[1:, None])
        v_delta, v_epsilon = self.terms.noise.parts(batch)
        summed = np.column_stack([v_delta, v_epsilon, np.ones(batch.size), residual, residual**2])
        return Grouped.of(_bin_labels(batch, basis), design.tocsr()[covered], summed)


def _bin_labels(batch: Batch, basis: BasisFunctions) -> Array:
    """Return an integer for the bin of each observation, which is the same in every batch."""
    width = BIN_WIDTH * min(basis.spacings)
    cubes = np.floor(basis.geometry.points(batch[X], batch[Y]) / width)
    # Counting from the first knot's cube keeps the three numbers small enough to pack into one.
    origin = np.floor(basis.levels[0].knots[0] / width)
    return (cubes - origin).astype(np.int64) @ [1, 2**20, 2**40]


def fit_moments(bins: Grouped) -> tuple[Array, float]:
    """Return K and σδ², from the sums that a `Binner` has made of all the data.

    The names follow the equations above. ``v_delta`` and ``v_epsilon`` are the (b,) diagonals.
    """
    counts = bins.extra[:, 2]
    v_delta, v_epsilon, _, mean, mean_square = (bins.extra / counts[:, None]).T
    mean_design = (sp.diags_array(1 / counts) @ bins.design).toarray()
    # An eigendecomposition stands in for QR, since it also works if S̄ is rank deficient.
    eigenvalues, eigenvectors = nonzero_eigenpairs(mean_design.T @ mean_design)
    if len(counts) <= len(eigenvalues):
        raise NotEnoughData(
            f"method='moments' needs more occupied bins than basis functions, and the data fill "
            f"{len(counts)}. Use a basis of lower rank, or method='reml'."
        )
    r_inverse = eigenvectors / np.sqrt(eigenvalues)
    q = mean_design @ r_inverse

    # Σ̂ - V̄ε is the outer product of the means, plus this diagonal.
    variance_within_bins = mean_square - mean**2 - v_epsilon
    # These are Q'(Σ̂ - V̄ε)Q and Q'V̄δQ.
    projected_moments = np.outer(mean @ q, mean @ q) + (q.T * variance_within_bins) @ q
    projected_v_delta = (q.T * v_delta) @ q

    # K fits whatever lies in the span of S̄. So σδ² is the slope in a regression of Σ̂ - V̄ε on V̄δ,
    # over the parts of them that lie outside that span.
    products = v_delta @ (mean_square - v_epsilon) - np.vdot(projected_moments, projected_v_delta)
    squares = v_delta @ v_delta - np.vdot(projected_v_delta, projected_v_delta)
    least_fine_variance = _FINE_VARIANCE_FLOOR * mean_square.mean() / v_delta.mean()
    fine_variance = max(products / squares, least_fine_variance, _TINY_VARIANCE)

    # What remains is RKR'. Lifting its small eigenvalues keeps K positive definite.
    variances, directions = np.linalg.eigh(projected_moments - fine_variance * projected_v_delta)
    least_variance = _EIGENVALUE_FLOOR * fine_variance * v_delta.mean()
    k_root = r_inverse @ directions * np.sqrt(np.maximum(variances, least_variance))
    return k_root @ k_root.T, float(fine_variance)
