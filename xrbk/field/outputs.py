"""What is computed from a posterior at a batch of targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.kernels.passes import Points
from xrbk.field import transforms
from xrbk.field.batch import AREA, POSITION, REGION, Batch, X, Y
from xrbk.field.checks import require_degrees
from xrbk.field.grouped import Grouped
from xrbk.field.likelihood import Solution
from xrbk.field.posterior import Posterior
from xrbk.field.sample import lottery
from xrbk.field.terms import Terms, place

_REGIONS_PER_SOLVE = 64


@dataclass(frozen=True, eq=False)
class Field:
    """One fitted field."""

    basis: BasisFunctions
    terms: Terms
    posterior: Posterior

    def __sizeof__(self) -> int:
        return self.posterior.__sizeof__()

    def evaluate(
        self, batch: Batch, weights: Array, variance: bool, chosen: Array | None = None
    ) -> Array:
        index = self.basis.index
        points = _locate(self.basis, batch, batch.usable if chosen is None else chosen)
        columns = self.terms.columns(index.geometry, batch)
        return self.posterior.evaluate(index, points, columns, weights, variance)


def _locate(basis: BasisFunctions, batch: Batch, chosen: Array) -> Points:
    if basis.geometry.spherical:
        require_degrees("the target's latitude", Y, batch.arrays[Y])
    return basis.index.group(*place(batch, basis), chosen)


@dataclass(frozen=True)
class Request:
    """Which maps to make."""

    se: bool = True
    parts: bool = False
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    def layout(self, levels: int) -> dict[str, int | None]:
        """Each output's suffix, with its number of rows if it has a dim of its own."""
        layout: dict[str, int | None] = {"": None}
        if self.se:
            layout["_se"] = None
        if self.parts:
            layout |= {"_trend": None, "_spatial": None, "_level": levels, "_smooth_se": None}
        sizes = {"_quantile": len(self.quantiles), "_exceedance": len(self.thresholds)}
        return layout | {suffix: size for suffix, size in sizes.items() if size}

    def __call__(self, field: Field, batch: Batch) -> list[Array]:
        """The rows, in the order of `layout`."""
        posterior, transform = field.posterior, field.terms.transform
        uncertain = bool(self.se or self.parts or self.quantiles or self.thresholds or transform)
        weights = posterior.mean[None]
        if self.parts:
            spans = field.basis.index.spans
            weights = np.vstack([weights, np.zeros((len(spans), weights.size))])
            for level, span in enumerate(spans):
                weights[1 + level, span] = posterior.mean[span]
        out = field.evaluate(batch, weights, uncertain)
        mean = out[0] + field.terms.offset(batch) if field.terms.polish else out[0]
        if not uncertain:
            return [mean]
        se = np.sqrt(out[-1] + posterior.fine_variance)
        rows = list(transforms.moments(transform, mean, se)[: 1 + self.se])
        if self.parts:
            spatial = out[1:-1].sum(axis=0)
            rows += [mean - spatial, spatial, *out[1:-1], np.sqrt(out[-1])]
        rows += [transforms.quantile(transform, mean, se, level) for level in self.quantiles]
        return rows + [transforms.exceedance(transform, mean, se, t) for t in self.thresholds]


@dataclass(frozen=True, eq=False)
class Draws:
    """Some conditional simulations of one field's weights."""

    field: Field
    weights: Array
    seeds: list[int]  # of each draw's δ

    @classmethod
    def of(cls, field: Field, solution: Solution, seed: int, position: int, draws: range) -> Draws:
        """Each draw has a stream of its own, so it does not depend on which others are made."""
        loadings, rank = field.posterior.loadings, field.basis.rank
        streams = [np.random.default_rng([seed, position, draw]) for draw in draws]
        noise = np.array([stream.standard_normal(rank + loadings.shape[1]) for stream in streams])
        weights = field.posterior.mean + noise[:, rank:] @ loadings.T
        weights[:, :rank] += np.sqrt(solution.scale) * solution.root.colour(noise[:, :rank].T).T
        return cls(field, weights, [int(stream.integers(2**63)) for stream in streams])

    def __sizeof__(self) -> int:
        return self.weights.nbytes

    def __call__(self, batch: Batch) -> list[Array]:
        terms, spread = self.field.terms, np.sqrt(self.field.posterior.fine_variance)
        smooth = self.field.evaluate(batch, self.weights, False) + terms.offset(batch)
        cells = [batch[name] for name in batch.arrays if name.startswith(POSITION)]
        return [
            transforms.backward(terms.transform, row + spread * ndtri(lottery(*cells, seed=seed)))
            for row, seed in zip(smooth, self.seeds, strict=True)
        ]


def sum_regions(terms: Terms, batch: Batch, basis: BasisFunctions) -> Grouped:
    """By region, with area a: Σ aS and Σ [a, aX, a offset, a²] where predicted, and Σ a overall."""
    if (batch[AREA] < 0).any():
        raise ValueError("area= has negative values. Give sizes, or NaN to leave a cell out.")
    batch = batch.subset(np.isfinite(batch[REGION]) & (batch[AREA] > 0))
    design, covered = basis.index.design(batch[X], batch[Y], batch.usable)
    area, offset = batch[AREA], terms.offset(batch) + np.zeros(batch.size)
    rows = np.vstack([np.ones(batch.size), terms.columns(basis.geometry, batch), offset, area])
    extra = np.vstack([np.where(covered, rows, 0.0) * area, area])
    return Grouped.of(batch[REGION], design, extra.T, area)


def regional_means(
    field: Field, solution: Solution, sums: Grouped, joint: bool
) -> tuple[Array, Array]:
    """Each region's mean, and its variance or, if ``joint``, the covariance of all of them."""
    posterior, rank = field.posterior, field.basis.rank
    with np.errstate(divide="ignore"):
        inverse = np.where(sums.extra[:, 0] > 0, 1 / sums.extra[:, 0], np.nan)
    trend = sums.extra[:, :-3] - np.outer(sums.extra[:, 0], np.append(0.0, posterior.shift))
    mean = sums.design @ posterior.mean[:rank] + trend @ posterior.mean[rank:] + sums.extra[:, -3]
    loadings = posterior.loadings
    from_trend = sums.design @ loadings[:rank] + trend @ loadings[rank:]
    fine = posterior.fine_variance * sums.extra[:, -2]
    spread = (
        np.diag(fine) + from_trend @ from_trend.T if joint else fine + (from_trend**2).sum(axis=1)
    )
    for start in range(0, len(mean), _REGIONS_PER_SOLVE):
        some = slice(start, start + _REGIONS_PER_SOLVE)
        whitened = solution.root.whiten(sums.design[some].toarray().T)
        if joint:
            spread[:, some] += solution.scale * (sums.design @ solution.root.colour(whitened))
        else:
            spread[some] += solution.scale * np.einsum("kr,kr->r", whitened, whitened)
    return mean * inverse, spread * (np.outer(inverse, inverse) if joint else inverse**2)
