"""This module holds what every layer of xrbk needs, and imports none of them.

That is the common type names, the logger and the warnings, the checks of a user's arguments, and
the check that a fit has enough memory.
"""

from __future__ import annotations

import importlib
import logging
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from numpy.typing import NDArray

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

Array: TypeAlias = NDArray[Any]
Lazy: TypeAlias = "Array | da.Array"  # in memory, or in dask's chunks
Attrs: TypeAlias = Mapping[Any, Any]  # attributes or JSON, whose values are as the file has them
Labelled: TypeAlias = "xr.Dataset | xr.DataArray"
T = TypeVar("T")

logger = logging.getLogger("xrbk")
# Inside `withheld_warnings`, this is the list that collects the messages.
_withheld: ContextVar[list[str] | None] = ContextVar("xrbk's withheld warnings", default=None)


class XrbkWarning(UserWarning):
    """The result exists, but something about the data or the fit needs a look."""


class cached(Generic[T]):
    """This decorator makes a property that is computed once for each instance.

    In Python 3.11, ``functools.cached_property`` has one lock for all instances, so that threads
    wait for each other. This has no lock.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._function(instance)
        # The instance's own attribute hides this descriptor from now on.
        vars(instance)[self._function.__name__] = value
        return value


def warn(message: str) -> None:
    """Issue an `XrbkWarning` that points at the user's own line, however deep its cause lies."""
    withheld = _withheld.get()
    if withheld is not None:
        withheld.append(message)
        return
    frame = sys._getframe()  # noqa: SLF001
    depth = 1
    while frame.f_back and _is_internal(frame):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, XrbkWarning, stacklevel=depth)


def _is_internal(frame: FrameType) -> bool:
    """Return whether a frame of the call stack is xrbk's, or contextlib's on behalf of xrbk."""
    package_folder = str(Path(__file__).parent) + os.sep
    in_package = frame.f_code.co_filename.startswith(package_folder)
    return in_package or frame.f_globals.get("__name__") == "contextlib"


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in a list, for a trial fit whose result may be dropped."""
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency, or say that xrbk's extra of this ``name`` would install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, from xrbk's {name!r} extra. Run: pip install {package}"
        ) from error


def positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Raise ValueError unless the argument ``name`` is a finite, positive number."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        least = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name}= must be a finite number, {least}; got {value!r}.")


def whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    """Raise ValueError unless the argument ``name`` is an integer from ``least`` to ``most``."""
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name}= must be an integer {limits}; got {value!r}.")


def one_of(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise ValueError unless the argument ``name`` is one of the choices."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name}= must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def memory_limit(system: Path = Path("/")) -> float:
    """Return the bytes of memory that this process may use.

    That is the machine's memory, unless a container or a batch queue allows less. ``system`` is
    the root of the file system, which tests replace.
    """
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    for file in _memory_limit_files(system):
        # The file may be missing, or hold the word "max".
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _memory_limit_files(system: Path) -> Iterator[Path]:
    """Yield the files in which Linux's control groups may limit this process's memory."""
    # A line reads "number:controllers:path". These two are the root groups of versions 2 and 1.
    memberships = ["::/", ":memory:/"]
    with suppress(OSError):
        memberships += (system / "proc/self/cgroup").read_text().splitlines()
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            hierarchy = system / "sys/fs/cgroup"
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            hierarchy = system / "sys/fs/cgroup/memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        # The limit of each enclosing group applies too.
        innermost_group = Path(path.lstrip("/"))
        for group in (innermost_group, *innermost_group.parents):
            yield hierarchy / group / file_name


def require_memory(needed: float, rank: float, remedy: str) -> None:
    """Raise ValueError if a basis of ``rank`` functions needs more bytes than this machine has."""
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"A basis of rank {rank:,.0f} needs about {needed / 1e9:,.1f} GB ({needed:.2g} bytes) "
            f"of memory, and this machine has {limit / 1e9:,.1f} GB. {remedy}"
        )
