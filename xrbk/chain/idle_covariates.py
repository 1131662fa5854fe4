"""This module warns of covariates, and of classes, whose effect a fit cannot learn.

A slope is learnt from the contrasts within one slice, since each slice has a level of its own. Only
``time=`` lets a slice take what it lacks from the others.
"""

from __future__ import annotations

from functools import partial

import dask
import numpy as np

from xrbk._support import Array, warn
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.observations import Observations
from xrbk.field.batch import EDGES, Batch
from xrbk.field.classes import Classes


def warn_of_constant_covariates(observations: Observations) -> None:
    """Warn of each covariate that is constant within every slice."""
    advice = "Leave it out."
    are_cells = any(role in observations.variables for role in EDGES)
    if observations.slices.count > 1 and not are_cells:
        advice = "If the slices are times, pass time=. Otherwise leave it out."
    for name in observations.terms.variables:
        if _is_constant_within_slices(observations.source, name):
            warn(
                f"The covariate {name!r} has no effect: it is constant within each slice. {advice}"
            )


def _is_constant_within_slices(source: Source, name: str) -> bool:
    """Return whether an array never varies in space. Its first chunk mostly settles that."""
    array = source.arrays[name]
    spatial_axes = tuple(range(len(source.slices), array.ndim))
    first_chunk = [slice(1)] * len(source.slices) + [slice(sizes[0]) for sizes in source.chunks]
    for part in (array[tuple(first_chunk)], array):
        is_known = np.isfinite(part)
        highest, lowest = dask.compute(
            np.where(is_known, part, -np.inf).max(axis=spatial_axes),
            np.where(is_known, part, np.inf).min(axis=spatial_axes),
        )
        if (highest > lowest).any():
            return False
    return True


def warn_of_unseen_classes(observations: Observations) -> None:
    """Warn if a slice, or with ``time=`` a whole series, has no observation of some class."""
    spec = observations.spec
    sizes = dict(observations.slices.sizes)
    if spec.time:
        sizes[spec.time.dim] = 1
    shape = tuple(sizes.values())
    if not spec.terms.classes or np.prod(shape) == 1:
        return

    graph = Graph()
    by_slice = graph.run(observations.source.scan(graph, partial(_count, spec.terms.classes)))
    kind = "series" if spec.time else "slices"
    advice = "" if spec.time else "If the slices are times, pass time=, which borrows its effect. "
    for classes, of_slices in zip(spec.terms.classes, zip(*by_slice, strict=True), strict=True):
        counts = np.reshape(of_slices, (*observations.slices.shape, -1))
        if spec.time:
            counts = counts.sum(axis=observations.slices.dims.index(spec.time.dim), keepdims=True)
        # An empty slice has a warning of its own.
        is_unseen = (counts == 0) & counts.any(axis=-1, keepdims=True)
        if not is_unseen.any():
            continue
        *index, code = np.argwhere(is_unseen)[0].tolist()
        first = {dim: at for dim, at in zip(sizes, index, strict=True) if sizes[dim] > 1}
        warn(
            f"{is_unseen.any(axis=-1).sum():,} of the {np.prod(shape):,} {kind} of {spec.name!r} "
            f"have no observation of some class of {classes.name!r}. The first is at {first}, "
            f"and lacks {classes.meanings[code]!r}. There that class is predicted as another one, "
            f"and the standard error does not show it. {advice}Merge rare classes, or leave their "
            "places out with where=."
        )


def _count(all_classes: tuple[Classes, ...], batch: Batch) -> list[Array]:
    """Return, for each covariate, a batch's number of observations in each of its classes."""
    return [
        np.bincount(batch[classes.name][batch.usable].astype(int), minlength=len(classes.labels))
        for classes in all_classes
    ]
