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
SIZES = [(64, 500), (1, 10_000)]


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
        theirs = np.array(run_peer("pypomp", json.dumps(case | size))["rounds"])
        times = [1e9 * runs[:, 0].mean() / (filters * particles * days[-1]) for runs in (ours, theirs)]
        means = [f"{runs[:, 1].mean():.1f}" for runs in (ours, theirs)]
        rows.append([f"{filters} x {particles}", *times, ratio_with_interval(theirs[:, 0], ours[:, 0]), *means])
    print_table(["filters", "ns a particle-day", "pypomp", "its time over ours", "log-likelihood", "pypomp"], rows)


if __name__ == "__main__":
    main()
