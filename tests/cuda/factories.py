"""The CUDA kernels on the emulated GPU, for the suite that every engine must pass."""

import pytest

from tests.cuda.emulation import EmulatedGpu
from torch_smc2.engines.fused import FusedEngine


def teams_of(size):
    def factory(model, series):
        return FusedEngine(model, series, EmulatedGpu().loader(size))

    return factory


FACTORIES = {
    f"team{size}": pytest.param(teams_of(size), marks=[pytest.mark.cuda, pytest.mark.slow]) for size in (1, 8, 32, 128)
}
