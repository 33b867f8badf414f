"""Distributions with their exact twins, for the tests of every engine that evaluates or draws them."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pyro.distributions as pd
import torch
from scipy import special, stats
from torch import distributions as td

from torch_smc2.distributions import EulerMultinomial

DTYPES = [torch.float32, torch.float64]

# Ranges of arguments: (kind, low, high). Sizes and counts are spread evenly in the log, chances in the log-odds.
REAL, SIZE, SHAPE = ("real", -100, 100), ("size", 1e-6, 1e6), ("size", 1e-2, 1e7)
MEAN, COUNT, CHANCE, LOGIT = ("size", 1e-6, 1e7), ("count", 1, 1e7), ("chance", -15, 15), ("real", -30, 30)


@dataclass(frozen=True)
class Case:
    """A scalar distribution. `build` takes tensors, `scipy` floats, and `exact` a value and arguments from mpmath."""

    name: str
    build: Callable
    scipy: Callable
    exact: Callable
    ranges: tuple
    examples: tuple  # tuples of arguments; the first is unremarkable
    invalid: tuple
    outside: tuple = ()  # values outside the support of the first example
    discrete: bool = False

    def __str__(self):
        return self.name

    def make(self, arguments, dtype=torch.float64):
        return self.build(*(torch.as_tensor(argument, dtype=dtype) for argument in arguments))

    def scipy_log_density(self, arguments, value):
        twin = self.scipy(*arguments)
        return twin.logpmf(value) if self.discrete else twin.logpdf(value)


def from_unit(bounds, u):
    """The argument that lies a fraction `u` along a range."""
    kind, low, high = bounds
    if kind in ("size", "count"):
        value = low * (high / low) ** u
        return float(round(value)) if kind == "count" else value
    value = low + (high - low) * u
    return float(special.expit(value)) if kind == "chance" else value


def _normal(x, loc, scale):
    return -(((x - loc) / scale) ** 2) / 2 - mp.log(scale * mp.sqrt(2 * mp.pi))


def _cauchy(x, loc, scale):
    return -mp.log(mp.pi * scale * (1 + ((x - loc) / scale) ** 2))


def _student(x, df, loc, scale):
    constant = mp.loggamma((df + 1) / 2) - mp.loggamma(df / 2) - mp.log(scale * mp.sqrt(df * mp.pi))
    return constant - (df + 1) / 2 * mp.log1p(((x - loc) / scale) ** 2 / df)


def _gamma(x, a, rate):
    return a * mp.log(rate) + (a - 1) * mp.log(x) - rate * x - mp.loggamma(a)


def _beta(x, a, b):
    return (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) + mp.loggamma(a + b) - mp.loggamma(a) - mp.loggamma(b)


def _poisson(k, rate):
    return k * mp.log(rate) - rate - mp.loggamma(k + 1)


def _binomial(k, n, p):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1) + k * mp.log(p) + (n - k) * mp.log1p(-p)


def _negative_binomial(k, r, p):
    return mp.loggamma(k + r) - mp.loggamma(r) - mp.loggamma(k + 1) + k * mp.log(p) + r * mp.log1p(-p)


def _sigmoid(x):
    return 1 / (1 + mp.exp(-x))


def _inflate(k, gate, log_base):
    return mp.log(gate + (1 - gate) * mp.exp(log_base)) if k == 0 else mp.log1p(-gate) + log_base


def _inflated_twin(gate, base):
    return SimpleNamespace(
        logpmf=lambda k: np.log(gate * (k == 0) + (1 - gate) * base.pmf(k)),
        cdf=lambda k: gate * (k >= 0) + (1 - gate) * base.cdf(k),
        mean=base.mean,
        std=base.std,
    )


_NOT_COUNTS = (-1, 2.5, -0.5, np.inf)

# fmt: off
CASES = [
    Case("Normal", pd.Normal, stats.norm, _normal, (REAL, SIZE), ((1, 2),), (0, -1)),
    Case("Laplace", pd.Laplace, stats.laplace, lambda x, m, s: -abs(x - m) / s - mp.log(2 * s),
         (REAL, SIZE), ((1, 2),), (0, -1)),
    Case("Cauchy", pd.Cauchy, stats.cauchy, _cauchy, (REAL, SIZE), ((1, 2),), (0, -1)),
    Case("StudentT", pd.StudentT, stats.t, _student, (SHAPE, REAL, SIZE), ((4, 1, 2), (0.5, 0, 1), (1e7, 0, 1)),
         (-3, 0, 1)),
    Case("LogNormal", pd.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)),
         lambda x, m, s: _normal(mp.log(x), m, s) - mp.log(x),
         (("real", -10, 10), ("size", 1e-2, 5)), ((1, 0.5),), (0, -1), (-1, 0)),
    Case("HalfNormal", pd.HalfNormal, lambda s: stats.halfnorm(0, s), lambda x, s: _normal(x, 0, s) + mp.log(2),
         (SIZE,), ((2,),), (-1,), (-1,)),
    Case("HalfCauchy", pd.HalfCauchy, lambda s: stats.halfcauchy(0, s), lambda x, s: _cauchy(x, 0, s) + mp.log(2),
         (SIZE,), ((2,),), (-1,), (-1,)),
    Case("Exponential", pd.Exponential, lambda r: stats.expon(0, 1 / r), lambda x, r: mp.log(r) - r * x,
         (SIZE,), ((2,),), (-1,), (-1, np.inf)),
    Case("Gamma", pd.Gamma, lambda a, r: stats.gamma(a, scale=1 / r), _gamma,
         (SHAPE, SIZE), ((2.5, 3), (0.2, 1), (1e6, 10)), (-0.5, 1), (-1, 0, np.inf)),
    Case("Beta", pd.Beta, stats.beta, _beta, (SHAPE, SHAPE), ((2.5, 3), (0.2, 0.6), (1e5, 1e6)), (-0.5, 1),
         (-1, 0, 1, 1.5)),
    Case("Uniform", lambda low, width: pd.Uniform(low, low + width), stats.uniform, lambda x, low, w: -mp.log(w),
         (("real", -1, 1), ("size", 1, 1e6)), ((1, 2),), (0, -1), (0.5, 3.5)),
    Case("ScaledBeta", lambda a, b: pd.TransformedDistribution(pd.Beta(a, b), [td.AffineTransform(0.0, -4.0)]),
         lambda a, b: stats.beta(b, a, -4, 4), lambda x, a, b: _beta(-x / 4, a, b) - mp.log(4),
         (SHAPE, SHAPE), ((2.5, 3),), (-1, 1), (-5, 1)),
    Case("InverseGamma", pd.InverseGamma, lambda a, r: stats.invgamma(a, scale=r),
         lambda x, a, r: _gamma(1 / x, a, r) - 2 * mp.log(x),
         (("size", 0.5, 1e3), ("size", 1e-3, 1e3)), ((3, 2),), (-1, 1), (-1, 0)),
    Case("Bernoulli", pd.Bernoulli, stats.bernoulli, lambda k, p: _binomial(k, 1, p),
         (CHANCE,), ((0.3,),), (1.5,), (*_NOT_COUNTS, 2), True),
    Case("BernoulliLogits", lambda x: pd.Bernoulli(logits=x), lambda x: stats.bernoulli(special.expit(x)),
         lambda k, x: _binomial(k, 1, _sigmoid(x)), (LOGIT,), ((0.7,),), (np.nan,), (*_NOT_COUNTS, 2), True),
    Case("Poisson", pd.Poisson, stats.poisson, _poisson, (MEAN,), ((3.5,), (0.01,), (40,), (1e7,)), (-1,),
         _NOT_COUNTS, True),
    Case("Binomial", pd.Binomial, lambda n, p: stats.binom(int(n), p), _binomial,
         (COUNT, CHANCE), ((10, 0.3), (1e7, 0.4), (1e7, 2e-6), (1e7, 1e-8), (500, 0.99)), (-3, 0.5),
         (*_NOT_COUNTS, 11), True),
    Case("BinomialLogits", lambda n, x: pd.Binomial(n, logits=x), lambda n, x: stats.binom(int(n), special.expit(x)),
         lambda k, n, x: _binomial(k, n, _sigmoid(x)), (COUNT, LOGIT), ((10, -0.5), (1e7, 17)), (2.5, 0),
         (*_NOT_COUNTS, 11), True),
    Case("Geometric", td.Geometric, lambda p: stats.geom(p, -1), lambda k, p: _negative_binomial(k, 1, 1 - p),
         (CHANCE,), ((0.3,), (1e-5,)), (1.5,), _NOT_COUNTS, True),
    Case("NegativeBinomial", pd.NegativeBinomial, lambda r, p: stats.nbinom(r, 1 - p), _negative_binomial,
         (SHAPE, CHANCE), ((2.5, 0.6), (0.1, 0.99), (1e6, 0.5)), (2, 1.5), _NOT_COUNTS, True),
    Case("NegativeBinomialLogits", lambda r, x: pd.NegativeBinomial(r, logits=x),
         lambda r, x: stats.nbinom(r, special.expit(-x)), lambda k, r, x: _negative_binomial(k, r, _sigmoid(x)),
         (SHAPE, ("real", -30, 15)), ((2.5, 0.5), (10, 12)), (-1, 0), _NOT_COUNTS, True),
    Case("GammaPoisson", pd.GammaPoisson, lambda a, r: stats.nbinom(a, r / (1 + r)),
         lambda k, a, r: _negative_binomial(k, a, 1 / (1 + r)), (SHAPE, SIZE), ((2.5, 0.5), (1e6, 1e5)), (2, -2),
         _NOT_COUNTS, True),
    Case("ZeroInflatedPoisson", lambda m, g: pd.ZeroInflatedPoisson(m, gate=g),
         lambda m, g: _inflated_twin(g, stats.poisson(m)), lambda k, m, g: _inflate(k, g, _poisson(k, m)),
         (MEAN, CHANCE), ((3.5, 0.2),), (3, 1.5), _NOT_COUNTS, True),
    Case("ZeroInflatedNegativeBinomial", lambda r, p, g: pd.ZeroInflatedNegativeBinomial(r, probs=p, gate_logits=g),
         lambda r, p, g: _inflated_twin(special.expit(g), stats.nbinom(r, 1 - p)),
         lambda k, r, p, g: _inflate(k, _sigmoid(g), _negative_binomial(k, r, p)),
         (SHAPE, CHANCE, LOGIT), ((2.5, 0.6, -1),), (-1, 0.5, 0), _NOT_COUNTS, True),
]
# fmt: on
BY_NAME = {case.name: case for case in CASES}

# (case, arguments, value, log-density) on the edges of the arguments' ranges and of the support.
EDGES = [
    *[
        (name, arguments, value, 0.0 if value == certain else -np.inf)
        for name, arguments, certain in [
            ("Bernoulli", (0,), 0),
            ("Bernoulli", (1,), 1),
            ("BernoulliLogits", (-np.inf,), 0),
            ("BernoulliLogits", (np.inf,), 1),
            ("Geometric", (1,), 0),
            ("Poisson", (0,), 0),
            ("Binomial", (3, 0), 0),
            ("Binomial", (3, 1), 3),
            ("Binomial", (0, 0.3), 0),
            ("Binomial", (0, 1), 0),
            ("BinomialLogits", (3, -np.inf), 0),
            ("BinomialLogits", (3, np.inf), 3),
            ("NegativeBinomial", (2.5, 0), 0),
            ("NegativeBinomial", (0, 0.5), 0),
            ("NegativeBinomialLogits", (2.5, -np.inf), 0),
            ("GammaPoisson", (2.5, np.inf), 0),
            ("GammaPoisson", (0, 2), 0),
            ("ZeroInflatedPoisson", (0, 0.3), 0),
            ("ZeroInflatedPoisson", (0, 0), 0),
            ("ZeroInflatedPoisson", (4, 1), 0),
            ("ZeroInflatedNegativeBinomial", (2, 0.5, np.inf), 0),
        ]
        for value in (0, 1, 3)
    ],
    ("ZeroInflatedPoisson", (500, 0), 0, -500.0),
    ("BinomialLogits", (3, -200), 1, np.log(3) - 200),
    ("Poisson", (1e-30,), 1, np.log(1e-30)),
    ("Exponential", (2,), 0, np.log(2)),
    ("Gamma", (1, 2), 0, np.log(2)),
    ("Gamma", (0.5, 2), 0, -np.inf),
    ("Beta", (1, 3), 0, np.log(3)),
    ("Beta", (3, 1), 1, np.log(3)),
    ("Uniform", (1, 2), 1, -np.log(2)),
    ("Uniform", (1, 2), 3, -np.log(2)),
    ("Cauchy", (0, 1), 1e30, -np.log(np.pi * 1e60)),
    ("StudentT", (np.inf, 0, 1), 2, stats.norm.logpdf(2)),
]


def _tril(v):
    return torch.diag_embed(v) + 0.3 * v[..., None].expand(*v.shape, v.shape[-1]).tril(-1)


# Distributions built from a positive tensor whose last dimension, of size three, is not part of their batch.
COMPOSITES = {
    "MultivariateNormal": lambda v: pd.MultivariateNormal(v, scale_tril=_tril(v)),
    "Dirichlet": pd.Dirichlet,
    "Categorical": pd.Categorical,
    "CategoricalLogits": lambda v: pd.Categorical(logits=v),
    "Multinomial": lambda v: pd.Multinomial(1000, v),
    "OneHotCategorical": pd.OneHotCategorical,
    "EulerMultinomial": lambda v: EulerMultinomial((100 * v[..., 0]).round().detach(), v, v[..., 1] / 3),
    "LowRankMultivariateNormal": lambda v: pd.LowRankMultivariateNormal(v, _tril(v)[..., :2], v),
    "Folded": lambda v: pd.FoldedDistribution(pd.Normal(v[..., 0], v[..., 1])),
    "Independent": lambda v: pd.Poisson(v).to_event(1),
    "Masked": lambda v: pd.Normal(v, v).mask(v > 1).to_event(1),
    "Delta": lambda v: pd.Delta(v, event_dim=1),
    "Mixture": lambda v: pd.MixtureSameFamily(pd.Categorical(v), pd.Normal(v * v, v)),
    "VectorMixture": lambda v: pd.MixtureSameFamily(pd.Categorical(v), pd.Normal(_tril(v), 0.5).to_event(1)),
    "MultivariateLogNormal": lambda v: pd.TransformedDistribution(
        pd.MultivariateNormal(v, scale_tril=_tril(v)), [td.ExpTransform()]
    ),
    "LogisticNormal": lambda v: pd.TransformedDistribution(pd.Normal(0 * v, v / 2), [td.StickBreakingTransform()]),
}
