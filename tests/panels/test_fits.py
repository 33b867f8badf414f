"""Fits of panels beside exact answers, with each kernel and filter, and with bugs planted in them."""

import math
from dataclasses import replace
from functools import cache

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from tests.exact import Z_LIMIT
from tests.marks import mostly_slow
from tests.panels.cases import SimulatedSites, Sites, assert_exact, draw_sites, sampler
from torch_smc2 import PMMH, Panel, ParticleGibbs, PerUnit, SMC2Warning, StateSpaceModel
from torch_smc2.panels.conditional import Conditional
from torch_smc2.panels.forms import Centred, Form, Marginal, Noncentred
from torch_smc2.panels.procedure import PanelProcedure
from torch_smc2.panels.units import Units
from torch_smc2.panels.updates import Chains
from torch_smc2.randomness import Key

pytestmark = pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")
slow = pytest.mark.slow
Y, Z = draw_sites([9, 4, 12, 1, 9, 9, 20, 4])
KERNELS = {
    "default": None,
    "bootstrap": [PMMH(filter="bootstrap")],
    "few particles": [PMMH(12, filter="bootstrap")],
    "guided": [PMMH(filter="guided")],
    "gibbs": [ParticleGibbs(4)],
    "noncentred": [ParticleGibbs(4, noncentred_steps=2)],
    "both": [PMMH(filter="bootstrap"), ParticleGibbs(4)],
    "exact and gibbs": [PMMH(filter="kalman"), ParticleGibbs(4)],
}
QUICK = {("default", "fused"), ("both", "tensor")}


@pytest.mark.parametrize(
    ("kernels", "engine"),
    [
        pytest.param(kernels, engine, marks=[] if (kernels, engine) in QUICK else slow)
        for kernels in KERNELS
        for engine in ("fused", "tensor")
    ],
)
@pytest.mark.slow_cases("tensor")
def test_a_ragged_panel_with_gaps(kernels, engine):
    count = 4000 if engine == "fused" else 600
    assert_exact(sampler(None, KERNELS[kernels], num_parameter_particles=count, engine=engine).run(Panel(Y, Z)), Y, Z)


@slow
@pytest.mark.parametrize("kernels", [None, KERNELS["bootstrap"]], ids=["default", "bootstrap"])
def test_a_simulator(kernels):
    assert_exact(sampler(SimulatedSites(), kernels, num_parameter_particles=4000).run(Panel(Y, Z)), Y, Z)


@slow
@pytest.mark.parametrize("kernels", ["default", "noncentred"])
def test_many_short_units(kernels):
    y, z = draw_sites([3, 4] * 100, gaps=0.0)
    assert_exact(sampler(None, KERNELS[kernels]).run(Panel(y, z)), y, z)


@slow
def test_a_missing_jacobian_is_caught(monkeypatch):
    carry = Conditional.carry
    monkeypatch.setattr(Conditional, "carry", lambda *arguments: (carry(*arguments)[0], 0.0))
    with pytest.warns(SMC2Warning, match="disagrees"), pytest.raises(AssertionError, match="is off by"):
        test_a_ragged_panel_with_gaps("default", "fused")


@cache
def fitted():
    (smc := sampler(None, KERNELS["both"], num_parameter_particles=4000)).run(Panel(Y, Z))
    return smc


def marginal(chains):
    return Marginal("bootstrap", (3,) * len(chains.held))


UPDATES = {
    "own marginal": lambda chains: chains.move_own(marginal(chains)),
    "own centred": lambda chains: chains.move_own(Centred()),
    "own noncentred": lambda chains: chains.move_own(Noncentred()),
    "shared marginal": lambda chains: chains.move_shared(marginal(chains), range(4), carries=True),
    "shared centred": lambda chains: chains.move_shared(Centred(), chains.context.roles.read, carries=False),
    "shared noncentred": lambda chains: chains.move_shared(Noncentred(), chains.context.roles.read, carries=False),
    "hyperparameters": lambda chains: chains.move_hyperparameters(1),
    "paths": lambda chains: chains.redraw_paths(3),
}


@slow
@pytest.mark.parametrize("update", UPDATES)
def test_each_update_leaves_the_posterior_alone(update):
    """Its form is entered anew each time, so that a fault in the entry adds up."""
    state, context, _ = fitted()._snapshot
    chains = Chains(state, context, units := Units(context.engine, state.entered), Key(0))
    chains.refit(context.total)
    for _ in range(15):
        UPDATES[update](chains)
        chains.switch(None)
    own, paths = chains.own[torch.tensor(units.members).argsort()], units.unstack(chains.held)
    moved = replace(state, shared=chains.given.position, own=own, paths=tuple(map(paths.get, state.entered)))
    assert_exact(PanelProcedure().posterior(fitted()._config, moved, context), Y, Z)


@slow
def test_an_unconditional_filter_is_caught(monkeypatch):
    fitted()
    monkeypatch.setattr(Marginal, "enter", Form.enter)
    with pytest.raises(AssertionError, match="is off by"):
        test_each_update_leaves_the_posterior_alone("own marginal")


class Means(StateSpaceModel):
    """Given `level`, the rows are independent with variance 2."""

    def __init__(self, level):
        super().__init__()
        self.level = level

    def initial(self, step):
        return dist.Normal(self.level, 1.0).to_event(1)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, 1.0).to_event(1)


@pytest.mark.parametrize("kernels", mostly_slow(["default", "both"], "default"))
@pytest.mark.parametrize("kind", mostly_slow(["own", "shared", "known"], "own"))
def test_parameters_of_one_kind_only(kind, kernels):
    """With nothing shared, forty units must not thin the particles out."""
    prior, count = dist.Normal(0.0, 1.0).expand([2]).to_event(1), 400
    y = torch.randn(40, 3, 2, generator=torch.Generator().manual_seed(0)) * 2
    level = {"own": PerUnit(prior), "shared": PyroSample(prior), "known": torch.zeros(2)}[kind]
    posterior = sampler(Means(level), KERNELS[kernels], num_parameter_particles=count, engine="tensor").run(Panel(y))

    groups = (y.reshape(1, -1, 2) if kind == "shared" else y).mT.double()
    rows = groups.shape[-1]
    marginal = dist.MultivariateNormal(groups.new_zeros(rows), (kind != "known") + 2 * torch.eye(rows).double())
    assert abs(posterior.log_evidence - marginal.log_prob(groups).sum()) < Z_LIMIT * posterior.log_evidence_se + 1e-3
    if kind != "known":
        mean, std, limit = groups.sum(-1) / (rows + 2), (1 + rows / 2) ** -0.5, Z_LIMIT / math.sqrt(count / 2)
        assert (posterior.mean["level"] - mean).abs().max() < limit * std
        assert (posterior.std["level"] / std - 1).abs().max() < limit


class Regimes(StateSpaceModel):
    """A unit's chance to stay is bounded by a shared parameter, so its support moves with that."""

    def __init__(self):
        super().__init__()
        self.least = PyroSample(dist.Uniform(0.0, 1.0))
        self.stay = PerUnit(lambda self: dist.Uniform(self.least, 1.0))

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(torch.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, step):
        return dist.Normal(x, 0.3)


@pytest.mark.parametrize("kernels", ["default", pytest.param("gibbs", marks=slow)])
def test_a_discrete_state_and_a_support_that_moves(kernels):
    y, count = Regimes().simulate(12, {"least": 0.5}, units=5, seed=0)["y"][0], 1000
    posterior = sampler(Regimes(), KERNELS[kernels], num_parameter_particles=count, engine="tensor").run(Panel(y))

    grid = (torch.arange(1000).double() + 0.5) / 1000
    fit, forward = dist.Normal(torch.arange(2.0), 0.3).log_prob(y[..., None, None]).exp(), 0.5
    for t in range(12):
        forward = forward * fit[:, t]
        forward = grid[:, None] * forward + (1 - grid[:, None]) * forward.flip(-1)
    prior = (grid >= grid[:, None]) / (grid >= grid[:, None]).sum(1, True)  # of `stay`, for each value of `least`
    joint = prior * forward.sum(-1)[:, None]
    weights = joint.sum(-1).prod(0)
    assert abs(posterior.log_evidence - weights.mean().log()) < Z_LIMIT * posterior.log_evidence_se + 0.01
    means = {"least": grid, "stay": (joint @ grid / joint.sum(-1))}
    for name, given_least in means.items():
        error = (posterior.mean[name] - given_least @ weights / weights.sum()) / posterior.std[name]
        assert error.abs().max() < Z_LIMIT / math.sqrt(count / 2)


def test_a_seed_repeats_and_leaves_torchs_generator_alone():
    before = torch.get_rng_state()
    first, second = (sampler(Sites(), num_parameter_particles=100).run(Panel(Y, Z)) for _ in range(2))
    assert torch.equal(first.particles["level"], second.particles["level"])
    assert first.log_evidence == second.log_evidence
    assert torch.equal(before, torch.get_rng_state())
