"""Regional means."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xrbk._support import Array, warn
from xrbk.basis import tiling
from xrbk.basis.tiling import Tiling
from xrbk.blocks.graph import Graph
from xrbk.blocks.shuffle import Dealt, Delivery, deliver, pieces_of
from xrbk.blocks.source import Source
from xrbk.field.batch import AREA, REGION, Batch, X, Y
from xrbk.field.grouped import Grouped
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Field
from xrbk.field.regions import (
    RegionalMeans,
    regional_means,
    sum_fitted,
    sum_linear,
    sum_unfitted,
    unfitted_means,
)
from xrbk.field.tile import Tile
from xrbk.io import cf
from xrbk.io.reading import Target, on_cells
from xrbk.io.records import Fit
from xrbk.stages.fields import SliceTasks, global_field, needed_tiles, solution
from xrbk.stages.s8_predict import provenance

_MOST_JOINT_REGIONS = 10_000


def average(
    fit: Fit,
    where: Any,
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
    target = fit.spec.target(where, fit.slices)
    return means_over(fit, cells_of(fit, target, regions, area), joint, progress)


def cells_of(
    fit: Fit, target: Target, regions: xr.DataArray | None, area: xr.DataArray | None
) -> Source:
    labels = (
        xr.Variable((), 0)
        if regions is None
        else on_cells(regions, "regions", target.data, target.dims)
    )
    areas = (
        _cell_areas(target, fit.spec.spherical)
        if area is None
        else on_cells(area, "area", target.data, target.dims)
    )
    return target.source({REGION: labels, AREA: areas})


def means_over(fit: Fit, source: Source, joint: bool, progress: bool) -> xr.Dataset:
    spec, slices, graph = fit.spec, fit.slices, Graph()
    linear = fit.predictive.normal and not (fit.detail or fit.estimation.covariances[0].local)
    tasks = (
        _linear_tasks(fit, graph, source, joint)
        if linear
        else _fitted_tasks(fit, graph, source, joint)
    )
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


def _linear_tasks(fit: Fit, graph: Graph, source: Source, joint: bool) -> list[TaskRef]:
    """The sums over the target need no fit, so all slices can share them."""
    task = partial(sum_linear, fit.spec.terms)
    sums = source.scan(graph, task, fit.basis, slices=None if source.varies else [0])
    means = partial(_means, joint, True)
    return [
        graph.add(
            "xrbk-average",
            means,
            global_field(fit, graph, at),
            solution(fit, graph, at),
            sums[at * source.varies],
        )
        for at in range(fit.slices.count)
    ]


def _fitted_tasks(fit: Fit, graph: Graph, source: Source, joint: bool) -> list[TaskRef]:
    results = []
    for at, needed in enumerate(needed_tiles(fit, source)):
        tasks, shares = SliceTasks(fit, graph, at, needed), []
        parts = source.scan_with(graph, partial(_sums, len(tasks.all_needed)), at, tasks.by_chunk)
        sums = graph.total([graph.add("xrbk-pick", itemgetter(0), part) for part in parts])
        for stage, tiles in enumerate(tasks.all_needed):
            assert tasks.tiles
            dealt = [graph.add("xrbk-pick", itemgetter(1 + stage), part) for part in parts]
            # A tile needs the weights in its halo too, which may lie in a neighbour's chunks.
            near = [sorted(tiling.with_neighbours(own[stage]) & set(tiles)) for own in needed]
            weights = deliver(
                graph, list(zip(dealt, near, strict=True)), source.rows // source.chunk_count
            )
            shares += [
                graph.add(
                    "xrbk-tile-share", partial(_share, joint, make, tile), data, weights[tile]
                )
                for tile, (make, data) in tasks.tiles.factorised(stage, tiles).items()
            ]
        inputs = tasks.field, solution(fit, graph, at), sums, *shares
        results.append(graph.add("xrbk-average", partial(_means, joint, False), *inputs))
    return results


def _sums(stages: int, batch: Batch, field: Field | None) -> list[Any]:
    """A region's sums, then each stage's weights by tile."""
    if field is None:
        return [sum_unfitted(batch), *[Dealt({})] * stages]
    sums, loadings = sum_fitted(field, batch)
    dealt = [Dealt({}) for _ in field.stages]
    for (stage, points, weight), regions in loadings:
        u, v = Tiling(field.stages[stage].spacing).place(points.u, points.v)
        every = np.arange(len(u))
        for tile, at in tiling.by_tile(points.chart, u, v, tiling.HALO):
            dealt[stage].pieces[tile] = [tiling.rows_at(u, v, at, every, weight, regions)]
    return [sums, *dealt]


def _share(
    joint: bool, make: Callable[[Delivery], Tile], tile: int, data: Delivery, weights: Delivery
) -> tuple[Array, Array]:
    rows = np.vstack([np.empty((0, 4)), *pieces_of(weights, tile)])
    if not len(rows):
        return np.empty(0), np.empty((0,) * (1 + joint))
    labels, matrix = make(data).covariances(rows)
    return labels, matrix if joint else np.diag(matrix).copy()


def _means(
    joint: bool,
    linear: bool,
    field: Field | None,
    factor: Solution,
    sums: Grouped,
    *shares: tuple[Array, Array],
) -> RegionalMeans:
    count = len(sums.labels)
    if not count:
        raise ValueError("No cell has both a label in regions= and an area. Check the mask.")
    if joint and count > _MOST_JOINT_REGIONS:
        raise ValueError(
            f"covariance=True takes at most {_MOST_JOINT_REGIONS:,} regions, not {count:,}. "
            "Use fewer."
        )
    if field is None:
        return unfitted_means(sums, joint)
    return regional_means(field, factor, sums, joint, linear, list(shares))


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
