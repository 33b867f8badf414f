"""Check every kernel and whole fits on a GPU, then time it against the tensor engine and the CPU.

    python -m benchmarks.cuda            # on a GPU; it starts nothing new after 8.5 minutes
    python -m benchmarks.cuda --quick    # small sizes, on a GPU if there is one

The data are simulated, so it needs no network. It exits with status 1 if a check fails.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import pyro.distributions as dist
import torch
from torch import Tensor

from benchmarks.cases import flatten
from torch_smc2 import PMMH, SMC2, Hamiltonian, Panel, ParticleGibbs, Posterior, SMC2Warning
from torch_smc2.data import read_data
from torch_smc2.engines.choice import open_engine
from torch_smc2.engines.fused import cuda
from torch_smc2.engines.fused.cuda.module import TEAMS, usual_team
from torch_smc2.engines.fused.cuda.self_check import find_fault
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.errors import ModelError
from torch_smc2.model.environment import isolated
from torch_smc2.model.prepared import prepare
from torch_smc2.models import LocalLevel, StochasticVolatilityInMean
from torch_smc2.randomness import Key

POINT = {"a": 0.1, "b": 0.1, "d": -0.05, "s": 1.0, "phi": 0.95, "sigma": 0.2}
CPU = torch.device("cpu")
TARGET = 30
# A run that takes longer than this is not repeated.
LONG_SECONDS = 2.0
# No check, and no row of the table, is started later than this. Builds are cached, so a second run gets further.
LAST_CHECK_SECONDS, LAST_TIMING_SECONDS = 400, 510
DTYPES = (torch.float32, torch.float64)
# In posterior standard deviations for the means, and in nats for the evidence.
MAX_ERROR = 0.3

Timer = Callable[[str, torch.device], float]
Check = Callable[[], str | None]
"""Says what is wrong, or `None`."""


@dataclass(frozen=True)
class Sizes:
    steps: int
    filters: tuple[int, int]
    fit_steps: int
    fit_particles: int


FULL, QUICK = Sizes(626, (1000, 64_000), 200, 1000), Sizes(20, (100, 640), 10, 100)


def kernel_checks(device: torch.device) -> dict[str, Check]:
    """The library's own check of each header: for every team, and for the usual one on a panel."""

    def check(header: str, dtype: torch.dtype) -> str | None:
        for team, units in [*((team, 1) for team in TEAMS[header]), (usual_team(header), 2)]:
            if fault := find_fault(cuda.open_gpu(device), header, dtype, team, units):
                return f"team of {team}: {fault}"
        return None

    return {f"{header}, {dtype}": partial(check, header, dtype) for dtype in DTYPES for header in TEAMS}


def fit_checks(device: torch.device, length: int = 24) -> dict[str, Check]:
    """Whole fits, each against one with the Kalman filter in torch operations on the CPU."""
    prior = dist.LogNormal(-0.3, 0.5)
    model = LocalLevel(initial=dist.Normal(0.0, 1.0), level_sd=prior, noise_sd=prior)
    y = model.simulate(length, {"level_sd": 0.5, "noise_sd": 1.0}, num_samples=2, seed=0)["y"]
    fit, data = partial(SMC2, model, seed=0, progress=False), {"series": y[0], "panel": Panel(y[:, : length // 2])}

    @cache
    def exact(form: str) -> Posterior:
        return fit([PMMH(filter="kalman")], engine="tensor", device=CPU).run(data[form])

    def check(kernels: list | None, engine: str = "fused", form: str = "series") -> str | None:
        found, truth = fit(kernels, engine=engine, device=device).run(data[form]), exact(form)
        errors = (flatten(found.mean).cpu() - flatten(truth.mean)) / flatten(truth.std)
        errors = [*errors.abs().tolist(), abs(found.log_evidence - truth.log_evidence)]
        return None if all(error < MAX_ERROR for error in errors) else f"its errors are {errors}"

    return {
        "the default fit": partial(check, None),
        "Hamiltonian moves": partial(check, [Hamiltonian()]),
        "PMMH and particle Gibbs": partial(check, [PMMH(), ParticleGibbs()]),
        "the guided filter": partial(check, [PMMH(filter="guided")]),
        "a panel": partial(check, None, form="panel"),
        "PMMH on the tensor engine": partial(check, [PMMH()], "tensor"),
    }


def run_checks(checks: dict[str, Check], deadline: float) -> bool:
    """Print each result, and say whether none failed."""
    is_sound = True
    for label, check in checks.items():
        if time.monotonic() > deadline:
            print(f"{label:36}not started, for lack of time")
            continue
        fault = check()
        print(f"{label:36}{'ok' if fault is None else f'FAILED: {fault}'}", flush=True)
        is_sound &= fault is None
    return is_sound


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

    if name == "tensor" and len(y) > QUICK.fit_steps:
        return float("nan")  # it could take minutes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SMC2Warning)
        fit(y[:2])  # compiles
        return seconds(lambda: fit(y), device)


def tasks(sizes: Sizes) -> dict[str, Timer]:
    y = StochasticVolatilityInMean().simulate(sizes.steps, POINT, seed=0)["y"][0]
    found: dict[str, Timer] = {}
    for count in sizes.filters:
        found[f"{count:,} filters of 200"] = partial(time_filters, y, count, 200, False)
        found[f"{count:,} conditional of 10"] = partial(time_filters, y, count, 10, True)
    found[f"1 filter of {sizes.filters[1]:,}"] = partial(time_filters, y, 1, sizes.filters[1], False)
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
    start = time.monotonic()
    if has_gpu and not quick and not run_checks(kernel_checks(device) | fit_checks(device), start + LAST_CHECK_SECONDS):
        sys.exit(1)
    print(
        f"\nStochastic volatility, {sizes.steps} steps, float32; {torch.get_num_threads()} CPU threads; milliseconds\n"
    )
    print(f"{'':26}", *(f"{title:>13}" for title in ("fused", "tensor", "CPU, fused", "tensor/fused", "CPU/fused")))
    for label, timer in tasks(sizes).items():
        if time.monotonic() > start + LAST_TIMING_SECONDS:
            print(f"{label:26} not started, for lack of time")
            continue
        fused, tensor, cpu = timer("fused", device), timer("tensor", device), on_cpu(timer)
        cells = (1e3 * fused, 1e3 * tensor, 1e3 * cpu, tensor / fused, cpu / fused)
        print(f"{label:26}", *(f"{cell:13,.1f}" for cell in cells), flush=True)
    if not quick:
        print(f"\nThe target for tensor/fused in the first row is {TARGET}.")


if __name__ == "__main__":
    main()
