"""This module lets compiled kernels call SciPy's BLAS and LAPACK, without the GIL.

Each routine takes the arguments of its Fortran original, so a matrix is column-major and is given
as an array and a leading dimension. It works in the precision of the first array that it is given.
The routines cannot be called from Python.
"""

from __future__ import annotations

import importlib

import numpy as np

from xrbk._numba import Compiled, fortran_routine

# A factor's entries decay with distance until they underflow, which makes these routines slow.
# So their callers flush such numbers to zero, with this function.
from xrbk._numba import swap_underflow_mode as swap_underflow_mode

# These are the letters that Fortran takes as options.
LOWER = np.uint8(ord("L"))  # use the lower triangle
LEFT = np.uint8(ord("L"))  # the triangular or symmetric matrix multiplies from the left
RIGHT = np.uint8(ord("R"))
PLAIN = np.uint8(ord("N"))  # do not transpose
TRANSPOSED = np.uint8(ord("T"))
NON_UNIT = np.uint8(ord("N"))  # a triangle's diagonal is stored, not taken to be one


def _routine(library: str, name: str) -> Compiled:
    """Return a routine of "blas" or "lapack", after checking that it takes 32-bit integers."""
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    for precision in "sd":
        # Cython names each exported function's capsule by its C signature.
        signature = repr(module.__pyx_capi__[precision + name])
        if "int *" not in signature or "64_t *" in signature:
            raise ImportError(
                "xrbk calls SciPy's LAPACK with 32-bit integers, and this SciPy was built for "
                "others. Install SciPy from PyPI or conda-forge."
            )
    return fortran_routine(module.__name__, name)


gemm = _routine("blas", "gemm")  # C ← αAB + βC
symm = _routine("blas", "symm")  # C ← αAB + βC, for a symmetric A
syrk = _routine("blas", "syrk")  # C ← αAA' + βC
trmm = _routine("blas", "trmm")  # B ← αAB or αBA, for a triangular A
trsm = _routine("blas", "trsm")  # B ← αA⁻¹B or αBA⁻¹, for a triangular A
potrf = _routine("lapack", "potrf")  # A ← L, its Cholesky factor
trtri = _routine("lapack", "trtri")  # L ← L⁻¹
lauum = _routine("lapack", "lauum")  # L ← L'L
