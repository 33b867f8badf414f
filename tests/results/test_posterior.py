"""What a `Posterior` reports, against closed forms."""

import math
from xml.etree import ElementTree

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch import nn

from tests import exact
from tests.model.oddities import ODD, variant
from tests.models import Autoregression, Regression, example
from tests.sampler.helpers import NAN, Conjugate, Y, conjugate_answer, small
from torch_smc2 import PMMH, DataError, ModelError

P = 4000
# Weights and resampling leave fewer independent draws than particles.
EFFECTIVE = P / 4
MEAN, STD, LOG_EVIDENCE = conjugate_answer(Y)


def near(expected, spread):
    """For the mean of draws whose standard deviation is `spread`."""
    return pytest.approx(expected, abs=exact.Z_LIMIT * spread / math.sqrt(EFFECTIVE))


@pytest.fixture(scope="module", params=["run", "update"])
def posterior(request, device):
    """Only `run` ends with equal weights."""
    return getattr(small(num_parameter_particles=P, kernels=[PMMH(8)], device=device), request.param)(Y)


def test_the_moments_and_quantiles(posterior):
    assert float(posterior.weights.sum()) == pytest.approx(1)
    assert float(posterior.mean["theta"]) == near(MEAN, STD)
    assert float(posterior.std["theta"]) == near(STD, STD / math.sqrt(2))
    # The standard deviation of a normal's 16% point is 1.5 times that of its mean.
    assert posterior.quantile([0.1587, 0.5, 0.8413])["theta"].tolist() == near(
        [MEAN - STD, MEAN, MEAN + STD], 1.5 * STD
    )
    assert posterior.quantile(1.0)["theta"] <= posterior.particles["theta"].max()
    assert posterior.quantile(np.array([[0.1, 0.2]]))["theta"].shape == (1, 2)


def test_the_samples_are_equally_weighted_and_shuffled(posterior):
    theta = posterior.get_samples()["theta"].double()
    assert float(theta.mean()) == pytest.approx(float(posterior.mean["theta"]), abs=4.5 * STD / math.sqrt(P))
    assert abs(torch.corrcoef(torch.stack([theta[1:], theta[:-1]]))[0, 1]) < exact.Z_LIMIT / math.sqrt(P)
    assert posterior.get_samples(1)["theta"].shape == (1,)


def test_the_evidence_and_its_terms(posterior):
    assert abs(posterior.log_evidence - LOG_EVIDENCE) < exact.Z_LIMIT * posterior.log_evidence_se < 0.3
    running = posterior.log_predictive.cumsum(0).tolist()
    assert running == near([conjugate_answer(Y[: t + 1])[2] for t in range(len(Y))], 2.0)
    for stage in posterior.history:
        assert stage.log_evidence == pytest.approx(running[stage.num_observations - 1])


def test_the_filtered_and_smoothed_states(posterior):
    count = torch.arange(1, len(Y) + 1)
    assert posterior.filtered_mean.tolist() == near(((Y.cumsum(0) / (count + 2) + Y) / 2).tolist(), 0.8)
    assert posterior.filtered_std.tolist() == near((0.5 + 0.5 / (count + 2)).sqrt().tolist(), 0.8)
    assert posterior.sample_states().mean(0).tolist() == near(((MEAN + Y) / 2).tolist(), 0.8)


def test_the_draws_belong_together(posterior):
    theta, states, ahead = posterior.get_samples()["theta"][:, None], posterior.sample_states(), posterior.forecast(2)
    assert float((states - (theta + Y.to(theta)) / 2).square().mean()) == near(0.5, 0.5 * math.sqrt(2 / len(Y)))
    for noise in (ahead["x"] - theta, ahead["y"] - ahead["x"], posterior.sample_observations() - states):
        assert exact.worst_z(noise.flatten().square(), 1.0) < exact.Z_LIMIT


@pytest.mark.parametrize(
    "draw",
    [
        lambda posterior, **seed: posterior.get_samples(9, **seed)["theta"],
        lambda posterior, **seed: posterior.sample_states(9, **seed),
        lambda posterior, **seed: posterior.sample_observations(9, **seed),
        lambda posterior, **seed: posterior.forecast(2, num_samples=9, **seed)["y"],
        lambda posterior, **seed: posterior.expected_log_joint(9, **seed),
    ],
)
def test_the_draws_repeat_unless_given_another_seed(posterior, draw):
    before = torch.get_rng_state()
    assert torch.equal(draw(posterior), draw(posterior))
    assert not torch.equal(draw(posterior), draw(posterior, seed=1))
    assert torch.equal(before, torch.get_rng_state())


def test_writing_to_a_result_changes_nothing(posterior):
    def results():
        listed = [posterior.weights, posterior.log_predictive, posterior.filtered_mean, posterior.sample_states()]
        return [*listed, posterior.particles["theta"], posterior.get_samples()["theta"]]

    before = [result.clone() for result in results()]
    for result in results():
        result.zero_()
    assert all(map(torch.equal, before, results()))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda posterior: posterior.quantile(95), "q must"),
        (lambda posterior: posterior.quantile(NAN), "q must"),
        (lambda posterior: posterior.get_samples(0), "num_samples"),
        (lambda posterior: posterior.forecast(-1), "steps"),
        (lambda posterior: posterior.sample_states(seed=0.5), "seed"),
    ],
)
def test_bad_arguments_are_named(posterior, call, name):
    with pytest.raises(ValueError, match=name):
        call(posterior)


def test_the_table_has_a_row_for_each_number(capsys):
    smc = small(ODD["matrix"]())
    posterior = smc.update([0.3])
    header, *rows = (line.split() for line in str(posterior).split("\n\n")[0].splitlines())
    assert header == ["mean", "std", "5%", "50%", "95%"]
    assert [row[0] for row in rows] == ["sd", *(f"extra[{i},{j}]" for i in range(2) for j in range(3))]
    assert float(rows[0][1]) == pytest.approx(float(posterior.mean["sd"]), abs=0.001)
    smc.summary(prob=0.5)
    assert capsys.readouterr().out.split()[2:5] == ["25%", "50%", "75%"]
    assert {"ess", "num_distinct_particles", "log_evidence", "num_stages", "filter_cost", "engine"} <= {
        *smc.diagnostics()
    }


def test_a_notebook_shows_names_as_text():
    model = variant(
        initial=lambda self, step: {"<b>": dist.Normal(0.0, 1.0)},
        transition=lambda self, x, step: self.initial(step),
        observation=lambda self, x, step: dist.Normal(x["<b>"], self.sd),
    )
    setattr(model, "<script>", PyroSample(dist.Normal(0.0, 1.0)))
    posterior = small(model, kernels=[PMMH(4)]).update([0.3])
    page = ElementTree.fromstring(posterior._repr_html_().replace("<br>", "\n"))
    assert [[cell.text or "" for cell in row] for row in page.iter("tr")][1:] == [
        line.split() for line in str(posterior).splitlines()[1:3]
    ]
    assert page.find("p").text.endswith("states: <b>")


def test_a_scenario_changes_only_what_it_names_and_only_ahead():
    model = variant(
        transition=lambda self, x, step: dist.Normal(x + self.drift, 1e-4),
        drift=PyroSample(dist.Normal(0.0, 1.0)),
        double=PyroSample(lambda self: 2 * self.drift),
    )
    posterior = small(model, kernels=[PMMH(4)]).update([0.3, 0.5])
    for drift in (torch.tensor(5.0), torch.arange(7.0)):
        ahead = posterior.forecast(2, parameters={"drift": drift}, num_samples=7)["x"]
        assert torch.allclose(ahead[:, 1], posterior.sample_states(7)[:, -1] + 2 * drift, atol=0.01)
    assert torch.equal(
        posterior.forecast(2, parameters={"drift": posterior.get_samples()["drift"]})["y"], posterior.forecast(2)["y"]
    )
    for bad, cause in [
        ({"drfit": 1.0}, "drfit"),
        ({"double": 1.0}, "derived"),
        ({"drift": torch.ones(2, 2)}, "shape"),
        ({"drift": NAN}, "drift"),
    ]:
        with pytest.raises(ValueError, match=cause):
            posterior.forecast(1, parameters=bad)


def test_a_model_without_parameters_gets_the_kalman_smoother_and_forecast():
    model, y, _ = example("scalar", 6)
    model.drift, model.noise = Autoregression.point.values()
    posterior = small(model, num_parameter_particles=P).run(y)
    truth = exact.smoothed(model, torch.cat([y, torch.full((3,), NAN)]))
    states = torch.cat([posterior.sample_states(), posterior.forecast(3)["x"]], 1)
    assert states.mean(0).tolist() == near(truth.mean.tolist(), 0.8)
    assert states.std(0).tolist() == near(truth.variance.sqrt().tolist(), 0.8)
    assert posterior.particles == {}
    assert "log evidence" in str(posterior)


def test_a_forecast_goes_on_from_the_last_time_and_observation():
    def observation(self, x, step):
        return dist.Normal(step.previous_y + step.t * step.covariates[..., 0], 1e-3)

    posterior = small(variant(observation=observation)).update([0.0, 2.0], [1.0, 2.0])
    ahead = posterior.forecast(2, covariates=[3.0, 4.0], num_samples=1)["y"]
    assert ahead[0].tolist() == pytest.approx([8, 20], abs=0.01)


@pytest.mark.parametrize("covariates", [None, np.ones((2, 2)), np.ones((3, 3))])
def test_a_forecast_needs_its_covariates(covariates):
    with pytest.raises(DataError, match="covariates"):
        small(Regression()).update([NAN], np.ones((1, 2))).forecast(3, covariates=covariates)


def test_tempering_has_no_filtered_results():
    posterior = small(schedule="tempering").run(Y[:2])
    for name in ("log_predictive", "filtered_mean", "filtered_std"):
        with pytest.raises(ValueError, match='schedule="data"'):
            getattr(posterior, name)


class Trained(Conjugate):
    """One weight in the transition, and one in the observation."""

    def __init__(self):
        super().__init__()
        self.spread, self.offset = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(0.0))

    def transition(self, x, step):
        return dist.Normal(self.theta, self.spread)

    def observation(self, x, step):
        return dist.Normal(x + self.offset, 1.0)


def test_the_gradient_of_the_expected_log_joint_is_that_of_the_evidence():
    model, y = Trained(), torch.tensor([1.6, 3.7, NAN, 0.4])
    objective = small(model, num_parameter_particles=P).run(y).expected_log_joint()
    variances = 1 + torch.stack([torch.tensor(1.0), model.spread**2, model.spread**2])
    evidence = dist.MultivariateNormal(model.offset.expand(3), 1 + variances.diag()).log_prob(y[[0, 1, 3]])
    found, expected = (torch.autograd.grad(value, [model.spread, model.offset]) for value in (objective, evidence))
    assert torch.stack(found).tolist() == near(torch.stack(expected).tolist(), 3.0)


def test_the_objective_follows_the_live_weights_and_the_forecast_does_not():
    model = Trained()
    posterior = small(model).run(Y[:2])
    objective, ahead = posterior.expected_log_joint(), posterior.forecast(1)["y"]
    model.offset.data += 5
    assert posterior.expected_log_joint() < objective
    assert torch.equal(posterior.forecast(1)["y"], ahead)
    with torch.no_grad():
        assert not posterior.expected_log_joint().requires_grad
    model.theta = 0.0
    with pytest.raises(ModelError, match="`theta`"):
        posterior.expected_log_joint()


def test_weights_inside_a_simulator_are_refused_rather_than_left_untrained():
    model = variant(Trained, sample_transition=lambda self, x, step: self.theta + self.spread * torch.randn_like(x))
    posterior = small(model, kernels=[PMMH(8)]).update(Y[:2])
    with pytest.raises(ModelError, match="requires_grad_"):
        posterior.expected_log_joint()
    model.spread.requires_grad_(False)
    assert posterior.expected_log_joint().requires_grad
