"""This module fits the grid model to exact pixels, which lie on its nodes.

S is then a selection, and the solve is that of ``fill``. The model's images are its result, with
the observed pixels put back and the covariates' effect taken out.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from xrbk._support import Array
from xrbk.blocks.keep import sharing_copies
from xrbk.blocks.windows import read_on_demand, rechunked_like
from xrbk.chain.fit import Purpose, SliceCounts
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.timeline import Timeline
from xrbk.components.grid.component import Grid
from xrbk.components.grid.gaps import planes_in_gaps
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.scene import Scene
from xrbk.field.transforms import forward
from xrbk.raster.floors import distances

# The distance to data sets only how far errors go together, so it is not measured beyond this.
_FURTHEST = 128  # pixels; set by judgement


@sharing_copies()
def fit_pixels(
    observations: Observations, settings: Settings, nodes: Nodes, times: Array | None = None
) -> tuple[Grid, SliceCounts]:
    """Survey and rehearse now, and return the component with the counts of the observations.

    ``times`` are those at which it will predict, if they are known.
    """
    if settings.robust and observations.spec.time:  # a model has its fill in place of each outlier
        observations = observations.without_spikes()
        settings = replace(settings, robust=False)
    filled = planes_in_gaps(observations, settings, Purpose(times=times), for_model=True)
    scene = Scene.of(observations)
    assert scene is not None
    scalings = np.array([[s.level, s.scale, *s.coefficients] for s in filled.scalings])

    # These are all over (*the slices' dims, y, x), in the same chunks.
    in_gaps = scene.as_observed(filled.planes)
    rechunk = read_on_demand if observations.spec.time else rechunked_like
    layers = [rechunk(array, in_gaps) for array in (scene.values, *scene.covariates)]  # type: ignore[arg-type]
    table = scalings.T.reshape(-1, *scene.slices_shape, 1, 1)
    lazy_table = da.from_array(table, (-1, *in_gaps.chunks[1:-2], 1, 1))
    axes = tuple(range(in_gaps.ndim))
    arguments = [in_gaps, axes, lazy_table, axes]
    for layer in layers:
        arguments += [layer, axes[1:]]
    standardise = partial(_standardised, scene.transform)
    meta = np.empty((0,) * in_gaps.ndim)
    planes = da.blockwise(standardise, axes, *arguments, align_arrays=False, meta=meta)

    is_observed = da.isfinite(sum(layers[1:], layers[0])).reshape(-1, *scene.shape)
    grid = Grid(
        nodes,
        planes.reshape(2, -1, *scene.shape),
        _distance_to_data(is_observed, nodes),
        scalings,
        shared_variances=np.zeros(len(scalings)),
        parameters=filled.parameters,
        in_time=_series_and_dates(observations),
    )
    if settings.smooth:
        filled.parameters.require_courses()
    if observations.spec.time:
        timeline = Timeline.of(observations, filled.counts.usable, filled.groups, settings.smooth)
        grid = replace(grid, timeline=timeline)
    return grid, filled.counts


def _standardised(
    transform: str | None, in_gaps: Array, table: Array, values: Array, *covariates: Array
) -> Array:
    """Return z and its standard error in one chunk, whether observed or filled."""
    level, scale, *coefficients = table
    is_observed = np.isfinite(values)
    planes = np.where(is_observed, 0.0, in_gaps)
    planes[0] += np.where(is_observed, forward(transform, values.astype(float)), 0) - level
    for coefficient, covariate in zip(coefficients, covariates, strict=True):
        planes[0] -= coefficient * covariate
    return planes / np.where(scale > 0, scale, 1)


def _distance_to_data(is_observed: da.Array, nodes: Nodes) -> da.Array:
    """Return each pixel's distance to its slice's data, up to `_FURTHEST`, as (slice, y, x)."""
    _, rows, columns = is_observed.shape
    depth = {0: 0, 1: min(_FURTHEST, rows), 2: min(_FURTHEST, columns)}
    boundary = {0: "none", 1: "none", 2: "periodic" if nodes.wraps else "none"}
    measure = partial(_distances_in_chunk, float(np.median(nodes.widths)))
    meta = np.empty((0, 0, 0), np.float32)
    return is_observed.map_overlap(measure, depth, boundary, meta=meta)


def _distances_in_chunk(width: float, is_observed: Array) -> Array:
    """Return the distances in each slice of a chunk."""
    return np.minimum([distances(image, width) for image in is_observed], np.float32(_FURTHEST))


def _series_and_dates(observations: Observations) -> Array | None:
    """Return the number of each slice's series and the rank of its time, or None without time=."""
    timing = observations.spec.time
    if timing is None:
        return None
    slices = observations.slices
    indices = np.indices(slices.shape).reshape(len(slices.shape), -1)
    axis = slices.dims.index(timing.dim)
    ranks = np.argsort(np.argsort(observations.times))[indices[axis]]
    indices[axis] = 0
    return np.column_stack([np.ravel_multi_index(tuple(indices), slices.shape), ranks])
