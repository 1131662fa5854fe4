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
5. Neighbouring windows fade into each other, the result is cut into chunks of one date each, and
   `unstandardise` puts the level, the covariates and the scale back.

The first three steps run during the call, and the others when the result is computed. The result
has a meaning only in the gaps.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, warn
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Window, blended_chunks
from xrbk.chain.fit import Purpose
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.groups import groups_of
from xrbk.components.grid.layout import Layout, floors_to_reach
from xrbk.components.grid.rasters import Filled, crown_over, padded_crown, unstandardise
from xrbk.components.grid.rehearsing_correlation import correlation_in_stack
from xrbk.components.grid.rehearsing_stacks import Verdicts, rehearse_stack, verdicts_for
from xrbk.components.grid.runs import Run
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.series import Series, scalings_by_position, split_into_series
from xrbk.components.grid.survey import counts_of, share_beyond, survey_scene
from xrbk.raster.errors import DataSize
from xrbk.raster.floors import distances, doubled
from xrbk.raster.poles import level_rows_on_poles
from xrbk.raster.pyramid import PriorShape, shifted_to_crown
from xrbk.raster.stack import Candidate, ResidualFill, Stack
from xrbk.raster.stack_errors import DateCrown, StackErrors

# All of these were set by judgement. A window holds dozens of dates, so it is smaller than a single
# slice's, and so is the crown.
_CORE = 512  # the side of the pixels that a window fills
_MARGIN = 32  # pixels over which it fades into the next
_LEAST_FLOORS = 4  # halvings from the pixels to the crown's cells. A window's halo is one such cell
_MOST_CROWN_CELLS = 2**18  # in one date
_MEAN_FOLLOWS_CROWN = (24, 96)  # between so many pixels from data
_HALF_FAR_CELLS = 0.5  # from data, where a never observed pixel has half the far field's variance
_FEW_WINDOWS = 9
_MOST_DATES_ALONE = 2  # more are as quickly filled with the rest
# A stretched membrane does not overshoot in wide gaps.
_CROWN_BLEND: dict[Candidate, float] = {ResidualFill(PriorShape(1.5, 0, 0)): 1.0}

# The images of a `DateCrown` that differ from date to date come first, and then the others.
_IMAGES_BY_DATE = 5
_IMAGES_FOR_ALL = 2


class _Method(NamedTuple):
    """This says how one run of one series is filled."""

    series: Series
    run: Run
    verdicts: Verdicts
    unseen: tuple[bool, ...]  # for each date to fill, whether it has no data in all the scene
    size: DataSize
    texture: float

    @property
    def dates(self) -> list[int]:
        """The dates to fill, as indices among those that are read."""
        return [self.run.read.index(date) for date in self.run.filled]


def fill_stacks(
    observations: Observations, settings: Settings, purpose: Purpose, for_model: bool
) -> Filled:
    """Do as `fill_rasters` does, with the help of the other dates."""
    scene = Scene.of(observations.without_spikes() if settings.robust else observations, purpose)
    assert scene is not None
    scene = scene.shelved(settings.label("Reading"))
    timing = observations.spec.time
    assert timing is not None
    period = timing.period(settings.season, observations.times)

    layout = _layout(scene)
    crown_block = 2**layout.floors
    has_crown = len(layout.windows(scene.widths)) > 1
    surveys, crown_means = survey_scene(
        scene, observations, settings, crown_block if has_crown else None
    )
    alone = _dates_to_fill_alone(observations, settings, purpose)
    all_series = split_into_series(observations, surveys, period, alone)
    _warn_of_idle_covariates(observations, all_series)
    scalings = scalings_by_position(all_series)
    series_has_data = np.isfinite([scaling.level for scaling in scalings])
    warn_of_empty(observations.spec, observations.slices, series_has_data)

    parameters = settings.grid_params or _rehearsed(scene, all_series, settings, for_model)
    parameters = replace(parameters, share_beyond=_share_beyond(scene, all_series, parameters))

    time_axis = observations.slices.dims.index(timing.dim)
    graph = Graph(
        tokenize(scene.token, time_axis, observations.times, period, alone, parameters.token)
    )
    chunk_tasks: dict[tuple[int, ...], TaskRef] = {}
    for series in all_series:
        verdicts = verdicts_for(series, parameters)
        for run in series.runs:
            unseen = tuple(not series.surveys[date].observed_counts.any() for date in run.filled)
            method = _Method(
                series, run, verdicts, unseen, series.survey.size, series.survey.texture
            )
            chunk_tasks.update(_run_tasks(graph, scene, method, crown_means))

    one_slice_each = ((1,) * size for size in scene.slices_shape)
    chunks = ((2,), *one_slice_each, *normalize_chunks(_CORE, scene.shape))
    in_c_order = [chunk_tasks[index] for index in sorted(chunk_tasks)]
    standardised = graph.array(in_c_order, chunks, np.float32)
    planes = unstandardise(scene, standardised, scalings)
    return Filled(
        planes,
        parameters,
        counts_of(surveys),
        scalings,
        _groups_by_position(all_series, parameters),
    )


def _dates_to_fill_alone(
    observations: Observations, settings: Settings, purpose: Purpose
) -> list[int]:
    """Return the dates that a call with ``params=`` asks for, if they are few, such as today's."""
    if settings.grid_params is None or settings.smooth or purpose.times is None:
        return []
    dates = np.flatnonzero(np.isin(observations.times, purpose.times))
    are_own = len(dates) == len(np.unique(purpose.times))
    return dates.tolist() if are_own and len(dates) <= _MOST_DATES_ALONE else []


def _warn_of_idle_covariates(observations: Observations, all_series: Sequence[Series]) -> None:
    """Warn of the covariates that no series could give a coefficient."""
    coefficients = np.array([series.scaling.coefficients for series in all_series])
    for name, has_effect in zip(
        observations.terms.variables, np.ravel(coefficients.any(axis=0)), strict=True
    ):
        if not has_effect:
            warn(
                f"The covariate {name!r} has no effect: it is the same all over each date, and too "
                "few dates with data tell its values apart. Add dates, or leave it out."
            )


def _rehearsed(
    scene: Scene, all_series: Sequence[Series], settings: Settings, for_model: bool
) -> GridParameters:
    """Return what a rehearsal of the stack learns."""
    parameters = rehearse_stack(scene, all_series, for_model, settings.label("Rehearsing"))
    if not for_model:
        return parameters
    return replace(parameters, correlation=correlation_in_stack(scene, all_series, parameters))


def _share_beyond(scene: Scene, all_series: Sequence[Series], parameters: GridParameters) -> float:
    """Return the share of the gaps that lie further from their date's data than was rehearsed."""
    surveys = []
    deepest = []
    for series in all_series:
        surveys += series.surveys
        error_model = verdicts_for(series, parameters).partly_seen.error_model
        deepest += [error_model.deepest] * len(series.surveys)
    return share_beyond(scene, surveys, deepest)


def _groups_by_position(all_series: Sequence[Series], parameters: GridParameters) -> Array:
    """Return, for each slice in C order, the number of its series' group."""
    groups = np.zeros(sum(len(series.positions) for series in all_series), int)
    for series in all_series:
        groups[series.positions] = groups_of([series.survey], parameters.textures)
    return groups


def _layout(scene: Scene) -> Layout:
    """Return the sizes of a stack's windows."""
    floors = max(_LEAST_FLOORS, floors_to_reach(scene.shape, _MOST_CROWN_CELLS))
    margin = max(_MARGIN, 2**floors)
    return Layout(scene.shape, scene.wraps, floors, _CORE, 2**floors, margin, in_turns=True)


def _run_tasks(
    graph: Graph, scene: Scene, method: _Method, crown_means: Sequence[object]
) -> Iterator[tuple[tuple[int, ...], TaskRef]]:
    """Add the tasks that fill one run, and yield each chunk's index with its task."""
    layout = _layout(scene)
    series = method.series
    crown = None
    if crown_means and series.scaling.scale:
        crown = _crown_task(graph, scene, method, crown_means)

    def window_task(window: Window, *after: TaskRef) -> TaskRef:
        """Add the tasks that read one window, and fill it, once some other tasks are done."""
        pixels = [span.read for span in window]
        run = series.run_in_box(method.run, pixels, scene.shape)
        box = (*series.box_of(run.read), *pixels)
        part = None if crown is None else crown_over(graph, crown, scene, 2**layout.floors, box)
        if after:
            part = graph.add("xrbk-turn", _first, part, *after)
        fill = partial(_fill_window, method._replace(run=run), window, layout.floors)
        return graph.add("xrbk-stack", fill, scene.read(graph, box, after=part), part)

    results = _in_turns(graph, layout.windows(scene.widths), window_task)
    chunks = normalize_chunks(_CORE, scene.shape)
    plane_count = 2 * len(method.run.filled)
    blocks = blended_chunks(graph, results, results.__getitem__, plane_count, chunks)
    for chunk_index, block in zip(np.ndindex(*map(len, chunks)), blocks, strict=True):
        for date_in_run, date in enumerate(method.run.filled):
            slice_index = tuple(indices[0] for indices in series.box_of((date,)))
            cut = partial(_one_date, date_in_run, len(slice_index))
            yield (*slice_index, *chunk_index), graph.add("xrbk-date", cut, block)


def _in_turns(
    graph: Graph, windows: Sequence[Window], add_task: Callable[..., TaskRef]
) -> dict[Window, TaskRef]:
    """Add the windows' tasks, so that each starts after those whose margins fall in its core.

    A window's result is large. Were it made before those, it would wait in memory for them, and so
    would ever more such results in a large scene. A few windows are left free to run side by side.
    """
    if len(windows) <= _FEW_WINDOWS:
        return {window: add_task(window) for window in windows}
    by_row = defaultdict(list)
    for window in windows:
        by_row[window[0].core].append(window)
    rows = list(by_row.values())
    results: dict[Window, TaskRef] = {}
    done: dict[tuple[int, int], TaskRef] = {}
    places = [(row, column) for row in range(len(rows)) for column in range(len(rows[row]))]
    # The even spans have the margins, so a window waits for its neighbours across each odd span.
    for row, column in sorted(places, key=lambda place: place[0] % 2 + place[1] % 2):
        near_rows = range(row - row % 2, row + row % 2 + 1)
        near_columns = range(column - column % 2, column + column % 2 + 1)
        after = [
            done[place] for place in itertools.product(near_rows, near_columns) if place in done
        ]
        window = rows[row][column]
        results[window] = add_task(window, *after)
        done[row, column] = graph.add("xrbk-done", _first, None, results[window])
    return results


def _first(value: object, *waited_for: object) -> object:
    """Return a value. The other arguments only make dask wait for them."""
    return value


def _one_date(date_in_run: int, slice_ndim: int, block: Array) -> Array:
    """Return one date of a run's chunk, as (2, *ones for the slices' dims, row, column)."""
    planes = block[2 * date_in_run : 2 * date_in_run + 2]
    return planes.reshape(2, *(1,) * slice_ndim, *planes.shape[1:])


def _crown_task(
    graph: Graph, scene: Scene, method: _Method, crown_means: Sequence[object]
) -> TaskRef:
    """Add the task that gives a run's crown, from the survey's means of each slice."""
    series = method.series
    floors = _layout(scene).floors
    run = series.run_in_box(method.run, [range(size) for size in scene.shape], scene.shape)
    solve = partial(
        _solve_crown, method._replace(run=run), scene.crown_widths(2**floors), floors, scene.wraps
    )
    means_by_date = [graph.share(crown_means[series.positions[date]]) for date in run.read]
    return graph.add("xrbk-crown", solve, *means_by_date)


def _solve_crown(method: _Method, widths: Array, floors: int, wraps: bool, *dates: Array) -> Array:
    """Return the images of `DateCrown`: five for each date to fill, and then the two for all.

    Each date comes as its means over the crown's cells, as (layer, row, column).
    """
    means = np.array([method.series.scaling.standardise(layers) for layers in dates])
    padded, inner = padded_crown(means, wraps)
    widths = np.resize(widths, padded.shape[1])
    stack = Stack(padded, method.run.calendar, widths, floors, method.verdicts.course)
    errors = StackErrors(stack)
    shape = padded.shape[1:]
    images = []
    for date, unseen in zip(method.dates, method.unseen, strict=True):
        residuals = stack.residuals(date)
        blend = method.verdicts.for_date(unseen)[0] if unseen else _CROWN_BLEND
        variance = errors.implied_variance(date, residuals.distance)
        isolation = stack.isolation(date)
        images += [
            stack.blended(date, residuals, blend),
            residuals.distance,
            doubled(variance, shape),
            np.zeros(shape) if isolation is None else doubled(isolation, shape),
            np.full(shape, errors.one_sided_variance(date)),
        ]
    distance_to_any = distances(~stack.never_observed, widths)
    images += [distance_to_any, _never_observed_error(errors, distance_to_any, method.texture)]
    return np.array(images, np.float32)[:, *inner]


def _date_crown(crown: Array, date_in_run: int, floors: int) -> DateCrown:
    """Pick one date out of the images that `_solve_crown` gave."""
    first = _IMAGES_BY_DATE * date_in_run
    of_date = crown[first : first + _IMAGES_BY_DATE]
    of_all_dates = crown[-_IMAGES_FOR_ALL:]
    return DateCrown(floors, *of_date, *of_all_dates)


def _never_observed_error(errors: StackErrors, distance: Array, texture: float) -> Array:
    """Return the error of a pixel in each of a crown's cells, if no date saw anything near it."""
    stack = errors.stack
    of_cells = errors.never_observed_error()
    # A window's own errors reach the far field's within a few cells, and these must not undercut
    # them.
    of_cells = np.maximum(
        of_cells, of_cells.max() * np.sqrt(distance / (distance + _HALF_FAR_CELLS))
    )
    # The typical step between pixels grows with the lag as their texture says.
    within_cell = math.exp(texture * (stack.floors - 1) / 2)
    return np.hypot(of_cells, within_cell)


def _fill_window(
    method: _Method, window: Window, floors: int, patch: Patch, crown: Array | None
) -> Array | None:
    """Return the mean and then the standard error of z for each date to fill, without the halo.

    A date that has no gap to fill here gets zeros. None stands for zeros on all dates.
    """
    inner = tuple(span.inner for span in window)
    wanted = patch.wanted().reshape(-1, *patch.shape)[method.dates][:, *inner]
    if not (method.series.scaling.scale and wanted.any()):
        return None

    values = method.series.standardise(patch)
    widths = np.resize(patch.widths, values.shape[1])
    stack = Stack(values, method.run.calendar, widths, course=method.verdicts.course)
    errors = StackErrors(stack)
    planes = np.zeros((len(wanted), 2, *wanted.shape[1:]), np.float32)
    for number, date in enumerate(method.dates):
        if not wanted[number].any():
            continue
        residuals = stack.residuals(date)
        blend, error_model = method.verdicts.for_date(method.unseen[number])
        mean = stack.blended(date, residuals, blend)
        date_crown = None
        if crown is not None:
            date_crown = _date_crown(crown, number, floors)
            mean = shifted_to_crown(
                mean, residuals.distance, date_crown.mean, floors, _MEAN_FOLLOWS_CROWN
            )
        mean = np.where(stack.observed[date], values[date], mean)
        level_rows_on_poles(mean, residuals.gaps[0], widths)
        standard_error = errors.standard_error(
            date, residuals, error_model, method.size, date_crown
        )
        planes[number] = [mean[inner], standard_error[inner]]
    return planes.reshape(-1, *wanted.shape[1:])
