"""This module adds two reductions, which gives the reduction of all their observations together.

A *reduction* holds the sums of products of the basis functions S, the trend's columns X and the
values y, weighted by the inverse of the noise's variance V. All four must mean the same in both.
Two differences are reconciled first, and the rest refused:

- One may leave σδ² free where the other has fixed it. The first then takes that value.
- Their observations may have different classes of a covariate. Both then get the columns of all.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.blocks.graph import add
from xrbk.blocks.per_slice import PerSlice
from xrbk.chain.fit import SliceCounts
from xrbk.chain.refusals import require_same_slices, require_same_units
from xrbk.components.global_levels.statistics import Reduction
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import ValueRange


def added(first: Reduction, second: Reduction) -> Reduction:
    """Return the reduction of both sets of observations together, slice by slice."""
    if first.by_error and not second.by_error:
        first = first.at_fine_variance(second.spec.terms.noise.held)
    if second.by_error and not first.by_error:
        second = second.at_fine_variance(first.spec.terms.noise.held)
    _require_same_model(first, second)
    require_same_units(first.spec, second.spec)
    require_same_slices(first.slices, second.slices)
    terms = _with_classes_of_both(first.spec.terms, second.spec.terms)
    first = _with_columns_of(terms, first)
    second = _with_columns_of(terms, second)

    def token(part: str) -> str:
        return tokenize(first.token, second.token, part)

    by_error = None
    if first.by_error and second.by_error:
        class_pairs = zip(first.by_error.items, second.by_error.items, strict=True)
        by_error = PerSlice.call("xrbk-add", partial(token, "by error"), add, class_pairs)
    pairs = zip(first.sums.items, second.sums.items, strict=True)
    return replace(
        first,
        slices=first.slices.shared_with(second.slices),
        chosen=first.chosen if first.chosen.automatic else second.chosen,
        sums=PerSlice.call("xrbk-add", partial(token, "sums"), add, pairs),
        by_error=by_error,
        counts=SliceCounts(
            rows=first.counts.rows + second.counts.rows,
            usable=first.counts.usable + second.counts.usable,
            used=first.counts.used + second.counts.used,
            fittable=first.counts.fittable | second.counts.fittable,
            value_range=ValueRange.spanning([first.counts.value_range, second.counts.value_range]),
        ),
        origins=first.origins + second.origins,
        source=None,
        files=first.files + second.files,
    )


def _with_classes_of_both(first: Terms, second: Terms) -> Terms:
    """Return terms with the classes of both. What either took for numbers counts as numbers."""
    joined = []
    for name in first.variables:
        in_first = first.classes_of(name)
        in_second = second.classes_of(name)
        either = in_first or in_second
        if in_first and in_second:
            joined.append(in_first.joined(in_second))
        elif either and any(isinstance(label, str) for label in either.labels):
            raise ValueError(
                f"These statistics cannot be added: {name!r} holds classes in one, and numbers in "
                "the other. Give it one type in both."
            )
    return replace(first, classes=tuple(joined))


def _with_columns_of(terms: Terms, reduction: Reduction) -> Reduction:
    """Return a reduction whose trend has the columns of these terms."""
    given = reduction.spec.terms
    if given.classes == terms.classes:
        return reduction
    change = _change_of_columns(given, terms, reduction.basis.geometry)
    convert = partial(Sums.with_columns, change=change)
    token = tokenize(reduction.token, change)
    by_error = reduction.by_error
    if by_error:
        by_error = by_error.map(
            "xrbk-classes", f"classes-{token}", methodcaller("changed", convert)
        )
    return replace(
        reduction,
        spec=replace(reduction.spec, terms=replace(given, classes=terms.classes)),
        sums=reduction.sums.map("xrbk-classes", token, convert),
        by_error=by_error,
    )


def _change_of_columns(old: Terms, new: Terms, geometry: Geometry) -> Array:
    """Return the matrix that takes [1, X, y] under the old terms to the same under the new.

    A new indicator, or a flag's number, has one value in each old class. So it is a linear
    combination of the constant and the old indicators.
    """
    old_names = ["/constant", *old.names(geometry), "/y"]
    new_names = ["/constant", *new.names(geometry), "/y"]
    change = np.equal.outer(np.array(old_names, object), np.array(new_names, object)).astype(float)
    for classes in old.classes:
        rows = [0, *map(old_names.index, classes.column_names)]
        wider = new.classes_of(classes.name)
        if wider is None:
            values_by_column = {classes.name: np.array(classes.labels, float)}
        else:
            codes = np.array([wider.labels.index(label) for label in classes.labels])
            values_by_column = dict(zip(wider.column_names, wider.columns(codes), strict=True))
        for name, values in values_by_column.items():
            change[rows, new_names.index(name)] = classes.as_linear(values)
    return change


def _model_traits(reduction: Reduction) -> dict[str, object]:
    """Return what must be equal for sums to add, by the words that end the error if it is not."""
    spec = reduction.spec
    terms = spec.terms
    return {
        "bases; reduce both with one basis=": reduction.basis,
        "cells; reduce both with one footprint= and spacing": reduction.basis.across,
        "variables; rename one if they are the same quantity": spec.name,
        "units; convert one": spec.attrs.get("units"),
        "covariates; use the same ones, and give splines the same knots=": terms.covariates,
        "trends; reduce both with one trend=": (terms.trend, terms.polish),
        "transforms; reduce both with one transform=": terms.transform,
        "time=; reduce both with one time= and step=": spec.time,
        "noise; reduce both with one error= and fine_variance=": terms.noise,
    }


def _require_same_model(first: Reduction, second: Reduction) -> None:
    """Refuse sums that were made with different S, X, y or V."""
    second_traits = _model_traits(second)
    for words, trait in _model_traits(first).items():
        if trait != second_traits[words]:
            raise ValueError(f"These statistics cannot be added: they have different {words}.")
