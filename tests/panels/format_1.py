"""The fit that `format_1.pt` holds. Neither may change: the file stands for the panels that users have saved.

`python -m tests.panels.format_1` wrote it.
"""

from pathlib import Path

import pandas as pd
import pyro.distributions as dist
from pyro.nn import PyroSample

from torch_smc2 import PMMH, SMC2, Panel, ParticleGibbs, PerUnit, StateSpaceModel

PATH = Path(__file__).with_suffix(".pt")
DAYS = pd.date_range("2024-01-01", periods=4)
FIRST = Panel({("north", 1): pd.Series([0.4, None, 1.1], DAYS[:3]), ("south", 2): pd.Series([2.0], DAYS[1:2])})


class Lakes(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.centre = PyroSample(dist.Normal(0.0, 1.0))
        self.level = PerUnit(lambda self: dist.Normal(self.centre, 1.0))

    def initial(self, step):
        return dist.Normal(self.level, 1.0)

    def transition(self, x, step):
        return self.initial(step)

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


def sampler(path, **settings):
    kernels = [PMMH(filter="bootstrap"), ParticleGibbs(4)]
    return SMC2(
        Lakes(), kernels, num_parameter_particles=200, engine="tensor", progress=False, checkpoint=path, **settings
    )


if __name__ == "__main__":
    PATH.unlink(missing_ok=True)
    print(sampler(PATH, seed=1).run(FIRST))
