"""Importing the package is cheap."""

import subprocess
import sys

import xrbk


def test_importing_loads_neither_numba_nor_the_solvers():
    code = "import sys, xrbk; print([m for m in sys.modules if m in ('numba', 'xrbk.linalg')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_every_public_name_is_there():
    assert all(getattr(xrbk, name) for name in xrbk.__all__)
    assert set(xrbk.__all__) <= set(dir(xrbk))
