"""Four float64 lanes as one numba value, with arithmetic operators.

The kernels' loops are often only a few points long, where the compiler's own vectoriser spends
its time in prologues. LLVM lowers these vectors to whatever the processor has. Indices count
elements from an array's start, and are not checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="xrbk_lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, one: Any, two: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), picks)
    return builder.shuffle_vector(one, two, mask)


def _repeat(builder: Any, number: Any) -> Any:
    single = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(builder, builder.load(_address(context, builder, signature, values)))

    return _lanes(array, types.intp), generate


@intrinsic
def constant(_: Any, number: Any) -> Any:
    return _lanes(types.float64), lambda _, builder, __, values: _repeat(builder, values[0])


@intrinsic
def fma(_: Any, one: Any, two: Any, addend: Any) -> Any:
    """``one * two + addend``, fused where the processor can."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, shape, "llvm.fmuladd.v4f64")
        return builder.call(fused, values)

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums across each of four values, as one value."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        def fold(one: Any, two: Any, low: list[int], high: list[int]) -> Any:
            return builder.fadd(_shuffle(builder, one, two, low), _shuffle(builder, one, two, high))

        pairs = [fold(values[at], values[at + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for at in (0, 2)]
        return fold(pairs[0], pairs[1], [0, 1, 4, 5], [2, 3, 6, 7])

    return _lanes(_lanes, _lanes, _lanes, _lanes), generate


def _binary(name: str, build: Callable[..., Any]) -> Any:
    def typer(_: Any, one: Any, two: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda _, builder, __, values: build(builder, *values)

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    operation = _binary(instruction, getattr(ir.IRBuilder, instruction))
    overload(symbol)(
        lambda one, two: (lambda one, two: operation(one, two)) if one == two == _lanes else None
    )


larger = _binary("larger", lambda do, a, b: do.select(do.fcmp_ordered(">", a, b), a, b))
exceeds = _binary("exceeds", lambda do, a, b: do.uitofp(do.fcmp_ordered(">", a, b), _VECTOR))
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
