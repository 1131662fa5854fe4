"""The basis matrix S itself, for people who build their own estimator."""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph
from xrbk.inference.observations import X, Y
from xrbk.io import reading
from xrbk.io.coordinates import data_frame


def design(
    data: xr.Dataset, basis: Basis, *, x: str | None = None, y: str | None = None
) -> xr.DataArray:
    """S at the coordinates, lazily, in ``sparse.COO`` blocks over (their dims, ``knot``).

    Rows outside the basis, or without coordinates, are zero.
    """
    import sparse

    if not isinstance(basis, Basis):
        raise TypeError("design takes an xrbk.Basis, such as model.basis.")
    spherical = basis._geometry.spherical
    frame = data_frame(data, None, x, y, basis.geometry)
    target = reading.Target.of(data, frame, spherical, (), reading.ONE_FIELD)
    source, graph = target.source(), Graph(basis._token)
    axes = tuple(range(len(target.dims)))
    lazy = da.blockwise(
        _design_block, (*axes, len(axes)), graph.delayed([graph.share(basis)])[0], None,
        source.chunked(source.arrays[X]), axes, source.chunked(source.arrays[Y]), axes,
        new_axes={len(axes): basis.rank},
        name=f"xrbk-design-{tokenize(basis._token, source.token)}",
        meta=sparse.COO.from_numpy(np.zeros((0,) * (len(axes) + 1))),
    )  # fmt: skip
    labels = {name: c for name, c in data.coords.items() if set(c.dims) <= set(target.dims)}
    return xr.DataArray(lazy, labels, (*target.dims, "knot"), name="design")


def _design_block(basis: Basis, x: Array, y: Array) -> Any:
    import sparse

    shape = np.broadcast_shapes(x.shape, y.shape)
    matrix = basis._index.design(x, y)[0]
    places = [*np.unravel_index(matrix.row, shape), matrix.col]
    return sparse.COO(
        np.array(places), matrix.data, shape=(*shape, basis.rank), has_duplicates=False
    )
