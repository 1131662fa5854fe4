"""Observations named by a hash of their place and value, so that they can be left out."""

from __future__ import annotations

from functools import partial

import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.sample import lottery


def keys_of(batch: Batch) -> Array:
    return lottery(batch[X], batch[Y], batch[VALUE], seed=0)


def without(source: Source, rejected: tuple[Array, ...]) -> Source:
    """The data with those observations missing."""
    if not rejected:
        return source
    graph = Graph(tokenize(source.token, rejected))
    makers = [[graph.share(partial(_masked, keys))] for keys in rejected]
    values = source.only(X, Y, VALUE).map(graph, makers, (1,), "float64")[0]
    return source.plus({VALUE: values})


def _masked(rejected: Array, batch: Batch) -> list[Array]:
    return [np.where(np.isin(keys_of(batch), rejected), np.nan, batch[VALUE])]
