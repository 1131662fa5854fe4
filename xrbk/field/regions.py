"""Means over regions, with errors that allow for the correlation between their cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.batch import AREA, REGION, Batch, X, Y
from xrbk.field.grouped import Grouped
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Field, Normal
from xrbk.field.terms import Terms

_REGIONS_PER_SOLVE = 64
# The last columns of a region's sums. Before them come the weights on the error of [1, X].
_MEAN, _FINE, _USED, _AREA = range(-4, 0)


class RegionalMeans(NamedTuple):
    labels: Array
    covered: Array
    mean: Array
    spread: Array  # the variances, or the covariance matrix


def labelled_cells(batch: Batch) -> Batch:
    if (batch[AREA] < 0).any():
        raise ValueError("area= has negative values. Give sizes, or NaN to leave a cell out.")
    return batch.subset(np.isfinite(batch[REGION]) & (batch[AREA] > 0))


def sum_linear(terms: Terms, batch: Batch, basis: BasisFunctions) -> Grouped:
    """Sums that need no fit, for a map that is linear in the weights with one variance of δ."""
    batch = labelled_cells(batch)
    return _sums(terms, basis, batch, 1.0, terms.offset(batch), 1.0)


def sum_unfitted(batch: Batch) -> Grouped:
    """The areas alone, for a slice with too few observations to predict any cell."""
    batch = labelled_cells(batch)
    extra = np.column_stack([np.zeros(batch.size), batch[AREA]])
    return Grouped.of(batch[REGION], sp.csr_array((batch.size, 1)), extra)


def sum_fitted(field: Field, batch: Batch, normal: Normal, on_global: Array | float) -> Grouped:
    """Sums over labelled cells for any field, whose global error counts ``on_global`` times."""
    mean = field.predictive.moments(normal.mean, normal.se)[0]
    return _sums(field.terms, field.basis, batch, on_global, mean, normal.fine)


def _sums(
    terms: Terms,
    basis: BasisFunctions,
    batch: Batch,
    on_error: Array | float,
    mean: Array | float,
    fine: Array | float,
) -> Grouped:
    design, covered = basis.index.design(batch[X], batch[Y], batch.usable)
    area, ones = batch[AREA], np.ones(batch.size)
    trend = np.vstack([ones, terms.columns(basis.geometry, batch)]) * on_error
    rows = np.where(covered, np.vstack([trend, mean * ones, fine * area, ones]), 0.0)
    extra = np.vstack([rows * area, area])
    return Grouped.of(batch[REGION], design, extra.T, np.nan_to_num(on_error * area))


def unfitted_means(sums: Grouped, joint: bool) -> RegionalMeans:
    count, covered = len(sums.labels), sums.extra[:, _USED] / sums.extra[:, _AREA]
    return RegionalMeans(
        sums.labels, covered, np.full(count, np.nan), np.full((count,) * (1 + joint), np.nan)
    )


def regional_means(
    field: Field,
    solution: Solution,
    sums: Grouped,
    joint: bool,
    linear: bool,
    shares: Sequence[tuple[Array, Array]],
) -> RegionalMeans:
    """Turn the regions' sums into means and their variances.

    ``linear`` says that the sums are from `sum_linear`. ``shares`` are labelled covariances that
    components add.
    """
    posterior, rank, extra = field.posterior, field.basis.rank, sums.extra
    trend = extra[:, :_MEAN] - np.outer(extra[:, 0], np.append(0.0, posterior.shift))
    mean, fine = extra[:, _MEAN], extra[:, _FINE]
    if linear:
        mean = mean + sums.design @ posterior.mean[:rank] + trend @ posterior.mean[rank:]
        fine = fine * posterior.fine_variance
    design = sums.design.multiply(np.arange(rank) < field.spans[-1].stop).tocsr()
    from_trend = design @ posterior.loadings[:rank] + trend @ posterior.loadings[rank:]
    spread = (
        np.diag(fine) + from_trend @ from_trend.T if joint else fine + (from_trend**2).sum(axis=1)
    )
    for start in range(0, len(mean), _REGIONS_PER_SOLVE):
        some = slice(start, start + _REGIONS_PER_SOLVE)
        whitened = solution.root.whiten(design[some].toarray().T)
        if joint:
            spread[:, some] += solution.scale * (design @ solution.root.colour(whitened))
        else:
            spread[some] += solution.scale * np.einsum("kr,kr->r", whitened, whitened)
    for labels, share in shares:
        at = np.searchsorted(sums.labels, labels)
        spread[np.ix_(at, at) if joint else at] += share
    with np.errstate(divide="ignore"):
        inverse = np.where(extra[:, _USED] > 0, 1 / extra[:, _USED], np.nan)
    spread *= np.outer(inverse, inverse) if joint else inverse**2
    return RegionalMeans(sums.labels, extra[:, _USED] / extra[:, _AREA], mean * inverse, spread)
