"""Cross-validation by sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.field import scoring, transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.covariance import Covariance
from xrbk.field.outputs import Field
from xrbk.field.posterior import Posterior
from xrbk.field.sample import Sample
from xrbk.field.solving import posterior_at
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms
from xrbk.io.records import Fit
from xrbk.stages.fields import SliceTasks, global_field, needed_tiles
from xrbk.stages.fit import fit_data, fit_reduction
from xrbk.stages.folds import Folds
from xrbk.stages.residuals import without
from xrbk.stages.s1_read import Observations
from xrbk.stages.s3_choose import choose
from xrbk.stages.s4_reduce import reduction_of
from xrbk.stages.s5_estimate_by_passes import needs_passes
from xrbk.stages.s6_solve import solve
from xrbk.stages.s7_refine import with_stages
from xrbk.stages.settings import Settings
from xrbk.stages.surroundings import COVERED, THIRDS, Nearest, coverage_by_thirds

_HELD_OUT_SAMPLE = 20_000


def cross_validate(
    observations: Observations, settings: Settings, folds: Folds, refit: bool
) -> xr.Dataset:
    estimator = settings.estimator
    if refit and (settings.params or observations.spec.needs_data(estimator)):
        raise ValueError(
            "refit=True needs an estimator that works from the statistics, and no params=. "
            "Use method='reml'."
        )
    fits, sums, sample = fit_with_folds(observations, [settings], folds)
    (scores,), scored, nearest = score_folds(
        observations, settings, folds, fits, sums, sample, refit
    )
    thirds = coverage_by_thirds(sample, nearest, scored, observations.terms.transform)
    return table_of(scores, folds).assign(thirds).assign_coords(third=THIRDS)


def table_of(scores: Array, folds: Folds) -> xr.Dataset:
    """From each fold's score sums."""
    by_fold = {f"fold_{name}": ("fold", own) for name, own in scoring.score_means(scores).items()}
    total = scores.sum(axis=0)
    calibration = "nominal", total[-len(scoring.NOMINAL) :] / total[0]
    coords = {
        "fold": list(folds.labels or range(folds.count)),
        "nominal": scoring.NOMINAL,
    }
    return xr.Dataset(scoring.score_means(total) | by_fold | {"calibration": calibration}, coords)


def fit_with_folds(
    observations: Observations, variants: Sequence[Settings], folds: Folds
) -> tuple[list[Fit], list[list[Sums]], Sample]:
    """For settings that differ in their basis: a fit of all the data, and each fold's sums.

    With them comes a sample of the data.
    """
    settings = variants[0]

    def read(
        terms: Sequence[Terms], bases: Sequence[BasisFunctions], rejected: tuple[Array, ...] = ()
    ) -> tuple[ValueSummary, list[list[Sums]], Sample]:
        graph, source = Graph(), without(folds.source(observations), rejected)
        tasks = source.scan(graph, partial(_fold_sums, folds, terms), *bases)
        tasks += source.scan(graph, partial(Sample.of, limit=_HELD_OUT_SAMPLE, rows=source.rows))
        (summary, *sums), sample = graph.run(tasks, settings.label("Reading"))
        return summary, sums, sample

    if (
        settings.basis is None
        or settings.detail
        or settings.robust
        or needs_passes(observations, settings)
    ):
        fits = [fit_data(observations, variant) for variant in variants]
        _, sums, sample = read(
            [fit.spec.terms for fit in fits], [fit.basis for fit in fits], fits[0].rejected
        )
        return fits, sums, sample

    observations, chosen = choose(observations, settings)
    observations = observations.at_given(settings)
    choices = [chosen._replace(basis=variant.basis or chosen.basis) for variant in variants]
    summary, sums, sample = read(
        [observations.terms] * len(choices), [each.basis for each in choices]
    )
    reductions = [
        reduction_of(observations, choice, summary, sum(parts[1:], parts[0]), settings)
        for choice, parts in zip(choices, sums, strict=True)
    ]
    if settings.params is not None or len(variants) == 1:
        return list(map(fit_reduction, reductions, variants)), sums, sample
    graph, tasks = Graph(), []
    for variant, each in zip(variants, reductions, strict=True):
        inputs = variant.estimator, observations.terms, each.basis, each.sums.first
        tasks.append(graph.add("xrbk-estimate", _estimate, *map(graph.share, inputs)))
    found = graph.run(tasks, settings.label("Optimising"))
    return list(map(solve, reductions, found, variants)), sums, sample


def _estimate(estimator: Estimator, terms: Terms, basis: BasisFunctions, sums: Sums) -> Estimate:
    return estimator.run(basis, terms, [sums])._replace(solution=None)


def score_folds(
    observations: Observations,
    settings: Settings,
    folds: Folds,
    fits: Sequence[Fit],
    sums: Sequence[Sequence[Sums]],
    sample: Sample,
    refit: bool = False,
) -> tuple[Array, Sample, Nearest]:
    """Score sums by fit and fold, some of the first fit's outcomes, and the sample's neighbours."""
    graph, source, posteriors = Graph(), folds.source(observations), []
    for fit, own in zip(fits, sums, strict=True):
        if sum(bool(each.count) for each in own) < 2:
            raise ValueError("All the observations fall in one fold. Use a smaller block=.")
        inputs = settings.estimator if refit else None, fit.spec.terms, fit.estimation.covariance(0)
        shared = [*map(graph.share, (*inputs, fit.basis, *own))]
        posteriors += [
            graph.add("xrbk-fold", partial(_without_fold, fold, fit.estimation.restricted), *shared)
            for fold in range(folds.count)
        ]
    fitted = [
        replace(fits[at // folds.count], posteriors=PerSlice([each]))
        for at, each in enumerate(graph.delayed(posteriors))
    ]
    graph, label = Graph(), settings.label("Scoring")
    tasks = source.scan(graph, partial(Nearest.of, folds, fits[0].basis.geometry), sample)
    if fits[0].detail:
        (nearest,) = graph.run(tasks, settings.label("Finding neighbours"))
        parts = [
            _score_tiled(each, source, folds, fold, settings) for fold, each in enumerate(fitted)
        ]
    else:
        fields = [global_field(each, graph, 0) for each in fitted]
        tasks += source.scan(graph, partial(_score_all, folds, source.rows), *fields)
        nearest, parts = graph.run(tasks, label)
    scores, samples = zip(*parts, strict=True)
    scored = sum(samples[1 : folds.count], samples[0])
    return np.reshape(scores, (len(fits), folds.count, -1)), scored, nearest


def _score_tiled(
    fit: Fit, source: Source, folds: Folds, fold: int, settings: Settings
) -> list[Any]:
    """Tiles work on observations, not on sums, so they are solved again without the fold."""
    assert fit.detail
    graph = Graph()
    kept, wanted = without(source, fit.rejected).map(
        graph, [[graph.share(partial(hide, folds, fold))]], (2,), "float64"
    )
    training = replace(source, arrays={**source.arrays, VALUE: kept})
    fit = replace(fit, posteriors=PerSlice(fit.posteriors.get()))
    assert fit.detail
    stages = fit.estimation.covariance(0).stages
    fit = with_stages(fit, replace(fit.detail, source=training), stages, settings)
    graph = Graph()
    (needed,) = needed_tiles(fit, replace(source, arrays={**source.arrays, WANTED: wanted}))
    fields = SliceTasks(fit, graph, 0, needed).by_chunk
    parts = source.scan_with(graph, partial(_score_one, folds, source.rows, fold), 0, fields)
    return graph.run([graph.total(parts)], settings.label(f"Scoring fold {fold}"))[0]


def hide(folds: Folds, fold: int, batch: Batch) -> list[Array]:
    """The values without a fold, and NaN but for that fold."""
    hidden = folds.of_rows(batch) == fold
    return [np.where(hidden, np.nan, batch[VALUE]), np.where(hidden, 1.0, np.nan)]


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


def _score_all(folds: Folds, rows: int, batch: Batch, *fields: Field) -> list[Any]:
    parts = folds.split(batch)
    return [_score(parts[at % folds.count], rows, field) for at, field in enumerate(fields)]


def _score_one(folds: Folds, rows: int, fold: int, batch: Batch, field: Field) -> list[Any]:
    return _score(batch.subset(batch.usable & (folds.of_rows(batch) == fold)), rows, field)


def _score(part: Batch, rows: int, field: Field) -> list[Any]:
    """Held-out values are noisy, so their own δ and ε count. Scores are on the model's scale."""
    terms, normal = field.terms, field.normal(part)
    fine, measured = terms.noise.parts(part)
    error = transforms.forward(terms.transform, part[VALUE]) - np.clip(
        normal.mean, *field.predictive.limits
    )
    se, made = np.sqrt(normal.smooth + normal.fine * fine + measured), np.isfinite(normal.mean)
    outcome = {
        COVERED: np.where(made, abs(error) <= 1.96 * se, np.nan),
    }
    held = Batch({role: part[role] for role in (X, Y, VALUE)} | outcome)
    return [scoring.score_sums(error[made], se[made]), Sample.of(held, _HELD_OUT_SAMPLE, rows)]
