"""The Kalman filter of every engine, against the joint normal distribution."""

import math
from functools import cache, partial

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from tests.exact import Z_LIMIT, worst_z
from tests.linear.joint import tensor
from tests.linear.models import Everything, Factors, Integrated, engine_and_values
from torch_smc2 import log_likelihood
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.models import LocalLevel
from torch_smc2.randomness import Key

slow = pytest.mark.slow
each_model = pytest.mark.parametrize(
    "kind", [Everything, *(pytest.param(k, marks=slow) for k in (Integrated, Factors))]
)
close = partial(torch.testing.assert_close, rtol=1e-8, atol=1e-8, check_device=False)


@cache
def setting(make_engine, kind):
    engine, values = engine_and_values(make_engine, model := kind())
    return model, engine.filter("kalman"), values, len(engine.series)


def assert_normal(draws, mean, covariance):
    """Test the mean and every covariance. What has no variance must be exact."""
    errors, varies = draws.flatten(1).double().cpu() - mean, covariance.diagonal() > 1e-9
    assert errors[:, ~varies].abs().sum(1).max() < 1e-5
    errors, covariance = errors[:, varies], covariance[varies][:, varies]
    assert worst_z(errors) < Z_LIMIT
    assert worst_z((errors[:, :, None] * errors[:, None]).flatten(1), covariance.flatten()) < Z_LIMIT


@each_model
def test_increments_and_moments(make_engine, kind):
    model, kalman, values, length = setting(make_engine, kind)
    factors = torch.linspace(0.6, 1.2, 11).double()  # no vector width divides their number
    plan = FilterPlan(1, length, increments=True, summaries=True)
    filtered = kalman.run(values * factors[:, None].to(values), plan, Key(0))
    for row in 0, 10:
        joint = model.joint({name: value * factors[row] for name, value in model.point.items()})
        close((filtered.increments[row], filtered.mean[row], filtered.variance[row]), joint.filtered())
        close(filtered.log_likelihood[row], joint.log_likelihood())


@each_model
def test_the_gradient(make_engine, kind):
    model, kalman, values, length = setting(make_engine, kind)
    for stop in 1, length:
        point = {name: tensor(value).requires_grad_() for name, value in model.point.items()}
        exact = torch.autograd.grad(model.joint(point).log_likelihood(stop), [*point.values()], materialize_grads=True)
        close(kalman.run(values, FilterPlan(1, stop, gradient=True), Key(0)).gradient[0], torch.stack(exact))


@each_model
def test_a_filter_goes_on_from_its_carry(make_engine, kind):
    model, kalman, values, length = setting(make_engine, kind)
    first = kalman.run(values, FilterPlan(1, 2, carry=True), Key(0))
    second = kalman.run(values, FilterPlan(1, length, 2, first.carry, carry=True), Key(0))
    close((first.log_likelihood + second.log_likelihood)[0], model.joint().log_likelihood())

    last = kalman.draw_last(values.expand(4000, -1), second.carry.expand(4000, -1), length, Key(1))
    (mean, covariance), size = model.joint().given(), last.shape[1]
    assert_normal(last, mean[-size:], covariance[-size:, -size:])


@each_model
def test_smoothed_paths(make_engine, kind):
    model, kalman, values, length = setting(make_engine, kind)
    path = kalman.run(values.expand(4000, -1), FilterPlan(1, length, path="traced"), Key(2)).path
    assert_normal(path, *model.joint().given())
    if kind is Everything:
        assert torch.equal(path[:, 1:, 1], path[:, :-1, 0])


def test_invalid_values_are_impossible_and_disturb_no_others(make_engine):
    model, kalman, values, length = setting(make_engine, Everything)
    rows = values.repeat(4, 1)
    rows[1, 2], rows[2, 0], rows[3, 1] = -0.8, math.nan, math.inf
    filtered = kalman.run(rows, FilterPlan(1, length, gradient=True, increments=True), Key(0))
    close(filtered.log_likelihood[0], model.joint().log_likelihood())
    assert filtered.log_likelihood[1:].isneginf().all()
    assert filtered.increments[1:, -1].isneginf().all()
    assert not filtered.gradient[1:].any()


def test_a_negative_scale_is_not_taken_for_its_square(engine_name):
    model = LocalLevel(level_sd=dist.Normal(1.0, 0.3))
    values = {"level_sd": torch.tensor([0.5, -0.5]), "noise_sd": 1.0}
    assert log_likelihood(model, [0.3, 0.1], values, engine=engine_name).isfinite().tolist() == [True, False]


@pytest.mark.parametrize("noise", [pytest.param(1.0, marks=slow), 0.0])
def test_a_wide_start_in_float32(engine_name, noise):
    class Trend(Everything):
        def initial(self, step):
            return dist.Normal(0.0, 1e5).expand([2]).to_event(1)

        def transition(self, x, step):
            return dist.Normal(torch.stack([x.sum(-1), x[..., 1]], -1), self.sd[..., None]).to_event(1)

        def observation(self, x, step):
            return dist.Normal(x[..., 0], noise)

    # Under a flat start the second differences hold all that is left: a moving average of the three noises.
    y, sd = torch.tensor([1000.0, 1003.0, 1005.5, 1009.0, 1011.0, 1014.5]), Everything.point["sd"]
    bands = tensor([3 * sd**2 + 6 * noise**2, -(sd**2) - 4 * noise**2, noise**2, 0.0])
    covariance = bands[(torch.arange(4)[:, None] - torch.arange(4)).abs()]
    exact = dist.MultivariateNormal(torch.zeros(4).double(), covariance).log_prob(y.double().diff(n=2))
    found = log_likelihood(Trend(), y, Everything.point, engine=engine_name, dtype=torch.float32)
    assert float(found) == pytest.approx(float(exact) - math.log(2 * math.pi * 1e10), abs=1e-3)


@slow
def test_sixty_states_and_twenty_columns(engine_name):
    class Large(Factors):
        def __init__(self):
            super().__init__(60, 20)
            self.keep = 0.8
            self.sd = PyroSample(dist.LogNormal(0.0, 0.3))

        def transition(self, x, step):
            return dist.Normal(x @ (self.keep * self.matrix).mT, self.sd[..., None]).to_event(1)

        def observation(self, x, step):
            return dist.Normal(self.sd[..., None] * x @ self.loadings.mT, self.keep).to_event(1)

    model, sd = Large(), tensor(0.6).requires_grad_()
    found = log_likelihood(model, model.data["y"], {"sd": sd}, filter="kalman", engine=engine_name)
    exact = model.joint({"keep": 0.8, "sd": sd}).log_likelihood()
    close((found, torch.autograd.grad(found, sd)), (exact, torch.autograd.grad(exact, sd)))
