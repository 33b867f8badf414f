"""Time the filter as the system's compiler builds it and as the `compiler` extra does, in one run."""

import os
import statistics
import tempfile
import time
from unittest import mock

import torch

from benchmarks.reporting import print_table, timed
from torch_smc2 import models, particle_filter

FILTERS, PARTICLES, LENGTH, ROUNDS = 128, 200, 100, 15
# With no PATH the system's compiler is not found, and the extra takes over.
COMPILERS = {"system": {}, "extra": {"PATH": "", "CXX": ""}}
CASES = {
    "Brownian motion": (models.BrownianMotion(), {"x0": 1.0, "beta": 1.2, "gamma": 1.5, "sigma": 1.0}),
    "volatility": (
        models.StochasticVolatilityInMean(),
        {"a": 0.0, "b": 0.1, "d": 0.0, "s": 1.0, "phi": 0.95, "sigma": 0.2},
    ),
    "epidemic": (models.SIR(10_000), {"beta": 0.3, "gamma": 0.15, "reporting": 0.5}),
}


def run(compiler: str, *arguments, dtype: torch.dtype) -> tuple[torch.Tensor, float]:
    """Filter with one compiler's build. Returns the log-likelihoods and the CPU seconds, without the compiler's."""
    with mock.patch.dict(os.environ, COMPILERS[compiler]):
        start = time.process_time()
        result = particle_filter(*arguments, engine="fused", dtype=dtype, seed=0)
        return result.log_likelihood, time.process_time() - start


def compare(model, point: dict[str, float], dtype: torch.dtype) -> list:
    y = model.simulate(LENGTH, point, seed=0)["y"][0]
    parameters = {name: torch.full((FILTERS,), value) for name, value in point.items()}
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCH_SMC2_CACHE=cache):
        first = [timed(lambda name=name: run(name, model, y, point, 2, dtype=dtype))[1] for name in COMPILERS]
        rounds = [
            [run(name, model, y, parameters, PARTICLES, dtype=dtype) for name in COMPILERS] for _ in range(ROUNDS)
        ]
    ratio = statistics.median(extra[1] / system[1] for system, extra in rounds)
    return [ratio, torch.equal(rounds[0][0][0], rounds[0][1][0]), *first]


def main() -> None:
    torch.set_num_threads(1)
    rows = [
        [name, str(dtype).removeprefix("torch."), *compare(*case, dtype)]
        for name, case in CASES.items()
        for dtype in (torch.float32, torch.float64)
    ]
    header = ["model", "dtype", "CPU time, extra / system", "same bits", "first call, system (s)", "extra (s)"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
