"""Cross-validation: scoring each fold's fit on the values that it has not seen."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xrbk._support import Array, warn, withheld_warnings
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.route import route_text
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import GlobalLevels
from xrbk.field import scoring, transforms
from xrbk.field.batch import VALUE, WANTED, Batch, X, Y
from xrbk.field.outputs import Predictor
from xrbk.field.sample import Sample
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive
from xrbk.jobs.fold_fits import ONE_FOLD, fit_with_folds, without_each_fold
from xrbk.jobs.folds import Folds
from xrbk.jobs.plan import Plan, carry_out, plan
from xrbk.jobs.surroundings import COVERED, THIRDS, Nearest, coverage_by_thirds

_HELD_OUT_SAMPLE, _EXAMPLE_SLICES = 20_000, 8  # for the coverage by thirds


def cross_validate(
    observations: Observations, settings: Settings, folds: Folds, refit: bool
) -> xr.Dataset:
    """Predict each fold from the others, and tabulate the scores."""
    source = folds.source(observations)
    graph, examples = Graph(), _examples(source)
    tasks = [_surroundings(graph, source, folds.of_slice(at), at) for at in examples]
    fits = _fits_without(
        plan(observations, settings, "cross_validate"), observations, settings, folds, refit
    )
    first = next(fits)
    scores, covered, found = score_folds(
        observations, settings, folds, itertools.chain([first], fits), graph, tasks
    )
    thirds = coverage_by_thirds(found, covered, observations.terms.transform)
    table = _table(scores, folds).assign(thirds).assign_coords(third=THIRDS)
    return table.assign_attrs(xrbk_route=route_text(first.route))


def _fits_without(
    chosen: Plan, observations: Observations, settings: Settings, folds: Folds, refit: bool
) -> Iterator[Fit]:
    """Return a fit without each fold in turn."""
    if not chosen.folds_add:
        if refit:
            warn("refit=True changes nothing here: on this route, every fold is a new fit anyway.")
        return _refitted(chosen, observations, settings, folds)
    if refit and (settings.params or observations.spec.needs_data(settings.estimator)):
        raise ValueError(
            "refit=True needs an estimator that works from the statistics, and no params=. "
            "Use method='reml'."
        )
    (fit,), (sums,) = fit_with_folds(chosen, observations, [settings], folds)
    return without_each_fold(fit, sums, observations, settings, folds, refit)


def _examples(source: Source) -> list[int]:
    """The slices whose held-out values are also sorted by their surroundings."""
    return np.unique(np.linspace(0, source.count - 1, _EXAMPLE_SLICES).round().astype(int)).tolist()


def _surroundings(graph: Graph, source: Source, folds: Folds, position: int) -> TaskRef:
    """The task that gives the `Nearest` training values of a sample of one slice."""
    draw = partial(Sample.of, limit=_HELD_OUT_SAMPLE, rows=source.rows)
    (sample,) = source.scan(graph, draw, slices=[position])
    return source.scan(graph, partial(Nearest.of, folds), sample, slices=[position])[0]


def _refitted(
    chosen: Plan, observations: Observations, settings: Settings, folds: Folds
) -> Iterator[Fit]:
    """A whole new fit without each fold. Only the first may warn."""
    for fold in range(folds.count):
        training, held_out = folds.hiding(folds.source(observations), fold)
        purpose = Purpose(observations.query.outline, mask=held_out == 1)
        with withheld_warnings() if fold else nullcontext():
            fit = carry_out(chosen, observations.with_values(training), settings, purpose)
        yield fit


def _table(scores: Array, folds: Folds) -> xr.Dataset:
    """The scores overall and by fold, from each fold's score sums."""
    by_fold = {f"fold_{name}": ("fold", own) for name, own in scoring.score_means(scores).items()}
    total = scores.sum(axis=0)
    calibration = "nominal", total[-len(scoring.NOMINAL) :] / total[0]
    coords = {
        "fold": list(folds.labels or range(folds.count)),
        "nominal": scoring.NOMINAL,
    }
    return xr.Dataset(scoring.score_means(total) | by_fold | {"calibration": calibration}, coords)


def score_folds(
    observations: Observations,
    settings: Settings,
    folds: Folds,
    fits: Iterable[Fit],
    graph: Graph,
    others: Sequence[TaskRef] = (),
) -> tuple[Array, list[Sample], list[Nearest]]:
    """Score each fit on its fold; the fits take the folds in turn.

    Gives the score sums for each fit, a sample of the outcomes in each example slice, and the
    results of ``others``, which are tasks of the ``graph`` that share the pass.
    """
    source, done, waiting = folds.source(observations), list[tuple[Array, Sample]](), []
    for number, fit in enumerate(fits):
        fold, answers = number % folds.count, fit.answers(observations.query)
        # The global levels alone are small, so all their folds can share one pass.
        is_small = all(isinstance(each, GlobalLevels) for each in fit.components)
        own = graph if is_small else Graph()
        held = source if is_small else source.plus({WANTED: folds.hiding(source, fold)[1]})
        whole = answers.prepared(held)
        for at, predictors in enumerate(answers.predictors(own, held)):
            limit = _HELD_OUT_SAMPLE * (at in _examples(source))
            score = partial(
                _score, fit.spec.terms, fit.predictive, folds.of_slice(at), fold, limit, source.rows
            )
            waiting.append(own.total(whole.scan_with(own, score, at, predictors)))
        if own is not graph:
            done, waiting = done + own.run(waiting, settings.label(f"Scoring fold {fold}")), []
    results = graph.run([*waiting, *others], settings.label("Scoring"))
    return *_tallied([*done, *results[: len(waiting)]], source, folds), results[len(waiting) :]


def _tallied(
    done: Sequence[tuple[Array, Sample]], source: Source, folds: Folds
) -> tuple[Array, list[Sample]]:
    """The score sums for each fit and a sample for each example, from each fit's slices."""
    sums, samples = zip(*done, strict=True)
    scores = np.reshape(sums, (-1, source.count, len(sums[0]))).sum(axis=1)
    if np.count_nonzero(scores[:, 0]) < 2:
        raise ValueError(ONE_FOLD)
    by_slice = [samples[at :: source.count][: folds.count] for at in _examples(source)]
    return scores, [sum(own[1:], own[0]) for own in by_slice]


def _score(
    terms: Terms,
    predictive: Predictive,
    folds: Folds,
    fold: int,
    limit: int,
    rows: int,
    batch: Batch,
    field: Predictor,
) -> list[Array | Sample]:
    """Held-out values are noisy, so their own δ and ε count. Scores are on the model's scale."""
    part = batch.subset(batch.usable & (folds.of_rows(batch) == fold))
    normal = field.normal(part)
    fine, measured = terms.noise.parts(part)
    se = np.sqrt(normal.smooth + normal.fine * fine + measured)
    return _outcomes(predictive, part, normal.mean, se, limit, rows)


def _outcomes(
    predictive: Predictive, part: Batch, mean: Array, se: Array, limit: int, rows: int
) -> list[Array | Sample]:
    """The score sums of some held-out values, and a sample that says which were covered."""
    error = transforms.forward(predictive.transform, part[VALUE]) - np.clip(
        mean, *predictive.limits
    )
    made = np.isfinite(mean)
    outcome = {COVERED: np.where(made, abs(error) <= scoring.Z_95 * se, np.nan)}
    held = Batch({role: part[role] for role in (X, Y, VALUE)} | outcome)
    return [scoring.score_sums(error[made], se[made]), Sample.of(held, limit, rows)]
