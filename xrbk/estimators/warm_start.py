"""Where to start the search on a large basis that the caller gave: at a window's estimate."""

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

_LEAST_RANK, _SHARE_IN_WINDOW = 50_000, 1 / 16


def start_from_sums(basis: BasisFunctions, terms: Terms, sums: Sums) -> Array | None:
    """A shape from the cells' means near the middle of the data, or None if that is no help."""
    cells, spacings = sums.cells, np.array(basis.spacings)
    usual = basis.on_lattices and np.allclose(spacings[:-1] / spacings[1:], LEVEL_RATIO, rtol=0.2)
    if cells is None or basis.rank < _LEAST_RANK or not usual:
        return None
    place = (cells.totals[1:4] / cells.weight).T
    centre = place[np.argmin(np.linalg.norm(place - np.median(place, axis=0), axis=1))]
    area = _SHARE_IN_WINDOW * basis.rank * KNOT_AREA * spacings[-1] ** 2
    window = Discs(basis.geometry, centre[None], math.sqrt(area / np.pi), area)
    index = BasisFunctions.over(
        window, spacings[-1], len(spacings), basis.bandwidth, basis.normalize
    ).index
    whole = cells.points(basis.index)
    points = passes.group(index.cells, (whole.x, whole.y, whole.z), window.distance(place) == 0)
    try:
        own = Sums.of(index, points, cells.columns, 1 / cells.weight)
        system = System.of(index, own, terms.trend is not None, terms.names(basis.geometry), True)
        if system.exact:
            return None
        return maximize(
            Objective(index, [system], scale=terms.noise.scale), max_iterations=30
        ).shape
    except (NotEnoughData, np.linalg.LinAlgError):
        return None
