"""Time filters of models with named states beside the same models packed into one tensor by hand, on one core."""

import time

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from benchmarks.reporting import print_table, ratio_with_interval
from torch_smc2 import StateSpaceModel, particle_filter
from torch_smc2.models import SEIR, Structural

FILTERS, PARTICLES, ROUNDS = 64, 500, 15
POPULATION, FIRST, WEEKS = 100_000, 20, 25
SEIR_POINT = {"beta": 0.4, "sigma": 0.3, "gamma": 0.2, "reporting": 0.4, "dispersion": 20.0}
SEASONAL_POINT = {"level_sd": 0.3, "slope_sd": 0.02, "season_7_sd": 0.1, "noise_sd": 1.0}
SEASONAL = {"trend": True, "seasons": 7, "scale": 0.02, "initial": dist.Normal(0.0, 1.0)}


class PackedSEIR(StateSpaceModel):
    """Seven daily steps to a row, with an accumulator made by hand."""

    def __init__(self):
        super().__init__()
        for name, value in SEIR_POINT.items():
            setattr(self, name, PyroSample(dist.HalfNormal(value)))

    def sample_initial(self, shape, step):
        return self.sample_transition(torch.tensor([POPULATION - 2.0 * FIRST, FIRST, FIRST, 0]).expand(*shape, 4), step)

    def sample_transition(self, x, step):
        s, e, i, total = x[..., 0], x[..., 1], x[..., 2], 0
        for _ in range(7):
            infections = dist.Binomial(s, -torch.expm1(-self.beta * i / POPULATION)).sample()
            onsets = dist.Binomial(e, -torch.expm1(-self.sigma)).sample()
            recoveries = dist.Binomial(i, -torch.expm1(-self.gamma)).sample()
            s, e, i, total = s - infections, e + infections - onsets, i + onsets - recoveries, total + onsets
        return torch.stack([s, e, i, total], -1)

    def observation(self, x, step):
        return dist.GammaPoisson(self.dispersion, self.dispersion / (self.reporting * x[..., 3] + 0.1))


class PackedSeasonal(Structural):
    """It draws only the three components that have noise."""

    def initial(self, step):
        return dist.Normal(0.0, torch.tensor([1.0, 0.2] + 6 * [0.2])).to_event(1)

    def sample_transition(self, x, step):
        level = dist.Normal(x[..., 0] + x[..., 1], self.level_sd).sample()
        slope = dist.Normal(x[..., 1], self.slope_sd).sample()
        season = dist.Normal(-x[..., 2:].sum(-1), self.season_7_sd).sample()
        return torch.cat([torch.stack([level, slope, season], -1), x[..., 2:-1]], -1)

    def observation(self, x, step):
        return dist.Normal(x[..., 0] + x[..., 2], self.noise_sd)


def weekly_epidemic():
    """The model, its reports and their days."""
    model, days = SEIR(POPULATION, initial_infected=FIRST, lead_time=7.0, max_dt=1.0), 7.0 * np.arange(1, WEEKS + 1)
    return model, model.simulate(WEEKS, SEIR_POINT, times=days, seed=0)["y"][0], days


def run_filters(model, y, point, times=None, filters=FILTERS, particles=PARTICLES):
    """The CPU seconds of a batch of bootstrap filters, and their mean log-likelihood."""
    values = {name: torch.full((filters,), value) for name, value in point.items()}
    start = time.process_time()
    result = particle_filter(model, y, values, particles, times=times, engine="fused")
    return time.process_time() - start, float(result.log_likelihood.mean())


def main() -> None:
    torch.set_num_threads(1)
    (epidemic, reports, days), seasonal = weekly_epidemic(), Structural(**SEASONAL)
    y = seasonal.simulate(500, SEASONAL_POINT, seed=0)["y"][0]
    cases = {
        "SEIR": ([epidemic, PackedSEIR()], reports, SEIR_POINT, days),
        "trend and season": ([seasonal, PackedSeasonal(**SEASONAL)], y, SEASONAL_POINT),
    }
    rows = []
    for name, (models, *arguments) in cases.items():
        # The first round compiles.
        rounds = np.array([[run_filters(model, *arguments) for model in models] for _ in range(1 + ROUNDS)])[1:]
        means = [f"{mean:.1f}" for mean in rounds[..., 1].mean(0)]
        rows.append([name, ratio_with_interval(rounds[:, 0, 0], rounds[:, 1, 0]), *means])
    print_table(["model", "time, named over packed", "log-likelihood, named", "packed"], rows)


if __name__ == "__main__":
    main()
