"""The kernels under `pyro.infer.MCMC`, against exact posteriors."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.nn import PyroSample
from pyro.ops.stats import effective_sample_size

from torch_smc2 import PMMH, CollapseError, ModelError, ParticleGibbs, ParticleMCMC, StateSpaceModel
from torch_smc2.models import SIR, AR1Regression, BrownianMotion, LocalLevel

Y = torch.tensor([0.5, math.nan, 4.0, 1.0])


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        pyro.set_rng_seed(0)
        yield


class Scattered(StateSpaceModel):
    """The observations are independent draws from Normal(centre, sqrt(1 + noise_sd**2))."""

    def __init__(self):
        super().__init__()
        self.centre = PyroSample(dist.Normal(0.0, 30.0))
        self.noise_sd = PyroSample(dist.LogNormal(0.0, 0.5))

    def initial(self, step):
        return dist.Normal(self.centre, 1.0)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, self.noise_sd)


def exact_moments():
    centre, log_sd = torch.cartesian_prod(torch.linspace(-12, 16, 400), torch.linspace(-3, 3, 200)).double().T
    likelihood = dist.Normal(centre, (1 + (2 * log_sd).exp()).sqrt()).log_prob(Y[~Y.isnan(), None]).sum(0)
    weights = (likelihood - (centre / 30) ** 2 / 2 - (log_sd / 0.5) ** 2 / 2).softmax(0)
    values = torch.stack([centre, log_sd], -1)
    return weights @ values, (weights @ (values - weights @ values) ** 2).sqrt()


def run(model, kernel, *data, num_samples=5, warmup_steps=0, engine="tensor", **options):
    chain = ParticleMCMC(model, kernel, engine=engine)
    mcmc = MCMC(chain, num_samples=num_samples, warmup_steps=warmup_steps, disable_progbar=True, **options)
    mcmc.run(*data)
    return mcmc


@pytest.mark.parametrize(("kernel", "count"), [(PMMH(), 800), (ParticleGibbs(4, mala_steps=1), 400)], ids=str)
def test_exact_posterior(kernel, count):
    samples = run(Scattered(), kernel, Y, num_samples=count, warmup_steps=count // 3, engine="fused").get_samples()
    assert set(samples) == {"centre", "noise_sd"}
    mean, sd = exact_moments()
    scores = (torch.stack([samples["centre"], samples["noise_sd"].log()], -1) - mean) / sd
    ess = effective_sample_size(scores[None]).clamp(max=count)
    assert (ess > 20).all()
    assert (scores.mean(0).abs() < 4 / ess.sqrt()).all()
    assert ((scores.std(0) - 1).abs() < 4 / (2 * ess).sqrt()).all()


@pytest.mark.parametrize("kernel", [PMMH(), ParticleGibbs(3, mala_steps=1)], ids=["pmmh", "gibbs"])
def test_only_warm_up_adapts(kernel):
    moves = {"Warmup": [], "Sample": []}
    run(
        Scattered(),
        kernel,
        Y,
        num_samples=25,
        warmup_steps=30,
        hook_fn=lambda chain, params, stage, i: moves[stage].append(chain._chain.move),
    )
    assert moves["Warmup"][0] is not moves["Warmup"][-1]
    assert all(move is moves["Warmup"][-1] for move in moves["Sample"])


def test_an_automatic_size_follows_the_noise():
    def size(noise_sd):
        model = Scattered()
        model.noise_sd = noise_sd
        return run(model, PMMH(), Y, warmup_steps=60).diagnostics()["num_state_particles"]["chain 0"]

    assert size(5.0) < 32 < size(0.02)


@pytest.mark.filterwarnings("ignore:num_chains")
@pytest.mark.parametrize("cores", [1, 3], ids=["in-turn", "in-processes"])
@pytest.mark.slow_cases("in-processes")
def test_chains_differ_and_repeat(cores, monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: cores)
    runs = []
    for _ in range(2 if cores == 1 else 1):
        pyro.set_rng_seed(1)
        mcmc = run(Scattered(), PMMH(8), Y, num_samples=6, warmup_steps=10, num_chains=2, mp_context="spawn")
        runs.append(mcmc.get_samples(group_by_chain=True)["centre"])
    assert runs[0].shape == (2, 6)
    assert not torch.equal(*runs[0])
    assert torch.equal(runs[0], runs[-1])
    assert set(mcmc.diagnostics()["acceptance rate"]) == {"chain 0", "chain 1"}


def test_covariates_and_vector_parameters():
    mcmc = run(AR1Regression(2), ParticleGibbs(3, mala_steps=1), Y, torch.randn(4, 2))
    assert mcmc.get_samples()["beta"].shape == (5, 2)


def test_a_simulator_runs_under_pmmh_alone():
    samples = run(SIR(100), PMMH(20), [1, 2, 4]).get_samples()
    assert torch.allclose(samples["r0"], samples["beta"] / samples["gamma"])
    with pytest.raises(ModelError, match="density"):
        run(SIR(100), ParticleGibbs(), [1, 2, 4])


def test_initial_values_are_on_the_natural_scale():
    chain = ParticleMCMC(BrownianMotion(), PMMH(8), engine="tensor", dtype=torch.float64)
    chain.initial_params = {"gamma": 0.25}
    chain.setup(0, Y)
    assert float(chain.initial_params["gamma"]) == pytest.approx(0.25)
    assert chain.initial_params["sigma"].dtype is torch.float64
    with pytest.raises(CollapseError, match="initial_params"):
        run(BrownianMotion(), PMMH(8), Y, initial_params={"gamma": torch.tensor(-1.0)})


def test_bad_arguments():
    with pytest.raises(ValueError, match="kernel must be one"):
        ParticleMCMC(Scattered(), [PMMH()])
    with pytest.raises(ValueError, match="engine"):
        ParticleMCMC(Scattered(), PMMH(), engine="fast")
    with pytest.raises(ModelError, match="no parameters"):
        run(LocalLevel(level_sd=1.0, noise_sd=1.0), PMMH(), Y)
