"""Regional means."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Labelled, warn
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.field.batch import AREA, REGION, X, Y
from xrbk.io.reading.aligning import Target, on_cells
from xrbk.jobs.labels import provenance


def average(
    fit: Fit,
    where: Labelled,
    regions: xr.DataArray | None,
    joint: bool,
    area: xr.DataArray | None,
    progress: bool,
) -> xr.Dataset:
    if fit.spec.terms.transform:
        raise ValueError(
            "The mean of a transformed field has no exact error. Average the draws of "
            "model.simulate() instead, or fit without transform=."
        )
    spec, query = fit.spec, Query.of(fit.spec, fit.slices, where)
    slices, cells = query.target.slices, _cells(fit, query.target, regions, area)
    label = "Averaging" if progress else None
    names, covered, mean, spread = fit.answers(query).means(cells, joint, label)
    if (covered < 1 - 1e-9).any():
        warn(
            f"{np.sum(covered.min(axis=0) < 1 - 1e-9)} of {names.shape[1]} regions have cells "
            "outside the basis or without a covariate. Their means are over the rest; "
            "see 'covered'."
        )
    name, attrs = spec.name, partial(spec.attrs_of, with_se=True)
    variance = np.diagonal(spread, axis1=1, axis2=2) if joint else spread
    whole_numbers = bool((names[0] == np.round(names[0])).all())
    out = xr.Dataset(
        {
            name: slices.label(mean, "region").assign_attrs(attrs(""), cell_methods="area: mean"),
            f"{name}_se": slices.label(np.sqrt(variance), "region").assign_attrs(attrs("_se")),
            "covered": slices.label(covered, "region").assign_attrs(
                long_name="share of the area used"
            ),
        },
        {"region": names[0].astype(int) if whole_numbers else names[0]},
        provenance(fit),
    )
    if joint:
        out[f"{name}_covariance"] = slices.label(spread, "region", "other_region")
        out = out.assign_coords(other_region=out["region"].values)
    return out


def _cells(
    fit: Fit, target: Target, regions: xr.DataArray | None, area: xr.DataArray | None
) -> Source:
    labels = (
        xr.Variable((), 0)
        if regions is None
        else on_cells(regions, "regions", target.data, target.dims)
    )
    areas = (
        cell_areas(target, fit.spec.spherical)
        if area is None
        else on_cells(area, "area", target.data, target.dims)
    )
    return target.source({REGION: labels, AREA: areas})


def cell_areas(target: Target, spherical: bool) -> xr.Variable:
    """The cells' areas up to a constant: the Jacobian of their positions by their indices."""
    dims = [dim for dim, size in target.sizes.items() if size > 1]
    x, y = (target.variables[role].astype(float) for role in (X, Y))
    degrees = target.frame.degrees and (spherical or target.convert is not None)
    if len(dims) != 2:
        gridded = degrees and bool(y.dims) and not set(x.dims) & set(y.dims)
        return np.cos(np.radians(y)) if gridded else xr.Variable((), 1.0)  # type: ignore[return-value]

    def step(values: xr.Variable, dim: Hashable, wraps: bool = False) -> Any:
        if dim not in values.dims:
            return 0.0
        ahead = values.shift({dim: -1}) - values
        ahead = (ahead + 180) % 360 - 180 if wraps else ahead
        behind = ahead.shift({dim: 1})
        return (ahead.fillna(behind) + behind.fillna(ahead)) / 2

    if x.chunks is None and x.size < np.prod(list(target.sizes.values())):
        # The product of two axes is as large as the target, so it must stay lazy.
        chunks = dict(zip(target.dims, target.source().chunks, strict=True))
        x, y = (axis.chunk({dim: chunks[dim] for dim in axis.dims}) for axis in (x, y))
    one, two = dims
    areas = abs(step(x, one, degrees) * step(y, two) - step(x, two, degrees) * step(y, one))
    return areas * np.cos(np.radians(y)) if degrees else areas
