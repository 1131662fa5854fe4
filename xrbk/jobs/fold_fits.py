"""Fits without a fold, made by taking that fold's sums away."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.outliers import without
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import GlobalLevels, as_fit, levels_of
from xrbk.components.global_levels.by_passes import needs_passes
from xrbk.components.global_levels.choose import choose
from xrbk.components.global_levels.fitting import fit_reduction
from xrbk.components.global_levels.reduce import reduction_of
from xrbk.components.global_levels.solve import solve
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.field.batch import VALUE, Batch
from xrbk.field.checks import ValueSummary
from xrbk.field.covariance import Covariance
from xrbk.field.posterior import Posterior
from xrbk.field.solving import posterior_at
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms
from xrbk.jobs.folds import Folds
from xrbk.jobs.plan import Plan, carry_out

ONE_FOLD = "All the observations fall in one fold. Use a smaller block=."


def fit_with_folds(
    planned: Plan, observations: Observations, variants: Sequence[Settings], folds: Folds
) -> tuple[list[Fit], list[list[Sums]]]:
    """For settings that differ in their basis: a fit of all the data, and each fold's sums."""
    settings = variants[0]

    def read(
        terms: Sequence[Terms], bases: Sequence[BasisFunctions], rejected: tuple[Array, ...] = ()
    ) -> tuple[ValueSummary, list[list[Sums]]]:
        graph, source = Graph(), without(folds.source(observations), rejected)
        tasks = source.scan(graph, partial(_fold_sums, folds, terms), *bases)
        summary, *sums = graph.run(tasks, settings.label("Reading"))[0]
        return summary, sums

    if (
        settings.basis is None
        or settings.detail
        or settings.robust
        or needs_passes(observations, settings)
    ):
        fits = [carry_out(planned, observations, variant, Purpose()) for variant in variants]
        _, sums = read(
            [fit.spec.terms for fit in fits],
            [levels_of(fit).basis for fit in fits],
            fits[0].rejected,
        )
        return fits, sums

    observations, chosen = choose(observations, settings)
    observations = observations.at_given(settings)
    choices = [chosen._replace(basis=variant.basis or chosen.basis) for variant in variants]
    summary, sums = read([observations.terms] * len(choices), [each.basis for each in choices])
    reductions = [
        reduction_of(observations, choice, summary, sum(parts[1:], parts[0]), settings)
        for choice, parts in zip(choices, sums, strict=True)
    ]
    if settings.params is not None or len(variants) == 1:
        return [
            planned.recorded_in(as_fit(levels))
            for levels in map(fit_reduction, reductions, variants)
        ], sums
    graph, tasks = Graph(), []
    for variant, each in zip(variants, reductions, strict=True):
        inputs = variant.estimator, observations.terms, each.basis, each.sums.first
        tasks.append(graph.add("xrbk-estimate", _estimate, *map(graph.share, inputs)))
    found = graph.run(tasks, settings.label("Optimising"))
    return [
        planned.recorded_in(as_fit(levels)) for levels in map(solve, reductions, found, variants)
    ], sums


def without_each_fold(
    fit: Fit,
    sums: Sequence[Sums],
    observations: Observations,
    settings: Settings,
    folds: Folds,
    refit: bool = False,
) -> Iterator[Fit]:
    """The fit with each fold's sums taken away, and its components solved without that fold."""
    if sum(bool(each.count) for each in sums) < 2:
        raise ValueError(ONE_FOLD)
    levels = levels_of(fit)
    graph, source = Graph(), without(folds.source(observations), fit.rejected)
    inputs = settings.estimator if refit else None, fit.spec.terms, levels.estimation.covariance(0)
    shared = [*map(graph.share, (*inputs, levels.basis, *sums))]
    posteriors = [
        graph.add("xrbk-fold", partial(_without_fold, fold, levels.estimation.restricted), *shared)
        for fold in range(folds.count)
    ]
    for fold, posterior in enumerate(graph.delayed(posteriors)):
        own = fit.replacing(GlobalLevels(replace(levels, posteriors=PerSlice([posterior]))))
        for component in fit.components:
            own = component.retrained(
                own, source.plus({VALUE: folds.hiding(source, fold)[0]}), settings
            )
        yield own


def _estimate(estimator: Estimator, terms: Terms, basis: BasisFunctions, sums: Sums) -> Estimate:
    return estimator.run(basis, terms, [sums])._replace(solution=None)


def _fold_sums(
    folds: Folds, variants: Sequence[Terms], batch: Batch, *bases: BasisFunctions
) -> list[ValueSummary | list[Sums]]:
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
) -> Posterior | None:
    others = [each for at, each in enumerate(sums) if at != fold]
    training = sum(others[1:], others[0])
    try:
        terms.system(basis, training, parameters.pooling)
    except NotEnoughData as error:
        raise ValueError(f"Without fold {fold}: {error}") from error
    if estimator:
        found = estimator.run(basis, terms, [training], pooling=parameters.pooling).covariance
        parameters = replace(found, locality=parameters.locality)
    return posterior_at(basis, terms, training, parameters, restricted)
