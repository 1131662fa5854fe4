"""A trust-region Newton method with bounds, for minimising -2 log-likelihood.

Each step s minimises the quadratic model

    g's + s'Hs / 2      subject to the bounds, and to |sᵢ| ≤ radius

where g is the gradient, and H is the average information with BFGS corrections from the last few
steps. The radius grows when the actual gain is near the model's, and shrinks when it falls short.

Each evaluation is a large factorisation, and the information comes almost free with the gradient.
So this needs a fraction of the evaluations of a library's quasi-Newton routine.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import lsq_linear

from xrbk._support import Array

# All of these were set by judgement. The parameters are mostly logarithms, so a step of one is a
# factor of e.
_MAX_RADIUS = 2.0
_MIN_RADIUS = 1e-3  # below it the search has stalled
_POOR_GAIN = 0.25  # below this share of the predicted gain, the radius shrinks
_GOOD_GAIN = 0.6  # above this share, it doubles
# Convergence also needs a step of this radius to promise less than so many tolerances.
_CHECK_RADIUS = 0.25
_CHECK_TOLERANCES = 10
_MIN_CURVATURE = 1e-3  # keeps the model convex along flat directions
_SECANTS = 3  # how many past steps correct the information
_MAX_SECANT_STEP = 1  # a longer step says little of the curvature here
_MIN_SECANT_SHARE = 0.3  # Powell's damping: an update keeps this share of the curvature at least


class Point(Protocol):
    """The objective at one position. Its derivatives are asked for only if it is accepted."""

    @property
    def value(self) -> float:
        """The objective's value."""

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient, and an approximation to the Hessian."""


def minimize(
    evaluate: Callable[[Array], Point],
    start: Array,
    bounds: tuple[Array, Array],
    tolerance: float,
    max_iterations: int,
    until: Callable[[], bool],
) -> tuple[Array, bool]:
    """Return the best position, and whether a further step promises less than ``tolerance``.

    ``until`` can end the search early. It is asked only when the latest evaluation is the best.
    A trial step on which ``evaluate`` raises a LinAlgError is rejected like any other bad step.
    """
    low, high = bounds
    position = np.clip(start, low, high)
    point = evaluate(position)
    value = point.value
    gradient, information = point.derivatives()
    del point  # a point can fill most of the memory, so none is held while the next is made

    secants: list[tuple[Array, Array]] = []  # each accepted step, with the change in the gradient
    radius = _MAX_RADIUS
    converged = False
    accepted = True
    for iteration in range(max_iterations + 1):
        curvature = _with_bfgs_updates(information, secants[-_SECANTS:])
        step_bounds = (low - position, high - position)
        step, predicted_gain = newton_step(gradient, curvature, step_bounds, radius)
        if predicted_gain < tolerance:
            # A small gain counts only if the trust region is not what keeps it small.
            check_radius = max(radius, _CHECK_RADIUS)
            _, wider_gain = newton_step(gradient, curvature, step_bounds, check_radius)
            converged = wider_gain < _CHECK_TOLERANCES * tolerance
            if converged or radius < _MIN_RADIUS:
                break
        if iteration == max_iterations or (accepted and until()):
            break

        trial = _try_position(evaluate, position + step)
        gain = -np.inf if trial is None else value - trial.value
        radius = _next_radius(radius, step, gain, predicted_gain)
        accepted = gain > 0
        if trial is not None and accepted:
            previous_gradient = gradient
            gradient, information = trial.derivatives()
            secants.append((step, gradient - previous_gradient))
            position = position + step
            value = trial.value
        del trial
    return position, bool(converged)


def newton_step(
    gradient: Array, curvature: Array, step_bounds: tuple[Array, Array], radius: float
) -> tuple[Array, float]:
    """Return the step that minimises the quadratic model, and the gain that the model predicts.

    Each entry of the step stays within its bounds and within ``radius``. With H = A'A and
    A'b = -g, the model is |As - b|² / 2 but for a constant: a bounded least-squares problem.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(eigenvalues, _MIN_CURVATURE + 1e-12 * eigenvalues[-1]))
    a = roots[:, None] * eigenvectors.T
    b = -(eigenvectors.T @ gradient) / roots
    low = np.maximum(step_bounds[0], -radius)
    high = np.minimum(step_bounds[1], radius)
    step = lsq_linear(a, b, (low, high), method="bvls").x
    return step, float(-gradient @ step - np.sum((a @ step) ** 2) / 2)


def _try_position(evaluate: Callable[[Array], Point], position: Array) -> Point | None:
    """Evaluate a position, or return None if a matrix is singular there."""
    try:
        return evaluate(position)
    except np.linalg.LinAlgError:
        return None


def _next_radius(radius: float, step: Array, gain: float, predicted_gain: float) -> float:
    """Return the trust region's radius after a step, by how well its gain was predicted."""
    if gain < _POOR_GAIN * predicted_gain:
        length = np.abs(step).max()
        return float(length / 2 if gain > 0 else length / 3)
    if gain > _GOOD_GAIN * predicted_gain:
        return min(2 * radius, _MAX_RADIUS)
    return radius


def _with_bfgs_updates(information: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Correct the information by a damped BFGS update for each (step, change in gradient).

    The information equals the Hessian only on average, and only if the statistical model is right.
    """
    curvature = information
    for step, change in secants:
        predicted_change = curvature @ step
        predicted = step @ predicted_change  # the curvature along the step
        observed = step @ change
        if predicted > 1e-10 and np.abs(step).max() <= _MAX_SECANT_STEP:
            if observed < _MIN_SECANT_SHARE * predicted:
                # Blending in the predicted change keeps the matrix positive definite.
                share = (1 - _MIN_SECANT_SHARE) * predicted / (predicted - observed)
                change = share * change + (1 - share) * predicted_change
            curvature = curvature - np.outer(predicted_change, predicted_change) / predicted
            curvature += np.outer(change, change) / (step @ change)
    return curvature
