"""Find the maximum likelihood of the Nile's level with `torch.optim`, with standard errors, beside statsmodels."""

import argparse

import pyro.distributions as dist
import statsmodels.api as sm
import torch

from torch_smc2 import log_likelihood
from torch_smc2.models import LocalLevel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"engine": "tensor"} if args.quick else {}

flow = torch.tensor(sm.datasets.nile.load_pandas().data["volume"].to_numpy()[: 35 if args.quick else None])
model, names = LocalLevel(initial=dist.Normal(1000.0, 300.0)), ("noise_sd", "level_sd")


def loss(log_sd):
    """Rows of `log_sd` are separate points. The model is linear and Gaussian, so value and gradient are exact."""
    return -log_likelihood(model, flow, dict(zip(names, log_sd.exp().unbind(-1))), **settings)


def closure():
    optimiser.zero_grad()
    value = loss(log_sd)
    value.backward()
    return value


log_sd = torch.full((2,), 4.0, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([log_sd], max_iter=50, line_search_fn="strong_wolfe")
optimiser.step(closure)

# The Hessian, by central differences of the gradient at four points in one call.
step = 1e-4 * torch.eye(2)
points = torch.cat([log_sd + step, log_sd - step])
above, below = torch.autograd.grad(loss(points).sum(), points)[0].chunk(2)
errors = log_sd.exp() * ((above - below) / 2e-4).inverse().diagonal().sqrt()

theirs = sm.tsa.UnobservedComponents(flow.numpy(), "local level", loglikelihood_burn=0)
theirs.initialize_known([1000.0], [[300.0**2]])
for name, value, error, variance in zip(names, log_sd.exp(), errors, theirs.fit(disp=False, pgtol=1e-9).params):
    print(f"{name}: {value:.1f} +/- {error:.1f}   statsmodels: {variance**0.5:.1f}")
