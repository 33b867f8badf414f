"""The paper's switches between kernels, kept to reproduce it.

They run a new ordinary filter and give it weight 1, which biases the posterior slightly. The exact switch needs no code
of its own: every kernel takes a path and returns one.
"""

import torch

from torch_smc2.kernels.pmmh import PMMHMove
from torch_smc2.kernels.protocol import Move, Population, Target
from torch_smc2.randomness import Key


def switch_fresh(population: Population, old: Move, new: Move, target: Target, key: Key) -> tuple[Population, int]:
    """Also returns the size of the filter that it ran."""
    marginal = new if isinstance(new, PMMHMove) else old
    if not isinstance(marginal, PMMHMove):
        return population, 0
    values, _ = target.engine.constrain(population.position)
    path = "traced" if marginal is new else "backward"
    found = target.filter(values, marginal.num_state_particles, key, multinomial=marginal.multinomial, path=path)
    assert found.path is not None
    # A filter that died has no path to offer. Its particle keeps the old one, and yields to the first proposal.
    kept = Population(population.position, population.path, torch.full_like(found.log_likelihood, -torch.inf))
    fresh = Population(population.position, found.path, found.log_likelihood)
    return kept.replace_where(found.log_likelihood.isfinite(), fresh), marginal.num_state_particles
