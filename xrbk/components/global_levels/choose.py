"""This is the step of the global fit that chooses the basis and the splines' knots, from a sample.

The basis comes from one of four places:

    basis=                    It is used as it is.
    params=                   Their own basis is used, or its lattices are laid over the new places.
    trial fits                `choose_basis` finds the spacing and the bandwidth that pay.
    tiles hold the detail     A small basis will do, since finer levels follow.

*Tiles* are the component that solves levels too fine for one piece. Where they may follow, the
choice includes their *layout*: their spacings, and where they would lie.

Lengths are in km on the sphere, and otherwise in the coordinates' units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from xrbk._support import Array, logger, warn
from xrbk.basis.geometry import Geometry
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.blocks.progress import stage
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.extent import PlacesToCover, basis_of_params
from xrbk.components.global_levels.stretching import (
    stretch_for,
    stretched_places,
    stretched_sample,
    with_stretch,
)
from xrbk.components.global_levels.survey import (
    SMALL_SAMPLE,
    SliceSample,
    domain_of,
    error_sizes_in,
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
from xrbk.field.splines import Spline, place_all_knots
from xrbk.field.terms import Terms
from xrbk.io.reading.aligning import Target
from xrbk.linalg.threads import use_cores
from xrbk.paper.polish import median_polish

# These four were set by judgement.
# An estimator with dense matrices gets a knot for so many observations, within these ranks.
_OBSERVATIONS_PER_DENSE_KNOT = 5
_DENSE_RANK_RANGE = (30, 600)
# Tiles are laid out if the finest spacing is over so many times the distance between the data.
_ROOM_FOR_TILES = 2.5
# Data on a grid that are fewer than so many pixels apart are taken to be one pixel apart.
_FULL_GRID_PIXELS = 1.6


class Finer(Protocol):
    """This is what the choice of a basis needs of a component that adds finer levels.

    ``points`` are a sample of the ``count`` places that have data, as `Geometry.points` gives them.
    """

    def finest_spacing(self, geometry: Geometry, points: Array, count: int, apart: float) -> float:
        """Return the finest spacing worth reaching, for places that are typically so far apart."""

    def lay_out(
        self, geometry: Geometry, points: Array, count: int, spacings: tuple[float, ...]
    ) -> object:
        """Return where levels at these spacings would lie."""


def choose(
    observations: Observations,
    settings: Settings,
    target: Target | None = None,
    finer: Finer | None = None,
) -> tuple[Observations, ChosenBasis]:
    """Return the observations with their trend settled, and a basis that covers any ``target`` too.

    The data are sampled only if something is left to choose.
    """
    spec = observations.spec
    if spec.terms.trend == "median_polish":
        polish = median_polish(observations.source, spec.terms.transform, spec.spherical)
        observations = observations.with_terms(polish=polish)

    needs_knots = any(isinstance(term, Spline) and not term.knots for term in spec.terms.covariates)
    if settings.basis is None or needs_knots or settings.detail:
        observations, chosen = _choose_from_sample(observations, settings, target, finer)
    else:
        chosen = ChosenBasis(settings.basis, "the caller")
    return observations, _for_footprint(chosen, observations)


def _for_footprint(chosen: ChosenBasis, observations: Observations) -> ChosenBasis:
    """Tell the basis the width of the cells that the values are means over, or zero for points."""
    edges = [edge.values for role, edge in observations.variables.items() if role in EDGES]
    cell_width = widest_cell(chosen.basis.geometry, edges) if edges else 0.0
    if cell_width == chosen.basis.across:
        return chosen
    return chosen._replace(basis=over_cells(chosen.basis, cell_width))


def _choose_from_sample(
    observations: Observations, settings: Settings, target: Target | None, finer: Finer | None
) -> tuple[Observations, ChosenBasis]:
    """Sample the data and choose. Every slice adds to the extent, and the fullest sets the rest."""
    label = settings.label("Surveying")
    domain = domain_of(observations, settings.domain)
    fullest, places_of_slices = survey_slices(observations, label)
    target_places = None if target is None else target_outline(target)
    field_count = observations.slices.count
    if observations.spec.time:
        # The slices lean on each other, and so do not count as many.
        field_count = min(field_count, 2)
    chooser = _Chooser(
        observations.spec,
        replace(settings, domain=None),  # it may be a large dataset, and is outlined by now
        PlacesToCover(domain, observations.grid, target_places, places_of_slices),
        finer,
        field_count,
    )

    graph = Graph()
    sample_task = survey(observations, graph, fullest, _rank_to_sample_for(settings))
    if active_client() is None:
        (surveyed,) = graph.run([sample_task], label)
        with use_cores(), stage(settings.label("Choosing the basis")):
            terms, chosen = chooser(surveyed)
    else:
        # The sample holds observations, so it stays on the cluster.
        choice_task = graph.add("xrbk-plan", chooser, sample_task)
        terms, chosen = graph.run([choice_task], label)[0]

    logger.info("Chose %r, set by %s.", chosen.basis, chosen.reason)
    if chosen.capped and not (chooser.is_dense or chosen.layout or settings.time):
        warn(
            f"The basis stopped at rank {chosen.basis.rank:,}, set by {chosen.reason}, and the "
            f"data have finer detail than its spacing of {min(chosen.basis.spacings):.4g}. That "
            "detail is counted as noise. To resolve it, pass a larger max_rank= or a smaller "
            f"domain={'' if settings.footprint else ', or fit the data with detail=True'}."
        )
    return observations.with_terms(covariates=terms.covariates), chosen


def _rank_to_sample_for(settings: Settings) -> int:
    """Return the rank that sets the sample's size. Where tiles may follow, the least will do."""
    if settings.max_rank:
        return settings.max_rank
    return DEFAULT_MAX_RANK if settings.detail is False else 0


@dataclass(frozen=True, eq=False)
class _Chooser:
    """A chooser goes from a sample to a basis. It holds no observations, and can run as a task."""

    spec: ModelSpec
    settings: Settings
    to_cover: PlacesToCover
    finer: Finer | None
    field_count: int  # the independent fields that the basis will be solved for

    @property
    def is_dense(self) -> bool:
        """Whether the estimator works on dense matrices, which limits the rank."""
        return self.settings.estimator.method in MOST_RANK

    def __call__(self, surveyed: SliceSample) -> tuple[Terms, ChosenBasis]:
        """Return the terms with their splines' knots placed, and the basis."""
        summary, sample = surveyed
        spec = self.spec
        terms = spec.terms
        summary.refuse_bad(spec.labels, spec.spherical, terms.transform)

        error_sizes = None
        if terms.noise.mixed:
            # V depends on σδ², which is not known yet, so a typical error's size stands in.
            error_sizes = error_sizes_in(terms, sample)
            terms = replace(terms, noise=replace(terms.noise, held=error_sizes.typical))

        if self.settings.basis is None:
            chosen = self._basis_in_comparable_units(terms, summary.usable, sample)
        else:
            chosen = ChosenBasis(self.settings.basis, "the caller")
            if self.settings.detail:
                chosen = self._with_layout(chosen, sample.batch, summary.usable)
        terms = _with_spline_knots(terms, chosen.basis.geometry, sample)
        return terms, chosen._replace(error_sizes=error_sizes)

    def _basis_in_comparable_units(
        self, terms: Terms, usable_count: int, sample: Sample
    ) -> ChosenBasis:
        """Choose a basis, on coordinates that have been stretched if they need it."""
        settings = self.settings
        is_free = not (self.spec.spherical or self.spec.frame.mapping or settings.footprint)
        stretch = 1.0
        if settings.params_basis:
            stretch = settings.params_basis.geometry.stretch
        elif is_free and not settings.detail:
            stretch = stretch_for(sample)
        if stretch == 1:
            return self._automatic_basis(terms, usable_count, sample)

        params_basis = with_stretch(settings.params_basis, 1.0) if settings.params_basis else None
        # Tiles would be laid out in the stretched coordinates, so there are none.
        settings = replace(settings, detail=False, params_basis=params_basis)
        chooser = replace(
            self, settings=settings, to_cover=stretched_places(self.to_cover, stretch)
        )
        chosen = _Chooser._automatic_basis(
            chooser, terms, usable_count, stretched_sample(sample, stretch)
        )
        reason = f"{chosen.reason}, with {self.spec.frame.y} multiplied by {stretch:g}"
        return chosen._replace(basis=with_stretch(chosen.basis, stretch), reason=reason)

    def _automatic_basis(self, terms: Terms, usable_count: int, sample: Sample) -> ChosenBasis:
        """Choose a basis from a sample of so many usable observations.

        From here on, ``sites`` are the sample's rows inside the domain with repeats merged, and
        ``count`` estimates how many such sites all the data have.
        """
        settings = self.settings
        sites = self.to_cover.inside_domain(sample.batch)
        count = round(usable_count * sites.size / sample.batch.size)
        distinct_count = len(np.unique(sites[X] + 1j * sites[Y]))
        self._require_enough(count, distinct_count)
        merged = merged_sites(sites, self.spec.spherical)
        if merged is not None:
            count = count * merged.size // sites.size
            distinct_count = merged.size
            sites = merged
        places, extent = self.to_cover.extent(sample, distinct_count, self.spec.spherical)

        if settings.params and settings.params_basis:
            basis = basis_of_params(
                settings.params_basis, extent.with_targets, places, self.spec, self.to_cover.has_box
            )
            chosen = ChosenBasis(basis, "params=", automatic=True)
            inherits_tiles = bool(settings.params.stages) and settings.detail is None
            if settings.detail or inherits_tiles:
                return self._with_layout(chosen, sites, count)
            return chosen

        chosen = self._basis_for_data(terms, sample, sites, count, extent)
        basis = replace(chosen.basis, automatic=True)
        return chosen._replace(basis=basis, automatic=True, repeats=merged is not None)

    def _require_enough(self, count: int, distinct_count: int) -> None:
        """Refuse fewer than three observations, or any number at one place."""
        if count < 3 or distinct_count < 2:
            raise ValueError(
                f"{self.spec.name!r} has {count} usable observations"
                f"{' inside domain=' if self.to_cover.has_box else ''}"
                f"{', all at one place' if count >= 3 else ''}. Kriging needs at least 3, at "
                "different places; check the selection and the coordinates."
            )

    def _basis_for_data(
        self, terms: Terms, sample: Sample, sites: Batch, count: int, extent: Extent
    ) -> ChosenBasis:
        """Choose by trial fits, or leave the detail to tiles. Lay out any that may be of use."""
        settings = self.settings
        geometry = extent.with_targets.geometry
        max_rank = settings.max_rank
        if self.is_dense and not max_rank:
            max_rank = int(np.clip(count // _OBSERVATIONS_PER_DENSE_KNOT, *_DENSE_RANK_RANGE))
        tiles_allowed = settings.detail is not False and settings.estimator.prior == "markov"
        points = geometry.points(sites[X], sites[Y])
        density = Density.of(sites, points, count)

        chosen = None
        if not settings.detail:
            terms = _with_spline_knots(terms, geometry, sample)
            chosen = choose_basis(
                extent, sites, density, count, terms, max_rank, tiles_allowed, self.field_count
            )
        if chosen is None:
            finest = self._finest_tile_spacing(geometry, points, count, density)
            basis = basis_under_tiles(extent, finest, max_rank)
            chosen = ChosenBasis(basis, "the tiles, which hold the detail", capped=True)

        # The sample may have missed detail that the fit's residuals will show.
        has_room = min(chosen.basis.spacings) > _ROOM_FOR_TILES * density.in_all_data
        if settings.detail or (tiles_allowed and (chosen.capped or has_room)):
            return self._with_layout(chosen, sites, count, density)
        return chosen

    def _finest_tile_spacing(
        self, geometry: Geometry, points: Array, count: int, density: Density
    ) -> float:
        """Return the spacing that ``detail=`` gives, or else the one that suits the data."""
        if isinstance(self.settings.detail, float):
            return self.settings.detail
        assert self.finer
        apart = density.in_all_data
        grid = self.to_cover.grid
        pixel = grid.pixel(self.spec.spherical) if grid else None
        if pixel and apart < _FULL_GRID_PIXELS * pixel:
            apart = pixel
        return self.finer.finest_spacing(geometry, points, count, apart)

    def _with_layout(
        self, chosen: ChosenBasis, sites: Batch, count: int, density: Density | None = None
    ) -> ChosenBasis:
        """Add the tiles' layout, at the spacings of ``params=`` or down to the finest one."""
        geometry = chosen.basis.geometry
        params = self.settings.params
        points = geometry.points(sites[X], sites[Y])
        if params and params.stages and not isinstance(self.settings.detail, float):
            spacings = tuple(tile_stage.spacing for tile_stage in params.stages)
        else:
            if density is None:
                density = Density.of(sites, points, count)
            finest = self._finest_tile_spacing(geometry, points, count, density)
            spacings = spacings_between(min(chosen.basis.spacings), finest)
        assert self.finer
        return chosen._replace(layout=self.finer.lay_out(geometry, points, count, spacings))


def _with_spline_knots(terms: Terms, geometry: Geometry, sample: Sample) -> Terms:
    """Return the terms with every spline's knots placed, by weighted regression on a sample."""
    splines = [term for term in terms.covariates if isinstance(term, Spline)]
    if not splines:
        return terms
    # The rows with the lowest lots are a random sample of the sample.
    batch = sample.batch.subset(np.argsort(sample.lots)[:SMALL_SAMPLE])
    linear_covariates = tuple(term for term in terms.covariates if isinstance(term, str))
    columns = replace(terms, covariates=linear_covariates).columns(geometry, batch, response=True)
    linear_design = columns[:-1]
    response = columns[-1]
    variance = terms.noise.variance(batch)
    weight = np.ones(batch.size) if variance is None else 1 / variance
    spline_inputs = [terms.covariate(geometry, batch, spline.name) for spline in splines]
    placed = iter(place_all_knots(splines, spline_inputs, linear_design, response, weight))
    covariates = tuple(term if isinstance(term, str) else next(placed) for term in terms.covariates)
    return replace(terms, covariates=covariates)
