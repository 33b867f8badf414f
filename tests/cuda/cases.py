"""Every model that must compile for CUDA and run in teams."""

import torch

from tests.models import KINDS, example
from torch_smc2 import models

_RETURNS = torch.tensor([0.4, -0.3, 0.9, 1.0, 0.2, -0.7, 0.1, 0.5], device="cpu")
_READY_MADE = {
    "AR1Regression": lambda: (models.AR1Regression(2), _RETURNS, torch.stack([_RETURNS.cos(), _RETURNS.flip(0)], 1)),
    "SIR": lambda: (models.SIR(763), (10 * _RETURNS).abs().round(), None),
    "SEIR": lambda: (models.SEIR(763), (10 * _RETURNS).abs().round(), None),
}
NAMES = [*KINDS, *models.__all__]


def case(name):
    """`(model, y, covariates)`."""
    if name in KINDS:
        return example(name)
    return _READY_MADE[name]() if name in _READY_MADE else (getattr(models, name)(), _RETURNS, None)
