"""This module puts off a fit of the global levels until somebody asks for it.

A model of cells predicts without a basis, yet it answers ``basis``, ``params`` and the like. It
keeps a copy of its observations for that, and coarse levels are fitted to them on first use.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from dask.base import tokenize

from xrbk._support import Attrs, withheld_warnings
from xrbk.basis.regions import Pair
from xrbk.blocks.source import Source
from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.fitting import fit_levels
from xrbk.components.global_levels.levels import Levels
from xrbk.components.global_levels.survey import Outline, outline_or_box
from xrbk.field.batch import EDGES
from xrbk.field.transforms import Bounds
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.saved.sources import get_source, put_source

# Enough to describe a scene as a whole, and fitted in about half a second. Set by judgement.
_RANK = 1000


@dataclass(frozen=True, eq=False)
class DeferredLevels:
    """This holds all that a coarse fit to cells' means needs, and makes that fit on first use."""

    spec: ModelSpec
    source: Source  # a copy of the observations, which reads no input
    bounds: Bounds
    domain: Outline | Sequence[Pair] | None
    origins: tuple[str, ...]

    @classmethod
    def of(cls, observations: Observations, settings: Settings) -> DeferredLevels:
        """Keep what the fit needs of some observations, whose source must be a copy already."""
        domain = None
        if settings.domain is not None:
            domain = outline_or_box(observations, settings.domain)
        if isinstance(domain, Sequence):
            domain = np.asarray(domain, float).tolist()  # a copy, which the caller cannot change
        return cls(
            observations.spec, observations.source, settings.bounds, domain, observations.origins
        )

    @property
    def token(self) -> str:
        """A name for what the fit depends on besides the observations."""
        return tokenize(self.domain.places if isinstance(self.domain, Outline) else self.domain)

    @cached_property
    def levels(self) -> Levels:
        """The fitted levels. Their slices are numbered along one dim."""
        source = self.source
        edges = {role: xr.Variable(role, np.ravel(source.arrays[role])) for role in EDGES}
        slices = Slices({"slice": source.count}, xr.Dataset())
        # The fit reads the source, and of the labelled variables only the cells' edges.
        observations = Observations(
            spec=self.spec,
            data=xr.Dataset(),
            variables=edges,
            dims=("y", "x"),
            slices=slices,
            source=source,
            origins=self.origins,
        )
        settings = Settings(
            max_rank=_RANK,
            domain=self.domain,
            detail=False,
            variance="constant",
            bounds=self.bounds,
            footprint="cell",
            rough=True,
        )
        with withheld_warnings():  # that the levels are coarse, which is meant
            return fit_levels(observations, settings)

    def save(self, writer: Writer) -> Attrs:
        """Add the observations to a saved model, and return the description for `load`."""
        stored = dict(put_source(writer, "observations", self.source, range(self.source.count)))
        if isinstance(self.domain, Outline):
            writer.put("domain", self.domain.places)
        elif self.domain is not None:
            stored["box"] = np.asarray(self.domain, float).tolist()
        return stored

    @classmethod
    def load(cls, reader: Reader, stored: Attrs, fit: Fit) -> DeferredLevels:
        """Open what `save` wrote, for a model that this ``fit`` describes."""
        source = get_source(reader, "observations", stored)
        domain = Outline(reader.get("domain")) if "domain" in reader else stored.get("box")
        return cls(fit.spec, source, fit.bounds, domain, fit.origins)
