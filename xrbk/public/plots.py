"""This module draws a basis, a model's covariance, and the calibration of its errors.

matplotlib comes with the ``plot`` extra, and is imported only when something is drawn.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xrbk._support import Array, extra
from xrbk.basis.functions import BasisFunctions
from xrbk.chain.fit import Fit
from xrbk.components.global_levels import levels_of
from xrbk.field.correlation import correlation_curves
from xrbk.field.covariance import Covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _axes(ax: Axes | None) -> Axes:
    """Return the caller's axes, or else those of a new figure."""
    if ax is None:
        _, ax = extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def plot_basis(basis: BasisFunctions, ax: Axes | None) -> Axes:
    """Draw each level's knots, and return the axes."""
    ax = _axes(ax)
    spherical = basis.geometry.spherical
    unit = " km" if spherical else ""
    for level, (knots, spacing) in enumerate(zip(basis.knots, basis.spacings, strict=True)):
        x, y = knots.T
        if spherical and np.ptp(x % 360) < np.ptp(x) - 30:
            x = x % 360  # a region across the antimeridian is drawn in one piece
        # A coarse level has few knots, which are drawn large and on top.
        size = float(np.clip(3000 / len(knots), 0.2, 50))
        label = f"level {level}: {len(knots):,} knots, {spacing:.3g}{unit} apart"
        ax.scatter(x, y, s=size, linewidths=0, label=label, zorder=2 + size, rasterized=True)
    ax.set(
        xlabel="longitude" if spherical else "x",
        ylabel="latitude" if spherical else "y",
        aspect="equal",
    )
    legend = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    for handle in legend.legend_handles:
        handle.set_sizes([20])  # type: ignore[union-attr]
    return ax


def plot_model(fit: Fit, covariance: Covariance, variogram: xr.Dataset | None) -> Figure:
    """Draw the levels' correlation and anisotropy, and any panels that the components add."""
    further_panels = [draw for component in fit.components for draw in component.panels(fit)]
    if variogram is not None:
        further_panels.append(partial(_plot_variogram, variogram))
    count = 2 + len(further_panels)
    pyplot = extra("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(1, count, figsize=(5 * count, 4), layout="constrained")
    correlation_ax, anisotropy_ax, *further_axes = axes
    for draw, ax in zip(further_panels, further_axes, strict=True):
        draw(ax)

    basis = levels_of(fit).basis
    for level, (distance, correlation) in enumerate(correlation_curves(basis, covariance)):
        label = f"level {level}, spacing {basis.spacings[level]:.3g}"
        correlation_ax.plot(distance, correlation, label=label)
        ratio = covariance.anisotropy[level] if covariance.anisotropy else 1.0
        angle = covariance.angles[level] if covariance.angles else 0.0
        anisotropy_ax.plot(*_ellipse(ratio, angle), label=f"level {level}, ratio {ratio:.2g}")

    unit = fit.spec.length_unit
    correlation_ax.set(
        xscale="log",
        xlabel=f"distance [{unit}]" if unit else "distance",
        ylabel="correlation",
        title="Correlation, averaged over directions",
    )
    anisotropy_ax.set(
        aspect="equal",
        xlabel="x or east",
        ylabel="y or north",
        title="Anisotropy: range by direction, relative",
    )
    correlation_ax.legend(fontsize="small")
    anisotropy_ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_variogram_alone(variogram: xr.Dataset | None) -> Figure:
    """Draw the one panel that a grid model has."""
    if variogram is None:
        raise ValueError("A grid model has no levels to draw. Pass its data, for their variogram.")
    figure, ax = extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    _plot_variogram(variogram, ax)
    return figure


def _plot_variogram(variogram: xr.Dataset, ax: Axes) -> None:
    """Draw the data's semivariances as points, and the model's as a line."""
    ax.plot(variogram["lag"], variogram["empirical"], "o", label="data, about the trend")
    ax.plot(variogram["lag"], variogram["model"], label="model")
    unit = variogram["lag"].attrs.get("units")
    ax.set(xlabel=f"lag [{unit}]" if unit else "lag", ylabel="semivariance", title="Variogram")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(fontsize="small")


def _ellipse(ratio: float, angle: float) -> tuple[Array, Array]:
    """Return x and y around an ellipse of the unit circle's area.

    ``ratio`` is that of its axes, and the longer one lies ``angle`` degrees anticlockwise from x.
    """
    phase = np.linspace(0, 2 * np.pi, 200)
    along_x = np.sqrt(ratio) * np.cos(phase) + 1j * np.sin(phase) / np.sqrt(ratio)
    rotated = along_x * np.exp(1j * np.radians(angle))
    return rotated.real, rotated.imag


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
