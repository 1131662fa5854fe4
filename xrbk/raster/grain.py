"""The direction and the roughness of the ground, from the slopes between seen pixels."""

from __future__ import annotations

import numpy as np

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.raster.floors import halved

FADE = 0.234  # from one floor to the next: a tenth for every threefold width
_MOST_STRETCH = 6.0  # beyond it the steps converge too slowly across the grain
_MOST_WEIGHT = 10.0  # of flat ground over average ground, and of that over rough
MOST_ASPECT = 4.0  # of a cell, as far as the links follow it


def slope_sums(values: Array) -> Array:
    """The planes gx², gx gy, gy² and a weight, from the squares of four seen pixels.

    They are given on the floor above that of the ``values``, which are NaN in the gaps.
    """
    sums = np.zeros((4, *values.shape), np.float32)
    _slopes(values, sums)
    return halved(sums)


def tensor_of(sums: Array, steer: float, weigh: float, widths: Array) -> Array:
    """The planes a, b and c of a matrix with determinant one that is long along the grain, and W.

    ``sums`` are `slope_sums` once spread out. ``steer`` is the power of the slopes' own
    anisotropy that the matrix takes, and ``weigh`` that of the roughness which W falls with.
    ``widths`` gives each row's cell width over its height.
    """
    aspect = np.clip(widths, 1 / MOST_ASPECT, MOST_ASPECT).astype(np.float32)[:, None]
    xx, xy, yy = sums[0] / aspect, sums[1], sums[2] * aspect
    trace, tiny = xx + yy, np.float32(1e-30)
    cosine, sine = (yy - xx) / (trace + tiny), -2 * xy / (trace + tiny)
    size = np.clip(np.sqrt(cosine * cosine + sine * sine), 1e-6, 0.9999)
    stretch = np.minimum(((1 + size) / (1 - size)) ** np.float32(steer / 2), _MOST_STRETCH)
    mean, excess = (stretch + 1 / stretch) / 2, (stretch - 1 / stretch) / (2 * size)
    out = np.ones((4, *trace.shape), np.float32)
    out[0], out[1], out[2] = (
        (mean + excess * cosine) / aspect,
        excess * sine,
        (mean - excess * cosine) * aspect,
    )
    if weigh and (typical := trace.sum() / (sums[3].sum() + tiny)) > 0:
        prior = np.float32(1e-9)  # so that W tends to one far from all data
        roughness = (trace / typical + prior) / (sums[3] + prior)
        out[3] = np.clip((roughness + tiny) ** np.float32(-weigh), 1 / _MOST_WEIGHT, _MOST_WEIGHT)
    return out


def plain_tensor(widths: Array, shape: tuple[int, ...]) -> Array:
    """`tensor_of` for ground without grain, of even roughness."""
    aspect = np.clip(widths, 1 / MOST_ASPECT, MOST_ASPECT)[:, None]
    out = np.zeros((4, *shape), np.float32)
    out[0], out[2], out[3] = 1 / aspect, aspect, 1
    return out


@kernel
def _slopes(values: Array, sums: Array) -> None:
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    for row in range(len(values) - 1):
        upper, lower = values[row], values[row + 1]
        xx, xy, yy, weight = sums[0, row], sums[1, row], sums[2, row], sums[3, row]
        for at in range(len(upper) - 1):
            falling, rising = lower[at + 1] - upper[at], upper[at + 1] - lower[at]
            gx, gy = half * (falling + rising), half * (falling - rising)
            seen = gx == gx
            gx, gy = gx if seen else zero, gy if seen else zero
            xx[at], xy[at], yy[at], weight[at] = gx * gx, gx * gy, gy * gy, one if seen else zero
