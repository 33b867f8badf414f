"""An example of every distribution that torch and Pyro export, and of ways to combine and extend them.

A name is that of the outermost class, with a variant after a colon. Build the examples with float64 as the default.
"""

import math

import pyro.distributions as pd
import pyro.distributions.transforms as pt
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import distributions as td
from torch import tensor as t
from torch.distributions import constraints

from torch_smc2.distributions import EulerMultinomial


def transformed(base, *transforms):
    return pd.TransformedDistribution(base, list(transforms))


def mixture(components, weights=(0.3, 0.7)):
    return pd.MixtureSameFamily(pd.Categorical(t(weights)), components)


def normals(size=2):
    return pd.Normal(torch.linspace(0.3, -0.2, size), 0.7).to_event(1)


def tril():
    return t([[1.2, 0.0], [-0.5, 0.7]])


def hmm(cls, *first, **options):
    noise = normals(1)
    return cls(*first, noise, t([[0.5]]), noise, t([[1.0]]), noise, duration=2, **options)


def joint_normal(size):
    return pd.MultivariateNormal(torch.zeros(size), torch.eye(size))


def own(sample, log_prob, support=constraints.real, event_shape=()):
    """A user's class. `sample` takes the whole shape."""

    class Own(pd.TorchDistribution):
        arg_constraints = {}

        def sample(self, sample_shape=()):
            return sample((*sample_shape, *event_shape))

        def log_prob(self, value):
            return log_prob(value)

    Own.support = support
    return Own(event_shape=torch.Size(event_shape))


def copy_of(d, support=None):
    """`d` as a class that the library knows nothing about."""
    event_dim = len(d.event_shape)
    return own(lambda shape: d.sample(shape[: len(shape) - event_dim]), d.log_prob, support or d.support, d.event_shape)


class Standard(pd.Normal):
    def __init__(self):
        super().__init__(0.0, 1.0)


class Sinh(td.Transform):
    """It does not say that it is bijective."""

    domain = codomain = constraints.real

    def _call(self, x):
        return x.sinh()

    def _inverse(self, y):
        return y.asinh()

    def log_abs_det_jacobian(self, x, y):
        return x.cosh().log()


class Reflected(pd.Normal):
    def sample(self, sample_shape=()):
        return super().sample(sample_shape).abs()


def half_normal(support):
    return own(lambda shape: torch.randn(shape).abs(), lambda x: td.Normal(0.0, 1.0).log_prob(x) + math.log(2), support)


# fmt: off
# Sound priors whose densities the library vouches for.
KNOWN = {
    "AffineBeta": lambda: pd.AffineBeta(2.0, 3.0, -1.0, 4.0),
    "AsymmetricLaplace": lambda: pd.AsymmetricLaplace(1.0, 2.0, 0.5),
    "AVFMultivariateNormal": lambda: pd.AVFMultivariateNormal(t([1.0, 2]), tril(), torch.zeros(2, 1, 2)),
    "Beta": lambda: pd.Beta(0.8, 3.0),
    "Cauchy": lambda: pd.Cauchy(1.0, 2.0),
    "Chi2": lambda: pd.Chi2(3.0),
    "ContinuousBernoulli": lambda: pd.ContinuousBernoulli(0.2),
    "Dirichlet": lambda: pd.Dirichlet(t([1.0, 2, 3])),
    "ExpandedDistribution": lambda: ExpandedDistribution(pd.Logistic(1.0, 2.0), (2,)),
    "Exponential": lambda: pd.Exponential(2.0),
    "FisherSnedecor": lambda: pd.FisherSnedecor(3.0, 5.0),
    "FoldedDistribution": lambda: pd.FoldedDistribution(pd.StudentT(3.0, 1.0, 2.0)),
    "FoldedDistribution:bounded": lambda: pd.FoldedDistribution(pd.AffineBeta(2.0, 3.0, -1.0, 4.0)),
    "FoldedDistribution:one-sided": lambda: pd.FoldedDistribution(pd.Exponential(2.0)),
    "Gamma": lambda: pd.Gamma(0.7, 2.0),
    "GeneralizedPareto": lambda: pd.GeneralizedPareto(1.0, 2.0, 0.3),
    "GeneralizedPareto:mixed": lambda: pd.GeneralizedPareto(1.0, 2.0, t([-0.4, 0.0])),
    "Gumbel": lambda: pd.Gumbel(1.0, 2.0),
    "HalfCauchy": lambda: pd.HalfCauchy(2.0),
    "HalfNormal": lambda: pd.HalfNormal(2.0),
    "Independent": lambda: pd.VonMises(t([0.0, 3]), 2.0).to_event(1),
    "InverseGamma": lambda: pd.InverseGamma(3.0, 2.0),
    "Kumaraswamy": lambda: pd.Kumaraswamy(2.0, 3.0),
    "LKJ": lambda: pd.LKJ(3, 2.0),
    "LKJCholesky": lambda: pd.LKJCholesky(3, 1.5),
    "LKJCorrCholesky": lambda: pd.LKJCorrCholesky(2, t(0.8)),
    "Laplace": lambda: pd.Laplace(1.0, 2.0),
    "LogNormal": lambda: pd.LogNormal(1.0, 2.0),
    "Logistic": lambda: pd.Logistic(1.0, 2.0),
    "LogisticNormal": lambda: pd.LogisticNormal(t([0.5, -1]), 0.7),
    "LowRankMultivariateNormal": lambda: pd.LowRankMultivariateNormal(t([1.0, 2]), t([[1.0], [-0.5]]), t([0.5, 1])),
    "MaskedDistribution": lambda: pd.VonMises(1.0, 2.0).mask(True),
    "MaskedMixture": lambda: pd.MaskedMixture(t([True, False]), pd.Normal(0.0, 1.0), pd.Logistic(3.0, 1.0)),
    "MixtureOfDiagNormals": lambda: pd.MixtureOfDiagNormals(tril(), tril().exp(), t([0.0, 1])),
    "MixtureSameFamily": lambda: mixture(pd.Normal(t([-2.0, 2]), 1.0)),
    "MixtureSameFamily:disjoint": lambda: mixture(pd.Uniform(t([0.0, 2]), t([1.0, 4]))),
    "MixtureSameFamily:angles": lambda: mixture(pd.VonMises(t([3.0, 7]), 4.0)),
    "MixtureSameFamily:half-lines": lambda: mixture(transformed(pd.Gamma(t([2.0, 3]), 1.0),
                                                                td.AffineTransform(t([1.0, 0]), t([1.0, -1])))),
    "MultivariateNormal": lambda: pd.MultivariateNormal(t([1.0, 2]), scale_tril=tril()),
    "MultivariateStudentT": lambda: pd.MultivariateStudentT(5.0, t([1.0, 2]), tril()),
    "NanMaskedMultivariateNormal": lambda: pd.NanMaskedMultivariateNormal(t([1.0, 2]), scale_tril=tril()),
    "NanMaskedNormal": lambda: pd.NanMaskedNormal(1.0, 2.0),
    "Normal": lambda: pd.Normal(1.0, 2.0),
    "Normal:own constructor": Standard,
    "OMTMultivariateNormal": lambda: pd.OMTMultivariateNormal(t([1.0, 2]), tril()),
    "Pareto": lambda: pd.Pareto(2.0, 1.5),
    "RelaxedBernoulli": lambda: pd.RelaxedBernoulli(t(1.5), 0.3),
    "RelaxedOneHotCategorical": lambda: pd.RelaxedOneHotCategorical(t(2.0), t([0.2, 0.3, 0.5])),
    "SkewLogistic": lambda: pd.SkewLogistic(1.0, 2.0, 3.0),
    "SoftAsymmetricLaplace": lambda: pd.SoftAsymmetricLaplace(1.0, 2.0, 0.7, 0.5),
    "SoftLaplace": lambda: pd.SoftLaplace(1.0, 2.0),
    "StudentT": lambda: pd.StudentT(3.0, 1.0, 2.0),
    "TransformedDistribution": lambda: transformed(pd.Beta(2.0, 3.0), td.AffineTransform(1.0, -2.0)),
    "TransformedDistribution:ordered": lambda: transformed(normals(), pt.OrderedTransform(), td.ExpTransform()),
    "TransformedDistribution:longer": lambda: transformed(normals(), td.StickBreakingTransform()),
    "TransformedDistribution:shorter": lambda: transformed(pd.Dirichlet(t([2.0, 3])), td.StickBreakingTransform().inv),
    "TransformedDistribution:log": lambda: transformed(pd.Gamma(2.0, 3.0), td.ExpTransform().inv),
    "Uniform": lambda: pd.Uniform(-1.0, 3.0),
    "VonMises": lambda: pd.VonMises(0.0, 2.0),
    "VonMises:straddling": lambda: pd.VonMises(3.0, 30.0),
    "VonMises:far": lambda: pd.VonMises(-100.0, 0.1),
    "Weibull": lambda: pd.Weibull(2.0, 1.5),
    "Wishart": lambda: pd.Wishart(t(5.0), scale_tril=tril()),
}

# Sound priors that pass the numerical test.
TESTED = {
    "GaussianHMM": lambda: hmm(pd.GaussianHMM),
    "IndependentHMM": lambda: pd.IndependentHMM(hmm(pd.GaussianHMM).expand((1,))),
    "Independent:nothing masked": lambda: pd.Normal(0.0, 1.0).mask(t([True, True])).to_event(1),
    "MixtureOfDiagNormalsSharedCovariance": lambda: pd.MixtureOfDiagNormalsSharedCovariance(
        tril(), t([0.5, 1]), t([0.0, 1])),
    "SineBivariateVonMises": lambda: pd.SineBivariateVonMises(3.0, -7.0, 2.0, 3.0, 1.5),
    "SineSkewed": lambda: pd.SineSkewed(pd.VonMises(t([3.0]), 1.0).to_event(1), t([0.7])),
    "SineSkewed:uniform": lambda: pd.SineSkewed(pd.Uniform(t([-math.pi]), math.pi).to_event(1), t([0.7])),
    "Stable": lambda: pd.Stable(1.5, 0.5),
    "StableWithLogProb": lambda: pd.StableWithLogProb(1.8, -0.3, 2.0, 1.0),
    "TransformedDistribution:hours": lambda: transformed(pd.VonMises(3.0, 2.0), td.AffineTransform(12.0, 12 / math.pi)),
    "TransformedDistribution:shares": lambda: transformed(pd.Dirichlet(t([2.0, 3])), td.AffineTransform(0.0, 100.0)),
    "TransformedDistribution:cutpoints": lambda: transformed(pd.Dirichlet(t([2.0, 3])),
                                                             pt.SimplexToOrderedTransform(t(1.5))),
    "TransformedDistribution:square of a positive": lambda: transformed(pd.Normal(10.0, 1.0), td.PowerTransform(2.0)),
    "TransformedDistribution:own": lambda: transformed(pd.Normal(1.0, 1.0), Sinh()),
    "Own:half-normal": lambda: half_normal(constraints.positive),
    "Own:infinite end": lambda: half_normal(constraints.interval(t(0.0), t(math.inf))),
    "Own:wider support": lambda: copy_of(pd.HalfNormal(1.0), constraints.real),
    "Own:angle": lambda: copy_of(pd.VonMises(3.0, 2.0), constraints.interval(-math.pi, math.pi)),
}

COUNTS = {
    "Bernoulli": lambda: pd.Bernoulli(0.3),
    "BetaBinomial": lambda: pd.BetaBinomial(2.0, 3.0, 5),
    "Binomial": lambda: pd.Binomial(5, 0.3),
    "Categorical": lambda: pd.Categorical(t([0.2, 0, 0.8])),
    "EulerMultinomial": lambda: EulerMultinomial(3, [0.5, 0.0, 0.2], 1.5),
    "ExtendedBetaBinomial": lambda: pd.ExtendedBetaBinomial(2.0, 3.0, 5),
    "ExtendedBinomial": lambda: pd.ExtendedBinomial(5, 0.3),
    "FoldedDistribution:counts": lambda: pd.FoldedDistribution(pd.Poisson(1.0)),
    "GammaPoisson": lambda: pd.GammaPoisson(2.0, 1.5),
    "Geometric": lambda: pd.Geometric(0.4),
    "Geometric:logits": lambda: td.Geometric(logits=0.5),
    "MaskedMixture:counts": lambda: pd.MaskedMixture(t(True), pd.Poisson(1.0), pd.Bernoulli(0.3)),
    "Multinomial": lambda: pd.Multinomial(3, t([0.2, 0, 0.4, 0.1, 0.3])),
    "NegativeBinomial": lambda: pd.NegativeBinomial(2.5, 0.4),
    "OneHotCategorical": lambda: pd.OneHotCategorical(t([0.2, 0, 0.8])),
    "OneHotCategoricalStraightThrough": lambda: pd.OneHotCategoricalStraightThrough(t([0.2, 0, 0.8])),
    "OrderedLogistic": lambda: pd.OrderedLogistic(t(0.3), t([-1.0, 1])),
    "Poisson": lambda: pd.Poisson(2.0),
    "ZeroInflatedDistribution:counts": lambda: pd.ZeroInflatedDistribution(pd.Binomial(3, 0.4), gate=t(0.3)),
    "ZeroInflatedNegativeBinomial": lambda: pd.ZeroInflatedNegativeBinomial(2.5, probs=t(0.4), gate=t(0.3)),
    "ZeroInflatedPoisson": lambda: pd.ZeroInflatedPoisson(t(2.0), gate=t(0.3)),
}

# Priors that are refused, with words from the reason. The library vouches for none of their densities.
REFUSED = {
    "CoalescentTimes": (lambda: pd.CoalescentTimes(t([0.0, 0, 1])), "support"),
    "CoalescentTimesWithRate": (lambda: pd.CoalescentTimesWithRate(t([0.0, 0, 1]), torch.ones(3)), "support"),
    "Delta": (lambda: pd.Delta(t([1.0, 2])).to_event(1), "no spread"),
    "DirichletMultinomial": (lambda: pd.DirichletMultinomial(t([1.0, 2]), 3), "discrete"),
    "DiscreteHMM": (lambda: pd.DiscreteHMM(torch.zeros(2), tril(), pd.Bernoulli(t([0.2, 0.7])), duration=2),
                    "discrete"),
    "Empirical": (lambda: pd.Empirical(t([0.5, 1.5]), torch.zeros(2)), "discrete"),
    "FoldedDistribution:angle": (lambda: pd.FoldedDistribution(pd.VonMises(0.0, 2.0)), "die away"),
    "GammaGaussianHMM": (lambda: pd.GammaGaussianHMM(
        pd.Gamma(2.0, 2.0), joint_normal(1), t([[0.5]]), joint_normal(1), t([[1.0]]), joint_normal(1), duration=2),
        "needs `sample`"),
    "GaussianMRF": (lambda: pd.GaussianMRF(joint_normal(1), joint_normal(2), joint_normal(2)), "needs `sample`"),
    "GaussianScaleMixture": (lambda: pd.GaussianScaleMixture(torch.ones(2), torch.zeros(2), t([1.0, 2])), "support"),
    "GroupedNormalNormal": (lambda: pd.GroupedNormalNormal(torch.zeros(1), t(1.0), t(1.0), t([0, 0])),
                            "needs `sample`"),
    "ImproperUniform": (lambda: pd.ImproperUniform(constraints.positive, (), ()).expand((2,)).to_event(1), "improper"),
    "Independent:masked": (lambda: pd.Normal(0.0, 1.0).mask(t([True, False])).to_event(1), "masked"),
    "LinearHMM": (lambda: hmm(pd.LinearHMM), "needs `sample`"),
    "LogNormalNegativeBinomial": (lambda: pd.LogNormalNegativeBinomial(t(2.0), t(0.0), t(0.5)), "discrete"),
    "MaskedDistribution:flat": (lambda: pd.Normal(0.0, 1.0).mask(False), "masked"),
    "MaskedMixture:angles": (lambda: pd.MaskedMixture(t(True), pd.Normal(0.0, 1.0), pd.VonMises(0.0, 2.0)), "die away"),
    "MaskedMixture:half counts": (lambda: pd.MaskedMixture(t(True), pd.Normal(0.0, 1.0), pd.Poisson(2.0)), "discrete"),
    "MixtureSameFamily:points": (lambda: mixture(pd.Delta(t([0.0, 1]))), "no spread"),
    "MixtureSameFamily:scaled angles": (lambda: mixture(
        transformed(pd.VonMises(t([0.0, 1]), 2.0), td.AffineTransform(0.0, 2.0))), "die away"),
    "OneOneMatching": (lambda: pd.OneOneMatching(torch.zeros(2, 2)), "discrete|support"),
    "OneTwoMatching": (lambda: pd.OneTwoMatching(torch.zeros(4, 2)), "discrete|support"),
    "ProjectedNormal": (lambda: pd.ProjectedNormal(t([1.0, 2])), "sphere"),
    "Rejector": (lambda: pd.Rejector(pd.Normal(0.0, 1.0), lambda x: (x > 0).log(), math.log(0.5)), "support"),
    "RelaxedBernoulliStraightThrough": (lambda: pd.RelaxedBernoulliStraightThrough(t(1.0), 0.3), "discrete"),
    "RelaxedOneHotCategoricalStraightThrough": (
        lambda: pd.RelaxedOneHotCategoricalStraightThrough(t(1.0), t([0.3, 0.7])), "discrete"),
    "SineSkewed:not circular": (lambda: pd.SineSkewed(pd.Normal(t([0.0]), 4.0).to_event(1), t([0.5])), "density"),
    "SpanningTree": (lambda: pd.SpanningTree(torch.zeros(3)), "discrete"),
    "Stable:other coordinates": (lambda: pd.Stable(1.5, 0.0, coords="S"), "S0"),
    "Stable:near Cauchy": (lambda: pd.Stable(1.02, 0.5), "rough"),
    "TransformedDistribution:abs": (lambda: transformed(pd.Normal(1.0, 1.0), td.AbsTransform()), "Folded"),
    "TransformedDistribution:softmax": (lambda: transformed(normals(), td.SoftmaxTransform()), "no Jacobian"),
    "TransformedDistribution:counts": (lambda: transformed(pd.Poisson(2.0), td.AffineTransform(0.0, 0.1)), "discrete"),
    "TransformedDistribution:square": (lambda: transformed(pd.Normal(0.0, 1.0), td.PowerTransform(2.0)), "one-to-one"),
    "TransformedDistribution:elu": (lambda: transformed(pd.Normal(0.0, 1.0), pt.ELUTransform()), "not the density"),
    "TransformedDistribution:no inverse": (lambda: transformed(normals(), pt.Planar(2).with_cache(1)), "inverse"),
    "TruncatedPolyaGamma": (lambda: pd.TruncatedPolyaGamma(t(1.0)), "approximates"),
    "Unit": (lambda: pd.Unit(0.0), "factor"),
    "VonMises3D": (lambda: pd.VonMises3D(t([1.0, 2, 3])), "sphere"),
    "ZeroInflatedDistribution": (lambda: pd.ZeroInflatedDistribution(pd.Gamma(2.0, 2.0), gate=t(0.3)), "point mass"),
    "Normal:own sampler": (lambda: Reflected(0.0, 1.0), "not the density"),
    "Own:half-normal on the line": (lambda: half_normal(constraints.real), "not the density"),
    "Own:angle on the line": (lambda: copy_of(pd.VonMises(0.0, 200.0)), "die away"),
    "Own:narrower support": (lambda: copy_of(pd.Normal(1.0, 1.0), constraints.positive), "outside"),
    "Own:narrower interval": (lambda: copy_of(pd.Uniform(0.0, 1.2), constraints.unit_interval), "outside"),
    "Own:flat": (lambda: own(torch.randn, torch.zeros_like), "die away"),
    "Own:unnormalised": (lambda: own(torch.randn, lambda x: -x * x / 2), "not the density"),
    "Own:wrong scale": (lambda: own(torch.randn, td.Normal(0.0, 2.0).log_prob), "not the density"),
    "Own:clamped": (lambda: own(lambda shape: torch.randn(shape).clamp(min=0), td.Normal(0.0, 1.0).log_prob,
                                constraints.positive), "point mass"),
    "Own:constant": (lambda: copy_of(pd.Delta(t(1.0))), "point mass"),
    "Own:counts": (lambda: copy_of(pd.Poisson(3.0), constraints.positive), "point mass"),
    "Own:direction": (lambda: copy_of(pd.ProjectedNormal(t([1.0, 2])), constraints.real_vector), "density"),
}
# fmt: on
ABSTRACT = {"Distribution", "ExponentialFamily", "TorchDistribution"}

if not hasattr(td, "GeneralizedPareto"):  # it is new in torch 2.8
    KNOWN = {name: build for name, build in KNOWN.items() if not name.startswith("GeneralizedPareto")}
