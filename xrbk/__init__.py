"""Reduced basis kriging for xarray, on data too big for memory.

Importing the package adds the ``.rbk`` accessor. The names in ``__all__`` and the accessor's
methods are the public interface; every submodule is private.
"""

import logging

from xrbk import accessor  # noqa: F401
from xrbk._support import XrbkWarning
from xrbk._version import __version__
from xrbk.field.splines import Spline
from xrbk.public.basis import Basis
from xrbk.public.grids import grid
from xrbk.public.model import Model, Statistics, load
from xrbk.public.parameters import Parameters
from xrbk.public.plots import plot_calibration
from xrbk.public.scores import score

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
