"""Tukey's median polish of a chunked grid."""

from __future__ import annotations

import dask.array as da
import numpy as np

from xrbk._support import Array
from xrbk.blocks.source import Source
from xrbk.field import transforms
from xrbk.field.batch import VALUE, X, Y
from xrbk.field.terms import Polish

_MOST_SWEEPS = 10


def median_polish(source: Source, transform: str | None, spherical: bool) -> Polish:
    """Each sweep reads the grid twice, in strips that span it."""
    x, y = source.arrays[X], source.arrays[Y]
    if source.slices or x.ndim != 2 or x.size * y.size != source.rows or x.shape == y.shape:
        raise ValueError(
            "trend='median_polish' needs a single grid with 1-D coordinates. For other data use "
            "trend='linear', or splines of the coordinates as covariates."
        )
    values = source.chunked(source.arrays[VALUE]).astype(float)
    values = values if x.shape[0] == 1 else values.T
    values = values.map_blocks(
        lambda block: transforms.forward(transform, block), meta=np.empty((0, 0))
    )
    effects = [np.zeros((1, x.size)), np.zeros((y.size, 1))]
    first_change = 0.0
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for axis in (1, 0):
            strips = (values - np.nan_to_num(effects[1 - axis])).rechunk({axis: -1})
            medians = da.map_blocks(_median, strips, axis, drop_axis=axis, dtype=float).compute()
            medians = medians.reshape(effects[axis].shape)
            moved = np.nan_to_num(medians - effects[axis])
            change, effects[axis] = max(change, float(np.ptp(moved))), medians
        first_change = first_change or change
        if change <= 0.01 * first_change:
            break
    along_x = np.asarray(x, float).ravel()
    along_x = np.unwrap(along_x, period=360) if spherical else along_x
    return Polish(
        *_ascending(along_x, effects[0]),
        *_ascending(np.asarray(y, float).ravel(), effects[1]),
        360.0 if spherical else None,
    )


def _median(strip: Array, axis: int) -> Array:
    return np.ma.median(np.ma.masked_invalid(strip), axis=axis).filled(np.nan)


def _ascending(places: Array, effects: Array) -> tuple[tuple[float, ...], tuple[float, ...]]:
    order = np.argsort(places)
    order = order[np.isfinite(places + effects.ravel())[order]]
    if len(order) < 2:
        raise ValueError("trend='median_polish' needs values in at least two rows and columns.")
    return tuple(places[order].tolist()), tuple(effects.ravel()[order].tolist())
