"""``footprint="cell"`` as a component: the cells' means without gaps, and how to refine them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrbk._support import Array, withheld_warnings
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import keep
from xrbk.blocks.windows import gather
from xrbk.chain.answers import Answers
from xrbk.chain.component import Component, Rows
from xrbk.chain.filled import Filler
from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.pyramid.refined import RefinedAnswers
from xrbk.components.pyramid.rehearsing import windows_at_gaps
from xrbk.components.pyramid.scene import Scene
from xrbk.components.pyramid.series import Series, pooled_scalings
from xrbk.components.pyramid.survey import SliceSurvey, survey
from xrbk.field.batch import EDGES, VALUE
from xrbk.field.transforms import UNBOUNDED
from xrbk.global_fit.fitting import fit_global
from xrbk.io.reading.aligning import Target
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer
from xrbk.raster.refining import Refinement

_SIDE, _EXAMPLES = 512, 8  # of the windows that are rehearsed on, and their most
_SAVED = ("roughness", "factor", "octave", "floor", "rehearsed")
_RANK = 1000  # of the global levels, which only describe the scene as a whole


@dataclass(frozen=True, eq=False)
class Cells(Component):
    """Each slice is its `Scaling` and a rest, whose means over the cells are known or filled."""

    planes: da.Array  # the rest and its standard error, as (plane, slice, y, x)
    edges: tuple[Array, ...]
    scalings: Array  # for each slice: the level, the scale and the covariates' coefficients
    refinement: Refinement
    positions: tuple[int, ...]  # of the fit's slices among those

    @classmethod
    def load(cls, reader: Reader, basis: BasisFunctions) -> Cells:
        stored = reader.content["cells"]
        return cls(
            get_array(reader, "cells/planes", stored["chunks"], "<f4"),
            tuple(reader.get(f"cells{role}") for role in EDGES),
            reader.get("cells/scalings"),
            Refinement(*(stored[key] for key in _SAVED)),
            tuple(stored["positions"]),
        )

    def save(self, writer: Writer) -> None:
        planes = self.planes
        writer.content["cells"] = dict(zip(_SAVED, self.refinement, strict=True)) | {
            "chunks": planes.chunks,
            "positions": self.positions,
        }
        writer.put("cells/scalings", self.scalings)
        for role, edges in zip(EDGES, self.edges, strict=True):
            writer.put(f"cells{role}", edges)
        put_array(writer, "cells/planes", planes)

    @property
    def token(self) -> str:
        return tokenize(
            self.planes.name, self.edges, self.scalings, self.refinement, self.positions
        )

    def take(self, positions: Sequence[int]) -> Cells:
        return replace(self, positions=tuple(self.positions[at] for at in positions))

    def answers(self, fit: Fit, query: Query) -> Answers:
        parts = self.planes, self.edges, self.scalings, self.refinement, self.positions
        return RefinedAnswers(fit, query, *parts)

    def describe(self, fit: Fit) -> Rows:
        count, slopes = self.refinement.rehearsed, self.scalings[self.positions[0], 2:]
        proof = (
            f"a rehearsal on {count:,} cells"
            if count
            else "usual values: too few cells to rehearse"
        )
        rows = [("cells", f"maps refine their means; errors from {proof}")]
        named = ", ".join(
            f"{k} {v:.4g}" for k, v in zip(fit.spec.terms.variables, slopes, strict=True)
        )
        return rows + [("slopes", f"within cells: {named}")] * bool(named)


def fit_cell_means(
    filler: Filler, observations: Observations, settings: Settings, target: Target | None
) -> Fit:
    """Take the covariates out of the cells' means, fill the gaps, and rehearse the refining."""
    scene = Scene.of(observations)
    assert scene is not None
    slices = survey(scene, observations, settings, False)[0]
    scalings = [each.scaling for each in slices]
    if observations.spec.time:
        scalings = pooled_scalings(Series.all_of(observations, slices, None))
    table = np.array([[each.level, each.scale or 1, *each.coefficients] for each in scalings])
    source, names = observations.source, observations.terms.variables
    level, scale, *slopes = table.T.reshape(-1, *source.slices, 1, 1)
    rest = source.chunked(source.arrays[VALUE]) - level
    for slope, name in zip(slopes, names, strict=True):
        rest = rest - slope * source.arrays[name]
    rest = keep((rest / scale).astype(np.float32), settings.label("Reading"))
    planes = da.stack([rest, da.zeros_like(rest)])
    if sum(each.seen.sum() for each in slices) < rest.size:
        gappy = observations.with_values(rest).with_terms(covariates=())
        filled = filler(gappy, replace(settings, bounds=UNBOUNDED), None).planes
        planes = da.where(da.isfinite(rest), planes, filled.astype(np.float32))
    planes = scene.as_observed(planes).reshape(2, -1, *scene.shape).rechunk((2, 1, _SIDE, _SIDE))
    planes = keep(planes, settings.label("Filling cells"))
    # The slices have shared what they could, so the model is of those times alone.
    alone = replace(observations, spec=replace(observations.spec, time=None))
    summary = replace(
        settings,
        max_rank=_RANK,
        detail=False,
        variance="constant",
        rough=True,
        time=None,
        step=None,
        season=None,
    )
    with withheld_warnings():  # that the global levels are coarse
        fit = fit_global(alone, summary)
    edges = tuple(observations.variables[role].values for role in EDGES)
    own = Cells(planes, edges, table, _rehearsed(planes, slices, scene), tuple(range(len(table))))
    return replace(fit, reduction=replace(fit.reduction, files=()), components=(own,))


def _rehearsed(planes: da.Array, slices: Sequence[SliceSurvey], scene: Scene) -> Refinement:
    """On windows spread as the seen cells are."""
    count = min(_EXAMPLES, len(slices) * math.ceil(math.prod(scene.shape) / _SIDE**2))
    found, graph = (
        windows_at_gaps(scene, [s._replace(wanted=s.seen) for s in slices], _SIDE, count),
        Graph(),
    )
    windows = graph.run([gather(graph, planes, (range(2), (at,), *box)) for at, box in found])
    images = [np.where(se[0] == 0, mean[0], np.nan) for mean, se in windows]
    return Refinement.of(images) if images else Refinement()
