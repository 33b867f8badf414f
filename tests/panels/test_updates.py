"""A panel's fit over several calls, processes and ranks, and its refusals."""

import math

import pandas as pd
import pyro.distributions as dist
import pytest
import torch
import torch.distributed as distributed

from tests.panels.cases import Sites, assert_exact, draw_sites, sampler
from tests.sampler import forking
from tests.sampler.test_ranks import assert_same_everywhere, on_ranks
from torch_smc2 import (
    PMMH,
    Adaptation,
    CheckpointError,
    CollapseError,
    DataError,
    Hamiltonian,
    ModelError,
    Panel,
    ParticleGibbs,
    PerUnit,
    SMC2Warning,
    log_likelihood,
)
from torch_smc2.models import LocalLevel

Y, Z = draw_sites([9, 4, 12, 1, 9])
BOTH = [PMMH(filter="bootstrap"), ParticleGibbs(4)]


def rows(**slices):
    return Panel(*({label: part[label][where] for label, where in slices.items()} for part in (Y, Z)))


def small(model=None, kernels=None, **settings):
    return sampler(model, kernels, num_parameter_particles=60, **settings)


class Interrupt:
    """A callback that stops the fit after so many stages."""

    def __init__(self, stages):
        self.left = stages

    def __call__(self, stage):
        self.left -= 1
        if not self.left:
            raise KeyboardInterrupt


@pytest.mark.parametrize("kernels", [None, pytest.param(BOTH, marks=pytest.mark.slow)], ids=["exact", "particles"])
def test_new_rows_and_new_units_go_on_from_a_checkpoint(kernels, tmp_path):
    nights = [
        rows(u0=slice(5), u1=slice(1)),
        rows(u2=slice(11), u0=slice(5, 6)),
        rows(u3=slice(1), u4=slice(9), u2=slice(11, 12), u1=slice(1, 4), u0=slice(6, 9)),
    ]
    for night in nights:
        posterior = sampler(None, kernels, num_parameter_particles=4000, checkpoint=tmp_path / "fit.pt").update(night)
    assert_exact(posterior, Y, Z)


@pytest.mark.parametrize("kernels", [None, pytest.param(BOTH, marks=pytest.mark.slow)], ids=["exact", "particles"])
def test_an_interrupted_fit_resumes_bit_for_bit(kernels, tmp_path):
    whole, path = small(None, kernels).run(Panel(Y, Z)), tmp_path / "fit.pt"
    with pytest.raises(KeyboardInterrupt):
        small(None, kernels, checkpoint=path, callback=Interrupt(1)).run(Panel(Y, Z))
    assert small(None, kernels, checkpoint=path).posterior.num_observations < whole.num_observations
    resumed = small(None, kernels, checkpoint=path).run(Panel(Y, Z))
    assert torch.equal(resumed.particles["level"], whole.particles["level"])
    assert torch.equal(resumed.unit("u2").sample_states(), whole.unit("u2").sample_states())
    assert resumed.log_evidence == whole.log_evidence

    with pytest.raises(CheckpointError, match="other data"):
        small(None, kernels, checkpoint=path).run(Panel({**Y, "u3": Y["u3"] + 1}, Z))
    with pytest.raises(CheckpointError, match="prior"):
        small(Sites(width=2.0), kernels, checkpoint=path).run(Panel(Y, Z))


def test_an_interrupted_update_is_repeated_without_counting_twice():
    (first := small()).update(rows(u0=slice(2)))
    smc, later = small(callback=Interrupt(1)), rows(u0=slice(2, 9), u2=slice(12), u4=slice(9))
    smc.load_state_dict(first.state_dict())
    with pytest.raises(KeyboardInterrupt):
        smc.update(later)
    assert torch.equal(smc.update(later).particles["level"], first.update(later).particles["level"])
    assert smc.posterior.num_observations == 30


@pytest.mark.parametrize("unit", ["text", "number", "category", ["text", "number"]], ids=str)
def test_labels_survive_a_checkpoint(unit, tmp_path):
    frame = pd.DataFrame({"text": list("bba"), "number": [7, 7, 3], "y": [0.1, 0.4, 0.9], "z": 0.0})
    frame["category"] = frame.text.astype("category")
    panel = Panel.from_frame(frame, unit=unit, y="y", covariates="z")
    small(checkpoint=tmp_path / "fit.pt").update(panel)
    posterior = small(checkpoint=tmp_path / "fit.pt").update(panel)
    assert posterior.units == panel.units
    assert posterior.unit(panel.units[0]).num_observations == 4


class Bounded(Sites):
    def observation(self, x, step):
        return dist.Uniform(self.level + x - 4, self.level + x + 4)


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
def test_a_unit_that_nothing_explains_is_named_and_can_be_corrected():
    def panel(value):
        return Panel({**Y, "u1": Y["u1"].index_fill(0, torch.tensor(2), value)}, Z)

    smc = small(Bounded(), BOTH[:1], engine="tensor")
    with pytest.raises(CollapseError, match=r"y\[2\].* of the unit 'u1'"):
        smc.run(panel(1e4))
    assert smc.posterior.unit("u1").num_observations == 2
    assert smc.run(panel(math.nan)).num_observations == 35


def test_bad_updates_name_the_unit_and_change_nothing():
    smc = small()
    before = smc.update(Panel({"a": [0.1, 0.2]}, {"a": [0.0, 1.0]}, {"a": [1, 2]}))
    with pytest.raises(DataError, match="unit 'a'"):
        smc.update(Panel({"a": [0.3]}, {"a": [0.0]}, {"a": [2]}))
    with pytest.raises(DataError, match="unit 'b'"):
        smc.update(Panel({"b": [0.3]}, times={"b": [2]}))
    with pytest.raises(DataError, match="Panel"):
        smc.update([0.3], [0.0])
    assert smc.posterior is before


def test_settings_that_a_panel_cannot_have():
    with pytest.raises(ValueError, match="cannot be tempered"):
        small(schedule="tempering").run(Panel(Y, Z))
    with pytest.raises(ValueError, match="not by Hamiltonian"):
        small(None, [Hamiltonian()]).run(Panel(Y, Z))


def test_a_panel_that_cannot_fit_in_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"need about [\d,.]+ GB .* these 2,000 units"):
        sampler(None, BOTH, num_parameter_particles=10**7).run(Panel(torch.zeros(2000, 50), torch.zeros(2000, 50)))


@pytest.mark.slow
def test_too_few_moves_are_a_warning():
    with pytest.warns(SMC2Warning, match="mixed poorly|collapsed|disagrees"):
        small(None, [ParticleGibbs(2)], adaptation=Adaptation(max_moves=1), engine="tensor").run(Panel(Y, Z))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
def test_a_density_that_is_wrong_only_where_the_data_lead_is_refused():
    class Wrong(Sites):
        def sample_transition(self, x, step):
            return self.transition(x, step).sample()

        def transition_log_prob(self, x_new, x, step):
            return self.transition(x, step).log_prob(x_new - 3.0 * (step.covariates[..., 0] > 50))

    panel = Panel({"a": torch.zeros(40)}, {"a": torch.cat([torch.zeros(20), torch.full((20,), 60.0)])})
    with pytest.raises(ModelError, match="need a density of the state"):
        small(Wrong(), BOTH, engine="tensor").run(panel)


def fit_on_ranks(rank, folder, kernels):
    settings = {"num_parameter_particles": 1001, "engine": "tensor", "checkpoint": folder / "fit.pt"}
    smc = sampler(None, kernels, process_group=distributed.group.WORLD, **settings)
    smc.run(rows(u0=slice(9), u1=slice(2), u2=slice(12)))
    posterior = smc.update(rows(u1=slice(2, 4), u3=slice(1), u4=slice(9)))
    assert_exact(posterior, Y, Z)
    assert_same_everywhere([posterior.particles["level"].tolist(), posterior.unit("u1").sample_states().tolist()])
    assert torch.equal(sampler(None, kernels, **settings).posterior.particles["level"], posterior.particles["level"])


def fit_unshared_on_ranks(rank, folder):
    model = LocalLevel(level_sd=0.5)
    model.noise_sd = PerUnit(dist.LogNormal(0.0, 0.5))
    posterior = small(model, engine="tensor", process_group=distributed.group.WORLD).run(Panel(Y))
    assert_same_everywhere([posterior.particles["noise_sd"].tolist(), posterior.log_evidence])


class Network(Sites):
    def __init__(self):
        super().__init__()
        self.centre, self.level, self.spread, self.sd, self.effect = 0.0, 0.0, 1.0, 0.5, 0.0
        self.layer = torch.nn.Linear(1, 1)
        torch.nn.init.constant_(self.layer.weight, 0.3), torch.nn.init.zeros_(self.layer.bias)

    def observation(self, x, step):
        return dist.Normal(x + self.layer(step.covariates)[..., 0], 0.6)


def train_on_ranks(rank, folder):
    """Each rank has its own batches, and ends with the gradient of all."""
    together, alone = torch.nn.parallel.DistributedDataParallel(Network()), Network()
    for batches in [({"u0": slice(9), "u1": slice(4)}, {"u2": slice(12)}), ({"u3": slice(1)}, {"u4": slice(9)})]:
        log_likelihood(together, rows(**batches[rank]), engine="tensor").sum().backward()
    log_likelihood(alone, Panel(Y, Z), engine="tensor").sum().backward()
    torch.testing.assert_close(2 * together.module.layer.weight.grad, alone.layer.weight.grad)


@forking.needs_fork
@pytest.mark.skipif(not distributed.is_available(), reason="needs Gloo")
@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [(fit_on_ranks, None), (fit_on_ranks, BOTH), (fit_unshared_on_ranks,), (train_on_ranks,)],
    ids=["exact", "particles", "unshared", "training"],
)
def test_two_ranks(scenario, tmp_path):
    assert on_ranks(2, tmp_path, *scenario) == [0, 0]
