"""This module turns each slice's own fit into a smooth field on one lattice of knots.

The first fit has several levels of basis functions, and a trend. The history needs one series of
numbers for each knot, so everything but the covariates is folded into the finest level:

    value at a knot = the knot's own weight + the coarser levels there + the constant.

The finest level's functions add up to one, so those values, taken as its weights, give nearly the
same field again. Each has the kriging variance at its knot, which the smoother treats as a known
error. The arrays made here are `HistoryState.knots`, of shape (position, 2, knot + covariate).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.kernels import passes
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.components.global_levels import Levels
from xrbk.field import transforms
from xrbk.field.batch import VALUE, Batch
from xrbk.field.covariance import Covariance
from xrbk.field.solving import posterior_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms

# The smoother weighs by one over the variance, which must not be zero. Both were set by judgement.
_LEAST_VARIANCE = 1e-6  # at a knot, as a share of the slice's largest
_VARIANCE_OF_A_CONSTANT = 1e-9  # as a share of the series' variance


def finest_level(basis: BasisFunctions) -> tuple[slice, Array]:
    """Return the finest level's span among the basis functions, and its knots."""
    level = int(np.argmin(basis.spacings))
    return basis.index.spans[level], basis.levels[level].knots


def knot_count(basis: BasisFunctions) -> int:
    """Return the number of knots in the finest level."""
    _, knots = finest_level(basis)
    return len(knots)


def evaluate(
    basis: BasisFunctions, terms: Terms, shift: Array, fields: Array, batch: Batch
) -> Array:
    """Return some smooth fields at a batch of places, as (field, place).

    Each row of ``fields`` has weights on the finest knots, a constant, and the covariates' slopes.
    """
    span, knots = finest_level(basis)
    weights = np.zeros((len(fields), basis.rank + 1 + len(shift)))
    weights[:, span] = fields[:, : len(knots)]
    weights[:, basis.rank :] = fields[:, len(knots) :]
    index = basis.index
    points = index.group_embedded(batch.embedded(index.geometry), batch.usable)
    columns = terms.columns(index.geometry, batch)
    return passes.predict(index.pattern, points, columns, np.array(shift), weights, None)


def kriged_at_knots(
    levels: Levels, shift: Array, empty: Array, variance_factors: Array
) -> da.Array:
    """Return, lazily, each slice's smooth field at the knots, or NaN where it is ``empty``.

    A slice's variances are multiplied by its entry of ``variance_factors``.
    """
    # All slices share one covariance, so that a slice of few observations cannot seem exact.
    covariance = replace(levels.estimation.covariances[0], rescale=False, locality=None)
    krige = partial(_krige_slice, levels.spec.terms, covariance, shift)
    width = knot_count(levels.basis) + len(shift)
    graph = Graph(tokenize(levels.token, "knots"))
    blocks = []
    by_slice = zip(empty, variance_factors, levels.reduction.sums.items, strict=True)
    for is_empty, factor, sums in by_slice:
        if is_empty:
            blocks.append(graph.add("xrbk-knots", np.full, (1, 2, width), np.nan))
        else:
            basis = graph.share(levels.basis)
            blocks.append(graph.add("xrbk-knots", krige, factor, basis, graph.share(sums)))
    return graph.array(blocks, ((1,) * len(blocks), (2,), (width,)), float)


def _krige_slice(
    terms: Terms,
    covariance: Covariance,
    shift: Array,
    variance_factor: float,
    basis: BasisFunctions,
    sums: Sums,
) -> Array:
    """Return one slice's block, (1, 2, knot + covariate), from its sums."""
    span, knots = finest_level(basis)
    index = basis.index
    # With errors for each observation, the sums hold σδ² fixed.
    covariance = covariance.scaled(variance_factor, with_fine_variance=not terms.noise.mixed)
    posterior = posterior_at(basis, terms, sums, covariance, True)
    assert posterior
    far = posterior.far
    weights = np.array([posterior.mean, far.mean if far else posterior.mean])
    coarser_weights = weights.copy()
    coarser_weights[:, span] = 0
    points = index.group(*index.geometry.coordinates(knots))
    # At their shift, the covariates add nothing.
    covariates = np.tile(shift, (len(knots), 1)).T.copy()
    at_knots = posterior.evaluate(index, points, covariates, coarser_weights, True)

    # The outermost knots may lie beyond a coarser level, and then copy their nearest neighbour.
    outside = np.isnan(at_knots[0])
    if outside.any():
        _, nearest = cKDTree(knots[~outside]).query(knots[outside])
        at_knots[:, outside] = at_knots[:, ~outside][:, nearest]

    values, tame_values = at_knots[:2] + weights[:, span]
    variance = at_knots[2]
    if far:
        intercept = far.mean[basis.rank]
        tame_values = np.clip(tame_values, intercept + far.lowest, intercept + far.highest)
        values += far.doubt * (tame_values - values)
        variance, _ = far.blended_variances(far.doubt, variance, posterior.fine_variance)
    variance = np.maximum(variance, _LEAST_VARIANCE * variance.max() + 1e-100)
    slopes = posterior.mean[basis.rank + 1 :]
    return np.array([[np.append(values, slopes), np.append(variance, 0 * slopes)]])


def constant_at_knots(
    levels: Levels, source: Source, series_positions: Array, empty: Array, covariate_count: int
) -> da.Array:
    """Return smooth fields that are just their series' mean, for too few places to krige from.

    All the variation is then left to the detail at the places.
    """
    count = knot_count(levels.basis)
    values = np.ma.masked_invalid(values_by_slice(levels, source))
    knots = np.zeros((source.count, 2, count + covariate_count))
    for positions in series_positions:
        series = values[positions]
        knots[positions, 0, :count] = series.mean() or 0
        knots[positions, 1, :count] = _VARIANCE_OF_A_CONSTANT * (series.var() or 1)
    knots[empty] = np.nan
    return da.from_array(knots, (1, -1, -1))


def values_by_slice(levels: Levels, source: Source) -> Array:
    """Read the transformed values at a few places, as (position, place)."""
    values = np.asarray(source.arrays[VALUE], float).reshape(source.count, -1)
    return transforms.forward(levels.spec.terms.transform, values)
