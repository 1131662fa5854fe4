"""This module makes the fit without each fold of a cross-validation, without reading the data anew.

The global levels see the data only through sums such as S'V⁻¹S, which add over the observations.
One pass gives each fold's sums. Their total gives the fit of all the data, and the total of the
other folds gives the fit without one fold, at the same covariance unless ``refit=True``.

`select` uses this for several bases at once. A *variant* is the settings with one of those bases.
"""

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
from xrbk.chain.outliers import without_outliers
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import GlobalLevels, Levels, Reduction, as_fit, levels_of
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
    """Return each variant's fit of all the data, and the sums by variant and then by fold."""
    settings = variants[0]  # they differ only in their basis
    needs_own_passes = (
        settings.basis is None
        or settings.detail
        or settings.robust
        or needs_passes(observations, settings)
    )
    if not needs_own_passes:
        return _fit_from_fold_sums(planned, observations, variants, folds)
    fits = [carry_out(planned, observations, variant, Purpose()) for variant in variants]
    terms = [fit.spec.terms for fit in fits]
    bases = [levels_of(fit).basis for fit in fits]
    _, sums = _read_fold_sums(observations, settings, folds, terms, bases, fits[0].rejected)
    return fits, sums


def _fit_from_fold_sums(
    planned: Plan, observations: Observations, variants: Sequence[Settings], folds: Folds
) -> tuple[list[Fit], list[list[Sums]]]:
    """Do the work of `fit_with_folds` for given bases, where one pass serves the fits too."""
    settings = variants[0]
    observations, chosen = choose(observations, settings)  # it places any splines' knots
    observations = observations.with_given_fine_variance(settings)
    bases = [variant.basis or chosen.basis for variant in variants]
    terms = [observations.terms] * len(bases)
    summary, sums = _read_fold_sums(observations, settings, folds, terms, bases)
    reductions = [
        reduction_of(observations, chosen._replace(basis=basis), summary, _total(by_fold), settings)
        for basis, by_fold in zip(bases, sums, strict=True)
    ]
    fits = [planned.recorded_in(as_fit(levels)) for levels in _fit_variants(reductions, variants)]
    return fits, sums


def _fit_variants(reductions: Sequence[Reduction], variants: Sequence[Settings]) -> list[Levels]:
    """Fit each variant from its sums. If several need estimating, each is a task of its own."""
    settings = variants[0]
    if settings.params is not None or len(variants) == 1:
        return list(map(fit_reduction, reductions, variants))
    graph = Graph()
    tasks = []
    for variant, reduction in zip(variants, reductions, strict=True):
        inputs = (variant.estimator, reduction.spec.terms, reduction.basis, reduction.sums.first)
        tasks.append(graph.add("xrbk-estimate", _estimate, *map(graph.share, inputs)))
    estimates = graph.run(tasks, settings.label("Optimising"))
    return list(map(solve, reductions, estimates, variants))


def _estimate(estimator: Estimator, terms: Terms, basis: BasisFunctions, sums: Sums) -> Estimate:
    """Estimate the covariance, and drop the factorisation, which is too large to send back."""
    return estimator.run(basis, terms, [sums])._replace(solution=None)


def _read_fold_sums(
    observations: Observations,
    settings: Settings,
    folds: Folds,
    terms: Sequence[Terms],
    bases: Sequence[BasisFunctions],
    rejected: tuple[Array, ...] = (),
) -> tuple[ValueSummary, list[list[Sums]]]:
    """Make one pass, without any rejected outliers. ``terms`` and ``bases`` are by variant."""
    graph = Graph()
    source = without_outliers(folds.source(observations), rejected)
    tasks = source.scan(graph, partial(_fold_sums, folds, terms), *bases)
    summary, *sums = graph.run(tasks, settings.label("Reading"))[0]
    return summary, sums


def _fold_sums(
    folds: Folds, terms_by_variant: Sequence[Terms], batch: Batch, *bases: BasisFunctions
) -> list[ValueSummary | list[Sums]]:
    """Return a batch's summary, followed by a list of the folds' sums for each variant."""
    batch_by_fold = folds.split(batch)
    sums = [
        [terms.sums(basis, rows) for rows in batch_by_fold]
        for terms, basis in zip(terms_by_variant, bases, strict=True)
    ]
    return [ValueSummary.of(batch), *sums]


def _total(sums: Sequence[Sums]) -> Sums:
    """Return the sums of several folds together."""
    return sum(sums[1:], sums[0])


def without_each_fold(
    fit: Fit,
    sums: Sequence[Sums],
    observations: Observations,
    settings: Settings,
    folds: Folds,
    refit: bool = False,
) -> Iterator[Fit]:
    """Yield the fit without each fold in turn, from the fit of all the data and the folds' sums."""
    if sum(fold_sums.count > 0 for fold_sums in sums) < 2:
        raise ValueError(ONE_FOLD)
    levels = levels_of(fit)
    source = without_outliers(folds.source(observations), fit.rejected)
    estimator = settings.estimator if refit else None
    inputs = (estimator, fit.spec.terms, levels.estimation.covariance(0), levels.basis, *sums)
    graph = Graph()
    shared = [graph.share(value) for value in inputs]
    posteriors = []
    for fold in range(folds.count):
        solve_without = partial(_posterior_without, fold, levels.estimation.restricted)
        posteriors.append(graph.add("xrbk-fold", solve_without, *shared))

    for fold, posterior in enumerate(graph.delayed(posteriors)):
        fold_fit = fit.replacing(GlobalLevels(replace(levels, posteriors=PerSlice([posterior]))))
        # Components that read the data themselves, such as tiles, must not see the fold either.
        training = source.plus({VALUE: folds.hold_out(source, fold).training})
        for component in fit.components:
            fold_fit = component.retrained(fold_fit, training, settings)
        yield fold_fit


def _posterior_without(
    fold: int,
    restricted: bool,
    estimator: Estimator | None,
    terms: Terms,
    covariance: Covariance,
    basis: BasisFunctions,
    *sums: Sums,
) -> Posterior | None:
    """Solve from the other folds' sums. With an estimator, first estimate the covariance again."""
    training = _total(sums[:fold] + sums[fold + 1 :])
    try:
        terms.system(basis, training, covariance.pooling)
    except NotEnoughData as error:
        raise ValueError(f"Without fold {fold}: {error}") from error
    if estimator:
        estimated = estimator.run(basis, terms, [training], pooling=covariance.pooling)
        covariance = replace(estimated.covariance, locality=covariance.locality)
    return posterior_at(basis, terms, training, covariance, restricted)
