"""The location and scale of a distribution, which turn its draws into noise that hardly depends on its arguments."""

from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.transforms import LowerCholeskyAffine
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from torch_smc2.distributions.catalogue import is_library_density
from torch_smc2.distributions.transforms import bare_steps


def loc_scale(d: Distribution) -> tuple[Tensor, Tensor] | None:
    """For each component, broadcasting to a draw. `None` unless `d` is of a location-scale family."""
    while isinstance(d, td.Independent | ExpandedDistribution):
        d = d.base_dist
    if isinstance(d, td.Normal | td.StudentT | td.Laplace | td.Cauchy):
        return d.loc, d.scale
    if isinstance(d, td.MultivariateNormal):
        return d.loc, d.scale_tril.diagonal(dim1=-2, dim2=-1)
    return None


def is_gaussian(d: Distribution) -> bool:
    """Whether `d` is a normal distribution in any number of dimensions, with the library's own density."""
    base = d
    while isinstance(base, td.Independent | ExpandedDistribution | td.TransformedDistribution):
        steps = bare_steps(base.transforms) if isinstance(base, td.TransformedDistribution) else []
        if not all(type(step) in (td.AffineTransform, LowerCholeskyAffine) for step in steps):
            return False
        base = base.base_dist
    return isinstance(base, td.Normal | td.MultivariateNormal | td.LowRankMultivariateNormal) and is_library_density(d)
