"""The paper's switches between kernels (Botha et al., Section 3), kept to reproduce it.

They run a new ordinary filter and give it weight 1, which biases the posterior slightly. The exact switch needs no code
of its own: every kernel takes a path and returns one.
"""

import torch

from torch_smc2.kernels.protocol import Population, Target, Tuner
from torch_smc2.randomness import Key


def switch_fresh(
    population: Population, tuner: Tuner, size: int, entering: bool, target: Target, key: Key
) -> Population:
    """Replace the paths by those of new filters of a marginal kernel, on `entering` or on leaving it."""
    values, _ = target.engine.constrain(population.position)
    path = "traced" if entering else "backward"
    filtered = target.filter(values, size, key, tuner.filter, multinomial=tuner.multinomial, path=path)
    # A filter that died has no path to offer. Its particle keeps the old one, and yields to the first proposal.
    kept = Population(population.position, population.path, torch.full_like(filtered.log_likelihood, -torch.inf))
    fresh = Population(population.position, filtered.path, filtered.log_likelihood)
    return kept.replace_where(filtered.log_likelihood.isfinite(), fresh)
