"""The search for σδ² where each trial value costs a pass over the data.

One pass can give the sums at several values, so the profile likelihood is sampled in two rounds
and interpolated. The variable is u = log(σδ² + floor), in which it is nearly u + exp(-u).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from xrbk._support import Array

S = TypeVar("S")
_NEGLIGIBLE = 0.1  # in -2ℓ


class ErrorSizes(NamedTuple):
    """Of weight × error², the known variance in units of σδ²."""

    low: float
    median: float
    typical: float  # of those above zero: the first value of σδ² to try

    @classmethod
    def of(cls, ratios: Array) -> ErrorSizes:
        some, (low, median) = ratios[ratios > 0], np.quantile(ratios, [0.01, 0.5]).tolist()
        return cls(low, median, float(np.median(some)) if some.size else 1.0)


class FineVariance(NamedTuple, Generic[S]):
    value: float
    sums: S
    converged: bool


def search(
    sizes: ErrorSizes,
    free_scale: float,
    reduce: Callable[[Sequence[float]], Sequence[S]],
    deviance: Callable[[float, S], float],
    rough: bool = False,
) -> FineVariance[S]:
    """In at most three calls of ``reduce``. ``free_scale`` is σ² for V at σδ² = typical.

    A ``rough`` search ends after the first.
    """
    total = free_scale * (sizes.typical + sizes.median)
    least = 1e-7 * total
    floor = max(sizes.low, 1e-6 * total)
    bottom, guess = np.log(floor + least), np.log(floor + max(total - sizes.median, least))
    seen: dict[float, float] = {}
    best: tuple[float, S] | None = None

    def value(u: float) -> float:
        return max(float(np.exp(u)) - floor, least)

    def explore(nodes: Sequence[float], centre: float) -> None:
        """Walk downhill from the centre; the nodes beyond a rise are never fitted."""
        nonlocal best
        nodes = sorted({max(float(node), bottom) for node in nodes} - seen.keys())
        pending = dict(zip(nodes, reduce([value(node) for node in nodes]), strict=True))
        chosen = [min(nodes, key=lambda node: abs(node - centre))]
        while chosen:
            for node in chosen:
                sums = pending.pop(node)
                seen[node] = deviance(value(node), sums)
                if best is None or seen[node] < seen[best[0]]:
                    best = node, sums
            assert best
            order = sorted([*seen, *pending])
            at = order.index(best[0])
            chosen = [node for node in order[max(at - 1, 0) : at + 2] if node in pending]

    # Close around the guess, and a coarse ladder in case it is far off.
    ladder = np.linspace(bottom, np.log(floor + 4 * total), 8)
    ladder = ladder[np.abs(ladder - guess) > 0.5]
    explore([*ladder, guess - 0.25, guess, guess + 0.25], max(guess, np.log(floor + total / 10)))
    for last in () if rough else (False, True):
        u, gain, width = _interpolate(seen, bottom)
        if min(abs(u - node) for node in seen) < 1e-9 and u > bottom:
            break
        if last and gain < _NEGLIGIBLE:
            break
        steps = [0.0] if last else [-1, 0, 1, 3]
        if not last and u - width < bottom:
            # Near zero the few most exact observations decide, on a much finer scale.
            steps += [-0.3, 0.004, 0.02, 0.08, 0.3]
        explore([u + step * width for step in steps], u)
    assert best
    converged = rough or _interpolate(seen, bottom)[1] < 10 * _NEGLIGIBLE
    return FineVariance(value(best[0]), best[1], converged)


def _interpolate(seen: dict[float, float], bottom: float) -> tuple[float, float, float]:
    """The interpolated minimum, its gain over the best node, and a step to examine it with."""
    nodes = np.array(sorted(seen))
    values = np.array([seen[node] for node in nodes])
    at = int(np.argmin(values))
    near = slice(start := max(min(at - 1, len(nodes) - 3), 0), start + 3)

    def terms(u: Array) -> Array:
        offset = u - nodes[at]
        return np.column_stack([np.ones(len(u)), offset, np.expm1(-offset) + offset])

    weights = np.linalg.lstsq(terms(nodes[near]), values[near] - values[at])[0]
    left = nodes[at - 1] if at else max(bottom, nodes[0] - 1)
    right = nodes[at + 1] if at + 1 < len(nodes) else nodes[-1] + 2
    grid = np.linspace(left, right, 20001)
    curve = terms(grid) @ weights
    return float(grid[np.argmin(curve)]), float(-curve.min()), float(right - left) / 7
