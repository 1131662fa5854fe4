"""This module estimates the fine-scale variance σδ² where each observation has a known error.

    V = σδ² / weights + error²

σδ² changes the shape of V, so each trial value needs sums of its own. The likelihood is maximised
over K at each value, which gives its *profile* in σδ². The sums come from further passes over the
data, in `by_passes`, or from sums that were kept by class of error, in `estimate_from_classes`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.progress import optimising
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.estimate import (
    estimator_on,
    example_slices,
    pooled_if_correlated,
)
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators import two_part_noise
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.estimator import Estimator
from xrbk.field.likelihood import ScaleBounds
from xrbk.field.priors import STRETCH, VARIANCE
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.linalg.threads import use_cores


@dataclass
class ProfileLikelihood:
    """This is the likelihood as a function of σδ², maximised over K. It remembers its trials."""

    basis: BasisFunctions
    estimator: Estimator
    start: Array | None = None  # the best parameters of K so far, from which each trial starts
    estimates: dict[float, Estimate] = field(default_factory=dict)  # by trial value of σδ²

    def start_from(self, shape: Array | None, scale: float) -> None:
        """Start from a fit whose noise was σ²V with σ² free. From here on σ² is one."""
        if shape is not None:
            self.start = shape.copy()
            self.start[:, VARIANCE] += np.log(scale)

    def deviance(self, terms: Terms, sums: Sequence[Sums]) -> float:
        """Return the least -2ℓ over K, from sums at the σδ² that these terms hold."""
        estimated = self.estimator.run(self.basis, terms, sums, self.start)
        self.estimates[terms.noise.held] = estimated._replace(solution=None)
        best = min(self.estimates.values(), key=lambda trial: trial.deviance)
        self.start = best.shape
        if self.start is not None:
            # Deciding this anew for each value would put steps into the profile.
            is_anisotropic = bool(self.start[:, STRETCH:].any())
            self.estimator = replace(self.estimator, anisotropy=is_anisotropic)
        return estimated.deviance


def estimate_from_classes(reduction: Reduction, settings: Settings) -> tuple[Reduction, Estimate]:
    """Estimate σδ² and K from sums by class of error, and return the sums at that σδ² too."""
    assert reduction.by_error
    settings = replace(settings, basis=reduction.basis)
    settings.check_slices(reduction.slices.count)
    terms = reduction.spec.terms
    positions = example_slices(reduction, settings)
    examples = reduction.by_error.get(positions)
    sizes = two_part_noise.ErrorSizes.of(np.hstack([each.typical_ratios() for each in examples]))

    def sums_at(fine_variance: float) -> list[Sums]:
        return [classes.at(fine_variance) for classes in examples]

    with use_cores(), optimising(settings.progress) as report:
        estimator = estimator_on(reduction.chosen, settings, report)
        # With σ² free, a fit at a typical error's size tells how far off that first σδ² is.
        first_terms = terms.with_fine_variance(sizes.typical)
        first_sums = sums_at(sizes.typical)
        first = estimator.run(reduction.basis, first_terms, first_sums, None, ScaleBounds())
        profile = ProfileLikelihood(reduction.basis, estimator)
        profile.start_from(first.shape, first.scale)
        # Trial values cost no pass here, so each one's sums are made only when it is tried.
        fine_variance, _, converged = two_part_noise.search(
            sizes,
            first.scale,
            lambda values: values,
            lambda value, _: profile.deviance(terms.with_fine_variance(value), sums_at(value)),
            settings.rough,
        )
    estimated = profile.estimates[fine_variance]
    estimated = estimated._replace(converged=converged and estimated.converged)
    reduction = reduction.at_fine_variance(fine_variance)
    return reduction, pooled_if_correlated(reduction, estimated, settings, sums_at(fine_variance))
