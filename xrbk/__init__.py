"""Reduced basis kriging for xarray, on data too big for memory.

Importing the package adds the ``.rbk`` accessor. The names in ``__all__`` and the accessor's
methods are the public interface; every submodule is private.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from xrbk import accessor  # noqa: F401
from xrbk._support import XrbkWarning
from xrbk._version import __version__

if TYPE_CHECKING:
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

# numba and the solvers are slow to import, so each name's module waits for its first use.
_MODULES = {
    "Basis": "public.basis",
    "Model": "public.model",
    "Parameters": "public.parameters",
    "Spline": "field.splines",
    "Statistics": "public.model",
    "grid": "public.grids",
    "load": "public.model",
    "plot_calibration": "public.plots",
    "score": "public.scores",
}


def __getattr__(name: str) -> object:
    """Return a public name, and import its module if this is its first use."""
    if name not in _MODULES:
        raise AttributeError(f"module 'xrbk' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xrbk.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    """List the public names too, although they may not be imported yet."""
    return sorted({*globals(), *__all__})
