"""Likelihoods and simulations of panels, and the declaration of `PerUnit` parameters."""

import pickle

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroSample

from tests.exact import Z_LIMIT
from tests.panels.cases import KEEP, NOISE, SimulatedSites, Sites, draw_sites, unit_log_likelihood
from torch_smc2 import DataError, ModelError, Panel, PerUnit, describe, log_likelihood, particle_filter
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.model.prepared import prepare
from torch_smc2.model.stack import Stack
from torch_smc2.randomness import Key

Y, Z = draw_sites([5, 3, 5, 1, 5, 3], gaps=0.0)
Y["u2"][1] = torch.nan
PANEL = Panel(Y, Z)
VALUES = {"centre": 0.0, "spread": 1.0, "sd": 0.5, "effect": 0.4, "level": torch.linspace(0, 1, 6)}


def exact(level=VALUES["level"], sd=0.5):
    return torch.stack([unit_log_likelihood(*unit, sd, 0.4) for unit in zip(Y.values(), Z.values(), level)])


def test_exact_likelihoods_and_gradients_are_each_units_own(engine_name):
    level, sd = VALUES["level"].clone().requires_grad_(), torch.tensor(0.5, requires_grad=True)
    result = log_likelihood(Sites(), PANEL, {**VALUES, "level": level, "sd": sd}, engine=engine_name)
    expected, weights = exact(level, sd), torch.arange(6.0).double()
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=0)
    slopes = (torch.autograd.grad(weights @ total, [level, sd]) for total in (result, expected))
    torch.testing.assert_close(*slopes, atol=1e-3, rtol=0)


@pytest.mark.parametrize("filter", ["kalman", "bootstrap"])
@pytest.mark.parametrize("count", [1, 11])
def test_a_stack_gives_each_filter_its_units_data(make_engine, filter, count):
    """Eleven filters of a unit end within a vector, and those of the next must begin another."""
    model, panel = prepare(Sites(), PANEL)
    engine = make_engine.factory(model, Stack(model.series(panel), [0, 4]))
    values = model.hierarchy.read_all(VALUES, 6)[0][[0, 4]].expand(2, count, -1).flatten(0, 1)
    estimates = engine.filter(filter).run(values, FilterPlan(1000, 5), Key(0)).log_likelihood.reshape(2, count)
    noise = particle_filter(Sites(), PANEL, {**VALUES, "sd": [0.5] * 30}, 1000, filter=filter, engine="tensor", seed=1)
    tolerance = Z_LIMIT * noise.log_likelihood.std(0)[[0, 4], None] + 1e-4
    assert ((estimates - exact()[[0, 4], None]).abs() < tolerance).all()


def test_particle_filters_are_unbiased_for_each_unit(engine_name):
    values = {**VALUES, "level": VALUES["level"].expand(400, 6)}
    result = particle_filter(Sites(), PANEL, values, 30, per_step=True, engine=engine_name, seed=0)
    ratio = (result.log_likelihood - exact()).exp()
    assert ((ratio.mean(0) - 1).abs() < Z_LIMIT * ratio.std(0) / 20).all()
    assert [tuple(steps.shape) for steps in result.filtered_mean.values()] == [(400, len(y)) for y in Y.values()]
    torch.testing.assert_close(result.log_predictive["u1"].sum(1), result.log_likelihood[:, 1])


@pytest.mark.parametrize("kind", [Sites, pytest.param(SimulatedSites, marks=pytest.mark.slow)])
def test_the_gradient_of_a_particle_filter_is_each_units_own(engine_name, kind):
    level = VALUES["level"].expand(100, 6).clone().requires_grad_()
    values = {**VALUES, "level": level, "sd": torch.tensor(0.5, requires_grad=True)}
    log_likelihood(kind(), PANEL, values, filter="bootstrap", engine=engine_name, seed=0).sum().backward()
    (expected,) = torch.autograd.grad(exact(row := VALUES["level"].clone().requires_grad_()).sum(), row)
    assert ((level.grad.mean(0) - expected).abs() < Z_LIMIT * level.grad.std(0) / 10 + 0.05).all()


@pytest.mark.slow
def test_a_network_too_large_to_compile_trains_on_ragged_batches():
    """Its last layer starts at zero, so the gradient of that layer's bias is the exact one of a level."""

    class Large(Sites):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Sequential(*(torch.nn.Linear(*sizes) for sizes in [(1, 128), (128, 128), (128, 1)]))
            torch.nn.init.zeros_(self.net[-1].weight), torch.nn.init.zeros_(self.net[-1].bias)

        def observation(self, x, step):
            return dist.Normal(x + self.net(x[..., None].tanh())[..., 0], NOISE)

    model, values, gradients = Large(), {**VALUES, "level": 0.0}, []
    for seed in range(12):
        model.zero_grad()
        for batch in torch.utils.data.DataLoader(list(Y.values()), batch_size=4, collate_fn=Panel):
            log_likelihood(model, batch, values, seed=seed).sum().backward()
        gradients.append(model.net[-1].bias.grad)
    level, gradients = torch.zeros((), requires_grad=True), torch.cat(gradients)
    sum(unit_log_likelihood(y, torch.zeros_like(y), level, 0.5, 0.0) for y in Y.values()).backward()
    assert abs(gradients.mean() - level.grad) < Z_LIMIT * gradients.std() / 12**0.5 + 0.05


def test_values_may_leave_out_either_axis():
    def shape(**changes):
        return tuple(log_likelihood(Sites(), PANEL, {**VALUES, **changes}, engine="tensor").shape)

    assert shape() == shape(level=0.0) == (6,)
    assert shape(sd=[0.4, 0.5]) == shape(level=torch.zeros(2, 6)) == (2, 6)
    assert shape(level=torch.zeros(1, 6)) == (1, 6)
    with pytest.raises(ValueError, match=r"`level` have shape \(5,\).*6 units"):
        shape(level=torch.zeros(5))
    with pytest.raises(ValueError, match="`sd`"):
        shape(level=torch.zeros(2, 6), sd=[0.4, 0.5, 0.6])
    with pytest.raises(DataError, match="Pass them to `Panel`"):
        log_likelihood(Sites(), PANEL, VALUES, covariates=Z)
    assert "kalman" in describe(Sites(), PANEL).filters


class Layer(PyroModule):
    def __init__(self):
        super().__init__()
        self.weight = PerUnit(dist.Normal(0.0, 1.0).expand([2]).to_event(1))


class Declared(Sites):
    def __init__(self):
        super().__init__()
        self.level, self.layer = 0.0, Layer()

    @PerUnit
    def shift(self):
        return dist.Normal(self.centre, 1.0)

    @PyroSample
    def double(self):
        return 2 * self.shift


def test_per_unit_parameters_can_be_decorated_nested_derived_and_pickled():
    model = Declared()
    del model._pyro_samples["level"]  # a lambda does not pickle
    for copy in (model, pickle.loads(pickle.dumps(model))):
        draws = copy.simulate(4, covariates=torch.zeros(3, 4), units=3, num_samples=5, seed=0)
        shapes = {name: tuple(draws[name].shape) for name in ("centre", "shift", "double", "layer.weight", "y")}
        assert shapes == {"centre": (5,), "shift": (5, 3), "double": (5, 3), "layer.weight": (5, 3, 2), "y": (5, 3, 4)}
        assert torch.equal(draws["double"], 2 * draws["shift"])
    assert model.simulate(4, covariates=torch.zeros(4), num_samples=5)["shift"].shape == (5,)


def test_a_shared_prior_cannot_read_a_per_unit_parameter():
    model = Sites()
    model.effect = PyroSample(lambda self: dist.Normal(self.level, 1.0))
    with pytest.raises(ModelError, match="`effect` is shared by all units, but its prior reads `level`"):
        log_likelihood(model, PANEL, VALUES)


def test_a_simulated_panel_has_the_models_moments():
    covariates = {"a": torch.zeros(2), "b": torch.full((2,), 5.0)}
    given = {"spread": 2.0, "sd": 1.0, "effect": 1.0}
    draws = Sites().simulate(2, given, covariates=covariates, units=["b", "a"], num_samples=4000, seed=0)
    last, variance = draws["y"][:, :, -1], 1 + 4 + 1 / (1 - KEEP**2) + 0.36
    assert last.mean(0).tolist() == pytest.approx([5.0, 0.0], abs=Z_LIMIT * (variance / 4000) ** 0.5)
    expected = torch.tensor([[variance, 1.0], [1.0, variance]])
    torch.testing.assert_close(last.T.cov(), expected, atol=Z_LIMIT * variance / 2000**0.5, rtol=0)
    assert float((last - draws["x"][:, :, -1] - draws["level"]).std(0).max()) < 0.65
    with pytest.raises(DataError, match="no covariates for unit 'c'"):
        Sites().simulate(2, covariates=covariates, units=["a", "c"])
