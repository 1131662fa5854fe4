"""This module fills each slice of a scene by itself, which is ``fill`` without ``time=``.

1. `survey_scene` finds each slice's `Scaling`, which turns its values into standardised ones, z.
2. `rehearse` hides known pixels, to choose a blend of the pyramid's priors and to fit its errors,
   for each group of like slices.
3. If the scene takes several windows, `_solve_crown` fills the *crown*: the means of z over blocks
   of pixels, for a whole slice at once. It gives all the windows one view of the wide gaps.
4. `_fill_window` fills z in each window, and overlapping windows fade into each other.
5. `unstandardise` puts the level, the covariates and the scale back.

The first two steps run during the call, and the others when the result is computed. *Planes* are
images along a first axis: here the mean and its standard error. They have a meaning only in the
gaps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import Shelf
from xrbk.blocks.source import Chunks, Source
from xrbk.blocks.windows import (
    Box,
    Window,
    blended_chunks,
    read_on_demand,
    rechunked_like,
    spans,
)
from xrbk.chain.fit import Purpose, SliceCounts
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.groups import group_textures, groups_of
from xrbk.components.grid.layout import HALO_IN_CROWN_CELLS
from xrbk.components.grid.rehearsing import blended, filled_by, rehearse
from xrbk.components.grid.rehearsing_correlation import correlation_in_scene
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.survey import Scaling, SliceSurvey, counts_of, share_beyond, survey_scene
from xrbk.raster.correlation import Correlation
from xrbk.raster.errors import Crown, DataSize, Surroundings, crown_planes
from xrbk.raster.poles import level_rows_on_poles, smooth_errors_near_poles
from xrbk.raster.pyramid import Pyramid, shifted_to_crown
from xrbk.raster.rehearsal import Verdict

# These were set by judgement.
_LEAST_SEEN = 3  # pixels, for a slice to be filled
# Between these distances from data, in its own cells, the crown takes over from a window's solve.
# A halo can just tell such distances.
_CROWN_TAKES_OVER = (2, 7)
_LEAST_CROP_HALO = 48  # pixels around a window's gaps that are solved with them


class Filled(NamedTuple):
    """This is what the pyramid gives for a scene's gaps."""

    planes: da.Array  # (2, *the source's dims): mean and standard error, on the transformed scale
    parameters: GridParameters
    counts: SliceCounts
    scalings: Sequence[Scaling]
    groups: Array  # (slice,): which of the parameters' groups each slice belongs to


class _Method(NamedTuple):
    """This says how one slice is filled."""

    scaling: Scaling
    size: DataSize
    verdict: Verdict
    quick: bool  # see `Pyramid`


def fill_rasters(
    observations: Observations, settings: Settings, purpose: Purpose, for_model: bool
) -> Filled:
    """Survey and rehearse now, and fill lazily the gaps that the purpose wants.

    ``for_model`` also finds how the errors go together.
    """
    scene = Scene.of(observations, purpose)
    assert scene is not None
    windows = scene.layout.windows(scene.widths)
    floors = scene.layout.floors
    crown_block = 2**floors
    has_crown = len(windows) > 1
    surveys, crown_means = survey_scene(
        scene, observations, settings, crown_block if has_crown else None
    )
    fillable = _fillable_slices(surveys, observations)
    parameters = settings.grid_params or _rehearsed(scene, surveys, settings, for_model)
    groups = groups_of(surveys, parameters.textures)
    verdicts = [parameters.verdicts[group] for group in groups]
    deepest = [verdict.error_model.deepest for verdict in verdicts]
    parameters = replace(parameters, share_beyond=share_beyond(scene, surveys, deepest))
    methods = [
        _Method(survey.scaling, survey.size, verdict, scene.is_large)
        for survey, verdict in zip(_with_borrowed_scales(surveys), verdicts, strict=True)
    ]

    # A lazy input is named after its path, so the survey stands for what it holds now.
    content = [(survey.scaling, survey.gap_counts) for survey in surveys]
    chunks = _result_chunks(observations.source, scene.transposed)
    graph = Graph(tokenize(scene.token, content, parameters.token, chunks))
    crowns = []
    if has_crown:
        solve = partial(_solve_crown, scene.crown_widths(crown_block), floors, scene.wraps)
        for method, means in zip(methods, crown_means, strict=True):
            crowns.append(graph.add("xrbk-crown", partial(solve, method), graph.share(means)))
    positions = np.arange(len(surveys)).reshape(scene.slices_shape)

    def window_task(window: Window) -> TaskRef:
        """Add the task that fills a window, which has a span along each of the scene's axes."""
        position = int(positions[tuple(span.core.start for span in window[:-2])])
        box = tuple(span.read for span in window)
        crown = crown_over(graph, crowns[position], scene, crown_block, box) if has_crown else None
        fill = partial(_fill_window, methods[position], window, floors)
        return graph.add("xrbk-pyramid", fill, scene.read(graph, box), crown)

    slices = itertools.product(*map(spans, scene.slices_shape))
    all_windows = (one_slice + window for one_slice in slices for window in windows)
    blocks = blended_chunks(graph, all_windows, window_task, 2, chunks)
    standardised = graph.array(blocks, ((2,), *chunks), np.float32)
    # A slice with too few values gets a NaN level, and so stays NaN.
    scalings = [
        method.scaling if is_fillable else method.scaling._replace(level=math.nan)
        for method, is_fillable in zip(methods, fillable, strict=True)
    ]
    planes = unstandardise(scene, standardised, scalings)
    return Filled(planes, parameters, counts_of(surveys), scalings, groups)


def _rehearsed(
    scene: Scene, surveys: Sequence[SliceSurvey], settings: Settings, for_model: bool
) -> GridParameters:
    """Return what a rehearsal of the scene learns."""
    textures = group_textures(surveys)
    groups = groups_of(surveys, textures)
    verdicts = rehearse(scene, surveys, groups, settings.label("Rehearsing"))
    correlation = Correlation()
    if for_model:
        correlation = correlation_in_scene(scene, surveys, [verdicts[group] for group in groups])
    return GridParameters("scene", verdicts, correlation=correlation, textures=textures)


def _with_borrowed_scales(surveys: Sequence[SliceSurvey]) -> Sequence[SliceSurvey]:
    """Return the surveys, in which a constant slice has the size of a typical one that varies.

    A dry day among rainy ones may well have a shower under its gap.
    """
    varying = [survey for survey in surveys if survey.scaling.scale]
    if not varying:
        return surveys
    typical = sorted(varying, key=lambda survey: survey.scaling.scale)[len(varying) // 2]
    return [
        survey
        if survey.scaling.scale or not survey.observed_counts.any()
        else typical._replace(scaling=survey.scaling._replace(scale=typical.scaling.scale))
        for survey in surveys
    ]


def _fillable_slices(surveys: Sequence[SliceSurvey], observations: Observations) -> Array:
    """Return whether each slice has enough values, and warn or refuse if some or all have not."""
    fillable = np.array([survey.observed_counts.sum() >= _LEAST_SEEN for survey in surveys])
    if not fillable.any():
        raise ValueError(
            f"{observations.spec.name!r} has fewer than {_LEAST_SEEN} usable values in each slice, "
            "which say nothing of the error. Check the selection."
        )
    warn_of_empty(observations.spec, observations.slices, fillable)
    return fillable


def _result_chunks(source: Source, transposed: bool) -> Chunks:
    """Return the result's chunks, over (*the slices' dims, y, x).

    Each holds one slice. In space they are like the input's, but equal, as Zarr needs them.
    """
    widest = (*(1 for _ in source.slices), *map(max, source.chunks))
    shape = (*source.slices, *map(sum, source.chunks))
    *of_slices, first, second = normalize_chunks(widest, shape)
    return (*of_slices, second, first) if transposed else (*of_slices, first, second)


def _solve_crown(widths: Array, floors: int, wraps: bool, method: _Method, layers: Array) -> Array:
    """Return the three planes of `Crown` for a whole slice, from its layers' means over blocks."""
    means = method.scaling.standardise(layers)
    if np.isnan(means).all():
        return np.zeros((3, *means.shape), np.float32)
    padded, inner = padded_crown(means, wraps)
    pyramid = Pyramid(padded, np.resize(widths, len(padded)))
    mean = filled_by(method.verdict, pyramid, floors)
    planes = crown_planes(mean, pyramid, pyramid.distance)
    return planes[:, *inner]


def padded_crown(means: Array, wraps: bool) -> tuple[Array, tuple[slice, slice]]:
    """Return a crown's means (..., row, column) ready to be solved, and where they lie in that."""
    *leading, rows, columns = means.shape
    unpadded = [(0, 0)] * len(leading)
    # Round the globe, each side gets a copy of the other, so that the seam does not show.
    overlap = columns // 4 if wraps else 0
    padded = np.pad(means, (*unpadded, (0, 0), (overlap, overlap)), "wrap")
    # A pyramid needs two rows and two columns.
    padded = np.pad(padded, (*unpadded, (0, int(rows < 2)), (0, int(columns < 2))), "edge")
    return padded, (slice(rows), slice(overlap, overlap + columns))


def crown_over(graph: Graph, crown: TaskRef, scene: Scene, block: int, box: Box) -> TaskRef:
    """Add the task that gives a crown's cells, ``block`` pixels wide, over a box of pixels."""
    pixel_rows, pixel_columns = box[-2:]
    rows = np.array(pixel_rows[::block]) // block
    # Across the globe's seam, the box's blocks need not line up with the crown's cells.
    middles = np.minimum(np.array(pixel_columns[::block]) + block // 2, pixel_columns[-1])
    columns = middles % scene.shape[1] // block
    return graph.add("xrbk-crown-part", partial(_take_cells, rows, columns), crown)


def _take_cells(rows: Array, columns: Array, crown: Array) -> Array:
    """Return these rows and columns of each of a crown's images."""
    return crown[..., rows[:, None], columns]


def _fill_window(
    method: _Method,
    window: Window,
    floors: int,
    patch: Patch,
    crown_part: Array | None,
) -> Array | None:
    """Return the mean and the standard error of z in a window, without its halo.

    None stands for zeros, where the slice is constant or the window has no gap to fill.
    """
    scaling, size, verdict, quick = method
    shape = patch.shape
    without_halo = (window[-2].inner, window[-1].inner)
    wanted = patch.wanted().reshape(shape)[without_halo]
    if not (scaling.scale and wanted.any()):
        return None

    block = 2**floors
    crop = (slice(0, shape[0]), slice(0, shape[1]))
    crown = None
    if crown_part is not None:
        # The crown holds the edges, so it is enough to solve a box around the gaps.
        crop = (
            _extent_to_solve(np.asarray(wanted.any(axis=1)), without_halo[0], block),
            _extent_to_solve(np.asarray(wanted.any(axis=0)), without_halo[1], block),
        )
        patch = patch.cropped(*crop)
        crown_cells = (slice(pixels.start // block, pixels.stop // block) for pixels in crop)
        crown = Crown(*crown_part[:, *crown_cells])

    values = scaling.standardise(patch.layers()).reshape(patch.shape)
    if crown is None:
        pyramid = Pyramid(values, patch.widths, quick=quick)
        mean = filled_by(verdict, pyramid)
    else:
        pyramid = Pyramid(values, patch.widths, floors, quick)
        mean = blended(verdict, pyramid, crown=crown.mean)
        takeover = (_CROWN_TAKES_OVER[0] * block, _CROWN_TAKES_OVER[1] * block)
        mean = shifted_to_crown(mean, pyramid.distance, crown.mean, floors, takeover)

    level_rows_on_poles(mean, pyramid.gaps[0], patch.widths)
    surroundings = Surroundings.of(pyramid, crown).with_fill(mean)
    standard_error = verdict.error_model.standard_error(surroundings, size)
    smooth_errors_near_poles(standard_error, pyramid.distance, patch.widths)

    planes = np.zeros((2, *shape), np.float32)
    planes[0, *crop] = mean
    planes[1, *crop] = standard_error
    return planes[:, *without_halo].reshape(2, *(len(span.output) for span in window))


def _extent_to_solve(has_gap: Array, without_halo: slice, block: int) -> slice:
    """Return, along one axis of a patch, whole blocks that hold the gaps and a halo around them.

    ``has_gap`` has an entry for each row, or column, of the part ``without_halo``.
    """
    first, last = np.flatnonzero(has_gap)[[0, -1]] + without_halo.start
    halo = max(_LEAST_CROP_HALO, HALO_IN_CROWN_CELLS * block)
    first_block = max(first - halo, 0) // block
    last_block = (last + halo) // block
    return slice(first_block * block, (last_block + 1) * block)


def unstandardise(scene: Scene, standardised: da.Array, scalings: Sequence[Scaling]) -> da.Array:
    """Return the mean and the standard error on the transformed scale, from those of z.

    ``standardised`` is (2, *the slices' dims, y, x). The result has the observations' own order.
    """
    # The table is (2 + covariates, *the slices' dims, 1, 1), so that it broadcasts over the pixels.
    table = np.array(
        [[scaling.level, scaling.scale, *scaling.coefficients] for scaling in scalings]
    )
    table = table.T.reshape(-1, *scene.slices_shape, 1, 1)
    lazy_table = da.from_array(table, (-1, *standardised.chunks[1:-2], 1, 1))

    axes = tuple(range(standardised.ndim))
    arrays_and_axes = [standardised, axes, lazy_table, axes]
    for covariate in scene.covariates:
        if isinstance(covariate, Shelf):
            aligned = read_on_demand(covariate, standardised)
        else:
            aligned = rechunked_like(covariate, standardised)
        arrays_and_axes += [aligned, axes[1:]]
    meta = np.empty((0,) * standardised.ndim)
    planes = da.blockwise(_restore, axes, *arrays_and_axes, align_arrays=False, meta=meta)
    return scene.as_observed(planes)


def _restore(standardised: Array, table: Array, *covariates: Array) -> Array:
    """Unstandardise one chunk. Both planes are NaN where the level or a covariate is."""
    level, scale, *coefficients = table
    planes = standardised * scale
    planes[0] += level
    for coefficient, covariate in zip(coefficients, covariates, strict=True):
        planes[0] += coefficient * covariate
    if covariates or np.isnan(level).any():
        planes[:, ~np.isfinite(planes[0])] = np.nan
    return planes
