import math

import pyro.distributions as pd
import pyro.distributions.transforms as pt
import pytest
import torch
from torch import distributions as td
from torch import tensor as t

from tests.distributions.cases import BY_NAME, EDGES
from tests.distributions.catalogue import mixture, transformed
from tests.graph.harness import trace
from torch_smc2.distributions import degenerate, draw, is_library_density, log_density


def pair(s):
    return torch.stack([torch.ones_like(s), s], -1)


def factor(s):
    return pair(s).diag_embed() + torch.ones(2, 2, dtype=s.dtype).tril(-1)


def standard(s):
    return pd.Normal(0 * pair(s), 1.0).to_event(1)


# Each has no noise in some component where its argument is zero, and is sound where it is one.
FAMILIES = {
    **{
        cls.__name__: lambda s, cls=cls: cls(0.7, s)
        for cls in (pd.Normal, pd.Laplace, pd.Cauchy, pd.LogNormal, pd.Gumbel, pd.Logistic, pd.SoftLaplace)
    },
    **{
        f"{cls.__name__}:first": lambda s, cls=cls: cls(s, 2.0)
        for cls in (pd.Gamma, pd.InverseGamma, pd.Beta, pd.Kumaraswamy, pd.Pareto, pd.Weibull, pd.FisherSnedecor)
    },
    **{f"{cls.__name__}:second": lambda s, cls=cls: cls(2.0, s) for cls in (pd.Beta, pd.Kumaraswamy, pd.Weibull)},
    **{
        f"{cls.__name__}:infinite": lambda s, cls=cls: cls(2.0, 1 / s)
        for cls in (pd.Gamma, pd.InverseGamma, pd.Beta, pd.Kumaraswamy, pd.Pareto, pd.Weibull, pd.VonMises)
    },
    **{cls.__name__: cls for cls in (pd.HalfNormal, pd.HalfCauchy, pd.Chi2)},
    "Exponential": lambda s: pd.Exponential(1 / s),
    "StudentT": lambda s: pd.StudentT(3.0, 0.7, s),
    "SkewLogistic": lambda s: pd.SkewLogistic(0.7, s, 2.0),
    "AsymmetricLaplace": lambda s: pd.AsymmetricLaplace(0.7, s, 2.0),
    "SoftAsymmetricLaplace": lambda s: pd.SoftAsymmetricLaplace(0.7, s),
    "AffineBeta": lambda s: pd.AffineBeta(2.0, 2.0, 0.7, s),
    "Uniform": lambda s: pd.Uniform(0.5, 0.5 + s),
    "RelaxedBernoulli": lambda s: pd.RelaxedBernoulli(1 / s, 0.3 + 0 * s),
    "Dirichlet": lambda s: pd.Dirichlet(pair(s)),
    "LogisticNormal": lambda s: pd.LogisticNormal(0.0, pair(s)),
    "LKJCholesky": lambda s: pd.LKJCholesky(3, s),
    "LKJ": lambda s: pd.LKJ(3, s),
    "MultivariateNormal": lambda s: pd.MultivariateNormal(pair(s), scale_tril=factor(s)),
    "MultivariateStudentT": lambda s: pd.MultivariateStudentT(3.0, pair(s), factor(s)),
    "LowRankMultivariateNormal": lambda s: pd.LowRankMultivariateNormal(pair(s), torch.ones(2, 1), pair(s)),
    "Wishart": lambda s: pd.Wishart(4 + 0 * s, scale_tril=factor(s)),
    "MixtureOfDiagNormals": lambda s: pd.MixtureOfDiagNormals(
        factor(s), factor(s).mT.exp() * pair(s)[..., None], pair(s)
    ),
    "Independent": lambda s: pd.Normal(0.7, pair(s)).to_event(1),
    "Folded": lambda s: pd.FoldedDistribution(pd.Normal(0.7, s)),
    "Affine": lambda s: transformed(standard(s), td.AffineTransform(0.7, pair(s)), pt.OrderedTransform()),
    "Affine:wrapped": lambda s: transformed(standard(s), td.IndependentTransform(td.AffineTransform(0.7, pair(s)), 1)),
    "Power": lambda s: transformed(pd.Gamma(2.0, 2.0), td.PowerTransform(s)),
    "Mixture": lambda s: mixture(pd.Normal(0.7, pair(s))),
    "Mixture:gammas": lambda s: mixture(pd.Gamma(pair(s), 1.0)),
    "Mixture:weight": lambda s: pd.MixtureSameFamily(pd.Categorical(pair(1 - s)), pd.Normal(pair(s), t([1.0, 0.0]))),
    "MaskedMixture": lambda s: pd.MaskedMixture(s > 0, pd.Normal(0.7, 0.0), pd.Normal(0.7, 1.0)),
}
if hasattr(pd, "GeneralizedPareto"):
    FAMILIES["GeneralizedPareto"] = lambda s: pd.GeneralizedPareto(0.7, s, 0.3)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_of_a_draw_is_finite_only_where_there_is_noise(name):
    d = FAMILIES[name](t([[1.0], [0.0], [1.0]]))
    assert is_library_density(d)
    assert degenerate(d).expand(d.batch_shape).tolist() == [[False], [True], [False]]
    finite = log_density(d, draw(d, (3, 200))).isfinite()
    assert finite[[0, 2]].all()
    assert not finite[1].any()


@pytest.mark.parametrize("name", ["Gamma:infinite", "Uniform", "MultivariateNormal", "Affine", "Mixture:gammas"])
def test_it_traces(name):
    def function(s):
        d = FAMILIES[name](s)
        return degenerate(d), log_density(d, draw(d, ())).isfinite()

    assert trace(function, t(1.0))(t([1.0, 0.0] * 20)).tolist() == [[0, 1], [1, 0]] * 20


def test_what_is_not_degenerate():
    sound = [pd.VonMises(0.0, 0.0), pd.StudentT(math.inf), *(BY_NAME[name].make(given) for name, given, *_ in EDGES)]
    assert not any(degenerate(d) for d in sound)


def test_points_numbers_and_own_classes():
    class Own(pd.TorchDistribution):
        def __init__(self, scale):
            super().__init__(torch.Size((5, 7)), scale.shape[-1:])
            self.scale = scale

    line, gate = pd.Normal(0.0, 1.0), t([0.5, 1.0])
    flat = transformed(line, td.AffineTransform(1.0, 0.0))
    assert degenerate(flat)
    assert not log_density(flat, draw(flat, ())).isfinite()
    assert degenerate(transformed(standard(t(1.0)), pt.LowerCholeskyAffine(torch.zeros(2), factor(t(0.0)))))
    assert degenerate(pd.Delta(torch.zeros(4, 2)).to_event(1).expand((3, 4))).all()
    assert degenerate(pd.ZeroInflatedDistribution(pd.Normal(1.0, 0.0), gate=gate)).tolist() == [True, False]
    assert degenerate(Own(t([1.0, 0.0, 1.0]))).expand(5, 7).all()
