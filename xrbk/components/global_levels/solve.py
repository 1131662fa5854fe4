"""This is the last step of the global fit: the posterior of each slice, at a known covariance.

With M = S'V⁻¹S + σ²K⁻¹, and β from generalised least squares,

    η given y and β  ~  N(M⁻¹S'V⁻¹(y - Xβ), σ²M⁻¹)

`field.solving` does that algebra. This module decides when it is done, and with which parameters. A
single field is solved at once. Many slices are solved lazily, and each rescales the shared
variances to its own data, or with ``per_slice=`` estimates all of its own parameters.

It also decides on a *local variance*: a factor on the standard error that follows the size of the
residuals nearby. A covariance's ``locality`` holds the parameters of that factor.
"""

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
from xrbk.field.shared_error import shared_variance
from xrbk.field.solving import as_used, posterior_at, with_far_field, with_local_factor
from xrbk.field.sums import Sums
from xrbk.field.system import System
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores


def solve(
    reduction: Reduction, estimated: Estimate, settings: Settings, source: Source | None = None
) -> Levels:
    """Solve one field now, or several lazily. The ``source`` is read only to name an outlier."""
    settings = replace(settings, basis=reduction.basis)
    # A basis that was built by hand, and the paper's priors, stay exactly the textbook model.
    tamed = reduction.basis.automatic and estimated.covariance.prior == "markov"
    estimated = estimated._replace(covariance=replace(estimated.covariance, tamed=tamed))
    with stage(settings.label("Solving")):
        if reduction.slices.count == 1:
            levels = _solve_one_field(reduction, estimated, settings, source)
        else:
            levels = _solve_lazily(reduction, estimated, settings, source)
    logger.info("Fitted %r.", levels.estimation.covariances[0])
    if not levels.converged:
        warn(
            "The optimiser stopped before it converged, so the standard errors may be off. "
            "Raise max_iterations=, or try a coarser basis."
        )
    return levels


def _solve_one_field(
    reduction: Reduction, estimated: Estimate, settings: Settings, source: Source | None
) -> Levels:
    """Solve a single field, give it any local variance, and warn of what is wrong with it."""
    estimator = settings.estimator
    covariance = estimated.covariance
    system, posterior = _system_and_posterior(reduction, estimated, estimator.restricted)
    with use_cores():
        residuals = None
        if not system.exact:  # where the trend alone gives the data, residuals are only rounding
            sums = reduction.sums.first
            residuals = CellResiduals.of(reduction.basis.index, sums, posterior, covariance.pooling)
        covariance = _with_local_variance(covariance, residuals, reduction, settings)
        posterior = with_local_factor(posterior, residuals, covariance)
        terms = reduction.spec.terms
        posterior = with_far_field(posterior, residuals, reduction.basis, terms, covariance)
        covariance = _with_shared_error(covariance, residuals, reduction, settings)
        warn_of_harm(residuals, reduction, settings, source)

    was_estimated = settings.params is None
    scale_bounds = reduction.spec.terms.noise.scale_bounds
    if was_estimated and lacks_structure(system, posterior, estimator.restricted, scale_bounds):
        warn(
            f"No spatial structure was found in {reduction.spec.name!r}: it is constant or "
            "noise at the scales of the basis, so the map shows little but the trend."
        )
    has_own_likelihood = was_estimated and estimator.method == "reduced"
    estimation = Estimation(
        method=estimator.method,
        estimated=was_estimated,
        covariances=[as_used(covariance, posterior)],
        converged=[estimated.converged],
        log_likelihood=-estimated.deviance / 2 if has_own_likelihood else None,
        bounds=settings.bounds,
    )
    return Levels(reduction, estimation, PerSlice([posterior]))


def _system_and_posterior(
    reduction: Reduction, estimated: Estimate, restricted: bool
) -> tuple[System, Posterior]:
    """Return a single field's equations, and its posterior without a local variance.

    The optimiser's last solve is used again if it was kept.
    """
    covariance = estimated.covariance
    solution = estimated.solution
    if solution:
        with use_cores():
            return solution.system, Posterior.of(solution, covariance.fine_variance)
    basis = reduction.basis
    terms = reduction.spec.terms
    sums = reduction.sums.first
    system = terms.system(basis, sums, covariance.pooling)  # it refuses too few observations
    with use_cores():
        posterior = posterior_at(
            basis, terms, sums, replace(covariance, locality=None, tamed=False), restricted
        )
    assert posterior
    return system, posterior


def _solve_lazily(
    reduction: Reduction, estimated: Estimate, settings: Settings, source: Source | None
) -> Levels:
    """Settle the parameters of many slices, and leave their posteriors as tasks."""
    estimator = settings.estimator
    if not reduction.spec.time:  # with time=, the other times predict such slices
        _warn_of_unfittable_slices(reduction)
    was_estimated = settings.params is None
    shared = estimated.covariance
    if was_estimated:
        shared = replace(shared, rescale=True)

    with use_cores():
        if _should_try_local_variance(shared, reduction, settings):
            fullest = int(np.argmax(reduction.counts.used))
            residuals = _slice_residuals(reduction, fullest, shared, estimator)
            shared = _with_local_variance(shared, residuals, reduction, settings)
        if _may_share_errors(reduction, settings):
            fullest = int(np.argmax(reduction.counts.used))
            residuals = _slice_residuals(reduction, fullest, shared, estimator)
            shared = _with_shared_error(shared, residuals, reduction, settings)
        if settings.warn_of_outliers:
            for position in reduction.suspects:
                residuals = _slice_residuals(reduction, position, shared, estimator)
                if warn_of_harm(residuals, reduction, settings, source, position):
                    break

    if settings.per_slice:
        covariances, converged = _estimate_each_slice(reduction, estimator, estimated.shape, shared)
    else:
        covariances = [shared]
        converged = [estimated.converged]
    estimation = Estimation(
        method=estimator.method,
        estimated=was_estimated,
        covariances=covariances,
        converged=converged,
        log_likelihood=None,
        bounds=settings.bounds,
    )
    posteriors = lazy_posteriors(reduction, reduction.spec.terms, estimation)
    return Levels(reduction, estimation, posteriors)


def _warn_of_unfittable_slices(reduction: Reduction) -> None:
    """Warn if any slices have too few observations to be fitted."""
    fittable = reduction.counts.fittable
    if fittable.all():
        return
    slices = reduction.slices
    first = np.unravel_index(np.argmin(fittable), slices.shape)
    warn(
        f"{np.sum(~fittable)} of {slices.count} slices of {reduction.spec.name!r} have too few "
        "usable observations for the trend, and are NaN. The first is at position "
        f"{dict(zip(slices.dims, map(int, first), strict=True))}."
    )


def _estimate_each_slice(
    reduction: Reduction, estimator: Estimator, start: Array | None, shared: Covariance
) -> tuple[list[Covariance], list[bool]]:
    """Return each slice's own covariance, and whether its estimation converged.

    Each search starts from the shared shape. A slice that cannot be fitted keeps ``shared``.
    """
    graph = Graph()
    estimate_alone = partial(_estimate_alone, estimator, reduction.spec.terms, start, shared)
    positions = np.flatnonzero(reduction.counts.fittable).tolist()
    sums = reduction.sums.refer(graph)
    tasks = [
        graph.add("xrbk-estimate", estimate_alone, graph.share(reduction.basis), sums[position])
        for position in positions
    ]
    covariances = [shared] * reduction.slices.count
    converged = [True] * reduction.slices.count
    for position, (covariance, has_converged) in zip(positions, graph.run(tasks), strict=True):
        covariances[position] = covariance
        converged[position] = has_converged
    return covariances, converged


def _estimate_alone(
    estimator: Estimator,
    terms: Terms,
    start: Array | None,
    shared: Covariance,
    basis: BasisFunctions,
    sums: Sums,
) -> tuple[Covariance, bool]:
    """Estimate one slice's covariance. What an automatic model adds stays as it is shared."""
    estimated = estimator.run(basis, terms, [sums], start, pooling=shared.pooling)
    covariance = replace(
        estimated.covariance,
        locality=shared.locality,
        tamed=shared.tamed,
        shared_variance=shared.shared_variance,
    )
    return covariance, estimated.converged


def lazy_posteriors(
    reduction: Reduction, terms: Terms, estimation: Estimation
) -> PerSlice[Posterior | None]:
    """Return each slice's posterior, as a task that solves it whenever it is needed."""
    arguments = [
        (reduction.basis, terms, sums, estimation.covariance(position), estimation.restricted)
        for position, sums in enumerate(reduction.sums.items)
    ]
    token = tokenize(reduction.token, estimation.covariances, estimation.restricted)
    return PerSlice.call("xrbk-solve", lambda: token, posterior_at, arguments)


def _slice_residuals(
    reduction: Reduction, position: int, covariance: Covariance, estimator: Estimator
) -> CellResiduals | None:
    """Solve one slice now, and return the residuals of its cells' means, if it has any to judge."""
    basis = reduction.basis
    terms = reduction.spec.terms
    (sums,) = reduction.sums.get([position])
    stationary = replace(covariance, locality=None, tamed=False)
    posterior = posterior_at(basis, terms, sums, stationary, estimator.restricted)
    if posterior is None or terms.system(basis, sums).exact:
        return None
    return CellResiduals.of(basis.index, sums, posterior, covariance.pooling)


def _should_try_local_variance(
    covariance: Covariance, reduction: Reduction, settings: Settings
) -> bool:
    """Return whether to fit a local variance: on request, or by default in an automatic model."""
    if covariance.locality:
        return False
    if settings.variance is not None:
        return settings.variance == "local"
    return reduction.chosen.automatic and settings.params is None and covariance.prior == "markov"


def _with_local_variance(
    covariance: Covariance,
    residuals: CellResiduals | None,
    reduction: Reduction,
    settings: Settings,
) -> Covariance:
    """Return the covariance with a local variance, if that was asked for or fits clearly better."""
    is_requested = settings.variance == "local"
    if is_requested and reduction.slices.count == 1 and not reduction.sums.first.cells:
        raise ValueError(
            "variance='local' needs the cells' means, which these statistics were saved without. "
            "Reduce the data again."
        )
    if residuals is None or not _should_try_local_variance(covariance, reduction, settings):
        return covariance
    locality, fits_better = residuals.choose_locality()
    if fits_better or is_requested:
        return replace(covariance, locality=locality)
    return covariance


def _may_share_errors(reduction: Reduction, settings: Settings) -> bool:
    """Return whether there is a stated error to hold against the data. ``params=`` settle that."""
    return bool(reduction.spec.error) and settings.params is None


def _with_shared_error(
    covariance: Covariance,
    residuals: CellResiduals | None,
    reduction: Reduction,
    settings: Settings,
) -> Covariance:
    """Return the covariance with the part of the stated error that the observations share."""
    if residuals is None or not _may_share_errors(reduction, settings):
        return covariance
    return replace(
        covariance, shared_variance=shared_variance(residuals, reduction.spec.terms.noise)
    )
