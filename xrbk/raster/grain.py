"""This module estimates an image's local anisotropy and roughness from its observed pixels.

The *grain* is the direction in which the image changes least, such as that of a ridge or of a
field's edge. It comes from the structure tensor, the local mean of the gradient's outer product:

    J = mean of [[gx², gx gy], [gx gy, gy²]],    with eigenvalues λ₁ ≥ λ₂.

Here x runs along a row and y down a column. J gives the two coefficients of the system in `relax`:

    A = [[a, b], [b, c]]    has determinant one. Its eigenvalue is (λ₁ / λ₂)^(steer / 2) along the
                            grain, and the inverse of that across it.
    W = roughness^(-weigh)  where the roughness is the trace of J over its mean in the image.

Two kinds of array have the shape (4, row, column). *Slope sums* hold weighted sums of gx², gx gy
and gy², and then the sum of the weights. A *tensor* holds a, b, c and W.

The constants here were set by judgement, on the tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

import numpy as np

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.raster.floors import halved

# The weight of slopes averaged over twice the width. It makes a tenth for every threefold width.
SLOPE_DECAY = 0.234
# A follows a cell's width over its height up to this ratio, or down to its inverse.
MOST_ASPECT = 4.0
# The limit on A's larger eigenvalue. Beyond it, the solver converges too slowly across the grain.
_MAX_STRETCH = 6.0
# W stays between this and its inverse.
_MAX_WEIGHT = 10.0
# The weight of a made-up slope of average roughness, so that W tends to one far from all data.
_PRIOR_WEIGHT = np.float32(1e-9)
# These only guard against division by zero.
_COHERENCE_LIMITS = (1e-6, 0.9999)
_TINY = np.float32(1e-30)


def slope_sums(values: Array) -> Array:
    """Return the slope sums of an image (row, column) that is NaN in its gaps.

    Each square of four observed cells gives one gradient. The result lies on the floor above the
    image's, so it has half the resolution.
    """
    products = np.zeros((4, *values.shape), np.float32)
    _gradient_products(values, products)
    return halved(products)


def tensor_of(sums: Array, steer: float, weigh: float, widths: Array) -> Array:
    """Return the tensor (a, b, c, W) for slope sums that `floors.multiscale_sums` has smoothed.

    ``steer`` and ``weigh`` are the powers in the module's equations, and zero turns either off.
    ``widths`` gives each row's cell width over its height.
    """
    aspect = np.clip(widths, 1 / MOST_ASPECT, MOST_ASPECT).astype(np.float32)[:, None]
    # J in units of length, not of cells, up to a common factor.
    j_xx = sums[0] / aspect
    j_xy = sums[1]
    j_yy = sums[2] * aspect
    trace = j_xx + j_yy

    # With θ the grain's angle and the coherence (λ₁ - λ₂) / (λ₁ + λ₂), these are the coherence
    # times cos 2θ and sin 2θ.
    cosine = (j_yy - j_xx) / (trace + _TINY)
    sine = -2 * j_xy / (trace + _TINY)
    coherence = np.clip(np.sqrt(cosine * cosine + sine * sine), *_COHERENCE_LIMITS)
    eigenvalue_ratio = (1 + coherence) / (1 - coherence)
    stretch = np.minimum(eigenvalue_ratio ** np.float32(steer / 2), _MAX_STRETCH)

    isotropic_part = (stretch + 1 / stretch) / 2
    directional_part = (stretch - 1 / stretch) / (2 * coherence)
    tensor = np.ones((4, *trace.shape), np.float32)
    tensor[0] = (isotropic_part + directional_part * cosine) / aspect
    tensor[1] = directional_part * sine
    tensor[2] = (isotropic_part - directional_part * cosine) * aspect
    if weigh:
        tensor[3] = _bending_weight(trace, sums[3], weigh)
    return tensor


def plain_tensor(widths: Array, shape: tuple[int, ...]) -> Array:
    """Return the tensor of an isotropic, evenly rough image. Only the cells' shape enters it."""
    aspect = np.clip(widths, 1 / MOST_ASPECT, MOST_ASPECT)[:, None]
    tensor = np.zeros((4, *shape), np.float32)
    tensor[0] = 1 / aspect
    tensor[2] = aspect
    tensor[3] = 1
    return tensor


def _bending_weight(square_slope_sum: Array, weight_sum: Array, power: float) -> Array:
    """Return W, which is large where the image is flat, so that it bends less there."""
    mean_square_slope = square_slope_sum.sum() / (weight_sum.sum() + _TINY)
    if not mean_square_slope > 0:
        return np.ones_like(square_slope_sum)
    relative_sum = square_slope_sum / mean_square_slope
    roughness = (relative_sum + _PRIOR_WEIGHT) / (weight_sum + _PRIOR_WEIGHT)
    return np.clip((roughness + _TINY) ** np.float32(-power), 1 / _MAX_WEIGHT, _MAX_WEIGHT)


@kernel
def _gradient_products(values: Array, products: Array) -> None:
    """Write gx², gx gy, gy² and a weight of one at the upper left of each square of four cells.

    A square with a gap in it gets zeros.
    """
    zero = np.float32(0)
    half = np.float32(0.5)
    one = np.float32(1)
    for row in range(len(values) - 1):
        upper = values[row]
        lower = values[row + 1]
        xx = products[0, row]
        xy = products[1, row]
        yy = products[2, row]
        weight = products[3, row]
        for column in range(len(upper) - 1):
            falling_diagonal = lower[column + 1] - upper[column]
            rising_diagonal = upper[column + 1] - lower[column]
            gx = half * (falling_diagonal + rising_diagonal)
            gy = half * (falling_diagonal - rising_diagonal)
            observed = gx == gx  # false for NaN
            gx = gx if observed else zero
            gy = gy if observed else zero
            xx[column] = gx * gx
            xy[column] = gx * gy
            yy[column] = gy * gy
            weight[column] = one if observed else zero
