import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from tests.engines.factories import ENGINE_FACTORIES, Maker

os.environ.setdefault("TORCH_SMC2_CACHE", str(Path(__file__).parent.parent / ".cache" / "compiled"))
torch.set_num_threads(1)
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the torch device for tests that take the `device` fixture")


def pytest_itemcollected(item):
    if any(part in item.callspec.id for mark in item.iter_markers("slow_cases") for part in mark.args):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(params=["fused", "tensor"])
def engine_name(request):
    return request.param


@pytest.fixture(params=list(ENGINE_FACTORIES.values()), ids=list(ENGINE_FACTORIES))
def make_engine(request, device):
    """Builds each engine in turn. Only the two of the library follow `--device`; emulated ones stay on the CPU."""
    native = any(request.param is ENGINE_FACTORIES[name].values[0] for name in ("tensor", "fused"))
    return Maker(request.param, device) if native else Maker(request.param, emulated=True)
