"""Whole fits with the Kalman and Rao-Blackwellised filters."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from benchmarks.calibration import Regimes, ranks
from tests.linear.joint import tensor
from tests.linear.models import Everything, Integrated, Mixture, Switching, Volatile
from torch_smc2 import PMMH, SMC2, ModelError, Posterior, log_likelihood, tables
from torch_smc2.models import LocalLevel

slow = pytest.mark.slow
COUNT = 2000


def importance_sample(model):
    """Draws from the prior, their posterior weights, and the log-evidence."""
    torch.manual_seed(0)
    values = {name: torch.stack([getattr(model, name) for _ in range(3000)]).double() for name in model.point}
    if hasattr(model, "joint"):
        log_weights = model.joint(values).log_likelihood()
    else:
        log_weights = log_likelihood(
            model, parameters=values, **model.data, filter="bootstrap", num_state_particles=2000, seed=0
        )
    return values, log_weights.softmax(0), float(log_weights.logsumexp(0)) - math.log(3000)


@pytest.mark.parametrize("schedule", ["data", pytest.param("tempering", marks=slow)])
@pytest.mark.parametrize(
    ("kind", "filter"),
    [
        (Everything, "kalman"),
        pytest.param(Integrated, "kalman", marks=slow),
        pytest.param(Switching, "rao_blackwell", marks=slow),
    ],
)
def test_the_posterior_and_the_evidence(kind, filter, schedule, engine_name):
    model = kind()
    values, weights, log_evidence = importance_sample(model)
    kernels = None if filter == "kalman" else [PMMH(filter=filter)]
    settings = {"schedule": schedule, "engine": engine_name, "seed": 0, "progress": False}
    posterior = SMC2(model, kernels, num_parameter_particles=COUNT, **settings).run(**model.data)
    # Five standard errors of both samples, with a quarter of the particles taken as independent.
    error = 5 * math.sqrt(float(weights.square().sum()) + 4 / COUNT)
    assert posterior.filter == filter
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=error)
    for name, draws in values.items():
        assert float(posterior.mean[name]) == pytest.approx(
            float(weights @ draws), abs=error * float(posterior.std[name])
        )


@slow
@pytest.mark.parametrize("kind", [Integrated, Switching])
def test_every_result_works_after_an_update_from_a_checkpoint(kind, tmp_path):
    model, settings = kind(), {"num_parameter_particles": 200, "checkpoint": tmp_path / "fit.pt", "progress": False}
    first, rest = ({name: value[rows] for name, value in model.data.items()} for rows in (slice(3), slice(3, None)))
    SMC2(model, seed=0, **settings).run(**first)
    SMC2(model, **settings).update(**rest).save(tmp_path / "posterior.pt")
    posterior, length = Posterior.load(tmp_path / "posterior.pt", model), len(model.data["y"])

    states, future = (
        posterior.sample_states(),
        posterior.forecast(2, **({"times": [8.0, 9.0]} if "times" in first else {})),
    )
    assert all(path.shape == (200, length) and path.isfinite().all() for path in states.values())
    assert future["y"].isfinite().all()
    assert posterior.sample_observations().isfinite().all()
    assert posterior.log_predictive.isfinite().all()
    assert all(std.isfinite().all() for std in posterior.filtered_std.values())
    assert tables.states(posterior, filtered=True)["mean"].notna().all()
    assert tables.predictions(posterior).dropna(subset="observed")["pit"].between(0, 1).all()
    if kind is Integrated:
        torch.testing.assert_close(states["total"], model.data["y"].expand(200, -1))
        with pytest.raises(ModelError, match="zero scale"):
            posterior.expected_log_joint()


@slow
def test_the_gradient_of_a_rao_blackwellised_estimate():
    model, sd = Volatile(), tensor(Volatile.point["sd"]).requires_grad_()
    model.point = {"sd": sd}
    [exact] = torch.autograd.grad(Mixture(model).log_likelihood, sd)
    copies = sd.detach().repeat(4000).requires_grad_()
    log_likelihood(Volatile(), model.data["y"], {"sd": copies}, filter="rao_blackwell", seed=0).sum().backward()
    assert abs(copies.grad.mean() - exact) < 5 * copies.grad.std() / math.sqrt(len(copies))


@slow
@pytest.mark.parametrize(
    ("model", "filter"),
    [
        (LocalLevel(level_sd=dist.HalfNormal(1.0), noise_sd=dist.HalfNormal(1.0)), "kalman"),
        (Regimes(), "forward"),
        (Volatile(), "rao_blackwell"),
        (Switching(), "rao_blackwell"),
    ],
    ids=["linear", "finite", "continuous rest", "discrete rest"],
)
def test_true_values_have_uniform_ranks(model, filter):
    kernels = [PMMH(filter=filter)] if filter == "rao_blackwell" else None
    found, _ = ranks(model, 100, 25, kernels=kernels, num_parameter_particles=200)
    assert min(stats.kstest(values, "uniform").pvalue for values in found.values()) > 1e-4
