"""``robust=True``: fitting again without the observations that the fit itself finds outlying."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrbk._support import Array, logger, warn, withheld_warnings
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit, Fitter, Purpose
from xrbk.chain.observations import Observations
from xrbk.chain.outliers import keys_of, without
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.field.batch import Batch
from xrbk.field.outputs import Field
from xrbk.jobs.residuals import LeaveOneOut, judges_of

_ROUNDS = 3
_Z_AT_80 = 1.2816  # the normal's 80% quantile of |z|, from which the robust spread comes
_OUTLIER, _SUSPECT = 6.0, 3.0  # in the z-scores' own robust spread, and as they are


_BINS = np.geomspace(1e-4, 1e2, 400)


@dataclass(frozen=True, eq=False)
class _Suspects:
    keys: Array
    sizes: Array  # their |z|
    histogram: Array  # of all |z|

    @classmethod
    def of(cls, judge: LeaveOneOut, batch: Batch, field: Field | None) -> _Suspects:
        sizes = abs(judge(field, batch)[1]) if field else np.full(batch.size, np.nan)
        histogram = np.bincount(
            np.searchsorted(_BINS[:-1], sizes[np.isfinite(sizes)]), minlength=len(_BINS)
        )
        return cls(keys_of(batch.subset(sizes > _SUSPECT)), sizes[sizes > _SUSPECT], histogram)

    def __add__(self, other: _Suspects) -> _Suspects:
        keys, sizes = np.append(self.keys, other.keys), np.append(self.sizes, other.sizes)
        return _Suspects(keys, sizes, self.histogram + other.histogram)

    @property
    def outliers(self) -> Array:
        below = np.cumsum(self.histogram)
        spread = _BINS[np.searchsorted(below, 0.8 * below[-1])] / _Z_AT_80
        return np.unique(self.keys[self.sizes > _OUTLIER * spread])


def fit_without_outliers(
    fitter: Fitter, observations: Observations, settings: Settings, purpose: Purpose
) -> Fit:
    """Fit, judge every observation by its leave-one-out z-score, and refit without the worst."""
    settings, source = replace(settings, warn_of_outliers=False), observations.source.frozen()
    # Judging needs the fit at the observations, and not only in the gaps.
    purpose = Purpose(purpose.outline)
    kept, rejected = observations, tuple[Array, ...]()
    for rounds_left in reversed(range(_ROUNDS + 1)):
        with withheld_warnings() as messages:
            fit = replace(fitter(kept, settings, purpose), rejected=rejected)
        if not rounds_left:
            break
        found = _outliers(fit, observations.query, source, settings.label("Finding outliers"))
        if all(map(np.array_equal, found, rejected or [()] * len(found))):
            break
        rejected, kept = found, replace(observations, source=without(source, found))
    for message in messages:
        warn(message)
    logger.info("Left out %d outliers.", sum(map(len, rejected)))
    return fit


def _outliers(fit: Fit, query: Query, source: Source, label: str | None) -> tuple[Array, ...]:
    """The keys of each slice's outliers. Those that the fit left out are judged again."""
    graph = Graph()
    pairs = zip(judges_of(fit), fit.answers(query).predictors(graph, source), strict=True)
    totals = [
        graph.total(source.scan_with(graph, partial(_Suspects.of, judge), at, fields))
        for at, (judge, fields) in enumerate(pairs)
    ]
    return tuple(each.outliers for each in graph.run(totals, label))
