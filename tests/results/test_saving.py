"""A posterior that was saved or pickled is the same posterior, and any other file is refused."""

import copy
import pickle

import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from tests.model.oddities import variant
from tests.results.format_1 import LEVELS, PATHS, Clinic, Clinics, Level, Y
from tests.sampler.helpers import small
from torch_smc2 import PMMH, CheckpointError, Posterior, tables
from torch_smc2.checkpoint import files

LATER = pd.DatetimeIndex(["2024-05-01"], tz="Europe/Paris")
FITS = {
    "named": lambda: small(Clinic(), kernels=[PMMH(8)]).run(Y),
    "exact": lambda: small(Level(), kernels=[PMMH(filter="kalman")]).update(LEVELS),
    "tempered": lambda: small(Level().double(), schedule="tempering").run(LEVELS),
}


def shown(posterior):
    """A digest of all that a posterior reports."""
    times = {"times": LATER} if isinstance(posterior.sample_states(), dict) else {}
    frames = [tables.states(posterior), tables.forecast(posterior, 1, **times)]
    if all(stage.temperature == 1 for stage in posterior.history):
        frames += [
            tables.predictions(posterior, num_samples=50),
            tables.states(posterior, filtered=True, num_samples=50),
        ]
    draws = posterior.get_samples(), posterior.sample_observations(), posterior.expected_log_joint()
    facts = (
        posterior.history,
        posterior.kernels,
        posterior.filter_cost,
        posterior.log_evidence,
        posterior.log_evidence_se,
    )
    return files.digest([str(posterior), *draws, *facts, *(frame.to_csv() for frame in frames)])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.pt"


@pytest.mark.parametrize("kind", FITS)
def test_all_is_kept(kind, path):
    posterior = FITS[kind]()
    posterior.save(path)
    assert list(path.parent.iterdir()) == [path]
    loaded = Posterior.load(path, (Clinic if kind == "named" else Level)())
    copies = loaded, pickle.loads(pickle.dumps(loaded)), copy.deepcopy(posterior)
    assert {shown(again) for again in copies} == {shown(posterior)}


def test_a_pickle_keeps_the_values_that_were_fitted():
    model = Clinic()
    posterior = Posterior.load(PATHS["particles"], model)
    model.spread = 50.0
    again = pickle.loads(pickle.dumps(posterior))
    assert torch.equal(again.sample_observations()["wait"], posterior.sample_observations()["wait"])


@pytest.mark.parametrize(
    ("kind", "model", "times", "mean", "log_evidence", "last"),
    [
        ("particles", Clinic, LATER, 0.289292, -11.681868, LATER[0]),
        ("panel", Clinics, dict.fromkeys(["north", "south"], LATER), 0.246460, -17.684563, LATER[0]),
        ("exact", Level, None, 0.704631, -4.235818, pd.Period("2024-05", "M")),
    ],
)
def test_format_1_still_opens(kind, model, times, mean, log_evidence, last):
    posterior = Posterior.load(PATHS[kind], model())
    assert (float(posterior.mean["shock"]), posterior.log_evidence) == pytest.approx((mean, log_evidence), abs=1e-5)
    assert tables.forecast(posterior, 1, times=times)["time"].iloc[0] == last
    assert tables.predictions(posterior, num_samples=50)["median"].notna().all()


@pytest.mark.parametrize(
    "model",
    [
        Level(),
        variant(Clinic, spread=0.6),
        variant(Clinic, shock=0.2),
        variant(Clinic, shock=PyroSample(dist.LogNormal(-1.0, 0.5))),
        variant(
            Clinic, observation=lambda self, x, step: {**Clinic.observation(self, x, step), "visits": dist.Poisson(4.0)}
        ),
        variant(Clinic, transition=lambda self, x, step: {**Clinic.transition(self, x, step), "lags": x["lags"]}),
    ],
    ids=["class", "known value", "fixed", "prior", "observation", "computed entry"],
)
def test_another_model_is_refused(model):
    with pytest.raises(CheckpointError, match="cannot be loaded"):
        Posterior.load(PATHS["particles"], model)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_other_files_are_refused_and_run_no_code(path):
    saved, marker = torch.load(PATHS["exact"], weights_only=True), path.with_name("ran")
    cases = [
        ("no file", lambda: None),
        ("damaged", lambda: path.write_bytes(PATHS["exact"].read_bytes()[:-50])),
        ("digest", lambda: torch.save({**saved, "evidence": (0.0, 0.0)}, path)),
        ("digest", lambda: torch.save({**saved, "format": 0}, path)),
        ("newer", lambda: torch.save({**saved, "format": 99}, path)),
        ("not a posterior", lambda: torch.save(torch.ones(3), path)),
        ("damaged", lambda: torch.save({**saved, "key": Trap(marker)}, path)),
    ]
    for cause, write in cases:
        write()
        with pytest.raises(CheckpointError, match=cause):
            Posterior.load(path, Level())
    assert not marker.exists()


def test_a_checkpoint_and_a_posterior_are_told_apart(path):
    posterior = small(Level(), checkpoint=path).update(LEVELS[:1])
    with pytest.raises(CheckpointError, match="sampler's checkpoint"):
        Posterior.load(path, Level())
    posterior.save(path)
    with pytest.raises(CheckpointError, match="Posterior.load"):
        small(Level(), checkpoint=path).run(LEVELS)


def test_a_running_fit_keeps_others_off_its_checkpoint(path):
    other = Posterior.load(PATHS["exact"], Level())

    def intrude(stage):
        before = path.read_bytes()
        for write in (lambda: small(Level(), checkpoint=path).update(LEVELS), lambda: other.save(path)):
            with pytest.raises(CheckpointError, match="in use"):
                write()
        assert path.read_bytes() == before

    assert small(Level(), checkpoint=path, callback=intrude).run(LEVELS[:2]).history
    assert small(Level(), checkpoint=path).update(LEVELS[2:]).num_observations == 4
