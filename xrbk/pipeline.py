"""Fitting straight from data: how many passes each estimator and noise model takes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph
from xrbk.blocks.progress import optimising
from xrbk.fitting import (
    assemble,
    check_slices,
    example_slices,
    examples,
    fit_statistics,
    needs_data,
)
from xrbk.inference import fine_search
from xrbk.inference.dense import MOST_RANK
from xrbk.inference.estimators import Estimated, Estimator
from xrbk.inference.likelihood import Scale
from xrbk.inference.moments import Binner, fit_moments
from xrbk.inference.observations import Audit, Batch, X, Y
from xrbk.inference.parameters import Parameters, require_match
from xrbk.inference.priors import STRETCH, VARIANCE
from xrbk.inference.sums import Sums
from xrbk.inference.terms import Terms
from xrbk.io.reading import Target
from xrbk.linalg.threads import use_cores
from xrbk.model import Model
from xrbk.options import ModelOptions, estimator_for
from xrbk.preparing import Prepared, error_sizes, prepare
from xrbk.problem import Problem
from xrbk.reducing import reduce_several, reduce_to_statistics, report


def pose(data: xr.Dataset, var: Hashable, options: ModelOptions, progress: bool) -> Problem:
    """Check all the options, without reading any values."""
    params = options.get("params")
    if isinstance(params, Parameters) and params.basis and options.get("basis") is None:
        options = {"geometry": params.basis.geometry, **options}  # type: ignore[typeddict-item]
    problem = Problem.of(data, var, options, progress)
    estimator = estimator_for(options, options.get("basis"))
    if params is None:
        if problem.slices.count > 1 and needs_data(
            estimator, problem.terms, problem.subject.weights
        ):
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
    if params is None and needs_data(estimator, problem.terms, problem.subject.weights):
        return _fit_unweighted(prepared, estimator)
    if params is None and problem.terms.noise.mixed:
        return _fit_mixed(prepared, estimator, options.get("per_slice", False))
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


def _fit_mixed(prepared: Prepared, estimator: Estimator, per_slice: bool) -> Model:
    """Estimate σδ² where it shapes V: one pass for its size, unless the sample gave it, then three."""
    problem, plan, sizes = prepared
    sizes = sizes or error_sizes(problem)
    basis, single = plan.basis, problem.slices.count == 1
    start, free_scale, chosen, checked = plan.start, plan.scale, [0], False
    fits: dict[float, Estimated] = {}

    with use_cores(), optimising(problem.progress) as show:
        running = replace(estimator, report=show)
        if free_scale is None or not single:
            first = reduce_to_statistics(problem.holding(sizes.typical), plan)
            chosen, checked = example_slices(first, estimator), True
            found = running.run(
                basis, first._subject.terms, examples(first, estimator), start, Scale()
            )
            start, free_scale = found.shape, found.scale
            del first, found
        if start is not None:
            start = start.copy()
            start[:, VARIANCE] += np.log(free_scale)

        def reduce(values: Sequence[float]) -> Sequence[Any]:
            nonlocal checked
            variants = [(problem.holding(value), plan) for value in values]
            if single:
                found, checked = reduce_several(variants, checked), True
                return found
            graph = Graph()
            each = partial(_sums_for_each, [variant.terms for variant, _ in variants])
            return list(
                zip(*graph.run(problem.source.scan(graph, each, basis, slices=chosen)), strict=True)
            )

        def deviance(value: float, held: Any) -> float:
            nonlocal start, running
            found = running.run(
                basis, problem.holding(value).terms, held._sums if single else held, start
            )
            fits[value] = found._replace(solution=None)
            start = min(fits.values(), key=lambda each: each.deviance).shape
            if start is not None and running.prior == "markov":
                # Deciding this anew for each value would put steps into the profile.
                running = replace(running, anisotropy=bool(start[:, STRETCH:].any()))
            return found.deviance

        value, held, converged = fine_search.search(sizes, free_scale, reduce, deviance)
    found = fits[value]._replace(converged=converged and fits[value].converged)
    statistics = (
        held if single else reduce_to_statistics(problem.holding(value), plan, checked=True)
    )
    return assemble(statistics, estimator, found, per_slice=per_slice)


def _sums_for_each(variants: Sequence[Terms], batch: Batch, basis: Basis) -> list[Sums]:
    return [terms.sums(basis, batch) for terms in variants]
