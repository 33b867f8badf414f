"""What compiled code could not repeat is refused, by the method's name and with the reason."""

import itertools
import random

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch import nn

from tests.graph.models import Drifting, prepared, written
from torch_smc2.engines.fused.bootstrap import filter_program
from torch_smc2.engines.fused.densities import has_prior, path_program
from torch_smc2.graph.aten import RULES, find_rule
from torch_smc2.graph.refusal import Untraceable

GENERATOR = np.random.default_rng(0)
COUNTER = itertools.count()


def with_drift(drift):
    """The drift goes in after the model's own check, which would reject several of these first."""
    model, series = prepared(Drifting())
    model.frozen.module.drift = drift
    model.frozen.module.held = torch.tensor([0.3, 0.4])
    return model, series


def swallowing(model, x, step):
    try:
        return x + x.item()
    except Exception:
        return x


def remembering(model, x, step):
    last, model.last = getattr(model, "last", 0.0), x
    return x + last


REFUSED = {
    "item": (lambda m, x, s: x + m.mu.item(), "reads the value"),
    "if": (lambda m, x, s: x if s.t < 1000 else -x, "reads the value"),
    "equal": (lambda m, x, s: x * torch.equal(x, m.mu), "reads the value"),
    "numpy": (lambda m, x, s: x * bool(x.detach().numpy().max() < 1000), "numpy"),
    "asarray": (lambda m, x, s: x * bool(np.asarray(x).max() < 1000), "__array__"),
    "tolist": (lambda m, x, s: x * len(x.tolist()), "tolist"),
    "data_ptr": (lambda m, x, s: x * bool(x.data_ptr()), "data_ptr"),
    "list": (lambda m, x, s: x + torch.tensor([m.mu]), "torch.stack"),
    "swallowed": (swallowing, "reads the value"),
    "mask": (lambda m, x, s: x + x[x > -1000].sum(), "torch.where"),
    "nonzero": (lambda m, x, s: x + len(x.nonzero()), "shape that depends on values"),
    "numpy_noise": (lambda m, x, s: x + (np.random.rand() < 1e-9), "NumPy or Python"),
    "python_noise": (lambda m, x, s: x + (random.random() < 1e-9), "NumPy or Python"),
    "own_numpy_generator": (lambda m, x, s: x + (GENERATOR.random() < 1e-9), "NumPy or Python"),
    "fresh_numpy_generator": (lambda m, x, s: x + np.random.default_rng().random(), "does not repeat"),
    "torch_generator": (lambda m, x, s: x + torch.randn((), generator=torch.Generator()), "Generator"),
    "counter": (lambda m, x, s: x + next(COUNTER), "does not repeat"),
    "memory": (remembering, "does not repeat"),
    "mutation": (lambda m, x, s: x + m.held.mul_(1)[0], "in place"),
    "unknown": (lambda m, x, s: torch.special.bessel_y0(x), "bessel_y0"),
    "bits": (lambda m, x, s: x + (s.t & 1), "bits of integers"),
    "reinterpretation": (lambda m, x, s: x + x.view(torch.int32).sign(), "another dtype"),
    "half": (lambda m, x, s: x.half().float(), "float16"),
    "double": (lambda m, x, s: ((x.double() + 1e9).round() - 1e9 + 7).float(), "float64"),
    "wrapping": (lambda m, x, s: x + s.t.byte() * 100, "wraps"),
    "large_integer": (lambda m, x, s: x + s.t * 8_640_001 % 7, "too large for the fit's dtype"),
    "short_table": (lambda m, x, s: x + m.held[s.t], "IndexError"),
    "random_density": (lambda m, x, s: x + torch.randn_like(x), "density draws"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal(name):
    drift, reason = REFUSED[name]
    with pytest.raises(Untraceable, match=f"`transition` cannot be fused: .*{reason}"):
        written(filter_program, *with_drift(drift))


def test_known_values_may_be_read_and_go_through_any_operation():
    def drift(model, x, step):
        held = model.held
        return x * held[0].item() + torch.special.bessel_y0(held)[1] + float(held.numpy().sum()) if held[0] > 0 else x

    assert written(filter_program, *with_drift(drift)).source


@pytest.mark.slow
def test_a_large_network_is_refused():
    network = nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    with pytest.raises(Untraceable, match="`transition`.*too large"):
        written(filter_program, *with_drift(lambda model, x, step: network(x[..., None])[..., 0]))


def test_a_wrong_rule_is_caught(monkeypatch):
    monkeypatch.setitem(RULES, "sinh", RULES["cosh"])
    find_rule.cache_clear()
    try:
        with pytest.raises(Untraceable, match="other results"):
            written(filter_program, *with_drift(lambda model, x, step: x.tanh().sinh()))
    finally:
        find_rule.cache_clear()


def test_a_prior_that_cannot_be_traced_is_left_out():
    model = Drifting()
    model.mu = PyroSample(lambda self: dist.Normal(torch.as_tensor(np.tanh(self.phi.detach().numpy())), 1.0))
    model, series = prepared(model)
    assert not has_prior(model)
    assert "kHasPrior = false" in written(path_program, model, series).source
