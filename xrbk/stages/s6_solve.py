"""Stage 6: the posterior of each slice, at the covariance found."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from dask.base import tokenize

from xrbk._support import Array, logger, warn
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator, as_used, lacks_structure, posterior_at
from xrbk.field.covariance import Covariance
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.io.records import Estimation, Fit, Reduction
from xrbk.linalg.threads import use_cores
from xrbk.stages.settings import Settings


def solve(reduction: Reduction, found: Estimate, settings: Settings) -> Fit:
    """Now for one field, and lazily for several."""
    settings = replace(settings, basis=reduction.basis)
    fit = (_one_field if reduction.slices.count == 1 else _batch)(reduction, found, settings)
    logger.info("Fitted %r.", fit.estimation.covariances[0])
    if not fit.converged:
        warn(
            "The optimiser stopped before it converged, so the standard errors may be off. "
            "Raise max_iterations=, or try a coarser basis."
        )
    return fit


def _one_field(reduction: Reduction, found: Estimate, settings: Settings) -> Fit:
    basis, terms, sums = reduction.basis, reduction.spec.terms, reduction.sums.first
    estimator, estimated = settings.estimator, settings.params is None
    system = terms.system(basis, sums)
    with use_cores():
        posterior = (
            Posterior.of(found.solution, found.covariance.fine_variance)
            if found.solution
            else posterior_at(basis, terms, sums, found.covariance, estimator.restricted)
        )
    assert posterior
    if estimated and lacks_structure(system, posterior, estimator.restricted, terms.noise.scale):
        warn(
            f"No spatial structure was found in {reduction.spec.name!r}: it is constant or "
            "noise at the scales of the basis, so the map shows little but the trend."
        )
    likelihood = -found.deviance / 2 if estimated and estimator.method == "reduced" else None
    used = as_used(found.covariance, posterior)
    estimation = Estimation(estimator.method, estimated, [used], [found.converged], likelihood)
    return Fit(reduction, estimation, PerSlice([posterior]))


def _batch(reduction: Reduction, found: Estimate, settings: Settings) -> Fit:
    basis, terms, slices = reduction.basis, reduction.spec.terms, reduction.slices
    estimator, estimated = settings.estimator, settings.params is None
    fittable = reduction.counts.fittable
    if not fittable.all():
        first = np.unravel_index(np.argmin(fittable), slices.shape)
        warn(
            f"{np.sum(~fittable)} of {slices.count} slices of {reduction.spec.name!r} have too few "
            "usable observations for the trend, and are NaN. The first is at position "
            f"{dict(zip(slices.dims, map(int, first), strict=True))}."
        )
    shared = replace(found.covariance, rescale=True) if estimated else found.covariance
    covariances, converged = [shared], [found.converged]
    if settings.per_slice:
        graph, alone = Graph(), partial(_estimate_alone, estimator, terms, found.shape)
        fitted, sums = np.flatnonzero(fittable).tolist(), reduction.sums.refer(graph)
        tasks = [graph.add("xrbk-estimate", alone, graph.share(basis), sums[at]) for at in fitted]
        covariances, converged = [shared] * slices.count, [True] * slices.count
        for at, result in zip(fitted, graph.run(tasks), strict=True):
            covariances[at], converged[at] = result
    estimation = Estimation(estimator.method, estimated, covariances, converged, None)
    rows = [
        (basis, terms, each, estimation.covariance(at), estimator.restricted)
        for at, each in enumerate(reduction.sums.items)
    ]
    token = tokenize(reduction.token, covariances, estimator.restricted)
    return Fit(
        reduction, estimation, PerSlice.call("xrbk-solve", lambda: token, posterior_at, rows)
    )


def _estimate_alone(
    estimator: Estimator, terms: Terms, start: Array | None, basis: BasisFunctions, sums: Sums
) -> tuple[Covariance, bool]:
    found = estimator.run(basis, terms, [sums], start)
    return found.covariance, found.converged
