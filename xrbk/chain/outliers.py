"""This module names single observations, so that ``robust=True`` can leave out its outliers.

An observation's *key* is a hash of its place and its value, as a float in [0, 1). Unlike a row's
number, it does not depend on the chunks or on the order of the rows.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.sample import hashed_uniform


def keys_of(batch: Batch) -> Array:
    """Return the key of each of a batch's rows."""
    return hashed_uniform(batch[X], batch[Y], batch[VALUE], seed=0)


def without_outliers(source: Source, rejected: tuple[Array, ...]) -> Source:
    """Return the source with some values lazily made NaN. ``rejected`` has each slice's keys."""
    if not rejected:
        return source
    graph = Graph(tokenize(source.token, rejected))
    masks_by_slice = [[graph.share(partial(_masked, keys))] for keys in rejected]
    values = source.only(X, Y, VALUE).map(graph, masks_by_slice, (1,), "float64")[0]
    return source.plus({VALUE: values})


def _masked(rejected: Array, batch: Batch) -> list[Array]:
    """Return a batch's values as the one row of a map, with NaN where the key is rejected."""
    return [np.where(np.isin(keys_of(batch), rejected), np.nan, batch[VALUE])]
