"""The steps of a Kalman filter and its smoother in torch operations, for any batch shape and in float64.

Measurements are taken in one at a time (Durbin and Koopman 2012, Section 6.4), so no matrix is inverted, any of them
may be missing, and any variance may be zero.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_smc2.graph.interpreter import Interpreter
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.model.structure.linear import AffineMap, LinearSystem, Term
from torch_smc2.randomness import Key


class Matrices(NamedTuple):
    """An `AffineMap` in numbers, each with two batch dimensions that broadcast. `offset` is a column."""

    offset: Tensor
    state: Tensor
    noise: Tensor

    def unbind(self, count: int) -> Iterator["Matrices"]:
        """Go through the `count` steps along axis 1."""
        columns = (matrix.split(1, 1) if matrix.shape[1] > 1 else [matrix] * count for matrix in self)
        return map(Matrices._make, zip(*columns))

    def fault(self) -> Tensor:
        """Give 0, or NaN where a coefficient is not finite."""
        offset, state, noise = (matrix.detach().sum((-2, -1)) for matrix in self)
        return 0 * (offset + state + noise)


class Innovation(NamedTuple):
    """What the smoother needs of a measurement, as columns."""

    loading: Tensor
    gain: Tensor
    scaled_error: Tensor


class Gaussian(NamedTuple):
    """A filtering distribution. `mean` is a column."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def at(cls, point: Tensor) -> "Gaussian":
        mean = point.double()[..., None]
        return cls(mean, mean.new_zeros(*point.shape, point.shape[-1]))

    @classmethod
    def unpack(cls, carry: Tensor, size: int) -> "Gaussian":
        """Read what `packed` wrote."""
        state, (rows, columns) = cls.at(carry[..., :size]), torch.tril_indices(size, size, device=carry.device)
        state.covariance[..., rows, columns] = state.covariance[..., columns, rows] = carry[..., size:]
        return state

    def packed(self) -> Tensor:
        """Give the mean, and then the lower triangle of the covariance by rows."""
        rows, columns = torch.tril_indices(*self.covariance.shape[-2:], device=self.mean.device)
        return torch.cat([self.mean[..., 0], self.covariance[..., rows, columns]], -1)

    def draw(self, key: Key) -> Tensor:
        """Draw a point. The covariance may be singular, and its scales far apart."""
        scale = self.covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()[..., None]
        eigenvalues, axes = torch.linalg.eigh((self.covariance / (scale * scale.mT)).nan_to_num(0, 0, 0).clamp(-1, 1))
        noise = eigenvalues.clamp(min=0).sqrt() * key.normal(*eigenvalues.shape, device=scale.device)
        return (self.mean + scale * (axes @ noise[..., None]))[..., 0]

    def predict(self, move: Matrices) -> "Gaussian":
        covariance = product(product(move.state, self.covariance), move.state.mT) + product(move.noise, move.noise.mT)
        return Gaussian(move.offset + product(move.state, self.mean), (covariance + covariance.mT) / 2)

    def observe(
        self, seen: Matrices, measured: np.ndarray, shared_mean: Tensor | None = None
    ) -> tuple["Gaussian", Tensor, list[Innovation]]:
        """Take in the measurements `measured` of one row. Also gives their log-density, which may be NaN."""
        (mean, covariance), size = self, self.mean.shape[-2]
        if shared := seen.state.shape[-1] - size:
            unit = torch.diag(pad(mean.new_ones(shared), (size, 0)))
            mean, covariance = pad(mean, (0, 0, 0, shared)), pad(covariance, (0, shared, 0, shared)) + unit
            mean = mean if shared_mean is None else mean + pad(shared_mean, (0, 0, size, 0))
        log_density, innovations = seen.offset[..., -1:, :], []
        for j in measured:
            offset, loading, scales = (matrix[..., j : j + 1, :] for matrix in seen)
            cross, noise = product(covariance, loading.mT), product(scales, scales.mT)
            error, variance = -(offset + product(loading, mean)), product(loading, cross) + noise
            gain, scaled_error = cross / variance, error / variance
            mean = mean + gain * error
            # A lone variance has a form that cancels nothing.
            covariance = covariance * (noise / variance) if size + shared == 1 else covariance - gain * cross.mT
            log_density = log_density - 0.5 * ((2 * math.pi * variance).log() + error * scaled_error)
            innovations.append(Innovation(loading.mT, gain, scaled_error))
        return Gaussian(mean[..., :size, :], covariance[..., :size, :size]), log_density[..., 0, 0], innovations


def product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply matrices. A batched `matmul` is slow on the smallest."""
    if not 0 < a.shape[-1] <= 2:
        return a @ b
    first = a[..., :1] * b[..., :1, :]
    return first if a.shape[-1] == 1 else torch.addcmul(first, a[..., 1:], b[..., 1:, :])


class MapEvaluator:
    """Evaluates the coefficients of one method in the fit's dtype, and lays them out as dense matrices."""

    def __init__(self, method: AffineMap, model: PreparedModel, rows: int, columns: int, offset_rows: int) -> None:
        self.method, self.device = method, model.device
        self.interpreter = Interpreter(method.coefficients, model.tracer.known, model.dtype, model.device)
        self.shapes = (offset_rows, 1), (rows, columns), (rows, method.num_noises)
        self.places = [
            torch.tensor([row * shape[1] + column for row, column, _ in terms], dtype=torch.long, device=model.device)
            for terms, shape in zip((method.offset, method.state, method.noise), self.shapes)
        ]

    def __call__(self, **sources: Tensor) -> Matrices:
        coefficients, method = self.interpreter(**sources), self.method
        given = zip((method.offset, method.state, method.noise), self.places, self.shapes)
        return Matrices(*(self._dense(coefficients, *matrix) for matrix in given))

    def _dense(self, coefficients: list[Tensor], terms: Sequence[Term], places: Tensor, shape: tuple) -> Tensor:
        if not terms:
            return torch.zeros(1, 1, *shape, dtype=torch.float64, device=self.device)
        entries = torch.stack(torch.broadcast_tensors(*(coefficients[term.slot] for term in terms)), -1).double()
        entries = entries.reshape(1, 1, -1) if entries.dim() == 1 else entries
        blank = entries.new_zeros(*entries.shape[:2], math.prod(shape))
        return blank.index_add(-1, places, entries).unflatten(-1, shape)


class Row(NamedTuple):
    """The matrices that lead to a row of data and those that observe it, with the measurements made there."""

    moves: list[Matrices]
    seen: Matrices | None
    measured: np.ndarray


class LinearModel:
    """A `LinearSystem` on a series. Arguments have the filters on axis 0, and steps or particles on axis 1."""

    def __init__(self, system: LinearSystem, model: PreparedModel, series: Series) -> None:
        self.system, self.series, self.rows = system, series, model.tracer.rows.pack(series)
        size, count = len(system.linear), len(system.gates)
        self.initial, self.transition = (
            MapEvaluator(method, model, size, size, size) for method in (system.initial, system.transition)
        )
        self.observation = MapEvaluator(system.observation, model, count, system.size, count + 1)
        self._gates = self.rows[:, list(system.gates)].cpu().numpy() != 0

    def at(self, values: Tensor, t: int, x: Tensor, previous: Tensor) -> Row:
        """Evaluate one row for many particles, given the rest of their states."""
        given = {"values": values[:, None], "row": self.rows[None, t : t + 1], "x": x, "previous": previous}
        moves = [self.initial(**given)] if t == 0 else []
        for substep in range(self.series.num_substeps[t]):
            moves.append(self.transition(**given, substep=values.new_full((1, 1, 1), substep)))
        return Row(moves, self.observation(**given) if self.series.present[t] else None, np.flatnonzero(self._gates[t]))

    def over(self, values: Tensor, start: int, stop: int, rest: Tensor | None = None) -> Iterator[Row]:
        """Evaluate many rows at once. `rest` is the rest of a path, from the step before `start`."""
        counts, present = self.series.num_substeps[start:stop], self.series.present[start:stop]

        def evaluate(method: MapEvaluator, steps: np.ndarray, **more: Tensor) -> Iterator[Matrices]:
            index = torch.as_tensor(steps, device=values.device)
            more |= {} if rest is None else {"x": rest[:, index + 1], "previous": rest[:, index]}
            return method(values=values[:, None], row=self.rows[None, start + index], **more).unbind(len(steps))

        steps = np.repeat(np.arange(stop - start), counts)
        substeps = np.arange(len(steps)) - np.repeat(counts.cumsum() - counts, counts)
        moves = evaluate(self.transition, steps, substep=values.new_tensor(substeps)[None, :, None])
        seen = evaluate(self.observation, np.flatnonzero(present))
        for t, count, is_present in zip(range(start, stop), counts, present):
            first = [*evaluate(self.initial, np.zeros(1, np.int64))] if t == 0 else []
            measured = np.flatnonzero(self._gates[t])
            yield Row(first + [next(moves) for _ in range(count)], next(seen) if is_present else None, measured)

    def step(self, state: Gaussian, row: Row) -> tuple[Gaussian, Tensor]:
        """Filter one row, and give its log-density or NaN."""
        log_density = state.mean.new_zeros(1, 1)
        for move in row.moves:
            state, log_density = state.predict(move), log_density + move.fault()
        if row.seen is None:
            return state, log_density
        state, term, _ = state.observe(row.seen, row.measured)
        return state, log_density + term

    def draw_path(self, state: Gaussian, rows: Iterator[Row]) -> Tensor:
        """Draw the linear columns, `(P, steps, size)`, from torch's global generator (Durbin and Koopman 2002).

        The smoothed mean of a model whose noises are shifted by fresh draws is a draw of the path.
        """
        (count, _, size, _), shared, history = state.mean.shape, self.system.num_shared, []

        def normal(length: int) -> Tensor:
            return torch.randn(count, 1, length, 1, dtype=torch.float64, device=self.rows.device)

        def shifted(matrices: Matrices) -> Matrices:
            shift = matrices.noise @ normal(matrices.noise.shape[-1])
            spare_rows = matrices.offset.shape[-2] - shift.shape[-2]
            return matrices._replace(offset=matrices.offset + pad(shift, (0, 0, 0, spare_rows)))

        for moves, seen, measured in rows:
            innovations: list[Innovation] = []
            for move in moves:
                state = state.predict(shifted(move))
            if seen is not None:
                state, _, innovations = state.observe(shifted(seen), measured, normal(shared))
            history.append((moves, state, innovations))

        r, path = state.mean.new_zeros(count, 1, size, 1), []
        for moves, state, innovations in reversed(history):
            path.append((state.mean + product(state.covariance, r))[:, 0, :, 0])
            r = pad(r, (0, 0, 0, shared))
            for loading, gain, scaled_error in reversed(innovations):
                r = r + loading * (scaled_error - product(gain.mT, r))
            r = r[..., :size, :]
            for move in reversed(moves):
                r = product(move.state.mT, r)

        path.reverse()
        if copies := self.system.copies:  # a lag repeats its source to the last bit
            for step in (step for step in range(1, len(path)) if len(history[step][0]) == 1):
                path[step][:, list(copies)] = path[step - 1][:, list(copies.values())]
        return torch.stack(path, 1)

    def bytes_each(self, start: int, stop: int) -> int:
        """Bound the memory in which one filter keeps all its steps, as a path or a gradient needs."""
        size, steps = self.system.size + 1, stop - start + int(self.series.num_substeps[start:stop].sum())
        return 8 * steps * size * (4 * size + 3 * len(self.system.gates))

    def operations(self, start: int, stop: int) -> tuple[float, float]:
        """Estimate the torch operations of the rows, and the arithmetic in them for each filter."""
        size, moves = self.system.size + 1, int(self.series.num_substeps[start:stop].sum())
        measurements = int(self._gates[start:stop][self.series.present[start:stop]].sum())
        return 20.0 * (moves + measurements + 10), size**2 * (moves * (size / 4 + 5) + 5 * measurements)
