"""The distributions and transforms whose densities are known to be those of their draws.

`tests/distributions/test_catalogue.py` checks each class that is listed here.
"""

import math
from enum import Enum, auto
from typing import Any

import pyro.distributions as pd
import pyro.distributions.transforms as pt
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.constraints import Constraint

from torch_smc2._compat import InverseTransform, mask_of
from torch_smc2.distributions.dispatch import library_class
from torch_smc2.distributions.euler_multinomial import EulerMultinomial
from torch_smc2.distributions.regions import bounds, innermost
from torch_smc2.distributions.supports import image, support
from torch_smc2.distributions.transforms import bare_steps


class _Measure(Enum):
    """What a density is taken with respect to."""

    COUNTING = auto()
    LEBESGUE = auto()
    SURFACE = auto()
    """That of the free coordinates of a simplex, or of symmetric or triangular matrices."""
    CIRCLE = auto()


def _classes(module: Any, names: str) -> list[type]:
    return [getattr(module, name) for name in names.split() if hasattr(module, name)]  # some are new in torch


_COUNTING = [
    *_classes(td, "Bernoulli Binomial Categorical Geometric Multinomial NegativeBinomial OneHotCategorical Poisson"),
    *_classes(td, "OneHotCategoricalStraightThrough"),
    *_classes(pd, "BetaBinomial ExtendedBetaBinomial ExtendedBinomial GammaPoisson OrderedLogistic"),
    *_classes(pd, "ZeroInflatedNegativeBinomial ZeroInflatedPoisson"),
    EulerMultinomial,
]
_LEBESGUE = [
    *_classes(td, "Beta Cauchy Chi2 ContinuousBernoulli Exponential FisherSnedecor Gamma GeneralizedPareto Gumbel"),
    *_classes(td, "HalfCauchy HalfNormal InverseGamma Kumaraswamy Laplace LogNormal LowRankMultivariateNormal"),
    *_classes(td, "MultivariateNormal Normal Pareto RelaxedBernoulli StudentT Uniform Weibull"),
    *_classes(pd, "AffineBeta AsymmetricLaplace AVFMultivariateNormal Logistic MixtureOfDiagNormals"),
    *_classes(pd, "MultivariateStudentT NanMaskedMultivariateNormal NanMaskedNormal OMTMultivariateNormal"),
    *_classes(pd, "SkewLogistic SoftAsymmetricLaplace SoftLaplace"),
]
_SURFACE = [
    *_classes(td, "Dirichlet LKJCholesky LogisticNormal RelaxedOneHotCategorical Wishart"),
    *_classes(pd, "LKJ LKJCorrCholesky"),
]
_FAMILIES: dict[type | None, _Measure] = {
    **dict.fromkeys(_COUNTING, _Measure.COUNTING),
    **dict.fromkeys(_LEBESGUE, _Measure.LEBESGUE),
    **dict.fromkeys(_SURFACE, _Measure.SURFACE),
    td.VonMises: _Measure.CIRCLE,
}
TRANSFORMS = {
    *_classes(td, "AffineTransform ExpTransform PowerTransform ReshapeTransform SigmoidTransform SoftplusTransform"),
    *_classes(td, "StickBreakingTransform TanhTransform"),
    *_classes(pt, "CholeskyTransform CorrMatrixCholeskyTransform DiscreteCosineTransform HaarTransform"),
    *_classes(pt, "LeakyReLUTransform LowerCholeskyAffine OrderedTransform Permute PositivePowerTransform"),
    pt.softplus.SoftplusTransform,
}


def is_library_density(d: Distribution) -> bool:
    """Say whether `log_density(d, .)` is known to be the density of `draw(d, .)`, wherever `d` is not `degenerate`.

    The measure that it is a density for does not depend on the arguments of `d`. No tensor's values are read.
    """
    return _measure(d) is not None


def parts(d: Any) -> list[Distribution]:
    """List the distributions that one of torch's or Pyro's wrappers or mixtures is built from."""
    cls = library_class(d)
    if cls is td.MixtureSameFamily:
        return [d.component_distribution]
    if cls is pd.MaskedMixture:
        return [d.component0, d.component1]
    wrappers = (td.Independent, ExpandedDistribution, pd.MaskedDistribution, td.TransformedDistribution)
    return [d.base_dist] if cls in (*wrappers, pd.FoldedDistribution, pd.ZeroInflatedDistribution) else []


def _measure(d: Any) -> _Measure | None:
    cls = library_class(d)
    if isinstance(d, pd.BetaBinomial) and (d.approx_log_prob_tol or pd.Binomial.approx_sample_thresh < math.inf):
        return None
    if cls in _FAMILIES:
        return _FAMILIES[cls]
    measures = {_measure(part) for part in parts(d)}
    if len(measures) != 1 or (cls is pd.MaskedDistribution and mask_of(d) is not True):
        return None
    measure = measures.pop()
    if cls is td.TransformedDistribution:
        return _transformed_measure(d, measure)
    if cls is pd.ZeroInflatedDistribution:
        return measure if measure is _Measure.COUNTING else None
    if cls in (pd.FoldedDistribution, pd.MaskedMixture):
        return measure if measure in (_Measure.COUNTING, _Measure.LEBESGUE) else None
    return measure


def _transformed_measure(d: td.TransformedDistribution, measure: _Measure | None) -> _Measure | None:
    # Rounding takes a count off its grid, and a periodic density does not say which turn its draws were moved to.
    if measure not in (_Measure.LEBESGUE, _Measure.SURFACE):
        return None
    region = innermost(support(d.base_dist))
    for step in bare_steps(d.transforms):
        if type(step.inv if type(step) is InverseTransform else step) not in TRANSFORMS:
            return None
        if not _is_within_domain(region, measure, step):
            return None
        region = innermost(image(region, step))
        is_open = region.event_dim == 0 or region is pd.constraints.ordered_vector
        measure = _Measure.LEBESGUE if is_open else _Measure.SURFACE
    return measure


def _is_within_domain(region: Constraint, measure: _Measure | None, step: Transform) -> bool:
    domain = innermost(step.domain)
    if domain.event_dim or measure is _Measure.SURFACE:
        return domain is region
    for sign, end, limit in zip((1, -1), bounds(region), bounds(domain)):
        if limit is not None and (end is None or isinstance(end, Tensor) or sign * end < sign * limit):
            return False
    return domain is constraints.real or bounds(domain) != (None, None)
