"""This module fits a model of cells' means on a grid.

    y = level + Σ slope × covariate + scale × residual

Each slice has its own level, slopes and scale, or with ``time=`` each series of slices. The
residual is known where a cell has a value, and the pyramid fills it elsewhere. A rehearsal, which
refines coarsened cells back to the given ones, says how rough the field is within a cell.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from xrbk._support import Array, warn
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.windows import gather
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.cells.bounded import values_to_keep
from xrbk.components.cells.component import Cells
from xrbk.components.global_levels import DeferredLevels
from xrbk.components.grid import (
    Scene,
    SliceSurvey,
    counts_of,
    planes_in_gaps,
    scalings_of,
    survey_scene,
    windows_at_gaps,
)
from xrbk.field.batch import EDGES, VALUE
from xrbk.field.sample import Sample
from xrbk.field.transforms import UNBOUNDED
from xrbk.raster.cell_axes import Axis, axes_of
from xrbk.raster.refining import Refinement

# The side, in cells, of the kept chunks and of the windows that are rehearsed, and the most such
# windows. Both were set by judgement.
_SIDE = 512
_MOST_WINDOWS = 8
_CELLS_TO_CHECK = 100_000  # a sample that shows whether covariates are collinear


def fit_cell_means(observations: Observations, settings: Settings, purpose: Purpose) -> Fit:
    """Take the covariates out of the cells' means, fill the gaps, and rehearse the refining."""
    observations = observations.copied(settings.label("Reading"))
    if settings.robust:
        observations = observations.without_spikes().copied(settings.label("Finding outliers"))
    scene = Scene.of(observations)
    assert scene is not None
    if scene.shape == (1, 1):
        raise ValueError(
            f"{observations.spec.name!r} has a single cell, which says nothing of how it varies "
            "within. Select at least two cells."
        )
    surveys = survey_scene(scene, observations, settings)[0]
    _require_independent_covariates(observations)
    scalings = np.array(
        [
            [scaling.level, scaling.scale, *scaling.coefficients]
            for scaling in scalings_of(observations, surveys)
        ]
    )
    planes = _residual_planes(observations, settings, scalings, surveys)
    planes = scene.as_observed(planes).reshape(len(planes), -1, *scene.shape)
    planes = keep(planes.rechunk((-1, 1, _SIDE, _SIDE)), settings.label("Filling cells"))

    # The slices have now shared what they could, so the model is of those times alone.
    spec = replace(observations.spec, time=None)
    edges = tuple(observations.variables[role].values for role in EDGES)
    cells = Cells(
        planes,
        edges=edges,
        scalings=scalings,
        refinement=_rehearse_refining(planes, surveys, scene, axes_of(edges, spec.spherical)),
        positions=tuple(range(len(scalings))),
        slices=observations.slices,
        coarse_fit=DeferredLevels.of(replace(observations, spec=spec), settings),
    )
    counts = counts_of(surveys)
    return Fit(spec, observations.slices, settings.bounds, counts, observations.origins, (cells,))


def _require_independent_covariates(observations: Observations) -> None:
    """Refuse a covariate that is constant over the observed cells, or follows from the others."""
    names = observations.terms.variables
    if not names:
        return
    source = observations.source
    draw = partial(Sample.of, limit=_CELLS_TO_CHECK, rows=source.cells_per_slice)
    cells = source.total(draw).batch
    columns = [np.ones(cells.size)]
    for name in names:
        centred = cells[name] - cells[name].mean()
        if not np.ptp(centred):
            raise ValueError(
                f"The trend term {name!r} does not vary over the observations. Leave it out."
            )
        columns.append(centred / centred.std())
        if np.linalg.matrix_rank(np.array(columns), rtol=1e-6) < len(columns):
            raise ValueError(
                f"The trend term {name!r} is collinear with the covariates before it over the "
                "observations. Leave one of them out."
            )


def _residual_planes(
    observations: Observations,
    settings: Settings,
    scalings: Array,
    surveys: Sequence[SliceSurvey],
) -> da.Array:
    """Return the planes of `Cells` without gaps, as (plane, *the source's dims)."""
    source = observations.source
    level, scale, *slopes = scalings.T.reshape(-1, *source.slices, 1, 1)
    scale = np.where(scale > 0, scale, 1)  # a constant slice has no scale, and no residual
    values = source.chunked(source.arrays[VALUE])
    residual = values - level
    for slope, name in zip(slopes, observations.terms.variables, strict=True):
        residual = residual - slope * source.arrays[name]
    residual = (residual / scale).astype(np.float32)
    planes = da.stack([residual, da.zeros_like(residual)])
    if sum(found.observed_counts.sum() for found in surveys) < residual.size:
        if 1 in residual.shape[-2:] and not observations.spec.time:
            raise ValueError(
                f"{observations.spec.name!r} is a single row or column of cells, whose gaps cannot "
                "be filled. Select at least two cells each way, or fill the gaps first."
            )
        with_gaps = observations.with_values(residual).with_terms(covariates=())
        for_residuals = replace(settings, bounds=UNBOUNDED, robust=False)
        filled = planes_in_gaps(with_gaps, for_residuals).planes
        planes = da.where(da.isfinite(residual), planes, filled.astype(np.float32))
    elif settings.season:
        warn(
            "With footprint='cell', season= serves only to fill missing cells, and there are none. "
            "Leave it out."
        )
    if settings.bounds == UNBOUNDED:
        return planes
    return da.concatenate([planes, values_to_keep(values, level, scale, settings.bounds)[None]])


def _rehearse_refining(
    planes: da.Array, surveys: Sequence[SliceSurvey], scene: Scene, axes: tuple[Axis, Axis]
) -> Refinement:
    """Rehearse on a few windows, which are spread as the observed cells are."""
    windows_in_slice = math.ceil(math.prod(scene.shape) / _SIDE**2)
    count = min(_MOST_WINDOWS, len(surveys) * windows_in_slice)
    at_observed = [found._replace(gap_counts=found.observed_counts) for found in surveys]
    x_axis, y_axis = axes
    graph = Graph()
    tasks = []
    axes_of_windows = []
    for position, (rows, columns) in windows_at_gaps(scene, at_observed, _SIDE, count):
        tasks.append(gather(graph, planes, (range(2), (position,), rows, columns)))
        axes_of_windows.append((y_axis.part(rows), x_axis.part(columns)))
    # A filled cell, which has a standard error, is smoother than the truth and must not count.
    images = [np.where(se[0] == 0, mean[0], np.nan) for mean, se in graph.run(tasks)]
    return Refinement.of(images, axes_of_windows) if images else Refinement()
