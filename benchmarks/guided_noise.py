"""The noise of the guided filter's log-likelihood and its CPU time, beside the bootstrap filter's, on one core."""

import time

import torch

from benchmarks.reporting import print_table
from benchmarks.series import SERIES, arguments
from torch_smc2 import particle_filter

FILTERS, ROUNDS = 1024, 4
SETTINGS = [("guided", 1), ("guided", 8), ("bootstrap", 256)]
POINTS = {
    "sp1000": {"mu": -0.9, "phi": 0.93, "sigma": 0.42},
    "ar1": {"phi": 0.5, "mu": 0.38, "sigma": 1.0, "beta": [0.1] * 20},
    "visits": {"level_sd": 0.05, "season_sd": 0.02},
    "renewal": {"keep": 0.95, "sd": 0.06, "size": 40.0},
    "lorenz": {"sigma": 10.0, "rho": 28.0, "beta": 2.67, "drift_sd": 0.3, "noise_sd": 0.1},
}


def measure(name: str) -> list:
    (model, table), cells = SERIES[name](), []
    values = {site: torch.tensor([value] * FILTERS) for site, value in POINTS[name].items()}
    for filter, size in SETTINGS:
        seconds = []
        # The least time is that of a call which neither compiles nor checks the guide.
        for seed in range(ROUNDS if filter == "guided" else 1):
            start = time.process_time()
            result = particle_filter(
                model, parameters=values, num_state_particles=size, filter=filter, seed=seed, **arguments(table)
            )
            seconds.append(time.process_time() - start)
        assert (result.filter, result.engine) == (filter, "fused")
        cells.append(f"{result.log_likelihood.std():.2g} in {1e6 * min(seconds) / FILTERS:.0f} µs")
    return [name, len(table), *cells]


def main() -> None:
    torch.set_num_threads(1)
    header = ["series", "rows", *(f"{filter}, {size}" for filter, size in SETTINGS)]
    print_table(header, [measure(name) for name in POINTS])


if __name__ == "__main__":
    main()
