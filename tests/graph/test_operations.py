"""Each ATen rule against eager torch and autograd, through every rewrite of the graph."""

import math

import pytest
import torch
from scipy import stats

from tests.graph.harness import flat, trace
from tests.graph.operations import EXACT_AT_EXTREMES, OPERATIONS, RETIRED, TABLE
from torch_smc2 import ModelError
from torch_smc2.graph.aten import RULES, find_rule

pytestmark = pytest.mark.filterwarnings("ignore:torch.* is deprecated")

EXTREMES = torch.tensor(
    [0, 1, -1, 2, -3, 0.5, 1e-30, 40, -800, 1e20, math.inf, -math.inf, math.nan], dtype=torch.float64
)


def ordinary(count):
    return torch.randn(2, count, 2, 3, dtype=torch.float64) * 1.5


def compare(function, a, b, sources):
    traced = trace(function, *ordinary(1)[:, 0], sources=sources)
    expected = torch.stack([flat(function(*pair)) for pair in zip(a, b)])
    torch.testing.assert_close(traced(a, b), expected, rtol=1e-6, atol=1e-9, equal_nan=True)


@pytest.mark.parametrize("name", OPERATIONS)
def test_values(name):
    for sources in (("x", "values"), ("row", "x")):
        compare(OPERATIONS[name], *ordinary(12), sources)


@pytest.mark.parametrize("name", EXACT_AT_EXTREMES)
def test_values_at_extremes(name):
    compare(OPERATIONS[name], *EXTREMES[torch.randint(len(EXTREMES), (2, 80, 2, 3))], ("x", "previous"))


@pytest.mark.parametrize("name", OPERATIONS)
def test_gradients(name):
    function, (a, b) = OPERATIONS[name], ordinary(6)
    weights = torch.randn_like(flat(function(a[0], b[0])))
    gradients = trace(function, a[0], b[0], weights=weights.tolist())(a, b)[:, len(weights) :]
    for row, *pair in zip(gradients, a, b):
        pair = [tensor.clone().requires_grad_() for tensor in pair]
        results = flat(function(*pair))
        expected = torch.zeros_like(row)
        if results.requires_grad:
            expected = flat(torch.autograd.grad(results, pair, weights, allow_unused=True, materialize_grads=True))
        # Outside a function's domain, and behind an untaken branch, autograd's answer means nothing.
        sound = expected.isfinite() & (results.isfinite().all() or (len(results) == 6 and results.isfinite().repeat(2)))
        torch.testing.assert_close(row[sound], expected[sound], rtol=1e-6, atol=1e-8)


def test_an_untaken_branch_leaves_the_gradient_finite():
    def function(x):
        root = x.sqrt()
        return torch.where(x > 0, root.log(), 3 * x) + torch.where(x > 1, root, 0.0)

    points = torch.tensor([-1.0, 0.0, 0.5, 4.0])
    assert trace(function, points[0], weights=[1])(points)[:, 1].tolist() == pytest.approx([3, 3, 1, 0.375])


@pytest.mark.parametrize("size", [2, 7])
def test_an_index_out_of_range_is_reported(size):
    read = trace(lambda i: TABLE[:size, 0][i], torch.tensor([0]))
    assert read(torch.tensor([[-size], [size - 1], [math.nan]]))[:, 0].isnan().tolist() == [False, False, True]
    for index in (-size - 1, size, 10**6):
        with pytest.raises(ModelError, match=f"index {index} is out of bounds"):
            read(torch.tensor([[index]]))


def _dirichlet(p):
    return torch._sample_dirichlet(torch.stack([p, 2 * p, p + 0.3]))[1]


# Each draws once, given a tensor that holds 0.3.
SAMPLERS = {
    "randn": (lambda p: torch.randn(()), stats.norm()),
    "randn_like": (torch.randn_like, stats.norm()),
    "rand": (lambda p: torch.rand(()), stats.uniform()),
    "rand_like": (torch.rand_like, stats.uniform()),
    "independent": (lambda p: torch.randn(2).diff() + torch.randn_like(p), stats.norm(0, 3**0.5)),
    "normal": (lambda p: torch.normal(p, 2 * p), stats.norm(0.3, 0.6)),
    "normal_unit": (torch.normal, stats.norm(0.3)),
    "normal_sized": (lambda p: torch.normal(2.0, 0.7, (1,)), stats.norm(2, 0.7)),
    "normal_": (lambda p: p.clone().normal_(2, 0.7), stats.norm(2, 0.7)),
    "uniform_": (lambda p: torch.empty(1).uniform_(2, 5), stats.uniform(2, 3)),
    "exponential_": (lambda p: p.new(1).exponential_(4), stats.expon(0, 0.25)),
    "log_normal_": (lambda p: torch.empty(1).log_normal_(0, 0.5), stats.lognorm(0.5)),
    "cauchy_": (lambda p: torch.empty(1).cauchy_(1, 2), stats.cauchy(1, 2)),
    "geometric_": (lambda p: torch.empty(1).geometric_(0.3), stats.geom(0.3)),
    "bernoulli": (torch.bernoulli, stats.bernoulli(0.3)),
    "bernoulli_out": (lambda p: torch.bernoulli(p, out=torch.empty_like(p)), stats.bernoulli(0.3)),
    "bernoulli_": (lambda p: torch.empty(1).bernoulli_(p), stats.bernoulli(0.3)),
    "gamma": (torch._standard_gamma, stats.gamma(0.3)),
    "dirichlet": (_dirichlet, stats.beta(0.6, 0.9)),
    "poisson": (lambda p: torch.poisson(10 * p), stats.poisson(3)),
    "binomial": (lambda p: torch.binomial(torch.full_like(p, 9), p), stats.binom(9, 0.3)),
    "multinomial": (lambda p: torch.stack([0 * p, 2 - 2 * p, 2 * p, 0 * p]).multinomial(1), stats.bernoulli(0.3, 1)),
    "randint": (lambda p: torch.randint(5, ()), stats.randint(0, 5)),
    "randint_low": (lambda p: torch.randint(-2, 5, ()), stats.randint(-2, 5)),
    "randint_like": (lambda p: torch.randint_like(p, 5), stats.randint(0, 5)),
    "randint_like_low": (lambda p: torch.randint_like(p, 2, 5), stats.randint(2, 5)),
    "random_": (lambda p: torch.empty(1).random_(2, 5), stats.randint(2, 5)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers(name):
    function, twin = SAMPLERS[name]
    p = torch.full((20_000,), 0.3, dtype=torch.float64)
    draws = trace(function, p[0])(p)[:, 0].numpy()
    for edge in twin.ppf([0.01, 0.2, 0.5, 0.8, 0.99]):
        chance = twin.cdf(edge)
        assert abs((draws <= edge).mean() - chance) <= 4.5 * math.sqrt(chance * (1 - chance) / len(draws))


def test_every_rule_has_a_case():
    tapes = [trace(function, *ordinary(1)[:, 0]).tape for function in OPERATIONS.values()]
    tapes += [trace(function, torch.tensor(0.3)).tape for function, _ in SAMPLERS.values()]
    reached = set()
    for op in {entry.op for tape in tapes for entry in tape.trace.entries}:
        name = op.overloadpacket.__name__.removesuffix("_")
        reached |= {key for key in (name, f"{name}.{op._overloadname}") if RULES.get(key) is find_rule(op)}
    assert sorted(RULES.keys() - reached - RETIRED) == []
