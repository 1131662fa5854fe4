"""What every layer needs: warning, logging and the memory check."""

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
from types import ModuleType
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
_withheld: ContextVar[list[str] | None] = ContextVar("xrbk's withheld warnings", default=None)


class XrbkWarning(UserWarning):
    """The result exists, but something about the data or the fit needs a look."""


class cached(Generic[T]):
    """``functools.cached_property`` without the lock that all instances share in Python 3.11."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._function.__name__] = self._function(instance)
        return value


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the cause was found."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(message)
        return
    package = str(Path(__file__).parent) + os.sep
    frame, depth = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, XrbkWarning, stacklevel=depth)


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in a list, for a trial fit whose result may be dropped."""
    token = _withheld.set(messages := list[str]())
    try:
        yield messages
    finally:
        _withheld.reset(token)


def extra(module: str, name: str) -> ModuleType:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}, from xrbk's {name!r} extra. Run: pip install {package}"
        ) from error


def positive(name: str, value: object, *, or_zero: bool = False) -> None:
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        least = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name}= must be a finite number, {least}; got {value!r}.")


def whole(name: str, value: object, least: int, most: float = math.inf) -> None:
    if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
        limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name}= must be an integer {limits}; got {value!r}.")


def one_of(name: str, value: object, choices: Iterable[object]) -> None:
    if value not in (choices := list(choices)):
        raise ValueError(f"{name}= must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def memory_limit(system: Path = Path("/")) -> float:
    """Bytes of memory in this machine, or in the tightest control group around this process."""
    import psutil

    limits, groups = [float(psutil.virtual_memory().total)], ["::/", ":memory:/"]
    with suppress(OSError):
        groups += (system / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if not controllers or "memory" in controllers.split(","):
            folder, name = (
                ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            )
            inner = Path(path.lstrip("/"))
            for group in (inner, *inner.parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int((system / "sys/fs/cgroup" / folder / group / name).read_text())
                    )
    return min(limits)


def require_memory(needed: float, rank: float, remedy: str) -> None:
    """Refuse a rank that this machine cannot hold."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"A basis of rank {rank:,.0f} needs about {needed / 1e9:,.1f} GB ({needed:.2g} bytes) "
            f"of memory, and this machine has {limit / 1e9:,.1f} GB. {remedy}"
        )
