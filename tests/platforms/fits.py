"""Small real fits that between them call every entry point. A new entry point needs a fit here that reaches it."""

import math
import warnings
from functools import cache

import torch

from tests import models
from tests.platforms.capture import capturing
from torch_smc2 import (
    PMMH,
    SMC2,
    Adaptation,
    Hamiltonian,
    Panel,
    ParticleGibbs,
    SMC2Warning,
    log_likelihood,
    particle_filter,
)
from torch_smc2.models import Structural

# No vector width divides it.
COUNT = 37


def _fit(kind, dtype, kernels, gaps=(), **settings):
    model, y, covariates = models.example(kind)
    for gap in gaps:
        y[gap] = math.nan
    settings |= {"num_parameter_particles": COUNT, "adaptation": Adaptation(max_moves=3), "progress": False}
    SMC2(model, kernels, engine="fused", dtype=dtype, seed=0, **settings).run(y, covariates)


def _filter(model, dtype, count=COUNT, size=50):
    y = model.simulate(8, model.point, seed=0)["y"][0]
    particle_filter(
        model, y, models.repeated(model.point, count), size, per_step=True, engine="fused", dtype=dtype, seed=0
    )


def _large_panel():
    """Differentiate the Kalman filter of 13 states, on a stack of units."""
    model = Structural(trend=True, seasons=[12], scale=1.0)
    drawn = model.simulate(8, num_samples=3, seed=0)
    values = {name: value.double().requires_grad_() for name, value in drawn.items() if name not in ("x", "y")}
    log_likelihood(model, Panel(drawn["y"]), values, engine="fused", dtype=torch.float64)


FITS = [
    lambda: _fit("vector", torch.float32, [PMMH(20), ParticleGibbs(5)], gaps=[3, (1, 0)]),
    lambda: _fit("guided", torch.float64, [PMMH(20), ParticleGibbs(5, noncentred_steps=2)], gaps=[3]),
    lambda: _fit("counts", torch.float32, [ParticleGibbs(5)], schedule="tempering"),
    lambda: _fit("simulator", torch.float64, [PMMH(20, resampling="multinomial")]),
    lambda: _fit("regimes", torch.float32, None),
    # Its stack frames span several pages, which on Windows must be probed in turn.
    lambda: _filter(models.Network(width=150), torch.float32),
    # Few large filters are spread over the lanes.
    lambda: _filter(models.example("vector")[0], torch.float32, 2, 1100),
    lambda: _fit("vector", torch.float32, [Hamiltonian(), PMMH(filter="kalman"), PMMH(8)], gaps=[3, (1, 0)]),
    lambda: _fit("switching", torch.float32, [PMMH(8, filter="rao_blackwell")]),
    lambda: _fit("counts", torch.float32, [PMMH(8, filter="guided")], gaps=[3]),
    _large_panel,
]


@cache
def calls_of_fits(toolchain):
    """Make the fits with the builds of `toolchain`. Returns the calls of each source."""
    with capturing(toolchain) as calls, warnings.catch_warnings():
        warnings.simplefilter("ignore", SMC2Warning)
        for fit in FITS:
            fit()
    return dict(calls)
