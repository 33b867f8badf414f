"""Runs the real `Gpu`, bindings and NVRTC against `driver.cpp`. It needs a process that has no other driver."""

import ctypes
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests.cuda.cases import case
from tests.cuda.emulation import EmulatedGpu, build
from tests.cuda.simulation import CUDA, simulated_cuda
from tests.cuda.test_teams import assert_same_bits, engine_on, everything
from tests.engines import factories
from torch_smc2.engines.costs import GpuRates
from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.fused.cuda import module
from torch_smc2.engines.fused.cuda.compilation import grid_unit
from torch_smc2.engines.fused.cuda.gpu import open_gpu
from torch_smc2.engines.protocol import Unavailable

TEAM, STREAM, OUT_OF_RESOURCES = 8, 0x7F00_1234_5678, 701


def main():
    driver, sources, state = ctypes.CDLL("libcuda.so.1"), {}, SimpleNamespace(status=0)

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p)
    def run(name, blocks, threads, parameters):
        launch = getattr(ctypes.CDLL(build(*sources[name.decode()])), f"launch_{name.decode()}")
        return state.status or launch(blocks, threads, ctypes.c_void_p(parameters), 0)

    def load(model_source, algorithm, dtype):
        entries = tuple(module.ENTRIES[algorithm])
        team = max(module.TEAMS[algorithm])
        sources.update(dict.fromkeys(entries, (grid_unit(model_source, algorithm, dtype, team), entries)))
        return module.load(gpu, model_source, algorithm, dtype)

    def open_engine(name):
        engine = factories.build(lambda *given: FusedEngine(*given, load), *case(name))
        engine.prepare(["bootstrap"], densities=False, priors=False)
        return engine

    ctypes.c_void_p.in_dll(driver, "run").value = ctypes.cast(run, ctypes.c_void_p).value
    version, last_stream = ctypes.c_int.in_dll(driver, "version"), ctypes.c_void_p.in_dll(driver, "last_stream")
    stream = mock.Mock(cuda_stream=STREAM)
    torch.cuda.current_stream = lambda device: stream
    module.TEAMS.update({name: (TEAM,) for name, teams in module.TEAMS.items() if TEAM in teams})

    with simulated_cuda(None):
        gpu = open_gpu(torch.device("cuda", 3))
        assert ctypes.c_int.in_dll(driver, "last_device").value == 3
        assert gpu.rates == GpuRates(multiprocessors=108, float64_ratio=64)
        version.value = 11080
        with pytest.raises(Unavailable, match="the driver is for CUDA 11"):
            open_gpu(CUDA)
    gpu.device = torch.device("cpu")

    engine = open_engine("scalar")
    assert_same_bits(everything(engine, 13, count=11), everything(engine_on(EmulatedGpu(), team=TEAM), 13, count=11))
    assert last_stream.value == STREAM
    stream.cuda_stream = 0
    engine.constrain(torch.zeros(1, 2))
    assert last_stream.value == 1

    gpu.catch_up()
    stream.record_event().synchronize.assert_not_called()
    gpu.catch_up()
    stream.record_event().synchronize.assert_called_once()

    state.status = OUT_OF_RESOURCES
    module.load.cache_clear()
    with pytest.raises(Unavailable, match="cuLaunchKernel failed with CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"):
        open_engine("scalar")


if __name__ == "__main__":
    main()
