"""Differentiable stand-ins for a model's own `sample_initial` and `sample_transition`, made from their graphs.

A simulator's own draws may well drop their gradient. Here noise of a fixed law is held fixed, and a draw whose law has
parameters enters the particle's weight by its score function.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch import distributions as td

from torch_smc2.distributions import draw
from torch_smc2.graph.interpreter import Interpreter
from torch_smc2.graph.nodes import Node
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.model.tracing import calls


class GraphSampler:
    """Draws `batch` states from torch's global generator, at `values` that have any live weights after them.

    Raises:
        Untraceable: If the method has no graph.
    """

    def __init__(
        self, model: PreparedModel, method: str, values: Tensor, series: Series, batch: tuple[int, int]
    ) -> None:
        with model.tracer.trace(calls.DRAW[method]).lowered() as outputs:
            self.interpreter = Interpreter(outputs, model.tracer.known, model.dtype, model.device)
        self.values, self.series, self.batch, self.state = values[:, None], series, batch, model.spec.state
        self.rows = model.tracer.rows.pack(series)

    def __call__(self, previous: Tensor | None, t: int, substep: int, scores: list[Tensor]) -> Tensor:
        def sample(node: Node, arguments: Sequence[Tensor]) -> Tensor:
            if not arguments:
                return _NOISE[node.op](self.rows.new_empty(self.batch))
            value, score = _SCORED[node.op](*(argument.expand(self.batch) for argument in arguments))
            scores.append(score)
            return value

        row, within = self.series.by_filter(self.rows, t)[:, None], self.rows.new_full((1,), substep)
        sources = {} if previous is None else {"previous": previous.reshape(*self.batch, -1).to(self.rows.dtype)}
        x = self.interpreter.stacked(self.batch, sample, values=self.values, row=row, substep=within, **sources)
        return x.reshape(*self.batch, *self.state.shape).to(self.state.dtype)


# Each gives a draw, and the part of its log-density that depends on the parameters. On the edge of their range the
# draw is certain, and its score is left out.
def _gamma(shape: Tensor) -> tuple[Tensor, Tensor]:
    value = _draw(td.Gamma, shape, torch.ones_like(shape))
    shape = _inside(shape, math.inf)
    return value, shape * value.log().nan_to_num(0.0, 0.0, 0.0) - shape.lgamma()


def _poisson(rate: Tensor) -> tuple[Tensor, Tensor]:
    value = _draw(td.Poisson, rate)
    rate = _inside(rate, math.inf)
    return value, value.nan_to_num(0.0) * rate.log() - rate


def _binomial(count: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    value = _draw(td.Binomial, count, p)
    p = _inside(p, 1.0)
    return value, value.nan_to_num(0.0) * p.log() + (count.detach() - value).nan_to_num(0.0) * (-p).log1p()


def _inside(parameter: Tensor, upper: float) -> Tensor:
    known = parameter.detach()
    return torch.where((known > 0) & (known < upper), parameter, 0.5)


@torch.no_grad()
def _draw(family: type, *arguments: Tensor) -> Tensor:
    return draw(family(*arguments, validate_args=False), arguments[0].shape)


_NOISE: dict[str, Callable[[Tensor], Tensor]] = {
    "normal": Tensor.normal_,
    "uniform": Tensor.uniform_,
    "exponential": Tensor.exponential_,
}
_SCORED: dict[str, Callable[..., tuple[Tensor, Tensor]]] = {"gamma": _gamma, "poisson": _poisson, "binomial": _binomial}
