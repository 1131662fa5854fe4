"""A bounded trust-region Newton method on the average information.

Each evaluation is a factorisation, and curvature comes almost free with the gradient, so this
needs a fraction of the evaluations of a quasi-Newton library routine.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import lsq_linear

from xrbk._support import Array

_WIDEST_STEP = 2.0
_SECANTS = 3


class Point(Protocol):
    @property
    def value(self) -> float: ...

    def slope(self) -> tuple[Array, Array]: ...


def minimize(
    evaluate: Callable[[Array], Point],
    start: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
    max_iterations: int,
    until: Callable[[], bool],
) -> tuple[Array, bool]:
    """The position, and whether a further step promises less than ``tolerance``.

    ``until`` can end the search early, just after a point has been accepted.
    """
    position = np.clip(start, *bounds)
    point: Point | None = evaluate(position)
    assert point is not None
    value, (gradient, information) = point.value, point.slope()
    secants: list[tuple[Array, Array]] = []
    radius, converged = _WIDEST_STEP, False
    for iteration in range(max_iterations + 1):
        curvature = _corrected(information, secants[-_SECANTS:])
        room = bounds[0] - position, bounds[1] - position
        step, promise = newton_step(gradient, curvature, room, radius)
        if promise < tolerance:
            # A small promise counts only if the trust region is not what keeps it small.
            wide = newton_step(gradient, curvature, room, max(radius, 0.25))[1]
            converged = wide < 10 * tolerance
            if converged or radius < 1e-3:
                break
        if iteration == max_iterations or (point is not None and until()):
            break
        point = None  # a factor can fill most of the memory, so hold one at a time
        try:
            point = evaluate(position + step)
            gain = value - point.value
        except np.linalg.LinAlgError:
            gain = -np.inf
        if gain < promise / 4:
            radius = np.abs(step).max() / (2 if gain > 0 else 3)
        elif gain > promise * 0.6:
            radius = min(2 * radius, _WIDEST_STEP)
        if point is not None and gain > 0:
            previous, (gradient, information) = gradient, point.slope()
            position, value = position + step, point.value
            secants.append((step, gradient - previous))
        else:
            point = None
    return position, bool(converged)


def newton_step(
    gradient: Array, curvature: Array, room: tuple[Array, Array], radius: float
) -> tuple[Array, float]:
    """The best step of the quadratic model within the room and radius, and its gain."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(values, 1e-3 + 1e-12 * values[-1]))
    matrix, target = roots[:, None] * vectors.T, -(vectors.T @ gradient) / roots
    limits = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    step = lsq_linear(matrix, target, limits, method="bvls").x
    return step, float(-gradient @ step - np.sum((matrix @ step) ** 2) / 2)


def _corrected(information: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Damped BFGS updates: the information is the curvature only if the model is right."""
    for step, change in secants:
        expected = information @ step
        modelled, seen = step @ expected, step @ change
        if modelled > 1e-10 and np.abs(step).max() <= 1:
            if seen < 0.3 * modelled:
                share = 0.7 * modelled / (modelled - seen)
                change = share * change + (1 - share) * expected
            information = information - np.outer(expected, expected) / modelled
            information += np.outer(change, change) / (step @ change)
    return information
