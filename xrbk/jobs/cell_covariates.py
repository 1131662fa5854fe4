"""Covariates that a fine target has, averaged over the data's cells."""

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
from xrbk.raster.refining import Axis, axes_of

_LEAST_COVERED = 0.5  # of what the target has in a typical cell


def with_cell_means(
    data: xr.Dataset, var: Hashable, settings: Settings, fine: object
) -> xr.Dataset:
    """With ``footprint=``, the data with the means of the covariates that ``fine`` holds.

    Cells that it does not cover keep the data's own covariate, if there is one.
    """
    if not settings.footprint or not isinstance(fine, xr.Dataset | xr.DataArray):
        return data
    target = as_dataset(fine, "target")
    with withheld_warnings():  # the reading that follows gives them
        bare = read(data, var, replace(settings, covariates=None))
    frame = bare.spec.frame
    for name in map(str, settings.terms):
        if name in target.variables and name not in (frame.x, frame.y):
            own = numeric(data, name, "covariates=") if name in data.variables else None
            means = _means(bare, target, name, None if own is None else own.attrs.get("units"))
            if own is not None:
                means = means.fillna(own).assign_attrs(means.attrs)
            data = data.drop_vars([name], errors="ignore").assign({name: means})
    return data


def _means(bare: Observations, fine: xr.Dataset, name: str, units: str | None) -> xr.DataArray:
    spec, shared = bare.spec, [dim for dim in bare.slices.dims if dim in fine[name].dims]
    slices = Slices.of(bare.data, shared)
    target = Target.of(fine, spec.frame, spec.spherical, {name: units}, slices)
    source = target.source({AREA: cell_areas(target, spec.spherical)})
    across, down = axes_of([bare.variables[role].values for role in EDGES], spec.spherical)
    graph = Graph()
    totals = graph.run(source.scan(graph, partial(_sums, across, down, name)))
    area, total = np.array([each.toarray() for each in totals]).swapaxes(0, 1)
    if not area.any():
        raise ValueError(f"The target's {name!r} has no values over the data's cells. Check both.")
    share = area / np.outer(down.sizes, across.sizes).ravel()
    covered = share >= _LEAST_COVERED * np.median(share[area > 0])
    means = np.divide(total, area, out=np.full(area.shape, np.nan), where=covered)
    dims = (*shared, *bare.variables[Y].dims, *bare.variables[X].dims)
    stated = units or fine[name].attrs.get("units")
    shaped = means.reshape(*slices.shape, down.size, across.size)
    return xr.DataArray(shaped, dims=dims, attrs={"units": stated} if stated else {})


def _sums(across: Axis, down: Axis, name: str, batch: Batch) -> sp.csr_array:
    """For each cell, the area of the target's pixels in it, and that times the covariate."""
    column, row = across.cell(batch[X]), down.cell(batch[Y])
    inside = batch.usable & (column >= 0) & (row >= 0)
    cell, area = (row * across.size + column)[inside], batch[AREA][inside]
    places = np.repeat([0, 1], len(cell)), np.tile(cell, 2)
    shape = 2, across.size * down.size
    return sp.csr_array((np.append(area, area * batch[name][inside]), places), shape)
