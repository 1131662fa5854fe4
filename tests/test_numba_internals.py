"""A numba that has moved its internals gives a slower path or a clear message."""

import importlib
import operator
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite import ir

import xrbk

PACKAGE = Path(xrbk.__file__).parent
ADVICE = r'cannot compile its kernels with numba .* pip install "numba<\d+\.\d+"'


def import_afresh():
    """Run xrbk's module for numba again, against numba as it is now, and return its names."""
    return runpy.run_path(str(PACKAGE / "_numba.py"))


def doubling_kernel(module):
    """Return an uncached kernel that uses a helper, vectors, a chooser and BLAS."""
    load, store, spread = (module[name] for name in ("load", "store", "spread"))
    lesser = module["chooser"]("lesser", operator.lt)
    trmm = module["fortran_routine"]("scipy.linalg.cython_blas", "trmm")
    left, plain = np.uint8(ord("L")), np.uint8(ord("N"))

    def scale(values, factor):
        store(values, 0, load(values, 0) * spread(factor, 0))

    helper = module["jit"](scale, called_from_python=False)

    def double(values, factor):
        helper(values, factor)
        trmm(left, left, plain, plain, 1, lesser(2, len(values)), 1.0, factor, 1, values[8:], 1)

    return module["jit"](double, called_from_python=True)


def test_one_module_imports_numba_and_one_the_garbage_collector():
    def importers(packages):
        statement = re.compile(rf"^\s*(from|import) ({packages})\b", re.M)
        files = PACKAGE.rglob("*.py")
        return [file.name for file in files if statement.search(file.read_text("utf-8"))]

    assert importers("numba|llvmlite") == ["_numba.py"]
    assert importers(r"numba\.\w+|llvmlite\.\w+") == []  # those are looked up, with a fallback
    assert importers("gc") == ["_collector.py"]


def test_kernels_still_work_when_all_of_numba_core_has_moved(monkeypatch):
    import_module = importlib.import_module

    def after_the_move(name):
        return import_module(name.replace("numba.core", "numba.no_longer_here"))

    # numba's own import statements do not go through this function, and so keep working.
    with monkeypatch.context() as patch:
        patch.setattr(importlib, "import_module", after_the_move)
        module = import_afresh()
        assert module["_time_saving_options"](called_from_python=True) == {}
        assert not module["jit_is_disabled"]()
        with module["on_compiling"](pytest.fail):
            double = doubling_kernel(module)
    values = np.arange(10.0)
    double(values, np.array([2.0]))
    np.testing.assert_array_equal(values, 2 * np.arange(10))


def test_an_untried_version_gets_the_ordinary_compiler(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "1.0.0rc1")
    assert "pipeline_class" not in import_afresh()["_time_saving_options"](called_from_python=True)


@pytest.mark.parametrize("name", ["intrinsic", "lower_builtin", "models", "register_model"])
def test_a_missing_essential_is_explained_on_import(name, monkeypatch):
    monkeypatch.delattr(numba.extending, name)
    with pytest.raises(ImportError, match=ADVICE):
        import_afresh()


def test_a_missing_essential_is_explained_on_compiling(monkeypatch):
    monkeypatch.delattr(ir.IRBuilder, "shuffle_vector")
    with pytest.raises(ImportError, match=ADVICE):
        doubling_kernel(import_afresh())(np.arange(10.0), np.array([2.0]))


def test_the_package_imports_and_the_explanation_reaches_the_user():
    code = (
        "import numba.extending; del numba.extending.lower_builtin\n"
        "import xrbk; print('imported'); xrbk.Basis"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "imported"
    assert re.search(ADVICE, done.stderr.splitlines()[-1])
