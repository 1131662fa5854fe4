"""Cross-validation with ``time=``. A history rests on all the data, so each fold is a new fit."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xrbk._support import Array, XrbkWarning
from xrbk.blocks.graph import Graph
from xrbk.field import scoring, transforms
from xrbk.field.batch import VALUE, WANTED, Batch
from xrbk.field.outputs import Field
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive
from xrbk.io.reading import only_variable
from xrbk.stages.folds import Folds
from xrbk.stages.s1_read import Observations
from xrbk.stages.settings import Settings
from xrbk.stages.time.answers import normal_at, stacked
from xrbk.stages.time.asking import Asked
from xrbk.stages.time.fit import fit_in_time
from xrbk.stages.validate import hide, table_of

_ERROR, _SE = "/held", "/se"


def cross_validate(observations: Observations, settings: Settings, folds: Folds) -> xr.Dataset:
    """Blocks change from slice to slice, as clouds do. Without them a place keeps its fold."""
    spec, source, scores = observations.spec, folds.source(observations), []
    template = only_variable(observations.data, spec.name, [*spec.labels.values()])
    asked = Asked.of(spec, observations.slices, template)
    by_slice = [
        replace(folds, seed=folds.seed + at * bool(folds.block)) for at in range(source.count)
    ]
    for fold in range(folds.count):
        graph = Graph()
        makers = [[graph.share(partial(hide, own, fold))] for own in by_slice]
        kept, wanted = source.map(graph, makers, (2,), "float64")
        training = replace(observations.source, arrays={**observations.source.arrays, VALUE: kept})
        with warnings.catch_warnings():
            if fold:
                warnings.simplefilter("ignore", XrbkWarning)
            fit = fit_in_time(replace(observations, source=training), settings, asked.outline)
        held = replace(source, arrays={**source.arrays, WANTED: wanted})
        error, se = stacked(
            fit,
            asked,
            held,
            partial(_errors, fit.spec.terms, fit.predictive),
            2,
            "float64",
            "score",
        )
        scores.append(replace(source, arrays={_ERROR: error, _SE: se}).total(_score))
    if sum(bool(each[0]) for each in scores) < 2:
        raise ValueError("All the observations fall in one fold. Use a smaller block=.")
    return table_of(np.array(scores), folds)


def _errors(terms: Terms, predictive: Predictive, field: Field | None, batch: Batch) -> list[Array]:
    normal, (fine, measured) = normal_at(field, batch, 0), terms.noise.parts(batch)
    values = transforms.forward(terms.transform, batch[VALUE])
    se = np.sqrt(normal.smooth + normal.fine * fine + measured)
    return [values - np.clip(normal.mean, *predictive.limits), se]


def _score(batch: Batch) -> Array:
    return scoring.score_sums(batch[_ERROR][batch.usable], batch[_SE][batch.usable])
