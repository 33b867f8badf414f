"""The log-likelihood against that of statsmodels, for six of its model classes on its own data."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

from tests.linear.joint import tensor
from tests.linear.models import pair
from torch_smc2 import StateSpaceModel, log_likelihood

sm = pytest.importorskip("statsmodels.api")


def model_of(initial, transition, observation):
    methods = {"initial": initial, "transition": transition, "observation": observation}
    return type("Model", (StateSpaceModel,), {name: staticmethod(method) for name, method in methods.items()})()


def standard(size, sd=1.0):
    return lambda step: dist.Normal(0.0, sd).expand([size]).to_event(1)


def push(new, older):
    return torch.cat([new[..., None], older[..., :-1]], -1)


def known_start(peer, sd=1.0):
    peer.initialize_known(np.zeros(peer.k_states), sd**2 * np.eye(peer.k_states))
    peer.loglikelihood_burn, peer.ssm.tolerance = 0, 0  # by default it freezes a covariance that has nearly settled
    return peer


def growth():
    levels = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    return 100 * np.diff(np.log(levels.to_numpy()), axis=0)


def unobserved_components():
    y = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()[:120]
    peer = known_start(sm.tsa.UnobservedComponents(y, "local linear trend", seasonal=12), 300.0)

    def transition(x, step):
        level, slope = step.sample(dist.Normal(x[..., 0] + x[..., 1], 0.2)), step.sample(dist.Normal(x[..., 1], 0.01))
        season = push(step.sample(dist.Normal(-x[..., 2:].sum(-1), 0.05)), x[..., 2:])
        return torch.cat([pair(level, slope), season], -1)

    model = model_of(standard(13, 300.0), transition, lambda x, step: dist.Normal(x[..., 0] + x[..., 2], 0.15))
    return model, {"y": y}, peer.loglike(np.square([0.15, 0.2, 0.01, 0.05]))


def sarimax():
    y, z = growth()[:, 0], growth()[:, 1:]
    peer = known_start(sm.tsa.SARIMAX(y, z, order=(2, 0, 1)))

    def transition(x, step):
        shock = step.sample(dist.Normal(0.0, 0.5))
        return pair(0.5 * x[..., 0] + x[..., 1] + shock, 0.2 * x[..., 0] - 0.3 * shock)

    model = model_of(
        standard(2), transition, lambda x, step: dist.Normal(x[..., 0] + step.covariates @ tensor([0.6, 0.1]), 0.0)
    )
    return model, {"y": y, "covariates": z}, peer.loglike([0.6, 0.1, 0.5, 0.2, -0.3, 0.25])


def varmax():
    y = growth()[:, :2]
    y[10, 0] = y[50] = np.nan
    peer = known_start(sm.tsa.VARMAX(y, order=(1, 0), trend="n", measurement_error=True))
    matrix, root = tensor([[0.3, 0.5], [0.2, 0.6]]), tensor([[0.8, 0.0], [0.4, 0.5]])
    model = model_of(
        standard(2),
        lambda x, step: dist.MultivariateNormal(x @ matrix.T, scale_tril=root),
        lambda x, step: dist.Normal(x, tensor([0.3, 0.2])).to_event(1),
    )
    return model, {"y": y}, peer.loglike([0.3, 0.5, 0.2, 0.6, 0.8, 0.4, 0.5, 0.09, 0.04])


def dynamic_factor():
    y = growth()
    peer = known_start(sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2))
    model = model_of(
        standard(2),
        lambda x, step: push(step.sample(dist.Normal(0.4 * x[..., 0] + 0.3 * x[..., 1], 1.0)), x),
        lambda x, step: dist.Normal(x[..., :1] * tensor([0.8, 0.5, 3.0]), tensor([0.3, 0.5, 3.0])).to_event(1),
    )
    return model, {"y": y}, peer.loglike([0.8, 0.5, 3.0, 0.09, 0.25, 9.0, 0.4, 0.3])


def exponential_smoothing():
    """One source of error: the state is the last error and the level that it has led to."""
    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    smoothing = sm.tsa.statespace.ExponentialSmoothing
    peer = smoothing(y, initialization_method="known", initial_level=1100.0, concentrate_scale=False)

    def transition(level, step):
        error = step.sample(dist.Normal(0.0, 140.0))
        return {"error": error, "level": level + 0.25 * error}

    model = model_of(
        lambda step: transition(1100.0, step),
        lambda x, step: transition(x["level"], step),
        lambda x, step: dist.Normal(x["level"] + 0.75 * x["error"], 0.0),
    )
    return model, {"y": y}, peer.loglike([0.25, 140.0**2])


def drifting_coefficients():
    """`MLEModel` is the class that statsmodels' users fill in themselves."""
    y, z = growth()[:, 0], growth()[:, 1:]
    peer = known_start(sm.tsa.statespace.MLEModel(y, k_states=2))
    peer["design"], peer["obs_cov"] = z.T[None], [[0.25]]
    peer["transition"], peer["selection"], peer["state_cov"] = np.eye(2), np.eye(2), 0.01 * np.eye(2)
    model = model_of(
        standard(2),
        lambda x, step: dist.Normal(x, 0.1).to_event(1),
        lambda x, step: dist.Normal((x * step.covariates).sum(-1), 0.5),
    )
    return model, {"y": y, "covariates": z}, peer.ssm.loglike()


CASES = [unobserved_components, sarimax, varmax, dynamic_factor, exponential_smoothing, drifting_coefficients]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=pytest.mark.slow)])
def test_the_log_likelihood_agrees(case, engine):
    model, data, expected = case()
    found = log_likelihood(model, **data, filter="kalman", engine=engine, dtype=torch.float64)
    assert float(found) == pytest.approx(expected, abs=1e-6)
