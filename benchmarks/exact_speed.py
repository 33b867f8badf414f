"""Time the Kalman filter beside statsmodels and dynamax, in CPU seconds on one core, on two models and real data."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm
import torch

from benchmarks.beside_peers import HERE, ONE_THREAD, install
from benchmarks.reporting import print_table
from benchmarks.series import co2_table, inflation_table
from benchmarks.series_models import Drifting, Seasonal
from torch_smc2 import SMC2, StateSpaceModel, log_likelihood

BATCH = 1000


class DriftingPeer(sm.tsa.statespace.MLEModel):
    start_params = np.array([1.0, 0.01, 0.01, 0.01, 0.01])

    def __init__(self, y, regressors):
        super().__init__(y, k_states=4)
        self["design"], self["transition"], self["selection"] = regressors.T[None], np.eye(4), np.eye(4)

    def transform_params(self, unconstrained):
        return unconstrained**2

    def untransform_params(self, constrained):
        return constrained**0.5

    def update(self, params, **settings):
        params = super().update(params, **settings)
        self["obs_cov", 0, 0], self["state_cov"] = params[0], np.diag(params[1:])


class Case(NamedTuple):
    """`peer` takes the variance of the noise, and then those of the shocks."""

    model: StateSpaceModel
    data: dict
    peer: sm.tsa.statespace.MLEModel
    start: np.ndarray
    start_sd: np.ndarray


def co2() -> Case:
    y = co2_table()["y"].to_numpy()
    peer = sm.tsa.UnobservedComponents(y, "local linear trend", seasonal=12)
    return Case(Seasonal(), {"y": y}, peer, np.array([340.0, *[0] * 12]), np.array([10.0, 1, *[5] * 11]))


def inflation() -> Case:
    table = inflation_table()
    y, regressors = table.pop("y").to_numpy(), table.to_numpy()
    return Case(
        Drifting(), {"y": y, "covariates": regressors}, DriftingPeer(y, regressors), np.zeros(4), np.full(4, 5.0)
    )


def seconds(function: Callable, calls: int = 1, rounds: int = 5) -> float:
    """The least time of a call, after a first that compiles."""
    function()
    times = []
    for _ in range(rounds):
        began = time.process_time()
        for _ in range(calls):
            function()
        times.append((time.process_time() - began) / calls)
    return min(times)


def run_dynamax(python: str, case: Case, values: dict, dtype: str) -> dict:
    design = np.moveaxis(np.atleast_3d(case.peer["design"]), -1, 0)
    arrays = {
        "y": case.data["y"],
        "start": case.start,
        "start_sd": case.start_sd,
        "transition": case.peer["transition"],
        "design": design if len(design) > 1 else design[0],
        "shock_sd": values["sd"].numpy() @ case.peer["selection"].T,
        "noise_sd": values["noise_sd"].numpy(),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "case.npz"), **arrays)
        command = [python, HERE / "peers" / "bench_dynamax.py", file, dtype]
        return json.loads(subprocess.check_output(command, env={**os.environ, **ONE_THREAD}).splitlines()[-1])


def measure(case: Case, python: str) -> dict[str, object]:
    model, data, peer = case[:3]
    peer.initialize_known(case.start, np.diag(case.start_sd**2))
    peer.loglikelihood_burn = 0

    def fit():
        return SMC2(model, seed=0, progress=False).run(**data)

    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCH_SMC2_CACHE"], began = folder, sum(os.times()[:4])
        values = fit().get_samples(BATCH)
        first_fit = sum(os.times()[:4]) - began
        ours = log_likelihood(model, parameters=values, **data).numpy()
        each = seconds(lambda: log_likelihood(model, parameters=values, **data)) / BATCH
        one = {name: value[0].clone().requires_grad_() for name, value in values.items()}
        gradient = seconds(lambda: log_likelihood(model, parameters=one, **data).backward(), rounds=500)
        later_fit = seconds(fit, rounds=3)

    variances = torch.cat([values["noise_sd"][:, None], values["sd"]], 1).double().square().numpy()
    differences = [np.abs([peer.loglike(row) for row in variances[:20]] - ours[:20]).max()]
    theirs = {"statsmodels `loglike`": seconds(lambda: peer.loglike(variances[0]), 20)}
    for dtype in "float64", "float32":
        result = run_dynamax(python, case, values, dtype)
        theirs[f"dynamax under `vmap`, {dtype}"] = result["seconds"] / BATCH
        differences += [np.abs(result["log_likelihood"] - ours).max()] * (dtype == "float64")
    maximum_likelihood = seconds(lambda: peer.fit(disp=False), rounds=3)
    return {
        f"µs for each of {BATCH} likelihoods": 1e6 * each,
        **{f"{name}, times as long": time / each for name, time in theirs.items()},
        "largest difference from the float64 peers": float(max(differences)),
        "ms for one value and its gradient": 1e3 * gradient,
        "s for a default fit": later_fit,
        "s for the first, which compiles": first_fit,
        "s for statsmodels' `fit()`": maximum_likelihood,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dynamax", help="a Python that has dynamax; by default one is set up")
    python = parser.parse_args().dynamax
    if python is None:
        install("dynamax", sys.executable)
        python = str(HERE / ".environments" / "dynamax" / "bin" / "python")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    columns = [measure(case(), python) for case in (co2, inflation)]
    print_table(["", "CO2", "inflation"], [[name, *(column[name] for column in columns)] for name in columns[0]])


if __name__ == "__main__":
    main()
