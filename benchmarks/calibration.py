"""Look for bias in the defaults: ranks, standard deviations, mirror modes, and how often the second opinion warns.

Simulation-based calibration draws parameters from the prior and data from them. The rank of those parameters among
the posterior's is then uniform if the posterior is right (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).
"""

import argparse
import warnings

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from scipy import stats

from benchmarks.cases import Volatility, flatten, load_case
from benchmarks.reporting import print_table
from torch_smc2 import SMC2, Adaptation, StateSpaceModel


class Counts(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.level = PyroSample(dist.Normal(1.5, 0.7))
        self.phi = PyroSample(dist.Beta(4.0, 2.0))
        self.sigma = PyroSample(dist.HalfNormal(0.4))

    def initial(self, step):
        return dist.Normal(0.0, 0.5)

    def transition(self, x, step):
        return dist.Normal(self.phi * x, self.sigma)

    def observation(self, x, step):
        return dist.Poisson((self.level + x).exp())


class Regimes(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.stay = PyroSample(dist.Beta(8.0, 2.0))
        self.gap = PyroSample(dist.LogNormal(0.5, 0.5))
        self.sigma = PyroSample(dist.LogNormal(0.0, 0.3))

    def initial(self, step):
        return dist.Bernoulli(0.5)

    def transition(self, x, step):
        return dist.Bernoulli(torch.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, step):
        return dist.Normal(self.gap * x, self.sigma)


class Mirror(StateSpaceModel):
    """The sign of `loading` cannot be told, so the posterior has two modes of equal mass."""

    def __init__(self):
        super().__init__()
        self.loading = PyroSample(dist.Normal(0.0, 2.0))
        self.sigma = PyroSample(dist.LogNormal(-0.5, 0.5))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(0.8 * x, 0.6)

    def observation(self, x, step):
        return dist.Normal(self.loading * x, self.sigma)


MODELS = {"continuous": Volatility, "count": Counts, "discrete": Regimes}


def with_warnings(fit):
    """The posterior, whether the second opinion disagreed, and whether anything warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = fit()
    return posterior, any("disagrees" in str(warning.message) for warning in caught), bool(caught)


def ranks(model: StateSpaceModel, data_sets: int, length: int, **settings) -> tuple[dict[str, list[float]], np.ndarray]:
    """The posterior probability below each true value, and the counts of `with_warnings`."""
    truth = model.simulate(length, num_samples=data_sets, seed=0)
    found, counts = {}, np.zeros(2, int)
    for index, y in enumerate(truth["y"]):
        smc = SMC2(model, seed=index, progress=False, **settings)
        posterior, *warned = with_warnings(lambda smc=smc, y=y: smc.run(y))
        counts += warned
        for name, values in posterior.particles.items():
            found.setdefault(name, []).append(float(posterior.weights[values < truth[name][index]].sum()))
    return found, counts


def report_ranks(data_sets: int) -> None:
    rows = []
    for kind, model in MODELS.items():
        found, counts = ranks(model(), data_sets, 50)
        p_values = ", ".join(f"{name} {stats.kstest(values, 'uniform').pvalue:.2f}" for name, values in found.items())
        covered = np.mean([0.05 < rank < 0.95 for values in found.values() for rank in values])
        rows.append([kind, data_sets, p_values, float(covered), *counts])
    print_table(["model", "data sets", "p of uniform ranks", "90% coverage", "disagreed", "any warning"], rows)


def report_moments(seeds: int) -> None:
    """Starving a fit of moves shows whether the warnings come when they should."""
    case, rows = load_case("brownian"), []
    mixed_poorly = {"schedule": "tempering", "adaptation": Adaptation(max_moves=1), "kernels": case.paper_kernels()[1:]}
    one_move = {"adaptation": Adaptation(max_moves=1)}
    for name, settings in {
        "defaults": {},
        "one move a stage": one_move,
        "one Gibbs move, tempered": mixed_poorly,
    }.items():
        fits, *warned = zip(*(with_warnings(lambda s=s, k=settings: case.fit(seed=s, **k)) for s in range(seeds)))
        spread = torch.stack([flatten(fit.std) for fit in fits]) / case.reference[1]
        error = np.sqrt(np.mean([case.squared_error(flatten(fit.mean)) for fit in fits]))
        rows.append([name, seeds, float(error), float(spread.mean()), *map(sum, warned)])
    print_table(["Brownian motion", "fits", "error of means (sd)", "sd over exact", "disagreed", "any warning"], rows)


def positive_share(seed: int, length: int = 100, **settings) -> float:
    y = Mirror().simulate(length, {"loading": 2.0, "sigma": 0.7}, seed=0)["y"][0]
    posterior = SMC2(Mirror(), seed=seed, progress=False, **settings).run(y)
    return float(posterior.weights[posterior.particles["loading"] > 0].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=40)
    args = parser.parse_args()
    torch.set_num_threads(1)
    shares = [positive_share(seed) for seed in range(10)]
    print(f"Mass of one of two mirror modes over 10 fits: {min(shares):.2f} to {max(shares):.2f}\n")
    report_moments(args.seeds)
    print()
    report_ranks(args.data_sets)


if __name__ == "__main__":
    main()
