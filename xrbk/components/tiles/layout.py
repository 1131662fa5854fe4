"""Where the stages of tiles would lie, and the windows to estimate each on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.components.tiles import tiling
from xrbk.components.tiles.charts import Atlas
from xrbk.components.tiles.estimating import SIDE
from xrbk.components.tiles.tiling import Tiling

_WINDOWS, _MOST_WINDOWS, _CELLS_WANTED = 10, 24, 8000
# So many places get a knot each. The spacing, in places, follows the root of their number.
_EACH_A_KNOT, _SPACINGS = 1.5e6, (0.9, 1.7)
_SPARE_KNOTS, _KNOTS_FOR_EACH = 400_000, 8


class Layout(NamedTuple):
    atlas: Atlas
    spacings: tuple[float, ...]  # each stage's fine level, from coarse to fine
    windows: tuple[tuple[int, ...], ...]  # for each stage, named as tiles of their own size


def finest_spacing(geometry: Geometry, points: Array, count: int, apart: float) -> float:
    """The spacing of the last stage, for ``count`` places of which ``points`` are a sample."""
    spacing = apart * float(np.clip(np.sqrt(count / _EACH_A_KNOT), *_SPACINGS))
    charts = list(Atlas.around(geometry, points).project(_columns(points)))
    # Along tracks, most of a tile's knots would stand idle.
    most = (_SPARE_KNOTS + _KNOTS_FOR_EACH * count) / tiling.CORE**2
    while sum(len(Tiling(spacing).touched(chart, 0)) for chart in charts) > most:
        spacing *= 1.25
    return spacing


def lay_out(geometry: Geometry, points: Array, count: int, spacings: tuple[float, ...]) -> Layout:
    atlas, windows = Atlas.around(geometry, points), []
    tiles = sum(len(Tiling(spacings[-1]).touched(c, 0)) for c in atlas.project(_columns(points)))
    if (
        np.ptp(points, axis=0).max() / spacings[-1] > 1e9
        or tiles * tiling.CORE**2 > 1e8 + 1000 * count
    ):
        raise ValueError(
            f"A finest spacing of {spacings[-1]:g} is far below the distance between the data. "
            "Raise detail=, which is in "
            f"{'km' if geometry.spherical else 'the units of the coordinates'}."
        )
    for spacing in spacings:
        held: dict[int, int] = {}
        for chart in atlas.project(_columns(points)):
            names, counts = Tiling(spacing).count(chart, SIDE)
            held |= dict(zip(names.tolist(), counts.tolist(), strict=True))
        windows.append(_spread_through(held, count / len(points)))
    return Layout(atlas, spacings, tuple(windows))


def _spread_through(held: dict[int, int], thinning: float) -> tuple[int, ...]:
    """Windows at even steps through the data; more of them where each holds little."""
    names = np.array(sorted(held))
    counts = np.minimum([held[name] * thinning for name in names], 4 * SIDE**2)
    typical = counts @ counts / counts.sum()
    wanted = int(np.clip(_CELLS_WANTED / typical, _WINDOWS, _MOST_WINDOWS))
    if len(names) <= wanted:
        return tuple(names.tolist())
    # The golden ratio shifts each step, which could otherwise fall into step with the rows.
    steps = np.arange(wanted) + (0.5 + np.arange(wanted) * (np.sqrt(5) - 1) / 2) % 1
    return tuple(
        np.unique(names[np.searchsorted(np.cumsum(counts), steps / wanted * counts.sum())]).tolist()
    )


def _columns(points: Array) -> tuple[Array, Array, Array]:
    x, y, z = np.ascontiguousarray(points.T)
    return x, y, z
