"""Time one call of `log_likelihood` and `backward`, apart from the compiled filter inside it."""

import time
from unittest import mock

import numpy as np
import torch

from benchmarks.reporting import print_table
from torch_smc2 import log_likelihood
from torch_smc2.engines.fused.cpu import CpuModule
from torch_smc2.models import LocalLevel, MarkovSwitching, Structural

ROUNDS, LENGTH = 200, 240
MODELS = {
    "local level": LocalLevel(),
    "trend and monthly season": Structural(trend=True, seasons=[12]),
    "two regimes": MarkovSwitching(),
}


def milliseconds(model) -> list[float]:
    """Give the medians of the CPU time inside the filter and outside it."""
    drawn, inside, times, run = model.simulate(LENGTH, seed=0), [], [], CpuModule.run
    y = drawn.pop("y")[0].double().numpy()
    values = {name: value[0].double().requires_grad_() for name, value in drawn.items() if name != "x"}

    def timed_run(*arguments):
        start = time.process_time()
        run(*arguments)
        inside.append(time.process_time() - start)

    with mock.patch.object(CpuModule, "run", timed_run):
        for _ in range(ROUNDS):
            inside.clear()
            start = time.process_time()
            log_likelihood(model, y, values, engine="fused", dtype=torch.float64).backward()
            times.append([sum(inside), time.process_time() - start - sum(inside)])
    return (1e3 * np.median(times, 0)).tolist()


def main() -> None:
    torch.set_num_threads(1)
    print_table(["model", "filter (ms)", "the rest (ms)"], [[name, *milliseconds(it)] for name, it in MODELS.items()])


if __name__ == "__main__":
    main()
