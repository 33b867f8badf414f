"""Follow a simulated epidemic day by day: each new count updates the fit, which never starts again."""

import argparse

from torch_smc2 import PMMH, SMC2, plots
from torch_smc2.models import SIR

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small, rough fit that takes a few seconds")
parser.add_argument("--output", help="save the figure to this file")
args = parser.parse_args()
# A small fit is over before the fused engine would have compiled.
settings = {"num_parameter_particles": 100, "engine": "tensor"} if args.quick else {}

# Counts alone say little about the length of an infection, so take it as known from elsewhere: four days.
model = SIR(population=10_000, initial_infected=10, gamma=0.25)
truth = model.simulate(6 if args.quick else 50, {"beta": 0.6, "reporting": 0.4}, seed=1)
cases = truth["y"][0]

smc = SMC2(model, [PMMH()], seed=0, progress=False, **settings)
print("day  reported  R0 (90%; truly 2.40)  infected now (truly)  reports in a week (90%)")
for day in range(len(cases)):
    posterior = smc.update(cases[day : day + 1])
    if (day + 1) % 5 == 0:
        low, high = posterior.quantile([0.05, 0.95])["r0"]
        infected = f"{posterior.filtered_mean[-1, 1]:.0f} ({truth['x'][0, day, 1]:.0f})"
        ahead = posterior.forecast(7)["y"][:, -1]
        print(
            f"{day + 1:3}  {cases[day]:8.0f}  {f'{low:.2f} to {high:.2f}':>20}  {infected:>20}  "
            f"{f'{ahead.quantile(0.05):.0f} to {ahead.quantile(0.95):.0f}':>23}"
        )
print(f"\n{smc.posterior}")
if args.output:
    plots.states(smc.posterior).savefig(args.output, dpi=200)
