"""``select`` fits a model on each of several candidate bases, and takes the best.

    by="cv"            the least cross-validated root mean square error
    by="se"            the least mean standard error over a target
    by="likelihood"    the greatest log-likelihood

The candidates share their passes over the data where they can, as `jobs.fold_fits` arranges.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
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
from xrbk.field.sums import Sums
from xrbk.io.reading.aligning import Target
from xrbk.jobs.fold_fits import fit_with_folds, without_each_fold
from xrbk.jobs.folds import Folds
from xrbk.jobs.plan import plan
from xrbk.jobs.validate import score_folds


def select(
    observations: Observations,
    settings: Settings,
    candidates: Mapping[Hashable, BasisFunctions],
    by: str,
    target: Labelled | None,
    folds: Folds,
) -> tuple[xr.Dataset, Fit]:
    """Return the table of the candidates' scores, and the winner's fit of all the data."""
    one_of("by", by, ("cv", "se", "likelihood"))
    if settings.robust or settings.detail or settings.time:
        raise ValueError(
            "select compares the bases as they are. Leave out robust=, detail= and time=."
        )
    if target is not None and by != "se":
        raise ValueError("target= is where by='se' is averaged. Pass by='se', or leave it out.")
    se_target = None
    if by == "se":
        places = observations.data if target is None else target
        se_target = observations.spec.target(places, observations.slices)
    if by != "cv":
        folds = Folds(1)

    variants = [replace(settings, basis=basis) for basis in candidates.values()]
    fits, sums = fit_with_folds(plan(observations, variants[0]), observations, variants, folds)
    if by != "se":
        _require_same_observations(fits)

    table = _fit_columns(fits)
    if by == "cv":
        table |= _cross_validated_scores(fits, sums, observations, settings, folds)
        losses = table["rmse"]
    elif se_target is not None:
        table["mean_se"] = _mean_standard_errors(fits, se_target, settings)
        losses = table["mean_se"]
    else:
        losses = np.negative(table["log_likelihood"])

    best = int(np.argmin(losses))
    labels = [name if isinstance(name, int | float | str) else str(name) for name in candidates]
    columns = {name: ("candidate", values) for name, values in table.items()}
    attrs = {"by": by, "best": labels[best], "xrbk_route": route_text(fits[best].route)}
    return xr.Dataset(columns, {"candidate": labels}, attrs), fits[best]


def _require_same_observations(fits: Sequence[Fit]) -> None:
    """Refuse candidates that reach different numbers of observations."""
    counts = {fit.counts.total_used for fit in fits}
    if len(counts) > 1:
        raise ValueError(
            f"The candidates cover from {min(counts):,} to {max(counts):,} observations, so their "
            "scores cannot be compared. Widen the smaller ones, or drop the outlying data."
        )


def _fit_columns(fits: Sequence[Fit]) -> dict[str, Any]:
    """Return the columns that every table has, with an entry for each candidate."""
    fitted = [levels_of(fit) for fit in fits]
    posteriors = chain.from_iterable(levels.posteriors.get() for levels in fitted)
    return {
        "rank": [levels.basis.rank for levels in fitted],
        "converged": [levels.converged for levels in fitted],
        # It is the data's even for method="reduced", whose own cannot be compared between bases.
        "log_likelihood": [posterior.log_likelihood for posterior in posteriors if posterior],
    }


def _cross_validated_scores(
    fits: Sequence[Fit],
    sums: Sequence[Sequence[Sums]],
    observations: Observations,
    settings: Settings,
    folds: Folds,
) -> dict[str, Array]:
    """Return each score for each candidate, from the sums by candidate and then by fold."""
    fold_fits = chain.from_iterable(
        without_each_fold(fit, sums_by_fold, observations, settings, folds)
        for fit, sums_by_fold in zip(fits, sums, strict=True)
    )
    scores = score_folds(observations, settings, folds, fold_fits, Graph())
    by_candidate = scores.sums.reshape(len(fits), folds.count, -1).sum(axis=1)
    return scoring.score_means(by_candidate)


def _mean_standard_errors(fits: Sequence[Fit], target: Target, settings: Settings) -> Array:
    """Return each candidate's mean standard error, over the cells that all of them cover."""
    graph = Graph()
    fields = [field_task(levels_of(fit), graph, 0) for fit in fits]
    tasks = target.source().scan(graph, _se_sums, *fields)
    count, *totals = graph.run(tasks, settings.label("Scoring"))[0]
    if not count:
        raise ValueError("No cell of the target is covered by every candidate. Check target=.")
    return np.divide(totals, count)


def _se_sums(batch: Batch, *fields: Field) -> Array:
    """Return how many of a batch's cells all the fields cover, then each field's Σ se there."""
    errors = np.empty((len(fields), batch.size))
    for candidate, field in enumerate(fields):
        _, se = Request().rows(field.predictive, False, field, batch)
        errors[candidate] = se
    is_common = np.isfinite(errors).all(axis=0)
    return np.append(is_common.sum(), errors[:, is_common].sum(axis=1))
