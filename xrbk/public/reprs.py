"""This module summarises statistics and models, as text and as HTML."""

from __future__ import annotations

from html import escape

from xrbk.chain.fit import Fit, Rows
from xrbk.components.global_levels import Reduction
from xrbk.components.global_levels.describing import basis_rows
from xrbk.components.grid import GridReduction
from xrbk.field.transforms import UNBOUNDED
from xrbk.io.reading.conventions import is_time


def text(kind: str, rows: Rows) -> str:
    """Return the rows as lines of text, under the name of a public class."""
    return "\n".join([f"<xrbk.{kind}>", *(f"  {label:<11}{value}" for label, value in rows)])


def html(kind: str, rows: Rows) -> str:
    """Return the rows as a table for a notebook."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', escape(label))}{cell('td', escape(value))}</tr>" for label, value in rows
    )
    return f"<table><caption>xrbk.{kind}</caption>{body}</table>"


def of_statistics(reduction: Reduction | GridReduction) -> Rows:
    """Describe the data and the basis of some sums."""
    if isinstance(reduction, GridReduction):
        return [*_data_rows(reduction), ("pyramid", reduction.nodes.describe())]
    return _data_rows(reduction) + basis_rows(reduction)


def of_model(fit: Fit) -> Rows:
    """Describe the data, and then each component."""
    rows = _data_rows(fit) + _hint_of_time(fit)
    for component in fit.components:
        rows += component.describe(fit)
    if fit.bounds != UNBOUNDED:
        rows.append(("bounds", str(fit.bounds)))
    if fit.rejected:
        rows.append(("outliers", f"{sum(map(len, fit.rejected)):,} left out"))
    return rows


def _data_rows(record: Fit | Reduction | GridReduction) -> Rows:
    """Describe what was modelled. Rows with nothing to say are left out."""
    spec = record.spec
    terms = spec.terms
    name = f"{terms.transform}({spec.name})" if terms.transform else spec.name
    units = f" [{spec.attrs['units']}]" if "units" in spec.attrs else ""
    geometry = "sphere" if spec.spherical else "plane"

    counts = record.counts
    data = f"{counts.total_used:,} used, {counts.total_dropped:,} dropped"
    outside = int(counts.usable.sum()) - counts.total_used
    if outside:
        data += f" ({outside:,} outside the basis)"

    trend = [terms.trend] if terms.trend else []
    for term in terms.covariates:
        trend.append(term if isinstance(term, str) else f"spline({term.name}, df={term.df})")
    rows = [
        ("variable", f"{name}{units} at {spec.frame.x}, {spec.frame.y} on the {geometry}"),
        ("slices", ", ".join(f"{dim}: {size}" for dim, size in record.slices.sizes.items())),
        ("data", data),
        ("trend", " + ".join(trend) or "none"),
        ("weights", spec.weights or ""),
        ("error", str(spec.error or "")),
    ]
    return [(label, value) for label, value in rows if value]


def _hint_of_time(fit: Fit) -> Rows:
    """Point to ``time=`` if the slices are dates, and were fitted as independent."""
    labels = fit.slices.coords.variables
    for dim, size in fit.slices.sizes.items():
        if not fit.spec.time and size > 1 and dim in labels and is_time(dim, labels[dim]):
            return [("time", f"independent slices; time={dim!r} would let them inform each other")]
    return []
