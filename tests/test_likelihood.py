"""`log_likelihood`: its value and gradient under each filter, and what a training loop asks of it."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch import nn

from tests import exact, models
from torch_smc2 import ModelError, SMC2Warning, StateSpaceModel, log_likelihood, particle_filter
from torch_smc2.engines.choice import FILTERS
from torch_smc2.engines.fused.launching import Launcher
from torch_smc2.model import cache
from torch_smc2.model.tracing.tracer import Tracer

slow = pytest.mark.slow

Y = torch.tensor([1.4, -0.9, 0.2, math.nan, 2.1, 1.6, -0.4])
POINT = models.Autoregression.point
# Each estimate is compared by the mean of this many.
ROWS = 1500


class Weighted(StateSpaceModel):
    """`Autoregression`, with its drift as a weight to train."""

    def __init__(self):
        super().__init__()
        self.drift = nn.Parameter(torch.tensor(POINT["drift"]))
        self.noise = PyroSample(dist.LogNormal(0.0, 1.0))

    initial, transition = models.Autoregression.initial, models.Autoregression.transition
    observation = models.Autoregression.observation


class DrawnInside(Weighted):
    def transition(self, x, step):
        return self.drift + 0.7 * x + step.sample(dist.Normal(0.0, 0.6))


class Simulated(Weighted):
    def sample_transition(self, x, step):
        return self.drift + 0.7 * x + 0.6 * torch.randn_like(x)


class WithLag(Weighted):
    """Its second entry has no density."""

    def initial(self, step):
        return {"now": dist.Normal(self.drift, 1.0), "last": 0.0}

    def transition(self, x, step):
        return {"now": dist.Normal(self.drift + 0.7 * x["now"], 0.6), "last": x["now"]}

    def observation(self, x, step):
        return dist.Normal(x["now"], self.noise)


class Proposing(Weighted):
    def __init__(self):
        super().__init__()
        self.guide = nn.Parameter(torch.tensor([0.0, 0.0, 0.0, 0.0]))

    def proposal(self, x, y, step):
        return dist.Normal(self.guide[0] + self.guide[1] * x + self.guide[2] * y, self.guide[3].exp())


def leaves(point, rows=None):
    given = models.repeated(point, rows) if rows else point
    return {name: torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for name, value in given.items()}


def exactly(model, y, point):
    """The log-likelihood, and its gradient by name."""
    values = leaves(point)
    value = exact.filtered(model, y, values).log_likelihood
    return value.detach(), dict(zip(values, torch.autograd.grad(value, [*values.values()])))


@pytest.mark.parametrize("kind", ["scalar", *(pytest.param(kind, marks=slow) for kind in ("vector", "regimes"))])
def test_an_exact_filter_gives_the_exact_value_and_gradient(kind, engine_name):
    model, y, _ = models.example(kind)
    y[2] = math.nan
    values, (value, gradient) = leaves(model.point), exactly(model, y, model.point)
    found = log_likelihood(model, y, values, engine=engine_name, dtype=torch.float64)
    assert (found.shape, found.dtype) == ((), torch.float64)
    (3 * found).backward()
    torch.testing.assert_close(found.detach(), value)
    for name, slope in gradient.items():
        torch.testing.assert_close(values[name].grad, 3 * slope, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "filter"),
    [
        (Weighted, "bootstrap"),
        (Weighted, "kalman"),
        *(pytest.param(kind, "bootstrap", marks=slow) for kind in (DrawnInside, Simulated, WithLag, Proposing)),
        pytest.param(Simulated, "kalman", marks=slow),
        *(pytest.param(kind, "guided", marks=slow) for kind in (Weighted, Simulated, WithLag)),
    ],
)
def test_the_gradient_reaches_parameters_and_weights(kind, filter, engine_name):
    model, (value, gradient) = kind(), exactly(models.Autoregression(), Y, POINT)
    values = leaves({"noise": POINT["noise"]}, ROWS)
    found = log_likelihood(model, Y, values, filter=filter, num_state_particles=100, engine=engine_name, seed=0)
    # One estimate for each group of rows, so that the weight's gradient has a standard error too.
    drifts = [torch.autograd.grad(part.mean(), model.drift, retain_graph=True)[0] for part in found.chunk(20)]
    found.sum().backward()
    estimates = [(found.detach() - value).exp(), values["noise"].grad, torch.stack(drifts)]
    for sample, expected in zip(estimates, [1.0, gradient["noise"], gradient["drift"]]):
        assert abs(sample.mean() - expected) < 1e-4 + exact.Z_LIMIT * sample.std() / math.sqrt(len(sample)) < 0.6


def test_discrete_states_have_a_gradient_under_the_bootstrap_filter():
    model, y, _ = models.example("regimes")
    values = leaves(model.point, 2000)
    log_likelihood(model, y, values, filter="bootstrap", engine="tensor", seed=0).sum().backward()
    for name, slope in exactly(model, y, model.point)[1].items():
        assert exact.worst_z(values[name].grad, slope) < exact.Z_LIMIT


def test_sub_steps_have_a_gradient():
    class Diffusion(StateSpaceModel):
        def __init__(self):
            super().__init__(max_dt=0.5)
            self.rate = PyroSample(dist.LogNormal(0.0, 1.0))

        def initial(self, step):
            return dist.Normal(1.0, 1.0)

        def transition(self, x, step):
            return dist.Normal(x - self.rate * x * step.dt, step.dt.sqrt())

        def observation(self, x, step):
            return dist.Normal(x, 0.8)

    given = {"times": [0.0, 1.0, 1.4, 3.0, 3.5, 4.5, 6.0], "engine": "tensor", "seed": 0}
    one, many = leaves({"rate": 0.6}), leaves({"rate": 0.6}, 200)
    log_likelihood(Diffusion(), Y, one, filter="kalman", **given).backward()
    log_likelihood(Diffusion(), Y, many, filter="bootstrap", num_state_particles=256, **given).sum().backward()
    assert exact.worst_z(many["rate"].grad, one["rate"].grad) < exact.Z_LIMIT


@pytest.mark.parametrize("filter", ["kalman", "bootstrap"])
def test_a_weight_that_changes_is_not_checked_traced_or_compiled_again(filter, engine_name, monkeypatch):
    model, settings = Weighted(), {"filter": filter, "num_state_particles": 2000, "engine": engine_name, "seed": 0}
    log_likelihood(model, Y, {"noise": 0.8}, **settings).backward()
    for owner, name in [(cache, "prepare"), (Tracer, "_trace"), (Launcher, "_load")]:
        monkeypatch.setattr(owner, name, lambda *_, name=name, **__: pytest.fail(f"{name} was called again"))
    for drift in (0.0, -1.0):
        with torch.no_grad():
            model.drift.fill_(drift)
        model.zero_grad()
        found = log_likelihood(model, Y, {"noise": 0.8}, **settings)
        found.backward()
        value, gradient = exactly(models.Autoregression(), Y, {"drift": drift, "noise": 0.8})
        assert found.item() == pytest.approx(value.item(), abs=1e-4 if filter == "kalman" else 0.5)
        assert model.drift.grad.item() == pytest.approx(gradient["drift"].item(), abs=1e-4 if filter == "kalman" else 3)


def test_a_frozen_weight_or_other_data_are_noticed():
    model = Weighted()
    first = log_likelihood(model, Y, {"noise": 0.8}, engine="tensor")
    model.drift.requires_grad_(False).fill_(-1.0)
    for y in (Y, Y[:4] + 1):
        found = log_likelihood(model, y, {"noise": 0.8}, engine="tensor")
        value, _ = exactly(models.Autoregression(), y, {"drift": -1.0, "noise": 0.8})
        assert found.item() == pytest.approx(value.item(), abs=1e-4)
    model.drift.fill_(0.0)
    assert log_likelihood(model, y, {"noise": 0.8}, engine="tensor") != found
    assert first.requires_grad
    assert not found.requires_grad


@pytest.mark.parametrize("filter", ["bootstrap", "auto"])
@slow
def test_a_learned_proposal_becomes_the_optimal_one_for_the_last_step(filter):
    """With two rows, the posterior of the second state given the first is the locally optimal proposal."""
    model, noise = Proposing(), 0.3
    model.drift.requires_grad_(False)
    optimiser = torch.optim.Adam([model.guide], 0.1, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
    series = models.Autoregression().simulate(2, {**POINT, "noise": noise}, num_samples=150, seed=0)["y"]
    for seed, y in enumerate(series):
        optimiser.zero_grad()
        values = {"noise": torch.full((64,), noise)}
        (-log_likelihood(model, y, values, filter=filter, num_state_particles=64, seed=seed).mean()).backward()
        optimiser.step(), schedule.step()
    gain = 0.36 / (0.36 + noise**2)
    optimal = [(1 - gain) * POINT["drift"], (1 - gain) * 0.7, gain, math.log(gain * noise**2) / 2]
    assert model.guide.tolist() == pytest.approx(optimal, abs=0.1)

    y = models.Autoregression().simulate(40, {**POINT, "noise": noise}, seed=1)["y"][0]
    trained, untrained = (particle_filter(each, y, values, 64, seed=0) for each in (model, Proposing()))
    assert trained.log_likelihood.std() < untrained.log_likelihood.std() / 3


@pytest.mark.parametrize(
    "observation",
    [
        lambda self, x, step: dist.Uniform(x - 5 * self.noise, x + 5 * self.noise),
        lambda self, x, step: dist.Uniform(x - 5, x + 5 + self.drift),
        lambda self, x, step: dist.TransformedDistribution(
            dist.Exponential(1.0), dist.transforms.AffineTransform(x - 4 * self.noise, 1.0)
        ),
    ],
    ids=["parameter", "weight", "shifted"],
)
def test_a_support_that_moves_has_a_value_but_no_gradient(observation):
    model = type("Bounded", (Weighted,), {"observation": observation})()
    with pytest.raises(ModelError, match=r"support of a \w+ moves"):
        log_likelihood(model, Y, leaves({"noise": 0.8}), engine="tensor")
    with torch.no_grad():
        assert log_likelihood(model, Y, {"noise": 0.8}, engine="tensor").isfinite()


def test_a_support_that_follows_the_state_alone_has_a_gradient():
    class Window(StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.centre = PyroSample(dist.Normal(0.0, 1.0))

        def initial(self, step):
            return dist.Normal(self.centre, 1.0)

        def transition(self, x, step):
            return dist.Normal(self.centre, 1.0)

        def observation(self, x, step):
            return dist.Uniform(x - 1, x + 1)

    y, values, one = Y[:3].double(), leaves({"centre": 0.2}, 1000), leaves({"centre": 0.2})["centre"]
    log_likelihood(Window(), y, values, engine="tensor", seed=0).sum().backward()
    (torch.special.ndtr(y + 1 - one) - torch.special.ndtr(y - 1 - one)).log().sum().backward()
    assert exact.worst_z(values["centre"].grad, one.grad) < exact.Z_LIMIT


def test_a_support_may_depend_on_what_is_not_differentiated():
    observation = lambda self, x, step: dist.Uniform(x - 5 * self.noise, x + 5 * self.noise)  # noqa: E731
    model = type("Bounded", (Weighted,), {"observation": observation})()
    log_likelihood(model, Y, {"noise": 0.8}, engine="tensor").backward()
    assert model.drift.grad != 0


@pytest.mark.parametrize(
    ("method", "body", "jumps"),
    [
        ("transition", lambda self, x, step: dist.Normal(torch.where(x > self.drift, x, 0.0), 1.0), True),
        ("sample_transition", lambda self, x, step: x + torch.bernoulli(self.drift.expand_as(x)), True),
        ("sample_transition", lambda self, x, step: dist.Normal(x, self.drift).sample().round(), True),
        ("transition", lambda self, x, step: dist.Normal(torch.where(x > 0, self.drift * x, 0.0), 1.0), False),
        ("sample_transition", lambda self, x, step: dist.Normal(x, self.drift).sample().clamp(min=0), False),
    ],
    ids=["threshold", "coin", "rounding", "fixed-threshold", "kink"],
)
def test_a_jump_that_moves_is_warned_of(method, body, jumps, recwarn):
    log_likelihood(type("Jumping", (Weighted,), {method: body})(), Y, {"noise": 0.8}, engine="tensor").backward()
    assert any("leaves that out" in str(warning.message) for warning in recwarn) == jumps


def test_a_simulator_of_counts_has_a_gradient():
    """Survivors are binomial and arrivals are Poisson, with a rate that is itself drawn."""

    class Noisy(models.Herd):
        def sample_transition(self, x, step):
            arrivals = dist.Poisson(dist.Gamma(self.arrivals, 1.0).sample()).sample()
            return dist.Binomial(x, self.survival).sample() + arrivals

    y, counts, point = torch.tensor([9.0, 12.0, 7.0]).double(), torch.arange(70.0).double(), leaves(Noisy.point)
    survivors = dist.Binomial(counts[:, None], point["survival"]).log_prob(counts.minimum(counts[:, None])).exp().tril()
    arrivals = dist.NegativeBinomial(point["arrivals"], 0.5).log_prob((counts - counts[:, None]).abs()).exp().triu()
    ahead = dist.Poisson(20.0).log_prob(counts).exp()
    for seen in y:
        joint = ahead * dist.Poisson(0.5 * counts + 0.5).log_prob(seen).exp()
        ahead = joint @ survivors @ arrivals
    joint.sum().log().backward()

    values = leaves(Noisy.point, 300)
    log_likelihood(Noisy(), y, values, num_state_particles=1000, engine="tensor", seed=0).sum().backward()
    for name, value in values.items():
        assert exact.worst_z(value.grad, point[name].grad) < exact.Z_LIMIT < exact.worst_z(value.grad)


def test_a_simulator_without_a_graph_has_a_value_but_no_gradient():
    class Outside(Weighted):
        def sample_transition(self, x, step):
            return self.drift + torch.from_numpy(np.sin(x.detach().numpy())) + torch.randn_like(x)

    with pytest.raises(ModelError, match="no gradient through sample_transition"):
        log_likelihood(Outside(), Y, {"noise": 0.8}, engine="tensor")
    with torch.no_grad():
        assert log_likelihood(Outside(), Y, {"noise": 0.8}, engine="tensor").isfinite()


@pytest.mark.parametrize("filter", ["kalman", "bootstrap"])
def test_an_impossible_row_spoils_no_gradient(filter, engine_name):
    model, noise = Weighted(), torch.tensor([0.8, math.nan, 0.9], requires_grad=True)
    found = log_likelihood(model, Y, {"noise": noise}, filter=filter, engine=engine_name, seed=0)
    assert found.isfinite().tolist() == [True, False, True]
    assert found[1] == -math.inf
    found.sum().backward()
    assert noise.grad[1] == 0
    assert torch.cat([noise.grad[::2], model.drift.grad[None]]).abs().min() > 0


@pytest.mark.parametrize("filter", ["kalman", "bootstrap"])
def test_a_seed_repeats_and_leaves_the_generator_alone(filter):
    state, results = torch.get_rng_state(), []
    for _ in range(2):
        values = leaves(POINT)
        found = log_likelihood(
            models.Autoregression(), Y, values, filter=filter, seed=None if filter == "kalman" else 1
        )
        results.append([found, *torch.autograd.grad(found, [*values.values()])])
    assert results[0] == results[1]
    assert torch.equal(torch.get_rng_state(), state)


def test_values_with_and_without_rows_broadcast():
    drift, noise = torch.tensor(0.3, requires_grad=True), torch.tensor([0.8, 0.8])
    found = log_likelihood(models.Autoregression(), Y, {"drift": drift, "noise": noise})
    found.sum().backward()
    assert found.shape == (2,)
    assert drift.grad.item() == pytest.approx(2 * exactly(models.Autoregression(), Y, POINT)[1]["drift"].item(), 1e-4)
    assert log_likelihood(models.Autoregression(), Y, {"drift": 0.3, "noise": [0.8]}).shape == (1,)


@pytest.mark.parametrize("filter", ["kalman", "bootstrap"])
def test_a_second_derivative_is_refused_and_not_wrong(filter):
    values = leaves(POINT)
    found = log_likelihood(models.Autoregression(), Y, values, filter=filter, seed=0)
    with pytest.raises(ModelError, match="second derivative"):
        torch.autograd.grad(torch.autograd.grad(found, values["drift"], create_graph=True)[0], values["drift"])


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_bad_arguments_say_what_is_wrong():
    model = models.Autoregression()
    with pytest.raises(ValueError, match="no values for `drift`"):
        log_likelihood(model, Y)
    with pytest.raises(ValueError, match="|".join(FILTERS)):
        log_likelihood(model, Y, POINT, filter="exact")
    with pytest.raises(ValueError, match="num_state_particles"):
        log_likelihood(model, Y, POINT, num_state_particles=0)
    with pytest.raises(ModelError, match="infinitely many"):
        log_likelihood(model, Y, POINT, filter="forward")
    with pytest.raises(ValueError, match="jit_compile=False"):
        torch.jit.trace(lambda drift: log_likelihood(model, Y, {**POINT, "drift": drift}), torch.tensor(0.3))
    with pytest.warns(SMC2Warning, match="no gradient in y"):
        log_likelihood(model, Y.clone().requires_grad_(), POINT)
