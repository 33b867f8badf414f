"""Write a stochastic volatility model, fit it to daily S&P 500 returns, backtest it, and forecast a month ahead."""

import argparse

import numpy as np
import pyro.distributions as dist
from arch.data import sp500
from pyro.nn import PyroSample

from torch_smc2 import SMC2, StateSpaceModel, plots, tables

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
parser.add_argument("--output", help="save the figure to this file")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"num_parameter_particles": 100, "engine": "tensor"} if args.quick else {}


class Volatility(StateSpaceModel):
    """The state is the log-variance of the day's return, which reverts to `mean`."""

    def __init__(self):
        super().__init__()
        self.mean = PyroSample(dist.Normal(0.0, 2.0))
        self.persistence = PyroSample(dist.Beta(10.0, 1.5))
        self.shock_sd = PyroSample(dist.HalfNormal(0.5))

    def initial(self, step):
        return dist.Normal(self.mean, self.shock_sd / (1 - self.persistence**2).sqrt())

    def transition(self, x, step):
        return dist.Normal(self.mean + self.persistence * (x - self.mean), self.shock_sd)

    def observation(self, x, step):
        return dist.Normal(0.0, (x / 2).exp())


returns = 100 * np.log(sp500.load()["Adj Close"]).diff().rename("return (%)")
posterior = SMC2(Volatility(), seed=0, **settings).run(returns.iloc[-20 if args.quick else -500 :])
print(posterior)

# Each day's 1% and 5% value at risk, from the earlier days alone: how often was it passed?
print(f"\n{tables.calibration(tables.predictions(posterior), [0.01, 0.05])}")

# Returns in logs add up, so each row's sum is one draw of the return over the whole month.
month = posterior.forecast(21, num_samples=10_000)["y"].sum(-1)
print(f"\n5% value at risk over the next 21 trading days: {-month.quantile(0.05):.1f}%")
if args.output:
    plots.forecast(posterior, 21, of=lambda x: {"volatility (%)": (x / 2).exp()}).savefig(args.output, dpi=200)
