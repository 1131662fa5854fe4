"""The binned method of moments of Cressie and Johannesson, from sums over bins.

From least-squares residuals, Σ̂ has the bins' mean squares on its diagonal and the products of
their means elsewhere. S̄KS̄' + σδ²V̄δ + V̄ε is fitted to it in the Frobenius norm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.batch import Batch, X, Y
from xrbk.field.dense import range_of
from xrbk.field.grouped import Grouped
from xrbk.field.system import NotEnoughData, System
from xrbk.field.terms import Terms

BIN_WIDTH = 0.4  # in finest spacings, which gives about five bins for each knot
_EIGENVALUE_FLOOR = 1e-3  # as a share of the bins' noise


@dataclass(frozen=True)
class Binner:
    """Sums [S, Vδ, σε²Vε, 1, residual, residual²] over cubes of space."""

    terms: Terms
    residual: Array  # the weights on [1, X, y] - shift that give the least-squares residual
    shift: Array

    @classmethod
    def of(cls, terms: Terms, unweighted: System) -> Binner:
        return cls(terms, unweighted.change[:, -1], unweighted.shift)

    def __call__(self, batch: Batch, basis: BasisFunctions) -> Grouped:
        design, covered = basis.index.design(batch[X], batch[Y], batch.usable)
        batch = batch.subset(covered)
        columns = self.terms.columns(basis.geometry, batch, response=True)
        residual = self.residual[0] + self.residual[1:] @ (columns - self.shift[1:, None])
        extra = [*self.terms.noise.parts(batch), np.ones(batch.size), residual, residual**2]
        cubes = basis.geometry.points(batch[X], batch[Y]) / (BIN_WIDTH * min(basis.spacings))
        corner = np.floor(basis.levels[0].knots[0] / (BIN_WIDTH * min(basis.spacings)))
        labels = (np.floor(cubes) - corner).astype(np.int64) @ [1, 2**20, 2**40]
        return Grouped.of(labels, design.tocsr()[covered], np.column_stack(extra))


def fit_moments(bins: Grouped) -> tuple[Array, float]:
    """K and σδ²."""
    counts = bins.extra[:, 2]
    fine, measured, _, mean, square = (bins.extra / counts[:, None]).T
    design = (sp.diags_array(1 / counts) @ bins.design).toarray()
    values, vectors = range_of(design.T @ design)
    if len(counts) <= len(values):
        raise NotEnoughData(
            f"method='moments' needs more occupied bins than basis functions, and the data fill "
            f"{len(counts)}. Use a basis of lower rank, or method='reml'."
        )
    inverse = vectors / np.sqrt(values)  # R⁻¹
    span = design @ inverse  # Q
    within = square - mean**2 - measured
    signal = np.outer(mean @ span, mean @ span) + (span.T * within) @ span
    noise = (span.T * fine) @ span
    # The regression of Σ̂ on V̄ outside the span of S̄, without forming either.
    fine_variance = (fine @ (square - measured) - np.vdot(signal, noise)) / (
        fine @ fine - np.vdot(noise, noise)
    )
    fine_variance = max(fine_variance, 1e-6 * square.mean() / fine.mean(), 1e-200)
    strengths, directions = np.linalg.eigh(signal - fine_variance * noise)
    floor = _EIGENVALUE_FLOOR * fine_variance * fine.mean()
    root = inverse @ directions * np.sqrt(np.maximum(strengths, floor))
    return root @ root.T, float(fine_variance)
