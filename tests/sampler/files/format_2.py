"""The fits that the `format_2_*.pt` files hold. None may change: they stand for those that users have saved.

`python -m tests.sampler.files.format_2` wrote them, and in `format_2.json` what their posteriors reported then.
"""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from tests.sampler.files.format_1 import COVARIATES, Reservoir, Y
from torch_smc2 import PMMH, SMC2, Adaptation, Panel, ParticleGibbs, PerUnit, StateSpaceModel

REPORTS = Path(__file__).with_suffix(".json")
SAVED = 6
DAYS = pd.Timestamp("2024-03-28", tz="Europe/Paris") + pd.to_timedelta([0, 1, 2, 4, 5, 5.5, 7, 8], "D")
COUNTS = pd.DataFrame({"floods": [1.0, 0, None, 4, 2, 1, 3, 2], "level": Y.to_numpy()}, DAYS)


class River(StateSpaceModel):
    """Named states and data in continuous time, with sub-steps, an accumulator and a start before the first row."""

    def __init__(self):
        super().__init__(max_dt=0.5, accumulators=["flow"], lead_time=1.0)
        self.shock = PyroSample(dist.LogNormal(-1.0, 0.5))

    def initial(self, step):
        return {"level": dist.Normal(0.0, 1.0), "flow": 0.0}

    def transition(self, x, step):
        level = step.sample(dist.Normal(x["level"] + 0.5 * step["rain"] * step.dt, self.shock * step.dt.sqrt()))
        return {"level": level, "flow": x["flow"] + (level / 3).exp() * step.dt}

    def observation(self, x, step):
        return {"floods": dist.Poisson(x["flow"]), "level": dist.Normal(x["level"], 0.5)}


class Sluice(StateSpaceModel):
    """Linear given an integer entry."""

    def __init__(self):
        super().__init__()
        self.shock = PyroSample(dist.LogNormal(-1.0, 0.5))

    def initial(self, step):
        return {"open": dist.Categorical(torch.ones(2)), "level": dist.Normal(0.0, 1.0)}

    def transition(self, x, step):
        level = dist.Normal(x["level"] + x["open"] * step["rain"], self.shock)
        return {"open": dist.Categorical(torch.ones(2)), "level": level}

    def observation(self, x, step):
        return dist.Normal(x["level"], 0.5)


class Reservoirs(Reservoir):
    def __init__(self):
        super().__init__()
        self.shock = PerUnit(lambda self: dist.LogNormal(-self.memory, 0.3))


def series(rows):
    return Y[rows], COVARIATES[rows]


def streams(rows):
    return COUNTS[rows], COVARIATES.set_axis(DAYS)[rows]


def panel(rows):
    """The south has no rows after the fourth."""
    south = {"south": slice(1, 4)} if rows.start is None else {}
    parts = {"north": rows, **south}
    return (Panel(*({unit: table[part] for unit, part in parts.items()} for table in (Y, COVARIATES))),)


@dataclass(frozen=True)
class Case:
    """`data` gives the arguments of `run` for a slice of rows. An `interrupted` fit stopped after its first stage."""

    model: type
    data: object
    settings: dict = field(default_factory=dict)
    interrupted: bool = False

    def sampler(self, path, **settings):
        fixed = {"num_parameter_particles": 60, "engine": "tensor", "progress": False, "checkpoint": path}
        return SMC2(self.model(), **fixed, **self.settings, **settings)


_OFTEN = Adaptation(ess_threshold=0.98)
CASES = {
    "kalman": Case(Reservoir, series),
    "kalman_tempering": Case(Reservoir, series, {"schedule": "tempering", "adaptation": _OFTEN}, interrupted=True),
    "rao_blackwell": Case(Sluice, series, {"adaptation": _OFTEN}, interrupted=True),
    "sub_steps": Case(River, streams),
    "panel_kalman": Case(Reservoirs, panel),
    "panel_particles": Case(Reservoirs, panel, {"kernels": [PMMH(8, filter="bootstrap"), ParticleGibbs(4)]}),
}


def path_of(name):
    return Path(__file__).with_name(f"format_2_{name}.pt")


def report(posterior):
    moments = [moment[name].flatten() for moment in (posterior.mean, posterior.std) for name in sorted(moment)]
    stages = [number for stage in posterior.history for number in (stage.num_observations, stage.ess, *stage.moves)]
    return [posterior.num_observations, posterior.history[-1].log_evidence, *torch.cat(moments).tolist(), *stages]


def _interrupt(stage):
    raise KeyboardInterrupt


if __name__ == "__main__":
    reports = {}
    for name, case in CASES.items():
        path_of(name).unlink(missing_ok=True)
        smc = case.sampler(path_of(name), seed=1, callback=_interrupt if case.interrupted else None)
        with suppress(KeyboardInterrupt):
            smc.run(*case.data(slice(SAVED)))
        reports[name] = report(smc.posterior)
    REPORTS.write_text("{\n" + ",\n".join(f' "{name}": {json.dumps(row)}' for name, row in reports.items()) + "\n}\n")
