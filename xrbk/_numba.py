"""This is the only module that imports numba or llvmlite, so it holds all uses of their internals.

The rest of xrbk reaches it through `_compiling`, `linalg.lapack` and `basis.kernels.simd`.
A release of numba may move what is used here, and then one of two things happens:

- What only saves time is looked up by `_optional`. Without it, xrbk is slower but still right.
- What the kernels cannot do without runs under `_explaining_failure`, whose error says which
  version of numba to install.

Most of the module defines *intrinsics*: functions that compiled code can call, and that are written
as LLVM instructions. An intrinsic is given its arguments' types. It returns its signature, and an
*emitter*, which writes the instructions when numba gives it a builder and the arguments' values.
"""

from __future__ import annotations

import importlib
import operator
import platform
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeAlias

import numba

from xrbk._collector import collection_paused

Compiled: TypeAlias = Callable[..., Any]  # a compiled function, whose annotations numba drops
_Context: TypeAlias = Any  # numba's state of typing or of code generation
_Definition: TypeAlias = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and emitter

# The shortened compiler has passed the tests with these versions of numba, and those in between.
_OLDEST_TRIED = (0, 62)
_NEWEST_TRIED = (0, 68)
_VERSION = tuple(int(number) for number in re.findall(r"\d+", numba.__version__)[:2])


@contextmanager
def _explaining_failure() -> Iterator[None]:
    """Turn the errors that a moved or changed internal causes into one that says what to do."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        major, minor = _NEWEST_TRIED
        raise ImportError(
            f"xrbk cannot compile its kernels with numba {numba.__version__}, because a part of "
            f"numba or llvmlite that it needs has changed ({error}). Upgrade xrbk, or run: "
            f'pip install "numba<{major}.{minor + 1}"'
        ) from error


def _optional(module: str, name: str, default: object = None) -> Any:
    """Return an internal that xrbk can do without, or ``default`` if it is no longer there."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return default


with _explaining_failure():
    from llvmlite import binding, ir
    from numba import extending, types

    _INT32 = ir.IntType(32)
    _POINTER = ir.IntType(8).as_pointer()


# ---- A shortened compiler ----
# Left alone, numba optimises each function three times, makes machine code for helpers that only
# run inside a kernel, and copies each kernel into an optimised wrapper for Python. These classes
# leave that out, which shortens the wait after installing.

_Library = _optional("numba.core.codegen", "JITCodeLibrary", object)
_Compiler = _optional("numba.core.compiler", "Compiler", object)
# These passes serve closures, inlining and reference counts, none of which the kernels have.
_IDLE_PASSES = {"InlineClosureLikes", "InlineInlinables", "InlineOverloads", "IRLegalization"}


@cache
def _target_machine(triple: str, cpu: str, features: str) -> binding.TargetMachine:
    """Return LLVM's description of a processor."""
    return binding.Target.from_triple(triple).create_target_machine(cpu, features)


class _KernelLibrary(_Library):  # type: ignore[misc, valid-type]
    """This holds a kernel's code. It optimises the kernel once, and its wrapper not at all."""

    def add_ir_module(self, module: ir.Module) -> None:
        """Take in a module of LLVM code, without optimising it yet."""
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # the wrapper that Python calls
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        parsed = binding.parse_assembly(str(module))
        parsed.data_layout = self._final_module.data_layout
        self._final_module.link_in(parsed)

    def _optimize_final_module(self) -> None:
        """Run LLVM's optimiser once, on the kernel together with its helpers."""
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = False
        builder = binding.create_pass_builder(_target_machine(*self.codegen.magic_tuple()), tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """This holds a helper's code, which is optimised only within the kernels that call it."""

    def _optimize_final_module(self) -> None:
        """Skip the optimiser."""

    def _finalize_final_module(self) -> None:
        """Skip the making of machine code."""
        self._finalized = True

    @property
    def codegen(self) -> object:
        """Stand in for the code generator, so that numba calls the `set_env` below."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """Skip the storing of a pointer in the machine code, of which there is none."""


class _ShortCompiler(_Compiler):  # type: ignore[misc, valid-type]
    """This is numba's compiler, with the two libraries above and without the idle passes."""

    def define_pipelines(self) -> list[object]:
        """Return numba's list of passes, less those that have nothing to do."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., object]) -> object:
        """Compile a function into the library that suits it."""
        state = self.state
        library = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with collection_paused():  # the collector would walk all of xarray and dask many times
            return super().compile_extra(function)


# ---- Compiling a function ----


def _time_saving_options(called_from_python: bool) -> dict[str, object]:
    """Return the undocumented options of ``numba.njit`` that save time, if this numba has them."""
    wanted: dict[str, object] = {
        "_nrt": False,  # callers allocate for the kernels, which so need no reference counting
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": not called_from_python,
    }
    known = _optional("numba.core.cpu", "CPUTargetOptions")
    options = {name: value for name, value in wanted.items() if hasattr(known, name)}
    is_tried = _OLDEST_TRIED <= _VERSION <= _NEWEST_TRIED
    if is_tried and options == wanted and object not in (_Library, _Compiler):
        options |= {"pipeline_class": _ShortCompiler, "no_rewrites": True}
    return options


def jit(function: Callable[..., object], called_from_python: bool, **options: object) -> Compiled:
    """Apply ``numba.njit``. A division by zero then gives inf or NaN, as it does in numpy."""
    options |= _time_saving_options(called_from_python)
    return numba.njit(error_model="numpy", **options)(function)


def jit_is_disabled() -> bool:
    """Return whether the user has switched compiling off, with NUMBA_DISABLE_JIT."""
    return bool(_optional("numba.core.config", "DISABLE_JIT"))


@contextmanager
def on_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call ``notify`` whenever numba starts to compile inside the block, if numba can tell."""
    listener_class = _optional("numba.core.event", "Listener")
    install_listener = _optional("numba.core.event", "install_listener")
    if listener_class is None or install_listener is None:
        yield
        return
    methods = {"on_start": lambda self, event: notify(), "on_end": lambda self, event: None}
    with install_listener("numba:compile", type("Notifier", (listener_class,), methods)()):
        yield


def _cpu_features() -> str:
    """Return the features of the processor that numba compiles for, such as "+avx2,-avx512f"."""
    stated = _optional("numba.core.config", "CPU_FEATURES")
    if stated is not None:
        return stated
    return _optional("numba.core.codegen", "get_host_cpu_features", lambda: "")()


# ---- What the intrinsics share ----


def _intrinsic(define: Callable[..., _Definition], name: str | None = None) -> Compiled:
    """Make an intrinsic, which explains itself if numba has changed under it."""

    @wraps(define)
    def guarded(*arguments: object) -> _Definition:
        with _explaining_failure():
            signature, emit = define(*arguments)
        return signature, _explaining_failure()(emit)

    guarded.__name__ = guarded.__qualname__ = name or define.__name__
    with _explaining_failure():
        return extending.intrinsic(guarded)


def _call(builder: ir.IRBuilder, name: str, returns: ir.Type, values: Sequence[Any]) -> ir.Value:
    """Emit a call of a function that is defined elsewhere, declaring it on its first use."""
    function = builder.module.globals.get(name)
    if function is None:
        function_type = ir.FunctionType(returns, [value.type for value in values])
        function = ir.Function(builder.module, function_type, name)
    return builder.call(function, values)


def _on_stack(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a copy of a value on the stack, and return its address."""
    with builder.goto_entry_block():  # elsewhere, a loop would grow the stack on each turn
        address = builder.alloca(value.type)
    builder.store(value, address)
    return address


def _start_of(context: _Context, builder: ir.IRBuilder, array_type: Any, array: Any) -> ir.Value:
    """Emit the address of an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


# ---- Intrinsics on numbers ----


def chooser(name: str, second_wins: Callable[[float, float], bool]) -> Compiled:
    """Return an intrinsic that gives ``b if second_wins(b, a) else a`` for two numbers a and b."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first, second = values
        compare = context.get_function(second_wins, types.boolean(*signature.args))
        return builder.select(compare(builder, (second, first)), second, first)

    def define(context: _Context, first: types.Type, second: types.Type) -> _Definition:
        common = context.unify_types(types.unliteral(first), types.unliteral(second))
        return common(common, common), emit

    return _intrinsic(define, name)


_FLUSH_TO_ZERO = 0x8040  # the flags flush-to-zero and denormals-are-zero of x86's MXCSR register


@_intrinsic
def swap_underflow_mode(_: _Context, mode: types.Type) -> _Definition:
    """Set this thread's floating-point mode and return the old one. A mode of -1 flushes to zero.

    x86 is a hundred times slower on numbers that have underflowed. Elsewhere this does nothing.
    """

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        (requested,) = values
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return requested
        slot = _on_stack(builder, _INT32(0))
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), [builder.bitcast(slot, _POINTER)])
        old_mode = builder.load(slot)
        flushing_mode = builder.or_(old_mode, _INT32(_FLUSH_TO_ZERO))
        wants_flushing = builder.icmp_signed("<", requested, _INT32(0))
        builder.store(builder.select(wants_flushing, flushing_mode, requested), slot)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), [builder.bitcast(slot, _POINTER)])
        return old_mode

    return types.int32(types.int32), emit


def fortran_routine(module: str, name: str) -> Compiled:
    """Return an intrinsic that calls a BLAS or LAPACK routine, which a Cython module exports.

    ``name`` lacks the first letter, s or d, which the precision of the first array decides.
    """
    with _explaining_failure():
        for letter in "sd":
            # A named symbol, unlike an address, is the same in every process, so callers can be
            # cached.
            address = extending.get_cython_function_address(module, letter + name)
            binding.add_symbol(f"xrbk_{letter}{name}", address)

    def define(_: _Context, *argument_types: types.Type) -> _Definition:
        precision = next(kind.dtype for kind in argument_types if isinstance(kind, types.Array))
        letter = "s" if precision == types.float32 else "d"

        def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
            pointers = []
            for position, kind in enumerate(argument_types):
                value = builder.extract_value(values[0], position)
                pointer = _by_reference(context, builder, kind, value, precision)
                pointers.append(builder.bitcast(pointer, _POINTER))
            _call(builder, f"xrbk_{letter}{name}", ir.VoidType(), pointers)

        return types.void(types.StarArgTuple.from_types(argument_types)), emit

    return _intrinsic(define, name)


def _by_reference(
    context: _Context, builder: ir.IRBuilder, kind: Any, value: ir.Value, precision: Any
) -> ir.Value:
    """Emit the address of an argument for Fortran. Integers of one byte stand for letters."""
    if isinstance(kind, types.Array):
        return _start_of(context, builder, kind, value)
    if isinstance(kind, types.Integer) and kind.bitwidth > 8:
        value = context.cast(builder, value, kind, types.int32)
    if isinstance(kind, types.Float):
        value = context.cast(builder, value, kind, precision)
    return _on_stack(builder, value)


# ---- Intrinsics on vectors, which `basis.kernels.simd` describes ----

LANES = 8
REGISTER = 8 if "+avx512f" in _cpu_features() else 4  # the doubles that one register holds


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    """Let an operator such as + act on two vectors of one type, lane by lane."""

    def result_type(first: types.Type, second: types.Type) -> types.Type | None:
        return first if isinstance(first, _Vector) and first == second else None

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return getattr(builder, instruction)(*values)

    extending.type_callable(symbol)(lambda context: result_type)
    extending.lower_builtin(symbol, _Vector, _Vector)(_explaining_failure()(emit))


with _explaining_failure():

    class _Vector(types.Type):
        """This is numba's type for ``count`` floats of so many ``bits`` that are one value."""

        def __init__(self, count: int, bits: int = 64) -> None:
            self.count = count
            self.bits = bits
            super().__init__(name=f"xrbk_lanes_{count}_{bits}")

        @property
        def in_llvm(self) -> ir.VectorType:
            return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.count)

    @extending.register_model(_Vector)
    class _VectorModel(extending.models.PrimitiveModel):
        """This tells numba to hold a `_Vector` as one of LLVM's vectors."""

        def __init__(self, manager: object, vector: _Vector) -> None:
            super().__init__(manager, vector, vector.in_llvm)

    _DOUBLES = _Vector(LANES)
    _SINGLES = _Vector(LANES, bits=32)
    _ONE_REGISTER = _Vector(REGISTER)
    _FOUR_DOUBLES = _Vector(4)
    _define_operator(operator.add, "fadd")
    _define_operator(operator.sub, "fsub")
    _define_operator(operator.mul, "fmul")
    _define_operator(operator.truediv, "fdiv")


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: list[int]) -> Any:
    """Emit a vector of picked lanes. Those of ``second`` are numbered after those of ``first``."""
    mask = ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    return builder.shuffle_vector(first, second, mask)


def _repeat(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    """Emit a vector with one number in every lane."""
    zeros = ir.Constant(ir.VectorType(number.type, LANES), None)
    in_first_lane = builder.insert_element(zeros, number, _INT32(0))
    return _shuffle(builder, in_first_lane, in_first_lane, [0] * LANES)


def _element(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    """Emit the address of an element, for an intrinsic that starts with an array and an index."""
    return builder.gep(_start_of(context, builder, signature.args[0], values[0]), [values[1]])


def _loader(name: str, vector: _Vector) -> Compiled:
    """Return an intrinsic that reads consecutive elements of an array into a vector."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        address = _element(context, builder, signature, values)
        pointer = builder.bitcast(address, vector.in_llvm.as_pointer())
        return builder.load(pointer, align=vector.bits // 8)

    def define(_: _Context, array: types.Type, index: types.Type) -> _Definition:
        return vector(array, types.intp), emit

    return _intrinsic(define, name)


load = _loader("load", _DOUBLES)
load_singles = _loader("load_singles", _SINGLES)
load_register = _loader("load_register", _ONE_REGISTER)
load_four = _loader("load_four", _FOUR_DOUBLES)


@_intrinsic
def store(_: _Context, array: types.Type, index: types.Type, vector: _Vector) -> _Definition:
    """Write a vector to consecutive elements of an array."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        address = _element(context, builder, signature, values)
        pointer = builder.bitcast(address, vector.in_llvm.as_pointer())
        builder.store(values[2], pointer, align=vector.bits // 8)

    return types.void(array, types.intp, vector), emit


@_intrinsic
def spread(_: _Context, array: types.Type, index: types.Type) -> _Definition:
    """Return a vector with one element of an array in every lane."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _repeat(builder, builder.load(_element(context, builder, signature, values)))

    vector = _SINGLES if array.dtype == types.float32 else _DOUBLES
    return vector(array, types.intp), emit


@_intrinsic
def constant(_: _Context, number: types.Type) -> _Definition:
    """Return a vector of doubles with one number in every lane."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _repeat(builder, values[0])

    return _DOUBLES(types.float64), emit


@_intrinsic
def zero_register(_: _Context) -> _Definition:
    """Return a vector of zeros that fills one register."""
    return _ONE_REGISTER(), lambda *_: ir.Constant(_ONE_REGISTER.in_llvm, None)


@_intrinsic
def larger(_: _Context, first: _Vector, second: _Vector) -> _Definition:
    """Return the larger of two vectors in each lane, or the second where either is NaN."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return first(first, first), emit


@_intrinsic
def exceeds(_: _Context, first: _Vector, second: _Vector) -> _Definition:
    """Return a vector that is one where the first exceeds the second, and zero elsewhere."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.uitofp(builder.fcmp_ordered(">", *values), first.in_llvm)

    return first(first, first), emit


@_intrinsic
def fma(_: _Context, first: _Vector, second: _Vector, addend: _Vector) -> _Definition:
    """Return ``first * second + addend``, in one instruction where the processor has it."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _call(builder, f"llvm.fmuladd.v{first.count}f{first.bits}", first.in_llvm, values)

    return first(first, first, first), emit


@_intrinsic
def totals(_: _Context, a: _Vector, b: _Vector, c: _Vector, d: _Vector) -> _Definition:
    """Return the four lanes (Σa, Σb, Σc, Σd), where each sum is over one vector's lanes."""

    def emit(context: _Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        def add_lanes(first: Any, second: Any, picks: list[int], partners: list[int]) -> ir.Value:
            picked = _shuffle(builder, first, second, picks)
            return builder.fadd(picked, _shuffle(builder, first, second, partners))

        if a.count == 8:
            values = [add_lanes(vector, vector, [0, 1, 2, 3], [4, 5, 6, 7]) for vector in values]
        halves_of_ab = add_lanes(values[0], values[1], [0, 4, 2, 6], [1, 5, 3, 7])
        halves_of_cd = add_lanes(values[2], values[3], [0, 4, 2, 6], [1, 5, 3, 7])
        return add_lanes(halves_of_ab, halves_of_cd, [0, 1, 4, 5], [2, 3, 6, 7])

    return _FOUR_DOUBLES(a, a, a, a), emit
