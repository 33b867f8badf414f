"""The posteriors that the `format_1_*.pt` files hold. None may change: they stand for those that users have saved.

`python -m tests.results.format_1` wrote them.
"""

from pathlib import Path

import pandas as pd
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from torch_smc2 import PMMH, SMC2, Panel, PerUnit, StateSpaceModel

PATHS = {kind: Path(__file__).with_name(f"format_1_{kind}.pt") for kind in ("particles", "exact", "panel")}
DAYS = pd.DatetimeIndex(["2024-03-29", "2024-03-30", "2024-04-02", "2024-04-03"], tz="Europe/Paris")
Y = pd.DataFrame({"visits": [3.0, 7.0, None, 9.0], "wait": [0.9, 1.8, 1.5, 2.6]}, DAYS)
LEVELS = pd.Series([0.4, 1.1, None, 2.0], pd.period_range("2024-01", periods=4, freq="M"), name="level")
PANEL = Panel({"north": Y, "south": Y[1:3] + 1})


class Clinic(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.spread = 0.5
        self.shock = PyroSample(dist.LogNormal(-1.5, 0.5))

    def initial(self, step):
        return {"level": dist.Normal(1.0, 1.0), "lags": torch.zeros(2), "regime": dist.Categorical(torch.ones(2))}

    def transition(self, x, step):
        return {
            "level": dist.Normal(x["level"], self.shock * step.dt.sqrt()),
            "lags": torch.stack([x["level"], x["lags"][..., 0]], -1),
            "regime": dist.Categorical(torch.ones(2)),
        }

    def observation(self, x, step):
        mean = x["level"] + 0.2 * x["lags"][..., 1]
        return {"visits": dist.Poisson(x["level"].exp() + x["regime"]), "wait": dist.Normal(mean, self.spread)}


class Clinics(Clinic):
    def __init__(self):
        super().__init__()
        self.spread = PerUnit(dist.LogNormal(-0.5, 0.3))


class Level(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.shock = PyroSample(dist.HalfNormal(1.0))

    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, step):
        return dist.Normal(x, self.shock)

    def observation(self, x, step):
        return dist.Normal(x, 0.5)


if __name__ == "__main__":
    for kind, model, kernel, y in [
        ("particles", Clinic, PMMH(16), Y),
        ("exact", Level, PMMH(filter="kalman"), LEVELS),
        ("panel", Clinics, PMMH(16), PANEL),
    ]:
        if PATHS[kind].exists():
            continue
        posterior = SMC2(model(), [kernel], num_parameter_particles=50, engine="tensor", seed=0, progress=False).run(y)
        posterior.save(PATHS[kind])
        print(float(posterior.mean["shock"]), posterior.log_evidence)
