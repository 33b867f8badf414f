"""The location and scale of a distribution, which turn its draws into noise that hardly depends on its arguments."""

from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution


def loc_scale(d: Distribution) -> tuple[Tensor, Tensor] | None:
    """For each component, broadcasting to a draw. `None` unless `d` is of a location-scale family."""
    while isinstance(d, td.Independent | ExpandedDistribution):
        d = d.base_dist
    if isinstance(d, td.Normal | td.StudentT | td.Laplace | td.Cauchy):
        return d.loc, d.scale
    if isinstance(d, td.MultivariateNormal):
        return d.loc, d.scale_tril.diagonal(dim1=-2, dim2=-1)
    return None
