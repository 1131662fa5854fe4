"""Pictures of a basis, a model and its calibration. They need the ``plot`` extra."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xrbk._support import extra
from xrbk.basis.functions import BasisFunctions
from xrbk.chain.fit import Fit
from xrbk.components.global_levels import levels_of
from xrbk.field.correlation import correlation_curves
from xrbk.field.covariance import Covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _axes(ax: Axes | None) -> Axes:
    return ax or extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def plot_basis(basis: BasisFunctions, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    spherical = basis.geometry.spherical
    for level, (knots, spacing) in enumerate(zip(basis.knots, basis.spacings, strict=True)):
        x, y = knots.T
        if spherical and np.ptp(x % 360) < np.ptp(x) - 30:
            x = x % 360
        size = float(np.clip(3000 / len(knots), 0.2, 50))
        label = f"level {level}: {len(knots):,} knots, {spacing:.3g}{' km' * spherical} apart"
        ax.scatter(x, y, s=size, linewidths=0, label=label, zorder=2 + size, rasterized=True)
    names = ("longitude", "latitude") if spherical else ("x", "y")
    ax.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    for handle in legend.legend_handles:
        handle.set_sizes([20])  # type: ignore[union-attr]
    return ax


def plot_model(fit: Fit, parameters: Covariance) -> Figure:
    panels = [draw for each in fit.components for draw in each.panels(fit)]
    count = 2 + len(panels)
    figure, (left, right, *more) = extra("matplotlib.pyplot", "plot").subplots(
        1, count, figsize=(5 * count, 4), layout="constrained"
    )
    for draw, ax in zip(panels, more, strict=True):
        draw(ax)
    basis = levels_of(fit).basis
    unit = fit.spec.length_unit
    turn = np.linspace(0, 2 * np.pi, 200)
    for level, (distance, correlation) in enumerate(correlation_curves(basis, parameters)):
        left.plot(
            distance, correlation, label=f"level {level}, spacing {basis.spacings[level]:.3g}"
        )
        ratio = parameters.anisotropy[level] if parameters.anisotropy else 1.0
        angle = np.radians(parameters.angles[level]) if parameters.angles else 0.0
        outline = (np.sqrt(ratio) * np.cos(turn) + 1j * np.sin(turn) / np.sqrt(ratio)) * np.exp(
            1j * angle
        )
        right.plot(outline.real, outline.imag, label=f"level {level}, ratio {ratio:.2g}")
    left.set(
        xscale="log", xlabel=f"distance [{unit}]" if unit else "distance", ylabel="correlation"
    )
    left.set_title("Correlation, averaged over directions")
    right.set(
        aspect="equal",
        xlabel="x or east",
        ylabel="y or north",
        title="Anisotropy: range by direction, relative",
    )
    left.legend(fontsize="small")
    right.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_calibration(scores: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw observed against nominal coverage from ``cross_validate``; return the axes.

    Points below the diagonal mean that the standard errors are too small. An inset has the
    coverage of the 95% intervals by thirds of roughness and of distance to the data.
    """
    if "calibration" not in scores:
        raise ValueError("These scores have no calibration. Pass the result of cross_validate.")
    ax = _axes(ax)
    ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", label="ideal")
    ax.plot(scores["nominal"], scores["calibration"], marker="o", label="held out")
    ax.set(xlabel="nominal coverage", ylabel="observed coverage", aspect="equal")
    ax.legend(loc="upper left")
    if "third" in scores.dims:
        inset = ax.inset_axes((0.62, 0.1, 0.35, 0.3))
        inset.axhline(0.95, color="0.6", linestyle="--")
        for name in ("roughness", "distance"):
            inset.plot(scores["third"], scores[f"coverage_by_{name}"], marker=".", label=name)
        inset.tick_params(labelsize="x-small")
        inset.legend(fontsize="x-small")
    return ax
