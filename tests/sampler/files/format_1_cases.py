"""More fits of format 1, stopped at awkward moments. Neither they nor their files may change.

`python -m tests.sampler.files.format_1_cases` wrote them, with a release that saves format 1.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from tests.sampler.files.format_1 import COVARIATES, Reservoir, Y
from torch_smc2 import PMMH, SMC2, Adaptation, ParticleGibbs, StateSpaceModel

HOURS = pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Paris")
TEXT = pd.Index(Y.index.strftime("%Y-%m-%d"), name="day")
GAUGES = pd.DataFrame(
    {"north": Y.to_numpy(), "south": Y.to_numpy()[::-1]}, pd.period_range("2020Q1", periods=8, freq="Q")
)


class Floods(StateSpaceModel):
    """An integer state under two columns."""

    def __init__(self):
        super().__init__()
        self.stay = PyroSample(dist.Beta(4.0, 2.0))
        self.rise = PyroSample(dist.Normal(1.0, 1.0).expand([2]).to_event(1))

    def initial(self, step):
        return dist.Categorical(torch.ones(2))

    def transition(self, x, step):
        second = torch.where(x == 1, self.stay, 1 - self.stay)
        return dist.Categorical(torch.stack([1 - second, second], -1))

    def observation(self, x, step):
        return dist.Normal(self.rise * x[..., None] + 0.5, 0.6).to_event(1)


class Tide(Reservoir):
    """A prior on a circle, whose positions format 1 holds as plain angles."""

    def __init__(self):
        super().__init__()
        self.phase = PyroSample(dist.VonMises(0.5, 60.0))

    def observation(self, x, step):
        return dist.Normal(x + 0.3 * (step.t + self.phase).sin(), self.noise)


@dataclass(frozen=True)
class Case:
    """`stop_at` says of a saved state whether the fit was interrupted there."""

    model: type
    data: tuple
    settings: dict = field(default_factory=dict)
    stop_at: Callable[[dict], bool] | None = None

    def sampler(self, **settings):
        return SMC2(self.model(), num_parameter_particles=100, progress=False, **{**self.settings, **settings})


def _half_tempered(state):
    return 0 < state["temperature"] < 1 and not state["due"]


CASES = {
    "tempering_pmmh": Case(Reservoir, (Y, COVARIATES), {"schedule": "tempering"}, _half_tempered),
    "tempering_gibbs": Case(
        Reservoir, (Y, COVARIATES), {"schedule": "tempering", "kernels": [ParticleGibbs(5), PMMH(9)]}, _half_tempered
    ),
    "move_pending": Case(
        Reservoir,
        (Y, COVARIATES),
        {"adaptation": Adaptation(ess_threshold=0.9)},
        lambda state: state["due"] and bool(state["history"]),
    ),
    "named_kernels": Case(
        Reservoir,
        (Y, COVARIATES),
        {
            "kernels": [
                PMMH(12, parameter_proposal="random_walk", resampling="multinomial"),
                ParticleGibbs(4, mala_steps=2, blocks=[["memory"], ["shock"]], noncentred_steps=1),
            ],
            "adaptation": Adaptation.paper(max_moves=12),
        },
    ),
    "zoned_dates": Case(Reservoir, (Y.set_axis(HOURS), COVARIATES.set_axis(HOURS)), {"dtype": torch.float64}),
    "text_dates": Case(Reservoir, (Y.set_axis(TEXT), COVARIATES.set_axis(TEXT))),
    "integer_state": Case(Floods, (GAUGES,)),
    "circular_prior": Case(Tide, (Y, COVARIATES)),
}


def path_of(name):
    return Path(__file__).with_name(f"format_1_{name}.pt")


def _write(case, path):
    smc = case.sampler(seed=1, engine="tensor")
    commit = smc._commit

    def commit_then_stop(fit):
        commit(fit)
        if case.stop_at and case.stop_at(smc.state_dict()["state"]):
            raise KeyboardInterrupt

    smc._commit = commit_then_stop
    with suppress(KeyboardInterrupt):
        smc.run(*case.data)
    assert case.stop_at is None or case.stop_at(smc.state_dict()["state"])
    torch.save(smc.state_dict(), path)


if __name__ == "__main__":
    for name, case in CASES.items():
        _write(case, path_of(name))
