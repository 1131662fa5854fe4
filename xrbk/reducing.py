"""The pass that turns data into statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from dask.base import tokenize

from xrbk._support import logger, warn
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph
from xrbk.inference.observations import Audit, Batch
from xrbk.inference.planning import Plan
from xrbk.inference.sums import Sums
from xrbk.inference.system import NotEnoughData
from xrbk.inference.terms import Terms
from xrbk.io.reading import origins
from xrbk.problem import Problem
from xrbk.statistics import Census, Statistics


def reduce_to_statistics(problem: Problem, plan: Plan, checked: bool = False) -> Statistics:
    """``checked`` skips the warnings about the data that an earlier pass has given."""
    if problem.slices.count == 1:
        return reduce_several([(problem, plan)], checked)[0]
    return _reduce_slices(problem, plan, checked)


def reduce_several(
    variants: Sequence[tuple[Problem, Plan]], checked: bool = False
) -> list[Statistics]:
    """One pass over one field, for several noise models."""
    first = variants[0][0]
    audit, *sums = first.source.total(
        partial(_sums, [problem.terms for problem, _ in variants]),
        *(plan.basis for _, plan in variants),
        label=first.label("Reading"),
    )
    # The variants drop the same rows, which needs saying once.
    return [
        statistics_of(*variant, audit, own, checked or at > 0)
        for at, (variant, own) in enumerate(zip(variants, sums, strict=True))
    ]


def statistics_of(
    problem: Problem, plan: Plan, audit: Audit, sums: Sums, checked: bool = False
) -> Statistics:
    report(problem, plan.basis, audit, sums.count, checked)
    census = Census(*(np.array([each]) for each in (audit.rows, audit.usable, sums.count, True)))
    return Statistics(problem.subject, plan, problem.slices, [sums], census, origins(problem.data))


def _reduce_slices(problem: Problem, plan: Plan, checked: bool) -> Statistics:
    """Count now, but keep each slice's sums lazy, so that memory does not follow their number."""
    # The graph outlives this call, so it must not see later changes to the user's arrays.
    arrays = {
        k: a.copy() if isinstance(a, np.ndarray) else a for k, a in problem.source.arrays.items()
    }
    source, terms, graph = replace(problem.source, arrays=arrays), problem.terms, Graph()
    counted = [
        graph.add("xrbk-count", partial(_count, terms), total, graph.share(plan.basis))
        for total in source.scan(graph, partial(_sums, [terms]), plan.basis)
    ]
    audits, used, faults = zip(*graph.run(counted, problem.label("Reading")), strict=True)
    report(problem, plan.basis, reduce(add, audits), sum(used), checked)
    rows, usable = np.array([(audit.rows, audit.usable) for audit in audits]).T
    census = Census(rows, usable, np.array(used), np.array([fault is None for fault in faults]))
    token = tokenize(source.token, repr(terms), plan.basis._token)
    graph = Graph(token)
    lazy = graph.delayed(source.scan(graph, partial(_one_sum, terms), plan.basis))
    return Statistics(
        problem.subject, plan, problem.slices, lazy, census, origins(problem.data), token
    )


def _sums(variants: Sequence[Terms], batch: Batch, *bases: Basis) -> list[Any]:
    audit = Audit.of(batch)
    return [
        audit,
        *(terms.sums(basis, batch) for terms, basis in zip(variants, bases, strict=True)),
    ]


def _one_sum(terms: Terms, batch: Batch, basis: Basis) -> Sums:
    return terms.sums(basis, batch)


def _count(terms: Terms, total: Sequence[Any], basis: Basis) -> tuple[Audit, int, str | None]:
    audit, sums = total
    try:
        terms.system(basis, sums)
    except NotEnoughData as fault:
        return audit, sums.count, str(fault)
    return audit, sums.count, None


def report(problem: Problem, basis: Basis, audit: Audit, used: int, checked: bool) -> None:
    subject = problem.subject
    audit.refuse_bad(subject.labels, subject.spherical, subject.terms.transform)
    if not used:
        raise ValueError(
            f"All {audit.usable:,} observations of {subject.name!r} lie outside {basis!r}. Are "
            f"{subject.frame.x!r} and {subject.frame.y!r} in its units? Widen it, "
            "or leave basis= out."
        )
    if checked:
        return
    logger.info("Used %d of %d values of %r.", used, audit.rows, subject.name)
    audit.warn_of_codes(subject.labels)
    if used < audit.usable:
        warn(
            f"{audit.usable - used:,} of {audit.usable:,} observations of {subject.name!r} lie "
            "outside the basis and were dropped. To use them, widen basis= or domain=."
        )
