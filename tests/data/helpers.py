import io

import torch

from torch_smc2.data import Data, without_observations


def through_file(plain):
    buffer = io.BytesIO()
    torch.save(plain, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def saved(data):
    return Data.from_plain(through_file(data.to_plain()))


def simulation_covariates(covariates, length):
    return without_observations(length, covariates).select(None, None).covariates


def assert_same_index(actual, expected):
    assert (actual.tolist(), actual.dtype, actual.name) == (expected.tolist(), expected.dtype, expected.name)
