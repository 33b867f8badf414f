"""The graphs of a model that is smooth in Gaussian noise, as functions of tensors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_smc2.graph.interpreter import Interpreter
from torch_smc2.graph.nodes import Node, ordered
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.model.signature import STATE_METHODS
from torch_smc2.model.structure.coordinates import Links, to_finite_coordinates
from torch_smc2.model.structure.smooth import Source, links_of, noise_form, observation_sites
from torch_smc2.model.tracing import calls

Context = dict[str, Tensor]
"""The sources of a graph that all points share: the values, the row and the sub-step."""


class Function:
    """Some nodes as a function of the sources "x" and "previous". Most of a Jacobian repeats, and is computed once."""

    def __init__(self, nodes: Sequence[Node], model: PreparedModel, dtype: torch.dtype) -> None:
        places = {node: place for place, node in enumerate(dict.fromkeys(nodes))}
        self.operations, self._dtype = len(ordered(nodes)), dtype
        self._interpreter = Interpreter(list(places), model.tracer.known, dtype, model.device)
        index = [places[node] for node in nodes]
        self._index = None if len(places) == len(nodes) else torch.tensor(index, device=model.device)

    def __call__(self, context: Context, x: Tensor, previous: Tensor) -> Tensor:
        """Evaluate at points `(P, N, size)`, giving `(P, N, nodes)`."""
        shared = {name: tensor.to(self._dtype) for name, tensor in context.items()}
        results = self._interpreter.stacked(x.shape[:2], x=x, previous=previous, **shared)
        return results if self._index is None else results.index_select(-1, self._index)


class Draws:
    """`initial` or `transition`. Particles move in the fit's dtype, and the guide is fitted in float64."""

    def __init__(self, model: PreparedModel, method: str, links: Links) -> None:
        with noise_form(Source.of(model.tracer, calls.DRAW[method])) as form:
            guiding, recovered = form.in_coordinates(links), form.recovered_noise()
            self.size, self.is_affine = len(form.noise), guiding.is_affine()
            self.move = Function(form.state, model, model.dtype)
            self.recover = None if recovered is None else Function(recovered, model, model.dtype)
            rows = [node for entry, row in zip(guiding.state, guiding.jacobian()) for node in (entry, *row)]
            self.linear, self._next = (Function(nodes, model, torch.float64) for nodes in (rows, guiding.state))

    def predict(self, context: Context, x: Tensor, noise: Tensor) -> Tensor:
        """Give the first result of `linearise` alone."""
        return self._next(context, noise.mT, x.mT).mT

    def linearise(self, context: Context, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the next state, and its Jacobians in the last and in the noise. Vectors are columns, `(P, size, 1)`."""
        rows = self.linear(context, noise.mT, x.mT)[:, 0].unflatten(1, (x.shape[1], 1 + x.shape[1] + self.size))
        return rows.split([1, x.shape[1], self.size], -1)


class Expansion(NamedTuple):
    """The sites of a row: slopes and curvatures `(P, sites, 1)`, and directions `(P, sites, state)`."""

    value: Tensor
    slope: Tensor
    curvature: Tensor
    direction: Tensor


class SmoothModel:
    """All that a guided filter evaluates, on one series."""

    def __init__(self, model: PreparedModel, series: Series) -> None:
        self.series, self.rows, self.size = series, model.tracer.rows.pack(series), model.spec.state.size
        links = links_of(model.tracer)
        self.initial, self.transition = (Draws(model, method, links) for method in STATE_METHODS)
        call = calls.OBSERVE_PARTIAL if series.has_partial_gaps else calls.OBSERVE
        with observation_sites(source := Source.of(model.tracer, call)) as sites:
            self.observe = Function([sites.log_density], model, model.dtype)
            self._coordinates = None
            if any(links):
                self._coordinates = Function(to_finite_coordinates(sites.x, links), model, torch.float64)
        with observation_sites(source, links) as sites:
            self.is_gaussian, self.smooths = sites.is_gaussian, sites.can_be_smoothed
            self.expansions = [
                Function([sites.log_density, *sites.flat_expansion(smoothed)], model, torch.float64)
                for smoothed in (False, True)
            ]

    def coordinates(self, x: Tensor) -> Tensor:
        """Turn states `(P, N, size)` into the columns `(P, size, N)` that a guide works with."""
        x = x.double()
        return (x if self._coordinates is None else self._coordinates({}, x, x)).mT

    def context(self, values: Tensor, t: int, substep: int = 0) -> Context:
        return {"values": values[:, None], "row": self.rows[t], "substep": self.rows.new_full((1,), substep)}

    def draws(self, values: Tensor, t: int) -> list[tuple[Draws, Context]]:
        """List the draws that lead to a row."""
        later = [(self.transition, self.context(values, t, index)) for index in range(self.series.num_substeps[t])]
        return later if t else [(self.initial, self.context(values, t)), *later]

    def recovers(self, t: int) -> bool:
        """Say whether the states at a row and before it determine its noise, which a conditional filter must weigh."""
        return self.series.num_substeps[t] == (t > 0) and (self.transition if t else self.initial).recover is not None

    def expand(self, context: Context, x: Tensor, temperature: float, spreads: Tensor | None = None) -> Expansion:
        """Expand the tempered log-density of a row at the column `x`, or over the `spreads` of its signals."""
        results = self.expansions[spreads is not None](context, x.mT, (x if spreads is None else spreads).mT)
        slope, curvature, direction = results[:, 0, 1:].unflatten(1, (-1, 2 + self.size)).split([1, 1, self.size], -1)
        return Expansion(temperature * results[..., :1], temperature * slope, temperature * curvature, direction)
