"""Regional means."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array, warn
from xrbk.blocks.graph import Graph
from xrbk.field.batch import AREA, REGION, X, Y
from xrbk.field.grouped import Grouped
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Field, regional_means, sum_regions
from xrbk.io import cf
from xrbk.io.reading import Target
from xrbk.io.records import Fit
from xrbk.io.variables import numeric
from xrbk.stages.s8_predict import fields, provenance, solutions

_MOST_JOINT_REGIONS = 10_000


def average(
    fit: Fit,
    where: Any,
    regions: xr.DataArray | None,
    joint: bool,
    area: xr.DataArray | None,
    progress: bool,
) -> xr.Dataset:
    spec, slices = fit.spec, fit.slices
    if spec.terms.transform:
        raise ValueError(
            "The mean of a transformed field has no exact error. Average the draws of "
            "model.simulate() instead, or fit without transform=."
        )
    target = spec.target(where, slices)
    labels = xr.Variable((), 0) if regions is None else _on_cells(regions, "regions", target)
    areas = _cell_areas(target, spec.spherical) if area is None else _on_cells(area, "area", target)
    source, graph = target.source({REGION: labels, AREA: areas}), Graph()
    varying = any(set(variable.dims) & set(slices.dims) for variable in target.variables.values())
    sums = source.scan(
        graph, partial(sum_regions, spec.terms), fit.basis, slices=None if varying else [0]
    )
    pairs = zip(fields(fit, graph), solutions(fit, graph), strict=True)
    tasks = [
        graph.add("xrbk-average", partial(_means, joint), *pair, sums[at * varying])
        for at, pair in enumerate(pairs)
    ]
    names, covered, mean, spread = map(
        np.array, zip(*graph.run(tasks, "Averaging" if progress else None), strict=True)
    )
    if (covered < 1 - 1e-9).any():
        warn(
            f"{np.sum(covered.min(axis=0) < 1 - 1e-9)} of {names.shape[1]} regions have cells "
            "outside the basis or without a covariate. Their means are over the rest; "
            "see 'covered'."
        )
    name, attrs = (
        spec.name,
        partial(cf.variable_attrs, spec.name, spec.attrs, with_se=True, transform=None),
    )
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


def _means(
    joint: bool, field: Field | None, solution: Solution, sums: Grouped
) -> tuple[Array, ...]:
    count = len(sums.labels)
    if not count:
        raise ValueError("No cell has both a label in regions= and an area. Check the mask.")
    if joint and count > _MOST_JOINT_REGIONS:
        raise ValueError(
            f"covariance=True takes at most {_MOST_JOINT_REGIONS:,} regions, not {count:,}. "
            "Use fewer."
        )
    covered = sums.extra[:, 0] / sums.extra[:, -1]
    if field is None:
        return sums.labels, covered, np.full(count, np.nan), np.full((count,) * (1 + joint), np.nan)
    return sums.labels, covered, *regional_means(field, solution, sums, joint)


def _on_cells(values: xr.DataArray, option: str, target: Target) -> xr.Variable:
    if not isinstance(values, xr.DataArray):
        raise TypeError(
            f"{option}= must be a DataArray on the target, not {type(values).__name__}."
        )
    if not set(values.dims) <= set(target.dims):
        raise ValueError(
            f"{option}= has dims {values.dims}, and the target {target.dims}. Give one value for "
            "each cell, as regionmask's mask() does."
        )
    if values.dtype.kind not in "fiub":
        raise ValueError(f"{option}= must be numeric, not {values.dtype}. Number the regions.")
    try:
        xr.align(values, target.data, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"{option}= has other coordinates than the target. Build it on the target, "
            "or use reindex_like()."
        ) from error
    return numeric(xr.Dataset({option: values.variable}), option, f"{option}=")


def _cell_areas(target: Target, spherical: bool) -> xr.Variable:
    """Up to a constant: the Jacobian of the cells' positions by their two indices."""
    dims = [dim for dim, size in target.sizes.items() if size > 1]
    x, y = (target.variables[role].astype(float) for role in (X, Y))
    degrees = target.frame.degrees and (spherical or target.convert is not None)
    if len(dims) != 2:
        gridded = degrees and bool(y.dims) and not set(x.dims) & set(y.dims)
        return np.cos(np.radians(y)) if gridded else xr.Variable((), 1.0)  # type: ignore[return-value]

    def step(values: xr.Variable, dim: Any, wraps: bool = False) -> Any:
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
