"""The edges of a grid's cells: its CF bounds, or else halfway between its coordinates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrbk._support import Array
from xrbk.field.batch import EDGES, X, Y
from xrbk.io.reading.coordinates import Frame


def edges_of(
    data: xr.Dataset, frame: Frame, places: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable] | None:
    """The variables of the `EDGES`, in the units of the ``places``. None if they are no grid."""
    x, y = places[X], places[Y]
    if not (x.ndim == y.ndim == 1 and x.dims != y.dims):
        return None
    found = []
    for name, centres, period in ((frame.x, x, 360 * frame.degrees), (frame.y, y, 0)):
        if (offsets := _offsets(data, name, centres.values.astype(float), period)) is None:
            return None
        ends = centres.values + np.sort(offsets, axis=0)
        ends = np.clip(ends, -90, 90) if frame.degrees and not period else ends
        found += [xr.Variable(centres.dims, each) for each in ends]
    return dict(zip(EDGES, found, strict=True))


def _offsets(data: xr.Dataset, name: str, centres: Array, period: float) -> Array | None:
    """From each centre to its two edges."""

    def short(steps: Array) -> Array:
        return (steps + period / 2) % period - period / 2 if period else steps

    own, steps = data.variables[name], short(np.diff(centres))
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    bounds = data.variables.get(own.attrs.get("bounds", own.encoding.get("bounds")))
    if (
        bounds is None
        or bounds.ndim != 2
        or bounds.size != 2 * own.size
        or own.dims[0] not in bounds.dims
    ):
        if not len(steps):
            return None
        return np.array([-np.append(steps[0], steps), np.append(steps, steps[-1])]) / 2
    # Bounds are in their coordinate's own units, which reading may have changed.
    factor = np.median(abs(steps / np.diff(own.values.astype(float)))) if len(steps) else 1
    offsets = short(factor * (bounds.transpose(..., *own.dims).values - own.values.astype(float)))
    if (
        not (offsets.min(axis=0) <= 0).all()
        & (offsets.max(axis=0) >= 0).all()
        & np.ptp(offsets, axis=0).all()
    ):
        raise ValueError(
            f"The bounds of {name!r} do not enclose its values. Correct them, or delete the "
            "attribute 'bounds' to take the cells from the spacing."
        )
    return offsets
