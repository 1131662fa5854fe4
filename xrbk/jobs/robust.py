"""``robust=True`` fits again without the observations that the fit itself finds outlying.

Each round gives every observation its leave-one-out z-score. The outliers of a *slice*, which is
one of the fields that are fitted, such as a day, are those with

    |z| > 3   and   |z| > 6 s        s = (the 80% quantile of |z|) / 1.2816

where s is a standard deviation of the z-scores that the outliers themselves do not inflate. An
observation that was left out is judged again in the next round, and may come back. Observations are
named by their *keys*, which `chain.outliers` makes.

This serves models with a basis. With ``time=`` and fixed places, `blocks.along_time` first removes
the outliers in time. On the pyramid's route, that is all that ``robust=True`` does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrbk._support import Array, logger, warn, withheld_warnings
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.outliers import keys_of, without_outliers
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.field.batch import Batch
from xrbk.field.outputs import Field
from xrbk.jobs.residuals import LeaveOneOut, leave_one_out_by_slice

# These three were set by judgement.
_MOST_REFITS = 3
_SUSPECT_Z = 3.0
_OUTLIER_SPREADS = 6.0

_SPREAD_QUANTILE = 0.8
_NORMAL_ABS_Z = 1.2816  # that quantile of |z|, for a standard normal z
# The quantile comes from a histogram, which adds over batches. These are its bins' upper edges.
_BIN_EDGES = np.geomspace(1e-4, 1e2, 400)


@dataclass(frozen=True, eq=False)
class _Suspects:
    """These are the observations that may be outliers, and what is needed to decide. They add."""

    keys: Array
    abs_z: Array  # of the suspects
    histogram: Array  # of |z| over all the observations

    @classmethod
    def of(cls, leave_one_out: LeaveOneOut, batch: Batch, field: Field | None) -> _Suspects:
        """Return the suspects in a batch. A slice that could not be fitted has none."""
        if field is None:
            abs_z = np.full(batch.size, np.nan)
        else:
            _, z = leave_one_out(field, batch)
            abs_z = abs(z)
        bins = np.searchsorted(_BIN_EDGES[:-1], abs_z[np.isfinite(abs_z)])
        histogram = np.bincount(bins, minlength=len(_BIN_EDGES))
        is_suspect = abs_z > _SUSPECT_Z
        return cls(keys_of(batch.subset(is_suspect)), abs_z[is_suspect], histogram)

    def __add__(self, other: _Suspects) -> _Suspects:
        return _Suspects(
            np.append(self.keys, other.keys),
            np.append(self.abs_z, other.abs_z),
            self.histogram + other.histogram,
        )

    @property
    def outliers(self) -> Array:
        """The sorted keys of the suspects that are outliers."""
        cumulative = np.cumsum(self.histogram)
        quantile = _BIN_EDGES[np.searchsorted(cumulative, _SPREAD_QUANTILE * cumulative[-1])]
        spread = quantile / _NORMAL_ABS_Z
        return np.unique(self.keys[self.abs_z > _OUTLIER_SPREADS * spread])


def fit_without_outliers(
    fitter: Fitter, observations: Observations, settings: Settings, purpose: Purpose
) -> Fit:
    """Fit, and fit again without the outliers until they stay the same or the rounds run out."""
    settings = replace(settings, warn_of_outliers=False)
    source = observations.source.frozen()
    # Judging needs the fit at the observations too, so ``gaps_only`` and the mask are dropped.
    purpose = Purpose(purpose.outline)
    kept = observations
    rejected: tuple[Array, ...] = ()
    for refits in range(_MOST_REFITS + 1):
        with withheld_warnings() as messages:
            fit = replace(fitter(kept, settings, purpose), rejected=rejected)
        if refits == _MOST_REFITS:
            break
        outliers = _outliers(fit, observations.query, source, settings.label("Finding outliers"))
        if _are_rejected_already(outliers, rejected):
            break
        rejected = outliers
        kept = replace(observations, source=without_outliers(source, rejected))
    for message in messages:  # only the last fit's warnings hold
        warn(message)
    logger.info("Left out %d outliers.", sum(map(len, rejected)))
    return fit


def _are_rejected_already(outliers: tuple[Array, ...], rejected: tuple[Array, ...]) -> bool:
    """Return whether each slice's outliers are just those that were left out."""
    if not rejected:
        return not any(len(keys) for keys in outliers)
    return all(map(np.array_equal, outliers, rejected))


def _outliers(fit: Fit, query: Query, source: Source, label: str | None) -> tuple[Array, ...]:
    """Return the keys of each slice's outliers, from one pass over all the observations."""
    graph = Graph()
    predictors_by_slice = fit.answers(query).predictors(graph, source)
    tasks = []
    for position, leave_one_out in enumerate(leave_one_out_by_slice(fit)):
        find_suspects = partial(_Suspects.of, leave_one_out)
        by_chunk = source.scan_with(graph, find_suspects, position, predictors_by_slice[position])
        tasks.append(graph.total(by_chunk))
    return tuple(suspects.outliers for suspects in graph.run(tasks, label))
