"""The pass that turns the data into sums."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from functools import partial
from operator import add

import numpy as np
from dask.base import tokenize

from xrbk._support import logger, warn
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.blocks.watching import watched
from xrbk.chain.fit import SliceCounts
from xrbk.chain.notices import warn_of_bounds
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.field.batch import Batch
from xrbk.field.checks import ValueSummary
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms
from xrbk.io.storage.addresses import files_behind

_MOST_SUSPECTS = 3


def reduce(
    observations: Observations, chosen: ChosenBasis, settings: Settings, checked: bool = False
) -> Reduction:
    """Reduce every slice to its sums.

    ``checked`` skips the warnings about the data that an earlier pass has given.
    """
    if observations.slices.count == 1:
        return reduce_variants([observations], chosen, settings, checked)[0]
    # A batch is counted now and summed again when needed, so that memory does not follow its size.
    # That graph outlives this call, so it must not see later changes to the user's arrays.
    observations = observations.with_terms(lenient=bool(observations.terms.covariates))
    source, terms, graph = observations.source.frozen(), observations.terms, Graph()
    counted = [
        graph.add("xrbk-count", partial(_count, terms), total, graph.share(chosen.basis))
        for total in source.scan(graph, partial(_summary_and_sums, [terms]), chosen.basis)
    ]
    source, done = watched(source, graph, counted, settings.label("Reading"))
    summaries, used, fittable, varied, extremity = zip(*done, strict=True)
    summary = functools.reduce(add, summaries)
    report(observations, chosen.basis, summary, sum(used), settings, checked)
    if any(fittable) and not any(varied):
        # A covariate may be constant in some slices. In all of them, the fit should name it.
        observations = observations.with_terms(lenient=False)
        terms = observations.terms
    suspects = [
        at for at in np.argsort(extremity)[::-1][:_MOST_SUSPECTS].tolist() if extremity[at] > 3
    ]
    rows, usable = np.array([(each.rows, each.usable) for each in summaries]).T
    return Reduction(
        observations.spec,
        chosen,
        observations.slices,
        lazy_sums(source, terms, chosen.basis),
        SliceCounts(rows, usable, np.array(used), np.array(fittable)),
        observations.origins,
        tuple(suspects),
        bool(summary.values.code),
        source,
        files_behind(source.arrays),
    )


def lazy_sums(source: Source, terms: Terms, basis: BasisFunctions) -> PerSlice[Sums]:
    """Each slice's sums, made from the data whenever they are needed."""
    graph = Graph(tokenize(source.token, repr(terms), basis.token))
    return PerSlice.lazy(graph, source.scan(graph, partial(_sums, terms), basis))


def reduce_variants(
    variants: Sequence[Observations], chosen: ChosenBasis, settings: Settings, checked: bool
) -> list[Reduction]:
    """One pass over one field, for several noise models."""
    summary, *sums = variants[0].source.total(
        partial(_summary_and_sums, [each.terms for each in variants]),
        chosen.basis,
        label=settings.label("Reading"),
    )
    # The variants drop the same rows, which needs saying once.
    return [
        reduction_of(variants[at], chosen, summary, each, settings, checked or at > 0)
        for at, each in enumerate(sums)
    ]


def reduction_of(
    observations: Observations,
    chosen: ChosenBasis,
    summary: ValueSummary,
    sums: Sums,
    settings: Settings,
    checked: bool = False,
) -> Reduction:
    report(observations, chosen.basis, summary, sums.count, settings, checked)
    counts = SliceCounts(*(np.array([n]) for n in (summary.rows, summary.usable, sums.count, True)))
    return Reduction(
        observations.spec,
        chosen,
        observations.slices,
        PerSlice([sums]),
        counts,
        observations.origins,
        has_codes=bool(summary.values.code),
    )


def _summary_and_sums(
    variants: Sequence[Terms], batch: Batch, basis: BasisFunctions
) -> list[ValueSummary | Sums]:
    return [ValueSummary.of(batch), *(terms.sums(basis, batch) for terms in variants)]


def _sums(terms: Terms, batch: Batch, basis: BasisFunctions) -> Sums:
    return terms.sums(basis, batch)


def _count(
    terms: Terms, total: tuple[ValueSummary, Sums], basis: BasisFunctions
) -> tuple[ValueSummary, int, bool, bool, float]:
    """A slice's summary, its count, whether it fits, whether with all terms, and its extremity."""
    summary, sums = total
    try:
        system = terms.system(basis, sums)
    except NotEnoughData:
        return summary, sums.count, False, False, 0.0
    values = sums.cells.columns[-1] if sums.cells else np.zeros(1)
    bulk = np.ptp(np.quantile(values, [0.05, 0.95]))
    varied = system.terms == len(terms.names(basis.geometry)) + (terms.trend is not None)
    return summary, sums.count, True, varied, float(np.ptp(values) / bulk) if bulk else 0.0


def report(
    observations: Observations,
    basis: BasisFunctions,
    summary: ValueSummary,
    used: int,
    settings: Settings,
    checked: bool,
) -> None:
    spec = observations.spec
    summary.refuse_bad(spec.labels, spec.spherical, spec.terms.transform)
    if not used:
        raise ValueError(
            f"All {summary.usable:,} observations of {spec.name!r} lie outside {basis!r}. Are "
            f"{spec.frame.x!r} and {spec.frame.y!r} in its units? Widen it, "
            "or leave basis= out."
        )
    if checked:
        return
    logger.info("Used %d of %d values of %r.", used, summary.rows, spec.name)
    summary.warn_of_codes(spec.labels)
    warn_of_bounds(summary, spec, settings)
    if used < summary.usable:
        warn(
            f"{summary.usable - used:,} of {summary.usable:,} observations of {spec.name!r} lie "
            "outside the basis and were dropped. To use them, widen basis= or domain=."
        )
