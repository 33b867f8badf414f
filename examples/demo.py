"""Fit stochastic volatility in mean to five years of weekly S&P 500 returns. The data come with `arch`."""

import argparse

import numpy as np
from arch.data import sp500

from torch_smc2 import SMC2, describe, tables
from torch_smc2.models import StochasticVolatilityInMean

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
args = parser.parse_args()

closes = sp500.load()["Adj Close"].resample("W-FRI").last()
returns = 100 * np.log(closes).diff().loc["2013-12-27":"2018-12-28"].rename("return (%)")
returns -= returns.mean()
before, y = returns.iloc[0], returns.iloc[1:]

model, y = StochasticVolatilityInMean(y0=before), y.iloc[:30] if args.quick else y
print(f"What the library finds in the model\n{describe(model, y)}\n")

posterior = SMC2(model, num_parameter_particles=100 if args.quick else 1000, engine="fused", seed=0).run(y)
print(posterior)

print("\nHow often a week's return fell below each quantile of its prediction")
print(tables.calibration(tables.predictions(posterior), [0.05, 0.5, 0.95]).round(2).to_string(index=False))

print("\nThe next four weeks, with 90% intervals")
print(tables.forecast(posterior, 4).query("name == 'return (%)'").to_string(index=False, float_format="%.2f"))
