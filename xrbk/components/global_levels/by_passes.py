"""This module estimates the covariance where one pass over the data is not enough.

Usually V is known beforehand, so `reduce` makes the sums once and `estimate` works from them.
There are two exceptions, and for each this module takes the place of both steps.

1. The noise has *two parts* whose ratio differs between the observations:

       V = σδ² / weights + error²

   The fine-scale variance σδ² is unknown, and each trial value needs sums of its own. See
   `fine_variance`.

2. The estimator is one of the paper's that project the data with the unweighted S'S: the method of
   moments, or the reduced likelihood where weights or errors vary.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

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
from xrbk.components.global_levels.fine_variance import ProfileLikelihood
from xrbk.components.global_levels.reduce import check_data, reduce, reduce_variants
from xrbk.components.global_levels.statistics import Reduction
from xrbk.components.global_levels.survey import read_error_sizes
from xrbk.estimators import two_part_noise
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.estimators.estimate import Estimate
from xrbk.field.batch import Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.covariance import Covariance
from xrbk.field.likelihood import ScaleBounds
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores
from xrbk.paper.moments import Binner, fit_moments

# It stands in for a variance of zero, whose observation must still be counted.
_NEARLY_ZERO = 1e-100


def needs_passes(observations: Observations, settings: Settings) -> bool:
    """Return whether the fit must go through `estimate_by_passes`."""
    if settings.params is not None:
        return False
    return observations.terms.noise.mixed or observations.spec.needs_other_sums(settings.estimator)


def estimate_by_passes(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> tuple[Reduction, Estimate]:
    """Estimate the covariance, and return the sums at the estimated σδ² with that estimate."""
    if observations.spec.needs_other_sums(settings.estimator):
        return _estimate_unweighted(observations, chosen, settings)
    return _estimate_two_part_noise(observations, chosen, settings)


def _estimate_unweighted(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> tuple[Reduction, Estimate]:
    """Estimate from unweighted sums, and then make the weighted ones that kriging needs."""
    basis = chosen.basis
    terms = observations.terms
    by_reduced_likelihood = settings.estimator.method == "reduced"
    summary, unweighted, *noise_sums = observations.source.total(
        partial(_unweighted_sums, terms, by_reduced_likelihood),
        basis,
        label=settings.label("Reading"),
    )
    check_data(observations, basis, summary, unweighted.count, settings, already_warned=False)

    if by_reduced_likelihood:
        fine_sums, error_sums = noise_sums
        with use_cores():
            estimated = settings.estimator.run(
                basis, terms, [unweighted], noise_sums=(fine_sums, error_sums)
            )
    else:
        estimated = _estimate_by_moments(observations, basis, unweighted, settings)

    observations = observations.with_fine_variance(estimated.covariance.fine_variance)
    return reduce(observations, chosen, settings, already_warned=True), estimated


def _estimate_by_moments(
    observations: Observations, basis: BasisFunctions, unweighted: Sums, settings: Settings
) -> Estimate:
    """Bin the trend's residuals in one more pass, and match a full K and σδ² to their moments."""
    terms = observations.terms
    binner = Binner.of(terms, terms.system(basis, unweighted))
    bins = observations.source.total(binner, basis, label=settings.label("Binning"))
    matrix, fine_variance = fit_moments(bins)
    covariance = Covariance(prior="full", fine_variance=float(fine_variance), matrix=matrix)
    return Estimate(covariance, converged=True, deviance=np.nan, scale=fine_variance)


def _unweighted_sums(
    terms: Terms, with_noise: bool, batch: Batch, basis: BasisFunctions
) -> list[ValueSummary | Sums]:
    """Return a batch's summary and its sums at V = I.

    ``with_noise`` adds two more sets of sums, which hold S'VδS and S'VεS for the noise's two parts.
    """
    index = basis.index
    points = index.group(batch[X], batch[Y], batch.usable)
    columns = terms.columns(index.geometry, batch, response=True)
    sums = [Sums.of(index, points, columns, None)]
    if with_noise:
        for variance in terms.noise.parts(batch):
            # `Sums.of` divides by what it is given, and these sums must multiply by the variance.
            inverse = 1 / np.maximum(variance, _NEARLY_ZERO)
            sums.append(Sums.of(index, points, columns, inverse))
    return [ValueSummary.of(batch), *sums]


def _estimate_two_part_noise(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> tuple[Reduction, Estimate]:
    """Search the profile likelihood for σδ².

    One pass finds its rough size, unless choosing the basis already did, and up to three refine it.
    """
    sizes = chosen.error_sizes or read_error_sizes(observations)
    with use_cores(), optimising(settings.progress) as report:
        quiet = replace(settings, progress=False)  # the passes share this line of progress
        estimator = estimator_on(chosen, settings, report)
        search = _SearchByPasses(
            observations, chosen, quiet, ProfileLikelihood(chosen.basis, estimator)
        )
        free_scale = search.begin(sizes.typical)
        fine_variance, reduction, converged = two_part_noise.search(
            sizes, free_scale, search.reduce, search.deviance, settings.rough
        )
    if not isinstance(reduction, Reduction):
        # The search has summed only the example slices.
        at_best = observations.with_fine_variance(fine_variance)
        reduction = reduce(at_best, chosen, settings, already_warned=True)
    estimated = search.profile.estimates[fine_variance]
    estimated = estimated._replace(converged=converged and estimated.converged)
    sums = reduction.sums.get(search.examples or [0])
    return reduction, pooled_if_correlated(reduction, estimated, settings, sums)


@dataclass
class _SearchByPasses:
    """This makes the sums for each trial value of σδ² from the data, and asks the profile."""

    observations: Observations
    chosen: ChosenBasis
    settings: Settings
    profile: ProfileLikelihood
    already_warned: bool = False  # an earlier pass has given the warnings about the data
    examples: list[int] = field(default_factory=list)  # if there are many slices, those to sum

    def begin(self, fine_variance: float) -> float:
        """Set the first start, and return the best σ² in σ²V for the V of this σδ².

        The true V needs σ² = 1, so the result tells how far off this first value is.
        """
        shape = self.chosen.start
        scale = self.chosen.scale
        has_slices = self.observations.slices.count > 1
        if scale is None or has_slices:
            trial = self.observations.with_fine_variance(fine_variance)
            reduction = reduce(trial, self.chosen, self.settings)
            self.already_warned = True
            examples = example_slices(reduction, self.settings)
            if has_slices:
                self.examples = examples
            sums = reduction.sums.get(examples)
            terms = reduction.spec.terms
            estimated = self.profile.estimator.run(
                reduction.basis, terms, sums, shape, ScaleBounds()
            )
            shape = estimated.shape
            scale = estimated.scale
        self.profile.start_from(shape, scale)
        return scale

    def reduce(self, fine_variances: Sequence[float]) -> Sequence[Reduction | Sequence[Sums]]:
        """Make the sums at several values of σδ², in one pass.

        Each value gets the reduction of a single field, or else the sums of the example slices.
        """
        variants = [self.observations.with_fine_variance(value) for value in fine_variances]
        if not self.examples:
            reductions = reduce_variants(variants, self.chosen, self.settings, self.already_warned)
            self.already_warned = True
            return reductions
        graph = Graph()
        make_sums = partial(_sums_of_variants, [variant.terms for variant in variants])
        source = self.observations.source
        by_slice = graph.run(source.scan(graph, make_sums, self.chosen.basis, slices=self.examples))
        return list(zip(*by_slice, strict=True))

    def deviance(self, fine_variance: float, reduced: Reduction | Sequence[Sums]) -> float:
        """Return the least -2ℓ over K at this σδ², from what `reduce` gave for it."""
        terms = self.observations.with_fine_variance(fine_variance).terms
        sums = reduced.sums.get() if isinstance(reduced, Reduction) else reduced
        return self.profile.deviance(terms, sums)


def _sums_of_variants(variants: Sequence[Terms], batch: Batch, basis: BasisFunctions) -> list[Sums]:
    """Return a batch's sums under each of several noise models."""
    return [terms.sums(basis, batch) for terms in variants]
