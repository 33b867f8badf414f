"""Time the SEIR filter beside pypomp's, in one run and on one core. pypomp gets an environment of its own."""

import json
import os
import sys

import numpy as np
import torch

from benchmarks.beside_peers import install, run_peer
from benchmarks.named_states import FIRST, POPULATION, SEIR_POINT, run_filters, weekly_epidemic
from benchmarks.reporting import print_table, ratio_with_interval

ROUNDS = 5
SIZES = [(32, 500), (1, 10_000)]


def main() -> None:
    install("pypomp", sys.executable)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    (model, reports, days), rows = weekly_epidemic(), []
    case = {"population": POPULATION, "first": FIRST, "point": SEIR_POINT, "rounds": ROUNDS}
    case |= {"reports": reports.tolist(), "days": days.tolist()}
    for filters, particles in SIZES:
        size = {"filters": filters, "particles": particles}
        ours = np.array([run_filters(model, reports, SEIR_POINT, days, **size) for _ in range(1 + ROUNDS)][1:])
        runs = {"torch_smc2": ours}
        for sampler in ("approximate", "exact"):
            found = run_peer("pypomp", json.dumps({**case, **size, "sampler": sampler}))
            runs[f"pypomp, {sampler} binomials"] = np.array(found["rounds"])
        for name, run in runs.items():
            nanoseconds = 1e9 * run[:, 0].mean() / (filters * particles * days[-1])
            ratio = "1" if run is ours else ratio_with_interval(run[:, 0], ours[:, 0])
            rows.append([f"{filters} of {particles:,}", name, nanoseconds, ratio, f"{run[:, 1].mean():.1f}"])
    print_table(["filters", "library", "ns a particle and day", "over ours", "log-likelihood"], rows)


if __name__ == "__main__":
    main()
