"""Run Pyro's NUTS on the exact likelihood of calm and turbulent quarters of US growth, from statsmodels.

NUTS cannot sample discrete states. Here the forward algorithm sums them out, and NUTS sees only the parameters.
The default fit of the same model follows, to compare with.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.nn import PyroSample
from statsmodels.datasets import macrodata

from torch_smc2 import SMC2, StateSpaceModel, log_likelihood

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"engine": "tensor"} if args.quick else {}

PRIORS = {
    "mean": dist.Normal(0.0, 2.0),
    "stay": dist.Beta(8.0, 2.0),
    "calm_sd": dist.LogNormal(-0.5, 1.0),
    "extra_sd": dist.LogNormal(-0.5, 1.0),
}


class Turbulence(StateSpaceModel):
    def __init__(self):
        super().__init__()
        for name, prior in PRIORS.items():
            setattr(self, name, PyroSample(prior))

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, turbulent, step):
        return dist.Bernoulli(torch.where(turbulent == 1, self.stay, 1 - self.stay))

    def observation(self, turbulent, step):
        return dist.Normal(self.mean, self.calm_sd + self.extra_sd * turbulent)


def marginal_model(y):
    """An ordinary Pyro model, to which other sites and data could be added."""
    values = {name: pyro.sample(name, prior) for name, prior in PRIORS.items()}
    pyro.factor("y", log_likelihood(model, y, values, **settings))


gdp = torch.tensor(macrodata.load_pandas().data["realgdp"].to_numpy())
growth, model = 100 * gdp.log().diff()[: 8 if args.quick else None], Turbulence()

pyro.set_rng_seed(0)
draws = 10 if args.quick else 300
mcmc = MCMC(NUTS(marginal_model, max_tree_depth=2 if args.quick else 10), num_samples=draws, warmup_steps=draws)
mcmc.run(growth)
mcmc.summary()
if not args.quick:
    print(SMC2(model, seed=0, progress=False).run(growth))
