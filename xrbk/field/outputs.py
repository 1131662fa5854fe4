"""What is computed from a fitted field at a batch of targets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xrbk._support import Array
from xrbk.basis.charts import Atlas, Charted
from xrbk.basis.functions import BasisFunctions
from xrbk.field.batch import POSITION, Batch, Y
from xrbk.field.cascade import Cascade, Patches, summed_fields
from xrbk.field.checks import require_degrees
from xrbk.field.covariance import Stage
from xrbk.field.likelihood import Solution
from xrbk.field.posterior import Posterior
from xrbk.field.sample import lottery
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive


class Normal(NamedTuple):
    """The prediction on the model's scale. NaN where there is none."""

    mean: Array
    smooth: Array  # the variance without δ
    fine: Array | float  # that of δ
    factor: Array | float  # the local factor on the finest levels' standard error
    levels: Array  # each level's share of the mean, if asked for
    leverage: Array  # the variance of the finest solve alone, over its σ²

    @property
    def se(self) -> Array:
        return np.sqrt(self.smooth + self.fine)


class Loading(NamedTuple):
    """How one stage's error, over its σ, enters the map at the points of one chart."""

    stage: int
    points: Charted
    weight: Array


@dataclass(frozen=True, eq=False)
class Field:
    """One fitted field. With tiles, it holds only the patches that some targets need."""

    basis: BasisFunctions
    terms: Terms
    posterior: Posterior  # with tiles, of the levels that they do not solve again
    predictive: Predictive = Predictive()
    stages: tuple[Stage, ...] = ()
    atlas: Atlas | None = None
    patches: Sequence[Patches] = ()

    def __sizeof__(self) -> int:
        return self.posterior.__sizeof__() + self.cascade.__sizeof__()

    @property
    def cascade(self) -> Cascade:
        return Cascade(self.stages[: len(self.patches)], self.patches)

    @property
    def fine_variance(self) -> float:
        return self.stages[-1].fine_variance if self.stages else self.posterior.fine_variance

    def evaluate(
        self, batch: Batch, weights: Array, variance: bool, chosen: Array | None = None
    ) -> Array:
        """The global levels and the trend alone."""
        index = self.basis.index
        if index.geometry.spherical:
            require_degrees("the target's latitude", Y, batch.arrays[Y])
        points = index.group_embedded(
            batch.embedded(index.geometry), batch.usable if chosen is None else chosen
        )
        columns = self.terms.columns(index.geometry, batch)
        return self.posterior.evaluate(index, points, columns, weights, variance)

    def charted(self, batch: Batch, chosen: Array) -> Iterator[Charted]:
        """The chosen points on each chart, indexed as in the batch."""
        return (
            self.atlas.locate(batch.embedded(self.basis.geometry), chosen)
            if self.atlas
            else iter(())
        )

    def mean(self, batch: Batch) -> Array:
        mean = self.evaluate(batch, self.posterior.mean[None], False)[0] + self.terms.offset(batch)
        for points in self.charted(batch, np.isfinite(mean)):
            mean[points.chosen] += points.share * self.cascade.mean(points)
        return mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        return self.chain(batch, parts)[0]

    def chain(
        self, batch: Batch, parts: bool = False
    ) -> tuple[Normal, Array | float, list[Loading]]:
        """The prediction, and its error as weights: on the global levels', and on each stage's."""
        posterior, spans = self.posterior, self.basis.index.spans
        spans = spans[: kept_levels(len(spans), bool(self.stages))] * parts
        weights = np.zeros((1 + len(spans) + 2 * bool(len(posterior.local)), len(posterior.mean)))
        weights[0] = posterior.mean
        for level, span in enumerate(spans):
            weights[1 + level, span] = posterior.mean[span]
        if len(posterior.local):
            finest = self.basis.index.spans[int(np.argmin(self.basis.spacings))]
            weights[-2, finest], weights[-1, finest] = posterior.local, 1.0
        out = self.evaluate(batch, weights, True)
        mean, variance, levels = out[0] + self.terms.offset(batch), out[-1], out[1 : 1 + len(spans)]
        factor: Array | float = 1.0
        if len(posterior.local):
            # Towards the rim of a basis that is not normalised, the factor fades to one.
            factor = (out[-3] + 1e-9) / (out[-2] + 1e-9)
        normal = Normal(
            mean, variance * factor**2, posterior.fine_variance * factor**2, factor, levels,
            variance / posterior.scale,
        )  # fmt: skip
        return self._refined(batch, normal, parts) if self.stages else (normal, factor, [])

    def _refined(
        self, batch: Batch, coarse: Normal, parts: bool
    ) -> tuple[Normal, Array, list[Loading]]:
        """Each stage's error is its own, plus the share of the coarser ones' that it passes on."""
        blank, factor = coarse.mean * 0.0, coarse.factor + np.zeros(batch.size)
        smooth, spread, leverage, on_global = (blank.copy() for _ in range(4))
        levels = np.tile(blank, ((len(self.stages) + 1) * parts, 1))
        mean, loadings = coarse.mean, []
        for points in self.charted(batch, np.isfinite(mean)):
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
        normal = Normal(mean, smooth, self.fine_variance * factor**2, factor, levels, leverage)
        return normal, on_global, loadings


def kept_levels(levels: int, tiled: bool) -> int:
    """Of the global ones. The finest only soaks up the misfit, and the tiles solve it again."""
    return levels - (tiled and levels > 1)


@dataclass(frozen=True)
class Request:
    """Which maps to make."""

    se: bool = True
    parts: bool = False
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    def layout(self, levels: int, local: bool) -> dict[str, int | None]:
        """Each output's suffix, with its number of rows if it has a dim of its own."""
        layout: dict[str, int | None] = {"": None}
        if self.se:
            layout["_se"] = None
        if self.parts:
            layout |= {"_trend": None, "_spatial": None, "_level": levels, "_smooth_se": None}
            layout |= {"_variance_factor": None} if local else {}
        sizes = {"_quantile": len(self.quantiles), "_exceedance": len(self.thresholds)}
        return layout | {suffix: size for suffix, size in sizes.items() if size}

    def uncertain(self, predictive: Predictive) -> bool:
        """Whether the variance is needed."""
        return self != Request(se=False) or not predictive.normal

    def rows(self, local: bool, field: Field, batch: Batch) -> list[Array]:
        """In the order of `layout`."""
        predictive = field.predictive
        if not self.uncertain(predictive):
            return [field.mean(batch)]
        return self.rows_of(field.normal(batch, self.parts), predictive, local)

    def rows_of(self, normal: Normal, predictive: Predictive, local: bool) -> list[Array]:
        mean, se = normal.mean, normal.se
        rows = list(predictive.moments(mean, se)[: 1 + self.se])
        if self.parts:
            spatial = normal.levels.sum(axis=0)
            rows += [mean - spatial, spatial, *normal.levels, np.sqrt(normal.smooth)]
            rows += [normal.factor**2 + 0 * mean] * local
        rows += [predictive.quantile(mean, se, level) for level in self.quantiles]
        return rows + [predictive.exceedance(mean, se, value) for value in self.thresholds]


@dataclass(frozen=True, eq=False)
class Draws:
    """Some conditional simulations of one field's error."""

    weights: Array  # of the global levels and the trend
    seeds: list[int]  # of each draw's δ, and of its tiles
    patches: Sequence[Patches] = ()

    @classmethod
    def of(cls, field: Field, solution: Solution, seed: int, position: int, draws: range) -> Draws:
        """Each draw has a stream of its own, so it does not depend on which others are made."""
        loadings, rank = field.posterior.loadings, field.basis.rank
        streams = [np.random.default_rng([seed, position, draw]) for draw in draws]
        noise = np.array([stream.standard_normal(rank + loadings.shape[1]) for stream in streams])
        weights = noise[:, rank:] @ loadings.T
        coloured = np.sqrt(solution.scale) * solution.root.colour(noise[:, :rank].T).T
        spans = field.basis.index.spans
        kept = spans[kept_levels(len(spans), bool(field.stages)) - 1].stop
        weights[:, :kept] += coloured[:, :kept]
        return cls(weights, [int(stream.integers(2**63)) for stream in streams])

    def __sizeof__(self) -> int:
        return self.weights.nbytes

    def with_patches(self, patches: Sequence[Patches]) -> Draws:
        return replace(self, patches=patches)

    def rows(self, field: Field, batch: Batch) -> list[Array]:
        normal, on_global, loadings = field.chain(batch)
        smooth = normal.mean + on_global * field.evaluate(batch, self.weights, False)
        for stage, points, weight in loadings:
            errors = summed_fields(field.stages[stage], self.patches[stage], points, len(smooth))
            smooth[:, points.chosen] += weight * errors
        cells = [batch[name] for name in batch.arrays if name.startswith(POSITION)]
        return [
            field.predictive.value(row + np.sqrt(normal.fine) * ndtri(lottery(*cells, seed=seed)))
            for row, seed in zip(smooth, self.seeds, strict=True)
        ]
