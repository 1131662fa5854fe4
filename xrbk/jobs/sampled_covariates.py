"""This module samples, at the observations, a covariate that only a gridded target has.

A terrain model is the usual case. Numbers are interpolated bilinearly between the four pixels
around an observation, of which missing ones are left out. Classes take the nearest pixel's.

The result is lazy. One pass over the observations' coordinates finds which chunks of the grid each
of their chunks needs, and no other chunk of the grid is read for them.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import Array, warn, withheld_warnings
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Converter
from xrbk.chain.observations import read
from xrbk.chain.settings import Settings
from xrbk.field.batch import X, Y
from xrbk.io.reading import aligning
from xrbk.io.reading.aligning import ONE_FIELD, Target
from xrbk.io.reading.classes import holds_classes
from xrbk.io.reading.conventions import as_dataset
from xrbk.io.reading.coordinates import Frame, target_frame
from xrbk.io.reading.packing import LIMITS, PACKING, RASTER_CODES
from xrbk.io.reading.variables import numeric
from xrbk.jobs.cell_covariates import with_cell_means

# These describe how the grid was stored, and no longer hold for the sampled values.
_STALE_ATTRS = (*PACKING, *RASTER_CODES, *LIMITS)
# In pixels: between the one of a global grid, and the two if a column is missing.
_WIDEST_SEAM = 1.5


def with_covariates_of(
    target: object, data: xr.Dataset, var: Hashable, settings: Settings
) -> xr.Dataset:
    """Return the data with those covariates that only the ``target`` has, if it is one."""
    if settings.footprint:
        return with_cell_means(data, var, settings, target)
    if not isinstance(target, xr.Dataset | xr.DataArray):
        return data
    grid = as_dataset(target, "target")
    names = [term if isinstance(term, str) else term.name for term in settings.covariate_terms]
    lacking = [name for name in names if name in grid.variables and name not in data.variables]
    if not lacking:
        return data
    with withheld_warnings():  # the reading that follows gives them
        # Only the frame is wanted here, and the rows must stay as they are.
        plain = replace(settings, covariates=None, time=None, step=None, season=None, params=None)
        frame = read(data, var, replace(plain, per_slice=True)).spec.frame
    return data.assign({name: _sampled(grid, name, data, frame) for name in dict.fromkeys(lacking)})


@dataclass(frozen=True, eq=False)
class _Axis:
    """This is one axis of the grid."""

    centres: Array  # of the pixels, rising or falling
    is_longitude: bool

    def neighbours(self, places: Array, nearest_only: bool) -> list[tuple[Array, Array]]:
        """Return the pixel to either side of each place, each with its weight in [0, 1].

        A place beyond the outer edge of the outermost pixel has no weight at all.
        """
        centres = np.unwrap(self.centres, period=360) if self.is_longitude else self.centres
        order = np.argsort(centres)
        rising = centres[order]
        low = rising[0] - (rising[1] - rising[0]) / 2
        high = rising[-1] + (rising[-1] - rising[-2]) / 2
        if self.is_longitude:
            seam = rising[0] + 360 - rising[-1]
            if seam < _WIDEST_SEAM * np.diff(rising).max():
                # The grid circles the globe, so its first pixel comes again after its last.
                low = rising[0]
                high = low + 360
                if seam > 0:
                    order = np.append(order, order[0])
                    rising = np.append(rising, high)
            places = (places - low) % 360 + low
        is_inside = (places >= low) & (places <= high)
        position = np.interp(np.where(is_inside, places, low), rising, np.arange(len(rising)))
        before = np.minimum(position.astype(int), len(rising) - 2)
        share = position - before
        if nearest_only:
            share = np.round(share)
        return [(order[before], (1 - share) * is_inside), (order[before + 1], share * is_inside)]


class _Stencil(NamedTuple):
    """These are the four pixels around each of some places, and their weights, as (4, *places)."""

    rows: Array
    columns: Array
    weights: Array


def _stencil(
    across: _Axis, down: _Axis, convert: Converter | None, nearest_only: bool, x: Array, y: Array
) -> _Stencil:
    """Locate a chunk of the observations on the grid."""
    x, y = np.broadcast_arrays(*(convert(x, y) if convert else (x, y)))
    pairs = itertools.product(down.neighbours(y, nearest_only), across.neighbours(x, nearest_only))
    corners = [
        (row, column, row_weight * column_weight)
        for (row, row_weight), (column, column_weight) in pairs
    ]
    return _Stencil(*map(np.array, zip(*corners, strict=True)))


def _sampled(grid: xr.Dataset, name: str, data: xr.Dataset, frame: Frame) -> xr.DataArray:
    """Return one of the grid's variables at the data's places."""
    grid_frame, _ = target_frame(grid, frame)
    axes = aligning.coordinates(grid, grid_frame, False)
    grid_dims = (*axes[Y].dims, *axes[X].dims)
    is_grid = len(set(grid_dims)) == len(grid_dims) == 2 and min(axes[X].size, axes[Y].size) > 1
    if not is_grid or not set(grid_dims) <= set(grid[name].dims):
        raise ValueError(
            f"The data have no {name!r}, and it can be sampled from the target only if that is a "
            "grid with one coordinate along each axis. Add it to the data with assign()."
        )
    for dim in grid[name].dims:
        if dim not in grid_dims and dim not in data.dims:
            raise ValueError(
                f"The target's {name!r} varies along {dim!r}, which is not a dim of the data, so "
                f"it cannot be sampled. Select one position along that dim, or add {name!r} to "
                "the data with assign()."
            )
    is_text = grid[name].dtype.kind not in "fiub"
    variable = grid.variables[name] if is_text else numeric(grid, name, "covariates=")
    variable = variable.to_base_variable().transpose(..., *grid_dims)
    other_dims = variable.dims[:-2]
    pixels = variable.data if variable.chunks else da.from_array(variable.values, -1)
    pixels = pixels.rechunk(dict.fromkeys(range(len(other_dims)), -1))

    # With the two sides' roles swapped, this converts the data's coordinates to the grid's.
    places = Target.of(
        data[[frame.x, frame.y]].assign_coords(data.coords), grid_frame, False, {}, ONE_FIELD
    )
    source = places.source()
    x, y = da.broadcast_arrays(*(source.chunked(source.arrays[role]) for role in (X, Y)))
    across = _Axis(axes[X].values.astype(float), grid_frame.degrees)
    down = _Axis(axes[Y].values.astype(float), False)
    locate = partial(_stencil, across, down, places.convert, holds_classes(grid, name))
    values, outside_count = _gathered(pixels, x, y, locate, is_text)
    if outside_count:
        warn(
            f"{outside_count:,} places of the data lie outside the target, so they have no "
            f"{name!r} and are dropped. To use them, add {name!r} to the data, or widen the target."
        )
    attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE_ATTRS}
    attrs.pop("grid_mapping", None)
    labels = {dim: grid[dim] for dim in other_dims if dim in grid.xindexes}
    return xr.DataArray(values, labels, (*other_dims, *places.dims), attrs=attrs)


def _gathered(
    pixels: da.Array, x: da.Array, y: da.Array, locate: partial[_Stencil], is_text: bool
) -> tuple[da.Array, int]:
    """Return the lazy values at the places, and the number of places outside the grid."""
    row_starts, column_starts = (np.cumsum((0, *sizes))[:-1] for sizes in pixels.chunks[-2:])
    chunks = list(np.ndindex(x.numblocks))
    survey = Graph()
    find = partial(_chunks_needed, locate, row_starts, column_starts)
    needs = survey.run(
        [survey.add("xrbk-links", find, survey.chunk(x, at), survey.chunk(y, at)) for at in chunks]
    )

    graph = Graph(tokenize(pixels.name, x.name, y.name, locate))
    leading = (0,) * (pixels.ndim - 2)
    blocks = []
    for index, (needed, _) in zip(chunks, needs, strict=True):
        stencil = graph.add("xrbk-locate", locate, graph.chunk(x, index), graph.chunk(y, index))
        parts = [
            graph.add(
                "xrbk-sample",
                partial(_pixels_in_chunk, row_starts[row], column_starts[column]),
                stencil,
                graph.chunk(pixels, (*leading, row, column)),
            )
            for row, column in needed
        ]
        combine = partial(_interpolated, pixels.shape[:-2], is_text)
        blocks.append(graph.add("xrbk-sampled", combine, stencil, *parts))
    values = graph.array(blocks, (*pixels.chunks[:-2], *x.chunks), object if is_text else float)
    return values, sum(outside for _, outside in needs)


def _chunks_needed(
    locate: partial[_Stencil], row_starts: Array, column_starts: Array, x: Array, y: Array
) -> tuple[list[list[int]], int]:
    """Return the grid's chunks that some places need, and how many of the places lie outside."""
    stencil = locate(x, y)
    has_weight = stencil.weights > 0
    row_chunks = np.searchsorted(row_starts, stencil.rows[has_weight], "right") - 1
    column_chunks = np.searchsorted(column_starts, stencil.columns[has_weight], "right") - 1
    numbers = np.unique(row_chunks * len(column_starts) + column_chunks)
    is_outside = ~has_weight.any(axis=0) & np.isfinite(x + y)
    return np.column_stack(np.divmod(numbers, len(column_starts))).tolist(), int(is_outside.sum())


def _pixels_in_chunk(
    first_row: int, first_column: int, stencil: _Stencil, chunk: Array
) -> tuple[tuple[Array, ...], Array]:
    """Return which entries of a stencil lie in one chunk of the grid, and their values."""
    rows = stencil.rows - first_row
    columns = stencil.columns - first_column
    in_rows = (rows >= 0) & (rows < chunk.shape[-2])
    in_columns = (columns >= 0) & (columns < chunk.shape[-1])
    entries = np.nonzero(in_rows & in_columns & (stencil.weights > 0))
    return entries, chunk[..., rows[entries], columns[entries]]


def _interpolated(
    leading_shape: tuple[int, ...],
    is_text: bool,
    stencil: _Stencil,
    *parts: tuple[tuple[Array, ...], Array],
) -> Array:
    """Return the weighted mean of each place's pixels that have a value, or its one text."""
    place_shape = stencil.weights.shape[1:]
    if is_text:
        texts = np.full((*leading_shape, *place_shape), None, object)
        for entries, values in parts:
            at_places: tuple[Any, ...] = (..., *entries[1:])
            texts[at_places] = values
        return texts
    corners = np.full((*leading_shape, *stencil.weights.shape), np.nan)
    for entries, values in parts:
        at_corners: tuple[Any, ...] = (..., *entries)
        corners[at_corners] = values
    has_value = np.isfinite(corners)
    weights = stencil.weights * has_value
    with np.errstate(invalid="ignore"):
        total = (weights * np.where(has_value, corners, 0)).sum(axis=len(leading_shape))
        return total / weights.sum(axis=len(leading_shape))
