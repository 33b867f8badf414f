"""The distribution functions behind one-step predictions, against SciPy's."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

from torch_smc2.distributions.cumulative import incomplete_beta, marginal_cdf
from torch_smc2.model.environment import unvalidated

POINTS = np.array([-30, -1, 0, 0.3, 1, 2.5, 7, 40])
PAIR = torch.tensor([1.0, 3.0])
CUTS = np.array([-np.inf, 1, 3, np.inf])
CASES = [
    (dist.Normal(1.0, 2.0), stats.norm(1, 2).cdf),
    (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2).cdf),
    (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2).cdf),
    (dist.Logistic(1.0, 2.0), stats.logistic(1, 2).cdf),
    (dist.LogNormal(0.0, 2.0), stats.lognorm(2).cdf),
    (dist.Gamma(2.0, 0.5), stats.gamma(2, scale=2).cdf),
    (dist.HalfNormal(2.0), stats.halfnorm(scale=2).cdf),
    (dist.Beta(2.0, 5.0), stats.beta(2, 5).cdf),
    (dist.Bernoulli(0.3), stats.bernoulli(0.3).cdf),
    (dist.Categorical(PAIR), stats.bernoulli(0.75).cdf),
    (
        dist.OrderedLogistic(torch.tensor(0.5), PAIR),
        lambda x: special.expit(CUTS[np.clip(x + 1, 0, 3).astype(int)] - 0.5),
    ),
    (dist.Poisson(2.0), stats.poisson(2).cdf),
    (dist.Poisson(0.0), lambda x: x >= 0),
    (dist.Binomial(7, 0.3), stats.binom(7, 0.3).cdf),
    (dist.NegativeBinomial(4.0, 0.3), stats.nbinom(4, 0.7).cdf),
    (dist.GammaPoisson(4.0, 0.5), stats.nbinom(4, 1 / 3).cdf),
    (
        dist.ZeroInflatedPoisson(torch.tensor(2.0), gate=torch.tensor(0.2)),
        lambda x: 0.2 * (x >= 0) + 0.8 * stats.poisson(2).cdf(x),
    ),
    (
        dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(2.0, -3.0)),
        lambda x: stats.expon.sf((2 - x) / 3),
    ),
    (
        dist.MixtureSameFamily(dist.Categorical(PAIR), dist.Normal(PAIR, 1.0)),
        lambda x: (stats.norm.cdf(x - 1) + 3 * stats.norm.cdf(x - 3)) / 4,
    ),
]


@pytest.mark.parametrize(("family", "cdf"), CASES, ids=[type(family).__name__ for family, _ in CASES])
def test_a_distribution_function(family, cdf):
    with unvalidated():
        np.testing.assert_allclose(marginal_cdf(family, torch.tensor(POINTS)), cdf(POINTS), rtol=1e-5, atol=1e-7)


def test_the_incomplete_beta_function_over_many_scales():
    a, b, level = np.meshgrid([0.1, 1, 30, 2000], [0.5, 4, 1e5], [1e-4, 0.01, 0.5, 0.99])
    x = special.betaincinv(a, b, level)
    np.testing.assert_allclose(incomplete_beta(*map(torch.tensor, (a, b, x))), level, rtol=1e-4)
