"""This module has the decorators with which xrbk's inner loops are compiled.

A *kernel* is a compiled function that Python calls. It is serial and frees the GIL, so dask can run
several at once. It cannot allocate arrays: its caller passes in the outputs and the work space.
A *hot* function is a compiled helper that only kernels call. The compiler is numba, and everything
that depends on its version is in `_numba`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

from xrbk._numba import Compiled, chooser, jit, jit_is_disabled

# These are min and max of two numbers, for compiled code. numba would compile its own min and max
# anew for each pair of types.
lesser = chooser("lesser", operator.lt)
greater = chooser("greater", operator.gt)


def kernel(function: Callable[..., object], **options: object) -> Compiled:
    """Compile a function on its first call, and cache it on disk if a folder is writable."""
    if jit_is_disabled():
        return _refuse_to_run
    try:
        return jit(function, called_from_python=True, nogil=True, cache=True, **options)
    except RuntimeError:  # numba found no folder for the cache
        return jit(function, called_from_python=True, nogil=True, **options)


def reordering_kernel(function: Callable[..., object]) -> Compiled:
    """Compile a `kernel` whose sums may be reordered, which lets the compiler vectorise them."""
    return kernel(function, fastmath={"reassoc", "contract"})


def hot(function: Callable[..., object]) -> Compiled:
    """Compile a helper that only kernels call. Python must not call it."""
    return jit(function, called_from_python=False)


def _refuse_to_run(*arguments: object) -> None:
    """Stand in for a kernel when compiling is switched off."""
    raise RuntimeError(
        "xrbk's kernels use vector instructions that exist only when compiled. "
        "Unset NUMBA_DISABLE_JIT, and start Python again."
    )
