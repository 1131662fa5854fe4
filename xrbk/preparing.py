"""The first pass: it samples the data and outlines the target, for `choosing` to decide on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrbk._support import Array, logger, warn
from xrbk.basis.regions import Box
from xrbk.blocks.graph import Graph, active_client
from xrbk.blocks.polish import median_polish
from xrbk.blocks.source import Source
from xrbk.choosing import OUTLINE, Choice, sizes_of
from xrbk.inference.fine_search import ErrorSizes
from xrbk.inference.observations import ERROR, WEIGHTS, Audit, Batch, X, Y
from xrbk.inference.parameters import Parameters
from xrbk.inference.planning import Plan
from xrbk.inference.splines import Spline
from xrbk.inference.survey import Survey
from xrbk.io.reading import ONE_FIELD, Target
from xrbk.linalg.threads import use_cores
from xrbk.options import DataOptions
from xrbk.problem import Problem

_SAMPLE = 1_000_000


class Prepared(NamedTuple):
    problem: Problem
    plan: Plan
    sizes: ErrorSizes | None  # with mixed noise, if the sample was drawn


def prepare(
    problem: Problem,
    options: DataOptions,
    target: Target | None = None,
    params: Parameters | None = None,
    dense: bool = False,
) -> Prepared:
    """Read the data once if the basis or some spline's knots are still to be chosen."""
    subject, basis = problem.subject, options.get("basis")
    if subject.terms.trend == "median_polish":
        polish = median_polish(problem.source, subject.terms.transform, subject.spherical)
        problem = problem.with_terms(polish=polish)
    unplaced = any(isinstance(t, Spline) and not t.knots for t in subject.terms.covariates)
    if basis is not None and not unplaced:
        return Prepared(problem, Plan(basis, None, None, "the caller", False), None)

    choice = Choice(
        problem.subject,
        basis,
        None if params is None else params.basis,
        options.get("max_rank"),
        dense,
        _domain(problem, options.get("domain")),
        _grid_outline(problem.source),
        None if target is None else _outline(target),
    )
    source, graph, chosen = problem.source, Graph(), 0
    label = problem.label("Surveying")
    if source.count > 1:
        # Every slice has a say in the extent, and the fullest decides the rest.
        looks = source.scan(graph, partial(_look, OUTLINE, source.rows))
        counts = [graph.add("xrbk-count", _usable, look) for look in looks]
        whole = graph.add("xrbk-outline", _summarise, graph.total(looks))
        *usable, (audit, places) = graph.run([*counts, whole], label)
        audit.refuse_bad(subject.labels, subject.spherical, subject.terms.transform)
        choice, graph, chosen = (
            replace(choice, other_slices=places),
            Graph(),
            int(np.argmax(usable)),
        )
    look = source.scan(graph, partial(_look, _SAMPLE, source.rows), slices=[chosen])[0]
    if active_client() is None:
        with use_cores():
            terms, made, sizes = choice(graph.run([look], label)[0])
    else:
        # The sample holds observations, so it stays on the cluster.
        terms, made, sizes = graph.run([graph.add("xrbk-plan", choice, look)], label)[0]
    logger.info("Chose %r, set by %s.", made.basis, made.reason)
    if made.capped and not dense:
        warn(
            f"The basis stopped at rank {made.basis.rank:,}, set by {made.reason}, and the data "
            f"have finer detail than its spacing of {min(made.basis.spacings):.4g}. That detail is "
            "counted as noise. Pass a larger max_rank=, or a smaller domain=, to resolve it."
        )
    return Prepared(problem.with_terms(covariates=terms.covariates), made, sizes)


def error_sizes(problem: Problem) -> ErrorSizes:
    """From the errors and weights alone, without reading the values."""
    source, graph = problem.source.only(X, Y, ERROR, WEIGHTS), Graph()
    looks = graph.total(source.scan(graph, partial(Survey.of, limit=OUTLINE, rows=source.rows)))
    return graph.run([graph.add("xrbk-sizes", partial(sizes_of, problem.terms), looks)])[0]


def _look(limit: int, rows: int, batch: Batch) -> list[Any]:
    return [Audit.of(batch), Survey.of(batch, limit, rows)]


def _usable(look: Sequence[Any]) -> int:
    return look[0].usable


def _summarise(look: Sequence[Any]) -> tuple[Audit, Array]:
    return look[0], _places(look[1])


def _places(survey: Survey) -> Array:
    return survey.places


def _grid_outline(source: Source) -> Array | None:
    """A few hundred rows and columns of a grid with 1-D coordinates, its edges among them."""
    x, y = source.arrays[X], source.arrays[Y]
    if x.size * y.size != source.rows or min(x.size, y.size) < 2:
        return None
    axes = [np.asarray(axis, float).ravel() for axis in (x, y)]
    axes = [
        axis[np.unique(np.linspace(0, len(axis) - 1, 400).round().astype(int))] for axis in axes
    ]
    mesh = np.meshgrid(*axes)
    places = np.column_stack(
        [part.ravel() for part in (source.convert(*mesh) if source.convert else mesh)]
    )
    return places[np.isfinite(places).all(axis=1)]


def _outline(target: Target) -> Array:
    pair = {role: target.variables[role] for role in (X, Y)}
    source = replace(target, slices=ONE_FIELD, variables=pair).source()
    if (places := _grid_outline(source)) is not None:
        return places
    graph = Graph()
    survey = source.scan(graph, partial(Survey.of, limit=OUTLINE, rows=source.rows))[0]
    return graph.run([graph.add("xrbk-outline", _places, survey)])[0]


def _domain(problem: Problem, domain: Any) -> Box | Array | None:
    """A box to use as it is, or places to cover besides the data."""
    subject = problem.subject
    if domain is None:
        return None
    if isinstance(domain, xr.Dataset | xr.DataArray):
        return _outline(Target.of(domain, subject.frame, subject.spherical, (), ONE_FIELD))
    if isinstance(domain, dict):
        names = (subject.frame.x, "x", "lon"), (subject.frame.y, "y", "lat")
        domain = [next((domain[name] for name in axis if name in domain), None) for axis in names]
    if not isinstance(domain, Sequence) or len(domain) != 2:
        raise ValueError("domain= must be ((west, east), (south, north)), or a target to cover.")
    return Box.checked(domain[0], domain[1], subject.spherical)
