"""An array without the values that stand out along time."""

from __future__ import annotations

from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import shelved
from xrbk.blocks.windows import Cells, Window, gather, map_windows, spans
from xrbk.raster.spikes import spikes

_RUN, _REACH = 32, 8  # dates that one task decides, and that it reads to either side
_CORE, _HALO = {1: 2**16, 2: 512}, 24  # by the number of spatial dims


def without_spikes(values: Lazy, axis: int, times: Array, places: int) -> da.Array:
    """Lazily. Time is along ``axis``, and the last so many axes are ``places``."""
    kept, order = shelved(values), np.argsort(times)
    lattice = [spans(size) for size in values.shape[:-places]]
    lattice += [spans(size, _CORE.get(places, 64), _HALO) for size in values.shape[-places:]]
    chunks = tuple(tuple(len(span.core) for span in own) for own in lattice)
    lattice[axis], graph = spans(len(times), _RUN, _REACH), Graph(tokenize(values, axis, times))

    def window(own: Window) -> TaskRef:
        box: list[Cells] = [each.read for each in own]
        box[axis] = tuple(order[own[axis].read].tolist())
        screen = partial(_screened, axis, places, tuple(each.inner for each in own))
        return graph.add("xrbk-screen", screen, gather(graph, kept, tuple(box)))

    screened = map_windows(graph, lattice, window, 1, chunks, values.dtype)[0]
    return screened[(*[slice(None)] * axis, np.argsort(order))]


def _screened(axis: int, places: int, inner: tuple[slice, ...], values: Array) -> Array:
    found = spikes(values.reshape(values.shape[axis], *values.shape[-places:]))
    return np.where(found.reshape(values.shape), np.nan, values)[None, *inner]
