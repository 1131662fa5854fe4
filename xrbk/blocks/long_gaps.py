"""Which cells lie in a short enough gap of their place's series."""

from __future__ import annotations

from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Window, gather, map_windows, spans

_RUN = 32  # slices that one task decides


def in_short_gaps(values: da.Array, axis: int, times: Array, longest: float) -> da.Array:
    """Lazily: whether the values on either side in time are at most ``longest`` apart.

    Where there is none on one side, the series' end counts in its place.
    """
    order, longest = np.argsort(times), longest * (1 + 1e-9)
    times, values = times[order], da.take(values, order, axis)
    reach = int(np.max(np.searchsorted(times, times + longest, "right") - np.arange(len(times))))
    lattice = [spans(sum(own), max(own)) for own in values.chunks]
    lattice[axis] = spans(len(times), _RUN, reach)
    graph = Graph(tokenize(values, axis, times, longest))

    def window(own: Window) -> TaskRef:
        span, read = own[axis], gather(graph, values, tuple(each.read for each in own))
        return graph.add(
            "xrbk-short-gaps", partial(_short, axis, times[span.read], span.inner, longest), read
        )

    return da.take(
        map_windows(graph, lattice, window, 1, values.chunks)[0] > 0, np.argsort(order), axis
    )


def _short(axis: int, times: Array, inner: slice, longest: float, values: Array) -> Array:
    seen = np.moveaxis(np.isfinite(values), axis, -1)
    before = np.maximum.accumulate(np.where(seen, times, times[0]), axis=-1)
    after = np.minimum.accumulate(np.where(seen, times, times[-1])[..., ::-1], axis=-1)[..., ::-1]
    return np.moveaxis((after - before <= longest)[..., inner], -1, axis)[None].astype(np.float32)
