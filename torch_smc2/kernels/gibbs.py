"""Particle Gibbs with backward sampling, and MALA updates of the parameters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_smc2.engines.protocol import LangevinPlan
from torch_smc2.errors import ModelError
from torch_smc2.kernels.protocol import Move, Population, Target
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key
from torch_smc2.settings import check_count


@dataclass(frozen=True)
class ParticleGibbs:
    """Particle Gibbs: redraw the path with a conditional filter, then the parameters given that path.

    A few state particles do however long the series is, but the model needs a transition density.

    Args:
        num_state_particles: The size of the conditional filter, at least 2.
        mala_steps: How many Langevin updates each block of parameters gets in a move.
        blocks: Lists of parameter names that are updated together; they must cover every parameter. `None` makes two:
            the parameters that `initial` or `transition` reads, and the rest.
        noncentred_steps: How many random-walk updates the parameters of the state then get with the path's noise held
            fixed, so that the path follows them. This helps most on long series. It needs a transition with a location
            and a scale, such as a normal one, and is cheap only on the fused engine.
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


def _check_blocks(blocks: object) -> list[list[str]]:
    def is_block(block: object) -> bool:
        return isinstance(block, list | tuple) and len(block) > 0 and all(isinstance(name, str) for name in block)

    if not isinstance(blocks, list | tuple) or not all(map(is_block, blocks)):
        raise ValueError(f"blocks must be a list of non-empty lists of parameter names, not {blocks!r}.")
    names = [name for block in blocks for name in block]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"blocks names `{repeated[0]}` more than once.")
    return [list(block) for block in blocks]


def find_blocks(kernel: ParticleGibbs, model: PreparedModel) -> list[tuple[int, ...]]:
    """The coordinates of each block. Raises if the kernel cannot move this model."""
    if not model.has_density:
        raise ModelError(
            f"ParticleGibbs needs a density of the whole state, but {model.findings.why_no_density}. Use PMMH alone."
        )
    if kernel.noncentred_steps and not model.has_loc_scale:
        raise ModelError(
            "noncentred_steps needs `transition` to return a Normal, MultivariateNormal, StudentT, Laplace or Cauchy. "
            "Leave it at 0."
        )
    names = set(model.parameters.sites)
    if kernel.blocks is None:
        blocks = [names & model.findings.state_parameters, names - model.findings.state_parameters]
    else:
        blocks = [set(block) for block in kernel.blocks]
        named = set().union(*blocks)
        if unknown := sorted(named - names):
            raise ValueError(f"blocks names `{unknown[0]}`, but the parameters to infer are {sorted(names)}.")
        if left_out := sorted(names - named):
            raise ValueError(f"blocks leaves out `{left_out[0]}`, which would then never move. Add it to a block.")
    return [coordinates for block in blocks if (coordinates := model.parameters.coordinates(block))]


@dataclass(frozen=True)
class GibbsMove(Move):
    num_state_particles: int
    langevin: LangevinPlan
    noncentred: LangevinPlan | None = None

    def apply(self, population: Population, target: Target, key: Key) -> tuple[Population, Tensor]:
        """The statistics are the acceptance rate of each block, and then that of the non-centred updates."""
        filter_key, langevin_key, noncentred_key = key.split(3)
        values, _ = target.engine.constrain(population.position)
        found = target.filter(values, self.num_state_particles, filter_key, reference=population.path, path="backward")
        path = found.path
        assert path is not None
        if not len(self.langevin.scales):
            return Population(population.position, path), torch.ones(len(path), 1, device=path.device).double()
        position, acceptance = target.engine.langevin(population.position, path, self.langevin, langevin_key)
        if self.noncentred is not None:
            (position, walked), path = target.engine.noncentred(position, path, self.noncentred, noncentred_key)
            acceptance = torch.cat([acceptance, walked], -1)
        return Population(position, path), acceptance
