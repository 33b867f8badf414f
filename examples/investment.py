"""Forecast the investment of eleven US firms from their market value, pooling what the firms have in common.

These are Grunfeld's data for 1935 to 1954, which come with statsmodels. The last four years are held out.
"""

import argparse

import numpy as np
import pyro.distributions as dist
from pyro.nn import PyroSample
from statsmodels.datasets import grunfeld

from torch_smc2 import SMC2, Panel, PerUnit, StateSpaceModel, plots, tables

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
parser.add_argument("--output", help="save the figure to this file")
args = parser.parse_args()
settings = {"num_parameter_particles": 100, "engine": "tensor"} if args.quick else {}


class Firm(StateSpaceModel):
    """Log investment is a drifting level, plus a response to the change in log market value since 1935."""

    def __init__(self):
        super().__init__()
        self.growth = PyroSample(dist.Normal(0.0, 0.1))
        self.level_sd = PyroSample(dist.HalfNormal(0.3))
        self.typical_response = PyroSample(dist.Normal(0.5, 1.0))
        self.response_spread = PyroSample(dist.HalfNormal(0.5))
        self.typical_noise = PyroSample(dist.LogNormal(-2.0, 0.7))
        self.response = PerUnit(lambda self: dist.Normal(self.typical_response, self.response_spread))
        self.noise_sd = PerUnit(lambda self: dist.LogNormal(self.typical_noise.log(), 0.5))

    def initial(self, step):
        return dist.Normal(3.5, 2.0)

    def transition(self, x, step):
        return dist.Normal(x + self.growth, self.level_sd)

    def observation(self, x, step):
        return dist.Normal(x + self.response * step["change"], self.noise_sd)


firms = grunfeld.load_pandas().data.astype({"year": int})
firms = firms[firms.firm.isin(firms.firm.unique()[:3])] if args.quick else firms
firms = firms.assign(
    log_investment=np.log(firms.invest), change=np.log(firms.value / firms.groupby("firm").value.transform("first"))
)
past, future = firms[firms.year <= 1950], firms[firms.year > 1950]
columns = {"unit": "firm", "time": "year", "y": "log_investment", "covariates": ["change"]}

smc = SMC2(Firm(), seed=0, **settings)
posterior = smc.run(Panel.from_frame(past, **columns))
print(posterior)
print(tables.parameters(posterior).filter(like="response[", axis=0).round(2))

ahead = {firm: rows[["change"]].reset_index(drop=True) for firm, rows in future.groupby("firm")}
table = tables.forecast(posterior, 4, covariates=ahead).query("name == 'log_investment'")
table = table.merge(future, left_on=["unit", "time"], right_on=["firm", "year"])
print(f"The 90% intervals hold {table.log_investment.between(table.lower, table.upper).sum()} of {len(table)} values.")

# Row i of every firm's forecast belongs to the same draw of the parameters, so they can be added up.
total = sum(draws["y"][:, -1].exp() for draws in posterior.forecast(4, covariates=ahead).values())
real = future[future.year == 1954].invest.sum()
print(
    f"All firms in 1954: {total.quantile(0.05):.0f} to {total.quantile(0.95):.0f} million dollars; it was {real:.0f}."
)

later = smc.update(Panel.from_frame(future, **columns))
print(f"Growth a year: {posterior.mean['growth']:.3f} by 1950, {later.mean['growth']:.3f} by 1954.")

if args.output:
    plots.forecast(posterior, 4, ahead).savefig(args.output)
