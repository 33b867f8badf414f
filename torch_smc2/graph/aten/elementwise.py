"""Operations on each element alone: arithmetic, comparisons, special functions and activations."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torch_smc2.graph.aten.registry import Array, Call, each, pointwise, primitive, rule
from torch_smc2.graph.nodes import Node, Operand, active, call, constant, equal, lift, select
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.graph.simplification import as_mask

exp, log, sqrt, absolute = map(primitive, ("exp", "log", "sqrt", "abs"))
maximum, minimum, sigmoid, softplus = map(primitive, ("maximum", "minimum", "sigmoid", "softplus"))


def is_nan(x: Node) -> Node:
    return ~equal(x, x)


def is_infinite(x: Node) -> Node:
    return equal(absolute(x), math.inf)


def sign(x: Node) -> Node:
    return select(x < 0, -1, x > 0)


def power(base: Node, exponent: Operand) -> Node:
    value = lift(exponent).value
    if value is None or abs(value) > 16 or not (2 * value).is_integer():
        return call("pow", base, exponent)
    if value < 0:
        return 1 / power(base, -value)
    if value in (0, 0.5, 1):
        return constant(1) if value == 0 else base if value == 1 else sqrt(base)
    if value % 2:
        return base * power(base, value - 1)
    root = power(base, value / 2)
    return root * root


def log_add_exp(a: Node, b: Node) -> Node:
    return select(equal(a, b) & is_infinite(a), a, maximum(a, b) + softplus(minimum(b, a) - maximum(a, b)))


def _clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _fmod(a: Node, b: Node) -> Node:
    # The quotient of two whole numbers that the dtype holds never rounds up to a whole number.
    return a - b * call("trunc", a / b) if a.is_whole and b.is_whole else call("fmod", a, b)


def _remainder(a: Node, b: Node) -> Node:
    if a.is_whole and b.is_whole:
        return a - b * call("floor", a / b)
    rest = call("fmod", a, b)
    return select(((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0)), rest + b, rest)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return a / b
    if rounding_mode == "trunc" or (a.is_whole and b.is_whole):
        return call(rounding_mode, a / b)
    return call("round", select(equal(b, 0), a / b, (a - _remainder(a, b)) / b))


def _round(x: Node, decimals: int = 0) -> Node:
    scale = 10.0 ** abs(decimals)
    return call("round", x * scale) / scale if decimals >= 0 else call("round", x / scale) * scale


def _nan_to_num(x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None) -> Node:
    largest = torch.finfo(active().dtype).max
    result = x
    for edge, given, default in ((math.inf, posinf, largest), (-math.inf, neginf, -largest)):
        if given is None or given.value != edge:
            result = select(equal(x, edge), default if given is None else given, result)
    return (
        result
        if nan is not None and nan is constant(math.nan)
        else select(is_nan(x), 0 if nan is None else nan, result)
    )


def _times_logarithm(name: str, x: Node, y: Node) -> Node:
    return select(equal(x, 0) & equal(y, y), 0, x * call(name, y))


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


def _is_negative(x: Node) -> Node:
    return (x < 0) | (1 / x < 0)


def _hypot(a: Node, b: Node) -> Node:
    large, small = maximum(absolute(a), absolute(b)), minimum(absolute(b), absolute(a))
    result = large * sqrt(1 + power(small / large, 2))
    return select(is_infinite(a) | is_infinite(b), math.inf, select(equal(large, 0), 0, result))


def _softplus(x: Node, beta: Operand = 1, threshold: Operand = 20) -> Node:
    smooth = softplus(x * beta) / beta
    # Past the usual threshold, the two sides are the same number in float32.
    usual = lift(threshold).value == 20 and active().dtype is torch.float32
    return smooth if usual else select(x * beta > threshold, x, smooth)


def _elu(x: Node, alpha: Operand = 1, scale: Operand = 1, input_scale: Operand = 1) -> Node:
    return scale * select(x > 0, x, alpha * call("expm1", x * input_scale))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return 0.5 * x * (1 + call("tanh", math.sqrt(2 / math.pi) * (x + 0.044715 * power(x, 3))))
    return 0.5 * x * call("erfc", -math.sqrt(0.5) * x)


def _ndtri(p: Node) -> Node:
    """By `erfinv`, which loses the left tail to rounding, and then Newton's method on the logarithm."""
    tail = minimum(p, 1 - p)
    rough = sqrt(-2 * log(tail))
    x = select(tail < 1e-3, (log(rough) + 0.9189) / rough - rough, math.sqrt(2) * call("erfinv", 2 * tail - 1))
    for _ in range(3):
        log_cdf = call("log_ndtr", x)
        x = x - (log_cdf - log(tail)) * exp(log_cdf + 0.5 * (x * x) + 0.5 * math.log(2 * math.pi))
    x = select(equal(tail, 0), -math.inf, x)
    return select(p > 0.5, -x, x)


def _polygamma(order: int, x: Node) -> Node:
    return call(("digamma", "trigamma")[order], x)


def _differ(a: Node, b: Node) -> Node:
    return ~equal(as_mask(a), as_mask(b))


_SAME_NAME = "abs sqrt exp expm1 log log1p sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh sigmoid"
_SAME_NAME += " erf erfc erfinv lgamma digamma floor ceil trunc maximum minimum lt le eq mul"
pointwise({name: primitive(name) for name in _SAME_NAME.split()})
pointwise(
    {
        "clone _to_copy": lambda x: x,
        "copy fill": lambda _, x: x,
        "zero": lambda _: 0,
        "add": lambda a, b, alpha=1: a + alpha * b,
        "sub": lambda a, b, alpha=1: a - alpha * b,
        "rsub": lambda a, b, alpha=1: b - alpha * a,
        "neg": lambda x: -x,
        "div": _divide,
        "floor_divide": partial(_divide, rounding_mode="floor"),
        "remainder": _remainder,
        "fmod": _fmod,
        "reciprocal": lambda x: 1 / x,
        "rsqrt": lambda x: 1 / sqrt(x),
        "addcmul": lambda x, a, b, value=1: x + value * a * b,
        "addcdiv": lambda x, a, b, value=1: x + value * a / b,
        "lerp": lambda a, b, weight: select(absolute(weight) < 0.5, a + weight * (b - a), b - (b - a) * (1 - weight)),
        "hypot": _hypot,
        "round": _round,
        "frac": lambda x: x - call("trunc", x),
        "sign sgn": sign,
        "copysign": lambda a, b: select(_is_negative(b), -absolute(a), absolute(a)),
        "signbit": _is_negative,
        "heaviside": lambda x, at_zero: select(equal(x, 0), at_zero, x > 0),
        "clamp clamp_min": _clamp,
        "clamp_max": minimum,
        "fmax": lambda a, b: select((a >= b) | is_nan(b), a, b),
        "fmin": lambda a, b: select((a <= b) | is_nan(b), a, b),
        "nan_to_num": _nan_to_num,
        "where": select,
        "masked_fill": lambda x, mask, value: select(mask, value, x),
        # Comparisons and logic
        "gt": lambda a, b: a > b,
        "ge": lambda a, b: a >= b,
        "ne": lambda a, b: ~equal(a, b),
        "isnan": is_nan,
        "isinf": is_infinite,
        "isposinf": lambda x: equal(x, math.inf),
        "isneginf": lambda x: equal(x, -math.inf),
        "logical_and": lambda a, b: a & b,
        "logical_or": lambda a, b: a | b,
        "logical_not": lambda x: ~x,
        "logical_xor": _differ,
        # Special functions
        "exp2": lambda x: call("pow", 2, x),
        "log2": lambda x: log(x) / math.log(2),
        "log10": lambda x: log(x) / math.log(10),
        "logaddexp": log_add_exp,
        "logit": _logit,
        "xlogy": partial(_times_logarithm, "log"),
        "special_xlog1py": partial(_times_logarithm, "log1p"),
        "special_entr": lambda x: select(x < 0, -math.inf, -_times_logarithm("log", x, x)),
        "special_log_ndtr": primitive("log_ndtr"),
        "special_ndtri": _ndtri,
        "sinc": lambda x: select(equal(x, 0), 1, call("sin", math.pi * x) / (math.pi * x)),
        "polygamma": _polygamma,
        # Activations
        "relu": lambda x: maximum(0, x),
        "leaky_relu _prelu_kernel": lambda x, slope=0.01: select(x > 0, x, slope * x),
        "threshold": lambda x, threshold, value: select(x <= threshold, value, x),
        "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
        "hardsigmoid": lambda x: _clamp(x + 3, 0, 6) / 6,
        "hardswish": lambda x: x * _clamp(x + 3, 0, 6) / 6,
        "softplus": _softplus,
        "elu": _elu,
        "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
        "gelu": _gelu,
        "silu": lambda x: x * sigmoid(x),
        "mish": lambda x: x * call("tanh", softplus(x)),
    }
)


@rule("pow")
def _pow(site: Call, base: Array, exponent: Array) -> list[Operand]:
    if site.dtype.is_floating_point:
        return each(power, site, base, exponent)

    def whole(a: Node, b: Node) -> Node:
        return select((b < 0) & (absolute(a) > 1), 0, call("round", power(a, b)))

    return each(whole, site, base, exponent)


@rule("log_sigmoid_forward")
def _log_sigmoid(site: Call, x: Array) -> tuple[list[Operand], None]:
    return each(lambda node: -softplus(-node), site, x), None


@rule("binary_cross_entropy_with_logits")
def _cross_entropy(site: Call, x: Array, target: Array, *options: Any) -> list[Operand]:
    if options != (None, None, 0):
        raise ValueError("Only the unweighted, unreduced loss has a rule.")
    return each(lambda logit, y: (1 - y) * logit + softplus(-logit), site, x, target)


def _bitwise(function: Callable[..., Node], site: Call, *args: Array) -> list[Operand]:
    if site.dtype is not torch.bool:
        raise Untraceable(f"it calls {site.op} on the bits of integers")
    return each(function, site, *args)


for _name, _function in {
    "and": primitive("and"),
    "or": primitive("or"),
    "not": primitive("not"),
    "xor": _differ,
}.items():
    rule(f"bitwise_{_name}")(partial(_bitwise, _function))
