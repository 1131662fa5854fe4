"""Cross-validation by sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array, positive, whole
from xrbk.basis.basis import Basis
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.fitting import assemble, fit_statistics
from xrbk.inference import scoring, transforms
from xrbk.inference.dense import MOST_RANK
from xrbk.inference.estimators import Estimated, Estimator
from xrbk.inference.observations import FOLD, VALUE, Audit, Batch, X, Y
from xrbk.inference.outputs import Field
from xrbk.inference.parameters import Parameters, solve
from xrbk.inference.posterior import Posterior
from xrbk.inference.sums import Sums
from xrbk.inference.survey import lottery
from xrbk.inference.system import NotEnoughData
from xrbk.inference.terms import Terms
from xrbk.io.variables import numeric
from xrbk.model import Model
from xrbk.options import ModelOptions, estimator_for
from xrbk.pipeline import fit_problem
from xrbk.preparing import prepare
from xrbk.problem import Problem
from xrbk.reducing import statistics_of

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
    def of(cls, problem: Problem, folds: int | str, block: float | None, seed: int) -> Folds:
        if problem.slices.count > 1:
            raise ValueError(
                f"Validation takes one field, and {problem.subject.name!r} has slices along "
                f"{problem.slices.dims}. Select one, or stack them to pool."
            )
        whole("seed", seed, 0)
        if block is not None:
            positive("block", block)
        if not isinstance(folds, str):
            whole("folds", folds, 2, _MOST_FOLDS)
            return cls(folds, problem.subject.spherical, block, seed)
        if block is not None:
            raise ValueError("block= makes its own folds. Give folds= as a number with it.")
        labels = np.asarray(np.unique(numeric(problem.data, folds, "folds=").data), float)
        labels = labels[np.isfinite(labels)]
        whole(f"The number of labels in {folds!r}, given as folds", len(labels), 2, _MOST_FOLDS)
        return cls(len(labels), variable=folds, labels=tuple(labels))

    def source(self, problem: Problem) -> Source:
        if self.variable is None:
            return problem.source
        return problem.reading_also({FOLD: numeric(problem.data, self.variable, "folds=")})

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
    problem: Problem, options: ModelOptions, folds: Folds, refit: bool
) -> xr.Dataset:
    estimator = estimator_for(options, options.get("basis"))
    if refit and (options.get("params") or problem.subject.needs_data(estimator)):
        raise ValueError(
            "refit=True needs an estimator that works from the statistics, and no params=. "
            "Use method='reml'."
        )
    models, sums = fit_with_folds(problem, options, [options.get("basis")], folds)
    scores = score_folds(problem, folds, models, sums, estimator if refit else None)[0]
    by_fold = {f"fold_{name}": ("fold", own) for name, own in scoring.score_means(scores).items()}
    total = scores.sum(axis=0)
    calibration = "nominal", total[-len(scoring.NOMINAL) :] / total[0]
    coords = {"fold": list(folds.labels or range(folds.count)), "nominal": scoring.NOMINAL}
    return xr.Dataset(scoring.score_means(total) | by_fold | {"calibration": calibration}, coords)


def fit_with_folds(
    problem: Problem, options: ModelOptions, bases: Sequence[Basis | None], folds: Folds
) -> tuple[list[Model], list[list[Sums]]]:
    """A model of all the data on each basis, and the sums of each fold, from one shared pass."""
    variants: list[Any] = [{**options, "basis": basis} for basis in bases]
    estimators = [estimator_for(options, basis) for basis in bases]

    def read(terms: Sequence[Terms], bases: Sequence[Basis]) -> list[Any]:
        task, label = partial(_fold_sums, folds, terms), problem.label("Reading")
        return folds.source(problem).total(task, *bases, label=label)

    params = options.get("params")
    if params is None and (problem.terms.noise.mixed or problem.subject.needs_data(estimators[0])):
        # These fits take passes of their own.
        models = [fit_problem(problem, variant) for variant in variants]
        terms = [model._statistics._subject.terms for model in models]
        return models, read(terms, [model.basis for model in models])[1:]

    dense = estimators[0].method in MOST_RANK
    problem, plan, _ = prepare(problem, variants[0], None, params, dense)
    problem = problem if params is None else problem.holding(params.fine_variance)
    plans = [plan if basis is None else plan._replace(basis=basis) for basis in bases]
    audit, *sums = read([problem.terms] * len(plans), [each.basis for each in plans])
    statistics = [
        statistics_of(problem, each, audit, sum(own[1:], own[0]))
        for each, own in zip(plans, sums, strict=True)
    ]
    if params is not None or len(bases) == 1:
        return [fit_statistics(each, options, problem.progress) for each in statistics], sums
    graph, tasks = Graph(), []
    for estimator, each in zip(estimators, statistics, strict=True):
        inputs = estimator, problem.terms, each.basis, each._sums[0]
        tasks.append(graph.add("xrbk-estimate", _estimate, *map(graph.share, inputs)))
    found = graph.run(tasks, problem.label("Optimising"))
    return list(map(assemble, statistics, estimators, found)), sums


def _estimate(estimator: Estimator, terms: Terms, basis: Basis, sums: Sums) -> Estimated:
    return estimator.run(basis, terms, [sums])._replace(solution=None)


def score_folds(
    problem: Problem,
    folds: Folds,
    models: Sequence[Model],
    sums: Sequence[Sequence[Sums]],
    estimator: Estimator | None = None,
) -> Array:
    """Score sums by model and fold, in one more pass. An ``estimator`` refits without each fold."""
    graph, fitted = Graph(), []
    for model, own in zip(models, sums, strict=True):
        if sum(bool(each.count) for each in own) < 2:
            raise ValueError("All the observations fall in one fold. Use a smaller block=.")
        inputs = estimator, model._statistics._subject.terms, replace(model.params, basis=None)
        shared = [*map(graph.share, (*inputs, model.basis, *own))]
        fitted += [
            graph.add("xrbk-fold", partial(_without_fold, fold, model._restricted), *shared)
            for fold in range(folds.count)
        ]
    total = folds.source(problem).scan(graph, partial(_fold_scores, folds), *fitted)
    return graph.run(total, problem.label("Scoring"))[0].reshape(len(models), folds.count, -1)


def _fold_sums(folds: Folds, variants: Sequence[Terms], batch: Batch, *bases: Basis) -> list[Any]:
    parts, pairs = folds.split(batch), zip(variants, bases, strict=True)
    return [
        Audit.of(batch),
        *([terms.sums(basis, part) for part in parts] for terms, basis in pairs),
    ]


def _without_fold(
    fold: int,
    restricted: bool,
    estimator: Estimator | None,
    terms: Terms,
    parameters: Parameters,
    basis: Basis,
    *sums: Sums,
) -> Field:
    others = [each for at, each in enumerate(sums) if at != fold]
    training = sum(others[1:], others[0])
    try:
        if estimator:
            parameters = estimator.run(basis, terms, [training]).parameters
        solution, _ = solve(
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
