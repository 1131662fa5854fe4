"""This module warns of two faults that would harm a map without showing in it.

- Outliers: a few values lie far from what their neighbours imply.
- Overshoot: correlated residuals are taken for independent noise, and the map swings in the gaps.

`solve` calls it on each fit. Both checks use the residuals of the data's means over *cells* half a
knot spacing wide, which are part of the sums, so they read no data unless there is an outlier.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from xrbk._support import warn
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.global_levels.levels import Levels
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.pooling import CORRELATED
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.residuals import CellResiduals, Outliers
from xrbk.field.transforms import Predictive

# The design effect from which overshoot is looked for. The factor was set by judgement.
_STRONGLY_CORRELATED = 2 * CORRELATED


class _Candidate(NamedTuple):
    """A candidate is an observation that may be the worst outlier. The greatest one is."""

    signed_value: float  # the value times the sign of its cell's residual
    value: float
    x: float
    y: float


# A map is probed at so many places, and runs away if it leaves the data's range by so many times
# that range. Both were set by judgement.
_PROBES = 2000
_RUNS_AWAY = 1.0
_ROUNDING = 1e-9  # data with a smaller relative range are constant


def warn_of_harm(
    residuals: CellResiduals | None,
    reduction: Reduction,
    settings: Settings,
    source: Source | None,
    position: int | None = None,
) -> bool:
    """Warn of outliers, or else of overshoot. Return whether it warned of outliers.

    ``position`` is that of the residuals' slice, if there are several.
    """
    if residuals is None:
        return False
    outliers = residuals.outliers() if _should_seek_outliers(reduction, settings) else None
    if outliers:
        _warn_of_outliers(outliers, reduction, source, position)
        return True
    ignores_correlation = not residuals.pooling and residuals.design_effect > _STRONGLY_CORRELATED
    if ignores_correlation and residuals.overshoots():
        warn(
            f"Neighbouring residuals of {reduction.spec.name!r} are correlated, which this model "
            "takes for independent noise, and the map swings far beyond the data's range in the "
            "gaps. Pass detail=True to ds.rbk.fit(), or leave basis= out, or use a finer basis."
        )
    return False


def _should_seek_outliers(reduction: Reduction, settings: Settings) -> bool:
    """Return whether a warning of outliers would tell the caller anything."""
    # A model given whole, or a median polish, is the caller's own answer to outliers.
    is_given_whole = settings.params is not None and not reduction.chosen.automatic
    if is_given_whole or reduction.spec.terms.polish:
        return False
    # Codes for missing data have had a warning of their own.
    return settings.warn_of_outliers and not reduction.has_codes


def _warn_of_outliers(
    outliers: Outliers, reduction: Reduction, source: Source | None, position: int | None
) -> None:
    """Warn, and name the worst observation. Without the data, its cell's mean stands in for it."""
    spec = reduction.spec
    if source is None:
        value = Predictive(spec.terms.transform).value(np.array(outliers.value))
        x, y = outliers.place
    else:
        graph = Graph()
        search = partial(_candidate_near, outliers, reduction.basis)
        (candidates,) = graph.run(source.scan(graph, search, slices=[position or 0]))
        _, value, x, y = max(candidates)

    where = f"{spec.frame.x}={x:.6g}, {spec.frame.y}={y:.6g}"
    if position is not None:
        indices = map(int, np.unravel_index(position, reduction.slices.shape))
        where += f", in the slice at {dict(zip(reduction.slices.dims, indices, strict=True))}"
    warn(
        f"{outliers.number:,} of the values of {spec.name!r} lie far from what their neighbours "
        f"imply, enough to harm the map. The worst is {value:.6g} at {where}. Find them with "
        "model.residuals(data) and mask them, or pass robust=True."
    )


def _candidate_near(outliers: Outliers, basis: BasisFunctions, batch: Batch) -> tuple[_Candidate]:
    """Return a batch's most extreme observation within one knot spacing of the worst cell.

    It comes in a tuple, because a pass adds its batches' results, and adding tuples joins them.
    """
    centre = basis.geometry.points(*np.array(outliers.place)[:, None])
    distance = np.linalg.norm(basis.geometry.points(batch[X], batch[Y]) - centre, axis=1)
    is_near = batch.usable & (distance < min(basis.spacings))
    signed_values = np.where(is_near, outliers.sign * batch[VALUE], -np.inf)
    row = np.argmax(signed_values)
    return (_Candidate(signed_values[row], batch[VALUE][row], batch[X][row], batch[Y][row]),)


def warn_if_running_away(levels: Levels, query: Query) -> None:
    """Warn if a textbook model's map goes far beyond the data's range at this target.

    Only what is in memory is looked at: a single field, and coordinates that are not lazy.
    """
    covariance = levels.estimation.covariances[0]
    if covariance.tamed or levels.slices.count > 1 or query.allowed is not None:
        return
    source = query.target.source().only(X, Y)
    posterior = levels.posteriors.first
    if posterior is None or not all(
        isinstance(axis, np.ndarray) for axis in source.arrays.values()
    ):
        return
    index = levels.basis.index
    residuals = CellResiduals.of(index, levels.reduction.sums.first, posterior, covariance.pooling)
    x, y = np.broadcast_arrays(source.arrays[X], source.arrays[Y])
    if residuals is None or not x.size:
        return
    probes = np.unravel_index(np.random.default_rng(0).integers(x.size, size=_PROBES), x.shape or 1)
    x, y = (np.atleast_1d(axis)[probes].astype(float) for axis in (x, y))
    points = index.group(*(source.convert(x, y) if source.convert else (x, y)))
    average_covariates = np.repeat(posterior.shift[:, None], _PROBES, axis=1)
    (field,) = posterior.evaluate(index, points, average_covariates, posterior.mean[None], False)
    beyond = np.nan_to_num(residuals.beyond_data(field)).max()
    if beyond > _RUNS_AWAY * residuals.range_of_data > _ROUNDING * abs(posterior.mean).max():
        warn(
            f"Away from its data, the map of {levels.spec.name!r} leaves their range by "
            f"{beyond / residuals.range_of_data:.2g} times that range, since this model is exact "
            "kriging on its basis. Pass max_distance= or where=, or fit with basis= left out, "
            "which returns to the trend there."
        )
