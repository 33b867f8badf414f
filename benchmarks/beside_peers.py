"""Time pydpf, smcx and particles beside this library, in one run and on one core.

Each peer is installed into an environment of its own under `benchmarks/.environments`. smcx needs Python 3.12.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.cases import load_case
from benchmarks.filter_speed import HandWritten, filter_nanoseconds
from benchmarks.fit_speed import measure
from benchmarks.reporting import print_table, ratio_with_interval

HERE = Path(__file__).parent
# pydpf needs torch, so its environment sees this one's packages.
INSTALLS = {
    "pydpf": [["--no-deps", "--ignore-requires-python", "pydpf==1.2.3", "joblib", "cloudpickle"]],
    "smcx": [["smcx==2.1.0", "jax==0.10.2"]],
    "particles": [["particles==0.4", "numpy<2"]],
    "pypomp": [["pypomp==1.1.0", "jax==0.10.2"]],
    "numpyro": [["numpyro==0.22.0", "jax==0.10.2", "pandas"]],
    "dynamax": [["dynamax==1.0.3", "jax==0.10.2"]],
}
FILTER_OPTIONS = {"pydpf": [], "smcx": [], "particles": ["--n-theta", "100"]}
ONE_THREAD = {
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"),
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}
FIT_OPTIONS = {"smcx": ["--moves", "3"], "particles": []}


def install(peer: str, python: str) -> None:
    folder = HERE / ".environments" / peer
    if not (folder / "ready").exists():
        subprocess.run([python, "-m", "venv", folder], check=True)
        for arguments in INSTALLS[peer]:
            subprocess.run([folder / "bin/python", "-m", "pip", "install", "-q", *arguments], check=True)
        (folder / "ready").touch()


def run_peer(peer: str, *arguments: object) -> dict:
    command = [HERE / ".environments" / peer / "bin/python", HERE / "peers" / f"bench_{peer}.py", *map(str, arguments)]
    shared = {"PYTHONPATH": str(Path(torch.__file__).parents[1])} if peer == "pydpf" else {}
    return json.loads(subprocess.check_output(command, env={**os.environ, **ONE_THREAD, **shared}).splitlines()[-1])


def compare_filters(folder: Path) -> None:
    hand = HandWritten(folder)
    times = {
        "hand-written C++": min(hand.nanoseconds(200) for _ in range(5)),
        "torch_smc2, fused": min(filter_nanoseconds(200) for _ in range(5)),
        "torch_smc2, tensor": min(filter_nanoseconds(200, engine="tensor") for _ in range(2)),
    }
    for peer, options in FILTER_OPTIONS.items():
        times[peer] = run_peer(peer, "filter", hand.data, *options)["ns_per_particle_step"]
    rows = [[name, time, time / times["hand-written C++"]] for name, time in times.items()]
    print_table(["filter", "ns a particle-step", "over hand-written"], rows)


def compare_fits(folder: Path, seeds: int) -> None:
    case, data = load_case("brownian"), folder / "brownian.csv"
    np.savetxt(data, case.y, header="y", comments="")
    case.warm_up()
    runs = {"torch_smc2": np.array([measure(case, seed) for seed in range(4 * seeds)])}
    for peer, options in FIT_OPTIONS.items():
        fits = [run_peer(peer, "smc2", data, "--seed", seed, *options) for seed in range(seeds)]
        runs[peer] = np.array(
            [(case.squared_error(torch.tensor([*fit["mean"].values()])), fit["wall_s"]) for fit in fits]
        )
    ours = runs["torch_smc2"].prod(-1)
    rows = [
        [
            name,
            len(run),
            *map(float, run.mean(0)),
            ratio_with_interval(ours if name == "torch_smc2" else run.prod(-1), ours),
        ]
        for name, run in runs.items()
    ]
    print_table(["SMC²", "fits", "squared error", "seconds", "their product, over ours"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="fits by each peer")
    parser.add_argument("--python-3-12", default="python3.12", help="the interpreter for smcx")
    parser.add_argument("--install-only", action="store_true")
    args = parser.parse_args()
    for peer in FILTER_OPTIONS:
        install(peer, args.python_3_12 if peer == "smcx" else sys.executable)
    if args.install_only:
        return
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as folder:
        compare_filters(Path(folder))
        print()
        compare_fits(Path(folder), args.seeds)


if __name__ == "__main__":
    main()
