"""``design`` gives the basis matrix S itself, for people who build their own estimator.

S holds the value of each basis function at each place, and is sparse. No fit forms it. The package
``sparse`` is imported only when it is needed.
"""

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
    """Return S lazily, over the dims of the coordinates named ``x`` and ``y``, and ``knot``."""
    import sparse

    spherical = basis.geometry.spherical
    frame = data_frame(data, None, x, y, basis.geometry.name)
    target = aligning.Target.of(data, frame, spherical, {}, aligning.ONE_FIELD)
    source = target.source()
    graph = Graph(basis.token)
    (shared_basis,) = graph.delayed([graph.share(basis)])
    place_axes = tuple(range(len(target.dims)))
    knot_axis = len(place_axes)
    matrix = da.blockwise(
        _design_block, (*place_axes, knot_axis),
        shared_basis, None,
        source.chunked(source.arrays[X]), place_axes,
        source.chunked(source.arrays[Y]), place_axes,
        new_axes={knot_axis: basis.rank},
        name=f"xrbk-design-{tokenize(basis.token, source.token)}",
        meta=sparse.COO.from_numpy(np.zeros((0,) * (knot_axis + 1))),
    )  # fmt: skip
    coords = {
        name: coordinate
        for name, coordinate in data.coords.items()
        if set(coordinate.dims) <= set(target.dims)
    }
    return xr.DataArray(matrix, coords, (*target.dims, "knot"), name="design")


def _design_block(basis: BasisFunctions, x: Array, y: Array) -> object:
    """Return S at one chunk's places, as a ``sparse.COO`` of the shape (*chunk, knot)."""
    import sparse

    shape = np.broadcast_shapes(x.shape, y.shape)
    matrix, _ = basis.index.design(x, y)
    indices = [*np.unravel_index(matrix.row, shape), matrix.col]
    return sparse.COO(
        np.array(indices), matrix.data, shape=(*shape, basis.rank), has_duplicates=False
    )
