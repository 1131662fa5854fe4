"""The basis matrix S itself, for people who build their own estimator."""

from __future__ import annotations

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.field.batch import X, Y
from xrbk.io.reading import aligning
from xrbk.io.reading.coordinates import data_frame


def design(data: xr.Dataset, basis: BasisFunctions, x: str | None, y: str | None) -> xr.DataArray:
    import sparse

    spherical = basis.geometry.spherical
    frame = data_frame(data, None, x, y, basis.geometry.name)
    target = aligning.Target.of(data, frame, spherical, {}, aligning.ONE_FIELD)
    source, graph = target.source(), Graph(basis.token)
    axes = tuple(range(len(target.dims)))
    lazy = da.blockwise(
        _design_block, (*axes, len(axes)), graph.delayed([graph.share(basis)])[0], None,
        source.chunked(source.arrays[X]), axes, source.chunked(source.arrays[Y]), axes,
        new_axes={len(axes): basis.rank},
        name=f"xrbk-design-{tokenize(basis.token, source.token)}",
        meta=sparse.COO.from_numpy(np.zeros((0,) * (len(axes) + 1))),
    )  # fmt: skip
    labels = {name: c for name, c in data.coords.items() if set(c.dims) <= set(target.dims)}
    return xr.DataArray(lazy, labels, (*target.dims, "knot"), name="design")


def _design_block(basis: BasisFunctions, x: Array, y: Array) -> object:
    import sparse

    shape = np.broadcast_shapes(x.shape, y.shape)
    matrix = basis.index.design(x, y)[0]
    places = [*np.unravel_index(matrix.row, shape), matrix.col]
    return sparse.COO(
        np.array(places), matrix.data, shape=(*shape, basis.rank), has_duplicates=False
    )
