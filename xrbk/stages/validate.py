"""Cross-validation by sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array, positive, whole
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.field import scoring, transforms
from xrbk.field.batch import FOLD, VALUE, Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.covariance import Covariance, solve_at
from xrbk.field.outputs import Field
from xrbk.field.posterior import Posterior
from xrbk.field.sample import lottery
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms
from xrbk.io.records import Fit
from xrbk.io.variables import numeric
from xrbk.stages.fit import fit_data, fit_reduction
from xrbk.stages.s1_read import Observations
from xrbk.stages.s3_choose import choose
from xrbk.stages.s4_reduce import reduction_of
from xrbk.stages.s5_estimate_by_passes import needs_passes
from xrbk.stages.s6_solve import solve
from xrbk.stages.settings import Settings

_MOST_FOLDS = 100


@dataclass(frozen=True)
class Folds:
    """Gives each observation a fold, whatever the chunks and the row order."""

    count: int
    spherical: bool = False
    block: float | None = None
    seed: int = 0
    variable: str | None = None
    labels: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, observations: Observations, folds: int | str, block: float | None, seed: int
    ) -> Folds:
        if observations.slices.count > 1:
            raise ValueError(
                f"Validation takes one field, and {observations.spec.name!r} has slices along "
                f"{observations.slices.dims}. Select one, or stack them to pool."
            )
        whole("seed", seed, 0)
        if block is not None:
            positive("block", block)
        if not isinstance(folds, str):
            whole("folds", folds, 2, _MOST_FOLDS)
            return cls(folds, observations.spec.spherical, block, seed)
        if block is not None:
            raise ValueError("block= makes its own folds. Give folds= as a number with it.")
        labels = np.asarray(np.unique(numeric(observations.data, folds, "folds=").data), float)
        labels = labels[np.isfinite(labels)]
        whole(f"The number of labels in {folds!r}, given as folds", len(labels), 2, _MOST_FOLDS)
        return cls(len(labels), variable=folds, labels=tuple(labels))

    def source(self, observations: Observations) -> Source:
        if self.variable is None:
            return observations.source
        return observations.reading_also(
            {FOLD: numeric(observations.data, self.variable, "folds=")}
        )

    def split(self, batch: Batch) -> list[Batch]:
        if self.labels:
            fold = np.searchsorted(self.labels, batch[FOLD])
        else:
            # Repeats at one place share a fold, or each would give the others away.
            place: Any = batch[X], batch[Y]
            place = GLOBE.geometry.embed(*place) if self.spherical else place
            if self.block:
                place = [np.floor(axis / self.block) for axis in place]
            fold = (lottery(*place, seed=self.seed) * self.count).astype(int)
        return [batch.subset(batch.usable & (fold == each)) for each in range(self.count)]


def cross_validate(
    observations: Observations, settings: Settings, folds: Folds, refit: bool
) -> xr.Dataset:
    estimator = settings.estimator
    if refit and (settings.params or observations.spec.needs_data(estimator)):
        raise ValueError(
            "refit=True needs an estimator that works from the statistics, and no params=. "
            "Use method='reml'."
        )
    fits, sums = fit_with_folds(observations, [settings], folds)
    scores = score_folds(observations, settings, folds, fits, sums, refit)[0]
    by_fold = {f"fold_{name}": ("fold", own) for name, own in scoring.score_means(scores).items()}
    total = scores.sum(axis=0)
    calibration = "nominal", total[-len(scoring.NOMINAL) :] / total[0]
    coords = {"fold": list(folds.labels or range(folds.count)), "nominal": scoring.NOMINAL}
    return xr.Dataset(scoring.score_means(total) | by_fold | {"calibration": calibration}, coords)


def fit_with_folds(
    observations: Observations, variants: Sequence[Settings], folds: Folds
) -> tuple[list[Fit], list[list[Sums]]]:
    """For settings that differ in their basis: a fit of all the data, and each fold's sums."""
    settings = variants[0]

    def read(terms: Sequence[Terms], bases: Sequence[BasisFunctions]) -> list[Any]:
        task, label = partial(_fold_sums, folds, terms), settings.label("Reading")
        return folds.source(observations).total(task, *bases, label=label)

    if needs_passes(observations, settings):
        fits = [fit_data(observations, variant) for variant in variants]
        return fits, read([fit.spec.terms for fit in fits], [fit.basis for fit in fits])[1:]

    observations, chosen = choose(observations, settings)
    observations = observations.at_given(settings)
    choices = [chosen._replace(basis=variant.basis or chosen.basis) for variant in variants]
    summary, *sums = read([observations.terms] * len(choices), [each.basis for each in choices])
    reductions = [
        reduction_of(observations, choice, summary, sum(parts[1:], parts[0]))
        for choice, parts in zip(choices, sums, strict=True)
    ]
    if settings.params is not None or len(variants) == 1:
        return list(map(fit_reduction, reductions, variants)), sums
    graph, tasks = Graph(), []
    for variant, each in zip(variants, reductions, strict=True):
        inputs = variant.estimator, observations.terms, each.basis, each.sums.first
        tasks.append(graph.add("xrbk-estimate", _estimate, *map(graph.share, inputs)))
    found = graph.run(tasks, settings.label("Optimising"))
    return list(map(solve, reductions, found, variants)), sums


def _estimate(estimator: Estimator, terms: Terms, basis: BasisFunctions, sums: Sums) -> Estimate:
    return estimator.run(basis, terms, [sums])._replace(solution=None)


def score_folds(
    observations: Observations,
    settings: Settings,
    folds: Folds,
    fits: Sequence[Fit],
    sums: Sequence[Sequence[Sums]],
    refit: bool = False,
) -> Array:
    """Score sums by fit and fold, in one more pass."""
    graph, fitted = Graph(), []
    for fit, own in zip(fits, sums, strict=True):
        if sum(bool(each.count) for each in own) < 2:
            raise ValueError("All the observations fall in one fold. Use a smaller block=.")
        inputs = settings.estimator if refit else None, fit.spec.terms, fit.estimation.covariance(0)
        shared = [*map(graph.share, (*inputs, fit.basis, *own))]
        fitted += [
            graph.add("xrbk-fold", partial(_without_fold, fold, fit.estimation.restricted), *shared)
            for fold in range(folds.count)
        ]
    total = folds.source(observations).scan(graph, partial(_fold_scores, folds), *fitted)
    return graph.run(total, settings.label("Scoring"))[0].reshape(len(fits), folds.count, -1)


def _fold_sums(
    folds: Folds, variants: Sequence[Terms], batch: Batch, *bases: BasisFunctions
) -> list[Any]:
    parts, pairs = folds.split(batch), zip(variants, bases, strict=True)
    return [
        ValueSummary.of(batch),
        *([terms.sums(basis, part) for part in parts] for terms, basis in pairs),
    ]


def _without_fold(
    fold: int,
    restricted: bool,
    estimator: Estimator | None,
    terms: Terms,
    parameters: Covariance,
    basis: BasisFunctions,
    *sums: Sums,
) -> Field:
    others = [each for at, each in enumerate(sums) if at != fold]
    training = sum(others[1:], others[0])
    try:
        if estimator:
            parameters = estimator.run(basis, terms, [training]).covariance
        solution, _ = solve_at(
            basis, terms.system(basis, training), parameters, terms.noise, restricted
        )
    except NotEnoughData as error:
        raise ValueError(f"Without fold {fold}: {error}") from error
    return Field(basis, terms, Posterior.of(solution, terms.noise.fine_variance(solution.scale)))


def _fold_scores(folds: Folds, batch: Batch, *fitted: Field) -> Array:
    """Held-out values are noisy, so their own δ and ε count. Scores are on the model's scale."""
    parts, rows = folds.split(batch), []
    for at, field in enumerate(fitted):
        part, terms = parts[at % folds.count], field.terms
        mean, variance = field.evaluate(part, field.posterior.mean[None], True)
        fine, measured = terms.noise.parts(part)
        error = transforms.forward(terms.transform, part[VALUE]) - terms.offset(part) - mean
        se = np.sqrt(variance + field.posterior.fine_variance * fine + measured)
        rows.append(scoring.score_sums(error[np.isfinite(mean)], se[np.isfinite(mean)]))
    return np.array(rows)
