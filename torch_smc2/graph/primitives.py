"""The scalar operations: how each is evaluated in torch and differentiated, and what it costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_smc2._compat import standard_gamma
from torch_smc2.errors import ModelIndexError
from torch_smc2.graph.nodes import Node, call, equal, select


@dataclass(frozen=True)
class Primitive:
    evaluate: Callable[..., Tensor]
    """A random primitive takes a shape and a generator first."""
    cost: float
    """Roughly, vector instructions in float32."""
    derivative: Callable[..., Any] | None = None
    """From the result and the arguments to the partial derivatives. `None` where the result is flat."""
    signature: str = "r>r"
    """The kinds of the arguments and the result: `r` for a real, `m` for a mask."""
    whole: str = "never"
    """When the result is a whole number: "always", "never", or "closed" if the arguments are."""
    random: bool = False


def _function(name: str, cost: float, derivative: Callable[[Node, Node], Node], evaluate: Any = None) -> Primitive:
    return Primitive(evaluate or getattr(torch, name), cost, lambda y, x: (derivative(y, x),))


def _rounding(name: str) -> Primitive:
    return Primitive(getattr(torch, name), 1, whole="always")


def _sampler(evaluate: Callable[..., Tensor], cost: float, arity: int, whole: str) -> Primitive:
    return Primitive(evaluate, cost, None, "r" * arity + ">r", whole, random=True)


def _pow_derivative(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    by_base = select(equal(b, 0), 0, b * call("pow", a, b - 1))
    return by_base, select(equal(a, 0) & (b >= 0), 0, y * call("log", a))


def _bell(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * call("exp", -(x * x))


def _log_ndtr_derivative(y: Node, x: Node) -> Node:
    # Far in the left tail the exponent cancels, so the ratio's asymptotic series takes over.
    small = 1 / (x * x)
    tail = -x * (1 + small * (1 + small * (-2 + small * 10)))
    return select(x < -30, tail, call("exp", -0.5 * (x * x) - y - 0.5 * math.log(2 * math.pi)))


def _uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")


def _counts(sampler: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Torch's samplers raise or hang on bad arguments; the compiled ones give NaN."""

    def evaluate(shape: tuple[int, ...], generator: torch.Generator, *args: Tensor) -> Tensor:
        stacked = torch.stack([arg.double().expand(shape) for arg in args])
        sound = ((stacked >= 0) & (stacked < 1e18)).all(0)
        return torch.where(sound, sampler(*torch.where(sound, stacked, 1.0), generator=generator), math.nan)

    return evaluate


def _checked(index: Tensor, low: Tensor, size: Tensor) -> Tensor:
    stray = ((index < low) | (index >= size)) & index.isfinite()
    if not index.is_meta and stray.any():
        raise ModelIndexError.of(int(index[stray][0]), int(size))
    return index


PRIMITIVES: dict[str, Primitive] = {
    # A difference is a sum with a multiple of -1, until instructions are chosen.
    "add": Primitive(torch.add, 1, lambda y, a, b: (1, 1), "rr>r", "closed"),
    "mul": Primitive(torch.mul, 1, lambda y, a, b: (b, a), "rr>r", "closed"),
    "div": Primitive(torch.div, 8, lambda y, a, b: (1 / b, -y * (1 / b)), "rr>r"),
    "pow": Primitive(torch.pow, 50, _pow_derivative, "rr>r"),
    "fmod": Primitive(torch.fmod, 40, lambda y, a, b: (1, call("round", (y - a) / b)), "rr>r"),
    "atan2": Primitive(torch.atan2, 45, lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)), "rr>r"),
    "abs": Primitive(torch.abs, 1, lambda y, x: (select(x < 0, -1, x > 0),), whole="closed"),
    "sqrt": _function("sqrt", 10, lambda y, x: 0.5 / y),
    "exp": _function("exp", 12, lambda y, x: y),
    "expm1": _function("expm1", 18, lambda y, x: call("exp", x)),
    "log": _function("log", 16, lambda y, x: 1 / x),
    "log1p": _function("log1p", 26, lambda y, x: 1 / (1 + x)),
    "sin": _function("sin", 25, lambda y, x: call("cos", x)),
    "cos": _function("cos", 25, lambda y, x: -call("sin", x)),
    "tan": _function("tan", 35, lambda y, x: 1 + y * y),
    "asin": _function("asin", 45, lambda y, x: 1 / call("sqrt", 1 - x * x)),
    "acos": _function("acos", 45, lambda y, x: -1 / call("sqrt", 1 - x * x)),
    "atan": _function("atan", 30, lambda y, x: 1 / (1 + x * x)),
    "sinh": _function("sinh", 30, lambda y, x: call("cosh", x)),
    "cosh": _function("cosh", 22, lambda y, x: call("sinh", x)),
    "tanh": _function("tanh", 28, lambda y, x: 1 - y * y),
    "asinh": _function("asinh", 50, lambda y, x: 1 / call("sqrt", x * x + 1)),
    "acosh": _function("acosh", 45, lambda y, x: 1 / call("sqrt", x * x - 1)),
    "atanh": _function("atanh", 38, lambda y, x: 1 / (1 - x * x)),
    "sigmoid": _function("sigmoid", 22, lambda y, x: y * (1 - y)),
    "softplus": _function("softplus", 40, lambda y, x: call("sigmoid", x), lambda x: x.logaddexp(x.new_zeros(()))),
    "erf": _function("erf", 45, lambda y, x: _bell(x)),
    "erfc": _function("erfc", 45, lambda y, x: -_bell(x)),
    "erfinv": _function("erfinv", 60, lambda y, x: math.sqrt(math.pi) / 2 * call("exp", y * y)),
    "log_ndtr": _function("log_ndtr", 80, _log_ndtr_derivative, torch.special.log_ndtr),
    "lgamma": _function("lgamma", 65, lambda y, x: call("digamma", x)),
    "digamma": _function("digamma", 55, lambda y, x: call("trigamma", x)),
    "trigamma": _function("trigamma", 55, lambda y, x: call("tetragamma", x), lambda x: torch.polygamma(1, x)),
    "floor": _rounding("floor"),
    "ceil": _rounding("ceil"),
    "trunc": _rounding("trunc"),
    "round": _rounding("round"),
    # Differentiation follows the branch that these three take.
    "select": Primitive(torch.where, 1, None, "mrr>r", "closed"),
    "maximum": Primitive(torch.maximum, 3, None, "rr>r", "closed"),
    "minimum": Primitive(torch.minimum, 3, None, "rr>r", "closed"),
    "detach": Primitive(torch.clone, 0, whole="closed"),
    # The payload holds the entries, and the index is in range.
    "lookup": Primitive(lambda i, entries: entries[i.long()], 12),
    # Gives the index, and reports one that is finite and not within the other two, the first included.
    "checked": Primitive(_checked, 3, None, "rrr>r", "closed"),
    "lt": Primitive(torch.lt, 1, None, "rr>m"),
    "le": Primitive(torch.le, 1, None, "rr>m"),
    "eq": Primitive(torch.eq, 1, None, "rr>m"),
    "and": Primitive(torch.logical_and, 0.5, None, "mm>m"),
    "or": Primitive(torch.logical_or, 0.5, None, "mm>m"),
    "not": Primitive(torch.logical_not, 0.5, None, "m>m"),
    "uniform": _sampler(_uniform, 10, 0, "never"),
    "normal": _sampler(lambda *given: torch.special.ndtri(_uniform(*given)), 35, 0, "never"),
    "exponential": _sampler(lambda *given: -_uniform(*given).log(), 26, 0, "never"),
    "gamma": _sampler(_counts(standard_gamma), 200, 1, "never"),
    "poisson": _sampler(_counts(torch.poisson), 300, 1, "always"),
    "binomial": _sampler(_counts(torch.binomial), 400, 2, "always"),
    # Only `choose_instructions` makes the rest, after differentiation.
    "neg": Primitive(torch.neg, 0.5),
    "sub": Primitive(torch.sub, 1, None, "rr>r"),
    "fma": Primitive(lambda a, b, c: a * b + c, 1, None, "rrr>r"),
    "at_least": Primitive(torch.maximum, 1, None, "rr>r"),
    "at_most": Primitive(torch.minimum, 1, None, "rr>r"),
}
