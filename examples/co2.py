"""Forecast the CO2 at Mauna Loa from a trend and a yearly season, as in the README. The data come with statsmodels."""

import argparse

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from statsmodels.datasets import co2

from torch_smc2 import SMC2, StateSpaceModel, plots

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
parser.add_argument("--output", help="save the figure to this file; the README's is docs/forecast.png")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"num_parameter_particles": 100, "engine": "tensor"} if args.quick else {}


class Seasonal(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.level_sd = PyroSample(dist.HalfNormal(0.5))
        self.noise_sd = PyroSample(dist.HalfNormal(0.5))

    def initial(self, step):
        season = dist.Normal(0.0, 5.0).expand([11]).to_event(1)
        return {"level": dist.Normal(350.0, 10.0), "slope": dist.Normal(0.0, 1.0), "season": season}

    def transition(self, x, step):
        season = torch.cat([-x["season"].sum(-1, keepdim=True), x["season"][..., :-1]], -1)
        return {"level": dist.Normal(x["level"] + x["slope"], self.level_sd), "slope": x["slope"], "season": season}

    def observation(self, x, step):
        return dist.Normal(x["level"] + x["season"][..., 0], self.noise_sd)


monthly = co2.load_pandas().data["co2"].resample("MS").mean().loc["1990":].rename("CO2 (ppm)")
posterior = SMC2(Seasonal(), seed=0, **settings).run(monthly.iloc[:6] if args.quick else monthly)
print(posterior)
print(f"\nThe level rises by {12 * posterior.sample_states()['slope'][:, -1].mean():.2f} ppm a year.")
if args.output:
    figure = plots.forecast(posterior, 48, history=96)
    figure.set_size_inches(8, 2.6)
    figure.savefig(args.output, dpi=90)
