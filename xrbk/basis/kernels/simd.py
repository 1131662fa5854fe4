"""This module lists the vector instructions that kernels can use. They are defined in `_numba`.

A *vector* is several floats that the processor handles as one value, and each of them is a *lane*.
The kernels' loops are often only a few points long, and there the compiler's own vectoriser spends
its time in setting up. So the kernels use vectors explicitly, and LLVM translates those to whatever
the processor has.

The operators +, -, * and / act lane by lane, and so do ``larger``, ``exceeds`` and ``fma``::

    load(array, i)            LANES doubles, from element i on; LANES is 8
    load_singles(array, i)    LANES floats of single precision
    load_four(array, i)       four doubles
    load_register(array, i)   REGISTER doubles, 4 or 8, which is what one register holds
    zero_register()           REGISTER zeros
    spread(array, i)          element i, in each of LANES lanes
    constant(number)          the number, in each of LANES lanes
    store(array, i, vector)   writes the lanes, from element i on
    larger(a, b)              the maximum
    exceeds(a, b)             1 where a > b, and 0 elsewhere
    fma(a, b, c)              a * b + c
    totals(a, b, c, d)        four lanes, which are the sums over the lanes of a, b, c and d

Vectors of REGISTER lanes are for loops that need every register, and cannot give two to one value.
An index counts elements from the array's start, whatever its shape, and is not checked.
"""

from xrbk._numba import (
    LANES,
    REGISTER,
    constant,
    exceeds,
    fma,
    larger,
    load,
    load_four,
    load_register,
    load_singles,
    spread,
    store,
    totals,
    zero_register,
)

__all__ = [
    "LANES",
    "REGISTER",
    "constant",
    "exceeds",
    "fma",
    "larger",
    "load",
    "load_four",
    "load_register",
    "load_singles",
    "spread",
    "store",
    "totals",
    "zero_register",
]
