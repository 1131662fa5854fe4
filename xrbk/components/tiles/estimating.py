"""The parameters of a stage of tiles, by maximum likelihood on a few small windows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.tiles import tiling
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.tile import CellSums
from xrbk.components.tiles.window import KnotWindow, Matrix, gather, scatter, window_of
from xrbk.estimators import pooling as pooled
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.maximum import Limits, Objective, maximize
from xrbk.field import local_variance
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import Stage
from xrbk.field.likelihood import Scale
from xrbk.field.local_variance import Locality
from xrbk.field.priors import VARIANCE
from xrbk.field.system import System

SIDE = 40  # of a window, in fine spacings
_PARTS = 8  # along a spacing: the windows' data come pooled this finely
# A level's correlation must die out within a tile's halo.
_LIMITS = Limits(least_range=1.0, most_range=(4.0, 10.0), most_stretch=1.5, most_variance=1e5)
_TOLERANCE = 5e-4  # in -2ℓ for each cell


class WindowData(NamedTuple):
    """A window's data, nearly as they were. ``value`` is what the coarser levels left."""

    u: Array
    v: Array
    weight: Array
    value: Array
    scatter: float  # Σw(y - value)² over the observations
    observations: int


@dataclass(frozen=True, eq=False)
class WindowSums:
    """By stage and window: a part's number, Σw × (1, u, v, y, y²), and its count. They add."""

    parts: Mapping[tuple[int, int], Array]

    @classmethod
    def of(cls, rows: Mapping[tuple[int, int], Array]) -> WindowSums:
        """Pool each window's rows of (u, v, weight, value)."""
        parts = {}
        for key, own in rows.items():
            u, v = np.clip(own[:, :2] - tiling.corner(key[1], SIDE, 0), 0, SIDE - 1e-6).T
            weight, value = own[:, 2], own[:, 3]
            part = np.floor(_PARTS * v) * _PARTS * SIDE + np.floor(_PARTS * u)
            sums = [weight, weight * u, weight * v, weight * value, weight * value**2]
            parts[key] = _merged([part, *sums, np.ones(len(u))])
        return cls(parts)

    def __add__(self, other: WindowSums) -> WindowSums:
        both = {
            k: _merged(np.hstack([own, other.parts[k]]))
            for k, own in self.parts.items()
            if k in other.parts
        }
        return WindowSums({**self.parts, **other.parts, **both})

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in self.parts.values())

    def of_stage(self, stage: int) -> Iterator[tuple[int, WindowData]]:
        for own, name in sorted(self.parts):
            if own == stage:
                _, weight, u, v, total, squares, count = self.parts[own, name]
                scatter = float(np.maximum(squares - total**2 / weight, 0)[count > 1].sum())
                yield (
                    name,
                    WindowData(
                        u / weight, v / weight, weight, total / weight, scatter, int(count.sum())
                    ),
                )


def _merged(table: Sequence[Array] | Array) -> Array:
    """Add up the columns that belong to one part, which the first row names."""
    part = table[0].astype(int)
    first = part.min() if len(part) else 0
    present = np.flatnonzero(np.bincount(part - first))
    return np.array(
        [present + first, *(np.bincount(part - first, row)[present] for row in table[1:])], float
    )


class StageEstimate(NamedTuple):
    stage: Stage
    locality: Locality
    local_pays: bool
    finer_pays: bool


def estimate_stage(
    spacing: float, windows: Sequence[WindowData], least_scale: float, anisotropy: bool | None
) -> StageEstimate | None:
    """Estimate a stage from its windows; None if they hold too little to fit."""
    windows = [each for each in windows if len(each.u)]
    cells = [CellSums.of([np.column_stack(each[:4])], 0.0, 0.0, SIDE) for each in windows]
    if sum(len(each.u) for each in cells) < 30 or not any(each.value.any() for each in cells):
        return None
    trial = _Trial(window_of(SIDE, len(cells)), cells)
    weight, count = (
        np.concatenate([each.weight for each in cells]),
        sum(w.observations for w in windows),
    )
    pooling = pooled.guess_pooling(weight, count)
    freedom = count - len(weight)
    if not freedom:
        pooling = Pooling(0.0, 1.0)
    found, effect = trial.fit(pooling, None, least_scale, anisotropy), np.inf
    if freedom:
        within = sum(map(_scatter_in_cells, windows, trial.levels(found))) / freedom
        noise = found.scale * float(pooling.variance(weight).mean())
        if freedom > len(weight):
            effect = noise / max(within * float((1 / weight).mean()), 1e-300)
        pooling, scale = pooled.split_noise(pooling, found.scale, weight, within)
        assert found.shape is not None
        start = found.shape.copy()
        start[:, VARIANCE] += np.log(found.scale / scale)
        least = max(least_scale, within / pooling.own * (freedom > len(weight)))
        found = trial.fit(pooling, start, least, anisotropy)
    assert found.shape is not None
    # Rounded, so that the last bits of the sums, which depend on the chunks, do not reach the map.
    shape = tuple(map(tuple, found.shape.round(3).tolist()))
    stage = Stage(spacing, shape, float(f"{found.scale:.4g}"), pooling, 0.0, 0.0, None)
    return StageEstimate(stage, *trial.locality(found, pooling), effect > pooled.CORRELATED)


def _scatter_in_cells(data: WindowData, levels: tuple[Array, Array]) -> float:
    """The weighted sum of squares of the residuals about their cell's mean."""
    residual = data.value - _fitted(data.u, data.v, levels)
    cell = (2 * data.v).astype(int) * 2 * SIDE + (2 * data.u).astype(int)
    mean = np.bincount(cell, data.weight * residual)[cell] / np.bincount(cell, data.weight)[cell]
    return data.scatter + float(data.weight @ (residual - mean) ** 2)


def _fitted(u: Array, v: Array, levels: tuple[Array, Array]) -> Array:
    return (gather(u / RATIO, v / RATIO, levels[0]) + gather(u, v, levels[1]))[0]


@dataclass(frozen=True, eq=False)
class _Trial:
    """The windows as one system with one σ², so that the rough ones, where errors are, decide."""

    window: KnotWindow
    cells: Sequence[CellSums]

    def system(self, pooling: Pooling) -> System:
        grams, sides, squares, precisions = [], [], 0.0, []
        for u, v, weight, value in self.cells:
            precision, matrix = 1 / pooling.variance(weight), Matrix.zeros(SIDE)
            matrix.add_gram(u, v, precision)
            grams.append(matrix.flat)
            sides.append(scatter(u, v, (precision * value)[None], SIDE))
            squares += precision @ value**2
            precisions.append(precision)
        precision = np.concatenate(precisions)
        cross = self.window.stack(*(np.hstack(level) for level in zip(*sides, strict=True)))
        return System(
            np.concatenate(grams)[self.window.source], cross, np.array([[squares]]), np.eye(1),
            np.zeros(1), len(precision), -np.log(precision).sum(), 0.0, precision.mean(), 1e-200,
        )  # fmt: skip

    def fit(
        self, pooling: Pooling, start: Array | None, least_scale: float, anisotropy: bool | None
    ) -> Estimate:
        system = self.system(pooling)
        objective = Objective(
            self.window, [system], restricted=False, scale=Scale(least_scale), limits=_LIMITS
        )
        tolerance = max(_TOLERANCE * system.count, 0.1)
        return maximize(
            objective, start, anisotropy=anisotropy, tolerance=tolerance, max_iterations=15
        )

    def levels(self, found: Estimate) -> list[tuple[Array, Array]]:
        """Each window's weights."""
        assert found.solution
        coarse, fine = self.window.unstack(found.solution.coefficients[:, None])
        return list(
            zip(*(np.split(level, len(self.cells), 1) for level in (coarse, fine)), strict=True)
        )

    def locality(self, found: Estimate, pooling: Pooling) -> tuple[Locality, bool]:
        assert found.solution
        inverses = np.zeros((len(self.cells), len(Matrix.zeros(SIDE).flat)))
        inverses.reshape(-1)[self.window.source] = found.solution.inverse
        sizes, widest, around = [], [], []
        for (u, v, weight, value), levels, flat in zip(
            self.cells, self.levels(found), inverses, strict=True
        ):
            inverse = Matrix.zeros(SIDE)
            inverse.flat[:] = flat
            residual = (value - _fitted(u, v, levels)) / np.sqrt(found.scale)
            size = abs(
                local_variance.z_scores(residual, inverse.form(u, v), pooling.variance(weight))
            )
            first = local_variance.chequerboard([u / RATIO, v / RATIO])
            both = []
            for half in (~first, first):
                coarse, fine = scatter(u, v, np.array([size * half, half]), SIDE)
                both.append([gather(u / RATIO, v / RATIO, coarse), gather(u, v, fine)])
            sizes.append(size)
            widest.append(np.full(len(size), size.sum()))
            widest[-1] = (widest[-1] - size + 8 * local_variance.NORMAL_MEAN_ABS_Z) / (
                len(size) + 7
            )
            around.append(np.where(first, *both))
        return local_variance.calibrate(
            np.concatenate(sizes), np.concatenate(widest), np.concatenate(around, -1)
        )
