"""The automatic basis: the finest spacing and widest bandwidth that pay, judged on windows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import cKDTree

from xrbk._support import Array, logger, require_memory
from xrbk.basis.footprint import bounding_box
from xrbk.basis.functions import LEVEL_RATIO, BasisFunctions, bytes_to_fit, expected_rank
from xrbk.basis.lattices import KNOT_AREA, lattice
from xrbk.basis.regions import Discs, Rectangle, Region
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.maximum import AUTOMATIC_LIMITS, Objective, maximize
from xrbk.estimators.two_part_noise import ErrorSizes
from xrbk.field.batch import Batch, X, Y
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData, System
from xrbk.field.terms import Terms

DEFAULT_MAX_RANK = 250_000
_QUICK_RANK = 64_000  # fits in seconds
_NEARLY_ENOUGH = 2.5  # times the spacing wanted
_UNDER_TILES = 12_000
# Ranks that are not worth lowering. A few windows can miss what finer knots gain elsewhere.
_SMALL_RANK, _SMALL_IF_SPARSE = 4_000, 20_000
_MANY_FIELDS, _DEARER_FOR_MANY = 24, 3.0  # from so many, a dearer basis must gain so much more
_LEAST_RANK = 600
_COARSEST_RANK = 500
_BANDWIDTHS = (1.25, 1.5, 2.0)  # each doubles the work; the wider ripple less on smooth fields
# Between sparse data a narrow one would show the lattice in the standard error.
_SPARSE_BANDWIDTHS = (1.45, 2.0)
_WINDOWS, _KNOTS_IN_WINDOW = 5, 600
# In log-likelihood for each observation, which is about half a percent of the error; or for each
# knot, where those are fewer.
_WORTHWHILE_GAIN = 0.005


class ChosenBasis(NamedTuple):
    basis: BasisFunctions
    reason: str  # what set its finest spacing
    start: Array | None = None  # a shape from the windows
    scale: float | None = None  # σ² there
    capped: bool = False  # the data have finer detail
    error_sizes: ErrorSizes | None = None  # with two-part noise, if the data were sampled
    automatic: bool = False  # so the model is free to improve on the textbook's
    repeats: bool = False  # rows repeat places
    layout: object = None  # where finer levels may follow, as their component laid them out


class Density(NamedTuple):
    """Of the sample's distinct places."""

    tree: cKDTree
    in_sample: float  # the side of the area that a typical one has to itself
    apart: float  # the same in all the data

    @classmethod
    def of(cls, sample: Batch, points: Array, count: int) -> Density:
        distinct = np.unique(sample[X] + 1j * sample[Y], return_index=True)[1]
        tree = cKDTree(points[distinct], balanced_tree=False)
        in_sample = _data_spacing(tree)
        return cls(tree, in_sample, in_sample * math.sqrt(sample.size / count))


class Extent(NamedTuple):
    """The data's own region decides the model, so that a wider target only adds knots."""

    own: Region
    whole: Region

    def levels(self, spacing: float) -> int:
        return _levels(self.own, spacing)

    def rank(self, spacing: float) -> float:
        return expected_rank(self.whole, spacing, self.levels(spacing))


def basis_under_tiles(extent: Extent, finest: float, max_rank: int | None) -> BasisFunctions:
    """A small one, whose finest level is that with which the tiles begin."""
    least = spacing_for(extent.own, min(max_rank or _UNDER_TILES, _UNDER_TILES))
    spacing = max(LEVEL_RATIO * spacings_between(least, finest)[0], least)
    spacing = spacing if _rank(extent.own, spacing) > _LEAST_RANK / 2 else least
    limit = _UNDER_TILES if extent.own is extent.whole else DEFAULT_MAX_RANK // 2
    return _within(min(max_rank or limit, limit), extent, spacing, _BANDWIDTHS[1])


def _within(limit: int, extent: Extent, spacing: float, bandwidth: float) -> BasisFunctions:
    if extent.rank(spacing) > 2 * limit:
        extent, spacing = Extent(extent.whole, extent.whole), spacing_for(extent.whole, limit)
    basis = BasisFunctions.over(extent.whole, spacing, extent.levels(spacing), bandwidth)
    while basis.rank > limit:
        spacing *= 1.01 * math.sqrt(basis.rank / limit)
        basis = BasisFunctions.over(extent.whole, spacing, extent.levels(spacing), bandwidth)
    return basis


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
    """Choose a basis over the extent from a ``sample`` of the ``count`` observations.

    None if ``tiles`` are allowed, and the data have more detail than one quick solve can hold.
    It will be solved for so many independent ``fields``, and what it costs counts for each.
    """
    region, limit = extent.own, max_rank or DEFAULT_MAX_RANK
    points = region.geometry.points(sample[X], sample[Y])
    spacing, reason, capped = _finest(region, sample, density, count, max_rank, tiles)
    rank = min(extent.rank(spacing), limit)
    require_memory(bytes_to_fit(rank, _BANDWIDTHS[0]), rank, f"Pass a max_rank= below {limit}.")

    many = fields >= _MANY_FIELDS
    trials = _Trials(region, sample, points, terms, _DEARER_FOR_MANY if many else 1.0)
    windows = trials.windows(spacing)
    sparse = count < _rank(region, spacing) < _QUICK_RANK / 2 and not many
    small = _SMALL_IF_SPARSE if sparse and fields == 1 else _SMALL_RANK
    bandwidth, *wider_ones = _SPARSE_BANDWIDTHS if sparse else _BANDWIDTHS
    best = windows.fit(spacing, bandwidth, None)
    if capped and tiles and windows.prefers(best, windows.fit(2 * spacing, bandwidth, best)):
        return None
    for wider in wider_ones:
        if bytes_to_fit(rank, wider) > 1.05 * bytes_to_fit(max(limit, DEFAULT_MAX_RANK), 1.5):
            break
        trial = windows.fit(spacing, wider, best)
        if not windows.prefers(trial, best):
            break
        bandwidth, best = wider, trial
    while capped or _rank(region, spacing) > small:
        coarser = windows.fit(2 * spacing, bandwidth, best)
        if windows.prefers(best, coarser):
            break
        capped = False
        if _rank(region, spacing) > small:
            spacing, reason = 2 * spacing, "the likelihood, which finer knots did not raise"
            windows = trials.windows(spacing)
            best = windows.fit(spacing, bandwidth, coarser)

    rank, own = extent.rank(spacing), _rank(region, spacing)
    # Tiles spend no knots on the part of a target that is far from dense data.
    if tiles and (rank > 1.1 * limit or (count > own and rank > own + _UNDER_TILES)):
        return None
    if rank > 1.1 * limit:
        reason, capped = f"max_rank={limit}", True
    basis = _within(limit, extent, spacing, bandwidth)
    if best is None or best.shape is None:
        return ChosenBasis(basis, reason, capped=capped)
    return ChosenBasis(basis, reason, _restack(best.shape, len(basis.levels)), best.scale, capped)


def _finest(
    region: Region, sample: Batch, density: Density, count: int, max_rank: int | None, tiles: bool
) -> tuple[float, str, bool]:
    """The finest spacing to try, why it is no finer, and whether the data may want a finer one."""
    # Between one and two knots for each place, where the places are.
    wanted = min(0.85 * density.apart, spacing_for(region, _LEAST_RANK))
    limit = max_rank or (_QUICK_RANK if tiles else DEFAULT_MAX_RANK)
    budget = _QUICK_RANK if tiles else max(_QUICK_RANK, count // 4)
    quick = spacing_for(region, budget)
    dear = max_rank is None and budget < DEFAULT_MAX_RANK and wanted < quick
    # With tiles at hand, only nearly enough will do, and tiles spend no knots on empty space.
    box = bounding_box(np.column_stack([sample[X], sample[Y]]), region.geometry.spherical)
    enough = not tiles or (
        quick < _NEARLY_ENOUGH * wanted and count * density.apart**2 > region.area / 4
    )
    if dear and enough and _has_wide_gaps(region, box, density, quick):
        return quick, "wide gaps between the data", quick > 4 * wanted
    if wanted < spacing_for(region, limit):
        return spacing_for(region, limit), f"max_rank={limit}", True
    return wanted, "the density of the data", False


def _levels(region: Region, spacing: float) -> int:
    rank = max(region.area / (KNOT_AREA * spacing**2), 1.0)
    return 1 + max(math.ceil(math.log(rank / _COARSEST_RANK, LEVEL_RATIO**2)), int(rank > 100))


def _rank(region: Region, spacing: float) -> float:
    return expected_rank(region, spacing, _levels(region, spacing))


def spacing_for(region: Region, rank: float) -> float:
    unit = math.sqrt(region.area)
    if _rank(region, 100 * unit) >= rank:
        return unit
    return unit * brentq(lambda share: _rank(region, share * unit) - rank, 1e-7, 100, rtol=1e-14)


def _data_spacing(tree: cKDTree) -> float:
    """The side of the area that each place has to itself, where a typical place is."""
    neighbours = min(12, tree.n - 1)
    if neighbours < 1:
        return 0.0
    distance = tree.query(tree.data[:: tree.n // 50_000 + 1], k=neighbours + 1)[0][:, 1:]
    areas = np.pi * (distance**2).sum(axis=1) / (neighbours * (neighbours + 1) / 2)
    return float(np.sqrt(np.median(areas)))


def _has_wide_gaps(region: Region, box: Rectangle, density: Density, spacing: float) -> bool:
    """Whether the gaps' error comes mostly from distance to the data, not from missing detail."""
    probes = lattice(region, spacing * 1.37, 0.1)[0]
    inside = box.distance(box.geometry.points(*region.geometry.coordinates(probes))) == 0
    distance = density.tree.query(probes[inside], distance_upper_bound=20 * spacing)[0]
    distance = distance[(distance > 0.7 * density.in_sample) & np.isfinite(distance)]
    return bool(distance.sum() > 2 * np.minimum(distance, spacing).sum())


def _restack(shape: Array, levels: int) -> Array:
    """Keep the finest levels; repeat the coarsest where more are needed."""
    return shape[np.maximum(np.arange(len(shape) - levels, len(shape)), 0)]


@dataclass(frozen=True)
class _Trials:
    region: Region
    sample: Batch
    points: Array
    terms: Terms
    thrift: float  # the factor on the gain that is worthwhile

    def windows(self, spacing: float) -> _Windows:
        """Discs spread evenly through the data, or everything where that is no larger."""
        region, sample = self.region, self.sample
        if _rank(region, spacing) > 2 * _WINDOWS * _KNOTS_IN_WINDOW:
            radius = spacing * math.sqrt(_KNOTS_IN_WINDOW * KNOT_AREA / np.pi)
            anchors = lattice(region, 2.0137 * radius, 0.7)[0]
            distance, nearest = cKDTree(anchors).query(self.points)
            held = np.bincount(nearest[distance < radius], minlength=len(anchors))
            ranks = (np.arange(_WINDOWS) + 0.4142) / _WINDOWS * held.sum()
            chosen = np.unique(np.searchsorted(np.cumsum(held), ranks))
            sample = sample.subset(np.isin(nearest, chosen) & (distance < radius))
            region = Discs(
                region.geometry, anchors[chosen], radius, len(chosen) * np.pi * radius**2
            )
        columns = self.terms.columns(region.geometry, sample, response=True)
        if len(columns) > 1 and sample.size:
            # A covariate may well be constant within the windows.
            centred = columns[:-1] - columns[:-1].mean(axis=1, keepdims=True)
            centred /= np.maximum(np.ptp(columns[:-1], axis=1, keepdims=True), 1e-300)
            _, strength, directions = np.linalg.svd(centred, full_matrices=False)
            columns = np.vstack([directions[strength > 1e-6], columns[-1:]])
        return _Windows(self, region, sample, np.ascontiguousarray(columns))


@dataclass(frozen=True)
class _Windows:
    whole: _Trials
    region: Region
    sample: Batch
    columns: Array

    def fit(self, spacing: float, bandwidth: float, near: Estimate | None) -> Estimate | None:
        levels = min(_levels(self.whole.region, spacing), 3)
        index = BasisFunctions.over(self.region, spacing, levels, bandwidth).index
        points = index.group(self.sample[X], self.sample[Y])
        sums = Sums.of(index, points, self.columns, self.whole.terms.noise.variance(self.sample))
        try:
            system = System.of(index, sums, True, [""] * (len(self.columns) - 1))
            if system.exact:
                return None
            estimate = maximize(
                Objective(index, [system], limits=AUTOMATIC_LIMITS),
                None if near is None or near.shape is None else _restack(near.shape, levels),
                tolerance=self._margin / 8,
                max_iterations=15,
            )
        except (NotEnoughData, np.linalg.LinAlgError):
            return None
        logger.debug(
            "Windows at spacing %g, bandwidth %g: %.1f", spacing, bandwidth, estimate.deviance
        )
        return estimate._replace(solution=None)

    @property
    def _margin(self) -> float:
        count = min(self.sample.size, _WINDOWS * _KNOTS_IN_WINDOW)
        return 2 * max(2.0, self.whole.thrift * _WORTHWHILE_GAIN * count)

    def prefers(self, dearer: Estimate | None, cheaper: Estimate | None) -> bool:
        if dearer is None or cheaper is None:
            return dearer is not None
        return cheaper.deviance - dearer.deviance > self._margin


def spacings_between(coarsest: float, finest: float) -> tuple[float, ...]:
    """The first stage's coarse level takes the place of a global one of about that spacing."""
    spacings = [finest]
    while LEVEL_RATIO * spacings[0] < 0.9 * coarsest:
        spacings.insert(0, LEVEL_RATIO * spacings[0])
    return tuple(spacings)
