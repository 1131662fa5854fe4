"""This module averages a fine target's covariates over the data's coarse cells.

With ``footprint="cell"`` each value is a mean over its cell, so its trend must be made of the
covariates' means over that cell. Here a *cell* is the data's, and a *pixel* is the fine target's.
A pixel belongs to the cell that holds its centre, and counts by its area.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrbk._support import withheld_warnings
from xrbk.blocks.graph import Graph
from xrbk.chain.observations import Observations, read
from xrbk.chain.settings import Settings
from xrbk.field.batch import AREA, EDGES, Batch, X, Y
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.reading.conventions import as_dataset
from xrbk.io.reading.variables import numeric
from xrbk.jobs.average import cell_areas
from xrbk.raster.cell_axes import Axis, axes_of

# A cell gets a mean if pixels with a value cover this much of what they cover in the median cell.
# Set by judgement.
_LEAST_COVERED = 0.5


def with_cell_means(
    data: xr.Dataset, var: Hashable, settings: Settings, fine: object
) -> xr.Dataset:
    """Return the data with the cells' means of those covariates that ``fine`` holds.

    Cells that it does not cover keep the data's own covariate, if there is one. Without
    ``footprint=``, or if ``fine`` is no target, the data are returned as they are.
    """
    if not settings.footprint or not isinstance(fine, xr.Dataset | xr.DataArray):
        return data
    target = as_dataset(fine, "target")
    with withheld_warnings():  # the reading that follows gives them
        observations = read(data, var, replace(settings, covariates=None))
    frame = observations.spec.frame
    for name in map(str, settings.covariate_terms):
        if name not in target.variables or name in (frame.x, frame.y):
            continue
        if name in data.variables:
            coarse = numeric(data, name, "covariates=")
            means = _cell_means(observations, target, name, coarse.attrs.get("units"))
            means = means.fillna(coarse).assign_attrs(means.attrs)
        else:
            means = _cell_means(observations, target, name, None)
        data = data.drop_vars([name], errors="ignore").assign({name: means})
    return data


def _cell_means(
    observations: Observations, fine: xr.Dataset, name: str, units: str | None
) -> xr.DataArray:
    """Return one covariate's mean over each cell, in these units. Poorly covered cells are NaN."""
    spec = observations.spec
    slice_dims = [dim for dim in observations.slices.dims if dim in fine[name].dims]
    slices = Slices.of(observations.data, slice_dims)
    target = Target.of(fine, spec.frame, spec.spherical, {name: units}, slices)
    pixels = target.source({AREA: cell_areas(target, spec.spherical)})
    edges = [observations.variables[role].values for role in EDGES]
    x_axis, y_axis = axes_of(edges, spec.spherical)

    graph = Graph()
    sums_by_slice = graph.run(pixels.scan(graph, partial(_sums_by_cell, x_axis, y_axis, name)))
    sums = np.array([slice_sums.toarray() for slice_sums in sums_by_slice])  # (slice, 2, cell)
    pixel_area = sums[:, 0]
    integral = sums[:, 1]
    if not pixel_area.any():
        raise ValueError(f"The target's {name!r} has no values over the data's cells. Check both.")

    # The two areas are known only up to a constant, so their ratio is judged against its median.
    coverage = pixel_area / np.outer(y_axis.areas, x_axis.areas).ravel()
    is_covered = coverage >= _LEAST_COVERED * np.median(coverage[pixel_area > 0])
    means = np.divide(integral, pixel_area, out=np.full(integral.shape, np.nan), where=is_covered)

    means = means.reshape(*slices.shape, y_axis.size, x_axis.size)
    dims = (*slice_dims, *observations.variables[Y].dims, *observations.variables[X].dims)
    units = units or fine[name].attrs.get("units")
    return xr.DataArray(means, dims=dims, attrs={"units": units} if units else {})


def _sums_by_cell(x_axis: Axis, y_axis: Axis, name: str, pixels: Batch) -> sp.csr_array:
    """Return Σ area and Σ area × covariate over a batch's pixels, as a sparse (2, cell) array."""
    column = x_axis.cell(pixels[X])
    row = y_axis.cell(pixels[Y])
    inside = pixels.usable & (column >= 0) & (row >= 0)
    cell = (row * x_axis.size + column)[inside]
    area = pixels[AREA][inside]
    # A sparse array adds up the entries that have the same indices.
    entries = np.append(area, area * pixels[name][inside])
    indices = (np.repeat([0, 1], len(cell)), np.tile(cell, 2))
    return sp.csr_array((entries, indices), (2, x_axis.size * y_axis.size))
