"""Squared error times CPU seconds of the defaults, beside NumPyro's NUTS, on one core and without compiling.

The error is that of a posterior mean, in posterior variances, averaged over the parameters. For NUTS it is 1 / ESS.
Ours is the spread over seeds, or the distance from NUTS's mean beyond twice that one's own error if this is larger.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.beside_peers import install, run_peer
from benchmarks.panels import PANELS
from benchmarks.reporting import print_table
from benchmarks.series import SERIES, arguments
from torch_smc2 import SMC2, SMC2Warning, StateSpaceModel

CHAINS = 4


def run_nuts(name: str, table: pd.DataFrame) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "data.csv", index=False)
        return run_peer("numpyro", name, path, CHAINS)


def compare(model: StateSpaceModel, data: dict, nuts: dict, seeds: int) -> list:
    """The filter, our seconds and error, those of NUTS, our posterior sds over its, and the lead."""
    mean, sd, nuts_error = (
        np.concatenate([site[column] for site in nuts["sites"].values()]) for column in ("mean", "sd", "error")
    )
    SMC2(model, num_parameter_particles=100, seed=0, progress=False).run(**data)  # compiles
    means, sds, began = [], [], time.process_time()
    for seed in range(seeds):
        posterior = SMC2(model, seed=seed, progress=False).run(**data)
        for rows, moment in ((means, posterior.mean), (sds, posterior.std)):
            rows.append(np.concatenate([moment[site].flatten() for site in nuts["sites"]]))
    seconds, errors = (time.process_time() - began) / seeds, (np.array(means) - mean) / sd
    error = max(errors.var(0, ddof=1).mean(), np.square(errors).mean() - 4 * nuts_error.mean() / CHAINS)
    lead = nuts["seconds"] * nuts_error.mean() / (seconds * error)
    figures = seconds, error, nuts["seconds"], nuts_error.mean(), np.mean(sds / sd), lead
    return [posterior.filter, *map(float, figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", nargs="+", choices=[*SERIES, *PANELS], default=list(SERIES))
    parser.add_argument("--seeds", type=int, default=8)
    args = parser.parse_args()
    install("numpyro", sys.executable)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", SMC2Warning)

    rows = []
    for name in args.series:
        model, table = (SERIES | PANELS)[name]()
        rows.append([name, *compare(model, arguments(table), run_nuts(name, table), args.seeds)])
        print(*rows[-1], file=sys.stderr)
    print_table(["series", "filter", "seconds", "error", "NUTS's seconds", "NUTS's error", "sds", "lead"], rows)
    print(f"\nThe geometric mean of the leads is {np.exp(np.mean(np.log([row[-1] for row in rows]))):.3g}.")


if __name__ == "__main__":
    main()
