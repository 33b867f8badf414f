"""The public door to the engines."""

import math

import numpy as np
import pytest
import torch

from tests import exact, models
from torch_smc2 import DataError, ModelError, particle_filter

Y = [0.3, -0.4, 1.0, 0.6]


@pytest.fixture(scope="module")
def model():
    return models.Autoregression()


def test_each_row_of_parameters_gets_its_own_filter(model, engine_name, device):
    parameters = {"drift": np.linspace(-0.5, 0.5, 2000)[::-1], "noise": 0.8}
    found = particle_filter(model, Y, parameters, 20, engine=engine_name, device=device, seed=0)
    assert (found.engine, found.log_likelihood.device) == (engine_name, device)
    assert found.log_predictive is found.ess is found.filtered_mean is found.filtered_std is None
    truth = exact.filtered(model, Y, {**parameters, "drift": parameters["drift"].copy()})
    assert exact.worst_z((found.log_likelihood.cpu() - truth.log_likelihood).exp(), 1.0) < exact.Z_LIMIT


def test_per_step_gives_the_predictive_densities_and_moments(engine_name):
    model, y, _ = models.example("vector", 5)
    found = particle_filter(model, y, models.repeated(model.point, 1000), 20, per_step=True, engine=engine_name, seed=0)
    truth = exact.filtered(model, y)
    ratio = (found.log_predictive - truth.increments).cumsum(1).exp()[..., None]
    squares = found.filtered_std**2 + (found.filtered_mean - truth.mean) ** 2
    assert exact.worst_z(torch.cat([ratio - 1, ratio * (squares - truth.variance)], -1)) < exact.Z_LIMIT
    assert found.ess.shape == (1000, 5)


def test_covariates_reach_the_model(engine_name):
    model, y, covariates = models.example("covariates")
    right, wrong = (
        particle_filter(model, y, model.point, 500, covariates=given, engine=engine_name, seed=0).log_likelihood
        for given in (covariates, covariates + 5)
    )
    assert right > wrong + 5
    with pytest.raises(DataError, match="covariates"):
        particle_filter(model, y, model.point, 10, engine=engine_name)


def test_a_seed_repeats_and_so_does_torchs_own(model, engine_name):
    def run(seed, global_seed):
        torch.manual_seed(global_seed)
        return particle_filter(model, Y, model.point, 10, engine=engine_name, seed=seed).log_likelihood.item()

    assert run(1, 0) == run(1, 1) != run(1 + 2**32, 0)
    assert run(None, 0) == run(None, 0) != run(None, 1)


@pytest.mark.slow_cases("fused")
def test_a_model_with_every_parameter_fixed_is_one_filter(engine_name):
    model = models.Autoregression()
    model.drift, model.noise = torch.tensor(0.3), torch.tensor(0.8)
    found = [particle_filter(model, Y, {}, 100_000, engine=engine_name, seed=seed).log_likelihood for seed in (0, 1)]
    assert found[0].shape == (1,)
    # The variance of the log of a bootstrap estimate is here below 1 / N for each step.
    assert (torch.cat(found) - exact.filtered(model, Y).log_likelihood).abs().max() < exact.Z_LIMIT * math.sqrt(4e-5)


def test_float64_is_kept(engine_name):
    model = models.GuidedAutoregression()
    found = particle_filter(model, Y, model.point, 5, per_step=True, engine=engine_name, dtype=torch.float64)
    assert found.filtered_mean.dtype is found.ess.dtype is torch.float64


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.enable_grad, lambda: torch.autocast("cpu")])
def test_the_callers_modes_change_nothing(engine_name, mode):
    model, y, _ = models.example("network")
    plain = particle_filter(model, y, model.point, 10, engine=engine_name, seed=0).log_likelihood
    with mode():
        parameters = {"shock": torch.tensor(0.5, requires_grad=True)}
        found = particle_filter(model, y, parameters, 10, engine=engine_name, seed=0).log_likelihood
    assert torch.equal(found, plain)
    assert not found.requires_grad


def test_parameters_that_cannot_be_give_minus_infinity(model, engine_name):
    parameters = {"drift": [0.0, math.nan, 0.0], "noise": [1.0, 1.0, -1.0]}
    found = particle_filter(model, Y, parameters, 10, per_step=True, engine=engine_name)
    assert found.log_likelihood[0].isfinite()
    assert found.log_likelihood[1:].tolist() == [-math.inf] * 2
    assert found.filtered_std[1:].isnan().all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": models.Autoregression}, ModelError, "instance"),
        ({"model": torch.nn.Linear(1, 1)}, ModelError, "StateSpaceModel"),
        ({"y": []}, DataError, "empty|no "),
        ({"y": [0.0, math.inf]}, DataError, "inf"),
        ({"parameters": {"drift": 0.0}}, ValueError, "noise"),
        ({"parameters": {"drift": 0.0, "noise": 1.0, "nosie": 1.0}}, ValueError, "nosie"),
        ({"parameters": {"drift": [0.0, 0.1], "noise": [1.0, 1.0, 1.0]}}, ValueError, "shape"),
        ({"parameters": {"drift": [], "noise": []}}, ValueError, "shape"),
        ({"parameters": [0.0, 1.0]}, ValueError, "dict"),
        ({"num_state_particles": 0}, ValueError, "num_state_particles"),
        ({"num_state_particles": 2.5}, ValueError, "num_state_particles"),
        ({"num_state_particles": True}, ValueError, "num_state_particles"),
        ({"num_state_particles": 10**13}, ValueError, "memory"),
        ({"engine": "fast"}, ValueError, "engine"),
        ({"dtype": torch.float16}, ValueError, "dtype"),
        ({"device": "abacus"}, ValueError, "device"),
        ({"seed": 0.5}, ValueError, "seed"),
    ],
)
def test_a_bad_argument_is_named(model, change, error, message):
    with pytest.raises(error, match=message):
        particle_filter(**{"model": model, "y": Y, "parameters": model.point, "num_state_particles": 10, **change})
