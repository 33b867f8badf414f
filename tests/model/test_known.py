"""What counts as a change of a model, within a process and for a checkpoint."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch import nn

from tests.model.oddities import ODD, variant
from torch_smc2.model.base import check_model
from torch_smc2.model.known_values import digest_known_values, first_change, first_mismatch, portable_values


def snapshot(model):
    return digest_known_values(model), portable_values(model)


def differences(before, model):
    return first_change(before[0], digest_known_values(model)), first_mismatch(before[1], portable_values(model))


@pytest.mark.parametrize("name", ODD)
def test_use_and_a_wider_dtype_are_no_change(name):
    model = ODD[name]()
    check_model(model)
    before = snapshot(model)
    for declared in ("level", "memory", "noise"):
        getattr(model, declared, None)
    assert differences(before, model.double().eval()) == (None, None)


@pytest.mark.parametrize(
    ("name", "change", "place"),
    [
        ("no_parameters", lambda m: setattr(m, "sd", 0.5000001), "sd"),
        ("learnt_scale", lambda m: m.sd.data.add_(0.001), "sd"),
        ("pyro_param", lambda m: setattr(m, "sd", torch.tensor(0.6)), "sd_unconstrained"),
        ("cauchy", lambda m: setattr(m, "extra", PyroSample(dist.Cauchy(0.1, 100.0))), "extra.loc"),
        ("horseshoe_beta", lambda m: setattr(m, "extra", PyroSample(dist.Beta(0.1, 0.2))), "extra.concentration0"),
        ("cauchy", lambda m: setattr(m, "extra", 1.0), "extra"),
        ("dataclass", lambda m: setattr(m.config, "drift", 0.2), "config.drift"),
        ("namespace", lambda m: setattr(m.config, "drift", 0.2), "config.drift"),
        ("own_object", lambda m: m.forcing.size.mul_(2), "forcing.size"),
        ("array", lambda m: np.copyto(m.season, m.season[::-1].copy()), "season"),
        ("embedding", lambda m: m.days.weight.data.neg_(), "days.weight"),
        ("layer_norm", lambda m: setattr(m.norm, "eps", 0.1), "norm.eps"),
    ],
)
def test_a_change_is_named(name, change, place):
    model = ODD[name]()
    before = snapshot(model)
    change(model)
    assert differences(before, model) == (place, place)


def test_a_replaced_function_is_a_change():
    model = ODD["dependent_support"]()
    before = digest_known_values(model)
    model.extra = PyroSample(lambda self: dist.Uniform(0.0, 2 * self.sd))
    assert first_change(before, digest_known_values(model)) == "extra"


def test_a_checkpoint_ignores_what_torch_keeps_for_itself():
    def build(dtype=torch.float32):
        covariance = torch.tensor([[1.0, 0.9999], [0.9999, 1.0]], dtype=dtype)
        return variant(
            layer=nn.LayerNorm(2, dtype=dtype),
            coin=dist.Bernoulli(torch.tensor(0.1, dtype=dtype)),
            pair=PyroSample(dist.MultivariateNormal(torch.zeros(2, dtype=dtype), covariance)),
            large=torch.full((300, 300), 0.1, dtype=dtype),
        )

    saved, later = portable_values(build()), build(torch.float64)
    assert later.coin.logits is not None
    assert later._pyro_samples["pair"].precision_matrix is not None
    for holder in (later.layer, later.coin, later._pyro_samples["sd"]):
        holder._private, holder.new_in_torch = 1, 2
    del later.layer.elementwise_affine
    assert first_mismatch(saved, portable_values(later)) is None
    later.large[7, 7] = 0.2
    assert first_mismatch(saved, portable_values(later)) == "large"
