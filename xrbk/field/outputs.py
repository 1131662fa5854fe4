"""What is computed from a fitted field at a batch of targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.batch import POSITION, Batch, Y
from xrbk.field.cell_means import Pooling
from xrbk.field.checks import require_degrees
from xrbk.field.covariance import Covariance
from xrbk.field.likelihood import Solution
from xrbk.field.posterior import Posterior
from xrbk.field.sample import lottery
from xrbk.field.terms import Noise, Terms
from xrbk.field.transforms import Predictive


class Normal(NamedTuple):
    """The prediction on the model's scale. NaN where there is none."""

    mean: Array
    smooth: Array  # the variance without δ
    fine: Array | float  # that of δ
    factor: Array | float  # the local factor on the finest levels' standard error
    levels: Array  # each level's share of the mean, if asked for
    leverage: Array  # the variance of the finest solve alone, over its σ²
    borrowed: Array | float = 0.0  # the spatial part of the mean that is in no level
    extras: tuple[Array, ...] = ()  # the parts that components add, if asked for

    @property
    def se(self) -> Array:
        return np.sqrt(self.smooth + self.fine)


class Predictor(Protocol):
    """What gives one slice's prediction inside a task."""

    def mean(self, batch: Batch) -> Array: ...

    def normal(self, batch: Batch, parts: bool = False) -> Normal: ...


@dataclass(frozen=True, eq=False)
class Field:
    """One fitted field, as its global levels and its trend describe it."""

    basis: BasisFunctions
    terms: Terms
    posterior: Posterior
    predictive: Predictive
    covariance: Covariance  # as this slice uses it
    spans: Sequence[slice]  # of the global levels that count in the map

    def __sizeof__(self) -> int:
        return self.posterior.__sizeof__()

    @property
    def noise(self) -> tuple[Noise, Pooling | None, float]:
        """How the finest solve weighed the observations, and its σ²."""
        return self.terms.noise, self.covariance.pooling, self.posterior.scale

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

    def mean(self, batch: Batch) -> Array:
        return self.evaluate(batch, self.posterior.mean[None], False)[0] + self.terms.offset(batch)

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        posterior, spans = self.posterior, self.spans if parts else ()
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
        return Normal(
            mean, variance * factor**2, posterior.fine_variance * factor**2, factor, levels,
            variance / posterior.scale,
        )  # fmt: skip

    def drawn(self, batch: Batch, weights: Array) -> tuple[Normal, Array]:
        """The prediction, and a draw of the smooth field's error for each row of ``weights``."""
        normal = self.normal(batch)
        return normal, normal.factor * self.evaluate(batch, weights, False)


@dataclass(frozen=True)
class Request:
    """The maps that a call to predict should make."""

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

    def rows(
        self, predictive: Predictive, local: bool, field: Predictor, batch: Batch
    ) -> list[Array]:
        """The maps at a batch of targets, in the order of `layout`, and then any extra parts."""
        if not self.uncertain(predictive):
            return [field.mean(batch)]
        normal = field.normal(batch, self.parts)
        mean, se = normal.mean, normal.se
        rows = list(predictive.moments(mean, se)[: 1 + self.se])
        if self.parts:
            spatial = normal.levels.sum(axis=0) + normal.borrowed
            rows += [mean - spatial, spatial, *normal.levels, np.sqrt(normal.smooth)]
            rows += [normal.factor**2 + 0 * mean] * local
        rows += [predictive.quantile(mean, se, level) for level in self.quantiles]
        rows += [predictive.exceedance(mean, se, value) for value in self.thresholds]
        return [*rows, *normal.extras]


@dataclass(frozen=True, eq=False)
class Draws:
    """Some conditional simulations of one field's error."""

    weights: Array  # of the global levels and the trend
    seeds: list[int]  # of each draw's δ

    @classmethod
    def of(cls, field: Field, solution: Solution, seed: int, position: int, draws: range) -> Draws:
        """Each draw has a stream of its own, so it does not depend on which others are made."""
        loadings, rank = field.posterior.loadings, field.basis.rank
        streams = [np.random.default_rng([seed, position, draw]) for draw in draws]
        noise = np.array([stream.standard_normal(rank + loadings.shape[1]) for stream in streams])
        weights = noise[:, rank:] @ loadings.T
        coloured = np.sqrt(solution.scale) * solution.root.colour(noise[:, :rank].T).T
        kept = field.spans[-1].stop
        weights[:, :kept] += coloured[:, :kept]
        return cls(weights, [int(stream.integers(2**63)) for stream in streams])

    def __sizeof__(self) -> int:
        return self.weights.nbytes

    def rows(self, field: Field, batch: Batch) -> list[Array]:
        normal, errors = field.drawn(batch, self.weights)
        cells = [batch[name] for name in batch.arrays if name.startswith(POSITION)]
        return [
            field.predictive.value(row + np.sqrt(normal.fine) * ndtri(lottery(*cells, seed=seed)))
            for row, seed in zip(normal.mean + errors, self.seeds, strict=True)
        ]
