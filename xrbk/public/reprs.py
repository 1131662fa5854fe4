"""Summaries of statistics and models, as text and as HTML."""

from __future__ import annotations

import math
from html import escape

import numpy as np

from xrbk.chain.component import Rows
from xrbk.chain.fit import Fit
from xrbk.chain.statistics import Reduction
from xrbk.io.reading.conventions import is_time


def text(kind: str, rows: Rows) -> str:
    return "\n".join([f"<xrbk.{kind}>", *(f"  {label:<11}{value}" for label, value in rows)])


def html(kind: str, rows: Rows) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', escape(label))}{cell('td', escape(value))}</tr>" for label, value in rows
    )
    return f"<table><caption>xrbk.{kind}</caption>{body}</table>"


def of_statistics(reduction: Reduction) -> Rows:
    spec, basis, terms = reduction.spec, reduction.basis, reduction.spec.terms
    name = f"{terms.transform}({spec.name})" if terms.transform else spec.name
    units = f" [{spec.attrs['units']}]" if "units" in spec.attrs else ""
    outside = int(reduction.counts.usable.sum()) - reduction.used
    spacings = "/".join(f"{spacing:.4g}" for spacing in basis.spacings)
    covariates = [
        t if isinstance(t, str) else f"spline({t.name}, df={t.df})" for t in terms.covariates
    ]
    rows = [
        (
            "variable",
            f"{name}{units} at {spec.frame.x}, {spec.frame.y} on the {basis.geometry.name}",
        ),
        ("slices", ", ".join(f"{dim}: {size}" for dim, size in reduction.slices.sizes.items())),
        (
            "data",
            f"{reduction.used:,} used, {reduction.dropped:,} dropped"
            + f" ({outside:,} outside the basis)" * bool(outside),
        ),
        (
            "basis",
            f"rank {basis.rank:,}, spacing {spacings} {spec.length_unit}".strip()
            + f", bandwidth {basis.bandwidth:g}",
        ),
        ("set by", reduction.chosen.reason),
        ("trend", " + ".join(filter(None, [terms.trend, *covariates])) or "none"),
        ("footprint", "cell" * bool(basis.across)),
        ("weights", spec.weights or ""),
        ("error", str(spec.error or "")),
    ]
    return [row for row in rows if row[1]]


def of_model(fit: Fit) -> Rows:
    reduction, estimation = fit.reduction, fit.estimation
    parameters, spec = estimation.covariances[0], reduction.spec
    how = f"fitted by {estimation.method}" if estimation.estimated else "fixed"
    state = "" if fit.converged else ", NOT CONVERGED"
    if reduction.slices.count == 1:
        state += f", log-likelihood {fit.log_likelihood:,.2f}"
    rows = [*of_statistics(reduction), ("prior", f"{parameters.prior}, {how}{state}")]
    rows += _hint_of_time(fit) + [row for each in fit.components for row in each.describe(fit)]
    if len(estimation.covariances) > 1:
        return [*rows, ("variances", "estimated for each slice")]
    units = spec.attrs.get("units") if not spec.terms.transform else None
    squared, length = f" ({units})²" if units else "", f" {spec.length_unit}".rstrip()
    for level, variance in enumerate(parameters.variances):
        line = f"variance {variance:.4g}{squared}"
        if parameters.ranges:
            line += f", range {parameters.ranges[level]:.4g}{length}"
            if parameters.anisotropy[level] != 1:
                line += f", anisotropy {parameters.anisotropy[level]:.2g}"
                line += f" at {round(parameters.angles[level])}°"
            if parameters.ranges[level] > math.hypot(*np.ptp(fit.basis.levels[level].knots, 0)):
                line += "; longer than the domain, so it acts as a trend"
        rows.append((f"level {level}", line))
    note = "; each slice rescales all variances" * parameters.rescale
    fine_variance = (parameters.stages[-1] if parameters.stages else parameters).fine_variance
    if parameters.pooling:
        rows.append(("pooling", "neighbouring observations are correlated, and count as fewer"))
    if parameters.local:
        rows.append(("variance", "local"))
    if any(bound is not None for bound in estimation.bounds):
        rows.append(("bounds", str(estimation.bounds)))
    if fit.rejected:
        rows.append(("outliers", f"{sum(map(len, fit.rejected)):,} left out"))
    return [*rows, ("fine scale", f"variance {fine_variance:.4g}{squared}{note}")]


def _hint_of_time(fit: Fit) -> Rows:
    if fit.spec.time:
        return []
    labels = fit.slices.coords.variables
    dated = [dim for dim in fit.slices.dims if dim in labels and is_time(dim, labels[dim])]
    hint = "independent slices; time={!r} would let them inform each other".format
    return [("time", hint(dim)) for dim in dated if fit.slices.sizes[dim] > 1][:1]
