"""Random operations, from the few samplers that the C++ headers have."""

import math
from functools import reduce
from itertools import accumulate
from typing import Any

import torch

from torch_smc2.graph.aten.elementwise import exp, log, maximum, minimum
from torch_smc2.graph.aten.registry import Array, Call, along, pointwise, rule
from torch_smc2.graph.nodes import Node, Operand, active, call, draw, total


def _normal(mean: Operand = 0, std: Operand = 1, size: Any = None) -> Node:
    return mean + std * draw("normal")


def _integer(low: int, high: int) -> Node:
    # A uniform number has few bits, so with many values some would come up noticeably more often than others.
    if (high - low) * torch.finfo(active().dtype).eps > 2**-10 or max(abs(low), abs(high)) > 2**24:
        raise ValueError("The range is too wide.")
    return low + call("floor", (high - low) * draw("uniform"))


pointwise(
    {
        "randn randn_like": lambda _: draw("normal"),
        "rand rand_like": lambda _: draw("uniform"),
        "normal": _normal,
        "normal.default": lambda _, mean=0, std=1: _normal(mean, std),
        "uniform": lambda _, low=0, high=1: low + (high - low) * draw("uniform"),
        "exponential": lambda _, rate=1: draw("exponential") / rate,
        "log_normal": lambda _, mean=1, std=2: exp(_normal(mean, std)),
        "cauchy": lambda _, median=0, scale=1: median + scale * call("tan", math.pi * (draw("uniform") - 0.5)),
        "geometric": lambda _, p: call("floor", draw("exponential") / -call("log1p", -p)) + 1,
        "bernoulli.default bernoulli.out": lambda p: draw("uniform") < p,
        "bernoulli": lambda _, p=0.5: draw("uniform") < p,
        "_standard_gamma": lambda shape: maximum(draw("gamma", shape), torch.finfo(active().dtype).tiny),
        "poisson": lambda rate: draw("poisson", rate),
        "binomial": lambda count, p: draw("binomial", count, p),
        "randint.default": lambda high, _: _integer(0, high),
        "randint.low": lambda low, high, _: _integer(low, high),
        "randint_like.default": lambda _, high: _integer(0, high),
        "randint_like.low_dtype random.from": lambda _, low, high: _integer(low, high),
    }
)


@rule("_sample_dirichlet")
def _dirichlet(site: Call, concentration: Array) -> Array:
    limits = torch.finfo(active().dtype)

    def sample(row: list[Node]) -> list[Node]:
        # Gamma(a) is Gamma(a + 1) * U^(1/a). In logarithms, small concentrations do not underflow.
        logs = [log(draw("gamma", a + 1)) - draw("exponential") / a for a in row]
        top = reduce(maximum, logs)
        weights = [exp(value - top) for value in logs]
        scale = 1 / total(weights)
        return [minimum(maximum(weight * scale, limits.tiny), 1 - limits.eps / 2) for weight in weights]

    return along(concentration, -1, sample)


@rule("multinomial")
def _multinomial(site: Call, weights: Array, count: int, replacement: bool = False) -> Array:
    if count > 1 and not replacement:
        raise ValueError("Only draws with replacement have a rule.")

    def sample(row: list[Node]) -> list[Node]:
        *edges, whole = accumulate(row)
        points = [draw("uniform") * whole for _ in range(count)]
        return [total(edge <= point for edge in edges) for point in points]

    return along(weights, -1, sample)
