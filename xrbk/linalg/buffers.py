"""This module lets repeated factorisations reuse their large arrays.

An optimiser factorises matrices of one size many times. The operating system fills fresh memory
with zeros, which takes a tenth of the time of a factorisation.
"""

from __future__ import annotations

import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from xrbk._support import Array

# Inside `recycling`, its attribute ``unused`` maps a size to the free arrays of that size.
_this_thread = threading.local()


@contextmanager
def recycling() -> Iterator[None]:
    """Inside the block, keep the arrays from `empty` when they are dropped, and use them again."""
    enclosing = getattr(_this_thread, "unused", None)
    _this_thread.unused = defaultdict(list)
    try:
        yield
    finally:
        for arrays in _this_thread.unused.values():
            arrays.clear()
        _this_thread.unused = enclosing


def empty(size: int, dtype: DTypeLike) -> Array:
    """Return an uninitialised vector. Inside `recycling`, one of doubles may be a used one."""
    unused = getattr(_this_thread, "unused", None)
    if unused is None or dtype != np.float64:
        return np.empty(size, dtype)
    memory = unused[size].pop() if unused[size] else np.empty(size)
    # The caller gets a view. When that is dropped, the memory behind it goes back on the list.
    view = memory[:]
    weakref.finalize(view, unused[size].append, memory)
    return view
