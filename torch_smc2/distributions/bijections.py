"""Maps from unconstrained reals onto the support of a prior."""

import math
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.transforms import CorrMatrixCholeskyTransform
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Transform, biject_to, constraints
from torch.distributions.constraints import Constraint

from torch_smc2.distributions.circles import Circle, centre
from torch_smc2.distributions.regions import bounds
from torch_smc2.distributions.special import log_sech
from torch_smc2.distributions.supports import SUPPORTS, between, support, transformed_support, wrapped_support
from torch_smc2.distributions.tensors import compact
from torch_smc2.distributions.transforms import corrected, steps

_INTERVALS = (constraints.interval, constraints.greater_than, constraints.greater_than_eq, constraints.less_than)


def bijection(d: Distribution) -> Transform:
    """Build a bijection onto the values of `d`, whose Jacobian is for the measure that its density is given in."""
    return _bijection(d, circles=True)


def format_1_bijection(d: Distribution) -> Transform:
    """Build the bijection of checkpoints of format 1, in which the position of an angle is the angle itself."""
    return _bijection(d, circles=False)


def _bijection(d: Distribution, circles: bool) -> Transform:
    rule = SUPPORTS.find(d)
    if rule is wrapped_support:
        transform = _bijection(d.base_dist, circles)  # type: ignore[attr-defined]
    elif rule is transformed_support and all(step.bijective for step in steps(d)):
        # Going through the base is exact even where no constraint describes the image.
        base = _bijection(d.base_dist, circles)  # type: ignore[attr-defined]
        chain = [_Power(step.exponent) if type(step) is td.PowerTransform else corrected(step) for step in steps(d)]
        transform = td.ComposeTransform([base, *chain])
    elif circles and (angle := centre(d)) is not None:
        transform = Circle(angle)
    else:
        transform = _onto(support(d), bounded=isinstance(d, td.Uniform | pd.AffineBeta))
    extra = len(d.event_shape) - transform.codomain.event_dim
    return td.IndependentTransform(transform, extra) if extra > 0 else transform


def _onto(constraint: Constraint, bounded: bool) -> Transform:
    """Unless it is known to be `bounded`, an interval may have infinite ends inside its tensors."""
    if isinstance(constraint, constraints.independent):
        return td.IndependentTransform(_onto(constraint.base_constraint, bounded), constraint.reinterpreted_batch_ndims)
    if isinstance(constraint, type(constraints.lower_cholesky)):
        return LowerCholesky()
    if isinstance(constraint, type(constraints.positive_definite) | type(constraints.positive_semidefinite)):
        return PositiveDefinite()
    if isinstance(constraint, type(constraints.corr_cholesky)):
        return CorrelationCholesky()
    if constraint is pd.constraints.corr_matrix:
        return td.ComposeTransform([CorrelationCholesky(), corrected(CorrMatrixCholeskyTransform()).inv])
    if isinstance(constraint, constraints.interval | constraints.half_open_interval):
        constraint = between(*bounds(constraint))
    if not bounded and type(constraint) in _INTERVALS and any(isinstance(end, Tensor) for end in bounds(constraint)):
        return _Interval(*bounds(constraint))
    if isinstance(constraint, constraints.greater_than | constraints.greater_than_eq):
        lower = constraint.lower_bound
        if not isinstance(lower, Tensor) and lower == 0:
            return td.ExpTransform()
    return corrected(biject_to(constraint))


class _Power(td.PowerTransform):
    """Gives negative arguments no volume. An even power would count each value a second time there."""

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.where(x < 0, -math.inf, super().log_abs_det_jacobian(x, y))


class _Interval(Transform):
    """Torch's bijection onto an interval, a half-line or the line, chosen for each element by which ends are finite."""

    domain = constraints.real
    codomain = constraints.real
    bijective = True

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        like = lower if isinstance(lower, Tensor) else upper
        lower, upper = (
            end if isinstance(end, Tensor) else torch.full_like(compact(like), missing if end is None else end)
            for end, missing in ((lower, -math.inf), (upper, math.inf))
        )
        has_lower, has_upper = lower > -math.inf, upper < math.inf
        self.both, self.one = has_lower & has_upper, has_lower ^ has_upper
        self.loc = torch.where(has_lower, lower, torch.where(has_upper, upper, 0.0))
        self.scale = torch.where(self.both, upper - lower, torch.where(has_upper, -1.0, 1.0))

    def _call(self, x: Tensor) -> Tensor:
        unbounded = torch.where(self.one, torch.where(self.one, x, 0.0).exp(), x)
        return self.loc + self.scale * torch.where(self.both, td.SigmoidTransform()(x), unbounded)

    def _inverse(self, y: Tensor) -> Tensor:
        z = (y - self.loc) / self.scale
        return torch.where(self.both, td.SigmoidTransform().inv(z), torch.where(self.one, z.log(), z))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        bounded = td.SigmoidTransform().log_abs_det_jacobian(x, y) + self.scale.abs().log()
        return torch.where(self.both, bounded, torch.where(self.one, x, 0.0))


class _Triangular(Transform):
    """From a vector that holds a lower triangle, row by row, to a square matrix."""

    domain = constraints.real_vector
    bijective = True
    _rows_without_entries = 0

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def forward_shape(self, shape: Any) -> Any:
        size = (math.isqrt(8 * shape[-1] + 1) - 1) // 2 + self._rows_without_entries
        return (*shape[:-1], size, size)

    def inverse_shape(self, shape: Any) -> Any:
        size = shape[-1] - self._rows_without_entries
        return (*shape[:-2], size * (size + 1) // 2)

    def _rows(self, x: Tensor) -> tuple[Tensor, ...]:
        size = self.forward_shape(x.shape)[-1] - self._rows_without_entries
        return x.split(list(range(1, size + 1)), -1)


def _stack_rows(rows: list[Tensor]) -> Tensor:
    padded = [torch.cat([row, row.new_zeros(*row.shape[:-1], len(rows) - row.shape[-1])], -1) for row in rows[:-1]]
    return torch.stack([*padded, rows[-1]], -2)


class LowerCholesky(_Triangular):
    """The diagonal is exponentiated."""

    codomain: Constraint = constraints.lower_cholesky

    def _call(self, x: Tensor) -> Tensor:
        return _stack_rows([torch.cat([row[..., :-1], row[..., -1:].exp()], -1) for row in self._rows(x)])

    def _inverse(self, y: Tensor) -> Tensor:
        rows = ((y[..., i, :i], y[..., i, i : i + 1].log()) for i in range(y.shape[-1]))
        return torch.cat([part for row in rows for part in row], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([row[..., -1] for row in self._rows(x)], -1).sum(-1)


class PositiveDefinite(LowerCholesky):
    """The vector holds the matrix's Cholesky factor."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        tril = super()._call(x)
        return (tril.unsqueeze(-2) * tril.unsqueeze(-3)).sum(-1)  # symmetric to the last bit, unlike a matrix product

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky_ex(y).L)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        rows = self._rows(x)
        terms = [(len(rows) - i + 1) * row[..., -1] + math.log(2) for i, row in enumerate(rows)]
        return torch.stack(terms, -1).sum(-1)


class CorrelationCholesky(_Triangular):
    """Torch's `CorrCholeskyTransform`, without the boolean indexing that makes a GPU wait and breaks a trace."""

    codomain = constraints.corr_cholesky
    _rows_without_entries = 1

    def _call(self, x: Tensor) -> Tensor:
        rows = [x.new_ones(*x.shape[:-1], 1)]
        for row in self._rows(x):
            remaining = log_sech(row).cumsum(-1).exp()
            rows.append(torch.cat([row.tanh(), rows[0]], -1) * torch.cat([rows[0], remaining], -1))
        return _stack_rows(rows)

    def _inverse(self, y: Tensor) -> Tensor:
        remaining = (y * y).flip(-1).cumsum(-1).flip(-1).sqrt()
        rows = [(y[..., i, :i] / remaining[..., i, 1 : i + 1]).asinh() for i in range(1, y.shape[-1])]
        return torch.cat(rows, -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        logs = [log_sech(row) for row in self._rows(x)]
        return torch.cat([log + log.cumsum(-1) for log in logs], -1).sum(-1)
