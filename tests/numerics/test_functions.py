"""The mathematical functions against mpmath, and against torch where the answer is a convention."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import mpmath as mp
import numpy as np
import pytest
import torch

from tests.numerics import fit_polynomials
from tests.numerics.build import every_build

ELEMENTARY_ULPS = 4
SPECIAL_ULPS = 8
POINTS = 150  # in each range


def erfc(x):
    return mp.erfc(max(min(x, 100), -100))  # mpmath overflows on huge arguments.


def log_ndtr(x):
    if x < -1e9:
        return -x * x / 2 - mp.log(-x * mp.sqrt(2 * mp.pi))
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-erfc(x / mp.sqrt(2)) / 2)


def trigamma(x):
    return mp.psi(1, x) if x > 0 else (mp.pi / mp.sinpi(x)) ** 2 - mp.psi(1, 1 - x)


def digamma(x):
    return mp.digamma(x) if x > 0 else mp.digamma(1 - x) - mp.pi * mp.cospi(x) / mp.sinpi(x)


@dataclass
class Function:
    exact: Callable
    in_torch: Callable
    ulps: int = ELEMENTARY_ULPS
    domain: Callable = np.isfinite
    term: Callable = lambda x: 0  # The size of a term that cancels, which then sets the unit of error.


def not_a_pole(x):
    return (x > 0) | (x != np.floor(x))


FUNCTIONS = {
    "exp": Function(mp.exp, torch.exp),
    "expm1": Function(mp.expm1, torch.expm1),
    "log": Function(mp.log, torch.log, domain=lambda x: x > 0),
    "log1p": Function(mp.log1p, torch.log1p, domain=lambda x: x > -1),
    "sigmoid": Function(lambda x: 1 / (1 + mp.exp(-x)), torch.sigmoid),
    "softplus": Function(lambda x: mp.log1p(mp.exp(x)), torch.nn.functional.softplus),
    "sin": Function(mp.sin, torch.sin),
    "cos": Function(mp.cos, torch.cos),
    "tan": Function(mp.tan, torch.tan),
    "asin": Function(mp.asin, torch.asin, domain=lambda x: abs(x) <= 1),
    "acos": Function(mp.acos, torch.acos, domain=lambda x: abs(x) <= 1),
    "atan": Function(mp.atan, torch.atan),
    "sinh": Function(mp.sinh, torch.sinh),
    "cosh": Function(mp.cosh, torch.cosh),
    "tanh": Function(mp.tanh, torch.tanh),
    "asinh": Function(mp.asinh, torch.asinh),
    "acosh": Function(mp.acosh, torch.acosh, domain=lambda x: x >= 1),
    "atanh": Function(mp.atanh, torch.atanh, domain=lambda x: abs(x) < 1),
    "erf": Function(mp.erf, torch.erf, SPECIAL_ULPS),
    "erfc": Function(erfc, torch.erfc, SPECIAL_ULPS),
    "erfinv": Function(mp.erfinv, torch.erfinv, SPECIAL_ULPS, lambda x: abs(x) < 1),
    "log_ndtr": Function(log_ndtr, torch.special.log_ndtr, SPECIAL_ULPS),
    "lgamma": Function(
        lambda x: mp.loggamma(x).real,
        torch.lgamma,
        SPECIAL_ULPS,
        not_a_pole,
        term=lambda x: max(1, mp.loggamma(-x)) if x < -0.5 else 0,
    ),
    "digamma": Function(
        digamma, torch.digamma, SPECIAL_ULPS, not_a_pole, term=lambda x: max(1, mp.log(1 - x)) if x < 0 else 0
    ),
    "trigamma": Function(trigamma, lambda x: torch.polygamma(1, x), SPECIAL_ULPS, not_a_pole),
}


def edge_values(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.tiny / 2, info.tiny, info.eps, 0.5, 1, 1.5, 2, 2.5, 3, 8, 1000, 1e30]
    sizes = np.array([*sizes, 1 - info.epsneg, 1 + info.eps, 1 / info.eps + 1, info.max, np.inf, np.nan], dtype)
    return np.concatenate([sizes, -sizes])


@functools.cache
def arguments(dtype):
    """Finite numbers of every size, crowded where some function changes its method or is ill-conditioned."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    overflow, underflow = np.log(float(info.max)), np.log(float(info.smallest_subnormal))
    nearby = rng.choice([-1, 1], POINTS) * np.exp(rng.uniform(np.log(info.eps), 0, POINTS))
    ranges = [
        np.exp(rng.uniform(underflow, overflow, POINTS)),
        np.exp(rng.uniform(-16, 16, POINTS)),
        *(rng.uniform(0, high, POINTS) for high in (1, 3, 10, 40, -underflow + 1)),
        rng.uniform(overflow - 2, overflow + 1, POINTS // 4),
        1 + nearby,
        rng.choice([0.5, 1.4616321449683623, 2, 3, 8], POINTS) + nearby,
        np.floor(np.exp(rng.uniform(0, 15, POINTS))) * np.pi / 2,
    ]
    sizes = np.concatenate(ranges).astype(dtype)
    values = np.concatenate([sizes, -sizes, edge_values(dtype)])
    return values[np.isfinite(values)]


class Reference:
    """Exact values, held as a float64 and what it leaves over."""

    def __init__(self, dtype, function, *arguments, term=lambda *_: 0):
        self.arguments = np.stack(arguments, -1)
        with mp.workdps(30), np.errstate(all="ignore"):
            points = [[mp.mpf(x) for x in point] for point in self.arguments.tolist()]
            exact = [function(*point) for point in points]
            self.high = np.array([float(value) for value in exact])
            self.low = np.array([float(value - high) for value, high in zip(exact, self.high.tolist())])
            size = np.maximum(abs(self.high), [float(term(*point)) for point in points])
            self.rounded = self.high.astype(dtype)
            self.ulp = np.spacing(np.minimum(size, np.finfo(dtype).max / 1.5).astype(dtype))

    def errors(self, result):
        with np.errstate(all="ignore"):
            return np.where(result == self.rounded, 0, abs(result - self.high - self.low) / self.ulp)

    def check(self, result, ulps):
        errors = self.errors(result)
        worst = np.argmax(errors)  # NaN wins.
        assert errors[worst] <= ulps, f"{result[worst]!r} for {self.high[worst]!r} at {self.arguments[worst].tolist()}"


@functools.cache
def reference(name, dtype):
    function, x = FUNCTIONS[name], arguments(dtype)
    return Reference(dtype, function.exact, x[function.domain(x)], term=function.term)


@functools.cache
def power_reference(dtype):
    """Results of every size, including from bases next to 1, whose powers magnify any error in the logarithm."""
    rng, x = np.random.default_rng(1), arguments(dtype)
    base = x[(x > 0) & (x != 1)]
    exponent = rng.uniform(-1.2, 1.05, len(base)) * np.log(float(np.finfo(dtype).max))
    power = np.concatenate([exponent / np.log(base), rng.normal(0, 3, len(base)), rng.integers(-9, 9, len(base))])
    return Reference(dtype, mp.power, np.concatenate([base, base, -base]), power.astype(dtype))


def assert_identical(result, expected):
    np.testing.assert_array_equal(result, expected)
    np.testing.assert_array_equal(np.signbit(result)[expected == 0], np.signbit(expected)[expected == 0])


def exceptional(values):
    return ~np.isfinite(values) | (values == 0)


@every_build
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow_cases("float64")
def test_function_is_within_a_few_ulp(build, name):
    exact = reference(name, build.dtype)
    exact.check(build.evaluate(name, exact.arguments[:, 0]), FUNCTIONS[name].ulps)


@every_build
@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_follows_torch_at_zeros_infinities_and_outside_its_domain(build, name):
    function, x = FUNCTIONS[name], edge_values(build.dtype)
    x = x[exceptional(x) | ~function.domain(x)]
    expected = function.in_torch(torch.tensor(x, dtype=torch.float64)).numpy()
    if name == "trigamma":  # At the poles, torch returns whatever the rounding of pi leaves.
        expected[np.isfinite(x) & (x < 0)] = np.inf
    result = build.evaluate(name, x)
    np.testing.assert_allclose(result, expected, rtol=function.ulps * np.finfo(build.dtype).eps)
    assert_identical(result[(x == 0) & (expected == 0)], expected[(x == 0) & (expected == 0)])


@every_build
def test_exp_weight_is_accurate_in_the_normal_range_and_zero_below(build):
    info, x = np.finfo(build.dtype), arguments(build.dtype)
    boundary = np.log(info.tiny) * (1 + info.eps * np.arange(-8, 9, dtype=build.dtype) / 2)
    x = np.concatenate([x[x <= 0], boundary])
    exact, result = Reference(build.dtype, mp.exp, x), build.evaluate("exp_weight", x)
    normal = exact.high >= info.tiny
    assert exact.errors(result)[normal].max() <= SPECIAL_ULPS  # It trades a bit for speed.
    assert not result[~normal].any()
    assert build.evaluate("exp_weight", [-np.inf, 0, -0.0]).tolist() == [0, 1, 1]


@every_build
def test_pow_is_within_a_few_ulp(build):
    exact = power_reference(build.dtype)
    exact.check(build.evaluate("pow", *exact.arguments.T), ELEMENTARY_ULPS)


@every_build
@pytest.mark.parametrize("name", ["pow", "fmod", "atan2", "maximum", "minimum"])
def test_binary_function_on_every_pair_of_edge_values(build, name):
    a, b = (grid.ravel() for grid in np.meshgrid(edge_values(build.dtype), edge_values(build.dtype)))
    # NumPy, because torch's vectorised fmod gives NaN when the quotient overflows.
    in_numpy = getattr(np, {"pow": "power", "atan2": "arctan2"}.get(name, name))
    with np.errstate(all="ignore"):
        expected = in_numpy(a.astype(float), b.astype(float)).astype(build.dtype)
    result, info = build.evaluate(name, a, b), np.finfo(build.dtype)
    np.testing.assert_allclose(result, expected, rtol=ELEMENTARY_ULPS * info.eps, atol=info.smallest_subnormal)
    if name not in ("maximum", "minimum"):  # Either zero will do for those.
        assert_identical(result[exceptional(expected)], expected[exceptional(expected)])


@every_build
@pytest.mark.parametrize("name", ["sqrt", "abs", "round", "floor", "ceil", "trunc"])
def test_exact_operation(build, name):
    x = np.concatenate([arguments(build.dtype), edge_values(build.dtype)])
    with np.errstate(invalid="ignore"):
        assert_identical(build.evaluate(name, x), getattr(np, name)(x))


@every_build
@pytest.mark.parametrize("name", [*FUNCTIONS, "pow"])
def test_result_does_not_depend_on_other_lanes(build, name):
    x = np.sort(np.concatenate([arguments(build.dtype), edge_values(build.dtype)]))
    order = np.random.default_rng(2).permutation(len(x))
    assert_identical(build.evaluate(name, x[order], 3), build.evaluate(name, x, 3)[order])


@pytest.mark.slow
def test_polynomials_are_those_the_script_derives():
    assert fit_polynomials.HEADER.read_text() == fit_polynomials.header()
