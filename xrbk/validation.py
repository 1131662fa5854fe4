"""Scores, cross-validation and the choice between bases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrbk._support import Array, one_of, positive, whole
from xrbk.basis.basis import Basis
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.fitting import assemble, needs_data
from xrbk.inference import scoring, transforms
from xrbk.inference.estimators import Estimated, Estimator
from xrbk.inference.observations import FOLD, VALUE, Batch, X, Y
from xrbk.inference.outputs import Field, Request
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
from xrbk.predicting import fields
from xrbk.preparing import prepare
from xrbk.problem import Problem
from xrbk.reducing import reduce_several

_MOST_FOLDS = 100


def score(truth: ArrayLike, mean: ArrayLike, se: ArrayLike) -> xr.Dataset:
    """Score normal predictions, over the cells where ``truth`` is finite.

    DataArrays are matched by name and may be lazy. A missing prediction for a finite truth is
    left out of the scores and counted in ``missing``.

    Returns
    -------
    Dataset
        ``mae``, ``rmse``, ``crps``, and the ``interval_score`` and ``coverage`` of the central
        95% interval, as means over ``n`` cells.

    Examples
    --------
    >>> float(score([1.0, 2.0], [1.0, 5.0], [1.0, 1.0]).coverage)
    0.5
    """
    parts: Any = truth, mean, se
    if all(isinstance(part, xr.DataArray) or np.ndim(part) == 0 for part in parts):
        parts = xr.broadcast(*xr.align(*map(xr.DataArray, parts), join="exact"))
        parts = [part.transpose(*parts[0].dims).data for part in parts]
    arrays = [
        da.atleast_1d(part if isinstance(part, da.Array) else da.asarray(np.asarray(part)))
        for part in parts
    ]
    arrays = da.broadcast_arrays(*arrays)
    source = Source(dict(zip(("truth", "mean", "se"), arrays, strict=True)), (), arrays[0].chunks)
    sums, missing = source.total(_score_batch)
    if not sums[0]:
        raise ValueError("No cell has a finite truth, mean and se. Check that they overlap.")
    return xr.Dataset(scoring.score_means(sums) | {"missing": missing})


def _score_batch(batch: Batch) -> list[Any]:
    kept = batch.subset(batch.usable)
    if (kept["se"] < 0).any():
        raise ValueError("se has negative values. The order is score(truth, mean, se).")
    missing = int(np.isfinite(batch["truth"]).sum()) - kept.size
    return [scoring.score_sums(kept["truth"] - kept["mean"], kept["se"]), missing]


@dataclass(frozen=True)
class Folds:
    """Gives each observation a fold, whatever the chunks and the row order."""

    count: int
    labels: tuple[float, ...] | None
    block: float | None
    seed: int

    @classmethod
    def of(
        cls, problem: Problem, folds: int | str, block: float | None, seed: int
    ) -> tuple[Folds, Source]:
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
            return cls(folds, None, block, seed), problem.source
        if block is not None:
            raise ValueError("block= makes its own folds. Give folds= as a number with it.")
        variable = numeric(problem.data, folds, "folds=")
        labels = np.asarray(
            np.unique(da.ravel(variable.data) if variable.chunks else variable.data), float
        )
        labels = labels[np.isfinite(labels)]
        whole(f"The number of labels in folds={folds!r}, and so folds", len(labels), 2, _MOST_FOLDS)
        return cls(len(labels), tuple(labels), None, seed), problem.reading_also({FOLD: variable})

    def __call__(self, batch: Batch, spherical: bool) -> Array:
        if self.labels:
            return np.searchsorted(self.labels, batch[FOLD])
        # Repeats at one place share a fold, or each would give the others away.
        place: Any = batch[X], batch[Y]
        if spherical:
            place = GLOBE.geometry.embed(*place)
        if self.block:
            place = [np.floor(axis / self.block) for axis in place]
        return (lottery(*place, seed=self.seed) * self.count).astype(int)


def cross_validate(
    problem: Problem,
    options: ModelOptions,
    folds: int | str,
    block: float | None,
    seed: int,
    refit: bool,
) -> xr.Dataset:
    splitter, source = Folds.of(problem, folds, block, seed)
    estimator = estimator_for(options, options.get("basis"))
    if refit and (
        options.get("params") or needs_data(estimator, problem.terms, problem.subject.weights)
    ):
        raise ValueError(
            "refit=True needs an estimator that works from the statistics, and no params=. Use method='reml'."
        )
    model = fit_problem(problem, options)
    sums = _validate(problem, source, splitter, [model], estimator if refit else None)[0]
    by_fold = {
        f"fold_{name}": ("fold", values) for name, values in scoring.score_means(sums).items()
    }
    total = sums.sum(axis=0)
    calibration = "nominal", total[-len(scoring.NOMINAL) :] / total[0]
    coords = {"fold": list(splitter.labels or range(splitter.count)), "nominal": scoring.NOMINAL}
    return xr.Dataset(scoring.score_means(total) | by_fold | {"calibration": calibration}, coords)


def _validate(
    problem: Problem,
    source: Source,
    folds: Folds,
    models: Sequence[Model],
    estimator: Estimator | None,
) -> list[Array]:
    """Each model's score sums by fold. One pass gives all the folds' sums, and one the residuals."""
    variants = [model._statistics._subject.terms for model in models]
    sums = source.total(
        partial(_fold_sums, folds, variants),
        *(model.basis for model in models),
        label=problem.label("Reading folds"),
    )
    graph, fitted = Graph(), []
    for model, terms, own in zip(models, variants, sums, strict=True):
        if sum(bool(each.count) for each in own) < 2:
            raise ValueError("All the observations fall in one fold. Use a smaller block=.")
        task = partial(
            _without_fold, terms, replace(model.params, basis=None), model._restricted, estimator
        )
        shared = graph.share(model.basis), *map(graph.share, own)
        fitted += [graph.add("xrbk-fold", task, fold, *shared) for fold in range(folds.count)]
    scores = graph.run(
        source.scan(graph, partial(_fold_scores, folds), *fitted), problem.label("Scoring")
    )[0]
    return list(scores.reshape(len(models), folds.count, -1))


def _fold_sums(
    folds: Folds, variants: Sequence[Terms], batch: Batch, *bases: Basis
) -> list[list[Sums]]:
    fold = folds(batch, bases[0]._geometry.spherical)
    parts = [batch.subset(batch.usable & (fold == each)) for each in range(folds.count)]
    return [
        [terms.sums(basis, part) for part in parts]
        for terms, basis in zip(variants, bases, strict=True)
    ]


def _without_fold(
    terms: Terms,
    parameters: Parameters,
    restricted: bool,
    estimator: Estimator | None,
    fold: int,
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
    fold = folds(batch, fitted[0].basis._geometry.spherical)
    parts = [batch.subset(batch.usable & (fold == each)) for each in range(folds.count)]
    rows = []
    for at, field in enumerate(fitted):
        part, terms = parts[at % folds.count], field.terms
        mean, variance = field.evaluate(part, field.posterior.mean[None], True)
        fine, measured = terms.noise.parts(part)
        error = transforms.forward(terms.transform, part[VALUE]) - terms.offset(part) - mean
        se = np.sqrt(variance + field.posterior.fine_variance * fine + measured)
        rows.append(scoring.score_sums(error[np.isfinite(mean)], se[np.isfinite(mean)]))
    return np.array(rows)


class Selection(NamedTuple):
    """The result of ``ds.rbk.select``."""

    scores: xr.Dataset
    """Along ``candidate``. The attribute ``best`` names the winner."""
    model: Model
    """The winner, fitted to all the data."""


def select(
    problem: Problem,
    options: ModelOptions,
    named: Mapping[Any, Basis],
    by: str,
    target: Any,
    folds: int | str,
    block: float | None,
    seed: int,
) -> Selection:
    one_of("by", by, ("cv", "se", "likelihood"))
    splitter, source = Folds.of(problem, folds, block, seed)
    where = (
        problem.subject.target(problem.data if target is None else target, problem.slices)
        if by == "se"
        else None
    )
    models = _fit_all(problem, options, list(named.values()))
    if by != "se" and len({model.n for model in models}) > 1:
        raise ValueError(
            f"The candidates cover different numbers of observations, {[model.n for model in models]}, "
            "so their scores cannot be compared. Widen the smaller ones, or drop the outlying data."
        )
    table: dict[str, Any] = {
        "rank": [model.basis.rank for model in models],
        "converged": [model.converged for model in models],
        # Of the data, even for method="reduced", whose own likelihood differs with the basis.
        "log_likelihood": [model._posteriors[0].log_likelihood for model in models],
    }
    losses = np.negative(table["log_likelihood"])
    if by == "cv":
        table |= scoring.score_means(
            np.sum(_validate(problem, source, splitter, models, None), axis=1)
        )
        losses = table["rmse"]
    elif where is not None:
        graph = Graph()
        fitted = [fields(model, graph)[0] for model in models]
        totals = graph.run(where.source().scan(graph, _se_sums, *fitted), problem.label("Scoring"))[
            0
        ]
        if not totals[0]:
            raise ValueError("No cell of the target is covered by every candidate. Check target=.")
        losses = table["mean_se"] = totals[1:] / totals[0]
    best = int(np.argmin(losses))
    labels = [name if isinstance(name, int | float | str) else str(name) for name in named]
    columns = {name: ("candidate", values) for name, values in table.items()}
    return Selection(
        xr.Dataset(columns, {"candidate": labels}, {"by": by, "best": labels[best]}), models[best]
    )


def _fit_all(problem: Problem, options: ModelOptions, bases: Sequence[Basis]) -> list[Model]:
    estimators = [estimator_for(options, basis) for basis in bases]
    problem, plan, _ = prepare(problem, {**options, "basis": bases[0]})  # type: ignore[typeddict-item]
    if (
        problem.terms.noise.mixed
        or options.get("params")
        or needs_data(estimators[0], problem.terms, problem.subject.weights)
    ):
        return [fit_problem(problem, {**options, "basis": basis}) for basis in bases]
    statistics = reduce_several([(problem, plan._replace(basis=basis)) for basis in bases])
    graph = Graph()
    tasks = [
        graph.add(
            "xrbk-estimate",
            partial(_estimate, estimator, problem.terms),
            graph.share(each.basis),
            graph.share(each._sums[0]),
        )
        for estimator, each in zip(estimators, statistics, strict=True)
    ]
    found = graph.run(tasks, problem.label("Optimising"))
    return list(map(assemble, statistics, estimators, found))


def _estimate(estimator: Estimator, terms: Terms, basis: Basis, sums: Sums) -> Estimated:
    return estimator.run(basis, terms, [sums])._replace(solution=None)


def _se_sums(batch: Batch, *fitted: Field) -> Array:
    errors = np.array([Request()(field, batch)[1] for field in fitted])
    common = np.isfinite(errors).all(axis=0)
    return np.append(common.sum(), errors[:, common].sum(axis=1))
