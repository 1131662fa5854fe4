"""What a sample of the data decides: the basis, and the splines' knots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xrbk._support import Array, logger, warn
from xrbk.basis.footprint import bounding_box, footprint
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import Rectangle, Region, Widened
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.blocks.progress import stage
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.survey import (
    OUTLINE,
    SliceSample,
    domain_of,
    sizes_of,
    survey,
    survey_slices,
    target_outline,
)
from xrbk.estimators.automatic_basis import (
    DEFAULT_MAX_RANK,
    ChosenBasis,
    Density,
    basis_under_tiles,
    choose_basis,
    spacings_between,
)
from xrbk.estimators.basis_size import Extent
from xrbk.estimators.sites import merged_sites
from xrbk.field.batch import EDGES, Batch, X, Y
from xrbk.field.dense import MOST_RANK
from xrbk.field.footprints import over_cells, widest_cell
from xrbk.field.sample import Sample
from xrbk.field.splines import Spline, place_all
from xrbk.field.terms import Terms
from xrbk.io.reading.aligning import Target
from xrbk.io.reading.grid import RegularGrid
from xrbk.linalg.threads import use_cores
from xrbk.paper.polish import median_polish

_DATA_FOR_A_DENSE_KNOT, _DENSE_RANKS = 5, (30, 600)  # for the estimators with dense matrices
_ROOM_FOR_FINER = 2.5  # the finest spacing over the data's, from which finer levels are tried
_MOSTLY_FULL = 1.6  # the data's spacing in pixels, up to which the pixel sets the finest spacing
_CORNER = 0.25  # data on less of a grid's area do not ask for a basis over all of it
_NEARLY_ALL = 0.9  # data on more of the region decide the model for all of it


class Finer(Protocol):
    """What the choice of a basis needs of a component that adds finer levels.

    ``points`` are a sample of the ``count`` places that have data.
    """

    def finest_spacing(self, geometry: Geometry, points: Array, count: int, apart: float) -> float:
        """The spacing worth reaching, for places so far ``apart``."""

    def lay_out(
        self, geometry: Geometry, points: Array, count: int, spacings: tuple[float, ...]
    ) -> object:
        """Where levels at these spacings would lie."""


def choose(
    observations: Observations,
    settings: Settings,
    target: Target | None = None,
    finer: Finer | None = None,
) -> tuple[Observations, ChosenBasis]:
    """Read the data once if the basis or some spline's knots are still to be chosen."""
    observations, chosen = _choose(observations, settings, target, finer)
    edges = [each.values for role, each in observations.variables.items() if role in EDGES]
    across = widest_cell(chosen.basis.geometry, edges) if edges else 0.0
    if across != chosen.basis.across:
        chosen = chosen._replace(basis=over_cells(chosen.basis, across))
    return observations, chosen


def _choose(
    observations: Observations, settings: Settings, target: Target | None, finer: Finer | None
) -> tuple[Observations, ChosenBasis]:
    spec, label = observations.spec, settings.label("Surveying")
    if spec.terms.trend == "median_polish":
        polish = median_polish(observations.source, spec.terms.transform, spec.spherical)
        observations = observations.with_terms(polish=polish)
    unplaced = any(isinstance(t, Spline) and not t.knots for t in spec.terms.covariates)
    if settings.basis is not None and not unplaced and not settings.detail:
        return observations, ChosenBasis(settings.basis, "the caller")

    domain = domain_of(observations, settings.domain)
    # Every slice has a say in the extent, and the fullest decides the rest.
    fullest, other_slices = survey_slices(observations, label)
    chooser = _Chooser(
        observations.spec,
        replace(settings, domain=None),
        domain,
        observations.grid,
        None if target is None else target_outline(target),
        other_slices,
        finer,
        min(observations.slices.count, 2) if spec.time else observations.slices.count,
    )
    graph = Graph()
    surveyed = survey(
        observations,
        graph,
        fullest,
        settings.max_rank or DEFAULT_MAX_RANK * (settings.detail is False),
    )
    if active_client() is None:
        (sampled,) = graph.run([surveyed], label)
        with use_cores(), stage(settings.label("Choosing the basis")):
            terms, chosen = chooser(sampled)
    else:
        # The sample holds observations, so it stays on the cluster.
        terms, chosen = graph.run([graph.add("xrbk-plan", chooser, surveyed)], label)[0]
    logger.info("Chose %r, set by %s.", chosen.basis, chosen.reason)
    if chosen.capped and not chooser.dense and not (chosen.layout or settings.time):
        warn(
            f"The basis stopped at rank {chosen.basis.rank:,}, set by {chosen.reason}, and the "
            f"data have finer detail than its spacing of {min(chosen.basis.spacings):.4g}. That "
            "detail is counted as noise. To resolve it, pass a larger max_rank= or a smaller "
            f"domain={'' if settings.footprint else ', or fit the data with detail=True'}."
        )
    return observations.with_terms(covariates=terms.covariates), chosen


@dataclass(frozen=True, eq=False)
class _Chooser:
    """Chooses the basis from a sample.

    Its arrays are further places that the basis should cover.
    """

    spec: ModelSpec
    settings: Settings
    domain: Rectangle | Array | None
    grid: RegularGrid | None
    target: Array | None
    other_slices: Array | None
    finer: Finer | None
    fields: int  # with time=, the slices lean on each other, and do not count as many

    @property
    def dense(self) -> bool:
        return self.settings.estimator.method in MOST_RANK

    def __call__(self, surveyed: SliceSample) -> tuple[Terms, ChosenBasis]:
        (summary, drawn), spec, settings = surveyed, self.spec, self.settings
        summary.refuse_bad(spec.labels, spec.spherical, spec.terms.transform)
        terms, sample, sizes = spec.terms, drawn.batch, None
        if terms.noise.mixed:
            sizes = sizes_of(terms, drawn)
            terms = replace(terms, noise=replace(terms.noise, held=sizes.typical))
        if settings.basis is not None:
            geometry, chosen = settings.basis.geometry, ChosenBasis(settings.basis, "the caller")
            if settings.detail:
                chosen = self._with_layout(chosen, sample, summary.usable)
        else:
            chosen = self._automatic(terms, summary.usable, drawn)
            geometry = chosen.basis.geometry
        return _with_knots(terms, geometry, drawn), chosen._replace(error_sizes=sizes)

    def _automatic(self, terms: Terms, usable: int, drawn: Sample) -> ChosenBasis:
        spec, settings, sample = self.spec, self.settings, drawn.batch
        if isinstance(self.domain, Rectangle):
            geometry = self.domain.geometry
            sample = sample.subset(
                self.domain.distance(geometry.points(sample[X], sample[Y])) < 1e-9
            )
        count = round(usable * sample.size / drawn.batch.size)
        distinct = len(np.unique(sample[X] + 1j * sample[Y]))
        if count < 3 or distinct < 2:
            raise ValueError(
                f"{spec.name!r} has {count} usable observations"
                f"{' inside domain=' if isinstance(self.domain, Rectangle) else ''}"
                f"{', all at one place' if count >= 3 else ''}. Kriging needs at least 3, at "
                "different places; check the selection and the coordinates."
            )
        if sites := merged_sites(sample, spec.spherical):
            sample, count, distinct = sites, count * sites.size // sample.size, sites.size
        places, extent = self._extent(drawn, distinct)
        region = extent.whole
        if settings.params and settings.params_basis:
            basis = self._like(settings.params_basis, region, places)
            chosen = ChosenBasis(basis, "params=", automatic=True)
            tiles = settings.detail or (settings.params.stages and settings.detail is None)
            return self._with_layout(chosen, sample, count) if tiles else chosen

        estimator, limit = settings.estimator, settings.max_rank
        if self.dense:
            limit = limit or int(np.clip(count // _DATA_FOR_A_DENSE_KNOT, *_DENSE_RANKS))
        tiles = settings.detail is not False and estimator.prior == "markov"
        points = region.geometry.points(sample[X], sample[Y])
        density, found = Density.of(sample, points, count), None
        if not settings.detail:
            terms = _with_knots(terms, region.geometry, drawn)
            found = choose_basis(extent, sample, density, count, terms, limit, tiles, self.fields)
        if found is None:
            basis = basis_under_tiles(
                extent, self._finest(region.geometry, points, count, density), limit
            )
            found = ChosenBasis(basis, "the tiles, which hold the detail", capped=True)
        found = found._replace(automatic=True, repeats=sites is not None)
        # The sample may have missed detail that the fit's residuals will show.
        room = min(found.basis.spacings) > _ROOM_FOR_FINER * density.apart
        if settings.detail or (tiles and (found.capped or room)):
            return self._with_layout(found, sample, count, density)
        return found

    def _finest(self, geometry: Geometry, points: Array, count: int, density: Density) -> float:
        if isinstance(self.settings.detail, float):
            return self.settings.detail
        assert self.finer
        pixel = self.grid.pixel(self.spec.spherical) if self.grid else None
        apart = pixel if pixel and density.apart < _MOSTLY_FULL * pixel else density.apart
        return self.finer.finest_spacing(geometry, points, count, apart)

    def _with_layout(
        self, chosen: ChosenBasis, sample: Batch, count: int, density: Density | None = None
    ) -> ChosenBasis:
        geometry, params = chosen.basis.geometry, self.settings.params
        points = geometry.points(sample[X], sample[Y])
        if params and params.stages and not isinstance(self.settings.detail, float):
            spacings = tuple(stage.spacing for stage in params.stages)
        else:
            finest = self._finest(
                geometry, points, count, density or Density.of(sample, points, count)
            )
            spacings = spacings_between(min(chosen.basis.spacings), finest)
        assert self.finer
        return chosen._replace(layout=self.finer.lay_out(geometry, points, count, spacings))

    def _extent(self, drawn: Sample, distinct: int) -> tuple[Array, Extent]:
        """All the places to cover, and the regions that they make."""
        spherical = self.spec.spherical
        own = np.vstack([each for each in (drawn.places, self.other_slices) if each is not None])
        more = [each for each in (self.target, self.domain) if isinstance(each, np.ndarray)]
        if self.grid is not None:
            # A grid's own gaps are what people predict, unless the data fill only a corner.
            grid = self.grid.outline()
            areas = [bounding_box(each, spherical).area for each in (own, grid)]
            if areas[0] >= _CORNER * areas[1]:
                own = np.vstack([own, grid])
                more = [each for each in more if not np.array_equal(each, grid)]
        places = np.vstack([own, *more])
        if isinstance(self.domain, Rectangle):
            return places, Extent(self.domain, self.domain)
        whole = footprint(places, distinct, spherical)
        inner = footprint(own, distinct, spherical) if more else whole
        if inner.area > _NEARLY_ALL * whole.area:
            return places, Extent(whole, whole)
        return places, Extent(inner, Widened(inner, whole))

    def _like(self, basis: BasisFunctions, region: Region, places: Array) -> BasisFunctions:
        """The parameters' own basis if it covers the places, or else its lattices over them."""
        if basis.geometry.spherical != self.spec.spherical:
            name = basis.geometry.name
            raise ValueError(f"params= were fitted on the {name}. Pass geometry={name!r}.")
        some = np.vstack(
            [
                places[:: len(places) // OUTLINE + 1],
                places[places.argmin(0)],
                places[places.argmax(0)],
            ]
        )
        covered = basis.index.design(*some.T)[1].all()
        if not basis.on_lattices or (covered and not isinstance(self.domain, Rectangle)):
            return basis
        return BasisFunctions.over(
            region, min(basis.spacings), len(basis.spacings), basis.bandwidth, basis.normalize
        )


def _with_knots(terms: Terms, geometry: Geometry, drawn: Sample) -> Terms:
    splines = [term for term in terms.covariates if isinstance(term, Spline)]
    if not splines:
        return terms
    sample = drawn.batch.subset(np.argsort(drawn.lots)[:OUTLINE])
    plain = replace(terms, covariates=tuple(t for t in terms.covariates if isinstance(t, str)))
    columns = plain.columns(geometry, sample, response=True)
    variance = terms.noise.variance(sample)
    values = [terms.covariate(geometry, sample, spline.name) for spline in splines]
    weight = np.ones(sample.size) if variance is None else 1 / variance
    placed = iter(place_all(splines, values, columns[:-1], columns[-1], weight))
    return replace(
        terms, covariates=tuple(t if isinstance(t, str) else next(placed) for t in terms.covariates)
    )
