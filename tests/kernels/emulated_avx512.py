"""Runs pytest with an AVX-512 scan on an AVX2 machine: `emulated_avx512.py avx512bw TESTS...`.

Each AVX-512 instruction is replaced by others that do the same. Give it a NUMBA_CACHE_DIR of its
own, since the cache cannot tell these kernels from the real ones.
"""

import sys

import pytest
from llvmlite import ir

from jlann.kernels.machine import jit
from jlann.kernels.machine.lanes import BYTE, INT, LANES, Call

# These never cross the middle of a register, so two halves make a whole.
HALVES = {
    "llvm.x86.avx512.pshuf.b.512": "llvm.x86.avx2.pshuf.b",
    "llvm.x86.avx512.pmaddubs.w.512": "llvm.x86.avx2.pmadd.ub.sw",
    "llvm.x86.avx512.pmaddw.d.512": "llvm.x86.avx2.pmadd.wd",
}
native = Call.intrinsic


def half_of(c, vector, which):
    count = vector.type.count // 2
    return c.pick(vector, range(which * count, (which + 1) * count))


def vpdpbusd(c, sums, unsigned, signed):
    builder, narrow, wide = c.builder, *(ir.VectorType(kind, 4 * LANES) for kind in (BYTE, INT))
    products = builder.mul(
        builder.zext(builder.bitcast(unsigned, narrow), wide),
        builder.sext(builder.bitcast(signed, narrow), wide),
    )
    for first in range(4):
        sums = builder.add(sums, c.pick(products, range(first, 4 * LANES, 4)))
    return sums


def emulated(c, name, result, *values):
    if name == "llvm.x86.avx512.vpdpbusd.512":
        return vpdpbusd(c, *values)
    if name not in HALVES:
        return native(c, name, result, *values)
    half = ir.VectorType(result.element, result.count // 2)
    low, high = (
        native(c, HALVES[name], half, *(half_of(c, value, which) for value in values))
        for which in (0, 1)
    )
    return c.pick(low, range(result.count), high)


if __name__ == "__main__":
    instructions, *tests = sys.argv[1:]
    Call.intrinsic = emulated
    jit.TARGET = (*jit.TARGET[:2], f"+avx2,+avx512bw,+avx512vbmi,+{instructions}")
    from jlann.kernels.machine.fast_scan import INSTRUCTIONS

    assert instructions == INSTRUCTIONS, INSTRUCTIONS
    sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *tests]))
