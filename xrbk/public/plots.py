"""Pictures of a basis, a model and its calibration. They need the ``plot`` extra."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import extra
from xrbk.basis.functions import BasisFunctions
from xrbk.field.correlation import correlation_curves
from xrbk.field.covariance import Covariance
from xrbk.io.records import Fit


def _axes(ax: Any) -> Any:
    return ax or extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def plot_basis(basis: BasisFunctions, ax: Any) -> Any:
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
        handle.set_sizes([20])
    return ax


def plot_model(fit: Fit, parameters: Covariance) -> Any:
    count = 2 + bool(fit.history)
    figure, (left, right, *more) = extra("matplotlib.pyplot", "plot").subplots(
        1, count, figsize=(5 * count, 4), layout="constrained"
    )
    for ax in more:
        _plot_memory(fit, ax)
    unit = fit.spec.length_unit
    turn = np.linspace(0, 2 * np.pi, 200)
    for level, (distance, correlation) in enumerate(correlation_curves(fit.basis, parameters)):
        left.plot(
            distance, correlation, label=f"level {level}, spacing {fit.basis.spacings[level]:.3g}"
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


def _plot_memory(fit: Fit, ax: Any) -> None:
    history, timing = fit.history, fit.spec.time
    assert history
    assert timing
    own = history.memories[history.locate(history.positions[:1])[0][0]]
    lag = np.linspace(0, min(np.ptp(history.times), 5 * own.smooth.memory), 200)
    parts = {"smooth field": own.smooth} | ({"detail": own.fine} if history.places else {})
    for name, each in parts.items():
        lasting = each.slow * np.exp(-lag / each.season) + each.fast * np.exp(-lag / each.memory)
        label = f"{name}, memory {timing.describe(each.memory)}"
        ax.plot(lag, lasting / each.variance, label=label)
    ax.set(
        xlabel=f"lag [{timing.unit}]" if timing.unit else "lag", ylabel="correlation", ylim=(0, 1)
    )
    ax.set_title(f"In time: {own.persistent_share:.0%} persists")
    ax.legend(fontsize="small")


def plot_calibration(scores: xr.Dataset, *, ax: Any = None) -> Any:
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
