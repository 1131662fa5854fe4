"""Warnings about data that would harm a map without it showing."""

from __future__ import annotations

from functools import partial

import numpy as np

from xrbk._support import warn
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.pooling import CORRELATED
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.residuals import CellResiduals, Outliers
from xrbk.field.transforms import Predictive


def warn_of_harm(
    residuals: CellResiduals | None,
    reduction: Reduction,
    settings: Settings,
    source: Source | None,
    position: int | None = None,
) -> bool:
    """Warn of outliers, and of a fit that swings in gaps. Gives whether there were outliers."""
    if residuals is None:
        return False
    spec, slices = reduction.spec, reduction.slices
    # A model given whole, or a median polish, is the caller's own answer to outliers.
    heeded = (
        (settings.params and not reduction.chosen.automatic)
        or spec.terms.polish
        or reduction.has_codes
    )
    if settings.warn_of_outliers and not heeded and (found := residuals.outliers()):
        value = Predictive(spec.terms.transform).value(np.array(found.value))
        x, y = found.place
        if source is not None:
            graph, find = Graph(), partial(_worst_near, found, reduction.basis)
            _, value, x, y = max(graph.run(source.scan(graph, find, slices=[position or 0]))[0])
        where = f"{spec.frame.x}={x:.6g}, {spec.frame.y}={y:.6g}"
        if position is not None:
            at = map(int, np.unravel_index(position, slices.shape))
            where += f", in the slice at {dict(zip(slices.dims, at, strict=True))}"
        warn(
            f"{found.number:,} of the values of {spec.name!r} lie far from what their neighbours "
            f"imply, enough to harm the map. The worst is {value:.6g} at {where}. Find them with "
            "model.residuals(data) and mask them, or pass robust=True."
        )
        return True
    if not residuals.pooling and residuals.design_effect > 2 * CORRELATED and residuals.swings():
        warn(
            f"Neighbouring residuals of {spec.name!r} are correlated, which this model takes for "
            "independent noise, and the map swings far beyond the data's range in the gaps. Pass "
            "detail=True to ds.rbk.fit(), or leave basis= out, or use a finer basis."
        )
    return False


def _worst_near(
    found: Outliers, basis: BasisFunctions, batch: Batch
) -> tuple[tuple[float, ...], ...]:
    """The sums know only the mean of its cell. Of a tuple for each batch, the greatest is it."""
    centre = basis.geometry.points(*np.array(found.place)[:, None])
    distance = np.linalg.norm(basis.geometry.points(batch[X], batch[Y]) - centre, axis=1)
    size = np.where(
        batch.usable & (distance < min(basis.spacings)), found.sign * batch[VALUE], -np.inf
    )
    at = np.argmax(size)
    return ((size[at], batch[VALUE][at], batch[X][at], batch[Y][at]),)
