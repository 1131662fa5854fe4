"""The decorators for compiled code, and a leaner way through numba for it.

Left alone, numba optimises each function three times, makes machine code for helpers that only
run inside a kernel, and copies each kernel into an optimised wrapper for Python. Leaving that out
takes its internals, so it is done only with the versions in ``_TRIED``.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import codegen, compiler
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from xrbk._collector import collection_paused

Compiled: TypeAlias = Callable[..., Any]  # by numba, which keeps no types
Typed: TypeAlias = object  # what an intrinsic tells numba: a signature, and how to emit the code

_TRIED = (0, 62), (0, 68)
# These serve closures, inlining and reference counts, none of which the kernels have.
_IDLE_PASSES = {"InlineClosureLikes", "InlineInlinables", "InlineOverloads", "IRLegalization"}


@cache
def _machine(triple: str, cpu: str, features: str) -> binding.TargetMachine:
    return binding.Target.from_triple(triple).create_target_machine(cpu, features)


class _KernelLibrary(codegen.JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # the wrapper for Python
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        parsed = binding.parse_assembly(str(module))
        parsed.data_layout = self._final_module.data_layout
        self._final_module.link_in(parsed)

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        builder = binding.create_pass_builder(_machine(*self.codegen.magic_tuple()), tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    """Its code is optimised and made executable only within the kernels that call it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> object:
        """numba asks this to store a pointer in the machine code, of which there is none."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        pass


class _LeanCompiler(compiler.Compiler):
    def define_pipelines(self) -> list[object]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., object]) -> object:
        state = self.state
        library = _HelperLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with collection_paused():  # it would walk all of xarray and dask again and again
            return super().compile_extra(function)


# Callers allocate for the kernels, which then compile sooner and skip atomic reference counting.
_COMMON: dict[str, object] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
if _TRIED[0] <= numba.version_info.short <= _TRIED[1]:
    _COMMON |= {"pipeline_class": _LeanCompiler, "no_rewrites": True}


def kernel(function: Callable[..., object], **options: object) -> Compiled:
    """Compile a serial function that frees the GIL, cached on disk where a folder is writable."""
    if numba.config.DISABLE_JIT:
        return _refuse
    try:
        return numba.njit(nogil=True, cache=True, **_COMMON, **options)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **_COMMON, **options)(function)


def _refuse(*arguments: object) -> None:
    raise RuntimeError(
        "xrbk's kernels use vector instructions that exist only when compiled. "
        "Unset NUMBA_DISABLE_JIT, and start Python again."
    )


def reordering_kernel(function: Callable[..., object]) -> Compiled:
    """A `kernel` whose sums may be reordered, which lets the compiler vectorise them."""
    return kernel(function, fastmath={"reassoc", "contract"})


def hot(function: Callable[..., object]) -> Compiled:
    """Compile a helper that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_COMMON)(function)


def _choice(name: str, second_wins: Callable[[float, float], bool]) -> Compiled:
    """``min`` or ``max`` of two numbers. numba compiles its own anew for each pair of types."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        compare = context.get_function(second_wins, types.boolean(*signature.args))
        return builder.select(compare(builder, values[::-1]), values[1], values[0])

    def typer(context: BaseContext, one: types.Type, two: types.Type) -> Typed:
        common = context.unify_types(types.unliteral(one), types.unliteral(two))
        return common(common, common), generate

    typer.__name__ = typer.__qualname__ = name
    return intrinsic(typer)


lesser, greater = _choice("lesser", operator.lt), _choice("greater", operator.gt)
