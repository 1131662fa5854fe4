"""What is computed from a fitted field at a batch of targets: predictions, maps and simulations.

On the model's scale, that is after any transform, the value at a target is

    y = x'β + a'η + δ

where x holds the trend's columns, a the basis functions, and δ is independent fine-scale variation.
The first two terms are the *smooth* field. x'β includes any fixed offset. The *weights* are
[η, intercept, slopes], as `posterior` describes.

The basis has several *levels*, lattices of knots from coarse to fine. A `Field` holds the *global*
ones, which are solved in one piece. *Components*, such as tiles of finer detail or a history over
time, build on it and give their predictions in the same form.
"""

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
from xrbk.field.far_field import FarField
from xrbk.field.likelihood import Solution
from xrbk.field.posterior import Posterior
from xrbk.field.sample import hashed_uniform
from xrbk.field.terms import Noise, Terms
from xrbk.field.transforms import Predictive


class Normal(NamedTuple):
    """The normal predictive distribution at each target, on the model's scale.

    The arrays have one entry for each target, which is NaN where there is no prediction.
    """

    mean: Array
    smooth_variance: Array  # the variance of the smooth field's error
    fine_variance: Array | float  # the variance of δ
    factor: Array | float  # the local factor on the standard error; both variances include it
    levels: Array  # (levels, targets): each level's part of the mean. No rows unless asked for
    relative_variance: Array  # the error variance of the finest solve alone, over that solve's σ²
    borrowed: Array | float = 0.0  # the spatial part of the mean that comes from other times
    extras: tuple[Array, ...] = ()  # further parts that components report, if asked for
    shared_variance: float = 0.0  # the part of the smooth field's variance that is one error
    error_gain: Array | float = 1.0  # the far field's factor on the rest of its error

    @property
    def global_error_factor(self) -> Array | float:
        """The factor on the posterior's own error, for a field of global levels alone."""
        return self.factor * self.error_gain

    @property
    def se(self) -> Array:
        """The standard error of the prediction, δ included."""
        return np.sqrt(self.smooth_variance + self.fine_variance)


class Predictor(Protocol):
    """Anything that predicts one field at a batch of targets, on the model's scale."""

    def mean(self, batch: Batch) -> Array:
        """Return the mean alone, which is cheaper than the whole distribution."""

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the predictive distribution, with the mean split by level if ``parts``."""


@dataclass(frozen=True, eq=False)
class Field:
    """One fitted field: its trend and its global levels. It is a `Predictor`."""

    basis: BasisFunctions
    terms: Terms  # builds the trend's columns
    posterior: Posterior
    predictive: Predictive  # leads back from the model's scale to the data's
    covariance: Covariance  # the parameters, after any rescaling to this field
    spans: Sequence[slice]  # the range of the weights for each level that counts in the map

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return self.posterior.__sizeof__()

    @property
    def noise(self) -> tuple[Noise, Pooling | None, float]:
        """The noise model, the pooling and the σ² with which the finest solve weighted the data."""
        return self.terms.noise, self.covariance.pooling, self.posterior.scale

    def evaluate(
        self, batch: Batch, weights: Array, variance: bool, chosen: Array | None = None
    ) -> Array:
        """Return the smooth field for each row of ``weights``, as (rows, targets).

        If ``variance`` is true, one more row holds its posterior variance. Targets outside the
        mask ``chosen``, which by default is all the usable ones, get NaN.
        """
        index = self.basis.index
        if index.geometry.spherical:
            require_degrees("the target's latitude", Y, batch.arrays[Y])
        if chosen is None:
            chosen = batch.usable
        points = index.group_embedded(batch.embedded(index.geometry), chosen)
        columns = self.terms.columns(index.geometry, batch)
        return self.posterior.evaluate(index, points, columns, weights, variance)

    def mean(self, batch: Batch) -> Array:
        """Return the map's mean at the targets."""
        mean = self.kriged_mean(batch)
        if self.posterior.far is None:
            return mean
        doubt, tame_mean, _ = self._far_rows(batch, self.posterior.far)
        return mean + doubt * (tame_mean - mean)

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the predictive distribution, with the mean split by level if ``parts``."""
        return self.adjusted(batch, self.kriged(batch, parts))

    def adjusted(self, batch: Batch, kriged: Normal) -> Normal:
        """Blend plain kriging with any far field, and add any error that the data share."""
        normal = kriged
        if self.posterior.far is not None:
            normal = self._blended(batch, kriged, self.posterior.far)
        shared = self.covariance.shared_variance
        if not shared:
            return normal
        return normal._replace(
            smooth_variance=normal.smooth_variance + shared, shared_variance=shared
        )

    def _far_rows(self, batch: Batch, far: FarField) -> tuple[Array, Array, Array]:
        """Return the doubt at the targets, the tame mean, and that mean's spatial part."""
        rank = self.basis.rank
        weights = np.zeros((3, len(far.mean)))
        weights[0, self.basis.index.spans[int(np.argmin(self.basis.spacings))]] = far.doubt
        weights[1] = far.mean
        weights[2, :rank] = far.mean[:rank]
        doubt, tame_mean, tame_spatial = self.evaluate(batch, weights, variance=False)
        limited = np.clip(tame_spatial, far.lowest, far.highest)
        return doubt, tame_mean - tame_spatial + limited + self.terms.offset(batch), limited

    def _blended(self, batch: Batch, kriged: Normal, far: FarField) -> Normal:
        """Apply the equations of `far_field`."""
        doubt, tame_mean, tame_spatial = self._far_rows(batch, far)
        variance, fine_variance = far.blended_variances(
            doubt, kriged.smooth_variance, kriged.fine_variance
        )
        levels = (1 - doubt) * kriged.levels
        # The trend is reported with the tame intercept, so the first level takes the difference.
        intercept_change = self.posterior.mean[self.basis.rank] - far.mean[self.basis.rank]
        levels[:1] += doubt * tame_spatial + (1 - doubt) * intercept_change
        return kriged._replace(
            mean=kriged.mean + doubt * (tame_mean - kriged.mean),
            smooth_variance=variance,
            fine_variance=fine_variance,
            levels=levels,
            error_gain=np.sqrt(
                np.maximum(variance, 0) / np.maximum(kriged.smooth_variance, 1e-300)
            ),
        )

    def kriged_mean(self, batch: Batch) -> Array:
        """Return the mean of plain kriging at the targets."""
        (smooth_field,) = self.evaluate(batch, self.posterior.mean[None], variance=False)
        return smooth_field + self.terms.offset(batch)

    def kriged(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the distribution of plain kriging, with any local factor on its error."""
        posterior = self.posterior
        spans = self.spans if parts else ()
        has_local_factor = len(posterior.local_factor) > 0

        # One pass over the targets evaluates every row of weights: first the mean, then each
        # level alone, and last two rows that interpolate the local factor from the finest knots.
        factor_rows = 2 if has_local_factor else 0
        weights = np.zeros((1 + len(spans) + factor_rows, len(posterior.mean)))
        weights[0] = posterior.mean
        for level, span in enumerate(spans):
            weights[1 + level, span] = posterior.mean[span]
        if has_local_factor:
            finest = self.basis.index.spans[int(np.argmin(self.basis.spacings))]
            weights[-2, finest] = posterior.local_factor
            weights[-1, finest] = 1.0
        evaluated = self.evaluate(batch, weights, variance=True)
        fields = evaluated[:-1]
        variance = evaluated[-1]

        factor: Array | float = 1.0
        if has_local_factor:
            weighted_factor, total_weight = fields[-2:]
            # Towards the rim of a basis that is not normalised, the factor fades to one.
            factor = (weighted_factor + 1e-9) / (total_weight + 1e-9)
        return Normal(
            mean=fields[0] + self.terms.offset(batch),
            smooth_variance=variance * factor**2,
            fine_variance=posterior.fine_variance * factor**2,
            factor=factor,
            levels=fields[1 : 1 + len(spans)],
            relative_variance=variance / posterior.scale,
        )

    def simulate_errors(self, batch: Batch, weights: Array) -> tuple[Normal, Array]:
        """Return the prediction, and the smooth field's simulated errors as (draws, targets).

        Each row of ``weights`` is one draw of the error in the weights.
        """
        normal = self.normal(batch)
        return normal, normal.global_error_factor * self.evaluate(batch, weights, variance=False)


@dataclass(frozen=True)
class Request:
    """The maps that a call to predict asks for, besides the mean."""

    se: bool = True
    parts: bool = False  # the trend, the spatial part and each level, apart
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()  # for probabilities of exceedance

    def layout(self, levels: int, local: bool) -> dict[str, int | None]:
        """Map each output variable's suffix to the length of its extra dim, or None if it has none.

        ``local`` says whether the model has a local factor on its standard error.
        """
        layout: dict[str, int | None] = {"": None}
        if self.se:
            layout["_se"] = None
        if self.parts:
            layout |= {"_trend": None, "_spatial": None, "_level": levels, "_smooth_se": None}
            if local:
                layout["_variance_factor"] = None
        if self.quantiles:
            layout["_quantile"] = len(self.quantiles)
        if self.thresholds:
            layout["_exceedance"] = len(self.thresholds)
        return layout

    def needs_variance(self, predictive: Predictive) -> bool:
        """Say whether the variance is needed. Under a transform or bounds the mean needs it too."""
        mean_only = self == Request(se=False)
        return not (mean_only and predictive.normal)

    def rows(
        self, predictive: Predictive, local: bool, field: Predictor, batch: Batch
    ) -> list[Array]:
        """Compute the maps at a batch of targets, in the order of `layout`, then any extra parts.

        The parts stay on the model's scale. All other maps are on the data's.
        """
        if not self.needs_variance(predictive):
            return [field.mean(batch)]
        normal = field.normal(batch, self.parts)
        mean = normal.mean
        se = normal.se

        data_mean, data_se = predictive.moments(mean, se)
        maps = [data_mean]
        if self.se:
            maps.append(data_se)
        if self.parts:
            spatial = normal.levels.sum(axis=0) + normal.borrowed
            trend = mean - spatial
            maps += [trend, spatial, *normal.levels, np.sqrt(normal.smooth_variance)]
            if local:
                # Adding 0 × mean gives the factor the mean's shape and its NaNs.
                maps.append(normal.factor**2 + 0 * mean)
        maps += [predictive.quantile(mean, se, probability) for probability in self.quantiles]
        maps += [predictive.exceedance(mean, se, threshold) for threshold in self.thresholds]
        return [*maps, *normal.extras]


@dataclass(frozen=True, eq=False)
class Draws:
    """Some conditional simulations of one field, ready to be evaluated at any targets."""

    weights: Array  # (draws, weights): each draw's departure from the posterior mean
    seeds: list[int]  # of each draw's δ
    shared: Array  # (draws,): standard normals, for any error that the observations share

    @classmethod
    def of(cls, field: Field, solution: Solution, seed: int, position: int, draws: range) -> Draws:
        """Draw the error of the weights from their posterior.

        ``position`` numbers the field among those that were fitted together. Each draw has a random
        stream of its own, so it does not depend on which others are made.
        """
        loadings = field.posterior.loadings
        rank = field.basis.rank
        streams = [np.random.default_rng([seed, position, draw]) for draw in draws]
        noise = np.array([stream.standard_normal(rank + loadings.shape[1]) for stream in streams])

        # The trend's error moves all the weights. Given the trend, η has the covariance σ²M⁻¹,
        # where M is the matrix of the kriging equations in `likelihood`.
        weights = noise[:, rank:] @ loadings.T
        coefficient_errors = np.sqrt(solution.scale) * solution.root.colour(noise[:, :rank].T).T
        knots_in_map = field.spans[-1].stop
        weights[:, :knots_in_map] += coefficient_errors[:, :knots_in_map]
        seeds = [int(stream.integers(2**63)) for stream in streams]
        return cls(weights, seeds, np.array([stream.standard_normal() for stream in streams]))

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return self.weights.nbytes

    def rows(self, field: Field, batch: Batch) -> list[Array]:
        """Return each draw's values at a batch of targets, on the data's scale."""
        normal, errors = field.simulate_errors(batch, self.weights)
        errors += np.sqrt(normal.shared_variance) * self.shared[:, None]
        # δ is a hash of the target's position in the whole output, so chunks do not change it.
        positions = [batch[name] for name in batch.arrays if name.startswith(POSITION)]
        simulations = []
        for smooth_field, seed in zip(normal.mean + errors, self.seeds, strict=True):
            fine_scale = np.sqrt(normal.fine_variance) * ndtri(
                hashed_uniform(*positions, seed=seed)
            )
            simulations.append(field.predictive.value(smooth_field + fine_scale))
        return simulations
