"""The end of a default fit of a panel: a long run of rounds, pooled as `sampler/pooling.py` pools moves."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.panels.conditional import Given
from torch_smc2.panels.units import Paths
from torch_smc2.panels.updates import Chains
from torch_smc2.randomness import Key
from torch_smc2.sampler.pooling import balanced_choice
from torch_smc2.weights import along_rows


class _Look(NamedTuple):
    given: Given
    own: Tensor
    paths: Paths


def pool_chains(chains: Chains, advance: Callable[[], None], levels: int, key: Key) -> None:
    """Call `advance` `2 ** levels` times, and leave each particle where one of the calls left it.

    The choice balances the shared parameters. The chains' scores no longer hold afterwards.
    """
    look = _pool(chains, advance, levels, key)
    chains.given, chains.own, chains.held, chains.form = *look, None


def _pool(chains: Chains, advance: Callable[[], None], levels: int, key: Key) -> _Look:
    if not levels:
        advance()
        return _Look(chains.given, chains.own, chains.stacked_paths())
    earlier, later = (_pool(chains, advance, levels - 1, key.child(half)) for half in range(2))
    first, second = (chains.hierarchy.shared.constrain(look.given.position)[0].double() for look in (earlier, later))
    chosen = balanced_choice(first, second, key.child(2))
    paths = [
        torch.where(along_rows(chosen.repeat(len(new) // len(chosen)), new), new, old)
        for old, new in zip(earlier.paths, later.paths)
    ]
    own = torch.where(chosen[:, None], later.own, earlier.own)
    return _Look(earlier.given.replace_where(chosen, later.given), own, paths)
