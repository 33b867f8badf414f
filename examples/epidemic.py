"""Fit a simulated epidemic to weekly cases and fortnightly hospital counts, forecast it, and ask what if."""

import argparse

import pandas as pd
import pyro.distributions as dist
from pyro.nn import PyroSample

from torch_smc2 import SMC2, EulerMultinomial, StateSpaceModel, plots, tables

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
parser.add_argument("--output", help="save the figure to this file")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"num_parameter_particles": 100, "engine": "tensor"} if args.quick else {}

POPULATION = 100_000


class Outbreak(StateSpaceModel):
    """Rates are per day. An infectious person recovers, or goes to hospital."""

    def __init__(self):
        super().__init__(max_dt=7.0 if args.quick else 1.0, accumulators=["onsets"], lead_time=7.0)
        self.contact = PyroSample(dist.LogNormal(-0.9, 0.3))
        self.admission = PyroSample(dist.LogNormal(-4.5, 0.5))
        self.reporting = PyroSample(dist.Beta(4.0, 6.0))
        self.r0 = PyroSample(lambda self: self.contact / (0.2 + self.admission))

    def initial(self, step):
        return {"susceptible": POPULATION - 40.0, "exposed": 20.0, "infectious": 20.0, "hospital": 0.0, "onsets": 0.0}

    def transition(self, x, step):
        def leaving(compartment, *rates):
            return step.sample(EulerMultinomial(x[compartment], rates, step.dt)).unbind(-1)

        (infected,) = leaving("susceptible", self.contact * x["infectious"] / POPULATION)
        (onsets,) = leaving("exposed", 1 / 3)
        recovered, admitted = leaving("infectious", 0.2, self.admission)
        (discharged,) = leaving("hospital", 0.1)
        return {
            "susceptible": x["susceptible"] - infected,
            "exposed": x["exposed"] + infected - onsets,
            "infectious": x["infectious"] + onsets - recovered - admitted,
            "hospital": x["hospital"] + admitted - discharged,
            "onsets": x["onsets"] + onsets,
        }

    def observation(self, x, step):
        cases = dist.GammaPoisson(30.0, 30.0 / (self.reporting * x["onsets"] + 1))
        return {"cases": cases, "beds": dist.Poisson(x["hospital"] + 0.5)}


weeks = pd.date_range("2024-01-07", periods=3 if args.quick else 9, freq="W")
truth = {"contact": 0.42, "admission": 0.01, "reporting": 0.35}
drawn = Outbreak().simulate(len(weeks), truth, times=weeks, seed=0)["y"]
reports = pd.DataFrame({name: values[0].numpy() for name, values in drawn.items()}, weeks)
reports.loc[weeks[::2], "beds"] = None
print(f"Simulated at {truth}\n{reports}\n")

posterior = SMC2(Outbreak(), seed=0, **settings).run(reports)
print(posterior)

# Each draw keeps its own rate of contact, less 40%.
scenarios = {"as it is": None, "with 40% fewer contacts": {"contact": 0.6 * posterior.get_samples()["contact"]}}
for name, parameters in scenarios.items():
    ahead = tables.forecast(posterior, 6, parameters=parameters).query("name == 'beds'")
    print(f"\nBeds {name}\n{ahead[['time', 'lower', 'median', 'upper']].to_string(index=False)}")
if args.output:
    figure = plots.forecast(posterior, 12, of=lambda x, given: {"R": given["r0"] * x["susceptible"] / POPULATION})
    figure.savefig(args.output, dpi=200)
