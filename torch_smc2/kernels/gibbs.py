"""Particle Gibbs with backward sampling, and MALA updates of the parameters (Botha et al., Section 2.4)."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from statistics import fmean

import torch
from torch import Tensor

from torch_smc2.engines.protocol import LangevinPlan
from torch_smc2.errors import ModelError
from torch_smc2.kernels.protocol import Kernel, Move, Population, Target, Tuner, Tuning
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.spec import Capability
from torch_smc2.randomness import Key
from torch_smc2.settings import check_count
from torch_smc2.tuning.moments import Moments
from torch_smc2.tuning.steps import adapt_squared_step
from torch_smc2.tuning.summary import PopulationSummary

LANGEVIN_ACCEPTANCE = 0.574
NONCENTRED_ACCEPTANCE = 0.3
NONCENTRED_STEPS = 8
_JITTER = 1.0

Block = tuple[int, ...]


@dataclass(frozen=True)
class ParticleGibbs(Kernel):
    """Particle Gibbs: redraw the path with a conditional filter, then the parameters given that path.

    A few state particles do however long the series is, but the state must hold every draw, each with a density.
    Parameters that its deterministic entries are computed from move with the draws held fixed.

    Args:
        num_state_particles: The size of the conditional filter, at least 2.
        mala_steps: How many Langevin updates each block of parameters gets in a move.
        blocks: Lists of parameter names that are updated together; they must cover every parameter. `None` makes two:
            the parameters that `initial` or `transition` reads, and the rest.
        noncentred_steps: How many random-walk updates the parameters of the state then get with the path's noise held
            fixed, so that the path follows them. This helps most on long series. It needs a transition with a location
            and a scale, such as a normal one, and is cheap only on the fused engine.

    Raises:
        ValueError: For a bad setting.

    Examples:
        >>> ParticleGibbs(20, blocks=[("mean", "keep"), ("sd",)]).blocks
        [['mean', 'keep'], ['sd']]
    """

    num_state_particles: int = 10
    _: KW_ONLY
    mala_steps: int = 5
    blocks: Sequence[Sequence[str]] | None = None
    noncentred_steps: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_state_particles", check_count("num_state_particles", self.num_state_particles, 2))
        object.__setattr__(self, "mala_steps", check_count("mala_steps", self.mala_steps))
        object.__setattr__(self, "noncentred_steps", check_count("noncentred_steps", self.noncentred_steps, 0))
        if self.blocks is not None:
            object.__setattr__(self, "blocks", _check_blocks(self.blocks))

    def _tuner(self, model: PreparedModel, as_in_paper: bool) -> "GibbsTuner":
        return GibbsTuner(self, model, as_in_paper)


def _check_blocks(blocks: object) -> list[list[str]]:
    def is_block(block: object) -> bool:
        return isinstance(block, list | tuple) and len(block) > 0 and all(isinstance(name, str) for name in block)

    if not isinstance(blocks, list | tuple) or not all(map(is_block, blocks)):
        raise ValueError(f"blocks must be a list of non-empty lists of parameter names, not {blocks!r}.")
    names = [name for block in blocks for name in block]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"blocks names `{repeated[0]}` more than once.")
    return [list(block) for block in blocks]


@dataclass(frozen=True)
class GibbsMove(Move):
    num_state_particles: int
    langevin: LangevinPlan
    noncentred: LangevinPlan | None = None

    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """Redraw paths and parameters. The statistics are each block's acceptance rate, then the non-centred walk's."""
        filter_key, langevin_key, noncentred_key = key.split(3)
        position, engine, rates = population.position, target.engine, []
        values, _ = engine.constrain(position)
        path = target.filter(
            values, self.num_state_particles, filter_key, reference=population.path, path="backward"
        ).path
        assert path is not None
        if len(self.langevin.scales):
            position, acceptance = engine.langevin(position, path, self.langevin, langevin_key)
            rates.append(acceptance)
        if self.noncentred is not None:
            (position, acceptance), path = engine.noncentred(position, path, self.noncentred, noncentred_key)
            rates.append(acceptance)
        return Population(position, path), torch.cat(
            rates or [torch.ones(len(path), 1, device=path.device).double()], -1
        )


class GibbsTuner(Tuner):
    """`blocks` has the coordinates of each block of MALA, and `walked` those that move with the noise held fixed."""

    marginal = False

    def __init__(self, kernel: ParticleGibbs, model: PreparedModel, as_in_paper: bool) -> None:
        super().__init__(model, as_in_paper)
        spec, coordinates = model.spec, model.parameters.coordinates
        if reason := spec.why_not(Capability.DRAW_DENSITY):
            raise ModelError(f"ParticleGibbs needs a density of the whole state, but {reason}. Use PMMH alone.")
        if kernel.noncentred_steps and not spec.can(Capability.LOC_SCALE):
            raise ModelError(
                "noncentred_steps needs `transition` to return a Normal, MultivariateNormal, StudentT, Laplace or "
                "Cauchy. Leave it at 0."
            )
        # A path pins down the parameters that its deterministic entries are computed from, so MALA leaves them out.
        blocks = (coordinates(block - spec.computing_parameters) for block in _named_blocks(kernel, model))
        self.kernel, self.blocks = kernel, [block for block in blocks if block]
        self.walked = coordinates(
            {*spec.computing_parameters, *(spec.state_parameters if kernel.noncentred_steps else ())}
        )
        self.walk_steps = kernel.noncentred_steps or NONCENTRED_STEPS

    def initial(self) -> Tuning:
        steps = [0.01 / self.dimension if self.as_in_paper else 3 / len(block) ** (1 / 3) for block in self.blocks]
        return Tuning(self.kernel.num_state_particles, (*steps, 1 / len(self.walked)) if self.walked else tuple(steps))

    def move(self, tuning: Tuning, summary: PopulationSummary) -> Move:
        # The paper scales steps by the posterior's covariance. Given a path, the parameters' shape is another one.
        scales = self._scales(self.blocks, tuning.squared_steps, summary, by_curvature=not self.as_in_paper)
        langevin = LangevinPlan(
            scales, self.kernel.mala_steps, summary.temperature, 0.0 if self.as_in_paper else _JITTER
        )
        if not self.walked:
            return GibbsMove(tuning.num_state_particles, langevin)
        scales = self._scales([self.walked], tuning.squared_steps[-1:], summary, by_curvature=False)
        noncentred = LangevinPlan(scales, self.walk_steps, summary.temperature, _JITTER)
        return GibbsMove(tuning.num_state_particles, langevin, noncentred)

    def adapted(self, tuning: Tuning, statistics: list[float]) -> Tuning:
        aims = [LANGEVIN_ACCEPTANCE] * len(self.blocks) + [NONCENTRED_ACCEPTANCE]
        return replace(tuning, squared_steps=tuple(map(adapt_squared_step, tuning.squared_steps, statistics, aims)))

    def acceptance(self, statistics: list[float]) -> float:
        return fmean(statistics[: len(self.blocks) or 1])

    def cost(self, tuning: Tuning, target: Target, count: int) -> float:
        costs, length = target.engine.costs, target.length
        gradients = (1 + self.kernel.mala_steps * len(self.blocks)) * costs.density(count, length, self.dimension)
        walk = costs.noncentred(count, length, self.walk_steps) if self.walked else 0.0
        return (
            target.engine.move_cost
            + target.filter_cost(count, tuning.num_state_particles, path="backward")
            + gradients
            + walk
        )

    def _scales(
        self, blocks: list[Block], squared_steps: tuple[float, ...], summary: PopulationSummary, by_curvature: bool
    ) -> Tensor:
        scales = summary.position.new_zeros(len(blocks), self.dimension, self.dimension)
        for scale, block, squared_step in zip(scales, blocks, squared_steps):
            index = torch.tensor(block, device="cpu")
            matrix = summary.curvature if by_curvature else summary.moments.covariance
            shape = Moments.from_moments(summary.moments.mean[index], matrix[index[:, None], index])
            scale[index[:, None], index] = math.sqrt(squared_step) * (shape.whitener.T if by_curvature else shape.root)
        return scales.to(self.device, self.dtype)


def _named_blocks(kernel: ParticleGibbs, model: PreparedModel) -> list[set[str]]:
    names = set(model.parameters.sites)
    if kernel.blocks is None:
        return [names & model.spec.state_parameters, names - model.spec.state_parameters]
    named = {name for block in kernel.blocks for name in block}
    if unknown := sorted(named - names):
        raise ValueError(f"blocks names `{unknown[0]}`, but the parameters to infer are {sorted(names)}.")
    if left_out := sorted(names - named):
        raise ValueError(f"blocks leaves out `{left_out[0]}`, which would then never move. Add it to a block.")
    return [set(block) for block in kernel.blocks]
