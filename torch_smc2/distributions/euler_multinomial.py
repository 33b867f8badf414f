"""The numbers that leave a compartment by competing routes within a time step."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torch_smc2._compat import checked_instance, copy_validation
from torch_smc2.distributions import variates
from torch_smc2.distributions.discrete import as_count
from torch_smc2.distributions.dispatch import DENSITIES, SAMPLERS
from torch_smc2.distributions.special import log_multinomial, safe_log
from torch_smc2.distributions.tensors import compact, is_count, or_nan, restrict
from torch_smc2.distributions.variates import Shape


class EulerMultinomial(TorchDistribution):
    """The distribution of how many of `count` individuals leave by each of several competing routes within `dt`.

    Each leaves with probability `1 - exp(-rates.sum(-1) * dt)`, by a route chosen in proportion to its rate. Those who
    stay are not part of the value. Infinite rates take everyone, in equal shares, unless `dt` is zero.

    Args:
        count: A whole number, or a tensor of them, `(...)`.
        rates: The hazard of each route for one individual, `(..., routes)`; or a list with a number or a tensor `(...)`
            for each route. The value has the shape `(..., routes)` too.
        dt: The length of the step, a number or `(...)`. The batch dimensions of the three broadcast.
        validate_args: Whether invalid arguments raise a `ValueError`. Otherwise they give NaN.

    Examples:
        >>> infectious = torch.tensor([1000.0, 10.0])
        >>> exits = EulerMultinomial(infectious, rates=[0.3, 0.1], dt=2.0)
        >>> exits.mean.round()
        tensor([[413., 138.],
                [  4.,   1.]])
        >>> recovered, died = exits.sample().unbind(-1)
        >>> bool((recovered + died <= infectious).all())
        True
    """

    arg_constraints = {
        "count": constraints.nonnegative_integer,
        "rates": constraints.independent(constraints.nonnegative, 1),
        "dt": constraints.nonnegative,
    }

    def __init__(
        self,
        count: Tensor | float,
        rates: Tensor | float | Sequence[Tensor | float],
        dt: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(rates, Sequence):
            count, dt, *routes = _as_tensors(count, dt, *rates)
            rates = torch.stack(torch.broadcast_tensors(*routes), -1) if routes else count.new_zeros(0)
        else:
            count, dt, rates = _as_tensors(count, dt, rates)
            rates = torch.atleast_1d(rates)
        assert isinstance(rates, Tensor)
        if not rates.shape[-1]:
            raise ValueError("An EulerMultinomial needs at least one route, but the last dimension of rates is empty.")
        batch_shape = torch.broadcast_shapes(count.shape, rates.shape[:-1], dt.shape)
        self.count, self.dt = count.expand(batch_shape), dt.expand(batch_shape)
        self.rates = rates.expand(*batch_shape, -1)
        super().__init__(batch_shape, rates.shape[-1:], validate_args=validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        """Return the same distribution with a larger batch shape."""
        new = checked_instance(self, EulerMultinomial, _instance)
        EulerMultinomial.__init__(new, self.count.expand(batch_shape), self.rates, self.dt, validate_args=False)
        copy_validation(self, new)
        return new

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Counts whose sum is at most `count`."""
        return constraints.multinomial(self.count)

    @property
    def mean(self) -> Tensor:
        """The expected number that leave by each route, `(..., routes)`."""
        exits = _Exits.of(self)
        return self.count.unsqueeze(-1) * exits.leave.unsqueeze(-1) * exits.shares

    @property
    def variance(self) -> Tensor:
        """The variance of the number that leave by each route, `(..., routes)`."""
        exits = _Exits.of(self)
        # One minus the share of a dominant route would be lost to rounding.
        others = exits.shares @ (1 - torch.eye(*self.event_shape, dtype=self.rates.dtype, device=self.rates.device))
        return self.mean * ((-exits.hazard).exp().unsqueeze(-1) + exits.leave.unsqueeze(-1) * others)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw the numbers that leave, `(*sample_shape, ..., routes)`."""
        with torch.no_grad():
            return _draw(self, (*sample_shape, *self.batch_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """Compute the log-probability of `value`, `(..., routes)`. It is -inf outside the support."""
        result = _density(self, value)
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))


def _as_tensors(*values: Any) -> list[Tensor]:
    """Give numbers and integer tensors the device and the floating dtype of the rest."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else torch.get_default_dtype()
    device = next((tensor.device for tensor in tensors if not tensor.is_cpu), tensors[0].device if tensors else None)
    return [torch.as_tensor(value, dtype=dtype, device=device) for value in values]


class _Exits(NamedTuple):
    """What happens to one individual."""

    hazard: Tensor
    """Of leaving at all, over the whole step. NaN where the arguments are invalid."""
    leave: Tensor
    """The probability of leaving."""
    shares: Tensor
    """The probability of each route, given that it leaves."""

    @classmethod
    def of(cls, d: EulerMultinomial) -> "_Exits":
        rates, dt = compact(d.rates, 1), compact(d.dt)
        infinite = rates == math.inf
        sudden, endless = infinite.any(-1), dt == math.inf
        weights = torch.where(sudden.unsqueeze(-1), infinite.to(rates.dtype), rates)
        total = weights.sum(-1)
        # Infinities stay out of the product, where zero would turn them, or their gradients, into NaN.
        hazard = total * torch.where(endless, 1.0, dt)
        hazard = torch.where((sudden | endless) & (hazard > 0), math.inf, hazard)
        hazard = or_nan((rates >= 0).all(-1) & (dt >= 0) & (total < math.inf), hazard)
        return cls(hazard, -(-hazard).expm1(), weights / torch.where(total == 0, 1.0, total).unsqueeze(-1))


@SAMPLERS.register(EulerMultinomial)
def _draw(d: EulerMultinomial, shape: Shape) -> Tensor:
    exits = _Exits.of(d)
    leaving = variates.binomial_by_weights(shape, compact(d.count), exits.leave, (-exits.hazard).exp())
    return variates.multinomial(shape, leaving, exits.shares)


@DENSITIES.register(EulerMultinomial)
def _density(d: EulerMultinomial, value: Tensor) -> Tensor:
    count, exits = compact(d.count), _Exits.of(d)
    leaving, outside = as_count(value, count)
    staying = count - leaving.sum(-1)
    leave, log_stay = exits.leave.unsqueeze(-1), -exits.hazard.unsqueeze(-1)
    result = log_multinomial(
        count,
        _append(leaving, staying.clamp(min=0).unsqueeze(-1)),
        _append(leave * exits.shares, log_stay.exp()),
        _append(safe_log(leave) + safe_log(exits.shares), log_stay),
    )
    return restrict(result, outside.any(-1) | (staying < 0), is_count(count) & (exits.hazard == exits.hazard))


def _append(routes: Tensor, last: Tensor) -> Tensor:
    return torch.cat([routes.expand(*last.shape[:-1], routes.shape[-1]), last], -1)
