"""Every engine that the one suite runs on: name -> `pytest.param` of `(PreparedModel, Series) -> Engine`."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import pytest
import torch

from tests.cuda.factories import FACTORIES
from torch_smc2.data import read_data
from torch_smc2.engines.fused import FusedEngine, cpu
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import prepare

tensor, fused = TensorEngine, FusedEngine


def spread(model, series):
    """The fused engine, with even the smallest filter spread over the lanes."""

    def load(*program):
        module = copy(cpu.load(*program))
        module.spreads = lambda count, size: True
        return module

    return FusedEngine(model, series, load)


ENGINE_FACTORIES = {
    "tensor": pytest.param(tensor),
    "fused": pytest.param(fused),
    "spread": pytest.param(spread, marks=pytest.mark.slow),
    **FACTORIES,
}


def build(factory, model, y, covariates=None, dtype=None, device=None, times=None):
    """Make an engine. A fused one compiles each program when it is first run."""
    with isolated():
        prepared, data = prepare(model, read_data(y, covariates, times), dtype, device)
        return factory(prepared, prepared.series(data))


@dataclass(frozen=True)
class Maker:
    """What the `make_engine` fixture gives. Equal makers build equal engines, so one can be the key of a cache."""

    factory: Callable
    device: torch.device | None = None
    emulated: bool = False

    def __call__(self, model, y, covariates=None, dtype=None, times=None):
        return build(self.factory, model, y, covariates, dtype, self.device, times)

    def affordable(self, count):
        """The sample size `count`, or a smaller one for an emulated engine, which is slow."""
        return count // 5 if self.emulated else count
