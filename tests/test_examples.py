"""Every example runs with `--quick`, prints its result, and writes only where it is told to."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch

matplotlib.use("Agg")

ROOT = Path(__file__).parent.parent
# What each prints, and the file that it can write.
EXAMPLES = {
    "demo": ("next four weeks", None),
    "volatility_forecast": ("value at risk", "figure.png"),
    "compare_models": ("wandering", None),
    "epidemic": ("fewer contacts", "figure.png"),
    "daily_updates": ("r0", "figure.png"),
    "co2": ("ppm a year", "figure.png"),
    "train_drift": ("epoch 1", "weights.pt"),
    "investment": ("All firms in 1954", "figure.png"),
    "train_on_minibatches": ("epoch 1", "weights.pt"),
    "nuts_and_smc2": ("NUTS:", None),
    "nile": ("fell most", "figure.png"),
    "maximum_likelihood": ("statsmodels: ", None),
    "nuts_on_the_likelihood": ("calm_sd", None),
    "brownian_motion": ("tempering", "figure.png"),
    "allee": ("beta2", "figure.png"),
    "ar1_regression": ("held-out", "figure.png"),
}
BY_DEFAULT = {"co2", "compare_models"}


def test_no_example_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "distributed"}


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")  # quick fits are rough, and may say so
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in BY_DEFAULT else pytest.mark.slow) for name in EXAMPLES]
)
def test_example(name, tmp_path, monkeypatch, capsys):
    expected, output = EXAMPLES[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--quick", *(["--output", output] if output else [])])
    with torch.random.fork_rng():
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert expected in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ([output] if output else [])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the loopback interface is called lo on Linux")
def test_distributed_example(tmp_path):
    command = [sys.executable, ROOT / "examples/distributed.py", "--quick", "--init-method", f"file://{tmp_path}/meet"]
    shared = {**os.environ, "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", "PYTHONPATH": ROOT}
    processes = [
        subprocess.Popen(command, env={**shared, "RANK": str(rank)}, stdout=subprocess.PIPE, text=True, cwd=tmp_path)
        for rank in range(2)
    ]
    try:
        first, second = (process.communicate(timeout=180)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert "shared over 2 processes" in first
    assert "log evidence" not in second
