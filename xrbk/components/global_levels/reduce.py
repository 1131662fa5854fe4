"""This is the step of the global fit that turns the data into sums, in one pass.

With Z = [X y], the sums of a slice are S'V⁻¹S (m by m, sparse), S'V⁻¹Z and Z'V⁻¹Z. The pass also
summarises the values, and so it is here that bad data are refused or warned of.

The sums of a single field are kept. Those of many slices would fill memory, so the pass keeps only
their counts, and each slice is summed again whenever it is needed.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from xrbk._support import logger, warn
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.blocks.watching import run_and_watch_input
from xrbk.chain.fit import SliceCounts
from xrbk.chain.notices import warn_of_bounds
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.field.batch import Batch
from xrbk.field.checks import ValueSummary
from xrbk.field.error_classes import ErrorClasses
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms
from xrbk.field.transforms import ValueRange
from xrbk.io.storage.addresses import files_behind

# Looking for outliers costs a solve, so only a few slices are searched: those whose range is many
# times that of the bulk of their values. All three numbers were set by judgement.
_MOST_SUSPECTS = 3
_SUSPECT_RANGE_RATIO = 3
_BULK_QUANTILES = (0.05, 0.95)


class _SliceDigest(NamedTuple):
    """A digest is the little that is kept of one slice, when its sums are let go."""

    summary: ValueSummary
    used: int  # the observations that the basis reaches
    fittable: bool  # they are enough to estimate the trend
    has_all_terms: bool  # no covariate is constant over the slice
    range_ratio: float  # the range of the cells' means, over that of their bulk


def reduce(
    observations: Observations,
    chosen: ChosenBasis,
    settings: Settings,
    already_warned: bool = False,
) -> Reduction:
    """Reduce every slice to its sums.

    ``already_warned`` skips the warnings about the data, if an earlier pass has given them.
    """
    if observations.slices.count == 1:
        return reduce_variants([observations], chosen, settings, already_warned)[0]
    return _reduce_lazily(observations, chosen, settings, already_warned)


def reduce_by_error(
    observations: Observations, chosen: ChosenBasis, settings: Settings
) -> Reduction:
    """Reduce data with known errors to their sums at σδ² = 0, and to sums by class of error."""
    if observations.slices.count > 1:
        reduction = _reduce_lazily(observations, chosen, settings, already_warned=False)
        assert reduction.source
        graph = Graph(tokenize(reduction.token, "by error"))
        sum_classes = partial(ErrorClasses.of, reduction.spec.terms)
        tasks = reduction.source.scan(graph, sum_classes, chosen.basis)
        return replace(reduction, by_error=PerSlice.lazy(graph, tasks))
    summary, sums, classes = observations.source.total(
        partial(_with_error_classes, observations.terms),
        chosen.basis,
        label=settings.label("Reading"),
    )
    reduction = reduction_of(observations, chosen, summary, sums, settings)
    return replace(reduction, by_error=PerSlice([classes]))


def _with_error_classes(terms: Terms, batch: Batch, basis: BasisFunctions) -> list[object]:
    """Return a batch's summary, its sums, and its sums by class of error."""
    return [*_summary_and_sums([terms], batch, basis), ErrorClasses.of(terms, batch, basis)]


def _reduce_lazily(
    observations: Observations, chosen: ChosenBasis, settings: Settings, already_warned: bool
) -> Reduction:
    """Count and check many slices now, and return a reduction whose sums are lazy."""
    # A covariate may be constant in some slices, which then go without it.
    observations = observations.with_terms(lenient=bool(observations.terms.covariates))
    source, digests = _digest_slices(observations, chosen.basis, settings)
    counts = SliceCounts(
        rows=np.array([digest.summary.rows for digest in digests]) - observations.padding,
        usable=np.array([digest.summary.usable for digest in digests]),
        used=np.array([digest.used for digest in digests]),
        fittable=np.array([digest.fittable for digest in digests]),
        value_range=ValueRange.spanning(digest.summary.value_range for digest in digests),
    )
    summary = functools.reduce(add, (digest.summary for digest in digests))
    check_data(observations, chosen.basis, summary, counts.total_used, settings, already_warned)
    if counts.fittable.any() and not any(digest.has_all_terms for digest in digests):
        # No slice can use all the covariates, so the fit should fail and name the constant one.
        observations = observations.with_terms(lenient=False)
    return Reduction(
        spec=observations.spec,
        chosen=chosen,
        slices=observations.slices,
        sums=lazy_sums(source, observations.terms, chosen.basis),
        counts=counts,
        origins=observations.origins,
        suspects=_suspect_slices(digests),
        has_codes=bool(summary.values.code),
        source=source,
        files=files_behind(source.arrays),
    )


def _digest_slices(
    observations: Observations, basis: BasisFunctions, settings: Settings
) -> tuple[Source, Sequence[_SliceDigest]]:
    """Make one pass, and return the source to sum again later, with each slice's digest."""
    # The lazy sums outlive this call, so they must not see later changes to the user's arrays.
    source = observations.source.frozen()
    terms = observations.terms
    graph = Graph()
    totals = source.scan(graph, partial(_summary_and_sums, [terms]), basis, start_now=True)
    digests = [
        graph.add("xrbk-count", partial(_digest, terms), total, graph.share(basis))
        for total in totals
    ]
    return run_and_watch_input(source, graph, digests, settings.label("Reading"))


def _digest(terms: Terms, total: tuple[ValueSummary, Sums], basis: BasisFunctions) -> _SliceDigest:
    """Return the digest of a slice's summary and sums."""
    summary, sums = total
    try:
        system = terms.system(basis, sums)
    except NotEnoughData:
        return _SliceDigest(summary, sums.count, False, False, 0.0)
    has_intercept = terms.trend is not None
    indicator_count = sum(len(classes.column_names) for classes in terms.classes)
    term_count = len(terms.names(basis.geometry)) + has_intercept
    has_all_terms = system.trend_terms >= term_count - indicator_count
    cell_means = sums.cells.columns[-1] if sums.cells else np.zeros(1)
    bulk_range = np.ptp(np.quantile(cell_means, _BULK_QUANTILES))
    range_ratio = float(np.ptp(cell_means) / bulk_range) if bulk_range else 0.0
    return _SliceDigest(summary, sums.count, True, has_all_terms, range_ratio)


def _suspect_slices(digests: Sequence[_SliceDigest]) -> tuple[int, ...]:
    """Return the positions of the slices that are likeliest to hold outliers, the worst first."""
    ratios = [digest.range_ratio for digest in digests]
    worst = np.argsort(ratios)[::-1][:_MOST_SUSPECTS].tolist()
    return tuple(position for position in worst if ratios[position] > _SUSPECT_RANGE_RATIO)


def lazy_sums(source: Source, terms: Terms, basis: BasisFunctions) -> PerSlice[Sums]:
    """Return each slice's sums, as tasks that make them from the data whenever they are needed."""
    graph = Graph(tokenize(source.token, repr(terms), basis.token))
    return PerSlice.lazy(graph, source.scan(graph, partial(_sums, terms), basis))


def reduce_variants(
    variants: Sequence[Observations], chosen: ChosenBasis, settings: Settings, already_warned: bool
) -> list[Reduction]:
    """Reduce a single field under several noise models, in one pass. Variants share their data."""
    summary, *sums_by_variant = variants[0].source.total(
        partial(_summary_and_sums, [variant.terms for variant in variants]),
        chosen.basis,
        label=settings.label("Reading"),
    )
    reductions = []
    for variant, sums in zip(variants, sums_by_variant, strict=True):
        reductions.append(reduction_of(variant, chosen, summary, sums, settings, already_warned))
        already_warned = True  # the variants drop the same rows, which needs saying once
    return reductions


def reduction_of(
    observations: Observations,
    chosen: ChosenBasis,
    summary: ValueSummary,
    sums: Sums,
    settings: Settings,
    already_warned: bool = False,
) -> Reduction:
    """Check what a pass over a single field gave, and return it as a reduction."""
    check_data(observations, chosen.basis, summary, sums.count, settings, already_warned)
    counts = SliceCounts(
        rows=np.array([summary.rows]),
        usable=np.array([summary.usable]),
        used=np.array([sums.count]),
        fittable=np.array([True]),  # if it is not, the fit will say why
        value_range=summary.value_range,
    )
    return Reduction(
        spec=observations.spec,
        chosen=chosen,
        slices=observations.slices,
        sums=PerSlice([sums]),
        counts=counts,
        origins=observations.origins,
        has_codes=bool(summary.values.code),
    )


def _summary_and_sums(
    variants: Sequence[Terms], batch: Batch, basis: BasisFunctions
) -> list[ValueSummary | Sums]:
    """Return a batch's summary, followed by its sums under each noise model."""
    return [ValueSummary.of(batch), *(terms.sums(basis, batch) for terms in variants)]


def _sums(terms: Terms, batch: Batch, basis: BasisFunctions) -> Sums:
    """Return a batch's sums, with the arguments in the order in which a pass gives them."""
    return terms.sums(basis, batch)


def check_data(
    observations: Observations,
    basis: BasisFunctions,
    summary: ValueSummary,
    used: int,
    settings: Settings,
    already_warned: bool,
) -> None:
    """Refuse data that cannot be fitted, and warn of doubtful ones. The basis reached ``used``."""
    spec = observations.spec
    summary.refuse_bad(spec.labels, spec.spherical, spec.terms.transform)
    if not used:
        raise ValueError(
            f"All {summary.usable:,} observations of {spec.name!r} lie outside {basis!r}. Are "
            f"{spec.frame.x!r} and {spec.frame.y!r} in its units? Widen it, "
            "or leave basis= out."
        )
    if already_warned:
        return
    logger.info("Used %d of %d values of %r.", used, summary.rows, spec.name)
    summary.warn_of_codes(spec.labels)
    warn_of_bounds(summary, spec, settings)
    if used < summary.usable:
        warn(
            f"{summary.usable - used:,} of {summary.usable:,} observations of {spec.name!r} lie "
            "outside the basis and were dropped. To use them, widen basis= or domain=."
        )
