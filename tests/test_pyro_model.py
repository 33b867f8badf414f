"""A state space model is an ordinary Pyro model."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.ops.stats import effective_sample_size
from torch import nn

from torch_smc2 import DataError, ModelError, StateSpaceModel
from torch_smc2.model import cache
from torch_smc2.models import SIR, AR1Regression, LocalLevel, StochasticVolatilityInMean

NAN = math.nan


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        pyro.set_rng_seed(0)
        yield


class Noisy(StateSpaceModel):
    """Given n observations, theta is Normal(sum(y) / (n + 2), sqrt(2 / (n + 2)))."""

    def __init__(self):
        super().__init__()
        self.theta = PyroSample(dist.Normal(0.0, 1.0))

    def initial(self, step):
        return dist.Normal(self.theta, 1.0)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


class Rich(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.blur = PyroSample(lambda self: dist.LogNormal(self.noise.scale.log(), 0.1))
        self.noise = PyroModule()
        self.noise.scale = PyroSample(torch.distributions.Gamma(4.0, 4.0))
        self.offset = PyroSample(dist.Normal(torch.zeros(2), 1.0))
        self.variance = PyroSample(lambda self: self.blur**2)
        self.pull = PyroSample(dist.Uniform(0.0, 1.0))
        self.pull = 0.5

    def initial(self, step):
        return torch.distributions.Normal(0.0, 1.0)

    def transition(self, x, step):
        return torch.distributions.Normal(self.pull * x, self.noise.scale)

    def observation(self, x, step):
        return dist.Normal(x[..., None] + self.offset, self.variance.sqrt()[..., None]).to_event(1)


class Feedback(Noisy):
    def transition(self, x, step):
        return dist.Normal(step.previous_y, 0.01)


def sites(model, *args, **kwargs):
    trace = poutine.trace(model).get_trace(*args, **kwargs)
    trace.compute_log_prob()
    return {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}


def normal(value, mean, sd):
    return dist.Normal(mean, sd).log_prob(value)


def test_sites_and_their_densities():
    y = torch.tensor([[0.3, NAN], [NAN, NAN], [1.0, -1.0]])
    found = sites(Rich(), y)
    assert list(found) == ["noise.scale", "blur", "offset", "variance", "x", "y"]
    assert [name for name, site in found.items() if site["is_observed"]] == ["variance", "y"]
    scale, blur, offset, variance, x, _ = (site["value"] for site in found.values())
    exact = {
        "noise.scale": dist.Gamma(4.0, 4.0).log_prob(scale),
        "blur": dist.LogNormal(scale.log(), 0.1).log_prob(blur),
        "offset": normal(offset, 0.0, 1.0).sum(),
        "variance": 0.0,
        "x": normal(x[0], 0.0, 1.0) + normal(x[1:], 0.5 * x[:-1], scale).sum(),
        "y": normal(y.nan_to_num(), x[:, None] + offset, blur)[~y.isnan()].sum(),
    }
    assert variance == blur**2
    for name, value in exact.items():
        assert float(found[name]["log_prob"]) == pytest.approx(float(value), rel=1e-5)


def test_gaps_leave_gradients_finite():
    y = torch.tensor([[0.3, NAN], [NAN, NAN], [1.0, -1.0]])
    start, potential, _, _ = initialize_model(Rich(), (y,))
    start = {name: value.requires_grad_() for name, value in start.items()}
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(potential(start), list(start.values())))


@pytest.mark.parametrize("make", [Noisy, Feedback])
def test_conditioning_on_y_is_passing_it(make):
    model, y, given = make(), torch.tensor([1.0, 2.0, 0.5]), {"theta": torch.tensor(0.2), "x": torch.ones(3)}
    passed = sites(poutine.condition(model, given), y)
    conditioned = sites(poutine.condition(model, {**given, "y": y}), length=3)
    assert all(passed[name]["log_prob"] == conditioned[name]["log_prob"] for name in passed)


@pytest.mark.parametrize("parallel", [False, True])
def test_prior_predictive(parallel):
    count = 4000 if parallel else 200
    y = Predictive(Noisy(), num_samples=count, parallel=parallel)(length=2)["y"]
    assert y.shape == (count, 2)
    # The variance of a Gaussian's sample covariances is at most twice the squared variance over the count.
    assert (y.T.cov() - (1 + 2 * torch.eye(2))).abs().max() < 4 * 3 * math.sqrt(2 / count)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_keeps_rows_together(parallel):
    given = {"noise.scale": torch.full((6,), 1e-4), "offset": torch.randn(6, 2), "x": 10 * torch.randn(6, 3)}
    drawn = Predictive(Rich(), given, parallel=parallel)(length=3)
    assert torch.allclose(drawn["y"], given["x"][..., None] + given["offset"][:, None], atol=1e-2)
    assert torch.allclose(drawn["variance"], drawn["blur"] ** 2)


def test_densities_under_a_plate_are_those_of_each_row():
    model = StochasticVolatilityInMean(d=0.0, a=0.0, sigma=0.3)
    with pyro.plate("rows", 3):
        found = sites(model, length=4)
    for row in range(3):
        alone = sites(poutine.condition(model, {name: site["value"][row] for name, site in found.items()}), length=4)
        for name, site in found.items():
            assert torch.allclose(site["log_prob"][row], alone[name]["log_prob"])


def test_the_seed_is_obeyed_whether_or_not_the_model_is_checked():
    model, draws = Rich(), []
    for _ in range(2):
        pyro.set_rng_seed(3)
        draws.append(model(length=4))
    assert torch.equal(*draws)
    assert not torch.equal(model(length=4), draws[0])


@pytest.mark.slow
def test_nuts_finds_the_exact_posterior():
    mcmc = MCMC(NUTS(Noisy(), max_tree_depth=3), num_samples=200, warmup_steps=60, disable_progbar=True)
    mcmc.run(torch.tensor([4.0, NAN, 5.0]))
    theta = mcmc.get_samples()["theta"]
    ess = min(float(effective_sample_size(theta[None])), 200)
    assert ess > 20
    assert float(theta.mean()) == pytest.approx(2.25, abs=4 * math.sqrt(0.5 / ess))


def test_supports_reach_nuts():
    class Positive(Noisy):
        def __init__(self):
            super().__init__()
            self.theta = PyroSample(
                dist.TransformedDistribution(dist.Beta(2.0, 2.0), dist.transforms.AffineTransform(5, 1))
            )

        def initial(self, step):
            return dist.Gamma(self.theta, 1.0)

    _, _, transforms, _ = initialize_model(Positive(), (torch.ones(3),))
    assert 5 < transforms["theta"].inv(torch.tensor(-3.0)) < 6
    assert (transforms["x"].inv(-torch.ones(3)) > 0).all()


def test_svi_trains_the_live_weights_and_checks_the_model_once(monkeypatch):
    class Shifted(Noisy):
        def __init__(self):
            super().__init__()
            self.theta = 0.0
            self.first = nn.Parameter(torch.tensor(0.0))
            self.second = PyroParam(torch.tensor(1.0), constraint=dist.constraints.positive)
            self.third = nn.Linear(1, 1)

        def observation(self, x, step):
            shifts = torch.stack([self.first, self.second, self.third(torch.ones(1))[0]])
            return dist.Normal(x[..., None] + shifts, 1.0).to_event(1)

    checks, prepare = [], cache.prepare
    monkeypatch.setattr(cache, "prepare", lambda *args, **options: checks.append(args) or prepare(*args, **options))
    model, y = Shifted(), torch.tensor([[1.0, 2.0, -1.0], [2.0, 3.0, 0.0]])
    svi = SVI(model, AutoDelta(model), pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(200):
        svi.step(y)
    trained = [model.first.item(), model.second.item(), model.third(torch.ones(1)).item()]
    assert trained == pytest.approx([1.5, 2.5, -0.5], abs=0.01)
    assert len(checks) == 1


def test_changes_to_the_model_and_the_data_are_seen():
    model = LocalLevel()
    assert "noise_sd" in sites(model, torch.zeros(3))
    model.noise_sd = 2.0
    for y in (torch.zeros(3), torch.ones(5), [1.0, 2.0]):
        found = sites(model, y)
        assert "noise_sd" not in found
        assert float(found["y"]["log_prob"]) == pytest.approx(
            float(normal(torch.as_tensor(y), found["x"]["value"], 2.0).sum()), rel=1e-5
        )


def test_covariates():
    z, beta = torch.randn(5, 2), torch.tensor([1.0, -2.0])
    model = poutine.condition(AR1Regression(2), {"beta": beta, "x": torch.full((5,), -30.0)})
    assert torch.allclose(model(None, z), z @ beta, atol=1e-4)
    with pytest.raises(DataError, match="covariates"):
        model(length=5)


def test_models_inside_a_larger_one_have_their_own_sites():
    class Pair(PyroModule):
        def __init__(self):
            super().__init__()
            self.left, self.right = Noisy(), Noisy()

        def forward(self):
            return self.left(length=2), self.right(length=3)

    assert list(sites(Pair())) == [f"{side}.{name}" for side in ("left", "right") for name in ("theta", "x", "y")]


def test_interleaved_sites():
    model = Feedback()
    drawn = Predictive(model, num_samples=5, parallel=True)(length=4)
    assert torch.allclose(drawn["x"][:, 1:], drawn["y"][:, :-1], atol=0.06)
    assert sites(model, length=4)["x"]["log_prob"] > -20
    y = torch.tensor([5.0, -5.0, 0.0])
    assert torch.allclose(sites(model, y)["x"]["value"][1:], y[:-1], atol=0.06)
    with pytest.raises(ModelError, match='"y" cannot be drawn for a given "x"'):
        poutine.condition(model, {"x": torch.zeros(4)})(length=4)
    with pytest.raises(ValueError, match="Pass y to the model"):  # Pyro wraps the ModelError
        sites(poutine.condition(model, {"y": y}), length=3)


def test_a_simulator_can_be_drawn_from_but_not_scored():
    assert Predictive(SIR(500), num_samples=3, parallel=True)(length=4)["x"].shape == (3, 4, 3)
    with pytest.raises(ModelError, match="no density.*sample_transition"):
        MCMC(NUTS(SIR(500)), num_samples=1, disable_progbar=True).run(torch.ones(3))


def test_nuts_refuses_discrete_states():
    class Switching(Noisy):
        def initial(self, step):
            return dist.Bernoulli(logits=self.theta)

    with pytest.raises(ModelError, match="discrete"):
        MCMC(NUTS(Switching()), num_samples=1, disable_progbar=True).run(torch.ones(3))


def test_bad_calls():
    with pytest.raises(ValueError, match="length"):
        Noisy()()
    with pytest.raises(DataError, match="3 rows"):
        Noisy()(torch.ones(3), length=4)
    with pytest.raises(ValueError, match=r"x has shape \(2,\)"):
        poutine.condition(Noisy(), {"x": torch.ones(2)})(length=4)
