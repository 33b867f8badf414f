"""The check before a fit lets every sound model through, and names what is wrong with the others."""

import logging
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch import nn

from tests.marks import mostly_slow
from tests.model.oddities import LENGTH, ODD, Pair, Part, Walk, variant
from torch_smc2 import PMMH, SMC2, Adaptation, DataError, ModelError, ParticleGibbs, SMC2Warning, StateSpaceModel
from torch_smc2.data import read_data
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import prepare
from torch_smc2.model.spec import Capability

NAN = float("nan")
Y = torch.linspace(-1, 1, LENGTH)


def checked(model, y=Y, covariates=None, dtype=None):
    with isolated():
        return prepare(model, read_data(y, covariates), dtype)[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", mostly_slow(ODD, *list(ODD)[::3]))
def test_a_sound_model_passes_without_a_word(name):
    model = ODD[name]()
    checked(model, model.simulate(LENGTH, seed=0)["y"][0], dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["tensor", "auto"])
@pytest.mark.parametrize("name", ODD)
def test_a_sound_model_is_fitted_saved_and_continued(name, engine, device):
    def sampler():
        settings = {"num_parameter_particles": 100, "adaptation": Adaptation(max_moves=2), "device": device}
        return SMC2(model, engine=engine, seed=0, progress=False, **settings)

    model = ODD[name]()
    y, first, second = model.simulate(LENGTH, seed=0)["y"][0], sampler(), sampler()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "The particles|An independent", SMC2Warning)  # of so few moves
        first.run(y[:8])
        second.load_state_dict(first.state_dict())
        straight, resumed = first.update(y[8:]), second.update(y[8:])
        assert np.isfinite(straight.log_evidence)
        assert straight.log_evidence == resumed.log_evidence
        assert "log evidence" in str(straight)
    assert straight.forecast(2, num_samples=3)["y"].shape == (3, 2, *y.shape[1:])
    assert straight.sample_observations(3).shape == (3, *y.shape)
    # The vaguest priors have mass where a square overflows float32, and their density is then -inf.
    overflows = any((value > 1e19).any() for value in straight.particles.values())
    assert overflows or straight.expected_log_joint().isfinite()


def moving(mean, base=Walk, **members):
    def transition(self, x, step):
        return dist.Normal(mean(self, x, step), 1.0).to_event(base is Pair)

    return lambda: variant(base, transition=transition, **members)


def broken(base=Walk, **members):
    return lambda: variant(base, **members)


def vector_prior(size):
    return PyroSample(dist.Normal(torch.zeros(size), 1.0).to_event(1))


WRONG = {
    "no methods": (StateSpaceModel, "must define initial"),
    "no return": (broken(observation=lambda self, x, step: None), "`observation` must return a distribution"),
    "a draw": (broken(transition=lambda self, x, step: x + 1), "override sample_transition"),
    "no step": (broken(transition=lambda self, x: dist.Normal(x, 1.0)), "`transition` failed with TypeError"),
    "typo": (moving(lambda m, x, step: m.sdd * x), "`transition`.*sdd"),
    "mean over particles": (moving(lambda m, x, step: x - x.mean()), "`transition`.*mixes"),
    "sum without an axis": (moving(lambda m, x, step: x / x.abs().sum(), Pair), "`transition`.*mixes"),
    "softmax over particles": (moving(lambda m, x, step: x.softmax(0)), "`transition`.*mixes"),
    "maximum of a parameter": (moving(lambda m, x, step: x * m.sd.max()), "`transition`.*mixes"),
    "item of a parameter": (moving(lambda m, x, step: x * m.sd.item()), "`transition`"),
    "if on the state": (moving(lambda m, x, step: x if x > 0 else -x), "`transition`"),
    "left index": (moving(lambda m, x, step: x[0], Pair), "`transition`"),
    "colon index": (moving(lambda m, x, step: x[:, :1], Pair), "`transition`"),
    "left index of a parameter": (moving(lambda m, x, step: m.beta[0, ..., 0] * x, beta=vector_prior(2)), "transition"),
    "scalar meets vector": (moving(lambda m, x, step: m.sd * x, Pair), "`transition`"),
    "vector meets scalar": (moving(lambda m, x, step: m.beta * x, beta=vector_prior(7)), "`transition`"),
    "length of the batch": (moving(lambda m, x, step: x / len(x)), "`transition`.*mixes"),
    "slip in a late branch": (moving(lambda m, x, step: x - x.mean() if step.t > 9 else x), "`transition`.*mixes"),
    "table too short": (
        moving(lambda m, x, step: x + m.table[step.t], table=torch.zeros(10)),
        "transition.*every step",
    ),
    "NaN": (moving(lambda m, x, step: (-m.sd).log() + x), "`transition` gives NaN"),
    "negative scale": (broken(observation=lambda self, x, step: dist.Normal(0.0, x)), "invalid `scale`"),
    "no event shape": (broken(Pair, initial=lambda self, step: dist.Normal(torch.zeros(2), 1.0)), "to_event"),
    "other shape": (broken(Pair, transition=lambda self, x, step: dist.Normal(x[..., 0], 1.0)), "must agree"),
    "too many events": (broken(transition=lambda self, x, step: dist.Normal(x, 1.0).to_event(1)), "`transition`"),
    "random observation": (
        broken(observation=lambda self, x, step: dist.Normal(x + torch.randn_like(x), 1.0)),
        "random numbers",
    ),
    "pyro.sample": (moving(lambda m, x, step: x * pyro.sample("phi", dist.Beta(2.0, 2.0))), "make it a PyroSample"),
    "modules in a list": (moving(lambda m, x, step: m.parts[0](x), parts=[Part()]), "`parts`.*ModuleList"),
    "priors in a dict": (broken(priors={"a": vector_prior(2)}), "`priors`.*attribute"),
    "masked prior": (broken(flat=PyroSample(dist.Normal(0.0, 1.0).mask(False))), "`flat`.*improper"),
    "lazy module": (broken(net=nn.LazyLinear(1)), "lazy"),
    "writes to a parameter": (moving(lambda m, x, step: x * m.sd.mul_(2)), "`transition`.*in place"),
    "writes to the data": (broken(observation_log_prob=lambda m, y, x, step: -((y.sub_(1) - x) ** 2)), "in place"),
    "keeps a clock": (moving(lambda m, x, step: x + m.clock.add_(1), clock=torch.zeros(())), "changes `clock`"),
    "shared noise": (broken(sample_transition=lambda self, x, step: x + torch.randn(())), "same random draw"),
    "shared noise of NumPy": (broken(sample_transition=lambda self, x, step: x + np.random.randn()), "same random"),
    "shared start": (broken(sample_initial=lambda self, shape, step: torch.randn(()).expand(shape)), "same random"),
    "start without the shape": (broken(sample_initial=lambda self, shape, step: torch.zeros(3)), "sample_initial"),
    "summed density": (broken(observation_log_prob=lambda self, y, x, step: -((y - x) ** 2).sum()), "observation"),
    "density of another sampler": (
        broken(
            sample_transition=lambda self, x, step: x + torch.randn_like(x),
            transition_log_prob=lambda self, new, x, step: torch.where(new > x, x - new, -torch.inf),
        ),
        "same distribution",
    ),
    "certain proposal": (broken(proposal=lambda self, x, y, step: dist.Delta(x)), "`proposal` has a deterministic"),
    "discrete prior": (broken(count=PyroSample(dist.Poisson(3.0))), "`count`.*it is discrete"),
    "improper prior": (broken(flat=PyroSample(dist.ImproperUniform(dist.constraints.real, (), ()))), "`flat`"),
    "number as a prior": (broken(extra=PyroSample(lambda self: 1.0)), "`extra` must be a distribution"),
    "circle": (broken(sd=PyroSample(lambda self: dist.HalfNormal(self.sd))), "circle"),
    "derived from the left": (broken(beta=vector_prior(2), first=PyroSample(lambda self: self.beta[0])), "`first`"),
    "derived by a full sum": (broken(beta=vector_prior(2), total=PyroSample(lambda self: self.beta.sum())), "`total`"),
    "slip in a prior": (broken(beta=PyroSample(lambda m: dist.Normal(torch.zeros(3), m.sd).to_event(1))), "prior"),
    "distribution for a prior": (broken(sd=dist.HalfNormal(1.0)), "`sd`.*PyroSample"),
    "parameter indexed by the state": (
        broken(
            initial=lambda self, step: dist.Categorical(torch.ones(2)),
            transition=lambda self, x, step: dist.Categorical(torch.ones(2)),
            observation=lambda self, x, step: dist.Normal(self.mu[x], 1.0),
            mu=vector_prior(2),
        ),
        r"`observation`.*Vindex\(self.mu\)",
    ),
    "parameter indexed by the step": (moving(lambda m, x, step: m.mu[step.t % 2], mu=vector_prior(2)), "Vindex"),
    "a name in a plain state": (moving(lambda m, x, step: x["level"]), "no entry 'level'.*dict"),
    "recurrent cell": (moving(lambda m, x, step: m.cell(x, x), Pair, cell=nn.GRUCell(2, 2)), "GRUCell.*Flatten"),
    "batch norm": (moving(lambda m, x, step: m.norm(x), Pair, norm=nn.BatchNorm1d(2)), "BatchNorm1d.*Flatten"),
    "multinomial of a state": (
        broken(Pair, transition=lambda self, x, step: dist.Multinomial(x.abs().sum(-1).round(), logits=x)),
        "EulerMultinomial",
    ),
    "distribution without PyroSample": (moving(lambda m, x, step: m.phi * x, phi=dist.Beta(1.0, 1.0)), "PyroSample"),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_model_is_named(name):
    make, message = WRONG[name]
    model = make()
    with pytest.raises(ModelError, match=message):
        checked(model, torch.stack([Y, Y], -1) if isinstance(model, Pair) else Y)


def test_noise_that_no_seed_repeats_is_logged(caplog):
    noise = np.random.default_rng(0).normal
    checked(variant(sample_transition=lambda self, x, step: x + torch.from_numpy(noise(size=x.shape))))
    assert "`seed` cannot repeat" in caplog.text


def test_a_prior_on_a_plain_module_is_refused():
    model = variant(part=nn.Module())
    model.part.gain = PyroSample(dist.Normal(0.0, 1.0))
    with pytest.raises(ModelError, match="`part.gain`.*PyroModule"):
        checked(model)


def test_an_argument_that_is_seldom_invalid_is_a_warning():
    model = variant(observation=lambda self, x, step: dist.Normal(0.0, x + 1))
    with pytest.warns(SMC2Warning, match="invalid `scale`"):
        checked(model)


@pytest.mark.parametrize("name", ["if_on_time", "item_of_time", "any_of_time"])
def test_a_model_that_branches_on_time_is_scored_step_by_step(name):
    assert not checked(ODD[name](), Y[:3]).spec.can(Capability.BATCHED_TIME)


@pytest.mark.parametrize("name", ["if_on_flag", "table_by_time", "categorical", "covariance"])
def test_other_models_are_scored_at_once(name):
    model = ODD[name]()
    assert checked(model, model.simulate(4, seed=0)["y"][0]).spec.can(Capability.BATCHED_TIME)


def test_a_gap_is_refused_where_only_a_late_branch_reads_the_previous_observation():
    model = moving(lambda m, x, step: x + step.previous_y if step.t == 37 else x)()
    with pytest.raises(DataError, match=r"y\[36\].*previous_y"):
        checked(model, [NAN if t == 36 else 0.0 for t in range(60)])


def test_a_start_that_cannot_be_observed_may_be_a_gap():
    model = variant(
        initial=lambda self, step: dist.Delta(torch.tensor(0.0)),
        transition=lambda self, x, step: dist.LogNormal(x.log1p(), self.sd),
        observation=lambda self, x, step: dist.Normal(x / x, x),
    )
    checked(model, [NAN, 1.0, 2.0])


@pytest.mark.parametrize("name", ["noise_by_hand", "known_start", "companion_form", "deterministic"])
def test_a_state_without_a_density_gets_pmmh_alone(name, caplog):
    model = ODD[name]()
    # Heavy tails keep the model from the Kalman filter, which needs no density.
    type(model).observation = lambda self, x, step: dist.StudentT(4.0, x, 1.0).to_event(int(isinstance(self, Pair)))
    y, settings = model.simulate(1, seed=0)["y"][0], {"engine": "tensor", "progress": False, "seed": 0}
    with caplog.at_level(logging.INFO, "torch_smc2"):
        posterior = SMC2(model, num_parameter_particles=50, **settings).update(y * NAN)
    assert {type(kernel) for kernel in posterior.kernels} == {PMMH}
    assert "PMMH alone" in caplog.text
    with pytest.raises(ModelError, match="density"):
        SMC2(model, [ParticleGibbs()], **settings).run(y)
