import pyro
import pytest
import torch


@pytest.fixture(autouse=True)
def _seeded_and_unvalidated():
    with pyro.validation_enabled(False), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
