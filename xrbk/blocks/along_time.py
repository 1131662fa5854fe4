"""Lazy passes over each place's series: its long gaps, and the values that stand out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import shelved
from xrbk.blocks.windows import Indices, Window, gather, map_windows, spans
from xrbk.raster.spikes import spikes

_RUN, _SPIKE_REACH = 32, 8  # dates that one task decides, and that it reads to either side
_CORE, _SPIKE_HALO = {1: 2**16, 2: 512}, 24  # by the number of spatial dims


def without_spikes(values: Lazy, axis: int, times: Array, places: int) -> da.Array:
    """Time is along ``axis``, and the last so many axes are ``places``."""
    reach = _SPIKE_REACH, _SPIKE_HALO
    return _map_runs(_screened, values, axis, times, places, reach, values.dtype)


def in_short_gaps(values: Lazy, axis: int, times: Array, longest: float, places: int) -> da.Array:
    """Whether the values on either side in time are at most ``longest`` apart.

    Where there is none on one side, the series' end counts in its place.
    """
    ordered, longest = np.sort(times), longest * (1 + 1e-9)
    reach = int(
        np.max(np.searchsorted(ordered, ordered + longest, "right") - np.arange(len(times)))
    )
    return (
        _map_runs(partial(_short, longest), values, axis, times, places, (reach, 0), np.uint8) > 0
    )


def _map_runs(
    function: Callable[[Array, Array], Array], values: Lazy, axis: int, times: Array, places: int,
    reach: tuple[int, int], dtype: DTypeLike,
) -> da.Array:  # fmt: skip
    """Apply ``function(times, values)`` to windows of (date, *places), in the order of time.

    They ``reach`` so far beyond what is kept, in time and in space.
    """
    kept, order = shelved(values), np.argsort(times)
    lattice = [spans(size) for size in values.shape[:-places]]
    lattice += [spans(size, _CORE.get(places, 64), reach[1]) for size in values.shape[-places:]]
    chunks = tuple(tuple(len(span.core) for span in own) for own in lattice)
    lattice[axis] = spans(len(times), _RUN, reach[0])
    graph = Graph(tokenize(function, values, axis, times))

    def window(own: Window) -> TaskRef:
        box: list[Indices] = [each.read for each in own]
        box[axis] = dates = tuple(order[own[axis].read].tolist())
        run = partial(_on_window, function, times[list(dates)], places, [s.inner for s in own])
        return graph.add("xrbk-along-time", run, gather(graph, kept, tuple(box)))

    found = map_windows(graph, lattice, window, 1, chunks, dtype)[0]
    return found[(*[slice(None)] * axis, np.argsort(order))]


def _on_window(
    function: Callable[[Array, Array], Array], times: Array, places: int, inner: Sequence[slice],
    values: Array,
) -> Array:  # fmt: skip
    found = function(times, values.reshape(len(times), *values.shape[-places:]))
    return found.reshape(values.shape)[None, *inner]


def _screened(times: Array, values: Array) -> Array:
    return np.where(spikes(values), np.nan, values)


def _short(longest: float, times: Array, values: Array) -> Array:
    seen = np.isfinite(values).T
    before = np.maximum.accumulate(np.where(seen, times, times[0]), axis=-1)
    after = np.minimum.accumulate(np.where(seen, times, times[-1])[..., ::-1], axis=-1)[..., ::-1]
    return (after - before <= longest).T
