"""This module holds xrbk's only uses of Python's garbage collector.

The readers use it to look inside lazy arrays without loading them, and the compiler pauses it.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


def objects_held_by(item: object) -> list[object]:
    """Return the objects that ``item`` refers to directly, without running any of its code.

    Asking a lazy xarray variable for its data would load it, and the wrappers around that data
    have no public way to be opened. The collector knows what any object holds.
    """
    return gc.get_referents(item)


@contextmanager
def collection_paused() -> Iterator[None]:
    """Pause the collection of cycles, and restore it afterwards if it was on."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
