"""A small linear Gaussian problem that a device must get right before the engine is trusted on it.

Filters are compared with the exact answer, and densities with the tensor engine's. Both are worked out on the CPU, and
neither needs a C++ compiler.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.data import read_data
from torch_smc2.engines.fused.backend import Loader
from torch_smc2.engines.fused.engine import FusedEngine
from torch_smc2.engines.protocol import Engine, FilterPlan, LangevinPlan
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.environment import isolated
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.prepared import prepare
from torch_smc2.model.step import Step
from torch_smc2.randomness import Key

_CPU = torch.device("cpu")
_Y = [0.9, 1.6, 0.4, -0.8, -1.5, -0.2, 1.1, 0.7] * 4
_FILTERS, _STEPS, _PATHS = 1001, 6, 9
# One size for each team, which does not divide it.
_SIZES = (13, 45)
# In standard errors. The keys are fixed, so a sound device draws what the tests draw, and never fails by chance.
_MAX_ERRORS = 6.0
_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}

_Findings = Iterator[tuple[str, bool]]


class _RandomWalk(StateSpaceModel):
    def __init__(self) -> None:
        super().__init__()
        self.step_sd: Any = PyroSample(dist.LogNormal(0.0, 1.0))
        self.noise_sd: Any = PyroSample(dist.LogNormal(0.0, 1.0))

    def initial(self, step: Step) -> Distribution:
        return dist.Normal(0.0, self.step_sd)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return dist.Normal(x, self.step_sd)

    def observation(self, x: Tensor, step: Step) -> Distribution:
        return dist.Normal(x, self.noise_sd)


def find_fault(loader: Loader, device: torch.device, dtype: torch.dtype) -> str | None:
    """What is wrong with the engine that `loader` makes, or `None`. A lack of memory may pass, so it is raised."""
    try:
        with isolated():
            on_host, data = prepare(_RandomWalk(), read_data(_Y, None), dtype, _CPU)
            model = on_host.on(FrozenModel(_RandomWalk(), dtype, device))
            engine = FusedEngine(model, model.series(data), loader)
            engine.prepare(["bootstrap"], densities=True, priors=True)
            reference = TensorEngine(on_host, on_host.series(data))
            findings = [*_check_densities(engine, reference), *_check_filters(engine)]
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return next((f"it got {what} wrong" for what, right in findings if not right), None)


def _check_densities(engine: Engine, reference: Engine) -> _Findings:
    device, dtype = engine.model.device, engine.model.dtype

    def agree(found: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> bool:
        return all(torch.allclose(a.cpu(), b, _TOLERANCE[dtype], _TOLERANCE[dtype]) for a, b in zip(found, expected))

    position = Key(1).normal(_PATHS, 2, device=_CPU).to(dtype) / 4
    yield "the prior", agree(engine.constrain(position.to(device)), reference.constrain(position))
    for length in (_STEPS, len(_Y)):
        path = Key(2).normal(_PATHS, length, device=_CPU).to(dtype)
        placed = position.to(device), path.to(device)
        yield "the density of a path", agree(engine.density(*placed, 0.5), reference.density(position, path, 0.5))
        # Steps this short are all but sure to be accepted if the gradient and the density belong together.
        plan = LangevinPlan(torch.eye(2, dtype=torch.float64, device=device)[None] / 200, steps=2)
        moved, acceptance = (tensor.cpu() for tensor in engine.langevin(*placed, plan, Key(3)))
        jump = (moved - position).norm(dim=-1)
        yield "a Langevin update", bool(((acceptance[:, 0] > 0.95) & (jump > 0) & (jump < 0.1)).all())


def _check_filters(engine: Engine) -> _Findings:
    device, dtype = engine.model.device, engine.model.dtype
    values = torch.ones(_FILTERS, 2, dtype=dtype, device=device)
    log_evidence, mean, covariance = _exact_answer()
    reference = mean + Key(4).normal(_FILTERS, _STEPS, device=_CPU) @ torch.linalg.cholesky(covariance).T

    def run(plan: FilterPlan) -> tuple[Tensor, Tensor]:
        """Each filter's likelihood over the true one, and statistics of its path with posterior mean 0."""
        found = engine.filter().run(values, plan, Key(5))
        assert found.path is not None
        deviation = found.path.to(_CPU, torch.float64) - mean
        statistics = torch.cat([deviation, deviation.square() - covariance.diagonal()], -1)
        return (found.log_likelihood.cpu() - log_evidence).exp()[:, None], statistics

    for size in _SIZES:
        plan = FilterPlan(size, _STEPS, path="traced")
        ratio, statistics = run(plan)
        # A ratio that is far too large has so large an error that it would pass the first test alone.
        yield "the likelihood", _is_centred(ratio - 1) and abs(float(ratio.mean()) - 1) < 0.25
        yield "a traced path", _is_centred(ratio * statistics)
        yield "a repeat of a filter", torch.equal(run(plan)[1], statistics)
        conditional = replace(plan, reference=reference.to(device, dtype), multinomial=True, path="backward")
        yield "a conditional filter", _is_centred(run(conditional)[1])


def _exact_answer() -> tuple[Tensor, Tensor, Tensor]:
    """Log p(y), and the mean and covariance of the path given y, where both scales are 1."""
    y = torch.tensor(_Y[:_STEPS], dtype=torch.float64, device=_CPU)
    times = torch.arange(1, _STEPS + 1, dtype=torch.float64, device=_CPU)
    prior = torch.minimum(times, times[:, None])
    marginal = prior + torch.ones_like(y).diag()
    gain = torch.linalg.solve(marginal, prior).T
    log_evidence = -(y @ torch.linalg.solve(marginal, y) + torch.logdet(2 * torch.pi * marginal)) / 2
    return log_evidence, gain @ y, prior - gain @ prior


def _is_centred(sample: Tensor) -> bool:
    return bool((sample.mean(0).abs() < _MAX_ERRORS * sample.std(0) / len(sample) ** 0.5).all())
