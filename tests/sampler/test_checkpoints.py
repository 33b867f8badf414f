"""Saved states go on bit for bit, and no file that is damaged, foreign or newer is believed or touched."""

import errno
import io
import os
import pickle
import shutil
import signal
from contextlib import nullcontext
from dataclasses import fields

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

from tests.model.oddities import Pair, variant
from tests.sampler import forking
from tests.sampler.files import format_1, format_1_cases
from tests.sampler.helpers import Bounded, Conjugate, Y, bits, small
from torch_smc2 import PMMH, Adaptation, CheckpointError, CollapseError, DataError, SMC2Warning
from torch_smc2.checkpoint import files, schema

SHORT = Y[:4]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.pt"


def known(**changes):
    return variant(Conjugate, **{"shift": 0.5, **changes})


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.pt"
    small(known(), checkpoint=path).run(SHORT)
    return path.read_bytes()


def assert_refused(path, content, message, smc=None, y=SHORT):
    path.write_bytes(content)
    with pytest.raises(CheckpointError, match=message):
        (smc or small(known(), checkpoint=path)).run(y)
    assert path.read_bytes() == content
    assert os.listdir(path.parent) == [path.name]


def as_bytes(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def from_bytes(content):
    return torch.load(io.BytesIO(content), weights_only=True)


@pytest.mark.parametrize("schedule", ["data", "tempering"])
def test_a_loaded_state_goes_on_bit_for_bit(schedule, engine_name, device):
    first, second = (small(schedule=schedule, engine=engine_name, device=device, seed=seed) for seed in (0, None))
    before = first.run(SHORT)
    saved = from_bytes(as_bytes(first.state_dict()))
    second.load_state_dict(saved)
    saved["state"]["position"].zero_()
    assert (str(second.posterior), second.posterior.history) == (str(before), before.history)
    for smc in (first, second):
        smc.update(Y[4:])
    assert bits(first) == bits(second)


def test_a_state_loads_on_another_engine_and_device(content, device):
    smc = small(known(), engine="fused", device=device)
    smc.load_state_dict(from_bytes(content))
    posterior = smc.update(Y[4:])
    assert (posterior.engine, posterior.weights.device, posterior.num_observations) == ("fused", device, len(Y))


def test_a_finished_run_is_not_repeated_and_its_seed_holds(path, content):
    path.write_bytes(content)
    stages = []
    smc = small(known(), checkpoint=str(path), seed=None, callback=stages.append)
    smc.run(SHORT.tolist())
    assert not stages
    assert bits(smc) == files.digest(from_bytes(content)["state"])


def shifted(method, by):
    return lambda self, x, step: dist.Normal(getattr(Conjugate, method)(self, x, step).loc + by, 1.0)


FOREIGN = {
    "known value": (known(shift=0.5001), {}, "`shift`"),
    "new known value": (known(scale=1.0), {}, "`scale`"),
    "prior": (known(theta=PyroSample(dist.Normal(0.001, 1.0))), {}, "`theta.loc`"),
    "kind of prior": (known(theta=PyroSample(dist.Laplace(0.0, 1.0))), {}, "prior"),
    "prior in a function": (known(theta=PyroSample(lambda self: dist.Normal(0.0, 1.01))), {}, "prior"),
    "parameter": (known(extra=PyroSample(dist.Normal(0.0, 1.0))), {}, "extra"),
    "transition": (known(transition=shifted("transition", 0.01)), {}, "transition"),
    "observation": (known(observation=shifted("observation", 0.01)), {}, "observation"),
    "shape of the data": (variant(Pair, shift=0.5), {}, "refused"),
    "seed": (known(), {"seed": 1}, "seed"),
    "dtype": (known(), {"dtype": torch.float64}, "float64"),
    "kernels": (known(), {"kernels": [PMMH(8)]}, "kernels"),
    "default kernels": (known(), {"kernels": None}, "kernels"),
    "particles": (known(), {"num_parameter_particles": 201}, "num_parameter_particles"),
    "adaptation": (known(), {"adaptation": None}, "adaptation"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_another_model_or_setting_is_refused(name, path, content):
    model, settings, message = FOREIGN[name]
    assert_refused(path, content, message, small(model, checkpoint=path, **settings))


@pytest.mark.parametrize("y", [SHORT + 1e-4, SHORT[:3], Y, SHORT.flip(0)])
def test_other_data_are_refused(y, path, content):
    assert_refused(path, content, "other data", y=y)


def test_another_simulator_is_refused(path):
    def simulator(late_drift):
        def sample_transition(self, x, step):
            return self.theta + late_drift * (step.t > 2) + torch.randn_like(x)

        return small(variant(Conjugate, sample_transition=sample_transition), kernels=[PMMH(8)], checkpoint=path)

    simulator(0.0).run(SHORT)
    assert simulator(0.0).posterior.num_observations == len(SHORT)
    assert_refused(path, path.read_bytes(), "sampler of the state", simulator(0.1))


def test_a_setting_left_at_a_default_that_has_since_changed_keeps_its_saved_value(path, content, monkeypatch):
    path.write_bytes(content)
    (field,) = [field for field in fields(Adaptation) if field.name == "ess_threshold"]
    old = field.default
    monkeypatch.setattr(field, "default", 0.25)
    for y in Y[4:6]:
        adaptation = Adaptation(max_moves=30, jump_target=1.0, ess_threshold=0.25)
        small(known(), checkpoint=path, adaptation=adaptation).update([y])
    assert from_bytes(path.read_bytes())["settings"]["adaptation"]["ess_threshold"] == old


def test_a_cut_or_foreign_file_is_refused(path, content):
    for other in (b"", b"date,flow\n", content[:100], content[:-30], as_bytes(Y), as_bytes({"weight": Y})):
        assert_refused(path, other, "damaged|not a state")


def test_a_flipped_bit_is_refused_or_harmless(path, content):
    whole = files.digest(files.decode(content, path))
    refused = 0
    for place in np.random.default_rng(0).integers(len(content), size=150):
        damaged = bytearray(content)
        damaged[place] ^= 4
        try:
            saved = files.decode(bytes(damaged), path)
            assert files.digest(saved) == whole or small(known()).load_state_dict(saved)
        except CheckpointError:
            refused += 1
    assert refused > 50


def test_a_newer_format_is_refused_as_such(path, content):
    assert_refused(path, as_bytes({**from_bytes(content), "format": schema.FORMAT + 1}), "newer")


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved.pop("data"),
        lambda saved: saved["state"].pop("counter"),
        lambda saved: saved["state"].update(num_observations=3),
        lambda saved: saved["state"].update(paths=saved["state"]["paths"][:-1]),
        lambda saved: saved["state"].update(position=None),
        lambda saved: saved["data"].update(y=saved["data"]["y"][:2]),
    ],
)
def test_an_incomplete_state_is_refused_and_the_sampler_keeps_its_own(damage, content):
    smc, saved = small(known()), from_bytes(content)
    smc.update([0.1])
    damage(saved)
    with pytest.raises(CheckpointError, match="damaged"):
        smc.load_state_dict(saved)
    assert smc.posterior.num_observations == 1


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("dump", [as_bytes, lambda value: pickle.dumps(value, 2)])
def test_loading_runs_no_code(dump, path):
    assert_refused(path, dump(MakesFolder(path.with_name("made"))), "not a checkpoint")


@pytest.mark.parametrize("name", ["absent/fit.pt", "."])
def test_a_path_that_cannot_serve_is_refused_before_any_work(name, tmp_path):
    stages = []
    with pytest.raises(CheckpointError, match="cannot be"):
        small(checkpoint=tmp_path / name, callback=stages.append).run(Y)
    assert not stages


@pytest.mark.parametrize("later", [Y[4:5], 3 + Y[4:6]], ids=["at the end", "after a stage"])
def test_a_full_disk_loses_nothing_and_the_call_can_be_repeated(later, path, content, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(content)
    smc, straight = small(known(), checkpoint=path), small(known())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(CheckpointError, match="No space left"):
            smc.update(later)
    assert path.read_bytes() == content
    assert os.listdir(path.parent) == [path.name]
    smc.update(later)
    straight.load_state_dict(from_bytes(content))
    straight.update(later)
    assert bits(small(known(), checkpoint=path)) == bits(straight)


def test_a_link_and_the_permissions_survive_a_write(path, content):
    path.write_bytes(content)
    path.chmod(0o600)
    (link := path.with_name("latest.pt")).symlink_to(path)
    small(known(), checkpoint=link).update([2.0])
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert path.read_bytes() != content


def test_a_new_sampler_goes_on_after_a_collapse(path):
    with pytest.raises(CollapseError):
        small(Bounded(), checkpoint=path).update([0.5, 1.0, 500.0, 0.7])
    assert small(Bounded(), checkpoint=path).update([None, 0.7]).num_observations == 4


def run_until_killed(path, settings, moment):
    """Die at the `moment`th of these: in a write with half of the file out, and just before and after the rename."""
    passed = iter(range(10**6))

    def maybe_die():
        if next(passed) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    class Faltering(io.FileIO):
        def write(self, content):
            super().write(content[: len(content) // 2])
            maybe_die()
            return super().write(content[len(content) // 2 :])

    def replace(source, target, original=os.replace):
        maybe_die()
        original(source, target)
        maybe_die()

    files.open, os.replace = Faltering, replace
    small(checkpoint=path, **settings).run(SHORT)


@forking.needs_fork
@pytest.mark.parametrize(
    "settings",
    [
        {"kernels": [PMMH(8)]},
        pytest.param({"schedule": "tempering"}, marks=pytest.mark.slow),
        pytest.param({"schedule": "tempering", "kernels": None}, marks=pytest.mark.slow),
        pytest.param({"engine": "fused", "kernels": None}, marks=pytest.mark.slow),
    ],
)
def test_a_run_killed_at_any_moment_resumes_to_the_same_bits(settings, path):
    straight = small(**settings)
    writes = len(straight.run(SHORT).history) + 1
    for moment in range(3 * writes):
        path.unlink(missing_ok=True)
        assert forking.exit_codes([forking.start(run_until_killed, path, settings, moment)]) == [-signal.SIGKILL]
        stages = []
        resumed = small(checkpoint=path, callback=stages.append, **settings)
        resumed.run(SHORT)
        assert bits(resumed) == bits(straight)
        assert len(stages) == max(writes - 1 - (moment + 1) // 3, 0)
        assert os.listdir(path.parent) == [path.name]


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("source", format_1.FILES, ids=lambda path: path.stem)
def test_format_1_opens_and_goes_on(source, path, device):
    shutil.copy(source, path)
    saved, rows = from_bytes(path.read_bytes()), format_1.SAVED
    assert (saved["library"], saved["format"]) == ("torch_smc2", 1)
    assert set(saved) == {"library", "format", "settings", "model", "data", "state", "digest"}

    smc = format_1.sampler(format_1.FILES[source](), path, engine="tensor", device=device)
    posterior, state = smc.posterior, saved["state"]
    assert (posterior.num_observations, len(posterior.history)) == (rows, len(state["history"]))
    assert (posterior.log_evidence, posterior.log_evidence_se) == tuple(state["evidence"])
    torch.testing.assert_close(posterior.particles["memory"].cpu(), state["position"][:, 0].sigmoid())
    torch.testing.assert_close(posterior.particles["shock"].cpu(), state["position"][:, 1].exp())
    assert float(posterior.log_predictive.sum()) == pytest.approx(state["log_evidence"])

    with pytest.raises(DataError, match="2024-01-06"):
        smc.update(format_1.Y[rows - 1 :], format_1.COVARIATES[rows - 1 :])
    later = smc.update(format_1.Y[rows:], format_1.COVARIATES[rows:])
    assert later.num_observations == len(format_1.Y)
    assert torch.equal(later.filtered_mean[:rows], posterior.filtered_mean)
    assert later.log_predictive[rows:].isfinite().all()


@pytest.mark.parametrize("name", format_1_cases.CASES)
def test_format_1_opens_whole_at_any_moment_of_a_fit(name, device):
    case, saved = format_1_cases.CASES[name], torch.load(format_1_cases.path_of(name), weights_only=True)
    smc, state = case.sampler(engine="tensor", device=device), saved["state"]
    assert saved["format"] == 1
    smc.load_state_dict(saved)
    with pytest.warns(SMC2Warning, match="Tempering stopped") if state["temperature"] < 1 else nullcontext():
        posterior = smc.posterior
    values = torch.cat([value.reshape(len(value), -1) for value in posterior.particles.values()], 1).cpu()
    heaviest = state["log_weights"].argsort(descending=True, stable=True)[:4]
    torch.testing.assert_close(
        values[heaviest].double(), saved["model"]["probe"]["prior"][:, :-1], rtol=1e-4, atol=1e-5
    )
    torch.testing.assert_close(posterior.weights.cpu(), state["log_weights"].softmax(0).to(values.dtype))
    assert [stage.ess for stage in posterior.history] == [stage["ess"] for stage in state["history"]]
    assert (posterior.sample_states(1).cpu() == state["paths"]).all(1).any()

    if case.stop_at:
        finished = smc.run(*case.data)
        assert (finished.num_observations, finished.history[-1].temperature) == (8, 1)
        assert finished.history[: len(posterior.history)] == posterior.history
    else:
        assert smc.update(*(part.to_numpy()[:2] for part in case.data)).num_observations == 10
