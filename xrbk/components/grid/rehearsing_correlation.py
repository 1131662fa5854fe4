"""This module rehearses once more with the chosen blend, to see how the errors go together.

The first rehearsal keeps only a sample of its errors. Here a few windows keep theirs as whole
images, to which `raster.correlation` is fitted. Only a model needs that, and ``fill`` does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.chain.grid_parameters import GridParameters
from xrbk.components.grid import rehearsing, rehearsing_stacks
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.series import Series, at_least_two_by_two
from xrbk.components.grid.stack_trials import hidden_like_gaps, passing_gaps
from xrbk.components.grid.survey import Scaling, SliceSurvey
from xrbk.raster.correlation import Correlation, ErrorImage, fit_correlation, with_time
from xrbk.raster.dates import Calendar
from xrbk.raster.errors import Surroundings
from xrbk.raster.floors import distances
from xrbk.raster.hiding import hidden_like
from xrbk.raster.pyramid import Pyramid
from xrbk.raster.rehearsal import Verdict
from xrbk.raster.stack import Stack
from xrbk.raster.stack_errors import StackErrors

# These were set by judgement.
_MOST_SCENE_WINDOWS = 6
_MOST_STACK_WINDOWS = 3
_FIRST_SEED = 100  # so that other pixels are hidden than those that the errors were fitted to


def correlation_in_scene(
    scene: Scene,
    surveys: Sequence[SliceSurvey],
    verdicts: Sequence[Verdict],
) -> Correlation:
    """Return the correlation of the errors of slices that are filled, each by its own verdict."""
    side = rehearsing.window_side(scene, surveys)
    count = min(rehearsing.window_count(scene, side), _MOST_SCENE_WINDOWS)
    graph = Graph()
    tasks = []
    for seed, (position, box) in enumerate(rehearsing.windows_at_gaps(scene, surveys, side, count)):
        one_slice = (range(at, at + 1) for at in np.unravel_index(position, scene.slices_shape))
        trial = partial(
            _scene_errors, surveys[position].scaling, verdicts[position], _FIRST_SEED + seed
        )
        tasks.append(graph.add("xrbk-rehearse", trial, scene.read(graph, (*one_slice, *box))))
    return fit_correlation(graph.run(tasks))


def _scene_errors(scaling: Scaling, verdict: Verdict, seed: int, patch: Patch) -> ErrorImage:
    """Hide some pixels of a window, and return the errors at all of them."""
    truth = scaling.standardise(patch.layers()).reshape(patch.shape)
    wanted = patch.wanted().reshape(patch.shape)
    seen = np.isfinite(truth)
    rng = np.random.default_rng(seed)
    hidden = hidden_like(wanted, seen, distances(seen, patch.widths), rng, seed)
    pyramid = Pyramid(np.where(hidden, np.nan, truth), patch.widths)
    filled = rehearsing.filled_by(verdict, pyramid)
    surroundings = Surroundings.of(pyramid).with_fill(filled)
    z_scores = (filled - truth) / verdict.error_model.standard_error(surroundings)
    return _image_of(z_scores, hidden, pyramid.distance)


def _image_of(z_scores: Array, hidden: Array, distance: Array) -> ErrorImage:
    """Return the standardised errors of an image's hidden pixels."""
    rows, columns = np.nonzero(hidden)
    return ErrorImage(rows, columns, z_scores[hidden], np.ones(len(rows)), distance[hidden])


def correlation_in_stack(
    scene: Scene, all_series: Sequence[Series], parameters: GridParameters
) -> Correlation:
    """Return the correlation of a stack's errors, in space and between the dates."""
    graph = Graph()
    tasks = []
    windows = rehearsing_stacks.usual_windows(scene, all_series, _MOST_STACK_WINDOWS)
    for seed, window in enumerate(windows, _FIRST_SEED):
        verdicts = rehearsing_stacks.verdicts_for(window.series, parameters)
        trial = partial(_stack_errors, window.series, window.run.calendar, verdicts, seed)
        tasks.append(graph.add("xrbk-rehearse", trial, window.read(graph, scene)))
    results = graph.run(tasks)
    correlation = fit_correlation([image for images, _ in results for image in images])
    return with_time(correlation, [cube for _, cube in results])


def _stack_errors(
    series: Series,
    calendar: Calendar,
    verdicts: rehearsing_stacks.Verdicts,
    seed: int,
    patch: Patch,
) -> tuple[list[ErrorImage], Array]:
    """Hide some values of a window. Return their errors by date, and as (date, row, column)."""
    truth = series.standardise(patch)
    seen = np.isfinite(truth[:, : patch.shape[0], : patch.shape[1]])
    hidden = hidden_like_gaps(passing_gaps(seen, patch), seen, np.random.default_rng(seed), seed)
    hidden = at_least_two_by_two(hidden)
    cube = np.full(truth.shape, np.nan, np.float32)
    stack = Stack(
        np.where(hidden, np.nan, truth), calendar, np.resize(patch.widths, truth.shape[1])
    )
    stack_errors = StackErrors(stack)
    images = []
    for date in np.flatnonzero(hidden.any(axis=(1, 2))).tolist():
        residuals = stack.residuals(date)
        blend, errors = verdicts.for_date(unseen=bool(residuals.gaps[0].all()))
        filled = stack.blended(date, residuals, blend)
        z_scores = (filled - truth[date]) / stack_errors.standard_error(date, residuals, errors)
        cube[date][hidden[date]] = z_scores[hidden[date]]
        images.append(_image_of(z_scores, hidden[date], residuals.distance))
    return images, cube
