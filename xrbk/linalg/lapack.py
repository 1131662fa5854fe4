"""SciPy's BLAS and LAPACK, callable from cached numba kernels without the GIL."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "LLRNT")


def _routine(library: str, name: str) -> Any:
    # A named symbol, unlike a pointer, is the same in every process, so callers can be cached.
    symbol = f"xrbk_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def by_reference(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Integer) and kind.bitwidth > 8:
            value = context.cast(builder, value, kind, types.int32)
        return cgutils.alloca_once_value(builder, value)

    def typer(_: Any, *arguments: Any) -> Any:
        kinds = types.StarArgTuple.from_types(arguments)

        def generate(context: Any, builder: Any, _: Any, packed: Any) -> None:
            pointers = [
                builder.bitcast(by_reference(context, builder, kind, value), cgutils.voidptr_t)
                for kind, value in zip(kinds, cgutils.unpack_tuple(builder, packed[0]), strict=True)
            ]
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)

        return types.void(kinds), generate

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


gemm, symm, syrk, trmm, trsm = (
    _routine("blas", name) for name in ("dgemm", "dsymm", "dsyrk", "dtrmm", "dtrsm")
)
lauum, potrf, trtri = (_routine("lapack", name) for name in ("dlauum", "dpotrf", "dtrtri"))
