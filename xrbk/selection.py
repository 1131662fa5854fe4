"""The choice between candidate bases."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrbk._support import Array, one_of
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph
from xrbk.inference import scoring
from xrbk.inference.observations import Batch
from xrbk.inference.outputs import Field, Request
from xrbk.model import Model
from xrbk.options import ModelOptions
from xrbk.predicting import fields
from xrbk.problem import Problem
from xrbk.validation import Folds, fit_with_folds, score_folds


class Selection(NamedTuple):
    scores: xr.Dataset
    model: Model


def select(
    problem: Problem,
    options: ModelOptions,
    named: Mapping[Any, Basis],
    by: str,
    target: Any,
    folds: Folds,
) -> Selection:
    one_of("by", by, ("cv", "se", "likelihood"))
    if target is not None and by != "se":
        raise ValueError("target= is where by='se' is averaged. Pass by='se', or leave it out.")
    where = None
    if by == "se":
        where = problem.subject.target(problem.data if target is None else target, problem.slices)
    folds = folds if by == "cv" else Folds(1)
    models, sums = fit_with_folds(problem, options, list(named.values()), folds)
    if by != "se" and len(counts := {model.n for model in models}) > 1:
        raise ValueError(
            f"The candidates cover from {min(counts):,} to {max(counts):,} observations, so their "
            "scores cannot be compared. Widen the smaller ones, or drop the outlying data."
        )
    table: dict[str, Any] = {
        "rank": [model.basis.rank for model in models],
        "converged": [model.converged for model in models],
        # Of the data, even for method="reduced", whose own likelihood differs with the basis.
        "log_likelihood": [model._posteriors[0].log_likelihood for model in models],
    }
    losses = np.negative(table["log_likelihood"])
    if by == "cv":
        table |= scoring.score_means(score_folds(problem, folds, models, sums).sum(axis=1))
        losses = table["rmse"]
    elif where is not None:
        graph = Graph()
        total = where.source().scan(graph, _se_sums, *(fields(each, graph)[0] for each in models))
        count, *errors = graph.run(total, problem.label("Scoring"))[0]
        if not count:
            raise ValueError("No cell of the target is covered by every candidate. Check target=.")
        losses = table["mean_se"] = np.divide(errors, count)
    best = int(np.argmin(losses))
    labels = [name if isinstance(name, int | float | str) else str(name) for name in named]
    columns = {name: ("candidate", values) for name, values in table.items()}
    scores = xr.Dataset(columns, {"candidate": labels}, {"by": by, "best": labels[best]})
    return Selection(scores, models[best])


def _se_sums(batch: Batch, *fitted: Field) -> Array:
    errors = np.array([Request()(field, batch)[1] for field in fitted])
    common = np.isfinite(errors).all(axis=0)
    return np.append(common.sum(), errors[:, common].sum(axis=1))
