"""Reduced basis kriging for xarray, on data too big for memory.

Importing the package adds the ``.rbk`` accessor. The names in ``__all__`` and the accessor's
methods are the public interface; every submodule is private.
"""

import logging

from xrbk import accessor  # noqa: F401
from xrbk._support import XrbkWarning
from xrbk._version import __version__
from xrbk.basis.basis import Basis
from xrbk.grids import grid
from xrbk.inference.parameters import Parameters
from xrbk.inference.splines import Spline
from xrbk.model import Model
from xrbk.plots import plot_calibration
from xrbk.saving import load
from xrbk.scores import score
from xrbk.statistics import Statistics

__all__ = [
    "Basis",
    "Model",
    "Parameters",
    "Spline",
    "Statistics",
    "XrbkWarning",
    "__version__",
    "grid",
    "load",
    "plot_calibration",
    "score",
]

logging.getLogger("xrbk").addHandler(logging.NullHandler())
