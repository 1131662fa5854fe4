"""Fitting where σδ² shapes V, so that each trial value needs sums of its own.

One pass finds its rough size, unless choosing the basis already did, and up to three refine it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from xrbk._support import Array
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph
from xrbk.blocks.progress import optimising
from xrbk.fitting import assemble, example_slices, examples
from xrbk.inference import fine_search
from xrbk.inference.estimators import Estimated, Estimator
from xrbk.inference.likelihood import Scale
from xrbk.inference.observations import Batch
from xrbk.inference.planning import Plan
from xrbk.inference.priors import STRETCH, VARIANCE
from xrbk.inference.sums import Sums
from xrbk.inference.terms import Terms
from xrbk.linalg.threads import use_cores
from xrbk.model import Model
from xrbk.preparing import Prepared, error_sizes
from xrbk.problem import Problem
from xrbk.reducing import reduce_several, reduce_to_statistics


def fit_mixed(prepared: Prepared, estimator: Estimator, per_slice: bool) -> Model:
    problem, plan, sizes = prepared
    sizes = sizes or error_sizes(problem)
    with use_cores(), optimising(problem.progress) as report:
        profile = _Profile(problem, plan, replace(estimator, report=report))
        free_scale = profile.begin(sizes.typical)
        value, held, converged = fine_search.search(
            sizes, free_scale, profile.reduce, profile.deviance
        )
    found = profile.fits[value]
    if profile.examples:
        held = reduce_to_statistics(problem.holding(value), plan, checked=True)
    found = found._replace(converged=converged and found.converged)
    return assemble(held, estimator, found, per_slice=per_slice)


@dataclass
class _Profile:
    """The likelihood by σδ², maximised over the rest."""

    problem: Problem
    plan: Plan
    estimator: Estimator
    start: Array | None = None
    checked: bool = False
    examples: list[int] = field(default_factory=list)  # the slices that stand for a batch
    fits: dict[float, Estimated] = field(default_factory=dict)

    def begin(self, value: float) -> float:
        """The σ² that V at this value would need, if it were free."""
        shape, scale, batched = self.plan.start, self.plan.scale, self.problem.slices.count > 1
        if scale is None or batched:
            first = reduce_to_statistics(self.problem.holding(value), self.plan)
            self.checked, self.examples = True, example_slices(first, self.estimator) * batched
            sums = examples(first, self.estimator)
            found = self.estimator.run(first.basis, first._subject.terms, sums, shape, Scale())
            shape, scale = found.shape, found.scale
        if shape is not None:
            self.start = shape.copy()
            self.start[:, VARIANCE] += np.log(scale)
        return scale

    def reduce(self, values: Sequence[float]) -> Sequence[Any]:
        """For each value, in one pass: a field's statistics, or the sums of a batch's examples."""
        problems = [self.problem.holding(value) for value in values]
        if not self.examples:
            checked, self.checked = self.checked, True
            return reduce_several([(problem, self.plan) for problem in problems], checked)
        graph, task = Graph(), partial(_sums_for_each, [problem.terms for problem in problems])
        totals = self.problem.source.scan(graph, task, self.plan.basis, slices=self.examples)
        return list(zip(*graph.run(totals), strict=True))

    def deviance(self, value: float, held: Any) -> float:
        terms, sums = self.problem.holding(value).terms, held if self.examples else held._sums
        found = self.estimator.run(self.plan.basis, terms, sums, self.start)
        self.fits[value] = found._replace(solution=None)
        self.start = min(self.fits.values(), key=lambda each: each.deviance).shape
        if self.start is not None:
            # Deciding this anew for each value would put steps into the profile.
            self.estimator = replace(self.estimator, anisotropy=bool(self.start[:, STRETCH:].any()))
        return found.deviance


def _sums_for_each(variants: Sequence[Terms], batch: Batch, basis: Basis) -> list[Sums]:
    return [terms.sums(basis, batch) for terms in variants]
