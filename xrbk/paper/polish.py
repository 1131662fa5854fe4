"""This module fits a trend to a grid by Tukey's median polish, without loading the grid at once.

The trend is additive, with an effect for each of the nx columns and each of the ny rows:

    value[row, column] = row effect + column effect + residual.

A *sweep* sets each row's effect to the median of that row less the column effects, and then does
the same for the columns. Missing values are ignored. The overall level is part of the effects.
"""

from __future__ import annotations

import dask.array as da
import numpy as np

from xrbk._support import Array
from xrbk.blocks.source import Source
from xrbk.field import transforms
from xrbk.field.batch import VALUE, X, Y
from xrbk.field.terms import Polish

# Sweeping stops after so many, or once a sweep changes the effects by this share of what the first
# one did. Both were set by judgement.
_MOST_SWEEPS = 10
_TOLERANCE = 0.01


def median_polish(source: Source, transform: str | None, spherical: bool) -> Polish:
    """Return the row and column effects of a grid's values, after any ``transform`` of them."""
    x = source.arrays[X]
    y = source.arrays[Y]
    # On a grid, one coordinate has the shape (1, n) and the other (n, 1).
    if (
        source.slices
        or x.ndim != 2
        or x.size * y.size != source.cells_per_slice
        or x.shape == y.shape
    ):
        raise ValueError(
            "trend='median_polish' needs a single grid with 1-D coordinates. For other data use "
            "trend='linear', or splines of the coordinates as covariates."
        )
    values = source.chunked(source.arrays[VALUE]).astype(float)
    if x.shape[0] != 1:
        values = values.T  # to the shape (ny, nx)
    values = values.map_blocks(
        lambda block: transforms.forward(transform, block), meta=np.empty((0, 0))
    )
    row_effects, column_effects = _sweep_until_settled(values)

    column_x = np.asarray(x, float).ravel()
    if spherical:
        column_x = np.unwrap(column_x, period=360)  # the grid may cross the date line
    row_y = np.asarray(y, float).ravel()
    period = 360.0 if spherical else None
    return Polish(*_ascending(column_x, column_effects), *_ascending(row_y, row_effects), period)


def _sweep_until_settled(values: da.Array) -> tuple[Array, Array]:
    """Return the row effects, (ny,), and the column effects, (nx,). An empty line's is NaN."""
    row_effects = np.zeros(values.shape[0])
    column_effects = np.zeros(values.shape[1])
    first_change = 0.0
    for _ in range(_MOST_SWEEPS):
        new_row_effects = _medians(values - np.nan_to_num(column_effects)[None, :], axis=1)
        new_column_effects = _medians(values - np.nan_to_num(new_row_effects)[:, None], axis=0)
        change = max(
            _change(row_effects, new_row_effects), _change(column_effects, new_column_effects)
        )
        row_effects = new_row_effects
        column_effects = new_column_effects
        if first_change == 0:
            first_change = change
        if change <= _TOLERANCE * first_change:
            break
    return row_effects, column_effects


def _medians(values: da.Array, axis: int) -> Array:
    """Compute the medians along an axis. This reads the grid once, in strips that span it."""
    strips = values.rechunk({axis: -1})
    return da.map_blocks(_median, strips, axis, drop_axis=axis, dtype=float).compute()


def _median(strip: Array, axis: int) -> Array:
    """Return the medians of a strip's finite values along an axis, or NaN where there are none."""
    return np.ma.median(np.ma.masked_invalid(strip), axis=axis).filled(np.nan)


def _change(old_effects: Array, new_effects: Array) -> float:
    """Return the range of the effects' changes, which ignores a shift common to them all."""
    return float(np.ptp(np.nan_to_num(new_effects - old_effects)))


def _ascending(places: Array, effects: Array) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the coordinates that have an effect, in ascending order, and those effects."""
    order = np.argsort(places)
    is_known = np.isfinite(places + effects)
    order = order[is_known[order]]
    if len(order) < 2:
        raise ValueError("trend='median_polish' needs values in at least two rows and columns.")
    return tuple(places[order].tolist()), tuple(effects[order].tolist())
