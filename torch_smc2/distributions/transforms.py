"""The steps of a transformed distribution, and corrections to those that torch and Pyro get wrong."""

from collections.abc import Iterable
from typing import Any

import torch
from pyro.distributions.transforms import CorrMatrixCholeskyTransform, SimplexToOrderedTransform
from torch import Tensor
from torch import distributions as td
from torch.distributions import Transform
from torch.nn.functional import logsigmoid

from torch_smc2._compat import InverseTransform


def steps(d: Any) -> list[Transform]:
    """List the transforms of a transformed distribution, with compositions taken apart."""
    return _flatten(d.transforms)


def _flatten(transforms: Iterable[Transform]) -> list[Transform]:
    nested = (_flatten(t.parts) if isinstance(t, td.ComposeTransform) else [t] for t in transforms)
    return [transform for group in nested for transform in group]


def bare_steps(transforms: Iterable[Transform]) -> list[Transform]:
    """Take compositions apart, and drop the wrappers that only change which dimensions a Jacobian is summed over."""
    nested = (
        bare_steps([t.base_transform]) if type(t) is td.IndependentTransform else [t] for t in _flatten(transforms)
    )
    return [transform for group in nested for transform in group]


def corrected(step: Transform) -> Transform:
    """Return the same map with a Jacobian that is right, and without errors for single bad values."""
    if type(step) is td.AffineTransform and (step.event_dim or _is_number_zero(step.scale)):
        # Torch counts a scale that the components of an event share only once, and raises on the number zero.
        plain = _Affine(step.loc, step.scale)
        return td.IndependentTransform(plain, step.event_dim) if step.event_dim else plain
    if type(step) is td.StickBreakingTransform:
        return _StickBreaking()
    if type(step) is SimplexToOrderedTransform:
        return _SimplexToOrdered(step.anchor_point)
    if type(step) is CorrMatrixCholeskyTransform:
        return _CorrelationFactor()
    if type(step) is td.ComposeTransform:
        return td.ComposeTransform([corrected(part) for part in step.parts])
    if type(step) is td.IndependentTransform and (base := corrected(step.base_transform)) is not step.base_transform:
        return td.IndependentTransform(base, step.reinterpreted_batch_ndims)
    if type(step) is InverseTransform and (forward := corrected(step.inv)) is not step.inv:
        return forward.inv
    return step


def _is_number_zero(scale: Tensor | float) -> bool:
    return not isinstance(scale, Tensor) and scale == 0


class _Affine(td.AffineTransform):
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        if _is_number_zero(self.scale):
            return x.new_zeros(x.shape).log()
        return super().log_abs_det_jacobian(x, y)


class _StickBreaking(td.StickBreakingTransform):
    """Takes its Jacobian from the position. Torch takes it from the clamped value, which makes a density improper."""

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        # Each break shortens the stick of every later component.
        later = x.shape[-1] + 1 - x.new_ones(x.shape[-1]).cumsum(-1)
        x = x - later.log()
        return (logsigmoid(x) + later * logsigmoid(-x)).sum(-1)


class _SimplexToOrdered(SimplexToOrderedTransform):
    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return super().log_abs_det_jacobian(x, y - self.anchor_point.unsqueeze(-1))  # Pyro leaves out the anchor


class _CorrelationFactor(CorrMatrixCholeskyTransform):
    def _call(self, x: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(x).L  # Pyro's raises on a draw that is singular to rounding
