"""This module makes the cells' means a component of a fit. `fitting` states the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import dask.array as da
from dask.base import tokenize

from xrbk._support import Array, Attrs
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit, Rows
from xrbk.chain.query import Query
from xrbk.components.cells.answers import RefinedAnswers
from xrbk.components.cells.pixels import Pixels
from xrbk.components.global_levels import DeferredLevels, GlobalLevels, Levels, Summarised
from xrbk.field.batch import EDGES
from xrbk.field.transforms import Predictive
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer
from xrbk.raster.cell_axes import axes_of
from xrbk.raster.refining import Refinement

_REFINEMENT_KEYS = ("roughness", "factor", "octave", "floor", "rehearsed")


@dataclass(frozen=True, eq=False)
class Cells(Summarised):
    """This component holds the cells' means without gaps, and how to refine them."""

    # (plane, slice, y, x): the residual, and its standard error. With bounds there is a third, the
    # value to keep (see `bounded`). A saved model may lack that, and its maps are only clipped.
    planes: da.Array
    edges: tuple[Array, ...]  # the cells' west, east, south and north edges
    scalings: Array  # (slice, 2 + covariates): the level, the scale and the slopes
    refinement: Refinement
    positions: tuple[int, ...]  # of the fit's slices along those axes, after `take`
    slices: Slices
    # It plays no part in a map. A model of format 3 has it fitted already, for the fit's slices.
    coarse_fit: DeferredLevels | GlobalLevels

    name = "cells"

    @cached_property
    def summary(self) -> Levels:
        if isinstance(self.coarse_fit, GlobalLevels):
            return self.coarse_fit.levels
        return self.coarse_fit.levels.take(self.positions, self.slices)

    @property
    def token(self) -> str:
        return tokenize(
            self.planes.name,
            self.edges,
            self.scalings,
            self.refinement,
            self.positions,
            self.coarse_fit.token,
        )

    def take(self, positions: Sequence[int], slices: Slices) -> Cells:
        coarse_fit = self.coarse_fit
        if isinstance(coarse_fit, GlobalLevels):
            coarse_fit = coarse_fit.take(positions, slices)
        kept = tuple(self.positions[at] for at in positions)
        return replace(self, positions=kept, slices=slices, coarse_fit=coarse_fit)

    def answers(self, fit: Fit, query: Query) -> Answers:
        # `bounded` allows for the clipping, so the clipped normal's exact mean is the one to give.
        return RefinedAnswers(
            query,
            Predictive(bounds=fit.bounds),
            False,
            self.planes,
            self.edges,
            self.scalings,
            self.refinement,
            self.positions,
            Pixels.of(query.target, axes_of(self.edges, query.spec.spherical)),
        )

    def options(self) -> Attrs:
        return {"footprint": "cell"}

    def describe(self, fit: Fit) -> Rows:
        if self.refinement.rehearsed:
            evidence = f"a rehearsal on {self.refinement.rehearsed:,} cells"
        else:
            evidence = "usual values: too few cells to rehearse"
        rows = [
            ("footprint", "cell"),
            ("cells", f"maps refine their means; errors from {evidence}"),
        ]
        slopes = zip(fit.spec.terms.variables, self.scalings[self.positions[0], 2:], strict=True)
        listed = ", ".join(f"{name} {slope:.4g}" for name, slope in slopes)
        if listed:
            rows.append(("slopes", f"within cells: {listed}"))
        return rows

    def save(self, writer: Writer, fit: Fit) -> None:
        stored: dict[str, object] = dict(zip(_REFINEMENT_KEYS, self.refinement, strict=True))
        stored |= {"chunks": self.planes.chunks, "positions": self.positions}
        if isinstance(self.coarse_fit, GlobalLevels):
            self.coarse_fit.save(writer, fit)
        else:
            stored["deferred"] = self.coarse_fit.save(writer)
        writer.content["cells"] = stored
        writer.put("cells/scalings", self.scalings)
        for role, edges in zip(EDGES, self.edges, strict=True):
            writer.put(f"cells{role}", edges)
        put_array(writer, "cells/planes", self.planes)

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> Cells:
        """Open the saved cells of a model that this ``fit`` describes."""
        stored = reader.content["cells"]
        coarse_fit: DeferredLevels | GlobalLevels
        if "deferred" in stored:
            coarse_fit = DeferredLevels.load(reader, stored["deferred"], fit)
        else:
            coarse_fit = GlobalLevels.load(reader, fit)
        return cls(
            get_array(reader, "cells/planes", stored["chunks"], "<f4"),
            tuple(reader.get(f"cells{role}") for role in EDGES),
            reader.get("cells/scalings"),
            Refinement(*(stored[key] for key in _REFINEMENT_KEYS)),
            tuple(stored["positions"]),
            fit.slices,
            coarse_fit,
        )
