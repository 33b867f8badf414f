"""Random streams and samplers against their exact distributions."""

import numpy as np
import pytest
from scipy import special, stats

from tests.numerics.build import USUAL, every_build, every_rounding

# Over the several hundred checks here, correct samplers fail one with a chance below 1 in 1,000.
SIGNIFICANCE = 1e-6
STANDARD_ERRORS = stats.norm.isf(SIGNIFICANCE / 2)
SIZE = {"filters": 64, "draws": 8192}
LEVELS = special.ndtr(np.linspace(-3.9, 3.9, 53))  # Bins that reach into both tails.


def assert_distributed(draws, edges, cdf):
    """Chi-squared test on the bins (edge, next edge]. Edges that leave a bin nearly empty are dropped."""
    assert np.isfinite(draws).all()
    edges = np.unique(edges)
    kept, below = [], [0]
    for edge, expected in zip(edges, cdf(edges) * draws.size):
        if min(expected - below[-1], draws.size - expected) >= 15:
            kept.append(edge)
            below.append(expected)
    assert kept
    observed = np.diff([0, *np.searchsorted(np.sort(draws, None).astype(float), kept, "right"), draws.size])
    assert stats.chisquare(observed, np.diff([*below, draws.size])).pvalue > SIGNIFICANCE


def assert_counts_distributed(draws, mean, variance, cdf):
    assert (draws == np.floor(draws)).all()
    assert draws.min() >= 0
    edges = np.floor(mean + np.sqrt(variance) * special.ndtri(LEVELS))
    assert_distributed(draws, np.concatenate([edges, np.floor(mean) + np.arange(-20, 20)]), cdf)
    assert abs((draws.astype(float) - mean).mean()) < STANDARD_ERRORS * np.sqrt(variance / draws.size)
    if variance > 1000:  # Rounding would show first in the last digits.
        assert stats.chisquare(np.bincount((draws % 8).astype(int).ravel(), minlength=8)).pvalue > SIGNIFICANCE


def assert_independent(first, second):
    """For uniform draws."""
    table = np.bincount((8 * np.floor(8 * first) + np.floor(8 * second)).astype(int).ravel(), minlength=64)
    assert stats.chisquare(table).pvalue > SIGNIFICANCE


def normal_cdf(mean, variance):
    """For variances above 1e12, where its error of 1 / sqrt(variance) is undetectable and SciPy's may not be."""
    return lambda count: special.ndtr((count - mean + 0.5) / np.sqrt(variance))


def held(build, value):
    """The value as the build receives it."""
    if build.dtype == "float32" and 1e7 < value < np.inf:
        pytest.skip("beyond the whole numbers of float32")
    return float(np.array(value, build.dtype))


@every_rounding
@pytest.mark.parametrize(
    ("name", "exact"),
    [("uniform", stats.uniform), ("normal", stats.norm), ("masked_normal", stats.norm), ("exponential", stats.expon)],
)
@pytest.mark.parametrize("size", [SIZE, {"filters": 2**18, "draws": 2}], ids=["long streams", "first draws"])
def test_basic_draws(build, name, exact, size):
    draws = build.draw(name, **size)
    assert_distributed(draws, exact.ppf(LEVELS), exact.cdf)
    levels = np.minimum(exact.cdf(draws.astype(float)), 1 - 1e-16)
    assert_independent(levels[::2], levels[1::2])
    assert_independent(levels[:, ::2], levels[:, 1::2])


@every_rounding
@pytest.mark.slow_cases("float64")
def test_uniform_stays_inside_the_open_interval(build):
    # Enough draws that some float32 would round to 1.
    for seed in range(32):
        draws = build.draw("uniform", filters=64, draws=2**16, seed=seed)
        assert draws.min() > 0
        assert draws.max() < 1


@pytest.mark.slow
def test_normal_tails_in_float32():
    build = USUAL[0]
    thresholds, size, runs = np.array([4, 4.5, 5, 5.5, 5.8]), 2**20, 2048
    observed = 0
    for seed in range(runs):
        sizes = abs(build.draw("normal", filters=16, draws=size // 16, seed=seed))
        observed += (sizes[sizes > 4, None] > thresholds).sum(0)
    low, high = stats.poisson.interval(1 - SIGNIFICANCE, 2 * stats.norm.sf(thresholds) * size * runs)
    assert ((low <= observed) & (observed <= high)).all()


@every_rounding
@pytest.mark.parametrize(
    "key", [{"seed": 1}, {"seed": 2**32}, {"seed": 2**63}, {"stream": 1}, {"first_filter": 2**32}], ids=str
)
def test_every_part_of_the_key_changes_the_stream(build, key):
    size = {"filters": 4096, "draws": 4}
    first, second = build.draw("uniform", **size), build.draw("uniform", **size, **key)
    assert_independent(first, second)
    assert not set(map(tuple, first.T)) & set(map(tuple, second.T))


@every_build
def test_masked_draw_advances_only_active_lanes(build):
    active = np.arange(32) % 3 == 0
    stream = build.draw("uniform", filters=32, draws=20)
    np.testing.assert_array_equal(
        build.draw("uniform_after_skip", active, draws=10), np.where(active, stream[1::2], stream[:10])
    )


@every_build
@pytest.mark.parametrize("name", ["gamma", "poisson", "binomial", "normal_after_others"])
def test_draws_do_not_depend_on_neighbours_or_lane(build, name):
    rng = np.random.default_rng(0)
    a = rng.choice([0, 0.3, 1, 4, 12, 30, 1e3, 1e6, -1, np.nan, np.inf], 48)
    b = rng.choice([0, 0.01, 0.4, 0.5, 0.9, 1, np.nan], 48)
    together = build.draw(name, a, b, draws=200)
    for index in range(48):
        alone = build.draw(name, a[index], b[index], draws=200, first_filter=index)
        np.testing.assert_array_equal(alone[:, 0], together[:, index])


@every_rounding
@pytest.mark.parametrize("shape", [1e-3, 0.05, 0.5, 0.999, 1, 1.5, 4, 30, 1e3, 1e5, 1e7, 1e15])
def test_gamma(build, shape):
    shape = held(build, shape)
    draws, tiny = build.draw("gamma", shape, **SIZE), np.finfo(build.dtype).tiny
    assert draws.min() >= tiny
    exact = stats.gamma(shape) if shape < 1e12 else stats.norm(shape, np.sqrt(shape))
    edges = np.maximum(exact.ppf(LEVELS), tiny).astype(build.dtype)
    # A draw rounds down to an edge from up to half a step above it.
    assert_distributed(draws, edges + np.spacing(edges).astype(float) / 2, exact.cdf)


@every_rounding
@pytest.mark.parametrize("rate", [1e-4, 0.1, 1, 5, 9.999, 10, 10.7, 14, 33.3, 250, 1e4 + 0.5, 1e6, 1e7, 1e10, 1e15])
def test_poisson(build, rate):
    rate = held(build, rate)
    cdf = stats.poisson(rate).cdf if rate < 1e12 else normal_cdf(rate, rate)
    assert_counts_distributed(build.draw("poisson", rate, **SIZE), rate, rate, cdf)


@every_rounding
@pytest.mark.parametrize(
    ("count", "probability"),
    [
        *[(1, 0.3), (2, 0.5), (7, 0.9), (19, 0.5), (1000, 0.0099), (1e7, 1e-7), (1e7, 1 - 5e-7), (1e15, 3e-15)],
        *[(20, 0.5), (21, 0.52), (35, 0.3), (1000, 0.0101), (1000, 0.8), (1e5, 0.37), (1e7, 2e-6), (1e7, 0.5)],
        *[(1e7, 0.999), (1e15, 2e-14), (1e15, 0.3)],
    ],
)
def test_binomial(build, count, probability):
    count, probability = held(build, count), held(build, probability)
    mean, variance = count * probability, count * probability * (1 - probability)
    draws = build.draw("binomial", count, probability, **SIZE)
    assert draws.max() <= count
    cdf = stats.binom(count, probability).cdf if variance < 1e12 else normal_cdf(mean, variance)
    assert_counts_distributed(draws, mean, variance, cdf)


@pytest.mark.slow
def test_events_rarer_than_the_rounding_of_one_in_float32():
    build = USUAL[0]
    rate, size, runs = 2e-8, 2**20, 1024
    events = sum(build.draw("poisson", rate, filters=16, draws=size // 16, seed=seed).sum() for seed in range(runs))
    low, high = stats.poisson.interval(1 - SIGNIFICANCE, rate * size * runs)
    assert 0 < low <= events <= high


@every_build
def test_degenerate_arguments(build):
    assert not build.draw("poisson", [0, -0.0], draws=100).any()
    assert (build.draw("gamma", [0, -0.0, 1e-30], draws=100) == np.finfo(build.dtype).tiny).all()
    draws = build.draw("binomial", [0, 0, 0, 5, 5, 1e7, 1e7], [0, 0.5, 1, 0, 1, 0, 1], draws=100)
    assert (draws == [0, 0, 0, 0, 5, 0, 1e7]).all()


@every_build
def test_invalid_arguments_give_nan(build):
    invalid = [np.nan, np.inf, -np.inf, -1, -1e-30]
    assert np.isnan(build.draw("gamma", invalid, draws=10)).all()
    assert np.isnan(build.draw("poisson", invalid, draws=10)).all()
    assert np.isnan(build.draw("binomial", 10, [*invalid, 1.001], draws=10)).all()
    for probability in (0, 0.3, 1):
        assert np.isnan(build.draw("binomial", [*invalid, 2.5], probability, draws=10)).all()


@every_build
def test_arguments_of_any_size_give_a_draw_near_the_mean(build):
    rng, info = np.random.default_rng(1), np.finfo(build.dtype)
    lowest, highest = np.log(float(info.smallest_subnormal)), np.log(float(info.max))
    size = np.append(np.exp(rng.uniform(lowest, highest, 2000)), info.max).astype(build.dtype).astype(float)
    probability = np.append(np.exp(lowest * rng.random(2000) ** 4), 0.5).astype(build.dtype).astype(float)
    for name, a, mean in [
        ("gamma", size, size),
        ("poisson", size, size),
        ("binomial", np.floor(size), np.floor(size) * probability),
    ]:
        draws = build.draw(name, a, probability, draws=20)
        assert (abs(draws - mean) <= 20 + 8 * np.sqrt(mean) + 4 * info.eps * mean).all(), name
