"""The posterior of each slice, at the covariance found."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from dask.base import tokenize

from xrbk._support import Array, logger, warn
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.progress import stage
from xrbk.blocks.source import Source
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.diagnose import warn_of_harm
from xrbk.components.global_levels.levels import Estimation, Levels
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator, lacks_structure
from xrbk.field.covariance import Covariance
from xrbk.field.posterior import Posterior
from xrbk.field.residuals import CellResiduals
from xrbk.field.solving import as_used, localised, posterior_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores


def solve(
    reduction: Reduction, found: Estimate, settings: Settings, source: Source | None = None
) -> Levels:
    """Solve one field now, or several lazily. The ``source`` serves to name an outlier."""
    settings = replace(settings, basis=reduction.basis)
    with stage(settings.label("Solving")):
        levels = (_one_field if reduction.slices.count == 1 else _batch)(
            reduction, found, settings, source
        )
    logger.info("Fitted %r.", levels.estimation.covariances[0])
    if not levels.converged:
        warn(
            "The optimiser stopped before it converged, so the standard errors may be off. "
            "Raise max_iterations=, or try a coarser basis."
        )
    return levels


def _one_field(
    reduction: Reduction, found: Estimate, settings: Settings, source: Source | None
) -> Levels:
    basis, terms, sums = reduction.basis, reduction.spec.terms, reduction.sums.first
    estimator, estimated = settings.estimator, settings.params is None
    covariance = found.covariance
    system = (
        found.solution.system if found.solution else terms.system(basis, sums, covariance.pooling)
    )
    with use_cores():
        posterior = (
            Posterior.of(found.solution, covariance.fine_variance)
            if found.solution
            else posterior_at(
                basis, terms, sums, replace(covariance, locality=None), estimator.restricted
            )
        )
        assert posterior
        residuals = (
            None
            if system.exact
            else CellResiduals.of(basis.index, sums, posterior, covariance.pooling)
        )
        covariance = _with_locality(covariance, residuals, reduction, settings)
        posterior = localised(posterior, residuals, covariance)
        warn_of_harm(residuals, reduction, settings, source)
    if estimated and lacks_structure(system, posterior, estimator.restricted, terms.noise.scale):
        warn(
            f"No spatial structure was found in {reduction.spec.name!r}: it is constant or "
            "noise at the scales of the basis, so the map shows little but the trend."
        )
    likelihood = -found.deviance / 2 if estimated and estimator.method == "reduced" else None
    used = as_used(covariance, posterior)
    estimation = Estimation(
        estimator.method, estimated, [used], [found.converged], likelihood, settings.bounds
    )
    return Levels(reduction, estimation, PerSlice([posterior]))


def _batch(
    reduction: Reduction, found: Estimate, settings: Settings, source: Source | None
) -> Levels:
    basis, terms, slices = reduction.basis, reduction.spec.terms, reduction.slices
    estimator, estimated = settings.estimator, settings.params is None
    fittable = reduction.counts.fittable
    if not (fittable.all() or reduction.spec.time):
        first = np.unravel_index(np.argmin(fittable), slices.shape)
        warn(
            f"{np.sum(~fittable)} of {slices.count} slices of {reduction.spec.name!r} have too few "
            "usable observations for the trend, and are NaN. The first is at position "
            f"{dict(zip(slices.dims, map(int, first), strict=True))}."
        )
    shared = replace(found.covariance, rescale=True) if estimated else found.covariance
    with use_cores():
        if _chooses_locality(shared, reduction, settings):
            fullest = int(np.argmax(reduction.counts.used))
            shared = _with_locality(
                shared, _residuals(reduction, fullest, shared, estimator), reduction, settings
            )
        for at in reduction.suspects * settings.warn_of_outliers:
            if warn_of_harm(
                _residuals(reduction, at, shared, estimator), reduction, settings, source, at
            ):
                break
    covariances, converged = [shared], [found.converged]
    if settings.per_slice:
        graph, alone = Graph(), partial(_estimate_alone, estimator, terms, found.shape, shared)
        fitted, sums = np.flatnonzero(fittable).tolist(), reduction.sums.refer(graph)
        tasks = [graph.add("xrbk-estimate", alone, graph.share(basis), sums[at]) for at in fitted]
        covariances, converged = [shared] * slices.count, [True] * slices.count
        for at, result in zip(fitted, graph.run(tasks), strict=True):
            covariances[at], converged[at] = result
    estimation = Estimation(
        estimator.method, estimated, covariances, converged, None, settings.bounds
    )
    return Levels(reduction, estimation, lazy_posteriors(reduction, terms, estimation))


def lazy_posteriors(
    reduction: Reduction, terms: Terms, estimation: Estimation
) -> PerSlice[Posterior | None]:
    """Each slice's posterior, solved from its sums whenever it is needed."""
    rows = [
        (reduction.basis, terms, each, estimation.covariance(at), estimation.restricted)
        for at, each in enumerate(reduction.sums.items)
    ]
    token = tokenize(reduction.token, estimation.covariances, estimation.restricted)
    return PerSlice.call("xrbk-solve", lambda: token, posterior_at, rows)


def _residuals(
    reduction: Reduction, position: int, covariance: Covariance, estimator: Estimator
) -> CellResiduals | None:
    basis, terms, (sums,) = reduction.basis, reduction.spec.terms, reduction.sums.get([position])
    posterior = posterior_at(
        basis, terms, sums, replace(covariance, locality=None), estimator.restricted
    )
    if posterior is None or terms.system(basis, sums).exact:
        return None
    return CellResiduals.of(basis.index, sums, posterior, covariance.pooling)


def _chooses_locality(covariance: Covariance, reduction: Reduction, settings: Settings) -> bool:
    free = reduction.chosen.automatic and settings.params is None and covariance.prior == "markov"
    return not covariance.locality and (
        settings.variance == "local" or (free and not settings.variance)
    )


def _with_locality(
    covariance: Covariance,
    residuals: CellResiduals | None,
    reduction: Reduction,
    settings: Settings,
) -> Covariance:
    if (
        settings.variance == "local"
        and reduction.slices.count == 1
        and not reduction.sums.first.cells
    ):
        raise ValueError(
            "variance='local' needs the cells' means, which these statistics were saved without. "
            "Reduce the data again."
        )
    if residuals is None or not _chooses_locality(covariance, reduction, settings):
        return covariance
    locality, pays = residuals.choose_locality()
    return replace(covariance, locality=locality) if pays or settings.variance else covariance


def _estimate_alone(
    estimator: Estimator,
    terms: Terms,
    start: Array | None,
    shared: Covariance,
    basis: BasisFunctions,
    sums: Sums,
) -> tuple[Covariance, bool]:
    found = estimator.run(basis, terms, [sums], start, pooling=shared.pooling)
    return replace(found.covariance, locality=shared.locality), found.converged
