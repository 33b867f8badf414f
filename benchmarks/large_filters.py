"""Time few large filters beside many small ones, in one run."""

import time

import torch

from benchmarks.cases import VOLATILITY_POINT, Volatility, volatility_series
from benchmarks.reporting import print_table
from torch_smc2 import particle_filter

ROUNDS = 15
BATCHES = [(16, 200), (1, 3200), (1, 200), (4, 800), (16, 3200), (1, 51_200)]
MODEL, Y = Volatility(), volatility_series()


def nanoseconds(count: int, size: int, threads: int) -> float:
    """For a particle-step, of a whole call."""
    torch.set_num_threads(threads)
    parameters = {name: torch.full((count,), value) for name, value in VOLATILITY_POINT.items()}
    start = time.perf_counter()
    particle_filter(MODEL, Y, parameters, size, engine="fused")
    return 1e9 * (time.perf_counter() - start) / (count * size * len(Y))


def main() -> None:
    cases = [(*batch, threads) for batch in BATCHES for threads in (1, torch.get_num_threads())]
    cases = list(dict.fromkeys(cases))
    best = [min(times) for times in zip(*([nanoseconds(*case) for case in cases] for _ in range(ROUNDS)))]
    print_table(
        ["filters", "particles", "threads", "ns a particle-step", "over the first"],
        [[*case, each, each / best[0]] for case, each in zip(cases, best)],
    )


if __name__ == "__main__":
    main()
