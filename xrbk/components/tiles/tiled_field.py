"""Prediction from a field that has tiles of finer detail on top of its global basis.

The *global* levels of knots are solved in one piece. Each *stage* then kriges what is left, in
overlapping square *tiles* of finer knots. A solved tile is called a *patch*. At a target,

    mean  = trend + Σ global levels + Σ stages
    error = w₀ × the global error + Σ wₛ × the error of stage s

with the errors taken as independent. Near data a stage corrects the errors of everything coarser,
so the weights w are small there for all but the last stage; `cascade` gives them. The first stage
replaces the finest global level, which is left out of both sums.

Tiles lie on flat *charts*. On a globe several overlap, and their means and variances are averaged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.tiles.cascade import Cascade, SolvedTiles, StagePrediction, summed_fields
from xrbk.components.tiles.charts import Atlas, ChartPoints
from xrbk.field.batch import Batch
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import Stage
from xrbk.field.outputs import Field, Normal
from xrbk.field.terms import Noise


class Loading(NamedTuple):
    """The weight with which one stage's error, over its σ, enters the targets on one chart."""

    stage: int
    points: ChartPoints
    weight: Array


@dataclass(frozen=True, eq=False)
class TiledField(Field):
    """A fitted field with the patches that some targets need. The base class is its global part."""

    atlas: Atlas
    patches: Sequence[SolvedTiles] = ()  # for each stage
    errors: Sequence[SolvedTiles] = ()  # for each stage, in a simulation: draws of its error

    @classmethod
    def under(cls, atlas: Atlas, field: Field | None) -> TiledField | None:
        """Return the part of a global field that tiles build on, as yet without any patches."""
        if field is None:
            return None
        kept = kept_levels(len(field.spans))
        posterior = field.posterior
        for span in field.spans[kept:]:
            posterior = posterior.without(field.basis.index, span)
        global_part = replace(field, posterior=posterior, spans=field.spans[:kept])
        return cls(**vars(global_part), atlas=atlas)

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return super().__sizeof__() + self.cascade.__sizeof__()

    @property
    def stages(self) -> tuple[Stage, ...]:
        """The parameters of each stage, from coarse to fine."""
        return self.covariance.stages

    @property
    def cascade(self) -> Cascade:
        """The stages for which patches have been supplied."""
        return Cascade(self.stages[: len(self.patches)], self.patches)

    @property
    def noise(self) -> tuple[Noise, Pooling | None, float]:
        """The noise model, the pooling and the σ² with which the last stage weighted the data."""
        last = self.stages[-1]
        return replace(self.terms.noise, held=last.held), last.pooling, last.scale

    def kriged_mean(self, batch: Batch) -> Array:
        """Return the mean of the global levels and the tiles at the targets."""
        mean = super().kriged_mean(batch)
        for points in self.atlas.locate(batch.embedded(self.basis.geometry), np.isfinite(mean)):
            mean[points.chosen] += points.share * self.cascade.mean(points)
        return mean

    def kriged(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the distribution of the global levels and the tiles together."""
        normal, _, _ = self._kriged_with_loadings(batch, parts)
        return normal

    def simulate_errors(self, batch: Batch, weights: Array) -> tuple[Normal, Array]:
        """Return the prediction, and its simulated errors as (draws, targets).

        Each row of ``weights`` is a draw of the global error, and ``errors`` has the stages' draws.
        """
        normal, global_weight, loadings = self.predict_with_loadings(batch)
        errors = global_weight * self.evaluate(batch, weights, variance=False)
        for stage, points, weight in loadings:
            draws = summed_fields(self.stages[stage], self.errors[stage], points, len(weights))
            errors[:, points.chosen] += weight * draws
        return normal, errors

    def predict_with_loadings(
        self, batch: Batch, parts: bool = False
    ) -> tuple[Normal, Array, list[Loading]]:
        """Return the prediction, and the weights of the module's equation for its error.

        The second result is w₀ at each target, and the third has each stage's wₛ on each chart.
        """
        kriged, global_weight, loadings = self._kriged_with_loadings(batch, parts)
        normal = self.adjusted(batch, kriged)
        gain = normal.error_gain + np.zeros(batch.size)
        loadings = [
            loading._replace(weight=loading.weight * gain[loading.points.chosen])
            for loading in loadings
        ]
        return normal, global_weight * gain, loadings

    def _kriged_with_loadings(
        self, batch: Batch, parts: bool
    ) -> tuple[Normal, Array, list[Loading]]:
        """Return the same three results, before any far field."""
        global_part = super().kriged(batch, parts)
        global_factor = global_part.factor + np.zeros(batch.size)
        mean = global_part.mean
        # These are summed over the charts. They start at zero, or at NaN outside the basis.
        zeros = mean * 0.0
        variance = zeros.copy()
        global_weight = zeros.copy()
        last_deviation = zeros.copy()
        last_variance = zeros.copy()
        level_count = len(self.stages) + 1 if parts else 0  # the last stage keeps two
        level_means = np.tile(zeros, (level_count, 1))
        loadings = []

        for points in self.atlas.locate(batch.embedded(self.basis.geometry), np.isfinite(mean)):
            targets = points.chosen
            share = points.share
            stages = list(self.cascade.predictions(points, global_factor[targets]))
            means_by_level = [level_mean for stage in stages for level_mean in stage.means]
            for level, level_mean in enumerate(means_by_level):
                mean[targets] += share * level_mean
                if parts:
                    level_means[level, targets] += share * level_mean

            stages_variance, surviving, chart_loadings = _chain_errors(stages, points)
            loadings += chart_loadings
            global_variance = surviving**2 * global_part.smooth_variance[targets]
            variance[targets] += share * (stages_variance + global_variance)
            global_weight[targets] += share * surviving * global_factor[targets]
            last_deviation[targets] += share * stages[-1].deviation
            last_variance[targets] += share * stages[-1].variance

        local_factor = last_deviation / np.sqrt(self.stages[-1].scale)
        normal = Normal(
            mean=mean,
            smooth_variance=variance,
            fine_variance=self.stages[-1].fine_variance * local_factor**2,
            factor=local_factor,
            levels=np.vstack([global_part.levels, level_means]),
            relative_variance=last_variance,
        )
        return normal, global_weight, loadings


def kept_levels(levels: int) -> int:
    """Return how many of so many global levels count under tiles.

    The finest is fitted only to absorb the detail that would otherwise distort the others.
    """
    return max(levels - 1, 1)


def _chain_errors(
    stages: Sequence[StagePrediction], points: ChartPoints
) -> tuple[Array, Array, list[Loading]]:
    """Combine the stages' errors on one chart, from the finest stage to the coarsest.

    The results are the variance from all stages, the share of the global error that survives them,
    and each stage's loading.
    """
    surviving = np.ones(len(points.u))  # the share of an error that the finer stages leave
    variance = np.zeros(len(points.u))
    loadings = []
    for number in reversed(range(len(stages))):
        stage = stages[number]
        weight = surviving * stage.own_weight * stage.deviation
        variance += weight**2 * stage.variance
        # Charts draw independently, so the root of the share gives the averaged variance.
        loadings.append(Loading(number, points, np.sqrt(points.share) * weight))
        surviving = surviving * stage.coarser_weight
    return variance, surviving, loadings
