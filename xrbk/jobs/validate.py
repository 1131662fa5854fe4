"""``cross_validate`` predicts each fold from the others, and scores the predictions.

A held-out value is noisy, so it is compared with the predictive distribution of a new observation:

    mean = the kriging mean        variance = that of the smooth field + σδ² / weight + error²

Scores are on the model's scale, that is after any transform. Each batch gives a vector of *score
sums* (see `field.scoring`), which begins with the count and adds over batches and slices.

In a few *example slices*, a sample of the held-out values also records which of them the 95%
interval covered. `jobs.surroundings` sorts those by the data around them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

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

# These two were set by judgement.
_EXAMPLE_SLICES = 8
_HELD_OUT_SAMPLE = 20_000  # values from each example slice


class FoldScores(NamedTuple):
    """This is what scoring some fits on their folds gives."""

    sums: Array  # (fit, score sum)
    outcomes: list[Sample]  # for each example slice, held-out values with the array `COVERED`
    nearest: list[Nearest]  # the results of the tasks that were run alongside


def cross_validate(
    observations: Observations, settings: Settings, folds: Folds, refit: bool
) -> xr.Dataset:
    """Predict each fold from the others, and tabulate the scores."""
    source = folds.source(observations)
    graph = Graph()
    nearest_tasks = [
        _nearest_task(graph, source, folds.of_slice(position), position)
        for position in _example_slices(source)
    ]
    planned = plan(observations, settings, "cross_validate")
    fits = _fits_without_each_fold(planned, observations, settings, folds, refit)
    # The fits are made one at a time, and only the first is kept, for its route.
    first_fit = next(fits)
    fits = itertools.chain([first_fit], fits)
    scores = score_folds(observations, settings, folds, fits, graph, nearest_tasks)
    thirds = coverage_by_thirds(scores.nearest, scores.outcomes, observations.terms.transform)
    table = _score_table(scores.sums, folds).assign(thirds).assign_coords(third=THIRDS)
    return table.assign_attrs(xrbk_route=route_text(first_fit.route))


def _fits_without_each_fold(
    planned: Plan, observations: Observations, settings: Settings, folds: Folds, refit: bool
) -> Iterator[Fit]:
    """Return a fit without each fold in turn, from the folds' sums if the route allows."""
    if not planned.folds_add:
        if refit:
            warn("refit=True changes nothing here: on this route, every fold is a new fit anyway.")
        return _new_fits(planned, observations, settings, folds)
    if refit and (settings.params or observations.spec.needs_other_sums(settings.estimator)):
        raise ValueError(
            "refit=True needs an estimator that works from the statistics, and no params=. "
            "Use method='reml'."
        )
    (fit,), (sums,) = fit_with_folds(planned, observations, [settings], folds)
    return without_each_fold(fit, sums, observations, settings, folds, refit)


def _new_fits(
    planned: Plan, observations: Observations, settings: Settings, folds: Folds
) -> Iterator[Fit]:
    """Yield a whole new fit without each fold. Only the first may warn, to avoid repeats."""
    for fold in range(folds.count):
        split = folds.hold_out(folds.source(observations), fold)
        purpose = Purpose(observations.query.outline, mask=split.held_out == 1)
        with nullcontext() if fold == 0 else withheld_warnings():
            fit = carry_out(planned, observations.with_values(split.training), settings, purpose)
        yield fit


def _example_slices(source: Source) -> list[int]:
    """Return the positions of the example slices, which are evenly spread."""
    positions = np.linspace(0, source.count - 1, _EXAMPLE_SLICES).round().astype(int)
    return np.unique(positions).tolist()


def _nearest_task(graph: Graph, source: Source, folds: Folds, position: int) -> TaskRef:
    """Return the task that samples a slice, and finds each value's `Nearest` in the other folds."""
    draw = partial(Sample.of, limit=_HELD_OUT_SAMPLE, rows=source.cells_per_slice)
    (sample,) = source.scan(graph, draw, slices=[position])
    return source.scan(graph, partial(Nearest.of, folds), sample, slices=[position])[0]


def _score_table(sums_by_fold: Array, folds: Folds) -> xr.Dataset:
    """Return the scores overall and by fold, and the actual coverage of each nominal interval."""
    total = sums_by_fold.sum(axis=0)
    count = total[0]
    hits = total[-len(scoring.NOMINAL) :]
    by_fold = {
        f"fold_{name}": ("fold", values)
        for name, values in scoring.score_means(sums_by_fold).items()
    }
    calibration = {"calibration": ("nominal", hits / count)}
    coords = {
        "fold": list(folds.labels or range(folds.count)),
        "nominal": scoring.NOMINAL,
    }
    return xr.Dataset(scoring.score_means(total) | by_fold | calibration, coords)


def score_folds(
    observations: Observations,
    settings: Settings,
    folds: Folds,
    fits: Iterable[Fit],
    graph: Graph,
    nearest_tasks: Sequence[TaskRef] = (),
) -> FoldScores:
    """Score each fit on the fold that it has not seen.

    The fits take the folds in turn, and start again for each further model. They must all have
    global levels alone, or all have more. ``nearest_tasks`` belong to the ``graph``.
    """
    source = folds.source(observations)
    results: list[tuple[Array, Sample]] = []  # by fit, and then by slice
    deferred_tasks: list[TaskRef] = []
    for number, fit in enumerate(fits):
        fold = number % folds.count
        if all(isinstance(component, GlobalLevels) for component in fit.components):
            # Such fits are small, so all the folds can wait and share one pass.
            deferred_tasks += _score_tasks(graph, fit, observations, source, folds, fold)
        else:
            # Any other fit is scored at once, and solves only where the fold's values are.
            fold_graph = Graph()
            marked = source.plus({WANTED: folds.hold_out(source, fold).held_out})
            tasks = _score_tasks(fold_graph, fit, observations, marked, folds, fold)
            results += fold_graph.run(tasks, settings.label(f"Scoring fold {fold}"))
    last_pass = graph.run([*deferred_tasks, *nearest_tasks], settings.label("Scoring"))
    results += last_pass[: len(deferred_tasks)]
    nearest = last_pass[len(deferred_tasks) :]

    sums, samples = zip(*results, strict=True)
    return FoldScores(
        _sums_by_fit(sums, source), _example_outcomes(samples, source, folds), nearest
    )


def _score_tasks(
    graph: Graph, fit: Fit, observations: Observations, source: Source, folds: Folds, fold: int
) -> list[TaskRef]:
    """Return a task for each slice, which gives the total of `_score_batch` over that slice."""
    answers = fit.answers(observations.query)
    prepared = answers.prepared(source)
    examples = _example_slices(source)
    tasks = []
    for position, predictors in enumerate(answers.predictors(graph, source)):
        sample_size = _HELD_OUT_SAMPLE if position in examples else 0
        score = partial(
            _score_batch,
            fit.spec.terms,
            fit.predictive,
            folds.of_slice(position),
            fold,
            sample_size,
            source.cells_per_slice,
        )
        tasks.append(graph.total(prepared.scan_with(graph, score, position, predictors)))
    return tasks


def _sums_by_fit(sums: Sequence[Array], source: Source) -> Array:
    """Add up the slices of score sums that are listed by fit, and then by slice."""
    by_fit = np.reshape(sums, (-1, source.count, len(sums[0]))).sum(axis=1)
    counts = by_fit[:, 0]
    if np.count_nonzero(counts) < 2:
        raise ValueError(ONE_FOLD)
    return by_fit


def _example_outcomes(samples: Sequence[Sample], source: Source, folds: Folds) -> list[Sample]:
    """Join the first model's folds for each example slice, from samples by fit and then slice."""
    outcomes = []
    for position in _example_slices(source):
        by_fold = samples[position :: source.count][: folds.count]
        outcomes.append(sum(by_fold[1:], by_fold[0]))
    return outcomes


def _score_batch(
    terms: Terms,
    predictive: Predictive,
    folds: Folds,
    fold: int,
    sample_size: int,
    slice_rows: int,
    batch: Batch,
    predictor: Predictor,
) -> list[Array | Sample]:
    """Return the score sums of a batch's rows in one fold, and a sample of their outcomes."""
    held_out = batch.subset(batch.usable & (folds.of_rows(batch) == fold))
    normal = predictor.normal(held_out)
    inverse_weight, error_variance = terms.noise.parts(held_out)
    # An error that the held-out value shares with the others is counted once, as its own.
    smooth_variance = normal.smooth_variance - normal.shared_variance
    se = np.sqrt(smooth_variance + normal.fine_variance * inverse_weight + error_variance)
    observed = transforms.forward(predictive.transform, held_out[VALUE])
    error = observed - np.clip(normal.mean, *predictive.limits)

    is_predicted = np.isfinite(normal.mean)
    sums = scoring.score_sums(error[is_predicted], se[is_predicted])
    covered = np.where(is_predicted, abs(error) <= scoring.Z_95 * se, np.nan)
    outcomes = Batch({role: held_out[role] for role in (X, Y, VALUE)} | {COVERED: covered})
    return [sums, Sample.of(outcomes, sample_size, slice_rows)]
