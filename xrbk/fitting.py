"""From statistics, or from data where an estimator needs more passes, to a model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.base import tokenize

from xrbk._support import logger, warn
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph, compute
from xrbk.blocks.progress import optimising
from xrbk.inference.estimators import Estimated, Estimator, as_used, lacks_structure, posterior_at
from xrbk.inference.parameters import Parameters, require_match
from xrbk.inference.posterior import Posterior
from xrbk.inference.sums import Sums
from xrbk.inference.terms import Terms
from xrbk.linalg.threads import use_cores
from xrbk.model import Model, Outcome
from xrbk.options import FitOptions, estimator_for
from xrbk.statistics import Statistics

_SLICES_FOR_SHAPE, _KNOTS_FOR_SHAPE = (2, 6), 400_000  # each step factorises every such slice


def fit_statistics(statistics: Statistics, options: FitOptions, progress: bool) -> Model:
    estimator, params = estimator_for(options, statistics.basis), options.get("params")
    subject = statistics._subject
    if params is not None:
        require_match(params, statistics.basis, subject.terms.noise)
        return assemble(
            statistics, estimator, Estimated(params, True, np.nan, np.nan), estimated=False
        )
    if subject.needs_data(estimator):
        raise ValueError(
            f"method={estimator.method!r} needs sums that these statistics do not hold"
            f"{'' if estimator.method == 'moments' else ' when weights or errors vary'}. "
            "Call ds.rbk.fit() with the same options, or use method='reml' or 'em'."
        )
    check_slices(statistics._slices.count, estimator, options)
    with use_cores(), optimising(progress) as report:
        found = replace(estimator, report=report).run(
            statistics.basis, subject.terms, examples(statistics, estimator), statistics._plan.start
        )
        model = assemble(statistics, estimator, found, per_slice=options.get("per_slice", False))
    if subject.terms.noise.mixed and found.solution:
        _warn_if_too_little_noise(found, subject.terms)
    return model


def check_slices(count: int, estimator: Estimator, options: FitOptions) -> None:
    if count > 1 and estimator.method not in ("reml", "ml") and not options.get("per_slice"):
        raise ValueError(
            f"method={estimator.method!r} fits one field at a time, and there are {count} slices. "
            "Pass per_slice=True, or use method='reml' or 'ml' to share the covariance."
        )


def example_slices(statistics: Statistics, estimator: Estimator) -> list[int]:
    """A few of the fuller slices, spread over the batch, to estimate the shared shape from."""
    census = statistics._census
    if not census.fittable.any():
        return [int(np.argmax(census.used))]  # whose fit will say what is wrong
    fuller = np.flatnonzero(
        census.fittable & (census.used >= census.used[census.fittable].max() / 4)
    )
    affordable = int(np.clip(_KNOTS_FOR_SHAPE // statistics.basis.rank, *_SLICES_FOR_SHAPE))
    wanted = affordable if estimator.method in ("reml", "ml") else 1
    if len(fuller) <= wanted:
        return fuller.tolist()
    # Steps of the golden ratio cannot fall into step with a season.
    shares = (0.5 + np.arange(wanted) * (np.sqrt(5) - 1) / 2) % 1
    return np.unique(fuller[(shares * len(fuller)).astype(int)]).tolist()


def examples(statistics: Statistics, estimator: Estimator) -> list[Sums]:
    return compute([statistics._sums[at] for at in example_slices(statistics, estimator)])


def assemble(
    statistics: Statistics,
    estimator: Estimator,
    found: Estimated,
    *,
    estimated: bool = True,
    per_slice: bool = False,
) -> Model:
    """Solve at the parameters found: now for one field, lazily for several."""
    basis, terms = statistics.basis, statistics._subject.terms
    parameters = replace(found.parameters, basis=basis)
    if statistics._slices.count > 1:
        return _assemble_slices(
            statistics, estimator, found._replace(parameters=parameters), estimated, per_slice
        )
    system = terms.system(basis, statistics._sums[0])
    with use_cores():
        posterior = (
            Posterior.of(found.solution, parameters.fine_variance)
            if found.solution
            else posterior_at(basis, terms, statistics._sums[0], parameters, estimator.restricted)
        )
    assert posterior
    likelihood = -found.deviance / 2 if estimated and estimator.method == "reduced" else None
    outcome = Outcome(
        estimator.method, estimated, [as_used(parameters, posterior)], [found.converged], likelihood
    )
    if estimated and lacks_structure(system, posterior, estimator.restricted, terms.noise.scale):
        warn(
            f"No spatial structure was found in {statistics._subject.name!r}: it is constant or "
            "noise at the scales of the basis, so the map shows little but the trend."
        )
    return _announced(Model(statistics, outcome, [posterior]))


def _assemble_slices(
    statistics: Statistics, estimator: Estimator, found: Estimated, estimated: bool, per_slice: bool
) -> Model:
    basis, terms, count = statistics.basis, statistics._subject.terms, statistics._slices.count
    fittable = statistics._census.fittable
    fitted = np.flatnonzero(fittable).tolist()
    if not fittable.all():
        first = np.unravel_index(np.argmin(fittable), statistics._slices.shape)
        warn(
            f"{np.sum(~fittable)} of {count} slices of {statistics._subject.name!r} have too few "
            "usable observations for the trend, and are NaN. The first is at position "
            f"{dict(zip(statistics._slices.dims, map(int, first), strict=True))}."
        )
    shared = replace(found.parameters, rescale=True) if estimated else found.parameters
    parameters, converged = [shared], [found.converged]
    if per_slice:
        graph, alone = Graph(), partial(_estimate_alone, estimator, terms, found.shape)
        tasks = [
            graph.add("xrbk-estimate", alone, graph.share(basis), graph.share(statistics._sums[at]))
            for at in fitted
        ]
        parameters, converged = [shared] * count, [True] * count
        for at, (own, done) in zip(fitted, graph.run(tasks), strict=True):
            parameters[at], converged[at] = replace(own, basis=basis), done
    bare = [replace(each, basis=None) for each in parameters]
    token = tokenize(statistics._token, [vars(each) for each in bare], estimator.restricted)
    graph = Graph(token)
    posteriors = [
        graph.add(
            "xrbk-solve", posterior_at, graph.share(basis), graph.share(terms), graph.share(sums),
            graph.share(bare[at if per_slice else 0]), estimator.restricted,
        )
        for at, sums in enumerate(statistics._sums)
    ]  # fmt: skip
    outcome = Outcome(estimator.method, estimated, parameters, converged, None)
    return _announced(Model(statistics, outcome, graph.delayed(posteriors), token))


def _estimate_alone(
    estimator: Estimator, terms: Terms, start: Any, basis: Basis, sums: Sums
) -> tuple[Parameters, bool]:
    found = estimator.run(basis, terms, [sums], start)
    return found.parameters, found.converged


def _announced(model: Model) -> Model:
    logger.info("Fitted %r.", model._outcome.parameters[0])
    if not model.converged:
        warn(
            "The optimiser stopped before it converged, so the standard errors may be off. "
            "Raise max_iterations=, or try a coarser basis."
        )
    return model


def _warn_if_too_little_noise(found: Estimated, terms: Terms) -> None:
    assert found.solution
    count = found.solution.system.count
    if (excess := found.solution.residual / count) > 1.1 + 5 * np.sqrt(2 / count):
        warn(
            f"The residuals have {excess:.2g} times the variance that error= and "
            f"fine_variance={terms.noise.held:g} allow, so the standard errors are too small. "
            "Call ds.rbk.fit() to estimate fine_variance, and pass that to reduce."
        )
