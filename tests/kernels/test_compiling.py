"""Compiling leaves the process as it found it."""

import gc

import pytest

from jlann.kernels.machine.jit import Kernel, inline


@inline
def _doubled(number: int) -> int:
    return 2 * number


@pytest.mark.parametrize("is_enabled", [False, True])
def test_the_garbage_collector_is_left_as_it_was(is_enabled):
    @Kernel
    def quadrupled(number: int) -> int:
        return _doubled(_doubled(number))

    gc.enable() if is_enabled else gc.disable()
    try:
        assert quadrupled(3) == 12
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
