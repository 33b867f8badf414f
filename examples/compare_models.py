"""Does the level of the Nile change? Compare a wandering level with a constant one by their evidence."""

import argparse

import pyro.distributions as dist
from statsmodels.datasets import nile

from torch_smc2 import SMC2, tables
from torch_smc2.models import LocalLevel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"num_parameter_particles": 100, "engine": "tensor"} if args.quick else {}

flow = nile.load_pandas().data["volume"]
flow = flow.iloc[18:38] if args.quick else flow

# The evidence depends on the priors, so the two models share all that they can.
shared = {"initial": dist.Normal(1000.0, 300.0), "noise_sd": dist.HalfNormal(300.0)}
wandering = SMC2(LocalLevel(level_sd=dist.HalfNormal(100.0), **shared), seed=0, **settings).run(flow)
constant = SMC2(LocalLevel(level_sd=0.0, **shared), seed=0, **settings).run(flow)

print(tables.compare({"wandering": wandering, "constant": constant}))
