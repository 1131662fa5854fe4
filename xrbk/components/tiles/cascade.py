"""The stages of tiles, evaluated at some points.

Detail finer than the global basis is kriged in *stages*, each on the residuals of all before it. A
stage has a coarse and a fine *level* of knots, and is solved in overlapping square *tiles*. A
tile's result is called a *patch*, and neighbouring patches are blended across their common edge.
The next stage solves the fine level again, so every stage but the last keeps only its coarse level.

The means of the stages add. Their errors do not simply add, because near data a stage corrects the
errors of the coarser ones. From one stage to the next,

    error = own_weight × deviation × (the stage's error / σ) + coarser_weight × the coarser error

Both weights follow from how much of a constant the stage would reproduce at that point: nearly all
of it near data, and none deep in a gap.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.tiles import tiling
from xrbk.components.tiles.charts import ChartPoints
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.tile import (
    ABS_Z_COUNT,
    ABS_Z_TOTAL,
    MEAN,
    UNIT_RESPONSE,
    VARIANCE,
    SolvedTile,
    prior_of,
)
from xrbk.components.tiles.tiling import BLEND, Tiling
from xrbk.components.tiles.window import gather
from xrbk.field import local_variance
from xrbk.field.covariance import Stage
from xrbk.field.local_variance import NORMAL_MEAN_ABS_Z

SolvedTiles = Mapping[int, SolvedTile]  # one stage's patches by tile; a missing tile has no data

# Takes the coarser error's weight smoothly to zero near data. Set by judgement.
_SOFTENING = 0.1


class StagePrediction(NamedTuple):
    """What one stage contributes at some points, in the terms of the module's equation."""

    means: list[Array]  # of the one or two levels that it keeps
    variance: Array  # of its error, over σ²
    deviation: Array  # σ, times any local factor on the standard error
    own_weight: Array
    coarser_weight: Array


class _PointsInPatch(NamedTuple):
    """The points that one patch contributes to."""

    patch: SolvedTile
    indices: Array  # among all the points
    u: Array  # from the corner of the tile's window, in fine spacings
    v: Array
    share: Array  # the patch's weight in the blend


@dataclass(frozen=True, eq=False)
class Cascade:
    """The stages of one field, from coarse to fine, with the patches that some points need."""

    stages: Sequence[Stage]
    patches: Sequence[SolvedTiles]  # for each stage

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return sum(patch.__sizeof__() for patches in self.patches for patch in patches.values())

    def mean(self, points: ChartPoints) -> Array:
        """Return the sum of the stages' means at some points."""
        mean = np.zeros(len(points.u))
        for stage, patches in zip(self.stages, self.patches, strict=True):
            mean += summed_fields(stage, patches, points, count=1)[MEAN]
        return mean

    def predictions(self, points: ChartPoints, global_factor: Array) -> Iterator[StagePrediction]:
        """Yield each stage's contribution at some points, from coarse to fine.

        ``global_factor`` is the global basis's local factor on the standard error. The local mean
        of |z| starts from it, and each level refines it in turn; see `local_variance`.
        """
        mean_abs_z = global_factor * NORMAL_MEAN_ABS_Z
        for stage, patches in zip(self.stages, self.patches, strict=True):
            last = stage is self.stages[-1]
            levels, variance = _blend_patches(stage, patches, points, last)

            sigma = np.sqrt(stage.scale)
            deviation = np.full(len(points.u), sigma)
            if stage.locality:
                for level in levels:
                    total = level[ABS_Z_TOTAL] / sigma
                    mean_abs_z = local_variance.shrink(
                        mean_abs_z, total, level[ABS_Z_COUNT], stage.locality.shrinkage
                    )
                deviation *= stage.locality.factor * local_variance.floored(mean_abs_z)
            else:
                mean_abs_z = np.full(len(points.u), NORMAL_MEAN_ABS_Z)

            missed = 1 - levels[0][UNIT_RESPONSE]
            if last:
                missed -= levels[1][UNIT_RESPONSE]
            own_weight, coarser_weight = _error_weights(np.minimum(abs(missed), 1), *stage.in_gaps)
            means = [level[MEAN] for level in levels]
            yield StagePrediction(means, variance, deviation, own_weight, coarser_weight)


def summed_fields(stage: Stage, patches: SolvedTiles, points: ChartPoints, count: int) -> Array:
    """Evaluate the patches' first ``count`` fields, summed over the levels, as (count, points).

    Those are the mean for a count of one, or else some simulated errors.
    """
    fields = np.zeros((count, len(points.u)))
    for patch, indices, u, v, share in _points_by_patch(stage, patches, points):
        values = gather(u / RATIO, v / RATIO, patch.coarse[:count])
        if patch.fine is not None:
            values += gather(u, v, patch.fine[:count])
        tiling.add_at(fields, indices, share, values)
    return fields


def window_points(
    spacing: float, chart: int, left: float, bottom: float, u: Array, v: Array
) -> ChartPoints:
    """Convert positions within a window to the chart's own units, where other stages can use them.

    The window's corner (``left``, ``bottom``) and the positions from there are in units of a
    stage's fine ``spacing``.
    """
    chart_u, chart_v = Tiling(spacing).to_chart(u + left, v + bottom)
    return ChartPoints(chart, chosen=np.arange(len(u)), u=chart_u, v=chart_v, share=1.0)


def _points_by_patch(
    stage: Stage, patches: SolvedTiles, points: ChartPoints
) -> Iterator[_PointsInPatch]:
    """Yield each patch that has a share in some of the points."""
    u, v = Tiling(stage.spacing).to_lattice(points.u, points.v)
    for tile, indices in tiling.by_tile(points.chart, u, v, BLEND):
        if tile in patches:
            left, bottom = tiling.corner(tile)
            window_u = u[indices] - left
            window_v = v[indices] - bottom
            share = tiling.blend(window_u, window_v)
            yield _PointsInPatch(patches[tile], indices, window_u, window_v, share)


def _blend_patches(
    stage: Stage, patches: SolvedTiles, points: ChartPoints, last: bool
) -> tuple[list[Array], Array]:
    """Return each kept level's fields as (fields, points), and their sum's variance over σ²."""
    prior = prior_of(stage.shape)
    prior_variance = prior.total_variance if last else prior.coarse_variance
    # The variance rides along as the coarse level's last field. It starts from the prior's and the
    # patches add their departures from that, so a tile without data needs no patch.
    coarse = np.zeros((VARIANCE + 1, len(points.u)))
    coarse[VARIANCE] = prior_variance
    fine = np.zeros((VARIANCE, len(points.u) if last else 0))

    for patch, indices, u, v, share in _points_by_patch(stage, patches, points):
        values = gather(u / RATIO, v / RATIO, patch.coarse)
        if patch.fine is not None and patch.covariance is not None:
            tiling.add_at(fine, indices, share, gather(u, v, patch.fine))
            values = np.vstack([values, patch.covariance.quadratic_form(u, v)])
        values[VARIANCE] -= prior_variance
        tiling.add_at(coarse, indices, share, values)
    levels = [coarse, fine] if last else [coarse]
    return levels, np.maximum(coarse[VARIANCE], 0)


def _error_weights(
    missed: Array, own_in_gaps: float, coarser_in_gaps: float
) -> tuple[Array, Array]:
    """Return the weights on a stage's own error and on the coarser error.

    ``missed`` is the share of a constant that the stage fails to reproduce. If the coarser error
    were constant across a gap, the weights would be 1 and ``missed``. It is not, so more of it
    stays. And a stage is estimated on residuals that the coarser levels have already fitted in
    part, so it underrates its own variance where it has no data. The two numbers say by how much.
    Near data, where nothing is missed, they have no effect.
    """
    own_weight = np.sqrt(1 + own_in_gaps * missed)
    coarser_weight = missed * np.sqrt(coarser_in_gaps * (2 - missed) / (missed + _SOFTENING))
    return own_weight, coarser_weight
