"""Block kriging: means over regions, with errors that allow for correlation between their cells.

A region is a set of target cells i with areas wᵢ. With aᵢ the basis functions and xᵢ the trend's
columns at a cell, the region's total Σ wᵢyᵢ has the error variance

    σ²(Σ wᵢaᵢ)'M⁻¹(Σ wᵢaᵢ) + |(Σ wᵢ[aᵢ, xᵢ])'loadings|² + Σ wᵢ²σδ²

The terms come from the basis coefficients, the estimated trend and the independent fine-scale
variation δ; `posterior` has the symbols. Only sums over cells appear. So the ``sum_`` functions
reduce each batch of cells to sums by region, those are added up, and `regional_means` finishes.
"""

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

_MOST_JOINT_REGIONS = 10_000  # their covariance matrix then takes 800 MB
_REGIONS_PER_SOLVE = 64  # bounds the memory of the dense right-hand sides

# The columns of `Grouped.extra`. All but the last are sums over the cells that the basis covers.
_TREND = slice(None, -4)  # Σ w [1, x]
_TOTAL = -4  # Σ w × the predicted mean
_FINE_VARIANCE = -3  # Σ w² × the variance of δ
_COVERED_AREA = -2  # Σ w
_AREA = -1  # Σ w over all the cells


class RegionalMeans(NamedTuple):
    """The result for each region. Means are over its covered part, and NaN if there is none."""

    labels: Array
    covered: Array  # the share of the area that has a prediction
    mean: Array
    spread: Array  # the error variances as (regions,), or the covariances as (regions, regions)


def require_areas(batch: Batch) -> None:
    """Refuse cells with a negative area."""
    if (batch[AREA] < 0).any():
        raise ValueError("area= has negative values. Give sizes, or NaN to leave a cell out.")


def require_regions(count: int, joint: bool) -> None:
    """Refuse an average over no regions, or over too many for a covariance matrix."""
    if not count:
        raise ValueError("No cell has both a label in regions= and an area. Check the mask.")
    if joint and count > _MOST_JOINT_REGIONS:
        raise ValueError(
            f"covariance=True takes at most {_MOST_JOINT_REGIONS:,} regions, not {count:,}. "
            "Use fewer."
        )


def labelled_cells(batch: Batch) -> Batch:
    """Return the cells that belong to a region and have an area."""
    require_areas(batch)
    return batch.subset(np.isfinite(batch[REGION]) & (batch[AREA] > 0))


def sum_linear(terms: Terms, batch: Batch, basis: BasisFunctions) -> Grouped:
    """Sum a batch of cells without a fit, so that many fields can share the sums.

    This serves where the prediction is linear in the coefficients, and δ has one variance. The
    total then holds only the trend's fixed offset, and `regional_means` puts in the rest.
    """
    batch = labelled_cells(batch)
    offset = terms.offset(batch)
    return _sum_by_region(terms, basis, batch, error_factor=1.0, mean=offset, fine_variance=1.0)


def sum_unfitted(batch: Batch) -> Grouped:
    """Sum the areas alone, for a field that had too few observations to be fitted."""
    batch = labelled_cells(batch)
    covered_area = np.zeros(batch.size)
    areas = np.column_stack([covered_area, batch[AREA]])
    return Grouped.of(batch[REGION], sp.csr_array((batch.size, 1)), areas)


def sum_fitted(field: Field, batch: Batch, normal: Normal, on_global: Array | float) -> Grouped:
    """Sum a batch of `labelled_cells`, given the prediction ``normal`` at each.

    ``on_global`` is the factor with which the error of the trend and the basis enters each cell's
    error. It differs from one under local variance, or where tiles correct part of that error.
    """
    mean, _ = field.predictive.moments(normal.mean, normal.se)
    return _sum_by_region(field.terms, field.basis, batch, on_global, mean, normal.fine_variance)


def _sum_by_region(
    terms: Terms,
    basis: BasisFunctions,
    batch: Batch,
    error_factor: Array | float,
    mean: Array | float,
    fine_variance: Array | float,
) -> Grouped:
    """Form the area-weighted sums of S and of the columns that are listed above."""
    design, covered = basis.index.design(batch[X], batch[Y], batch.usable)
    area = batch[AREA]
    ones = np.ones(batch.size)
    trend = np.vstack([ones, terms.columns(basis.geometry, batch)]) * error_factor
    per_area = np.where(covered, np.vstack([trend, mean * ones, fine_variance * area, ones]), 0.0)
    columns = np.vstack([per_area * area, area]).T
    return Grouped.of(batch[REGION], design, columns, np.nan_to_num(error_factor * area))


def unfitted_means(sums: Grouped, joint: bool) -> RegionalMeans:
    """Return NaN for every region, in the shapes that `regional_means` would give."""
    count = len(sums.labels)
    covered = sums.extra[:, _COVERED_AREA] / sums.extra[:, _AREA]
    spread_shape = (count, count) if joint else (count,)
    return RegionalMeans(
        sums.labels, covered, np.full(count, np.nan), np.full(spread_shape, np.nan)
    )


def regional_means(
    field: Field,
    solution: Solution,
    sums: Grouped,
    joint: bool,
    linear: bool,
    shares: Sequence[tuple[Array, Array]],
) -> RegionalMeans:
    """Turn the regions' sums into means, with their variances or, if ``joint``, their covariances.

    ``linear`` says that the sums are from `sum_linear`. ``shares`` are further errors of the
    totals, such as a tile's: each is some regions' labels, and their variances or covariances.
    """
    posterior = field.posterior
    rank = field.basis.rank
    # The posterior's trend is on [1, x - shift].
    trend = sums.extra[:, _TREND]
    trend = trend - np.outer(trend[:, 0], np.append(0.0, posterior.shift))
    total = sums.extra[:, _TOTAL]
    fine_variance = sums.extra[:, _FINE_VARIANCE]
    if linear:
        total = total + sums.design @ posterior.mean[:rank] + trend @ posterior.mean[rank:]
        fine_variance = fine_variance * posterior.fine_variance

    spread = _errors_of_totals(field, solution, sums.design, trend, fine_variance, joint)
    for labels, share in shares:
        regions = np.searchsorted(sums.labels, labels)
        if joint:
            spread[np.ix_(regions, regions)] += share
        else:
            spread[regions] += share

    covered_area = sums.extra[:, _COVERED_AREA]
    with np.errstate(divide="ignore"):
        per_area = np.where(covered_area > 0, 1 / covered_area, np.nan)
    spread *= np.outer(per_area, per_area) if joint else per_area**2
    spread += field.covariance.shared_variance  # which no averaging lessens
    return RegionalMeans(sums.labels, covered_area / sums.extra[:, _AREA], total * per_area, spread)


def _errors_of_totals(
    field: Field,
    solution: Solution,
    design: sp.csr_array,
    trend: Array,
    fine_variance: Array,
    joint: bool,
) -> Array:
    """Evaluate the module's formula: the variances of the totals, or if ``joint`` the covariances.

    ``design`` and ``trend`` hold each region's summed rows of S and of the trend.
    """
    rank = field.basis.rank
    loadings = field.posterior.loadings
    # Under tiles the finest level of the basis is not part of the map.
    knot_in_map = np.arange(rank) < field.spans[-1].stop
    design = design.multiply(knot_in_map).tocsr()

    trend_errors = design @ loadings[:rank] + trend @ loadings[rank:]
    if joint:
        spread = np.diag(fine_variance) + trend_errors @ trend_errors.T
    else:
        spread = fine_variance + (trend_errors**2).sum(axis=1)

    for start in range(0, len(trend), _REGIONS_PER_SOLVE):
        regions = slice(start, start + _REGIONS_PER_SOLVE)
        whitened = solution.root.whiten(design[regions].toarray().T)
        if joint:
            spread[:, regions] += solution.scale * (design @ solution.root.colour(whitened))
        else:
            spread[regions] += solution.scale * np.einsum("kr,kr->r", whitened, whitened)
    return spread
