"""The tasks that predict slices from the other times, in overlapping runs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Attrs, Lazy
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.components.history import recollection
from xrbk.components.history.places import Places
from xrbk.components.history.recollection import DOUBT, MEAN, PATTERN, STRANGE, Peers
from xrbk.components.history.remember import evaluate, finest
from xrbk.components.history.state import Histories
from xrbk.field import transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.series import TemporalCovariance
from xrbk.field.terms import Terms

RUN = 32  # times; each run also reads as many to either side
_OTHER_CYCLES = 2  # to either side, with a season
# Roles: the mean, the trend and the pattern within it, and the variances to add.
RECALLED, TREND, LASTING, WIDE_DOUBT, FINE_DOUBT = (
    "/recalled",
    "/trend",
    "/lasting",
    "/wide",
    "/fine",
)


class Moments(NamedTuple):
    """Slices of a history's courses, at any times."""

    course: Array
    time: Array

    def positions(self, history: Histories) -> Array:
        """The position of each moment's slice if that has data, and -1 otherwise."""
        rank = np.minimum(np.searchsorted(history.times, self.time), len(history.times) - 1)
        position = history.courses[self.course, rank]
        return np.where((history.times[rank] == self.time) & ~history.empty[position], position, -1)


class _Run(NamedTuple):
    course: int
    members: list[int]  # among the moments
    positions: list[int]  # of the window
    times: tuple[Array, Array]  # of the window, and of the members


def _runs(history: Histories, moments: Moments) -> Iterator[_Run]:
    rank = np.minimum(np.searchsorted(history.times, moments.time), len(history.times) - 1)
    groups = defaultdict(list)
    for at, key in enumerate(zip(moments.course.tolist(), (rank // RUN).tolist(), strict=True)):
        groups[key].append(at)
    for (course, run), members in groups.items():
        # Across a long break, the window reaches for the nearest times that have data.
        held = np.flatnonzero(~history.empty[history.courses[course]])
        first, stop = np.searchsorted(held, [run * RUN, (run + 1) * RUN])
        window = held[max(first - RUN, 0) : stop + RUN] if len(held) else np.zeros(1, int)
        if period := max(each.period for each in history.memories[course]):
            window = _with_other_cycles(history.times, held, window, moments.time[members], period)
        for start in range(0, len(members), RUN):
            some = members[start : start + RUN]
            times = history.times[window], moments.time[some]
            yield _Run(course, some, history.courses[course, window].tolist(), times)


def _with_other_cycles(
    times: Array, held: Array, window: Array, wanted: Array, period: float
) -> Array:
    """A window, and the held times that lie over it or the wanted ones in the nearest cycles."""
    ends = np.concatenate([times[window[[0, -1]]], wanted])
    turns = np.arange(-_OTHER_CYCLES, _OTHER_CYCLES + 1)[:, None] * period
    shifted = times[held] + turns
    return np.union1d(window, held[((shifted >= ends.min()) & (shifted <= ends.max())).any(axis=0)])


def knot_tasks(history: Histories, moments: Moments, graph: Graph) -> list[TaskRef]:
    """For each moment, the task that gives what the other times imply at the knots."""
    tasks, count = {}, len(finest(history.basis)[1])
    for run in _runs(history, moments):
        recall = partial(recollection.at_knots, history.memories[run.course], count, *run.times)
        window = [graph.chunk(history.knots, (at, 0, 0)) for at in run.positions]
        whole = graph.add("xrbk-recall", recall, *window)
        for row, member in enumerate(run.members):
            tasks[member] = graph.add("xrbk-pick", itemgetter(row), whole)
    return [tasks[at] for at in range(len(tasks))]


def _at_places(history: Histories, moments: Moments) -> da.Array:
    """What the other times imply at the fixed places, as (moments, rows, *places)."""
    residuals, sample, unseen = (history.fine[k] for k in ("residuals", "sample", "unseen"))
    graph, tasks = Graph(tokenize(history.token, moments, "places")), {}
    blocks = list(np.ndindex(residuals.numblocks[1:]))
    for run in _runs(history, moments):
        given = history.memories[run.course].fine, *run.times
        sampled = [graph.chunk(sample, (at, *blocks[0])) for at in run.positions]
        peers = graph.add("xrbk-peers", partial(Peers.of, *given), *sampled)
        for block in blocks:
            inputs = [graph.chunk(unseen, (run.course, 0, *block))]
            inputs += [graph.chunk(residuals, (at, *block)) for at in run.positions]
            whole = graph.add(
                "xrbk-recall", partial(recollection.at_places, *given), peers, *inputs
            )
            for row, member in enumerate(run.members):
                tasks[member, block] = graph.add("xrbk-pick", partial(_row, row), whole)
    chunks = (1,) * len(moments.time), (4,), *residuals.chunks[1:]
    return graph.array([tasks[key] for key in sorted(tasks)], chunks, "float32")


def _row(row: int, whole: Array) -> Array:
    return whole[row : row + 1].copy()


def recalled(history: Histories, terms: Terms, moments: Moments, source: Source) -> Attrs:
    """The lazy arrays of the five roles, on a source whose slices are the moments."""
    source = source.only(X, Y, WANTED, *terms.variables)
    graph = Graph(tokenize(history.token, moments, source.token))
    make, basis = partial(_smooth_maker, terms, history.shift), graph.share(history.basis)
    makers = [
        [graph.add("xrbk-maker", make, basis, own)] for own in knot_tasks(history, moments, graph)
    ]
    mean, wide, pattern, strange, trend = source.map(graph, makers, (5,), "float64")
    fine = _fine(history, moments, source)
    return {
        RECALLED: mean + fine[MEAN],
        TREND: trend,
        LASTING: pattern + fine[PATTERN],
        WIDE_DOUBT: wide,
        FINE_DOUBT: fine[DOUBT] + fine[STRANGE] * strange,
    }


def _smooth_maker(terms: Terms, shift: Array, basis: BasisFunctions, rows: Array) -> partial[Array]:
    return partial(_smooth, terms, shift, basis, rows)


def _smooth(terms: Terms, shift: Array, basis: BasisFunctions, rows: Array, batch: Batch) -> Array:
    """The four rows at the batch's places, and then the trend."""
    count = len(finest(basis)[1])
    weights = np.vstack([rows, np.zeros((1 + len(shift), rows.shape[1]))])
    weights[4, count:] = rows[MEAN, count:]
    # A slope's variance counts with the square of its covariate.
    weights[5:, count + 1 :] = np.diag(np.sqrt(rows[DOUBT, count + 1 :]))
    weights[DOUBT, count:] = 0
    out = evaluate(basis, terms, shift, weights, batch)
    out[DOUBT] += (out[5:] ** 2).sum(axis=0)
    return out[:5]


def _fine(history: Histories, moments: Moments, source: Source) -> Lazy:
    """What the other times imply of the detail at a source, as (rows, *slices, *spatial dims)."""
    elsewhere = [
        _elsewhere(history.memories[course].fine, position >= 0)
        for course, position in zip(moments.course, moments.positions(history), strict=True)
    ]
    if history.places is None:
        rows = np.transpose(elsewhere) * [[1], [1], [1], [0]]  # all places are equally strange
        return rows.reshape(4, *source.slices, *[1] * len(source.chunks))
    places, cube = history.places, _at_places(history, moments)
    if _same_places(places, source):
        cube = cube.rechunk((1, 4, *source.chunks), method="tasks")
        return da.moveaxis(cube, 1, 0).reshape(4, *source.slices, *places.shape)
    cube = cube.rechunk((1, *[-1] * (cube.ndim - 1)), method="tasks")
    graph, source = Graph(tokenize(cube.name, source.token)), source.only(X, Y)
    makers = []
    for at, default in enumerate(elsewhere):
        whole = graph.chunk(cube, (at, *[0] * (cube.ndim - 1)))
        make = partial(_lookup_maker, default)
        makers.append([graph.add("xrbk-maker", make, graph.share(places), whole)])
    return source.map(graph, makers, (4,), "float32")


def _elsewhere(memory: TemporalCovariance, has_data: bool) -> Array:
    """The rows at a place without a history. A slice's own fit holds the noise."""
    return np.array([0.0, memory.variance - has_data * memory.noise, 0.0, 1.0])


def _same_places(places: Places, source: Source) -> bool:
    lead = (1,) * len(source.slices)
    return source.convert is None and all(
        source.arrays[role].shape == (*lead, *own.shape)
        and np.array_equal(np.asarray(source.arrays[role]).reshape(own.shape), own, equal_nan=True)
        for role, own in ((X, places.x), (Y, places.y))
    )


def _lookup_maker(elsewhere: Array, places: Places, whole: Array) -> partial[Array]:
    return partial(_look_up, places, np.column_stack([whole.reshape(4, -1), elsewhere]))


def _look_up(places: Places, rows: Array, batch: Batch) -> Array:
    return rows[:, places.find(batch[X], batch[Y])]


def anomalies(history: Histories, terms: Terms, source: Source) -> da.Array:
    """The values on the model's scale, less what the other times imply. NaN in empty slices."""
    moments = Moments(*history.locate(history.positions))
    counted = (moments.positions(history) >= 0).reshape(*source.slices, *[1] * len(source.chunks))
    values = source.chunked(source.arrays[VALUE]).astype(float)
    values = values.map_blocks(partial(transforms.forward, terms.transform), dtype=float)
    return (
        values - recalled(history, terms, moments, source)[RECALLED] + np.where(counted, 0, np.nan)
    )
