"""This module keeps the cells' means within ``bounds=``.

A bounded value is a clipped normal, and clipping alone would add mass beside a floor. So each
observed cell's normals get one shift, which solves

    the mean over the cell of E clip(N + shift) = the cell's value.

A cell whose value is a bound lies on it everywhere, with no error. For a grid the mean is over the
pieces of all the target's pixels in the cell, whichever chunk holds them. For points it is over a
small lattice in the cell. A pixel of several pieces gets the clipped normal with their mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.components.cells.pixels import Selection, Weights
from xrbk.components.cells.unbounded import Kriging, Points
from xrbk.field.transforms import Bounds, Predictive
from xrbk.raster.area_to_point import on_grid
from xrbk.raster.cell_axes import repeated
from xrbk.raster.keeping_means import shifted_to_means

# These were set by judgement.
_LATTICE = (np.arange(4) + 0.5) / 4  # the points along each axis that stand for a cell
_CELLS_AT_ONCE = 2**15  # whose lattices are held together


def values_to_keep(values: da.Array, level: Array, scale: Array, bounds: Bounds) -> da.Array:
    """Return (value - level) / scale, which is infinite on a bound so that no rounding moves it."""
    low, high = bounds
    standardised = (values - level) / scale
    if low is not None:
        standardised = da.where(values <= low, -np.inf, standardised)
    if high is not None:
        standardised = da.where(values >= high, np.inf, standardised)
    return standardised.astype(np.float32)


class _Cut(NamedTuple):
    """These are the pieces, along one axis, of all the cells that a batch's pixels touch."""

    pieces: Array  # their indices in the chunk's tiling
    weights: Weights
    cells: Array  # in the box
    areas: Array
    mixing: sp.csr_array  # (pixel, piece)

    @classmethod
    def of(cls, selection: Selection) -> _Cut:
        """Return the pieces for a batch's pixels."""
        weights = selection.strip.tiling_weights
        assert weights is not None
        cells = weights.start.astype(int)
        middles = (weights.start + weights.stop) / 2
        first = np.searchsorted(middles, selection.weights.start)
        pixels, steps = repeated(np.searchsorted(middles, selection.weights.stop) - first)
        own_pieces = first[pixels] + steps
        index = np.flatnonzero(np.isin(cells, cells[own_pieces]))
        weights = weights.take(index)
        areas = selection.strip.side.axis.cut(weights.start, weights.stop).areas
        chosen = np.searchsorted(index, own_pieces)
        shares = areas[chosen] / np.bincount(pixels, areas[chosen])[pixels]
        mixing = sp.csr_array((shares, (pixels, chosen)), (len(first), len(index)))
        return cls(index, weights, cells[index], areas, mixing)


class Keeper(NamedTuple):
    """A keeper turns one slice's normals over a box into those that keep the cells' means."""

    kriging: Kriging
    predictive: Predictive
    level: float
    scale: float
    values: Array  # (row, column) over the box: NaN if missing, and infinite on a bound
    # Σ slope × covariate at the pieces of the chunk's tilings, or NaN. None without covariates.
    effects: Array | None

    @classmethod
    def of(
        cls, kriging: Kriging, predictive: Predictive, scaling: Array, effects: Array | None
    ) -> Keeper | None:
        """Return the keeper, or None if there are no values to keep."""
        to_keep = kriging.patch.to_keep
        if to_keep is None:
            return None
        level, scale = scaling[:2]
        return cls(kriging, predictive, level, scale, level + (scale or 1) * to_keep, effects)

    def over_pixels(
        self, selections: Sequence[Selection], mean: Array, se: Array
    ) -> tuple[Array, Array]:
        """Return the normals (row, column) of a batch's pixels, given those without bounds."""
        columns, rows = map(_Cut.of, selections)
        piece_mean, piece_se, unclipped_se = self._over_pieces(columns, rows)
        is_cut = np.add.outer(*(np.diff(cut.mixing.indptr) > 1 for cut in (rows, columns)))
        is_redone = is_cut | selections[1].weights.is_cap[:, None]

        def mixed(of_pieces: Array) -> Array:
            return on_grid(of_pieces, rows.mixing, columns.mixing)

        kept_mean = mixed(piece_mean)
        kept_se = mixed(piece_se)
        if not is_redone.any():
            return kept_mean, kept_se
        clipped_mean, clipped_se = self.predictive.moments(piece_mean, piece_se)
        goals = mixed(clipped_mean)
        # Rounding must not lift a pixel off the bound that all its pieces lie on.
        low, high = self.predictive.limits
        goals[mixed(clipped_mean > low) == 0] = low
        goals[mixed(clipped_mean < high) == 0] = high
        # A pole has one value, unless its cell lies on a bound.
        is_cap = selections[1].weights.is_cap[:, None] & (goals > low) & (goals < high)
        goals = np.where(is_cap & (mean > low) & (mean < high), mean, goals)
        spread = se * mixed(clipped_se) / np.maximum(mixed(unclipped_se), np.finfo(float).tiny)
        kept_mean[is_redone], kept_se[is_redone] = self._normals_with(
            goals[is_redone], spread[is_redone], se[is_redone]
        )
        return kept_mean, kept_se

    def _over_pieces(self, columns: _Cut, rows: _Cut) -> tuple[Array, Array, Array]:
        """Return the pieces' shifted means and standard errors, and the errors without bounds."""
        residual, variance = self.kriging.over_pixels(columns.weights, rows.weights)
        mean = self.level + self.scale * residual
        se = self.scale * np.sqrt(variance)
        cell_rows, row_groups = np.unique(rows.cells, return_inverse=True)
        cell_columns, column_groups = np.unique(columns.cells, return_inverse=True)
        groups = np.add.outer(row_groups * len(cell_columns), column_groups).ravel()
        goals = self.values[np.ix_(cell_rows, cell_columns)].ravel()
        areas = np.outer(rows.areas, columns.areas).ravel()
        if self.effects is not None:
            mean += self.effects[np.ix_(rows.pieces, columns.pieces)]
        complete = _completed(mean.ravel(), areas, groups, goals, self.level)
        limits = self.predictive.limits
        kept_mean, kept_se = shifted_to_means(complete, se.ravel(), areas, groups, goals, limits)
        return kept_mean.reshape(se.shape), kept_se.reshape(se.shape), se

    def _normals_with(self, goals: Array, spread: Array, most_se: Array) -> tuple[Array, Array]:
        """Return normals that, when clipped, have these means and about this spread."""
        each = np.arange(len(goals))
        ones = np.ones(len(goals))
        mean, se = shifted_to_means(goals, spread, ones, each, goals, self.predictive.limits)
        # Clipping has narrowed them, which one correction mostly makes up for.
        _, found = self.predictive.moments(mean, se)
        widening = np.divide(spread, found, out=ones.copy(), where=found > 0)
        se = np.minimum(spread * widening, most_se)
        return shifted_to_means(goals, se, ones, each, goals, self.predictive.limits)

    def at_points(
        self, columns: Points, rows: Points, mean: Array, se: Array
    ) -> tuple[Array, Array]:
        """Return the normals at some points, given those without bounds."""
        width = self.values.shape[1]
        cells, groups = np.unique(rows.cells * width + columns.cells, return_inverse=True)
        parts = np.split(cells, range(_CELLS_AT_ONCE, len(cells), _CELLS_AT_ONCE))
        shifts = np.concatenate([self._shifts_of(*np.divmod(part, width)) for part in parts])
        # With no goals but the bounds, this only puts the points of such cells on them.
        goals = self.values.ravel()[cells]
        low, high = self.predictive.limits
        goals = np.where((goals <= low) | (goals >= high), goals, np.nan)
        return shifted_to_means(
            mean + shifts[groups], se, np.ones(len(se)), groups, goals, (low, high)
        )

    def _shifts_of(self, rows: Array, columns: Array) -> Array:
        """Return the shift of each of some cells, from a lattice of points in it."""
        down, across = (each.ravel() for each in np.meshgrid(_LATTICE, _LATTICE))
        groups = np.repeat(np.arange(len(rows)), len(down))
        residual, variance = self.kriging.at_points(
            Points(columns[groups], np.tile(across, len(rows))),
            Points(rows[groups], np.tile(down, len(rows))),
            np.zeros(len(groups), bool),
        )
        anomaly = residual - self.kriging.patch.residual[rows, columns][groups]
        goals = self.values[rows, columns]
        low, high = self.predictive.limits
        goals = np.where((goals > low) & (goals < high), goals, np.nan)
        mean = goals[groups] + self.scale * anomaly
        se = self.scale * np.sqrt(variance)
        shifted, _ = shifted_to_means(mean, se, np.ones(len(se)), groups, goals, (low, high))
        return np.nan_to_num((shifted - mean)[:: len(down)])


def _completed(mean: Array, areas: Array, groups: Array, goals: Array, level: float) -> Array:
    """Return the pieces' means, where those that lack a covariate take the rest of their goal."""
    is_missing = np.isnan(mean)
    if not is_missing.any():
        return mean
    goals = np.where(np.isfinite(goals), goals, level)
    known_total = np.bincount(groups, areas * np.where(is_missing, 0, mean), len(goals))
    rest = goals * np.bincount(groups, areas, len(goals)) - known_total
    missing_area = np.bincount(groups, areas * is_missing, len(goals))
    mean = mean.copy()
    mean[is_missing] = rest[groups[is_missing]] / missing_area[groups[is_missing]]
    return mean
