"""``variogram`` sets the data's own semivariances beside those that the model implies.

    empirical(h) = the mean of ½ (r_a - r_b)² over the pairs of observations about h apart

r is the value on the model's scale, less the fitted trend. Pairs come from a random sample of the
observations, so the cost beyond one pass does not depend on their number. The model's γ, from
`field.variogram`, is averaged over the same kind of pairs.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xrbk._support import Array, Labelled
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.chain.fit import Fit
from xrbk.chain.outliers import keys_of
from xrbk.chain.route import route_text
from xrbk.components.global_levels import Levels, levels_of
from xrbk.components.global_levels.describing import variogram_summary
from xrbk.components.grid import grid_of
from xrbk.components.grid.variogram import implied_variogram
from xrbk.field.batch import Batch, X, Y
from xrbk.field.sample import Sample
from xrbk.field.solving import as_used
from xrbk.field.terms import Terms
from xrbk.field.variogram import between_pairs, curve_of_tiles
from xrbk.io.reading.aligning import ONE_FIELD
from xrbk.jobs.residuals import fitted_data

# These were set by judgement.
_SAMPLE = 2000  # observations of a slice, which make two million pairs
_MOST_SLICES = 4  # that are pooled
_LAG_COUNT = 15
_LONGEST_LAG = 1 / 3  # of the diagonal of the data's box. Longer lags have few distinct pairs.
# The model's γ costs a solve for each *anchor*, a place that pairs start from.
_SOLVED_ENTRIES = 3_000_000  # the anchors times the rank
_LEAST_ANCHORS = 16


class _Pairs(NamedTuple):
    """These are pairs of observations: how far apart each is, and its semivariance."""

    lags: Array
    semivariances: Array


def variogram(fit: Fit, given: Labelled) -> xr.Dataset:
    """Return the empirical and the model's variogram along ``lag``, pooled over a few slices."""
    grid = grid_of(fit)
    _, _, source = fitted_data(fit, given)
    fittable = np.flatnonzero(fit.counts.fittable)
    if not len(fittable):
        raise ValueError(
            f"No slice of this model has enough values of {fit.spec.name!r} for a variogram. "
            "Select another."
        )
    positions = np.unique(fittable[np.linspace(0, len(fittable) - 1, _MOST_SLICES).astype(int)])
    graph = Graph()
    draw = partial(Sample.of, limit=_SAMPLE, rows=source.cells_per_slice)
    samples = graph.run(source.scan(graph, draw, slices=positions.tolist()))

    geometry = _geometry_of(fit)
    empirical = []
    modelled = []
    for position, sample in zip(positions.tolist(), samples, strict=True):
        # Each row drew a random number, its lot. In that order, the first rows are a sample too.
        batch = sample.batch.subset(np.argsort(sample.lots))
        if fit.rejected:  # the outliers that robust=True left out would swamp every lag
            batch = batch.subset(~np.isin(keys_of(batch), fit.rejected[position]))
        if batch.size < 2:
            continue
        if grid:
            slopes = grid.scalings[grid.positions[position], 2:]
            empirical.append(_empirical_pairs(fit.spec.terms, geometry, slopes, batch))
            continue
        levels = levels_of(fit).take([position], ONE_FIELD)
        if levels.posteriors.first is not None:
            slopes = levels.posteriors.first.mean[levels.basis.rank + 1 :]
            empirical.append(_empirical_pairs(fit.spec.terms, geometry, slopes, batch))
            modelled.append(_model_pairs(levels, batch))
    if not empirical:
        raise ValueError("These data have no two usable values. Pass the data that were fitted.")

    places = np.vstack([sample.places for sample in samples])
    diagonal = np.linalg.norm(np.ptp(geometry.points(*places.T), axis=0))
    edges = np.linspace(0, _LONGEST_LAG * diagonal, _LAG_COUNT + 1)
    counts, lags, semivariances = _binned(empirical, edges)
    if not counts.any():
        raise ValueError(
            "These data have no two values near enough to each other for a variogram. Pass the "
            "data that were fitted."
        )
    if grid:
        stated = np.mean([fit.spec.terms.noise.parts(sample.batch)[1].mean() for sample in samples])
        implied, nugget = implied_variogram(grid, lags, semivariances, float(stated))
        summary = {"nugget": nugget, "sill": np.inf, "range": np.inf}
    else:
        _, _, implied = _binned(modelled, edges)
        found = variogram_summary(levels_of(fit))
        summary = {"nugget": found.nugget, "sill": found.sill, "range": found.range}

    spec = fit.spec
    has_units = "units" in spec.attrs and not spec.terms.transform
    squared = {"units": f"({spec.attrs['units']})^2"} if has_units else {}
    table = xr.Dataset(
        {
            "empirical": ("lag", semivariances, squared),
            "model": ("lag", implied, squared),
            "pairs": ("lag", counts),
        },
        {
            "lag": ("lag", lags, {"units": spec.length_unit} if spec.length_unit else {}),
            "lag_from": ("lag", edges[:-1]),
            "lag_to": ("lag", edges[1:]),
        },
        {**summary, "xrbk_route": route_text(fit.route)},
    )
    return table.isel(lag=counts > 0)


def _distances(geometry: Geometry, batch: Batch, anchor_count: int) -> Array:
    """Return the distances from the first so many places to all, with NaN for a pair's repeat."""
    points = geometry.points(batch[X], batch[Y])
    distances = cdist(points[:anchor_count], points)
    return np.where(np.tri(anchor_count, batch.size) > 0, np.nan, distances)


def _geometry_of(fit: Fit) -> Geometry:
    """Return the geometry in which a fit measures distances."""
    if grid_of(fit):
        return GLOBE.geometry if fit.spec.spherical else Geometry()
    return levels_of(fit).basis.geometry


def _empirical_pairs(terms: Terms, geometry: Geometry, slopes: Array, batch: Batch) -> _Pairs:
    """Return half the squared difference of the detrended values, for all pairs of a batch."""
    *covariates, values = terms.columns(geometry, batch, response=True)
    residuals = values - slopes @ np.reshape(covariates, (len(slopes), batch.size))
    return _Pairs(
        _distances(geometry, batch, batch.size), (residuals[:, None] - residuals) ** 2 / 2
    )


def _model_pairs(levels: Levels, batch: Batch) -> _Pairs:
    """Return the model's γ for the pairs that start from as many places as can be afforded."""
    posterior = levels.posteriors.first
    assert posterior
    covariance = as_used(levels.estimation.covariances[0], posterior)
    anchor_count = min(max(_SOLVED_ENTRIES // levels.basis.rank, _LEAST_ANCHORS), batch.size)
    lags = _distances(levels.basis.geometry, batch, anchor_count)
    rise = between_pairs(levels.basis, covariance, batch[X], batch[Y], anchor_count)
    fine_variance = covariance.fine_variance
    if covariance.stages:
        fine_variance = covariance.stages[-1].fine_variance
        table = np.geomspace(covariance.stages[-1].spacing / 10, np.nanmax(lags) + 1e-300, 200)
        rise += np.interp(lags, table, curve_of_tiles(covariance, table))
    inverse_weight, error_variance = levels.spec.terms.noise.parts(batch)
    # An error that two observations share is not in their difference.
    noise = fine_variance * inverse_weight + error_variance - covariance.shared_variance
    return _Pairs(lags, rise + (noise[:anchor_count, None] + noise) / 2)


def _binned(slices: list[_Pairs], edges: Array) -> tuple[Array, Array, Array]:
    """Return the number of pairs between each two edges, their mean lag and their mean γ."""
    lags, semivariances = (np.concatenate(parts, axis=None) for parts in zip(*slices, strict=True))
    is_used = (lags < edges[-1]) & np.isfinite(semivariances)
    bins = np.searchsorted(edges, lags[is_used], "right") - 1
    counts, lag_totals, totals = (
        np.bincount(bins, weights, len(edges) - 1)
        for weights in (None, lags[is_used], semivariances[is_used])
    )
    with np.errstate(invalid="ignore"):
        return counts, lag_totals / counts, totals / counts
