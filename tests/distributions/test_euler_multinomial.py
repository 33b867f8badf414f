import math

import mpmath as mp
import pyro
import pyro.distributions as pd
import pytest
import torch
from scipy import stats
from torch import tensor as t

from tests.distributions.cases import DTYPES
from tests.distributions.test_draws import SIZE, assert_follows
from tests.graph.harness import trace
from torch_smc2.distributions import (
    EulerMultinomial,
    draw,
    invalid_arguments,
    is_discrete,
    log_density,
    never_possible,
)

INF = math.inf
# (count, rates, dt)
EXAMPLES = [
    (20, (0.3, 0.1, 0.7), 0.5),
    (1000, (0.3,), 2.0),
    (8e6, (0.25, 0.5), 1.0),
    (8e6, (1e-7, 3e-7), 1.0),
    (8e6, (2.0, 1e-6), 7.5),
]


def chances(rates, dt):
    """Of each route, and then of staying."""
    total = mp.fsum(rates)
    return [*(-mp.expm1(-total * dt) * rate / total for rate in rates), mp.exp(-total * dt)]


def exact(value, count, rates, dt):
    counts = [*value, count - mp.fsum(value)]
    return mp.loggamma(count + 1) + mp.fsum(
        k * mp.log(p) - mp.loggamma(k + 1) for k, p in zip(counts, chances(rates, dt))
    )


def traced(function, arguments, *more, **options):
    """`function` of the distribution through the scalar graph, in float32. `more` are batches of further arguments."""
    count, rates, dt = arguments
    flat = t([count, dt, *rates], dtype=torch.float32)
    graph = trace(
        lambda flat, *rest: function(EulerMultinomial(flat[0], flat[2:], flat[1]), *rest),
        flat,
        *(batch[0] for batch in more),
        dtype=torch.float32,
        **options,
    )
    return graph(flat.expand(len(more[0]) if more else SIZE, -1), *more, dtype=torch.float32)


@pytest.mark.parametrize("arguments", EXAMPLES, ids=str)
def test_draws_follow_their_binomial_margins_in_float32(arguments):
    count, d = arguments[0], EulerMultinomial(*arguments)
    probs = [float(p) for p in chances(*arguments[1:])]
    for values in (draw(d, (SIZE,)), traced(lambda d: draw(d, ()), arguments)):
        assert values.dtype == torch.float32
        for column, p in zip([*values.T, count - values.sum(-1)], probs):
            assert_follows(column, stats.binom(int(count), p), discrete=True)
    margins = stats.binom(int(count), probs[:-1])
    assert d.mean.tolist() == pytest.approx(margins.mean(), rel=1e-5)
    assert d.variance.tolist() == pytest.approx(margins.var(), rel=1e-5)


@pytest.mark.parametrize("arguments", EXAMPLES, ids=str)
def test_the_density_matches_high_precision_arithmetic(arguments):
    count, rates, dt = arguments
    single = EulerMultinomial(*arguments)
    values, rates = draw(single, (10,)), single.rates.tolist()
    with mp.workdps(40):
        expected = [float(exact(value, count, rates, dt)) for value in values.tolist()]
    assert EulerMultinomial(count, single.rates.double(), dt).log_prob(values.double()).tolist() == pytest.approx(
        expected, abs=1e-9
    )
    # Rounding a mean of millions to float32 moves it by a thousandth of a standard deviation.
    assert log_density(single, values.long()).tolist() == pytest.approx(expected, abs=3e-3)
    assert traced(log_density, arguments, values)[:, 0].tolist() == pytest.approx(expected, abs=3e-3)


def test_gradients():
    rates, dt = t([0.3, 0.1], dtype=torch.float64), t(0.5, dtype=torch.float64)
    value = t([[3.0, 0], [19, 1], [0, 0]], dtype=torch.float64)
    inputs = rates.requires_grad_(), dt.requires_grad_()
    assert torch.autograd.gradcheck(lambda rates, dt: EulerMultinomial(20, rates, dt).log_prob(value), inputs)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("count", "rates", "dt", "certain"),
    [
        (0, (0.3, 0.1), 1.0, (0, 0)),
        (5, (0.0, 0.0), 1.0, (0, 0)),
        (5, (0.0, 0.0), INF, (0, 0)),
        (5, (0.3, 0.1), 0.0, (0, 0)),
        (5, (INF, 0.1), 0.0, (0, 0)),
        (5, (0.3, INF), 1e-30, (0, 5)),
        (5, (0.3, 0.0), INF, (5, 0)),
    ],
)
def test_certain_outcomes(count, rates, dt, certain, dtype):
    inputs = t(rates, dtype=dtype, requires_grad=True), t(dt, dtype=dtype, requires_grad=True)
    d = EulerMultinomial(count, *inputs)
    assert d.sample((20,)).tolist() == [list(certain)] * 20
    assert (d.mean.tolist(), d.variance.tolist()) == (list(certain), [0, 0])
    values = t([certain, (1, 0), (1, 4), (0, 1)], dtype=dtype)
    for result in (traced(log_density, (count, rates, dt), values.float())[:, 0], d.log_prob(values)):
        assert result.tolist() == pytest.approx([0, -INF, -INF, -INF], abs=1e-6)
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(result.sum(), inputs))


def test_infinite_rates_share_everyone_equally():
    d = EulerMultinomial(3, [INF, 1.0, INF], 1.0)
    assert d.log_prob(t([[1.0, 0, 2], [1, 0, 1]])).exp().tolist() == pytest.approx([3 / 8, 0], rel=1e-5)
    assert d.mean.tolist() == [1.5, 0, 1.5]


def test_values_outside_the_support_and_invalid_arguments():
    d, values = EulerMultinomial(5, [0.3, 0.1], 1.0), t([[3, 3], [-1, 1], [0.5, 1], [INF, 0]])
    assert (d.log_prob(values) == -INF).all()
    assert d.log_prob(t([math.nan, 1])).isnan()
    assert is_discrete(d)
    assert never_possible(d, values).any(-1).tolist() == [False, True, True, True]
    for index, bad in [(0, -1), (0, 2.5), (0, INF), (1, -0.05), (3, -1), *((i, math.nan) for i in range(4))]:
        arguments = t([5, 0.3, 0.1, 1.0]).repeat(2, 1)
        arguments[1, index] = bad
        d = EulerMultinomial(arguments[:, 0], arguments[:, 1:3], arguments[:, 3])
        assert d.sample().isnan().tolist() == [[False, False], [True, True]]
        assert d.log_prob(torch.zeros(2)).isnan().tolist() == [False, True]
        assert any(mask[1] for mask in invalid_arguments(d).values()) == math.isfinite(bad)
    with pytest.raises(ValueError, match="rates"):
        EulerMultinomial(5, [-0.3], 1.0, validate_args=True)
    with pytest.raises(ValueError, match="route"):
        EulerMultinomial(5, [], 1.0)


def test_arguments_broadcast():
    count, rate = t([[10], [2**25 + 1]]), t([0.1, 0.2, 0.3], dtype=torch.float64)
    d = EulerMultinomial(count, [rate, 0.5], 1)
    assert (d.batch_shape, d.event_shape, d.count[1, 0].item()) == ((2, 3), (2,), 2**25 + 1)
    assert EulerMultinomial(count, 0.5, rate).sample((4,)).shape == (4, 2, 3, 1)
    assert draw(d, (4, 2, 3)).dtype == torch.float64
    assert d.expand((4, 2, 3)).log_prob(torch.zeros(2)).shape == d.expand((4, 2, 3)).mean.shape[:-1] == (4, 2, 3)
    with pyro.plate("wards", 4):
        value = pyro.sample("exits", EulerMultinomial(10, [0.3, 0.1], 1.0))
    assert value.shape == (4, 2)
    assert d.support.check(d.sample()).all()


def test_a_multinomial_of_millions_in_float32():
    probs = t([0.25, 2**-22, 0.75 - 2**-22])
    d = pd.Multinomial(8_000_000, probs)
    values = draw(d, (SIZE,))
    for column, p in zip(values.T, probs.tolist()):
        assert_follows(column, stats.binom(8_000_000, p), discrete=True)
    expected = stats.multinomial(8_000_000, probs.tolist()).logpmf(values[:20].long().numpy())
    assert log_density(d, values[:20]).tolist() == pytest.approx(expected, abs=3e-3)


def test_multinomial_and_one_hot_edges():
    probs = t([0.0, 0.25, 0.75])
    values = t([[0, 1, 1], [0, 1, 0], [1, 0, 0], [0, 2, 1], [0, 0.5, 0.5]])
    assert log_density(pd.Multinomial(2, probs), values).exp().tolist() == pytest.approx(
        [0.375, 0.25, 0, 0, 0], rel=1e-5
    )
    assert log_density(pd.OneHotCategorical(probs), values).exp().tolist() == [0, 0.25, 0, 0, 0]
    assert draw(pd.Multinomial(2, t([-1.0, 2.0])), ()).isnan().all()
