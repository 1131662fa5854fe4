"""The automatic choice of a basis: its finest knot spacing and its bandwidth.

The *bandwidth* is a basis function's radius in knot spacings, and the *rank* is the number of
knots. Finer knots and wider functions both cost more, and are taken only where they pay:

1. Start at the finest spacing that the data's density calls for, and that a limit on rank allows.
2. Widen the bandwidth for as long as the likelihood gains enough.
3. Double the spacing for as long as the likelihood loses little.
4. For a small network with close pairs of stations, try much finer knots, which those can inform.

The likelihoods come from cheap fits on a few windows of a sample; see `trial_fits`. Where one solve
cannot hold the data's detail, *tiles* can: small overlapping solves on the residuals, in *stages*
of ever finer knots. The basis is then a small one beneath them. docs/basis.md has the user's view.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array, require_memory
from xrbk.basis.footprint import bounding_box
from xrbk.basis.functions import LEVEL_RATIO, BasisFunctions, bytes_to_fit
from xrbk.basis.lattices import lattice
from xrbk.basis.regions import Region
from xrbk.estimators.basis_size import Extent, basis_within, rank_for, spacing_for
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.trial_fits import Trials, Windows, with_levels
from xrbk.estimators.two_part_noise import ErrorSizes
from xrbk.field.batch import Batch, X, Y
from xrbk.field.priors import RANGE
from xrbk.field.terms import Terms

# All the constants of this module were set by judgement.

DEFAULT_MAX_RANK = 250_000  # without tiles
_QUICK_RANK = 64_000  # fits in seconds; beyond it tiles take over, where they are allowed
_RANK_UNDER_TILES = 12_000
_MIN_RANK = 600
# Ranks that are not worth lowering, since a few windows can miss what finer knots gain elsewhere.
_SMALL_RANK = 4_000
_SMALL_IF_SPARSE = 20_000  # for one field with fewer observations than knots
_RANK_SLACK = 1.1  # a rank this near its limit is trimmed without comment

# In distances between neighbouring observations. It gives each of them one or two knots.
_WANTED_SPACING = 0.85
# In wanted spacings: a basis this coarse nearly resolves the data, and one that coarse clearly not.
_NEARLY_ENOUGH = 2.5
_CLEARLY_TOO_COARSE = 4
_OBSERVATIONS_PER_KNOT = 4  # without tiles, so many justify a rank above the quick one
_MIN_FILLED_SHARE = 0.25  # of the region; in an emptier one, tiles waste fewer knots
_NEIGHBOURS = 12  # that measure the data's density around a point
_DENSITY_PROBES = 50_000

_BANDWIDTHS = (1.25, 1.5, 2.0)  # each doubles the work; wider ones ripple less on smooth fields
# Between sparse data a narrow one would show the lattice in the standard error.
_SPARSE_BANDWIDTHS = (1.45, 2.0)
_USUAL_BANDWIDTH = 1.5

# The gain in log-likelihood that justifies a dearer basis. It is for each observation, where it is
# about half a percent of the error, or for each knot if those are fewer.
_WORTHWHILE_GAIN = 0.005
# Each field pays for the basis again. From so many on, it must gain so many times more.
_MANY_FIELDS = 24
_GAIN_FACTOR_FOR_MANY = 3.0

# A network has close pairs if a quarter of its places are within so many spacings of another.
# For places at random that is 0.35.
_CLOSE_PAIRS = 0.25
_SHORT_RANGE = 1.5  # in spacings: a finest level with no longer range is held back by its lattice
_REFINED_RANK = 16_000


class ChosenBasis(NamedTuple):
    """A basis, with what was learnt of the data while it was chosen."""

    basis: BasisFunctions
    reason: str  # what set its finest spacing, in words for the user
    start: Array | None = None  # the trial fits' parameters, to start the full search from
    scale: float | None = None  # their noise variance σ²
    capped: bool = False  # the data have finer detail than the basis holds
    error_sizes: ErrorSizes | None = None  # of known errors, if they call for a search of σδ²
    automatic: bool = False  # not the user's, so the model may add pooling and local variance
    repeats: bool = False  # several observations share a site
    layout: object = None  # where tiles would lie, if they may follow


class Density(NamedTuple):
    """How closely the data lie: the side of the square that a typical place has to itself."""

    tree: cKDTree  # of the sample's distinct places
    in_sample: float
    in_all_data: float  # estimated from the sample's share of them

    @classmethod
    def of(cls, sample: Batch, points: Array, count: int) -> Density:
        """Measure a sample of ``count`` observations, whose Cartesian positions are ``points``."""
        _, distinct = np.unique(sample[X] + 1j * sample[Y], return_index=True)
        tree = cKDTree(points[distinct], balanced_tree=False)
        in_sample = _data_spacing(tree)
        return cls(tree, in_sample, in_sample * math.sqrt(sample.size / count))


class _Spacing(NamedTuple):
    """A finest knot spacing. The other two fields are those of `ChosenBasis`."""

    spacing: float
    reason: str
    capped: bool


def choose_basis(
    extent: Extent,
    sample: Batch,
    density: Density,
    count: int,
    terms: Terms,
    max_rank: int | None,
    tiles: bool,
    fields: int,
) -> ChosenBasis | None:
    """Choose a basis over the extent, from a ``sample`` of one field's ``count`` observations.

    The basis will be solved for so many independent ``fields``. The result is None if ``tiles`` are
    allowed and would serve better; `basis_under_tiles` then gives the basis.
    """
    region = extent.data
    rank_limit = max_rank or DEFAULT_MAX_RANK
    finest = _finest_spacing(region, sample, density, count, max_rank, tiles)
    finest_rank = min(extent.rank(finest.spacing), rank_limit)
    remedy = f"Pass a max_rank= below {rank_limit}."
    require_memory(bytes_to_fit(finest_rank, _BANDWIDTHS[0]), finest_rank, remedy)

    many_fields = fields >= _MANY_FIELDS
    sparse = not many_fields and count < rank_for(region, finest.spacing) < _QUICK_RANK / 2
    worthwhile_gain = _WORTHWHILE_GAIN * (_GAIN_FACTOR_FOR_MANY if many_fields else 1.0)
    points = region.geometry.points(sample[X], sample[Y])
    windows = Trials(region, sample, points, terms, worthwhile_gain).windows(finest.spacing)

    bandwidths = _SPARSE_BANDWIDTHS if sparse else _BANDWIDTHS
    fit = windows.fit(finest.spacing, bandwidths[0], None)
    if finest.capped and tiles:
        # If the finest knots allowed still gain on coarser ones, finer ones should gain more.
        coarser_fit = windows.fit(2 * finest.spacing, bandwidths[0], fit)
        if windows.prefers(fit, coarser_fit):
            return None

    affordable = _affordable(bandwidths, finest_rank, rank_limit)
    bandwidth, fit = _widen(windows, finest.spacing, affordable, fit)
    small_rank = _SMALL_IF_SPARSE if sparse and fields == 1 else _SMALL_RANK
    (spacing, reason, capped), fit = _coarsen(windows, finest, bandwidth, fit, small_rank)
    if sparse and fields == 1 and fit is not None:
        most_rank = min(rank_limit, _QUICK_RANK)
        refined = _refine(windows, extent, density, spacing, bandwidth, fit, most_rank)
        if refined:
            spacing, fit = refined
            reason = "the likelihood, which close pairs of observations raised"

    rank = extent.rank(spacing)
    over_limit = rank > _RANK_SLACK * rank_limit
    # Tiles spend no knots on the part of a target that is far from dense data.
    rank_over_data = rank_for(region, spacing)
    many_idle_knots = count > rank_over_data and rank > rank_over_data + _RANK_UNDER_TILES
    if tiles and (over_limit or many_idle_knots):
        return None
    if over_limit:
        reason = f"max_rank={rank_limit}"
        capped = True

    basis = basis_within(rank_limit, extent, spacing, bandwidth)
    if fit is None or fit.shape is None:
        return ChosenBasis(basis, reason, capped=capped)
    return ChosenBasis(basis, reason, with_levels(fit.shape, len(basis.levels)), fit.scale, capped)


def basis_under_tiles(extent: Extent, finest: float, max_rank: int | None) -> BasisFunctions:
    """Return a small basis for tiles to build on, whose last stage has the spacing ``finest``.

    Where it can, its finest level has the spacing of the first stage's coarse level.
    """
    rank_over_data = min(max_rank or _RANK_UNDER_TILES, _RANK_UNDER_TILES)
    min_spacing = spacing_for(extent.data, rank_over_data)
    first_stage = spacings_between(min_spacing, finest)[0]
    spacing = max(LEVEL_RATIO * first_stage, min_spacing)
    if rank_for(extent.data, spacing) <= _MIN_RANK / 2:
        spacing = min_spacing

    # A target that reaches far beyond the data needs more knots at the same spacing.
    rank_limit = _RANK_UNDER_TILES if extent.data is extent.with_targets else DEFAULT_MAX_RANK // 2
    if max_rank:
        rank_limit = min(max_rank, rank_limit)
    return basis_within(rank_limit, extent, spacing, _USUAL_BANDWIDTH)


def spacings_between(coarsest: float, finest: float) -> tuple[float, ...]:
    """Return the spacing of each stage of tiles, from coarse to fine, ending at ``finest``.

    Each stage also has a level `LEVEL_RATIO` times as coarse. Stages are added until that of the
    first can replace the basis's finest level, whose spacing is ``coarsest``.
    """
    spacings = [finest]
    while LEVEL_RATIO * spacings[0] < 0.9 * coarsest:
        spacings.insert(0, LEVEL_RATIO * spacings[0])
    return tuple(spacings)


def _finest_spacing(
    region: Region, sample: Batch, density: Density, count: int, max_rank: int | None, tiles: bool
) -> _Spacing:
    """Return the finest spacing to try: the first step of the module's method."""
    wanted = min(_WANTED_SPACING * density.in_all_data, spacing_for(region, _MIN_RANK))

    # Where wide gaps decide the error, a quick basis does as well as one that resolves the data.
    quick_rank = _QUICK_RANK if tiles else max(_QUICK_RANK, count // _OBSERVATIONS_PER_KNOT)
    quick = spacing_for(region, quick_rank)
    quick_saves_time = max_rank is None and quick_rank < DEFAULT_MAX_RANK and wanted < quick
    nearly_resolves = quick < _NEARLY_ENOUGH * wanted
    fills_region = count * density.in_all_data**2 > _MIN_FILLED_SHARE * region.area
    tiles_are_better = tiles and not (nearly_resolves and fills_region)
    if quick_saves_time and not tiles_are_better and _has_wide_gaps(region, sample, density, quick):
        capped = quick > _CLEARLY_TOO_COARSE * wanted
        return _Spacing(quick, "wide gaps between the data", capped)

    default_limit = _QUICK_RANK if tiles else DEFAULT_MAX_RANK
    rank_limit = max_rank or default_limit
    finest_allowed = spacing_for(region, rank_limit)
    if wanted < finest_allowed:
        return _Spacing(finest_allowed, f"max_rank={rank_limit}", capped=True)
    return _Spacing(wanted, "the density of the data", capped=False)


def _affordable(bandwidths: Sequence[float], rank: float, rank_limit: int) -> list[float]:
    """Return the first bandwidth, and the others that fit in the largest basis's memory."""
    budget = 1.05 * bytes_to_fit(max(rank_limit, DEFAULT_MAX_RANK), _USUAL_BANDWIDTH)
    narrowest, *wider = bandwidths
    return [narrowest, *(option for option in wider if bytes_to_fit(rank, option) <= budget)]


def _widen(
    windows: Windows, spacing: float, bandwidths: Sequence[float], fit: Estimate | None
) -> tuple[float, Estimate | None]:
    """Return the last of the rising bandwidths that pays, and its fit, given that of the first."""
    bandwidth = bandwidths[0]
    for wider in bandwidths[1:]:
        wider_fit = windows.fit(spacing, wider, fit)
        if not windows.prefers(wider_fit, fit):
            break
        bandwidth = wider
        fit = wider_fit
    return bandwidth, fit


def _coarsen(
    windows: Windows, finest: _Spacing, bandwidth: float, fit: Estimate | None, small_rank: int
) -> tuple[_Spacing, Estimate | None]:
    """Double the spacing until the likelihood suffers or the rank is small, and return its fit too.

    ``fit`` is that of the ``finest`` spacing. If that was capped, it is compared with a coarser one
    even at a small rank, to learn whether the data really have finer detail.
    """
    trials = windows.trials
    spacing, reason, capped = finest
    while capped or rank_for(trials.region, spacing) > small_rank:
        coarser_fit = windows.fit(2 * spacing, bandwidth, fit)
        if windows.prefers(fit, coarser_fit):
            break
        capped = False
        if rank_for(trials.region, spacing) > small_rank:
            spacing = 2 * spacing
            reason = "the likelihood, which finer knots did not raise"
            # The windows grow with the spacing, so the fit is repeated on the new ones.
            windows = trials.windows(spacing)
            fit = windows.fit(spacing, bandwidth, coarser_fit)
    return _Spacing(spacing, reason, capped), fit


def _refine(
    windows: Windows,
    extent: Extent,
    density: Density,
    spacing: float,
    bandwidth: float,
    fit: Estimate,
    most_rank: int,
) -> tuple[float, Estimate] | None:
    """Return a much finer spacing and its fit, if close pairs show detail that the knots miss."""
    assert fit.shape is not None
    to_nearest, _ = density.tree.query(density.tree.data, k=[2])
    has_close_pairs = np.quantile(to_nearest, 0.25) < _CLOSE_PAIRS * spacing
    is_held_back = np.exp(fit.shape[-1, RANGE]) < _SHORT_RANGE
    finer = max(spacing / LEVEL_RATIO, spacing_for(extent.data, _REFINED_RANK))
    is_affordable = finer < spacing / 2 and extent.rank(finer) < most_rank
    if not (has_close_pairs and is_held_back and is_affordable):
        return None
    finer_fit = windows.fit(finer, bandwidth, fit)
    # The range at its limit is evidence already, so any gain will do.
    if finer_fit is None or finer_fit.deviance >= fit.deviance:
        return None
    return finer, finer_fit


def _data_spacing(tree: cKDTree) -> float:
    """Return the side of the square that a typical one of the tree's points has to itself.

    With an area A for each point, the disc out to the k-th neighbour has an area of about kA.
    """
    neighbours = min(_NEIGHBOURS, tree.n - 1)
    if neighbours < 1:
        return 0.0
    probes = tree.data[:: tree.n // _DENSITY_PROBES + 1]
    distances, _ = tree.query(probes, k=neighbours + 1)
    distances = distances[:, 1:]  # the nearest is the probe itself
    sum_of_k = neighbours * (neighbours + 1) / 2
    areas = np.pi * (distances**2).sum(axis=1) / sum_of_k
    return float(np.sqrt(np.median(areas)))


def _has_wide_gaps(region: Region, sample: Batch, density: Density, spacing: float) -> bool:
    """Say whether the error in the gaps comes from distance to the data, not from missing detail.

    Points in the gaps are probed. The answer is yes if most of their total distance to the data
    lies beyond the first knot ``spacing``. The three factors below were set by judgement.
    """
    probe_spacing = 1.37 * spacing
    gap_begins = 0.7 * density.in_sample  # about half the diagonal of one place's square
    gap_ends = 20 * spacing  # farther out is not a gap, but outside the data

    box = bounding_box(np.column_stack([sample[X], sample[Y]]), region.geometry.spherical)
    probes, _ = lattice(region, probe_spacing, margin=0.1)
    in_box = box.distance(box.geometry.points(*region.geometry.coordinates(probes))) == 0
    distances, _ = density.tree.query(probes[in_box], distance_upper_bound=gap_ends)
    in_gaps = distances[(distances > gap_begins) & np.isfinite(distances)]
    return bool(in_gaps.sum() > 2 * np.minimum(in_gaps, spacing).sum())
