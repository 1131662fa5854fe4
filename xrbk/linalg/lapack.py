"""SciPy's BLAS and LAPACK, callable from cached numba kernels without the GIL."""

from __future__ import annotations

import importlib
import platform
from collections.abc import Sequence

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic

from xrbk._compiling import Compiled, Typed

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "LLRNT")


def _link(library: str, name: str) -> None:
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    # The capsule is named by the C signature, which shows the width of the integers.
    if "int *" not in (signature := repr(module.__pyx_capi__[name])) or "64_t *" in signature:
        raise ImportError(
            "xrbk calls SciPy's LAPACK with 32-bit integers, and this SciPy was built for others. "
            "Install SciPy from PyPI or conda-forge."
        )
    # A named symbol, unlike a pointer, is the same in every process, so callers can be cached.
    binding.add_symbol(f"xrbk_{name}", get_cython_function_address(module.__name__, name))


def _routine(library: str, name: str) -> Compiled:
    """In single or double precision, as the first array given to it is."""
    for precision in "sd":
        _link(library, precision + name)

    def by_reference(
        context: BaseContext,
        builder: ir.IRBuilder,
        kind: types.Type,
        value: ir.Value,
        real: types.Type,
    ) -> ir.Value:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Integer) and kind.bitwidth > 8:
            value = context.cast(builder, value, kind, types.int32)
        if isinstance(kind, types.Float):
            value = context.cast(builder, value, kind, real)
        return cgutils.alloca_once_value(builder, value)

    def typer(_: BaseContext, *arguments: types.Type) -> Typed:
        kinds = types.StarArgTuple.from_types(arguments)
        real = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))
        symbol = f"xrbk_{'s' if real == types.float32 else 'd'}{name}"

        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, packed: Sequence[ir.Value]
        ) -> None:
            pointers = [
                builder.bitcast(
                    by_reference(context, builder, kind, value, real), cgutils.voidptr_t
                )
                for kind, value in zip(kinds, cgutils.unpack_tuple(builder, packed[0]), strict=True)
            ]
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)

        return types.void(kinds), generate

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


gemm, symm, syrk, trmm, trsm = (
    _routine("blas", name) for name in ("gemm", "symm", "syrk", "trmm", "trsm")
)
lauum, potrf, trtri = (_routine("lapack", name) for name in ("lauum", "potrf", "trtri"))


_FLUSH_TO_ZERO = 0x8040


@intrinsic
def swap_underflow_mode(_: BaseContext, mode: types.Type) -> Typed:
    """Set this thread's floating-point mode and give the old one. A mode of -1 flushes to zero.

    A factor's entries decay with distance, and x86 is a hundred times slower once they underflow.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]
        word, shape = ir.IntType(32), ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        slot = cgutils.alloca_once(builder, word)

        def call(name: str) -> None:
            function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.x86.sse.{name}")
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])

        call("stmxcsr")
        old = builder.load(slot)
        flushing = builder.icmp_signed("<", values[0], word(0))
        builder.store(
            builder.select(flushing, builder.or_(old, word(_FLUSH_TO_ZERO)), values[0]), slot
        )
        call("ldmxcsr")
        return old

    return types.int32(types.int32), generate
