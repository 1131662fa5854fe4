"""This module fills a *stack*: a scene whose slices follow each other in time.

It is ``fill(time=)`` on an even grid. A value takes this way through it:

1. `Scene.shelved` copies it out of a dask input, to where any box of pixels and dates can be read:
   memory, a cluster's workers or temporary files. Any other input is read where it is.
2. `survey_scene` and `split_into_series` find the level, coefficients and scale of its series (its
   band or member), which turn it into a standardised value z. They also cut the dates into runs.
3. `rehearse_stack` may hide it, to choose a blend of the candidate methods and to fit its errors.
4. `_fill_window` gets it in a window of a few hundred pixels a side and one run of dates. There,
   with `xrbk.raster.stack`, each date's gaps are filled by

       z(pixel, date) = the prediction from the other dates + the date's residual,

   where the residual is known at the date's observed pixels, and the pyramid carries it into the
   gaps. The blend may mix in simpler methods. Far from any data, the result leans on the *crown*,
   which is the same solve on the means of blocks, for the whole scene at once.
5. `_cut_chunk` cuts the window's result into chunks of one date each, and `unstandardise` puts the
   level, the covariates and the scale back.

The first three steps run during the call, and the others when the result is computed. The windows
do not depend on each other, so nothing is held between them. The result has a meaning only in the
gaps.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Span, spans
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.rasters import Filled, crown_over, unstandardise
from xrbk.components.grid.rehearsing_correlation import correlation_in_stack
from xrbk.components.grid.rehearsing_stacks import Verdicts, rehearse_stack
from xrbk.components.grid.runs import Run
from xrbk.components.grid.scene import Patch, Scene, floors_to_reach
from xrbk.components.grid.series import Series, scalings_by_position, split_into_series
from xrbk.components.grid.survey import Scaling, counts_of, survey_scene
from xrbk.raster.correlation import Correlation
from xrbk.raster.dates import Calendar
from xrbk.raster.pyramid import PriorShape, shifted_to_crown
from xrbk.raster.stack import Stack, coarse_fill

# All of these were set by judgement. A window holds dozens of dates, so it is smaller than a single
# slice's, and so is the crown.
_CORE = 512  # the side of the pixels that a window fills
_HALO = 32  # pixels that it reads beyond them
_LEAST_FLOORS = 4  # halvings from the pixels to the crown's cells
_MOST_CROWN_CELLS = 2**18  # in one date
_CROWN_TAKES_OVER = (24, 96)  # between so many pixels from data
_CROWN_PRIOR = PriorShape(1.5, 0, 0)  # a stretched membrane, which does not overshoot in wide gaps


def fill_stacks(
    observations: Observations, settings: Settings, mask: Lazy | None, for_model: bool
) -> Filled:
    """Do as `fill_rasters` does, with the help of the other dates."""
    scene = Scene.of(observations.without_spikes() if settings.robust else observations, mask)
    assert scene is not None
    scene = scene.shelved(settings.label("Reading"))
    timing = observations.spec.time
    assert timing is not None
    period = timing.period(settings.season, observations.times)

    windows = _windows(scene)
    floors = _crown_floors(scene)
    crown_block = 2**floors
    has_crown = len(windows) > 1 and min(scene.shape) > crown_block
    surveys, crown_means = survey_scene(
        scene, observations, settings, crown_block if has_crown else None
    )
    all_series = split_into_series(observations, surveys, period)
    scalings = scalings_by_position(all_series)
    series_has_data = np.isfinite([scaling.level for scaling in scalings])
    warn_of_empty(observations.spec, observations.slices, series_has_data)

    parameters = settings.grid_params or _rehearsed(scene, all_series, settings, for_model)
    verdicts = Verdicts.of(parameters)

    time_axis = observations.slices.dims.index(timing.dim)
    graph = Graph(tokenize(scene.token, time_axis, observations.times, period, parameters.token))
    chunk_tasks: dict[tuple[int, ...], TaskRef] = {}
    for series in all_series:
        for run in series.runs:
            crown = None
            if has_crown and series.scaling.scale:
                crown = _crown_task(graph, scene, series, run, crown_means)
            for window in windows:
                result = _window_task(graph, scene, series, run, window, verdicts, crown)
                chunk_tasks.update(_chunk_tasks(graph, series, run, window, result))

    one_slice_each = ((1,) * size for size in scene.slices_shape)
    chunks = ((2,), *one_slice_each, *normalize_chunks(_CORE, scene.shape))
    in_c_order = [chunk_tasks[index] for index in sorted(chunk_tasks)]
    standardised = graph.array(in_c_order, chunks, np.float32)
    planes = unstandardise(scene, standardised, scalings)
    return Filled(planes, parameters, counts_of(surveys), scalings)


def _rehearsed(
    scene: Scene, all_series: Sequence[Series], settings: Settings, for_model: bool
) -> GridParameters:
    """Return what a rehearsal of the stack learns."""
    verdicts = rehearse_stack(scene, all_series, settings.label("Rehearsing"))
    by_kind_of_date = (verdicts.partly_seen, verdicts.unseen)
    correlation = correlation_in_stack(scene, all_series, verdicts) if for_model else Correlation()
    return GridParameters("stack", by_kind_of_date, verdicts.mostly_unseen, correlation=correlation)


def _windows(scene: Scene) -> list[tuple[Span, Span]]:
    """Return each window's rows and columns. Their cores tile the scene, with no fading."""
    row_spans = spans(scene.shape[0], _CORE, _HALO)
    column_spans = spans(scene.shape[1], _CORE, _HALO, 0, scene.wraps)
    return list(itertools.product(row_spans, column_spans))


def _crown_floors(scene: Scene) -> int:
    """Return how often a stack's pixels are halved to give its crown's cells."""
    return max(_LEAST_FLOORS, floors_to_reach(scene.shape, _MOST_CROWN_CELLS))


def _crown_task(
    graph: Graph, scene: Scene, series: Series, run: Run, crown_means: Sequence[object]
) -> TaskRef:
    """Add the task that gives a run's crown, from the survey's means of each slice."""
    crown_block = 2 ** _crown_floors(scene)
    solve = partial(_solve_crown, series.scaling, run.calendar, scene.widths[::crown_block])
    means_by_date = [graph.share(crown_means[series.positions[date]]) for date in run.read]
    return graph.add("xrbk-crown", solve, *means_by_date)


def _solve_crown(scaling: Scaling, calendar: Calendar, widths: Array, *dates: Array) -> Array:
    """Return z without gaps over the crown's cells, as (date, row, column).

    Each date comes as its means over those cells, as (layer, row, column).
    """
    means = np.array([scaling.standardise(layers) for layers in dates])
    return coarse_fill(means, calendar, widths, _CROWN_PRIOR)


def _window_task(
    graph: Graph,
    scene: Scene,
    series: Series,
    run: Run,
    window: tuple[Span, Span],
    verdicts: Verdicts,
    crown: TaskRef | None,
) -> TaskRef:
    """Add the tasks that read one window of one run, and fill it."""
    rows, columns = window
    floors = _crown_floors(scene)
    box = (*series.box_of(run.read), rows.read, columns.read)
    crown_part = None if crown is None else crown_over(graph, crown, scene, 2**floors, box)
    patch = scene.read(graph, box, after=crown_part)
    fill = partial(_fill_window, series, run, verdicts, (rows.inner, columns.inner), floors)
    return graph.add("xrbk-stack", fill, patch, crown_part)


def _fill_window(
    series: Series,
    run: Run,
    verdicts: Verdicts,
    core: tuple[slice, slice],
    floors: int,
    patch: Patch,
    crown: Array | None,
) -> list[Array]:
    """Return the mean and the standard error of z in a patch's core, for each date to fill.

    Each array is (2, *ones for the slices' dims, row, column). It is zero if the date has no gap to
    fill here, or if the series is constant.
    """
    wanted = patch.wanted().reshape(-1, *patch.shape)[:, *core]
    # From here on, a date is an index among those that were read, as it is in the patch.
    dates = [run.read.index(date) for date in run.filled]
    planes = {date: np.zeros((2, *wanted.shape[1:]), np.float32) for date in dates}
    dates_with_gaps = [date for date in dates if wanted[date].any()]

    if dates_with_gaps and series.scaling.scale:
        values = series.standardise(patch)
        stack = Stack(values, run.calendar, np.resize(patch.widths, values.shape[1]))
        for date in dates_with_gaps:
            residuals = stack.residuals(date)
            blend, error_model = verdicts.for_date(unseen=bool(residuals.gaps[0].all()))
            mean = stack.blended(date, residuals, blend)
            if crown is not None:
                mean = shifted_to_crown(
                    mean, residuals.distance, crown[date], floors, _CROWN_TAKES_OVER
                )
            planes[date][0] = mean[core]
            planes[date][1] = stack.standard_error(date, residuals, error_model)[core]
        if not stack.observed.any():
            # Nothing here says how the ground varies. The crown's spread, plus one typical step
            # between pixels, stands in for the error.
            for date in dates_with_gaps:
                planes[date][1] = np.nan if crown is None else crown.std() + 1

    one_slice = (1,) * (patch.values.ndim - 2)
    return [planes[date].reshape(2, *one_slice, *wanted.shape[1:]) for date in dates]


def _chunk_tasks(
    graph: Graph, series: Series, run: Run, window: tuple[Span, Span], result: TaskRef
) -> Iterator[tuple[tuple[int, ...], TaskRef]]:
    """Yield each chunk that a window's result covers, as its index and the task that cuts it."""
    row_chunks, column_chunks = map(_chunks_in, window)
    for date_in_run, date in enumerate(run.filled):
        slice_index = tuple(indices[0] for indices in series.box_of((date,)))
        for (row, rows), (column, columns) in itertools.product(row_chunks, column_chunks):
            cut = partial(_cut_chunk, date_in_run, rows, columns)
            yield (*slice_index, row, column), graph.add("xrbk-date", cut, result)


def _chunks_in(span: Span) -> list[tuple[int, slice]]:
    """Return the index of each chunk in a window's core along one axis, with its place there.

    Zarr needs equal chunks, so a last window that is wider than the others gives two.
    """
    offsets = range(0, len(span.core), _CORE)
    return [
        ((span.core.start + offset) // _CORE, slice(offset, offset + _CORE)) for offset in offsets
    ]


def _cut_chunk(date_in_run: int, rows: slice, columns: slice, result: Sequence[Array]) -> Array:
    """Return one chunk of one date, from the result of `_fill_window`."""
    return result[date_in_run][..., rows, columns]
