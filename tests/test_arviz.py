"""A posterior in the form of whichever ArviZ is installed. A slow test repeats this file under 0.x and under 1.x."""

import os
import subprocess
import sys
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
from pyro.nn import PyroSample

from tests.results import format_1
from torch_smc2 import PMMH, SMC2, Posterior, StateSpaceModel

pytestmark = pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
VALUES = np.array([[0.1, 0.4], [np.nan, -0.2], [0.3, 0.5]])
# Each with what it needs beyond the other, since they are installed without dependencies.
RELEASES = {
    "0.23": ["xarray-einstats", "h5netcdf", "h5py"],
    "1.3": ["arviz-base==1.3.*", "arviz-stats==1.3.*", "arviz-plots==1.3.*", "lazy-loader"],
}


class Pair(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.offset = PyroSample(dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        self.time = PyroSample(dist.LogNormal(0.0, 0.2))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, self.time)

    def observation(self, x, step):
        return dist.Normal(x[..., None] + self.offset, 2.0).to_event(1)


def fit(y):
    return SMC2(Pair(), [PMMH(8)], num_parameter_particles=50, engine="tensor", seed=0, progress=False).run(y)


def test_groups_hold_the_draws_and_the_data():
    posterior = fit(VALUES)
    data = posterior.to_arviz()
    assert type(data).__name__ == ("InferenceData" if arviz.__version__.startswith("0.") else "DataTree")
    for name, draws in posterior.get_samples().items():
        np.testing.assert_array_equal(data.posterior[name].values, draws.numpy()[None])
    np.testing.assert_array_equal(data.observed_data["y"].values, VALUES)
    data.observed_data["y"].values[:] = 0
    np.testing.assert_array_equal(posterior.to_arviz().observed_data["y"].values, VALUES)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=3, name="day"),
        pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.Index([1871, 1872, 1873], name="year"),
        pd.Index(["a", "b", "c"]),
    ],
    ids=["dates", "zoned", "periods", "numbers", "text"],
)
def test_labels_become_coordinates(index):
    y = fit(pd.DataFrame(VALUES, index, ["north", "south"])).to_arviz().observed_data["y"]
    assert list(y.indexes[y.dims[0]]) == list(index)
    assert y.sel(column="south").values.tolist() == VALUES[:, 1].tolist()


def test_named_states_and_predictions():
    posterior = Posterior.load(format_1.PATHS["particles"], format_1.Clinic())
    data = posterior.to_arviz(states=True)
    for name, paths in posterior.sample_states().items():
        np.testing.assert_array_equal(data.posterior[f"x.{name}"].values, paths[None])
    for name, draws in posterior.sample_observations().items():
        np.testing.assert_array_equal(data.posterior_predictive[f"y.{name}"].values, draws[None])
        np.testing.assert_array_equal(data.observed_data[f"y.{name}"].values, format_1.Y[name])
    assert list(data.posterior["x.lags"].indexes["time"]) == list(format_1.Y.index)
    summary = arviz.summary(data, var_names=["shock"], kind="stats", round_to=6)
    assert float(summary["mean"].iloc[0]) == pytest.approx(float(posterior.mean["shock"]), abs=1e-3)


def test_a_missing_arviz_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        fit(VALUES).to_arviz()


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_each_major_release(release, tmp_path):
    # 1.3 asks for Python 3.12, but is pure Python that 3.11 runs too.
    if release == "1.3" and sys.version_info < (3, 11):
        pytest.skip("ArviZ 1.x needs a newer Python")
    install = ["-m", "pip", "install", "--no-deps", "--no-compile", "--ignore-requires-python", "--target", tmp_path]
    subprocess.run([sys.executable, *install, f"arviz=={release}.*", *RELEASES[release]], check=True)
    program = (
        f"import arviz, pytest; assert arviz.__version__.startswith({release!r}), arviz.__version__; "
        f"raise SystemExit(pytest.main(['-p', 'no:cacheprovider', '-m', 'not slow', {__file__!r}]))"
    )
    root = Path(__file__).parent.parent
    subprocess.run([sys.executable, "-c", program], check=True, cwd=root, env={**os.environ, "PYTHONPATH": tmp_path})
