"""Fused against tensor against the CPU, for batches of filters and for a whole fit.

    python -m benchmarks.cuda            # on a GPU
    python -m benchmarks.cuda --quick    # small sizes, on a GPU if there is one

The data are simulated, so it needs no network.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_smc2 import SMC2, SMC2Warning
from torch_smc2.data import read_data
from torch_smc2.engines.choice import open_engine
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.errors import ModelError
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import prepare
from torch_smc2.models import StochasticVolatilityInMean
from torch_smc2.randomness import Key

POINT = {"a": 0.1, "b": 0.1, "d": -0.05, "s": 1.0, "phi": 0.95, "sigma": 0.2}
CPU = torch.device("cpu")
TARGET = 30
# A run that takes longer than this is not repeated.
LONG_SECONDS = 2.0

Timer = Callable[[str, torch.device], float]


@dataclass(frozen=True)
class Sizes:
    steps: int
    filters: tuple[int, int]
    fit_steps: int
    fit_particles: int


FULL, QUICK = Sizes(626, (1000, 64_000), 200, 1000), Sizes(20, (100, 640), 10, 100)


def seconds(run: Callable[[], object], device: torch.device) -> float:
    """The best of up to five runs."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < LONG_SECONDS:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        start = time.perf_counter()
        run()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)


def time_filters(y: Tensor, count: int, size: int, gibbs: bool, name: str, device: torch.device) -> float:
    """Ordinary filters, or with `gibbs` conditional ones with backward sampling."""
    with isolated():
        model, data = prepare(StochasticVolatilityInMean(), read_data(y, None), torch.float32, device)
        engine = open_engine(name, model, model.series(data), densities=False)
        values = torch.tensor([POINT[site] for site in model.parameters.sites], device=device).repeat(count, 1)
        reference = torch.zeros(count, len(y), device=device) if gibbs else None
        engine.filter().run(values, FilterPlan(size, 2), Key(0))  # the first call of a kernel is slower
        plan = FilterPlan(size, len(y), reference=reference, path="backward" if gibbs else None)
        return seconds(lambda: engine.filter().run(values, plan, Key(0)), device)


def time_fit(y: Tensor, particles: int, name: str, device: torch.device) -> float:
    def fit(y: Tensor) -> None:
        model = StochasticVolatilityInMean()
        SMC2(model, num_parameter_particles=particles, engine=name, device=device, seed=0, progress=False).run(y)

    with warnings.catch_warnings(action="ignore", category=SMC2Warning):
        fit(y[:2])  # compiles
        return seconds(lambda: fit(y), device)


def tasks(sizes: Sizes) -> dict[str, Timer]:
    y = StochasticVolatilityInMean().simulate(sizes.steps, POINT, seed=0)["y"][0]
    found: dict[str, Timer] = {}
    for count in sizes.filters:
        found[f"{count:,} filters of 200"] = partial(time_filters, y, count, 200, False)
        found[f"{count:,} conditional of 10"] = partial(time_filters, y, count, 10, True)
    found[f"fit of {sizes.fit_steps} steps"] = partial(time_fit, y[: sizes.fit_steps], sizes.fit_particles)
    return found


def on_cpu(timer: Timer) -> float:
    try:
        return timer("fused", CPU)
    except ModelError:  # there is no C++ compiler
        return float("nan")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, only to show that it runs")
    quick, has_gpu = parser.parse_args().quick, torch.cuda.is_available()
    if not (has_gpu or quick):
        parser.exit(1, "There is no GPU. With --quick the CPU stands in for one.\n")
    sizes, device = QUICK if quick else FULL, torch.device("cuda", torch.cuda.current_device()) if has_gpu else CPU

    print(torch.cuda.get_device_name(device) if has_gpu else "No GPU: every column is timed on the CPU.")
    print(f"Stochastic volatility, {sizes.steps} steps, float32; {torch.get_num_threads()} CPU threads; milliseconds\n")
    print(f"{'':26}", *(f"{title:>13}" for title in ("fused", "tensor", "CPU, fused", "tensor/fused", "CPU/fused")))
    for label, timer in tasks(sizes).items():
        fused, tensor, cpu = timer("fused", device), timer("tensor", device), on_cpu(timer)
        cells = (1e3 * fused, 1e3 * tensor, 1e3 * cpu, tensor / fused, cpu / fused)
        print(f"{label:26}", *(f"{cell:13,.1f}" for cell in cells), flush=True)
    if not quick:
        print(f"\nThe target for tensor/fused in the first row is {TARGET}.")


if __name__ == "__main__":
    main()
