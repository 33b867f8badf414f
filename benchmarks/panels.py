"""Simulated panels, and the time and peak memory of a default fit to some units and to ten times as many."""

import argparse
import resource
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyro.distributions as dist
from pyro.nn import PyroSample

from benchmarks.reporting import print_table
from torch_smc2 import SMC2, Panel, PerUnit, StateSpaceModel

SHOP = {"centre": 1.5, "spread": 0.7, "keep": 0.8, "sd": 0.25}
POPULATION = {"rate": 0.1, "sd": 0.1, "centre": -2.3, "spread": 0.4}


class Gompertz(StateSpaceModel):
    """Log abundances of populations, each measured with its own precision."""

    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(-2.3, 0.5))
        self.sd = PyroSample(dist.HalfNormal(0.3))
        self.centre = PyroSample(dist.Normal(-2.3, 1.0))
        self.spread = PyroSample(dist.HalfNormal(0.5))
        self.noise_sd = PerUnit(lambda self: dist.LogNormal(self.centre, self.spread))

    def initial(self, step):
        return dist.Normal(0.0, 0.3)

    def transition(self, x, step):
        return dist.Normal((-self.rate).exp() * x, self.sd)

    def observation(self, x, step):
        return dist.Normal(x, self.noise_sd)


class Shops(StateSpaceModel):
    """Weekly sales of shops, each around its own level."""

    def __init__(self):
        super().__init__()
        self.centre = PyroSample(dist.Normal(1.0, 2.0))
        self.spread = PyroSample(dist.HalfNormal(1.0))
        self.keep = PyroSample(dist.Uniform(0.0, 1.0))
        self.sd = PyroSample(dist.HalfNormal(0.5))
        self.level = PerUnit(lambda self: dist.Normal(self.centre, self.spread))

    def initial(self, step):
        return dist.Normal(0.0, self.sd / (1 - self.keep**2).sqrt())

    def transition(self, x, step):
        return dist.Normal(self.keep * x, self.sd)

    def observation(self, x, step):
        return dist.Poisson((self.level + x).exp())


class Colonies(StateSpaceModel):
    """Counts of colonies that lose members and gain others. The state does not hold those draws, so has no density."""

    def __init__(self):
        super().__init__()
        self.survival = PyroSample(dist.Beta(4.0, 2.0))
        self.centre = PyroSample(dist.Normal(1.0, 1.0))
        self.arrivals = PerUnit(lambda self: dist.LogNormal(self.centre, 0.3))

    def initial(self, step):
        return {"size": dist.Poisson(10.0)}

    def transition(self, x, step):
        return {"size": step.sample(dist.Binomial(x["size"], self.survival)) + step.sample(dist.Poisson(self.arrivals))}

    def observation(self, x, step):
        return dist.Poisson(0.5 + x["size"])


def _ragged(model: StateSpaceModel, point: dict, units: int, shortest: int, longest: int) -> tuple:
    y = model.simulate(longest, point, units=units, seed=0)["y"][0].double().numpy()
    kept = np.arange(longest) < np.random.default_rng(0).integers(shortest, longest + 1, (units, 1))
    return model, pd.DataFrame({"unit": kept.nonzero()[0], "y": y[kept]})


PANELS: dict[str, Callable[[], tuple[StateSpaceModel, pd.DataFrame]]] = {
    "gompertz": lambda: _ragged(Gompertz(), POPULATION, 50, 60, 100),
    "shops": lambda: _ragged(Shops(), SHOP, 100, 20, 52),
}


GROWTH = {"shops": (Shops, SHOP, 40, 50), "colonies": (Colonies, {"survival": 0.7, "centre": 1.0}, 20, 3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panel", nargs="?", choices=GROWTH, default="shops")
    model, point, length, few = GROWTH[parser.parse_args().panel]
    y, seconds = model().simulate(length, point, units=10 * few, seed=0)["y"][0], []
    for units in (2, few, 10 * few):  # the first compiles
        began = time.process_time()
        SMC2(model(), seed=0, progress=False).run(Panel(y[:units]))
        seconds.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    row = [*seconds[1:], seconds[2] / seconds[1], peak]
    print_table([f"{few} units (CPU s)", f"{10 * few} units (CPU s)", "ratio", "peak memory (GB)"], [row])


if __name__ == "__main__":
    main()
