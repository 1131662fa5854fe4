"""The plain records that the stages pass along, and that `formats` saves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.charts import Atlas
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.kernels.square import RATIO
from xrbk.basis.places import Places
from xrbk.blocks.graph import add
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.estimators.estimator import Estimator
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, X, Y
from xrbk.field.cascade import Patches
from xrbk.field.covariance import Covariance
from xrbk.field.outputs import kept_levels
from xrbk.field.posterior import Posterior
from xrbk.field.recollection import Memories
from xrbk.field.solving import as_used
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import UNBOUNDED, Bounds, Predictive
from xrbk.io import crs, units
from xrbk.io.container import digest
from xrbk.io.coordinates import Frame
from xrbk.io.reading import Slices, Target
from xrbk.io.times import Timing


@dataclass(frozen=True)
class ModelSpec:
    """What is modelled, as statistics and models remember it."""

    name: str
    attrs: dict[str, Any]
    frame: Frame
    spherical: bool
    terms: Terms
    weights: str | None
    error: float | str
    covariate_units: dict[str, str]
    time: Timing | None = None

    def target(self, target: Any, slices: Slices) -> Target:
        return Target.of(
            target,
            self.frame,
            self.spherical,
            {name: self.covariate_units.get(name) for name in self.terms.variables},
            slices,
            self.time.dim if self.time else None,
        )

    def needs_data(self, estimator: Estimator) -> bool:
        """Whether the estimator takes other sums than those that statistics hold."""
        uneven = self.terms.noise.mixed or self.weights is not None
        return estimator.method == "moments" or (estimator.method == "reduced" and uneven)

    @property
    def labels(self) -> dict[str, str]:
        """The user's name for each array of a source."""
        roles = {X: self.frame.x, Y: self.frame.y, VALUE: self.name}
        roles |= {WEIGHTS: str(self.weights), ERROR: str(self.error)}
        return roles | {name: name for name in self.terms.variables}

    @property
    def length_unit(self) -> str:
        return (
            "km" if self.spherical else "degrees" if self.frame.degrees else self.frame.units or ""
        )


class SliceCounts(NamedTuple):
    rows: Array
    usable: Array
    used: Array  # usable, and inside the basis
    fittable: Array


@dataclass(frozen=True, eq=False)
class Reduction:
    """The record behind `xrbk.Statistics`."""

    spec: ModelSpec
    chosen: ChosenBasis
    slices: Slices
    sums: PerSlice[Sums]
    counts: SliceCounts
    origins: tuple[str, ...]  # the files and stores that must not be overwritten
    suspects: tuple[int, ...] = ()  # the slices of a batch that are likeliest to hold outliers
    has_codes: bool = False  # some values look like codes for missing data

    @property
    def basis(self) -> BasisFunctions:
        return self.chosen.basis

    @property
    def used(self) -> int:
        return int(self.counts.used.sum())

    @property
    def dropped(self) -> int:
        return int(self.counts.rows.sum()) - self.used

    @cached_property
    def token(self) -> str:
        if self.sums.token:
            return self.sums.token
        sums = self.sums.first.complete(self.basis.index)
        content = digest(sums.gram, sums.cross, sums.inner, sums.shift)
        return tokenize(content, self.basis.token, repr(self.spec.terms))

    def __add__(self, other: Reduction) -> Reduction:
        _require_alike(self, other)
        pairs = zip(self.sums.items, other.sums.items, strict=True)
        return replace(
            self,
            slices=self.slices.shared_with(other.slices),
            chosen=self.chosen if self.chosen.automatic else other.chosen,
            sums=PerSlice.call("xrbk-add", lambda: tokenize(self.token, other.token), add, pairs),
            counts=SliceCounts(*(a + b for a, b in zip(self.counts, other.counts, strict=True))),
            origins=self.origins + other.origins,
        )

    def take(self, positions: Sequence[int], slices: Slices) -> Reduction:
        counts = SliceCounts(*(part[list(positions)] for part in self.counts))
        return replace(
            self, slices=slices, sums=self.sums.take(positions), counts=counts, suspects=()
        )


class Estimation(NamedTuple):
    """How the covariance was found."""

    method: str
    estimated: bool
    covariances: Sequence[Covariance]  # one for all slices, or one for each
    converged: Sequence[bool]  # likewise
    log_likelihood: float | None  # where it is not the posterior's own
    bounds: Bounds = UNBOUNDED

    @property
    def restricted(self) -> bool:
        return Estimator("", self.method).restricted

    def covariance(self, position: int) -> Covariance:
        return self.covariances[position % len(self.covariances)]


@dataclass(frozen=True, eq=False)
class Detail:
    """What the tiles need besides their stages' parameters, which are in the covariance."""

    atlas: Atlas
    source: Source  # the observations
    positions: tuple[int, ...]  # of the fit's slices among the source's
    links: Sequence[Array]  # for each slice, rows of (chunk, stage, a tile that it has data for)
    solved: Sequence[Patches]  # the first stages of a single field

    def tiles(self, stage: int) -> int:
        """How many have data, over all slices."""
        return sum(len(np.unique(links[links[:, 1] == stage, 2])) for links in self.links)

    def take(self, positions: Sequence[int]) -> Detail:
        return replace(
            self,
            positions=tuple(self.positions[at] for at in positions),
            links=[self.links[at] for at in positions],
            solved=self.solved if len(positions) == 1 else (),
        )


@dataclass(frozen=True, eq=False)
class History:
    """What each slice holds for the other times. The lazy arrays have a block for each slice."""

    times: Array  # ascending
    courses: Array  # the slices' positions, with a row in that order for each band or member
    positions: tuple[int, ...]  # of the fit's slices among them
    empty: Array  # by position: too few observations to count
    memories: Sequence[Memories]  # for each course
    basis: BasisFunctions
    shift: Array  # of the covariates, for the slopes
    knots: da.Array  # the smooth field and its variance at the finest knots, then the slopes
    places: Places | None = None  # if they are the same at all times
    # At those places: the "residuals" from the smooth field, a "sample" of them, and for each
    # course the pattern at the "unseen" ones.
    fine: Mapping[str, da.Array] = field(default_factory=dict)

    @property
    def token(self) -> str:
        names = [each.name for each in (self.knots, *self.fine.values())]
        return tokenize(names, self.times, self.positions, repr(self.memories))

    def locate(self, positions: Sequence[int]) -> tuple[Array, Array]:
        """The course and the time of each."""
        course, rank = np.divmod(np.argsort(self.courses.ravel())[list(positions)], len(self.times))
        return course, self.times[rank]


@dataclass(frozen=True, eq=False)
class Fit:
    """The record behind `xrbk.Model`."""

    reduction: Reduction
    estimation: Estimation
    posteriors: PerSlice[Posterior | None]  # None where a slice has too few observations
    detail: Detail | None = None
    rejected: tuple[Array, ...] = ()  # with robust=True, the keys of each slice's outliers
    history: History | None = None  # with time=; all else is then of the anomalies from it

    @property
    def anomalies(self) -> Fit:
        """Without the history, on the normal scale."""
        return self.on_top_of(None, Predictive(None, UNBOUNDED))

    def on_top_of(self, history: History | None, predictive: Predictive) -> Fit:
        """As the anomalies from this history, of a variable with that transform and bounds."""
        spec = replace(self.spec, terms=replace(self.spec.terms, transform=predictive.transform))
        return replace(
            self,
            reduction=replace(self.reduction, spec=spec),
            estimation=self.estimation._replace(bounds=predictive.bounds),
            history=history,
        )

    @property
    def spec(self) -> ModelSpec:
        return self.reduction.spec

    @property
    def basis(self) -> BasisFunctions:
        return self.reduction.basis

    @property
    def slices(self) -> Slices:
        return self.reduction.slices

    @property
    def predictive(self) -> Predictive:
        return Predictive(self.spec.terms.transform, self.estimation.bounds)

    @property
    def spacings(self) -> tuple[float, ...]:
        """Of the levels that make up the map."""
        stages, spacings = self.estimation.covariances[0].stages, self.basis.spacings
        tiled = [RATIO * stage.spacing for stage in stages] + [
            stage.spacing for stage in stages[-1:]
        ]
        return (*spacings[: kept_levels(len(spacings), bool(stages))], *tiled)

    @property
    def converged(self) -> bool:
        return all(self.estimation.converged)

    @cached_property
    def log_likelihood(self) -> float:
        if self.estimation.log_likelihood is not None:
            return self.estimation.log_likelihood
        return float(sum(self.posteriors.summarise(_log_likelihood)))

    @cached_property
    def token(self) -> str:
        stages = [each.stages for each in self.estimation.covariances]
        rest = repr((stages, self.estimation.bounds, self.detail and self.detail.atlas))
        rest += self.history.token if self.history else ""
        if self.posteriors.token:
            return tokenize(self.posteriors.token, rest)
        parts = {} if self.posteriors.first is None else vars(self.posteriors.first)
        content = digest(*(np.asarray(part, float) for part in parts.values()))
        chunks = self.detail and self.detail.source.chunks
        return tokenize(content, self.basis.token, repr(self.spec.terms), rest, chunks)

    def take(self, positions: Sequence[int], slices: Slices) -> Fit:
        estimation, posteriors = self.estimation, self.posteriors.take(positions)
        history = self.history
        if len(estimation.covariances) > 1:
            estimation = estimation._replace(
                covariances=[estimation.covariances[at] for at in positions],
                converged=[estimation.converged[at] for at in positions],
            )
        if len(positions) == 1 and (posterior := posteriors.first) is not None:
            used = as_used(estimation.covariances[0], posterior)
            estimation = estimation._replace(covariances=[used])
        return Fit(
            self.reduction.take(positions, slices),
            estimation,
            posteriors,
            self.detail and self.detail.take(positions),
            tuple(self.rejected[at] for at in positions) if self.rejected else (),
            history
            and replace(history, positions=tuple(history.positions[at] for at in positions)),
        )


def _log_likelihood(posterior: Posterior | None) -> float:
    return 0.0 if posterior is None else posterior.log_likelihood


def _require_alike(one: Reduction, two: Reduction) -> None:
    def traits(reduction: Reduction) -> dict[str, Any]:
        spec, terms = reduction.spec, reduction.spec.terms
        return {
            "bases; reduce both with one basis=": reduction.basis,
            "variables; rename one if they are the same quantity": spec.name,
            "units; convert one": spec.attrs.get("units"),
            "covariates; use the same ones, and give splines the same knots=": terms.covariates,
            "trends; reduce both with one trend=": (terms.trend, terms.polish),
            "transforms; reduce both with one transform=": terms.transform,
            "time=; reduce both with one time= and step=": spec.time,
            "noise; reduce both with one error= and fine_variance=": terms.noise,
        }

    for (what, own), other in zip(traits(one).items(), traits(two).values(), strict=True):
        if own != other:
            raise ValueError(f"These statistics cannot be added: they have different {what}.")
    for name, own in one.spec.covariate_units.items():
        if units.change(own, two.spec.covariate_units.get(name, own)) != (1, 0):
            raise ValueError(
                f"These statistics cannot be added: {name!r} has other units in each. Convert one."
            )
    a, b = one.spec.frame, two.spec.frame
    if a.degrees != b.degrees or crs.Conversion.of(
        a.mapping, a.working_units, b.mapping, b.working_units
    ):
        raise ValueError(
            "These statistics cannot be added: their CRS or units differ. Reproject one."
        )
    if not one.slices.matches(two.slices):
        raise ValueError(
            f"These statistics cannot be added: their slices along {one.slices.dims} and "
            f"{two.slices.dims} differ. To pool them, squeeze or stack those dims before reduce."
        )
