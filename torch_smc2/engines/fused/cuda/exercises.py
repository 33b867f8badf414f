"""Small problems that between them reach every entry point, written once for both engines.

Each result has a row for each particle. Even rows share one input and odd rows another, so the rows of either kind are
a sample from a distribution that is the same on both engines.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor

from torch_smc2.engines.fused.engine import FusedEngine
from torch_smc2.engines.metropolis import Proposal, Proposed, Scored, Trajectory
from torch_smc2.engines.protocol import Engine, FilterPlan, LangevinPlan
from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.randomness import Key
from torch_smc2.student import StudentMixture

Results = Iterator[tuple[str, Sequence[Tensor | None]]]
Exercise = Callable[[Engine, int], Results]
"""Runs an engine on about this many particles or steps at once, and names each of its results."""

Y = [0.9, 1.6, 0.4, -0.8, -1.5, -0.2, 1.1, 0.7] * 6
_ROWS, _STEPS = 804, 5
_CPU = torch.device("cpu")


class _RandomWalk(StateSpaceModel):
    def __init__(self) -> None:
        super().__init__()
        self.step_sd: Any = PyroSample(dist.LogNormal(0.0, 1.0))
        self.noise_sd: Any = PyroSample(dist.LogNormal(0.0, 1.0))

    def initial(self, step: Step) -> Any:
        return dist.Normal(0.0, self.step_sd)

    def transition(self, x: Any, step: Step) -> Any:
        return dist.Normal(x, self.step_sd)

    def observation(self, x: Any, step: Step) -> Any:
        return dist.Normal(x, self.noise_sd)


class _Regimes(_RandomWalk):
    def initial(self, step: Step) -> Any:
        return dist.Bernoulli(0.5)

    def transition(self, x: Any, step: Step) -> Any:
        return dist.Bernoulli(logits=(2 * x - 1) * self.step_sd)


class _SwitchingWalk(_RandomWalk):
    def initial(self, step: Step) -> Any:
        return {"level": dist.Normal(0.0, 1.0), "wild": dist.Bernoulli(0.5)}

    def transition(self, x: Any, step: Step) -> Any:
        return {"level": dist.Normal(x["level"], self.step_sd * (0.2 + x["wild"])), "wild": dist.Bernoulli(0.5)}

    def observation(self, x: Any, step: Step) -> Any:
        return dist.Normal(x["level"], self.noise_sd)


MODELS = (_RandomWalk, _Regimes, _SwitchingWalk)
"""A filter is tried on the first that allows it."""


def exercise_for(header: str) -> tuple[str, Exercise] | None:
    """Give the filter that a model must allow, and the exercise. A filter's is found by its header's name."""
    name = "bootstrap" if header == "filter.h" else header.removesuffix(".h")
    if name in FusedEngine.filters:
        return name, partial(_filter, name)
    return ("bootstrap", _OTHERS[header]) if header in _OTHERS else None


def _inputs(engine: Engine, seed: int, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    pair = Key(seed).normal(2, *shape, device=_CPU).to(engine.model.device, dtype or engine.model.dtype)
    return pair.repeat(_ROWS // 2, *[1] * len(shape))


def _position(engine: Engine) -> Tensor:
    return _inputs(engine, 1, engine.model.parameters.dimension) / 4


def _filter(name: str, engine: Engine, breadth: int) -> Results:
    runner, values = engine.filter(name), _position(engine).exp()
    plan = FilterPlan(breadth, _STEPS, path="traced", increments=True, summaries=True)
    if runner.exact:
        yield f"the {name} filter", runner.run(values, plan, Key(2))
        yield f"the {name} filter's gradient", runner.run(values, FilterPlan(1, _STEPS, gradient=True), Key(3))
        carry = runner.run(values, FilterPlan(1, 2, carry=True), Key(4)).carry
        assert carry is not None
        yield f"the {name} filter's last state", [runner.draw_last(values, carry, 2, Key(5))]
        continued = replace(plan, start=2, before=carry, path=None, carry=True)
    else:
        reference = (_inputs(engine, 5, _STEPS, *engine.model.spec.state.shape) > 0).to(values.dtype)
        conditional = replace(plan, reference=reference, multinomial=True, path="backward")
        yield f"the {name} filter", runner.run(values, plan, Key(2))
        yield f"a conditional {name} filter", runner.run(values, conditional, Key(3))
        continued = replace(plan, start=2, before=reference[:, 1], reference=reference[:, 2:4])
    yield f"a continued {name} filter", runner.run(values, continued, Key(6))


def _prior(engine: Engine, _: int) -> Results:
    position = _position(engine)
    yield "the prior", engine.constrain(position)
    yield "the prior's gradient", [engine.pull_back(position, position.cos())]


def _updates(engine: Engine) -> LangevinPlan:
    return LangevinPlan(torch.eye(2, dtype=torch.float64, device=engine.model.device)[None] / 8, steps=2)


def _path(engine: Engine, breadth: int) -> Results:
    position, path = _position(engine), _inputs(engine, 2, min(breadth, len(Y)))
    yield "the density of a path", engine.density(position, path, 0.5)
    yield "a Langevin update", engine.langevin(position, path, _updates(engine), Key(3))


def _noncentred(engine: Engine, _: int) -> Results:
    position, path = _position(engine), _inputs(engine, 2, _STEPS)
    for to_noise in (True, False):
        yield "the noise of a path", engine.convert_path(position, path, to_noise=to_noise)
    moved, path = engine.noncentred(position, path, _updates(engine), Key(3))
    yield "a non-centred update", (*moved, path)


def _move(engine: Engine, breadth: int) -> Results:
    position, root = _position(engine), torch.tensor([[1.0, 0.0], [0.5, 0.7]], dtype=torch.float64, device=_CPU)
    roots = torch.stack([root, root.T / 2])
    mixture = StudentMixture.of(root[1] / root[1].sum(), root, roots, roots.inverse(), torch.full_like(root[0], 30.0))
    yield "a proposal", engine.propose(position, Proposal(root, root.inverse(), 0.4, ((_ROWS, mixture),)), Key(2))

    trajectory, momentum = Trajectory(root.to(position), 2, 0.5), None
    for last in (False, False, True):
        point, momentum = engine.leapfrog(position, momentum, position.cos(), trajectory, last, Key(5))
        yield "a leapfrog step", (*point, momentum)

    numbers, states = _inputs(engine, 3, 6, dtype=torch.float64).T.contiguous(), _inputs(engine, 4, breadth)
    # The odd rows accept, and the even ones do not.
    is_odd = (torch.arange(_ROWS, device=position.device) % 2).double()
    proposed = Proposed(position + 1, numbers[0], -100 * is_odd, is_odd, numbers[1].square())
    candidate = Scored(position + 1, numbers[2], numbers[3], states + 1, position + 2)
    current = Scored(position, numbers[4], numbers[5], states, position - 1)
    kept, statistics = engine.accept(current, candidate, proposed, 0.5)
    yield "an accept step", (*kept, statistics)


_OTHERS: dict[str, Exercise] = {"prior.h": _prior, "path.h": _path, "noncentred.h": _noncentred, "move.h": _move}
