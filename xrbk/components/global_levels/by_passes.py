"""Reducing and estimating together, for estimators that need other sums than the usual ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.progress import optimising
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.estimate import (
    estimator_on,
    example_slices,
    pooled_if_correlated,
)
from xrbk.components.global_levels.reduce import reduce, reduce_variants, report
from xrbk.components.global_levels.statistics import Reduction
from xrbk.components.global_levels.survey import error_sizes
from xrbk.estimators import two_part_noise
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.field.batch import Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.covariance import Covariance
from xrbk.field.likelihood import Scale
from xrbk.field.priors import STRETCH, VARIANCE
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores
from xrbk.paper.moments import Binner, fit_moments


def needs_passes(observations: Observations, settings: Settings) -> bool:
    return settings.params is None and (
        observations.terms.noise.mixed or observations.spec.needs_data(settings.estimator)
    )


def estimate_by_passes(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> tuple[Reduction, Estimate]:
    unweighted = observations.spec.needs_data(settings.estimator)
    return (_unweighted if unweighted else _two_part)(observations, chosen, settings)


def _unweighted(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> tuple[Reduction, Estimate]:
    """The reduced likelihood and the moments project with S'S, whatever the weights are."""
    basis, terms, estimator = chosen.basis, observations.terms, settings.estimator
    summary, plain, *noise_sums = observations.source.total(
        partial(_unweighted_sums, terms, estimator.method == "reduced"),
        basis,
        label=settings.label("Reading"),
    )
    report(observations, basis, summary, plain.count, settings, checked=False)
    if estimator.method == "reduced":
        with use_cores():
            found = estimator.run(basis, terms, [plain], noise_sums=(noise_sums[0], noise_sums[1]))
    else:
        binner = Binner.of(terms, terms.system(basis, plain))
        matrix, fine = fit_moments(
            observations.source.total(binner, basis, label=settings.label("Binning"))
        )
        covariance = Covariance(prior="full", fine_variance=float(fine), matrix=matrix)
        found = Estimate(covariance, True, np.nan, fine)
    observations = observations.with_fine_variance(found.covariance.fine_variance)
    return reduce(observations, chosen, settings, checked=True), found


def _unweighted_sums(
    terms: Terms, with_noise: bool, batch: Batch, basis: BasisFunctions
) -> list[ValueSummary | Sums]:
    index = basis.index
    points = index.group(batch[X], batch[Y], batch.usable)
    columns = terms.columns(index.geometry, batch, response=True)
    sums = [Sums.of(index, points, columns, None)]
    for part in terms.noise.parts(batch) if with_noise else ():
        # Weighted by the variance, not by its inverse. A zero must still count as a point.
        sums.append(Sums.of(index, points, columns, 1 / np.maximum(part, 1e-100)))
    return [ValueSummary.of(batch), *sums]


def _two_part(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> tuple[Reduction, Estimate]:
    """σδ² shapes V, so each trial value needs sums of its own.

    One pass finds its rough size, unless choosing the basis already did, and up to three refine it.
    """
    sizes = chosen.error_sizes or error_sizes(observations)
    with use_cores(), optimising(settings.progress) as report:
        quiet = replace(settings, progress=False)  # its passes are part of this stage
        profile = _Profile(observations, chosen, quiet, estimator_on(chosen, settings, report))
        free_scale = profile.begin(sizes.typical)
        value, reduction, converged = two_part_noise.search(
            sizes, free_scale, profile.reduce, profile.deviance, settings.rough
        )
    if not isinstance(reduction, Reduction):
        reduction = reduce(observations.with_fine_variance(value), chosen, settings, checked=True)
    found = profile.fits[value]
    found = found._replace(converged=converged and found.converged)
    sums = reduction.sums.get(profile.examples or [0])
    return reduction, pooled_if_correlated(reduction, found, settings, sums)


@dataclass
class _Profile:
    """The likelihood by σδ², maximised over the rest."""

    observations: Observations
    chosen: ChosenBasis
    settings: Settings
    estimator: Estimator
    start: Array | None = None
    checked: bool = False
    examples: list[int] = field(default_factory=list)  # the slices that stand for a batch
    fits: dict[float, Estimate] = field(default_factory=dict)

    def begin(self, value: float) -> float:
        """The σ² that V at this value would need, if it were free."""
        shape, scale = self.chosen.start, self.chosen.scale
        batched = self.observations.slices.count > 1
        if scale is None or batched:
            first = reduce(self.observations.with_fine_variance(value), self.chosen, self.settings)
            examples = example_slices(first, self.settings)
            self.checked, self.examples = True, examples * batched
            sums = first.sums.get(examples)
            found = self.estimator.run(first.basis, first.spec.terms, sums, shape, Scale())
            shape, scale = found.shape, found.scale
        if shape is not None:
            self.start = shape.copy()
            self.start[:, VARIANCE] += np.log(scale)
        return scale

    def reduce(self, values: Sequence[float]) -> Sequence[Reduction | Sequence[Sums]]:
        """For each value, in one pass: a field's reduction, or the sums of a batch's examples."""
        variants = [self.observations.with_fine_variance(value) for value in values]
        if not self.examples:
            checked, self.checked = self.checked, True
            return reduce_variants(variants, self.chosen, self.settings, checked)
        graph, task = Graph(), partial(_sums_for_each, [each.terms for each in variants])
        totals = self.observations.source.scan(graph, task, self.chosen.basis, slices=self.examples)
        return list(zip(*graph.run(totals), strict=True))

    def deviance(self, value: float, reduced: Reduction | Sequence[Sums]) -> float:
        terms = self.observations.with_fine_variance(value).terms
        sums = reduced.sums.get() if isinstance(reduced, Reduction) else reduced
        found = self.estimator.run(self.chosen.basis, terms, sums, self.start)
        self.fits[value] = found._replace(solution=None)
        self.start = min(self.fits.values(), key=lambda each: each.deviance).shape
        if self.start is not None:
            # Deciding this anew for each value would put steps into the profile.
            self.estimator = replace(self.estimator, anisotropy=bool(self.start[:, STRETCH:].any()))
        return found.deviance


def _sums_for_each(variants: Sequence[Terms], batch: Batch, basis: BasisFunctions) -> list[Sums]:
    return [terms.sums(basis, batch) for terms in variants]
