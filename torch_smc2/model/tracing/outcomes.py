"""A step of a model whose draws have finitely many outcomes, as a function of which ones they take."""

from collections.abc import Callable
from functools import cache
from typing import Any

import pyro.distributions as pd
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from torch_smc2.distributions import is_library_density, log_density
from torch_smc2.distributions.guards import unguarded_sampling
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.discovery import family_name
from torch_smc2.model.tracing.calls import BATCH, Arguments, Call


class Outcomes(TorchFunctionMode):
    """Stands in for each draw, by `step.sample`, by a distribution returned, or by torch's own discrete samplers.

    Attributes:
        counts: For each scalar drawn so far, its number of outcomes.
    """

    def __init__(self, take: Callable[[int], Tensor]) -> None:
        """`take(j)` gives the outcome of scalar j, `(1, 1)`, counted from 0."""
        super().__init__()
        self._take = take
        self.counts: list[Tensor] = []
        self._terms: list[Tensor] = []

    def run(self, model: BoundModel, given: Arguments) -> tuple[Tensor, ...]:
        """Compute the log-probability of the outcomes, the state that they give, and `counts`."""
        with self, unguarded_sampling():
            x = model.run(given.previous, given.step, BATCH, self._choose)
        return sum(self._terms, given.y.new_zeros(())), x, *self.counts

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        if func in (torch.bernoulli, Tensor.bernoulli) and len(args) == 1 and not kwargs:
            return self._outcome(td.Bernoulli(args[0], validate_args=False))
        if func is torch.binomial and len(args) == 2 and not kwargs:
            return self._outcome(td.Binomial(*args, validate_args=False))
        if func in (torch.multinomial, Tensor.multinomial) and args[1:2] == (1,):
            return self._outcome(td.Categorical(args[0], validate_args=False))[..., None]
        return func(*args, **(kwargs or {}))

    def _choose(self, distribution: Distribution, _: str | None) -> Tensor:
        return distribution.v if isinstance(distribution, pd.Delta) else self._outcome(distribution, BATCH)

    def _outcome(self, d: Distribution, batch: tuple[int, ...] | None = None) -> Tensor:
        base: Any = d
        while isinstance(base, td.Independent | pd.torch_distribution.ExpandedDistribution):
            base = base.base_dist
        shape = torch.Size(d.batch_shape if batch is None else batch) + d.event_shape
        if isinstance(base, td.Categorical | td.OneHotCategorical):
            count = base.param_shape[-1]
        elif isinstance(base, td.Bernoulli | td.Binomial | pd.BetaBinomial):
            count = getattr(base, "total_count", 1) + 1
        else:
            raise Untraceable(f"it draws from a {family_name(d)}, which has infinitely many values")
        if not is_library_density(d):
            raise Untraceable(f"it draws from a {family_name(d)} with a density or sampler of its own")

        scalars, first = shape[: len(shape) - len(base.event_shape)], len(self.counts)
        index = torch.stack([self._take(first + j) for j in range(scalars.numel())], -1).reshape(scalars)
        self.counts.extend((torch.zeros_like(index) + count).flatten().unbind())
        value = index.long() if isinstance(base, td.Categorical) else index
        if isinstance(base, td.OneHotCategorical):
            value = (index[..., None] == torch.arange(count, device=index.device)).to(index.dtype)
        self._terms.append(log_density(d, value).sum())
        return value


@cache
def outcome_call(method: str, width: int) -> Call:
    """Make the call of `Outcomes.run` for a method that draws `width` scalars. They are the call's extra inputs."""
    return Call(method, lambda model, given: Outcomes(lambda j: given.extra[..., j]).run(model, given), width=width)
