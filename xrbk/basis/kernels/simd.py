"""Several floats as one numba value, with arithmetic operators.

The kernels' loops are often only a few points long, where the compiler's own vectoriser spends
its time in prologues. LLVM lowers these vectors to whatever the processor has. Indices count
elements from an array's start, and are not checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from xrbk._compiling import Compiled, Typed

LANES = 8
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# For loops that need every register, and so cannot give two to a value.
REGISTER = 8 if "+avx512f" in _FEATURES else 4


class _Lanes(types.Type):
    def __init__(self, count: int, bits: int = 64) -> None:
        self.count, self.bits = count, bits
        super().__init__(name=f"xrbk_lanes_{count}_{bits}")


_lanes, _register, _four = _Lanes(LANES), _Lanes(REGISTER), _Lanes(4)
_singles = _Lanes(LANES, 32)


def _vector(kind: _Lanes) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType() if kind.bits == 64 else ir.FloatType(), kind.count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _vector(kind))


def _shuffle(builder: ir.IRBuilder, one: ir.Value, two: ir.Value, picks: list[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(one, two, mask)


def _repeat(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    empty = ir.Constant(ir.VectorType(number.type, LANES), None)
    single = builder.insert_element(empty, number, ir.IntType(32)(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


def _binary(name: str, build: Callable[..., object]) -> Compiled:
    def typer(_: BaseContext, one: types.Type, two: types.Type) -> Typed:
        return one(one, one), lambda _, builder, __, values: build(builder, *values)

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


def _define(symbol: Callable[..., object], instruction: str) -> None:
    def typer(one: types.Type, two: types.Type) -> Typed:
        return one if isinstance(one, _Lanes) and one == two else None

    type_callable(symbol)(lambda _: typer)
    lower_builtin(symbol, _Lanes, _Lanes)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values)
    )


def _loader(name: str, kind: _Lanes) -> Compiled:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        address = _address(context, builder, signature, values)
        pointer = builder.bitcast(address, _vector(kind).as_pointer())
        return builder.load(pointer, align=kind.bits // 8)

    def typer(_: BaseContext, array: types.Type, index: types.Type) -> Typed:
        return kind(array, types.intp), generate

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


larger = _binary("larger", lambda do, a, b: do.select(do.fcmp_ordered(">", a, b), a, b))
exceeds = _binary("exceeds", lambda do, a, b: do.uitofp(do.fcmp_ordered(">", a, b), a.type))
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
load = _loader("load", _lanes)
load_register = _loader("load_register", _register)
load_four = _loader("load_four", _four)
load_singles = _loader("load_singles", _singles)


@intrinsic
def store(_: BaseContext, array: types.Type, index: types.Type, lanes: types.Type) -> Typed:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        address = _address(context, builder, signature, values)
        pointer = builder.bitcast(address, _vector(lanes).as_pointer())
        builder.store(values[2], pointer, align=lanes.bits // 8)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def spread(_: BaseContext, array: types.Type, index: types.Type) -> Typed:
    """One element in every lane."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return _repeat(builder, builder.load(_address(context, builder, signature, values)))

    return (_singles if array.dtype == types.float32 else _lanes)(array, types.intp), generate


@intrinsic
def constant(_: BaseContext, number: types.Type) -> Typed:
    return _lanes(types.float64), lambda _, builder, __, values: _repeat(builder, values[0])


@intrinsic
def empty_register(_: BaseContext) -> Typed:
    return _register(), lambda *_: ir.Constant(_vector(_register), None)


@intrinsic
def fma(_: BaseContext, one: types.Type, two: types.Type, addend: types.Type) -> Typed:
    """``one * two + addend``, fused where the processor can."""

    def generate(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        shape = ir.FunctionType(_vector(one), [_vector(one)] * 3)
        name = f"llvm.fmuladd.v{one.count}f{one.bits}"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)

    return one(one, one, one), generate


@intrinsic
def totals(_: BaseContext, a: types.Type, b: types.Type, c: types.Type, d: types.Type) -> Typed:
    """The sums across each of four values, as one value of four lanes."""

    def generate(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        def fold(one: ir.Value, two: ir.Value, low: list[int], high: list[int]) -> ir.Value:
            return builder.fadd(_shuffle(builder, one, two, low), _shuffle(builder, one, two, high))

        if a.count == 8:
            values = [fold(each, each, [0, 1, 2, 3], [4, 5, 6, 7]) for each in values]
        pairs = [fold(values[at], values[at + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for at in (0, 2)]
        return fold(pairs[0], pairs[1], [0, 1, 4, 5], [2, 3, 6, 7])

    return _four(a, a, a, a), generate
