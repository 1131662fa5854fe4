"""Reuse of large work arrays: the system takes a tenth of a factorisation to zero fresh ones."""

from __future__ import annotations

import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from xrbk._support import Array

_scope = threading.local()


@contextmanager
def recycling() -> Iterator[None]:
    """Within this, a dropped `empty` array serves this thread's next request of its size."""
    outer = getattr(_scope, "spare", None)
    _scope.spare = defaultdict(list)
    try:
        yield
    finally:
        for arrays in _scope.spare.values():
            arrays.clear()
        _scope.spare = outer


def empty(size: int, dtype: DTypeLike) -> Array:
    spare = getattr(_scope, "spare", None)
    if spare is None or dtype != np.float64:
        return np.empty(size, dtype)
    memory = spare[size].pop() if spare[size] else np.empty(size)
    view = memory[:]
    weakref.finalize(view, spare[size].append, memory)
    return view
