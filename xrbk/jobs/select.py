"""The choice between candidate bases."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array, Labelled, one_of
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.chain.route import route_text
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import field_task, levels_of
from xrbk.field import scoring
from xrbk.field.batch import Batch
from xrbk.field.outputs import Field, Request
from xrbk.jobs.fold_fits import fit_with_folds, without_each_fold
from xrbk.jobs.folds import Folds
from xrbk.jobs.plan import plan
from xrbk.jobs.validate import score_folds


def select(
    observations: Observations,
    settings: Settings,
    named: Mapping[Hashable, BasisFunctions],
    by: str,
    target: Labelled | None,
    folds: Folds,
) -> tuple[xr.Dataset, Fit]:
    """Fit and score each candidate basis, and give the scores with the winner's fit."""
    one_of("by", by, ("cv", "se", "likelihood"))
    if settings.robust or settings.detail or settings.time:
        raise ValueError(
            "select compares the bases as they are. Leave out robust=, detail= and time=."
        )
    if target is not None and by != "se":
        raise ValueError("target= is where by='se' is averaged. Pass by='se', or leave it out.")
    where = None
    if by == "se":
        where = observations.spec.target(
            observations.data if target is None else target, observations.slices
        )
    folds = folds if by == "cv" else Folds(1)
    fits, sums = fit_with_folds(
        plan(observations, replace(settings, basis=next(iter(named.values())))),
        observations,
        [replace(settings, basis=each) for each in named.values()],
        folds,
    )
    if by != "se" and len(counts := {fit.counts.total_used for fit in fits}) > 1:
        raise ValueError(
            f"The candidates cover from {min(counts):,} to {max(counts):,} observations, so their "
            "scores cannot be compared. Widen the smaller ones, or drop the outlying data."
        )
    candidates = list(map(levels_of, fits))
    table: dict[str, Any] = {
        "rank": [levels.basis.rank for levels in candidates],
        "converged": [levels.converged for levels in candidates],
        # Of the data, even for method="reduced", whose own likelihood differs with the basis.
        "log_likelihood": [
            each.log_likelihood for levels in candidates for each in levels.posteriors.get() if each
        ],
    }
    losses = np.negative(table["log_likelihood"])
    if by == "cv":
        partial_fits = (
            each
            for pair in zip(fits, sums, strict=True)
            for each in without_each_fold(*pair, observations, settings, folds)
        )
        by_fold = score_folds(observations, settings, folds, partial_fits, Graph())[0]
        table |= scoring.score_means(by_fold.reshape(len(fits), folds.count, -1).sum(axis=1))
        losses = table["rmse"]
    elif where is not None:
        graph = Graph()
        total = where.source().scan(
            graph, _se_sums, *(field_task(levels, graph, 0) for levels in candidates)
        )
        count, *errors = graph.run(total, settings.label("Scoring"))[0]
        if not count:
            raise ValueError("No cell of the target is covered by every candidate. Check target=.")
        losses = table["mean_se"] = np.divide(errors, count)
    best = int(np.argmin(losses))
    labels = [name if isinstance(name, int | float | str) else str(name) for name in named]
    columns = {name: ("candidate", values) for name, values in table.items()}
    scores = xr.Dataset(
        columns,
        {"candidate": labels},
        {"by": by, "best": labels[best], "xrbk_route": route_text(fits[best].route)},
    )
    return scores, fits[best]


def _se_sums(batch: Batch, *fitted: Field) -> Array:
    errors = np.array(
        [Request().rows(field.predictive, False, field, batch)[1] for field in fitted]
    )
    common = np.isfinite(errors).all(axis=0)
    return np.append(common.sum(), errors[:, common].sum(axis=1))
