"""Filling a scene whose slices follow each other in time.

Windows hold runs of dates and do not depend on each other, so that nothing is held between them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Span, spans
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.rasters import Filled, crown_over, restored
from xrbk.components.grid.rehearsing_stacks import Verdicts, rehearse_stack
from xrbk.components.grid.runs import Run
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.series import Series, pooled_scalings
from xrbk.components.grid.survey import Scaling, counts_of, survey_scene
from xrbk.raster.dates import Calendar
from xrbk.raster.pyramid import PriorShape, crowned
from xrbk.raster.stack import Stack, coarse_fill

_CORE, _HALO = 512, 32
_FLOORS, _MOST_CROWN_CELLS = 4, 2**18
_CROWN_TAKES_OVER = 24, 96  # between so many pixels from data


def fill_stacks(observations: Observations, settings: Settings, wanted: Lazy | None) -> Filled:
    """Survey and rehearse now, and fill lazily, window by window."""
    given = observations.source.token, observations.times, wanted, settings.robust, settings.season
    scene = Scene.of(observations.without_spikes() if settings.robust else observations, wanted)
    assert scene is not None
    scene = scene.shelved(settings.label("Reading"))
    timing = observations.spec.time
    period = timing.period(settings.season, observations.times) if timing else None
    floors = max(_FLOORS, math.ceil(math.log(math.prod(scene.shape) / _MOST_CROWN_CELLS, 4)))
    lattice = (
        spans(scene.shape[0], _CORE, _HALO),
        spans(scene.shape[1], _CORE, _HALO, 0, scene.wraps),
    )
    has_crown = math.prod(map(len, lattice)) > 1 and min(scene.shape) > 2**floors
    slices, means = survey_scene(scene, observations, settings, 2**floors if has_crown else None)
    series = Series.all_of(observations, slices, period)
    batch, scalings = scene.values.shape[:-2], pooled_scalings(series)
    warn_of_empty(
        observations.spec, observations.slices, np.isfinite([each.level for each in scalings])
    )
    verdicts = rehearse_stack(scene, series, settings.label("Rehearsing"))
    graph = Graph(tokenize(given, scene.transform, scene.widths, scene.wraps))
    # Zarr needs equal chunks, so a last window that is wider than the others gives two.
    chunks = normalize_chunks(_CORE, scene.shape)
    blocks = np.empty((*batch, *map(len, chunks)), object)
    for own, run in ((each, run) for each in series for run in each.runs):
        crown = None
        if has_crown and own.scaling.scale:
            solve = partial(_solve_crown, own.scaling, run.calendar, scene.widths[:: 2**floors])
            dates = [graph.share(means[own.positions[date]]) for date in run.read]
            crown = graph.add("xrbk-crown", solve, *dates)
        for down, across in itertools.product(*lattice):
            box, inner = (*own.place(run.read), down.read, across.read), (down.inner, across.inner)
            above = crown and crown_over(graph, crown, scene, 2**floors, box)
            fill = partial(_fill_window, own, run, verdicts, inner, floors)
            done = graph.add("xrbk-stack", fill, scene.read(graph, box, above), above)
            parts = itertools.product(enumerate(run.made), *map(_chunks_in, (down, across)))
            for (number, date), (row, rows), (column, columns) in parts:
                index = (*(each[0] for each in own.place((date,))), row, column)
                blocks[index] = graph.add("xrbk-date", partial(_part, number, rows, columns), done)
    rest = graph.array(list(blocks.flat), ((2,), *((1,) * n for n in batch), *chunks), np.float32)
    return Filled(restored(scene, rest, scalings), verdicts.attrs(), counts_of(slices))


def _chunks_in(span: Span) -> list[tuple[int, slice]]:
    """The result's chunks that a window makes, and their places in its core."""
    starts = range(0, len(span.core), _CORE)
    return [((span.core.start + at) // _CORE, slice(at, at + _CORE)) for at in starts]


def _part(number: int, rows: slice, columns: slice, dates: Sequence[Array]) -> Array:
    return dates[number][..., rows, columns]


def _solve_crown(scaling: Scaling, calendar: Calendar, widths: Array, *dates: Array) -> Array:
    """Fill a run's means over the crown's cells. Each date comes as (layer, row, column)."""
    means = np.array([scaling.rest(layers) for layers in dates])
    return coarse_fill(means, calendar, widths, PriorShape(1.5, 0, 0))


def _fill_window(
    series: Series, run: Run, verdicts: Verdicts,
    inner: tuple[slice, slice], floors: int, patch: Patch, crown: Array | None,
) -> list[Array]:  # fmt: skip
    """For each date that is made, the planes of mean and standard error of the rest."""
    shape, lead = patch.given.shape[-2:], (1,) * (patch.given.ndim - 2)
    wanted = patch.wanted().reshape(-1, *shape)[:, *inner]
    out = [np.zeros((2, *wanted.shape[1:]), np.float32) for _ in run.made]
    dates = [(own, run.read.index(date)) for own, date in zip(out, run.made, strict=True)]
    dates = [(own, date) for own, date in dates if wanted[date].any()]
    if dates and series.scaling.scale:
        values = series.rest(patch)
        stack = Stack(values, run.calendar, np.resize(patch.widths, values.shape[1]))
        for own, date in dates:
            left = stack.left(date)
            blend, errors = verdicts.for_date(bool(left.gaps[0].all()))
            mean = stack.blended(date, left, blend)
            if crown is not None:
                mean = crowned(mean, left.distance, crown[date], floors, _CROWN_TAKES_OVER)
            own[0], own[1] = (
                mean[inner],
                stack.standard_error(date, left, errors)[inner],
            )
        if not stack.seen.any():  # nothing here says how the ground varies
            for own, _ in dates:
                own[1] = np.nan if crown is None else crown.std() + 1
    return [each.reshape(2, *lead, *each.shape[1:]) for each in out]
