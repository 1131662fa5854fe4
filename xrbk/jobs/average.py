"""``average`` gives the field's mean over each region, with its standard error.

    mean over R = Σ aᵢ zᵢ / Σ aᵢ        over the target's cells i in R, with the areas aᵢ

zᵢ is the field at the cell's centre, with its fine-scale variation but no measurement error. The
cells' errors are correlated, so the fit's own components work out the variance (see
`field.regions`). This module gives them each cell's region and area, and labels what they return.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Labelled, warn
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.components.grid import grid_of
from xrbk.field.batch import AREA, REGION, X, Y
from xrbk.field.regions import RegionalMeans
from xrbk.io.reading.aligning import Slices, Target, on_cells
from xrbk.jobs.labels import provenance

_ALL_COVERED = 1 - 1e-9  # a share of one, but for rounding


def average(
    fit: Fit,
    where: Labelled,
    regions: xr.DataArray | None,
    joint: bool,
    area: xr.DataArray | None,
    progress: bool,
) -> xr.Dataset:
    """Compute the regions' means now. With ``joint``, also give their errors' covariance matrix."""
    if fit.spec.terms.transform:
        raise ValueError(
            "The mean of a transformed field has no exact error. Average the draws of "
            "model.simulate() instead, or fit without transform=."
        )
    query = Query.of(fit.spec, fit.slices, where)
    cells = _cells(query.target, fit.spec.spherical, regions, area)
    means = fit.answers(query).means(cells, joint, "Averaging" if progress else None)
    # A slice without data has had its own warning.
    is_fitted = means.covered.any(axis=1) | (not means.covered.any())
    is_incomplete = (means.covered[is_fitted] < _ALL_COVERED).any(axis=0)  # in any slice
    if is_incomplete.any():
        beyond = "outside the grid, on a barrier" if grid_of(fit) else "outside the basis"
        warn(
            f"{np.sum(is_incomplete)} of {is_incomplete.size} regions have cells "
            f"{beyond} or without a covariate. Their means are over the rest; "
            "see 'covered'."
        )
    return _labelled_means(fit, query.target.slices, means, joint)


def _labelled_means(fit: Fit, slices: Slices, means: RegionalMeans, joint: bool) -> xr.Dataset:
    """Return means of the shape (slice, region) as a dataset over the slices' dims and regions.

    ``means.spread`` holds variances, or with ``joint`` covariances as (slice, region, region).
    """
    spec = fit.spec
    variance = np.diagonal(means.spread, axis1=1, axis2=2) if joint else means.spread
    mean = slices.label(means.mean, "region")
    se = slices.label(np.sqrt(variance), "region")
    covered = slices.label(means.covered, "region")
    variables = {
        spec.name: mean.assign_attrs(spec.attrs_of("", with_se=True), cell_methods="area: mean"),
        f"{spec.name}_se": se.assign_attrs(spec.attrs_of("_se", with_se=True)),
        "covered": covered.assign_attrs(long_name="share of the area used"),
    }
    labels = means.labels[0]  # every slice has the same regions
    if (labels == np.round(labels)).all():
        labels = labels.astype(int)
    result = xr.Dataset(variables, {"region": labels}, provenance(fit))
    if joint:
        result[f"{spec.name}_covariance"] = slices.label(means.spread, "region", "other_region")
        result = result.assign_coords(other_region=result["region"].values)
    return result


def _cells(
    target: Target, spherical: bool, regions: xr.DataArray | None, area: xr.DataArray | None
) -> Source:
    """Return the target's arrays with each cell's region and area. The default is one region."""
    if regions is None:
        labels = xr.Variable((), 0)
    else:
        labels = on_cells(regions, "regions", target.data, target.dims)
    if area is None:
        areas = cell_areas(target, spherical)
    else:
        areas = on_cells(area, "area", target.data, target.dims)
    return target.source({REGION: labels, AREA: areas})


def cell_areas(target: Target, spherical: bool) -> xr.Variable:
    """Return the areas of a target's cells, up to a constant. Scattered points count equally.

    On a grid with the indices i and j, the area is the Jacobian |∂x/∂i ∂y/∂j - ∂x/∂j ∂y/∂i|. For
    longitude and latitude that is multiplied by the cosine of the latitude, unless the model takes
    the degrees themselves for plane coordinates.
    """
    long_dims = [dim for dim, size in target.sizes.items() if size > 1]
    x = target.variables[X].astype(float)
    y = target.variables[Y].astype(float)
    on_globe = target.frame.degrees and (spherical or target.convert is not None)
    if len(long_dims) != 2:
        # A single row or column of a grid still has an axis of latitudes.
        has_latitude_axis = on_globe and bool(y.dims) and not set(x.dims) & set(y.dims)
        if has_latitude_axis:
            return np.cos(np.radians(y))  # type: ignore[return-value]
        return xr.Variable((), 1.0)

    if x.chunks is None and x.size < np.prod(list(target.sizes.values())):
        # The product of two axes is as large as the target, so it must stay lazy.
        chunks = dict(zip(target.dims, target.source().chunks, strict=True))
        x = x.chunk({dim: chunks[dim] for dim in x.dims})
        y = y.chunk({dim: chunks[dim] for dim in y.dims})
    i, j = long_dims
    dx_di = _step_along(x, i, is_longitude=on_globe)
    dx_dj = _step_along(x, j, is_longitude=on_globe)
    dy_di = _step_along(y, i, is_longitude=False)
    dy_dj = _step_along(y, j, is_longitude=False)
    areas = abs(dx_di * dy_dj - dx_dj * dy_di)
    return areas * np.cos(np.radians(y)) if on_globe else areas


def _step_along(coordinate: xr.Variable, dim: Hashable, is_longitude: bool) -> Any:
    """Return a coordinate's change from cell to cell: centred, but one-sided at the ends."""
    if dim not in coordinate.dims:
        return 0.0
    forward = coordinate.shift({dim: -1}) - coordinate
    if is_longitude:
        forward = (forward + 180) % 360 - 180  # the short way round
    backward = forward.shift({dim: 1})
    return (forward.fillna(backward) + backward.fillna(forward)) / 2
