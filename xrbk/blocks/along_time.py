"""This module runs two lazy operations along each place's time series, with dask.

`without_spikes` removes outliers before a fit or a fill, and `in_short_gaps` says which gaps are
short enough to fill. Both cut the array into *windows*: a run of consecutive dates over a block of
places, which one task decides. A window also reads a *halo* of further dates and places around it.
The windows do not depend on the array's chunks, so neither does the result.

``values`` has time along ``time_axis``, and its last ``place_ndim`` axes are the places: one for
stations and two for a grid. Any other axes hold separate series. ``times`` gives each date's time
as a number, in any order.
"""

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

# A function of a window's ascending times (date,) and its values (date, *places). Its result has
# the shape of the values.
SeriesFunction = Callable[[Array, Array], Array]

# These were set by judgement. A spike's threshold is estimated in its window, so they affect that.
_WINDOW_DATES = 32
_WINDOW_SIDES = {1: 2**16, 2: 512}  # places along each axis, by the number of such axes
_OTHER_WINDOW_SIDE = 64  # for three such axes or more
_SPIKE_DATE_HALO = 8  # in which a value's neighbours in time are sought
_SPIKE_PLACE_HALO = 24  # over which a patch of spikes is followed

_ROUNDING_ALLOWANCE = 1e-9  # relative, so that a gap of exactly the longest length is short


def without_spikes(values: Lazy, time_axis: int, times: Array, place_ndim: int) -> da.Array:
    """Return the values with NaN in place of their outliers in time (see `raster.spikes`)."""
    return _map_along_time(
        _blank_spikes,
        values,
        time_axis,
        times,
        place_ndim,
        date_halo=_SPIKE_DATE_HALO,
        place_halo=_SPIKE_PLACE_HALO,
        dtype=values.dtype,
    )


def in_short_gaps(
    values: Lazy, time_axis: int, times: Array, longest: float, place_ndim: int
) -> da.Array:
    """Return a mask that is true where the observations on either side are close in time.

    They may be at most ``longest`` apart, in the units of ``times``. Where there is none on one
    side, the series' end counts in its place. The mask is true at the observed values too.
    """
    longest = longest * (1 + _ROUNDING_ALLOWANCE)
    # The halo reaches a date that is more than ``longest`` away. So a gap that runs out of a window
    # is too long already, and the window's end can stand for the series' end.
    sorted_times = np.sort(times)
    first_too_late = np.searchsorted(sorted_times, sorted_times + longest, "right")
    date_halo = int(np.max(first_too_late - np.arange(len(times))))
    is_short = _map_along_time(
        partial(_is_in_short_gap, longest),
        values,
        time_axis,
        times,
        place_ndim,
        date_halo=date_halo,
        place_halo=0,
        dtype=np.uint8,
    )
    return is_short > 0


def _map_along_time(
    function: SeriesFunction,
    values: Lazy,
    time_axis: int,
    times: Array,
    place_ndim: int,
    *,
    date_halo: int,
    place_halo: int,
    dtype: DTypeLike,
) -> da.Array:
    """Lazily apply a function to each window, and join the results in the dates' given order."""
    # The windows cut across the array's chunks, which would otherwise be computed many times.
    stored_values = shelved(values)
    time_order = np.argsort(times)

    side = _WINDOW_SIDES.get(place_ndim, _OTHER_WINDOW_SIDE)
    spans_by_axis = [spans(size) for size in values.shape[:-place_ndim]]
    spans_by_axis += [spans(size, side, place_halo) for size in values.shape[-place_ndim:]]
    # The result has one date to a chunk, though a window makes many.
    chunks = tuple(tuple(len(span.core) for span in axis_spans) for axis_spans in spans_by_axis)
    spans_by_axis[time_axis] = spans(len(times), _WINDOW_DATES, date_halo)
    # A copy's name depends on its content, and an array in memory is hashed.
    values_token = getattr(stored_values, "name", stored_values)
    window_shape = (time_axis, place_ndim, date_halo, place_halo)
    graph = Graph(tokenize(function, values_token, times, window_shape, np.dtype(dtype).name))

    def add_task(window: Window) -> TaskRef:
        """Add the task for a window, whose span in time counts dates in the order of time."""
        dates = time_order[window[time_axis].read]
        box: list[Indices] = [span.read for span in window]
        box[time_axis] = tuple(dates.tolist())
        without_halo = [span.inner for span in window]
        task = partial(_apply_to_window, function, times[dates], place_ndim, without_halo)
        return graph.add("xrbk-along-time", task, gather(graph, stored_values, tuple(box)))

    in_time_order = map_windows(graph, spans_by_axis, add_task, 1, chunks, dtype)[0]
    leading_axes = [slice(None)] * time_axis
    return in_time_order[(*leading_axes, np.argsort(time_order))]


def _apply_to_window(
    function: SeriesFunction,
    times: Array,
    place_ndim: int,
    without_halo: Sequence[slice],
    values: Array,
) -> Array:
    """Apply a function to one window's values, and cut off the halo.

    All axes but time and the places have length one. The result gains one more in front, which is
    the axis of planes that `map_windows` expects.
    """
    series = values.reshape(len(times), *values.shape[-place_ndim:])
    result = function(times, series).reshape(values.shape)
    return result[None, *without_halo]


def _blank_spikes(times: Array, values: Array) -> Array:
    """Return the values with NaN for their spikes. Only the dates' order matters, not the times."""
    return np.where(spikes(values), np.nan, values)


def _is_in_short_gap(longest: float, times: Array, values: Array) -> Array:
    """Return the mask of `in_short_gaps` for one window."""
    observed = np.isfinite(values).T  # time comes last, to broadcast against the times
    previous_time = np.maximum.accumulate(np.where(observed, times, times[0]), axis=-1)
    backwards = np.where(observed, times, times[-1])[..., ::-1]
    next_time = np.minimum.accumulate(backwards, axis=-1)[..., ::-1]
    return (next_time - previous_time <= longest).T
