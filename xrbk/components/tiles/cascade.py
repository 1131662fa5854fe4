"""The stages of tiles at some places: their patches blended, and their errors chained."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.tiles import tiling
from xrbk.components.tiles.charts import Charted
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.tile import COUNT, MEAN, TAKEN, TOTAL, VARIANCE, SolvedTile, prior_of
from xrbk.components.tiles.tiling import BLEND, Tiling
from xrbk.components.tiles.window import gather
from xrbk.field import local_variance
from xrbk.field.covariance import Stage

SolvedTiles = Mapping[int, SolvedTile]  # a tile that is not among them has no data


class Step(NamedTuple):
    """What one stage does at some places."""

    means: list[Array]  # of the levels that it keeps
    variance: Array  # of its own error, over ``spread`` squared
    spread: Array  # σ, times any local factor
    own: Array  # the weight on its own error
    passed: Array  # and on that of the coarser levels


def _visits(
    stage: Stage, patches: SolvedTiles, points: Charted
) -> Iterator[tuple[SolvedTile, Array, Array, Array, Array]]:
    """Each patch with its points' indices, their places in its window, and its share of them."""
    u, v = Tiling(stage.spacing).place(points.u, points.v)
    for name, chosen in tiling.by_tile(points.chart, u, v, BLEND):
        if name in patches:
            left, bottom = tiling.corner(name)
            across, up = u[chosen] - left, v[chosen] - bottom
            yield patches[name], chosen, across, up, tiling.blend(across, up)


def summed_fields(stage: Stage, patches: SolvedTiles, points: Charted, count: int) -> Array:
    """The first so many fields, summed over the kept levels: a mean, or some draws."""
    out = np.zeros((count, len(points.u)))
    for patch, chosen, u, v, share in _visits(stage, patches, points):
        values = gather(u / RATIO, v / RATIO, patch.coarse[:count])
        if patch.fine is not None:
            values += gather(u, v, patch.fine[:count])
        tiling.add_at(out, chosen, share, values)
    return out


@dataclass(frozen=True, eq=False)
class Cascade:
    """The stages of one field, with the patches that some places need."""

    stages: Sequence[Stage]
    patches: Sequence[SolvedTiles]

    def __sizeof__(self) -> int:
        return sum(patch.__sizeof__() for each in self.patches for patch in each.values())

    def mean(self, points: Charted) -> Array:
        pairs = zip(self.stages, self.patches, strict=True)
        return sum(
            (summed_fields(*pair, points, 1)[MEAN] for pair in pairs), np.zeros(len(points.u))
        )

    def steps(self, points: Charted, factor: Array) -> Iterator[Step]:
        """What each stage does at some points, from coarse to fine.

        ``factor`` is the global levels' local factor on the standard error.
        """
        expected = factor * local_variance.NORMAL_MEAN_ABS_Z
        for stage, patches in zip(self.stages, self.patches, strict=True):
            last = stage is self.stages[-1]
            coarse, fine = _blended(stage, patches, points, last)
            sigma = np.sqrt(stage.scale)
            spread = np.full(len(points.u), sigma)
            if stage.locality:
                for level in (coarse, fine)[: 1 + last]:
                    total = level[TOTAL] / sigma
                    expected = local_variance.shrink(
                        expected, total, level[COUNT], stage.locality.shrinkage
                    )
                spread *= stage.locality.factor * local_variance.floored(expected)
            else:
                expected = np.full(len(points.u), local_variance.NORMAL_MEAN_ABS_Z)
            means = [coarse[MEAN], fine[MEAN]] if last else [coarse[MEAN]]
            left = np.minimum(abs(1 - coarse[TAKEN] - (fine[TAKEN] if last else 0)), 1)
            yield Step(
                means, np.maximum(coarse[VARIANCE], 0), spread, *_weights(left, *stage.in_gaps)
            )


def _weights(left: Array, own: float, coarser: float) -> tuple[Array, Array]:
    """On a stage's own error and on the coarser levels', from the share of a constant ``left``.

    If the coarser error were constant across a gap, they would be 1 and ``left``. It is not, so
    more of it stays. And a stage is estimated on residuals that the coarser levels have already
    fitted in part, so it underrates its own variance where it has no data. The two numbers say
    by how much, and leave the error alone near data.
    """
    return np.sqrt(1 + own * left), left * np.sqrt(coarser * (2 - left) / (left + 0.1))


def _blended(
    stage: Stage, patches: SolvedTiles, points: Charted, last: bool
) -> tuple[Array, Array]:
    """The fields of each level. The coarse level's variance is that of all kept levels."""
    prior = prior_of(stage.shape).variances[last]
    coarse, fine = np.zeros((5, len(points.u))), np.zeros((4, len(points.u) * last))
    coarse[VARIANCE] = prior
    for patch, chosen, u, v, share in _visits(stage, patches, points):
        values = gather(u / RATIO, v / RATIO, patch.coarse)
        if patch.fine is not None and patch.covariance is not None:
            tiling.add_at(fine, chosen, share, gather(u, v, patch.fine))
            values = np.vstack([values, patch.covariance.form(u, v)])
        values[VARIANCE] -= prior
        tiling.add_at(coarse, chosen, share, values)
    return coarse, fine


def window_points(
    spacing: float, chart: int, left: float, bottom: float, u: Array, v: Array
) -> Charted:
    """Places in a window of a stage, on the chart."""
    return Charted(chart, np.arange(len(u)), *Tiling(spacing).unplace(u + left, v + bottom), 1.0)
