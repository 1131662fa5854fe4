"""One fitted field with the tiles that some targets need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.tiles.cascade import Cascade, SolvedTiles, summed_fields
from xrbk.components.tiles.charts import Atlas, Charted
from xrbk.field.batch import Batch
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import Stage
from xrbk.field.outputs import Field, Normal
from xrbk.field.terms import Noise


class Loading(NamedTuple):
    """How one stage's error, over its σ, enters the map at the points of one chart."""

    stage: int
    points: Charted
    weight: Array


@dataclass(frozen=True, eq=False)
class TiledField(Field):
    """The global levels without their finest, which the tiles solve again, and then the tiles."""

    atlas: Atlas
    patches: Sequence[SolvedTiles] = ()  # for each stage
    errors: Sequence[SolvedTiles] = ()  # likewise, in a simulation: draws of the tiles' errors

    @classmethod
    def under(cls, atlas: Atlas, field: Field | None) -> TiledField | None:
        """The part of a global field that tiles build on, still without any patches."""
        if field is None:
            return None
        posterior, kept = field.posterior, kept_levels(len(field.spans))
        for span in field.spans[kept:]:
            posterior = posterior.without(field.basis.index, span)
        return cls(
            **vars(replace(field, posterior=posterior, spans=field.spans[:kept])), atlas=atlas
        )

    def __sizeof__(self) -> int:
        return super().__sizeof__() + self.cascade.__sizeof__()

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.covariance.stages

    @property
    def cascade(self) -> Cascade:
        return Cascade(self.stages[: len(self.patches)], self.patches)

    @property
    def noise(self) -> tuple[Noise, Pooling | None, float]:
        last = self.stages[-1]
        return replace(self.terms.noise, held=last.held), last.pooling, last.scale

    def mean(self, batch: Batch) -> Array:
        mean = super().mean(batch)
        for points in self.atlas.locate(batch.embedded(self.basis.geometry), np.isfinite(mean)):
            mean[points.chosen] += points.share * self.cascade.mean(points)
        return mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        return self.chain(batch, parts)[0]

    def simulate_errors(self, batch: Batch, weights: Array) -> tuple[Normal, Array]:
        normal, on_global, loadings = self.chain(batch)
        errors = on_global * self.evaluate(batch, weights, False)
        for stage, points, weight in loadings:
            own = summed_fields(self.stages[stage], self.errors[stage], points, len(weights))
            errors[:, points.chosen] += weight * own
        return normal, errors

    def chain(self, batch: Batch, parts: bool = False) -> tuple[Normal, Array, list[Loading]]:
        """The prediction, and its error as weights: on the global levels', and on each stage's.

        Each stage's error is its own, plus the share of the coarser ones' that it passes on.
        """
        coarse = super().normal(batch, parts)
        blank, factor = coarse.mean * 0.0, coarse.factor + np.zeros(batch.size)
        smooth, spread, leverage, on_global = (blank.copy() for _ in range(4))
        levels = np.tile(blank, ((len(self.stages) + 1) * parts, 1))
        mean, loadings = coarse.mean, []
        for points in self.atlas.locate(batch.embedded(self.basis.geometry), np.isfinite(mean)):
            at, share = points.chosen, points.share
            steps = list(self.cascade.steps(points, factor[at]))
            for level, values in enumerate(each for step in steps for each in step.means):
                mean[at] += share * values
                if parts:
                    levels[level, at] += share * values
            left, variance = np.ones(len(points.u)), np.zeros(len(points.u))
            for number, step in reversed(list(enumerate(steps))):
                weight = left * step.own * step.spread
                variance += weight**2 * step.variance
                loadings.append(Loading(number, points, np.sqrt(share) * weight))
                left = left * step.passed
            smooth[at] += share * (variance + left**2 * coarse.smooth[at])
            spread[at] += share * steps[-1].spread
            leverage[at] += share * steps[-1].variance
            on_global[at] += share * left * factor[at]
        factor = spread / np.sqrt(self.stages[-1].scale)
        levels = np.vstack([coarse.levels, levels])
        fine = self.stages[-1].fine_variance * factor**2
        return Normal(mean, smooth, fine, factor, levels, leverage), on_global, loadings


def kept_levels(levels: int) -> int:
    """How many global levels count under tiles. The finest only soaks up the misfit."""
    return max(levels - 1, 1)
