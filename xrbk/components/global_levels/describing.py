"""These are the lines of a repr that describe a basis and its covariance parameters."""

from __future__ import annotations

import math

import numpy as np

from xrbk.chain.fit import Rows
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.levels import Levels
from xrbk.components.global_levels.statistics import Reduction
from xrbk.field.covariance import Covariance
from xrbk.field.variogram import VariogramSummary, summary_of


def basis_rows(reduction: Reduction) -> Rows:
    """Describe the basis, and what chose it."""
    basis = reduction.basis
    spacings = "/".join(f"{spacing:.4g}" for spacing in basis.spacings)
    size = f"rank {basis.rank:,}, spacing {spacings} {reduction.spec.length_unit}".strip()
    rows = [
        ("basis", f"{size}, bandwidth {basis.bandwidth:g}"),
        ("set by", reduction.chosen.reason),
    ]
    if basis.across:
        rows.append(("footprint", "cell"))
    return rows


def covariance_rows(levels: Levels, spec: ModelSpec) -> Rows:
    """Describe the covariance parameters, in the units of the variable in ``spec``."""
    rows = [("prior", _estimation_text(levels))]
    if len(levels.estimation.covariances) > 1:
        return [*rows, ("variances", "estimated for each slice")]

    covariance = levels.estimation.covariances[0]
    units = None if spec.terms.transform else spec.attrs.get("units")
    squared = f" ({units})²" if units else ""
    rows.append(("variogram", _variogram_text(levels, squared)))
    for level, variance in enumerate(covariance.variances):
        shape = _shape_text(levels, covariance, level)
        rows.append((f"level {level}", f"variance {variance:.4g}{squared}{shape}"))
    if covariance.pooling:
        rows.append(("pooling", "neighbouring observations are correlated, and count as fewer"))
    if covariance.local:
        rows.append(("variance", "local"))
    if covariance.shared_variance:
        shared = f"variance {covariance.shared_variance:.4g}{squared}"
        rows.append(("shared", f"{shared}: the part of error= that neighbours have in common"))
    # Tiles explain some of what the global levels count as fine-scale variation.
    finest = covariance.stages[-1] if covariance.stages else covariance
    note = "; each slice rescales all variances" if covariance.rescale else ""
    return [*rows, ("fine scale", f"variance {finest.fine_variance:.4g}{squared}{note}")]


def variogram_summary(levels: Levels) -> VariogramSummary:
    """Return the nugget, sill and range, from lags up to half the diagonal of the data's box."""
    covariance = levels.estimation.covariances[0]
    noise = levels.spec.terms.noise
    nugget = (covariance.stages[-1] if covariance.stages else covariance).fine_variance
    stated_variance = noise.error**2
    places = levels.basis.levels[int(np.argmin(levels.basis.spacings))].knots
    # The sums of a batch would have to be made again, so its basis stands in for its data.
    if levels.slices.count == 1:
        sums = levels.reduction.sums.first
        if sums.cells and len(sums.cells.weight) > 1:
            places = sums.cells.centroids.T
        if noise.mixed and sums.count:
            stated_variance = math.exp(sums.log_variance / sums.count) - noise.held
    nugget += max(stated_variance - covariance.shared_variance, 0.0)
    return summary_of(levels.basis, covariance, nugget, math.hypot(*np.ptp(places, axis=0)) / 2)


def _variogram_text(levels: Levels, squared_units: str) -> str:
    """Give the nugget, the sill and the range."""
    summary = variogram_summary(levels)
    text = f"nugget {summary.nugget:.3g}, sill {summary.sill:.3g}{squared_units}, "
    text += f"range {summary.range:.3g} {levels.spec.length_unit}".rstrip()
    return f"{text}; still rising there" if summary.is_rising else text


def _estimation_text(levels: Levels) -> str:
    """Say what the prior is, and how its parameters were found."""
    estimation = levels.estimation
    parts = [estimation.covariances[0].prior]
    parts.append(f"fitted by {estimation.method}" if estimation.estimated else "fixed")
    if not levels.converged:
        parts.append("NOT CONVERGED")
    # For a batch, the likelihood would mean solving every slice.
    if levels.slices.count == 1:
        parts.append(f"log-likelihood {levels.log_likelihood:,.2f}")
    return ", ".join(parts)


def _shape_text(levels: Levels, covariance: Covariance, level: int) -> str:
    """Give a level's range and anisotropy, if its prior has those."""
    if not covariance.ranges:
        return ""
    text = f", range {covariance.ranges[level]:.4g} {levels.spec.length_unit}".rstrip()
    if covariance.anisotropy[level] != 1:
        text += f", anisotropy {covariance.anisotropy[level]:.2g}"
        text += f" at {round(covariance.angles[level])}°"
    diagonal = math.hypot(*np.ptp(levels.basis.levels[level].knots, axis=0))
    if covariance.ranges[level] > diagonal:
        text += "; longer than the domain, so it acts as a trend"
    return text
