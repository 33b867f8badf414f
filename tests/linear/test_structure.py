"""Every spelling of a linear Gaussian model is found, and nothing that is only nearly one."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch import nn

from tests.linear.joint import Joint, tensor
from tests.linear.models import Mixture, Switching, Volatile, numbers, pair
from torch_smc2 import ModelError, StateSpaceModel, describe, log_likelihood, particle_filter
from torch_smc2.data import read_data
from torch_smc2.model.prepared import prepare
from torch_smc2.model.structure.linear import MAX_PARTIAL_SIZE, MAX_SIZE, linear_system
from torch_smc2.models import Structural

A = [[0.75, 0.25], [0.0, 0.5]]
Y, SD = numbers(5, 2), 0.7
GAPPY = Y.clone()
GAPPY[1, 0] = GAPPY[3] = math.nan


class Plain(StateSpaceModel):
    def __init__(self, **timing):
        super().__init__(**timing)
        self.sd = PyroSample(dist.HalfNormal(1.0))
        self.register_buffer("matrix", torch.tensor(A))
        self.layer = nn.Linear(2, 2, bias=False)
        self.layer.weight.data.copy_(self.matrix)

    def initial(self, step):
        return dist.Normal(0.0, 1.0).expand([2]).to_event(1)

    def transition(self, x, step):
        return self.around(x @ self.matrix.T)

    def observation(self, x, step):
        return self.around(x)

    def around(self, mean):
        return dist.Normal(mean, self.sd[..., None]).to_event(1)

    @property
    def root(self):
        return self.sd[..., None, None] * torch.eye(2)


def variant(base=Plain, **methods):
    return type("Variant", (base,), methods)()


def exact(y):
    eye = torch.eye(2).double()
    return float(
        Joint([((A, 0, SD * eye if t else eye), (eye, 0, SD * eye)) for t in range(len(y))], y).log_likelihood()
    )


def found(model, y, **settings):
    return float(
        log_likelihood(model, y, {"sd": SD}, filter="kalman", engine="tensor", dtype=torch.float64, **settings).detach()
    )


def in_place(self, x, step):
    mean = torch.zeros_like(x)
    mean[..., 0] = 0.75 * x[..., 0] + x[..., 1] / 4
    mean[..., 1] += x[..., 1] / 2
    return self.around(mean)


def by_hand(self, y, x, step):
    terms = -((y - x) ** 2) / (2 * self.sd[..., None] ** 2) - (self.sd[..., None] * math.sqrt(2 * math.pi)).log()
    return torch.where(step.observed, terms, 0.0).sum(-1)


SPELLINGS = {
    "nn.Linear": {"transition": lambda self, x, step: self.around(self.layer(x))},
    "einsum": {"transition": lambda self, x, step: self.around(torch.einsum("ij,...j->...i", self.matrix, x))},
    "solve": {
        "transition": lambda self, x, step: self.around(torch.linalg.solve(self.matrix.inverse(), x[..., None])[..., 0])
    },
    "in place": {"transition": in_place},
    "where on the step": {
        "transition": lambda self, x, step: self.around(torch.where(step.t[..., None] > 0, x @ self.matrix.T, -x))
    },
    "randn_like": {
        "sample_transition": lambda self, x, step: x @ self.matrix.T + self.sd[..., None] * torch.randn_like(x)
    },
    "torch.normal": {
        "sample_transition": lambda self, x, step: torch.normal(x @ self.matrix.T, self.sd[..., None].expand_as(x))
    },
    "rsample": {"sample_transition": lambda self, x, step: self.around(x @ self.matrix.T).rsample()},
    "two draws": {
        "transition": lambda self, x, step: (
            x @ self.matrix.T
            + 0.6 * step.sample(self.around(torch.zeros(2)))
            - 0.8 * step.sample(self.around(torch.zeros(2)))
        )
    },
    "Delta": {"transition": lambda self, x, step: dist.Delta(step.sample(self.around(x @ self.matrix.T)), event_dim=1)},
    "scale_tril": {
        "transition": lambda self, x, step: dist.MultivariateNormal(x @ self.matrix.T, scale_tril=self.root)
    },
    "covariance": {"observation": lambda self, x, step: dist.MultivariateNormal(x, self.root**2)},
    "precision": {
        "observation": lambda self, x, step: dist.MultivariateNormal(x, precision_matrix=(self.root**2).inverse())
    },
    "low rank": {
        "observation": lambda self, x, step: dist.LowRankMultivariateNormal(
            x, 0.6 * self.root, (0.8 * pair(self.sd, self.sd)) ** 2
        )
    },
    "affine transform": {
        "observation": lambda self, x, step: dist.TransformedDistribution(
            self.around(-x), [dist.transforms.AffineTransform(0.0, -1.0)]
        )
    },
    "torch.distributions": {
        "observation": lambda self, x, step: torch.distributions.Independent(
            torch.distributions.Normal(x, self.sd[..., None]), 1
        )
    },
    "log_prob": {
        "observation_log_prob": lambda self, y, x, step: (
            dist.Normal(x, self.sd[..., None]).log_prob(y) * step.observed
        ).sum(-1)
    },
    "by hand": {"observation_log_prob": by_hand},
    "dicts": {
        "initial": lambda self, step: {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)},
        "transition": lambda self, x, step: {
            "a": dist.Normal(0.75 * x["a"] + 0.25 * x["b"], self.sd),
            "b": step.sample(dist.Normal(x["b"] / 2, self.sd)),
        },
        "observation": lambda self, x, step: self.around(pair(x["a"], x["b"])),
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    assert found(variant(**SPELLINGS[spelling]), GAPPY) == pytest.approx(exact(GAPPY), abs=1e-9)


def test_a_log_normal_observation(engine_name):
    model = variant(observation=lambda self, x, step: dist.LogNormal(x, self.sd[..., None]).to_event(1))
    value = log_likelihood(model, GAPPY.exp(), {"sd": SD}, filter="kalman", engine=engine_name)
    assert float(value.detach()) == pytest.approx(exact(GAPPY) - float(GAPPY.nansum()), abs=1e-9)


def test_a_masked_observation():
    model = variant(observation=lambda self, x, step: self.around(x).mask(step.t != 2))
    assert found(model, Y) == pytest.approx(exact(Y.index_fill(0, torch.tensor(2), math.nan)), abs=1e-9)


def test_named_columns_beside_one_of_another_family():
    def observation(self, x, step):
        return {"a": dist.Normal(x[..., 0], self.sd), "n": dist.Poisson(self.sd), "b": dist.Normal(x[..., 1], self.sd)}

    counts = tensor([1, 0, math.nan, 2, 0])
    of_counts = float(dist.Poisson(tensor(SD)).log_prob(counts[counts.isfinite()]).sum())
    columns = {"b": GAPPY[:, 1], "n": counts, "a": GAPPY[:, 0]}
    assert found(variant(observation=observation), columns) == pytest.approx(exact(GAPPY) + of_counts, abs=1e-9)


def test_earlier_observations_may_enter_in_any_way():
    model = variant(observation=lambda self, x, step: self.around(x + step.previous_y.sin()))
    assert found(model, Y) == pytest.approx(exact(torch.cat([Y[:1], Y[1:] - Y[:-1].sin()])), abs=1e-9)


def test_a_known_zero_that_changes_is_noticed():
    model = variant(transition=lambda self, x, step: self.around(x @ self.matrix.T))
    model.matrix[0, 1] = 0.0
    assert found(model, Y) != pytest.approx(exact(Y), abs=1e-3)
    model.matrix[0, 1] = A[0][1]
    assert found(model, Y) == pytest.approx(exact(Y), abs=1e-9)


def moved(function):
    return {"transition": lambda self, x, step: self.around(function(x, step))}


NEARLY = {
    "far ceiling": (moved(lambda x, step: x.clamp(max=1e6)), "clamps"),
    "tiny square": (moved(lambda x, step: x + 1e-12 * x * x), "multiplies"),
    "one step": (moved(lambda x, step: torch.where(step.t[..., None] == 97, x.tanh(), x)), "tanh"),
    "far threshold": (moved(lambda x, step: torch.where(x > 1e6, 0.0, x)), "branches"),
    "stairs": (moved(lambda x, step: x + (x / 1e6).round()), "round"),
    "detached": (moved(lambda x, step: x + 1e-9 * x.detach().sin()), "sin"),
    "scale": (
        {"observation": lambda self, x, step: dist.Normal(x, 1 + 1e-9 * x.abs()).to_event(1)},
        "`observation` is not linear",
    ),
    "tails": (
        {"observation": lambda self, x, step: dist.StudentT(1e6, x, 1.0).to_event(1)},
        "`observation` is not shown",
    ),
    "uniform start": (
        {"initial": lambda self, step: dist.Uniform(-1.0, 1.0).expand([2]).to_event(1)},
        "`initial` draws noise",
    ),
    "rare jump": (
        {"sample_transition": lambda self, x, step: x + torch.randn_like(x) + (torch.rand_like(x) < 1e-7)},
        "not Gaussian",
    ),
    "convex score": (
        {"observation_log_prob": lambda self, y, x, step: (0.01 * x**2 - (y - x) ** 2).sum(-1)},
        "observation_log_prob",
    ),
    "python branch": (
        {"transition": lambda self, x, step: self.around(x.sin() if (step.t == 97).all() else x)},
        "cannot be traced",
    ),
}


@pytest.mark.parametrize("case", NEARLY)
def test_nearly_linear_is_not_linear(case):
    methods, reason = NEARLY[case]
    with pytest.raises(ModelError, match=f'"kalman" does not suit.*{reason}'):
        found(variant(**methods), Y)


def test_a_normal_with_a_density_of_its_own_is_not_taken_for_one():
    class Robust(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value).clamp(min=-50)

    model = variant(observation=lambda self, x, step: Robust(x, 1.0).to_event(1))
    assert "kalman" not in describe(model, Y).filters


def linear_columns(model, y, **data):
    prepared, _ = prepare(model, read_data(y, None, data.get("times")))
    return linear_system(prepared.tracer, whole=False).linear


def both_drawn(first):
    """The second entry is a random walk, and `first(old entries, its new value)` gives the first's distribution."""

    def transition(self, x, step):
        new = step.sample(dist.Normal(x[..., 1], self.sd))
        return pair(step.sample(first(x[..., 0], x[..., 1], new)), new)

    return transition


def test_the_linear_part_is_found():
    assert linear_columns(Switching(), **Switching.data) == (0, 1)
    assert linear_columns(Volatile(), **Volatile.data) == (0,)
    coefficient = variant(transition=both_drawn(lambda x, old, new: dist.Normal(new.tanh() * x + old**2, 1.0)))
    assert linear_columns(coefficient, Y) == (0,)
    outliers = variant(
        transition=lambda self, x, step: pair(
            step.sample(dist.Normal(x[..., 0] + x[..., 1], 1.0)), step.sample(dist.StudentT(3.0, 0.0, self.sd))
        )
    )
    assert linear_columns(outliers, Y) == (0,)

    def with_a_flag(self, x, step):
        jumps = step.sample(dist.Bernoulli(0.2)).bool()
        return pair(step.sample(dist.Normal(x[..., 0], torch.where(jumps, 3.0, self.sd))), jumps.to(x.dtype))

    assert linear_columns(variant(transition=with_a_flag), Y) == (0,)


@pytest.mark.parametrize(
    "methods",
    [
        moved(lambda x, step: pair(x[..., 0], x[..., 1] + x[..., 0].sin() * x[..., 1] ** 2)),
        {"transition": lambda self, x, step: dist.Normal(x, step.sample(dist.Gamma(2.0, 2.0))[..., None]).to_event(1)},
        {"observation": lambda self, x, step: dist.StudentT(4.0, x, 1.0).to_event(1)},
    ],
    ids=["the rest reads it", "a scale that the state does not hold", "no Gaussian observation"],
)
def test_what_has_no_linear_part(methods):
    assert "no observed part" in describe(variant(**methods), Y).obstacles["rao_blackwell"]


def test_sub_steps_need_a_linear_part_that_is_free_of_the_rest():
    class Stepped(Plain):
        transition = both_drawn(lambda x, old, new: dist.Normal(x, new.exp()))

    assert "sub-steps" in describe(Stepped(max_dt=0.5), Y, times=np.arange(5.0)).obstacles["rao_blackwell"]


@pytest.mark.parametrize(
    ("size", "refused"),
    [(MAX_PARTIAL_SIZE + 1, {"rao_blackwell"}), (MAX_SIZE + 1, {"rao_blackwell", "kalman", "guided"})],
)
def test_limits_are_given_as_reasons(size, refused):
    model = variant(
        initial=lambda self, step: dist.Normal(0.0, 1.0).expand([size]).to_event(1),
        transition=lambda self, x, step: self.around(x),
        observation=lambda self, x, step: self.around(x[..., :2]),
    )
    assert {name for name, reason in describe(model, Y).obstacles.items() if "has more than" in reason} == refused


def test_an_observation_without_noise_allows_no_other_filter():
    exactly = {"observation": lambda self, x, step: dist.Normal(x, 0.0).to_event(1)}
    assert describe(variant(**exactly), Y).filters == {"kalman", "rao_blackwell"}
    with pytest.raises(ModelError, match="zero scale"):
        particle_filter(variant(**exactly), Y, {"sd": torch.ones(1)}, 10)
    with pytest.raises(ModelError, match="A zero scale needs the Kalman filter, but `transition` is not linear"):
        describe(variant(**exactly, **moved(lambda x, step: x.sin())), Y)


def test_a_delta_of_a_gaussian_state_is_an_observation_without_noise(engine_name):
    delta = variant(observation=lambda self, x, step: dist.Delta(x, event_dim=1))
    eye = torch.eye(2).double()
    joint = Joint([((A, 0, SD * eye if t else eye), (eye, 0, 0 * eye)) for t in range(len(Y))], GAPPY)
    value = log_likelihood(delta, GAPPY, {"sd": SD}, engine=engine_name)
    assert float(value.detach()) == pytest.approx(float(joint.log_likelihood()), abs=1e-9)


def test_a_delta_of_a_regime_stays_a_mass():
    def observation(self, x, step):
        return {"y": dist.Normal(x["level"], 0.3 + x["regime"]), "regime": dist.Delta(x["regime"].double())}

    regimes, point = tensor([0, 1, 1, 1, 0, 0]), {name: tensor([value]) for name, value in Switching.point.items()}
    data, mixture = {"y": Switching.data["y"], "regime": regimes}, Mixture(Switching())
    exact = (mixture.log_weights + mixture.joint.log_likelihood())[(mixture.paths == regimes).all(1)]
    model = variant(Switching, observation=observation)
    result = particle_filter(model, data, point, 20_000, filter="rao_blackwell", engine="tensor", seed=0)
    assert float(result.log_likelihood) == pytest.approx(float(exact), abs=0.15)


@pytest.mark.parametrize(("unit", "warns"), [(1.0, False), (1e-3, True)])
def test_a_start_too_wide_for_float64_is_warned_of(unit, warns, recwarn):
    describe(variant(initial=lambda self, step: dist.Normal(0.0, 1e5).expand([2]).to_event(1)), unit * Y)
    assert any("times as wide" in str(warning.message) for warning in recwarn) == warns


@pytest.mark.filterwarnings("error")
def test_a_start_whose_width_is_inferred_is_not_warned_of():
    describe(Structural(trend=True), 1e-5 * Y[:, 0])
