"""Starting values for the likelihood search on a large basis that the user gave.

On a large basis each evaluation of the likelihood is dear. So the parameters are first estimated in
a *window*: a disc near the middle of the data, with a small basis of the same spacings. The
sufficient statistics keep the data's means over small cells, and the window is fitted to those, so
no further pass over the data is needed.
"""

from __future__ import annotations

import math

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import LEVEL_RATIO, BasisFunctions
from xrbk.basis.kernels import passes
from xrbk.basis.lattices import KNOT_AREA
from xrbk.basis.regions import Discs
from xrbk.estimators.maximum import Objective, maximize
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData, System
from xrbk.field.terms import Terms

# All of these were set by judgement.
_MIN_RANK = 50_000  # with fewer basis functions, the search is quick from any start
_SHARE_IN_WINDOW = 1 / 16  # of the basis's area
_RATIO_TOLERANCE = 0.2  # on the ratio of the spacings of successive levels
_MAX_ITERATIONS = 30


def start_from_sums(basis: BasisFunctions, terms: Terms, sums: Sums) -> Array | None:
    """Return the window's estimate, as a shape for `maximize`, or None if it would be no help."""
    cells = sums.cells
    if cells is None or basis.rank < _MIN_RANK or not _has_standard_levels(basis):
        return None
    centroids = cells.centroids.T
    window = _central_window(basis, centroids)
    window_basis = BasisFunctions.over(
        window, basis.spacings[-1], len(basis.spacings), basis.bandwidth, basis.normalize
    )
    index = window_basis.index

    all_points = cells.points(basis.index)
    in_window = window.distance(centroids) == 0
    points = passes.group(index.cells, (all_points.x, all_points.y, all_points.z), in_window)
    intercept = terms.trend is not None
    try:
        window_sums = Sums.of(index, points, cells.columns, 1 / cells.weight)
        system = System.of(index, window_sums, intercept, terms.names(basis.geometry), lenient=True)
        if system.exact:
            return None
        objective = Objective(index, [system], scale=terms.noise.scale_bounds)
        return maximize(objective, max_iterations=_MAX_ITERATIONS).shape
    except (NotEnoughData, np.linalg.LinAlgError):
        return None


def _has_standard_levels(basis: BasisFunctions) -> bool:
    """Say whether the levels are lattices in the usual ratio, which a window's basis can copy."""
    spacings = np.array(basis.spacings)
    ratios = spacings[:-1] / spacings[1:]
    return basis.on_lattices and np.allclose(ratios, LEVEL_RATIO, rtol=_RATIO_TOLERANCE)


def _central_window(basis: BasisFunctions, positions: Array) -> Discs:
    """Return a disc around the one of the (n, 3) positions that is nearest to their median."""
    distances = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    centre = positions[np.argmin(distances)]
    area = _SHARE_IN_WINDOW * basis.rank * KNOT_AREA * basis.spacings[-1] ** 2
    return Discs(basis.geometry, centre[None], math.sqrt(area / np.pi), area)
