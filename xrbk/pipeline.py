"""Fitting straight from data: how many passes each estimator and noise model takes."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk.basis.basis import Basis
from xrbk.fitting import (
    assemble,
    check_slices,
    fit_statistics,
)
from xrbk.inference.dense import MOST_RANK
from xrbk.inference.estimators import Estimated, Estimator
from xrbk.inference.moments import Binner, fit_moments
from xrbk.inference.observations import Audit, Batch, X, Y
from xrbk.inference.parameters import Parameters, require_match
from xrbk.inference.sums import Sums
from xrbk.inference.terms import Terms
from xrbk.io.reading import Target
from xrbk.linalg.threads import use_cores
from xrbk.mixed_noise import fit_mixed
from xrbk.model import Model
from xrbk.options import ModelOptions, estimator_for
from xrbk.preparing import Prepared, prepare
from xrbk.problem import Problem
from xrbk.reducing import reduce_to_statistics, report


def pose(data: xr.Dataset, var: Hashable, options: ModelOptions, progress: bool) -> Problem:
    """Check all the options, without reading any values."""
    params = options.get("params")
    if isinstance(params, Parameters) and params.basis and options.get("basis") is None:
        options = {"geometry": params.basis.geometry, **options}  # type: ignore[typeddict-item]
    problem = Problem.of(data, var, options, progress)
    estimator = estimator_for(options, options.get("basis"))
    if params is None:
        if problem.slices.count > 1 and problem.subject.needs_data(estimator):
            raise ValueError(
                f"method={estimator.method!r} with these options fits a single field. "
                f"Select one position along {problem.slices.dims}, or use method='reml'."
            )
        check_slices(problem.slices.count, estimator, options)
    elif params.basis is None and options.get("basis") is None:
        raise ValueError("These params= name no basis for their levels. Pass basis= too.")
    elif (basis := options.get("basis")) is not None:
        require_match(params, basis, problem.holding(params.fine_variance).terms.noise)
    return problem


def fit_problem(problem: Problem, options: ModelOptions, target: Target | None = None) -> Model:
    estimator, params = estimator_for(options, options.get("basis")), options.get("params")
    prepared = prepare(problem, options, target, params, dense=estimator.method in MOST_RANK)
    problem, plan, _ = prepared
    if params is None and problem.subject.needs_data(estimator):
        return _fit_unweighted(prepared, estimator)
    if params is None and problem.terms.noise.mixed:
        return fit_mixed(prepared, estimator, options.get("per_slice", False))
    problem = problem if params is None else problem.holding(params.fine_variance)
    return fit_statistics(reduce_to_statistics(problem, plan), options, problem.progress)


def _fit_unweighted(prepared: Prepared, estimator: Estimator) -> Model:
    """The reduced likelihood and the moments project with S'S, whatever the weights are."""
    problem, plan, _ = prepared
    basis, terms = plan.basis, problem.terms
    audit, plain, *noise_sums = problem.source.total(
        partial(_unweighted_sums, terms, estimator.method == "reduced"),
        basis,
        label=problem.label("Reading"),
    )
    report(problem, basis, audit, plain.count, checked=False)
    if estimator.method == "reduced":
        with use_cores():
            found = estimator.run(basis, terms, [plain], noise_sums=(noise_sums[0], noise_sums[1]))
    else:
        binner = Binner.of(terms, terms.system(basis, plain))
        covariance, fine = fit_moments(
            problem.source.total(binner, basis, label=problem.label("Binning"))
        )
        found = Estimated(
            Parameters(prior="full", fine_variance=fine, covariance=covariance), True, np.nan, fine
        )
    statistics = reduce_to_statistics(
        problem.holding(found.parameters.fine_variance), plan, checked=True
    )
    return assemble(statistics, estimator, found)


def _unweighted_sums(terms: Terms, with_noise: bool, batch: Batch, basis: Basis) -> list[Any]:
    index = basis._index
    points = index.group(batch[X], batch[Y], batch.usable)
    columns = terms.columns(index.geometry, batch, response=True)
    sums = [Sums.of(index, points, columns, None)]
    for part in terms.noise.parts(batch) if with_noise else ():
        # Weighted by the variance, not by its inverse. A zero must still count as a point.
        sums.append(Sums.of(index, points, columns, 1 / np.maximum(part, 1e-100)))
    return [Audit.of(batch), *sums]
