"""Summaries of statistics and models, as text and as HTML."""

from __future__ import annotations

import math
from html import escape
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xrbk.model import Model
    from xrbk.statistics import Statistics

Rows = list[tuple[str, str]]


def text(kind: str, rows: Rows) -> str:
    return "\n".join([f"<xrbk.{kind}>", *(f"  {label:<11}{value}" for label, value in rows)])


def html(kind: str, rows: Rows) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', escape(label))}{cell('td', escape(value))}</tr>" for label, value in rows
    )
    return f"<table><caption>xrbk.{kind}</caption>{body}</table>"


def length_unit(statistics: Statistics) -> str:
    frame = statistics._subject.frame
    return (
        "km" if statistics._subject.spherical else "degrees" if frame.degrees else frame.units or ""
    )


def of_statistics(statistics: Statistics) -> Rows:
    subject, basis, terms = statistics._subject, statistics.basis, statistics._subject.terms
    name = f"{terms.transform}({subject.name})" if terms.transform else subject.name
    units = f" [{subject.attrs['units']}]" if "units" in subject.attrs else ""
    outside = int(statistics._census.usable.sum()) - statistics.n
    spacings = "/".join(f"{spacing:.4g}" for spacing in basis.spacings)
    covariates = [
        t if isinstance(t, str) else f"spline({t.name}, df={t.df})" for t in terms.covariates
    ]
    rows = [
        (
            "variable",
            f"{name}{units} at {subject.frame.x}, {subject.frame.y} on the {basis.geometry}",
        ),
        ("slices", ", ".join(f"{dim}: {size}" for dim, size in statistics._slices.sizes.items())),
        (
            "data",
            f"{statistics.n:,} used, {statistics.dropped:,} dropped"
            + f" ({outside:,} outside the basis)" * bool(outside),
        ),
        (
            "basis",
            f"rank {basis.rank:,}, spacing {spacings} {length_unit(statistics)}".strip()
            + f", bandwidth {basis.bandwidth:g}",
        ),
        ("set by", statistics._plan.reason),
        ("trend", " + ".join(filter(None, [terms.trend, *covariates])) or "none"),
        ("weights", subject.weights or ""),
        ("error", str(subject.error or "")),
    ]
    return [row for row in rows if row[1]]


def of_model(model: Model) -> Rows:
    statistics, outcome = model._statistics, model._outcome
    parameters, subject = outcome.parameters[0], statistics._subject
    how = f"fitted by {outcome.method}" if outcome.estimated else "fixed"
    state = "" if model.converged else ", NOT CONVERGED"
    if statistics._slices.count == 1:
        state += f", log-likelihood {model.log_likelihood:,.2f}"
    rows = [*of_statistics(statistics), ("prior", f"{parameters.prior}, {how}{state}")]
    if len(outcome.parameters) > 1:
        return [*rows, ("variances", "estimated for each slice")]
    units = subject.attrs.get("units") if not subject.terms.transform else None
    squared, length = f" ({units})²" if units else "", f" {length_unit(statistics)}".rstrip()
    for level, variance in enumerate(parameters.variances):
        line = f"variance {variance:.4g}{squared}"
        if parameters.ranges:
            line += f", range {parameters.ranges[level]:.4g}{length}"
            if parameters.anisotropy[level] != 1:
                line += f", anisotropy {parameters.anisotropy[level]:.2g}"
                line += f" at {round(parameters.angles[level])}°"
            if parameters.ranges[level] > math.hypot(*np.ptp(model.basis._levels[level].knots, 0)):
                line += "; longer than the domain, so it acts as a trend"
        rows.append((f"level {level}", line))
    note = "; each slice rescales all variances" * parameters.rescale
    return [*rows, ("fine scale", f"variance {parameters.fine_variance:.4g}{squared}{note}")]
