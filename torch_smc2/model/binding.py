"""A model with values for its parameters: the draws and densities that engines run or trace."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.distributions import degenerate, draw, guarded_sampling, loc_scale, log_density
from torch_smc2.errors import ModelError
from torch_smc2.model.frozen import FrozenModel, Scope
from torch_smc2.model.layout import PLAIN, Layout, Value, as_entries
from torch_smc2.model.parameters import Values
from torch_smc2.model.signature import Draw, Signature
from torch_smc2.model.step import Choose, Step
from torch_smc2.weights import along_rows

Batch = tuple[int, ...]


def as_distributions(value: Any, method: str) -> dict[str, Distribution]:
    """What `observation` or a proposal returned, as distributions by entry."""
    entries = as_entries(value)
    for name, item in entries.items():
        if not isinstance(item, Distribution):
            advice = "" if "proposal" in method else f" To draw values yourself, override sample_{method} instead."
            where = f" for {name!r}" if name else ""
            raise ModelError(
                f"`{method}` must return a distribution{where}, but returned {type(item).__name__}.{advice}"
            )
    return entries


def draw_entries(returned: Any, method: str, choose: Choose, has_drawn: bool) -> dict[str, Any]:
    """Give a value to each distribution that `initial` or `transition` returned."""
    if not isinstance(returned, Distribution | Mapping) and not (has_drawn and isinstance(returned, Tensor)):
        raise ModelError(
            f"`{method}` must return a distribution or a dict, but returned {type(returned).__name__}. To draw values "
            f"yourself, use `step.sample(distribution)`, or override sample_{method}."
        )
    entries = as_entries(returned)
    for name, item in entries.items():
        if isinstance(item, Distribution):
            entries[name] = item.v if isinstance(item, Delta) and name else choose(item, name)
    return entries


class BoundModel:
    """The model at parameter values that have two batch dimensions, as do all arguments here.

    States and observations are packed. A previous state of `None` stands for the start of the series. Results have the
    whole batch shape. The model gets copies of states, since it may well say `x += drift`.
    """

    def __init__(self, model: FrozenModel, values: Values, signature: Signature, reads: set[str] | None = None) -> None:
        self.model, self.signature, self.state = model, signature, signature.state
        self._values = values
        self._scope = Scope(dict(values), reads=set() if reads is None else reads)

    # ---- The state

    def advance(self, previous: Tensor | None, step: Step, batch: Batch, num_substeps: int) -> Tensor:
        """Draw the state at a row, through all the transitions that lead to it."""
        x = self.draw_state(None, step, batch) if previous is None else previous
        for index in range(num_substeps):
            x = self.draw_state(x, step._with(substep=x.new_full((1, 1), index)) if index else step, batch)
        return x

    def draw_state(self, previous: Tensor | None, step: Step, batch: Batch) -> Tensor:
        """Draw from `initial`, or once from `transition`."""
        return self.run(previous, step, batch, lambda distribution, _: draw(distribution, batch))

    def run(self, previous: Tensor | None, step: Step, batch: Batch, choose: Choose) -> Tensor:
        """Run `initial` or `transition`, with `choose` behind its draws."""
        method, x, step = self.arguments(previous, step, batch)
        return self._pack(self.run_unpacked(method, x, step, batch, choose), self.state, batch, method)

    def run_unpacked(
        self, method: str, x: Value | None, step: Step, batch: Batch, choose: Choose, expand: bool = False
    ) -> dict[str, Any]:
        """As `run`, on the user's form of the state. With `expand`, parameters and step have the whole batch shape."""
        calls = []

        def counting(distribution: Distribution, entry: str | None) -> Tensor:
            calls.append(entry)
            return choose(distribution, entry)

        step = step._drawing(counting, batch)
        if self.model.defines(f"sample_{method}"):
            return self._call_sampler(f"sample_{method}", torch.Size(batch) if x is None else x, step, batch)
        scope, step = self._expanded(step, batch) if expand else (self._scope, step)
        with self.model.within(scope):
            returned = getattr(self.model.module, method)(*([] if x is None else [x]), step)
            return draw_entries(returned, method, choose, bool(calls))

    def state_density(self, x: Tensor, previous: Tensor | None, step: Step) -> Tensor:
        """The log-density of the draws that `x` holds. It says nothing of the entries that are computed from them."""
        method, batch = _method(previous), _common_batch(x, previous)
        if not self.model.defines(f"{method}_log_prob"):
            return self.replay(x, previous, step)[1]
        _, before, step = self.arguments(previous, step, batch if self.state.named else None)
        arguments = [self.state.unpack(x), *([] if before is None else [before]), step]
        with self.model.within(self._scope):
            return self._as_density(getattr(self.model.module, f"{method}_log_prob")(*arguments), method, batch)

    def replay(
        self, held: Tensor, previous: Tensor | None, step: Step, *, to_noise: bool = False, from_noise: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Run a step with the draws that `held` holds in their columns of the state.

        Args:
            to_noise: Return `held` with each draw standardised by its location and scale, where it has them.
            from_noise: `held` is in that form.

        Returns:
            The state, whose computed entries follow from `previous`; and the log-density of the draws, or of their
            standardised form.
        """
        method, batch = _method(previous), _common_batch(held, previous)
        if self.model.defines(f"sample_{method}") or self.model.defines(f"{method}_log_prob"):
            return held, self.state_density(held, previous, step)
        draws, terms, noise = iter(self.signature.draws[method]), [], {}

        def choose(distribution: Distribution, entry: str | None) -> Tensor:
            record, value = self._stored(held, draws, entry, batch)
            if (to_noise or from_noise) and (standard := loc_scale(distribution)) is not None:
                loc, scale = (part.to(value.dtype) for part in standard)
                noise[record] = None if from_noise else (value - loc) / scale
                value = loc + scale * value if from_noise else value
                terms.append(scale.log().expand_as(value).reshape(*batch, -1).sum(-1))
            terms.append(self._as_density(log_density(distribution, value), method, batch, entry))
            return value

        x = self.run(previous, step, batch, choose)
        if to_noise:
            columns = list(held.reshape(*batch, -1).unbind(-1))
            for record, values in noise.items():
                for column, value in zip(record, values.reshape(*batch, -1).unbind(-1)):  # type: ignore[union-attr]
                    columns[column] = value
            x = torch.stack(columns, -1).reshape(held.shape)
        return x, sum(terms[1:], terms[0]) if terms else x.new_zeros(batch, dtype=self.model.dtype)

    # ---- The proposal

    def has_proposal(self, initial: bool) -> bool:
        return self.model.defines("initial_proposal" if initial else "proposal")

    def draw_proposal(self, previous: Tensor | None, y: Tensor, step: Step, batch: Batch) -> Tensor:
        """Draw the state having seen `y`. Where either side has no noise, no weight exists, and the model's draws."""
        proposals = self.proposals(previous, y, step, batch)
        if self.model.defines(f"sample_{_method(previous)}"):
            with self.model.within(self._scope):
                drawn = {name: draw(proposal, batch) for name, proposal in proposals.items()}
            return self._pack(drawn, self.state, batch, "proposal")

        def choose(distribution: Distribution, entry: str | None) -> Tensor:
            own = draw(distribution, batch)
            if entry is None or entry not in proposals:
                return own
            unusable = (degenerate(distribution) | degenerate(proposals[entry])).expand(batch)
            return torch.where(along_rows(unusable, own), own, draw(proposals[entry], batch))

        return self.run(previous, step, batch, choose)

    def proposal_densities(self, x: Tensor, previous: Tensor | None, y: Tensor, step: Step) -> tuple[Tensor, Tensor]:
        """The log-densities of the proposed entries of `x` under the model and under the proposal."""
        method, batch = _method(previous), _common_batch(x, previous)
        proposals, entries = self.proposals(previous, y, step, batch), as_entries(self.state.unpack(x))
        with self.model.within(self._scope):
            proposed = {
                name: self._as_density(log_density(proposal, entries[name]), "proposal", batch, name)
                for name, proposal in proposals.items()
            }
        if self.model.defines(f"sample_{method}") or self.model.defines(f"{method}_log_prob"):
            return self.state_density(x, previous, step), torch.stack(list(proposed.values())).sum(0)
        draws, pairs = iter(self.signature.draws[method]), []

        def choose(distribution: Distribution, entry: str | None) -> Tensor:
            if entry is None:
                record = next(draws)
                return (
                    draw(distribution, batch)
                    if record.columns is None
                    else self._stored(x, iter([record]), None, batch)[1]
                )
            if entry in proposals:
                unusable = degenerate(distribution) | degenerate(proposals[entry])
                own = self._as_density(log_density(distribution, entries[entry]), method, batch, entry)
                pairs.append([torch.where(unusable, 0.0, term) for term in (own, proposed[entry])])
            return entries[entry]

        self.run(previous, step, batch, choose)
        return tuple(sum(terms[1:], terms[0]) for terms in zip(*pairs))

    def proposal_correction(self, x: Tensor, previous: Tensor | None, y: Tensor, step: Step) -> Tensor:
        """The log-weight that makes up for having drawn `x` from the proposal."""
        return torch.sub(*self.proposal_densities(x, previous, y, step))

    def proposals(self, previous: Tensor | None, y: Tensor, step: Step, batch: Batch) -> dict[str, Distribution]:
        """What `proposal` or `initial_proposal` returns, by entry."""
        _, x, step = self.arguments(previous, step, batch)
        name = "initial_proposal" if x is None else "proposal"
        with self.model.within(self._scope):
            arguments = *([] if x is None else [x]), self.signature.observation.split(y), step
            return as_distributions(getattr(self.model.module, name)(*arguments), name)

    # ---- The observation

    def observations(self, x: Tensor, step: Step) -> dict[str, Distribution]:
        """What `observation` returns, by entry."""
        with self.model.within(self._scope):
            return as_distributions(self.model.module.observation(self.state.unpack(x), step), "observation")

    def draw_observation(self, x: Tensor, step: Step) -> Tensor:
        batch = tuple(x.shape[:2])
        return self._pack(self.draw_observation_entries(x, step), self.signature.observation, batch, "observation")

    def draw_observation_entries(self, x: Tensor, step: Step) -> dict[str, Any]:
        batch = tuple(x.shape[:2])
        if self.model.defines("sample_observation"):
            step = step._drawing(lambda distribution, _: draw(distribution, batch), batch)
            return self._call_sampler("sample_observation", self.state.unpack(x), step, batch)
        distributions = self.observations(x, step)
        with self.model.within(self._scope):
            return {name: draw(distribution, batch) for name, distribution in distributions.items()}

    def observation_density(self, y: Tensor, x: Tensor, step: Step) -> Tensor:
        with self.model.within(self._scope):
            arguments = self.signature.observation.split(y), self.state.unpack(x), step
            return self._as_density(self.model.module.observation_log_prob(*arguments), "observation", x.shape[:2])

    # ---- Arguments and results

    def arguments(self, previous: Tensor | None, step: Step, batch: Batch | None) -> tuple[str, Value | None, Step]:
        """The method that follows `previous`, and the state and step as that method is to see them."""
        timing, row = self.signature.timing, step._row
        if previous is None:
            return "initial", None, step._with(time=row["time"] - timing.lead_time) if timing.lead_time else step
        x = self.state.unpack(previous if batch is None else _expand(previous, batch))
        if timing.has_substeps:
            dt = row["substep_dt"]
            step = step._with(dt=dt, time=row["time"] - (row["num_substeps"] - 1 - row["substep"]) * dt)
        if isinstance(x, dict):
            for name in timing.accumulators:
                reset = (row["substep"] == 0) & (row["t"] > 0) if timing.has_substeps else None
                x[name] = (
                    torch.zeros_like(x[name]) if reset is None else x[name].masked_fill(along_rows(reset, x[name]), 0)
                )
        return "transition", x, step

    def _stored(self, x: Tensor, draws: Iterator[Draw], entry: str | None, batch: Batch) -> tuple[tuple, Tensor]:
        """The columns and the value of the next draw, as the state `x` holds it."""
        source: Any = next(draws) if entry is None else self.state.entries[entry]
        if entry == PLAIN:
            return tuple(source.columns), _expand(x, batch)
        flat = x.reshape(*x.shape[:2], -1)
        value = torch.stack([flat[..., column] for column in source.columns], -1).reshape(x.shape[:2] + source.shape)
        return tuple(source.columns), _expand(value.to(source.dtype), batch).clone()

    def _expanded(self, step: Step, batch: Batch) -> tuple[Scope, Step]:
        values = {name: _expand(value, batch) for name, value in self._values.items()}
        return Scope(values, reads=self._scope.reads), step._map(lambda tensor: _expand(tensor, batch))

    def _call_sampler(self, method: str, first: Any, step: Step, batch: Batch) -> dict[str, Any]:
        # At the whole batch shape, `x + Normal(0, self.sd).sample()` gives each particle noise of its own.
        scope, step = self._expanded(step, batch)
        with self.model.within(scope), guarded_sampling():
            returned = getattr(self.model.module, method)(first, step)
        if isinstance(returned, Mapping):
            return dict(returned)
        if not isinstance(returned, Tensor):
            raise ModelError(f"`{method}` must return a tensor or a dict, but returned {type(returned).__name__}.")
        if returned.dim() < 2 or not _broadcasts(returned.shape[:2], batch):
            raise ModelError(
                f"`{method}` returned shape {tuple(returned.shape)} for a batch of shape {tuple(batch)}. It must "
                "return one value for each particle, with the batch dimensions first."
            )
        return {PLAIN: _expand(returned, batch)}

    def _pack(self, entries: dict[str, Any], layout: Layout, batch: Batch, method: str) -> Tensor:
        """Pack what `method` gave, after checking that it still has the keys, shapes and kinds of number it had."""
        check_keys(entries, layout, method)
        for name, entry in layout.entries.items():
            value = entries[name] = self.as_tensor(entries[name], name, method)
            what, split = f"the entry {name!r}" if name else "a value", max(value.dim() - len(entry.shape), 0)
            if value.dim() and (value.shape[split:] != entry.shape or not _broadcasts(value.shape[:split], batch)):
                raise ModelError(
                    f"`{method}` gives {what} of shape {tuple(value.shape)} for a batch of shape {tuple(batch)}, but "
                    f"its event shape is {tuple(entry.shape)}. It must keep that shape at every step."
                )
            if value.is_floating_point() and not entry.dtype.is_floating_point and method != "initial":
                raise ModelError(
                    f"`{method}` gives {what} in {value.dtype}, but it began as {entry.dtype}. Keep it whole with "
                    "`.long()`, or make it a float from the start."
                )
        return layout.pack(entries, batch)

    def as_tensor(self, value: Any, name: str, method: str) -> Tensor:
        """An entry that `method` gave, on the fit's device."""
        if isinstance(value, Tensor):
            return value.to(self.model.device)
        if not isinstance(value, Real):
            raise ModelError(
                f"`{method}` gives the entry {name!r} as a {type(value).__name__}. Give a distribution, a tensor or a "
                "number."
            )
        dtype = self.model.dtype if isinstance(value, float) else None
        return torch.tensor(value, dtype=dtype, device=self.model.device)

    def _as_density(self, value: Any, method: str, batch: Batch, entry: str | None = None) -> Tensor:
        if not isinstance(value, Tensor):
            raise ModelError(f"`{method}_log_prob` must return a tensor, but returned {type(value).__name__}.")
        if not _broadcasts(value.shape, batch):
            raise ModelError(
                f"`{method}` gives log-densities of shape {tuple(value.shape)}{f' for {entry!r}' if entry else ''} for "
                f"a batch of shape {tuple(batch)}. A vector needs an event shape: call `.to_event(1)` on its "
                "distribution, or sum the log-density over its components."
            )
        return value.to(self.model.dtype).expand(batch)


def check_keys(entries: Mapping[str, Any], layout: Layout, method: str) -> None:
    """Raise a `ModelError` unless `method` gave exactly the entries of `layout`."""
    if entries.keys() == layout.entries.keys():
        return
    if (PLAIN in entries) == layout.named:
        gave, had = ("one value", "a dict") if layout.named else ("a dict", "one tensor")
        raise ModelError(f"`{method}` gives {gave}, but it must match `initial`, and the first step, which give {had}.")
    unknown, missing = (
        [name for name in a if name not in b] for a, b in ((entries, layout.entries), (layout.entries, entries))
    )
    faults = [f"gives the unknown {unknown}"] * bool(unknown) + [f"leaves out {missing}"] * bool(missing)
    raise ModelError(f"`{method}` {' and '.join(faults)}. Its keys must be {list(layout.entries)} at every step.")


def _method(previous: Tensor | None) -> str:
    return "initial" if previous is None else "transition"


def _common_batch(x: Tensor, previous: Tensor | None) -> Batch:
    return tuple(x.shape[:2]) if previous is None else tuple(map(max, x.shape[:2], previous.shape[:2]))


def _broadcasts(shape: Batch, batch: Batch) -> bool:
    return len(shape) <= len(batch) and all(size in (1, wanted) for size, wanted in zip(shape[::-1], batch[::-1]))


def _expand(tensor: Tensor, batch: Batch) -> Tensor:
    return tensor if tensor.shape[:2] == batch else tensor.expand(*batch, *tensor.shape[2:])
