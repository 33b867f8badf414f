"""The Markov updates of a panel's particles. Each costs one pass over the units.

Given the shared parameters the units are independent, so each accepts or rejects its own proposal.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_smc2.panels.conditional import Conditional, Given
from torch_smc2.panels.forms import Form
from torch_smc2.panels.proposals import Proposal, StepTuning, adapted
from torch_smc2.panels.state import PanelContext, PanelState
from torch_smc2.panels.units import Paths, Units
from torch_smc2.randomness import Key
from torch_smc2.tuning.moments import Moments
from torch_smc2.weights import along_rows

OWN = "own"
"""Begins the name of an update that has a block for each unit."""


class Chains:
    """Equally weighted particles as they are moved. It changes in place, and leaves the state that it came from alone.

    Attributes:
        held: The paths, or what the present `form` holds in their place. Empty where the filter is exact.
        scores: Under that form.
        steps: The tuning of each update, by its name.
        acceptance: The mean acceptance rate of each update made so far.
    """

    def __init__(self, state: PanelState, context: PanelContext, units: Units, key: Key) -> None:
        self.context, self.units, self.hierarchy = context, units, context.model.hierarchy
        self.given, self.own = Given.at(state.shared, self.hierarchy), state.own[units.members]
        self.held: Paths = [] if context.exact else units.stack(state.paths)
        self.form: Form | None = None
        self.scores = self.given.log_prior.new_zeros(self.own.shape[:2])
        self.steps: dict[str, StepTuning] = dict(state.tuning.steps)
        self.acceptance: list[float] = []
        self._key, self._draws, self._num_units = context.ranks.own(key), 0, len(state.lengths)
        moments = Moments.from_moments(state.covariance.new_zeros(len(state.covariance)), state.covariance)
        self.conditional = Conditional.prior(len(units), self.given, moments)

    def refit(self, effective: float) -> tuple[Given, Tensor]:
        """Fit the proposals to the particles of all ranks, which count for `effective` draws, and return those."""
        context = self.context
        given = self.given.gathered(context.ranks, context.total)
        own, equal = context.everyones(self.own), given.log_prior.new_full((1, context.total), 1 / context.total)
        position = given.position.to("cpu", torch.float64)
        moments = Moments.fit(position, None, self.conditional.shared.covariance)
        self.conditional = Conditional.fit(given, own, moments, equal, effective)
        return given, own

    def switch(self, form: Form | None) -> None:
        """Hold the state in `form`. With `None`, `held` is the paths."""
        if form != self.form:
            if self.form is not None:
                self.held = self.form.leave(self.units, self.given, self.own, self.held)
            if form is not None:
                self.scores, self.held = form.enter(self.units, self.given, self.own, self.held, self._next_key())
            self.form = form

    def redraw_paths(self, size: int) -> None:
        """Run a conditional filter with backward sampling."""
        self.switch(None)
        values, sizes = self.units.constrain(self.given, self.own)[0], [size] * len(self.held)
        self.held = self.units.filter("bootstrap", values, sizes, self._next_key(), self.held, path="backward")[1]

    def move_own(self, form: Form) -> None:
        """Propose each unit's own parameters, and under a marginal form its path."""
        self.switch(form)
        name, members = f"{OWN} {type(form).__name__}", self.units.members
        tuning = self.steps.get(name) or StepTuning.initial(self._num_units, self.own.shape[-1])
        mean, scale = self.conditional.moments(self.given)
        proposal = Proposal(self.conditional.whiten((self.own - mean) / scale), tuning.take(members), self._next_key())
        own = (self.own + scale * (proposal.step @ self.conditional.root.mT)).to(self.own.dtype)
        scores, held = form.score(self.units, self.given, own, self.held, self._next_key())
        accepted, learnt = self._decide(scores - self.scores, proposal, tuning.take(members))
        self.steps[name] = tuning.put(members, learnt)
        self._take(accepted, own, scores, held)

    def move_shared(self, form: Form, coordinates: Sequence[int], carries: bool) -> None:
        """Propose some of the shared parameters. With `carries`, the units' own follow as `conditional` expects."""
        self.switch(form)
        name = f"{'carried' if carries else 'shared'} {type(form).__name__}"
        tuning = self.steps.get(name) or StepTuning.initial(1, len(coordinates))
        proposal, position = self._propose_shared(coordinates, tuning)
        given = Given.at(position, self.hierarchy)
        own, log_jacobian = self.conditional.carry(self.own, self.given, given) if carries else (self.own, 0.0)
        scores, held = form.score(self.units, given, own, self.held, self._next_key())
        log_ratio = (scores - self.scores).sum(0) + given.log_prior - self.given.log_prior + log_jacobian
        accepted, self.steps[name] = self._decide(log_ratio[None], proposal, tuning)
        self.given = self.given.replace_where(accepted[0], given)
        self._take(accepted.expand_as(scores), own, scores, held)

    def move_hyperparameters(self, repeats: int) -> None:
        """Propose shared parameters that only priors read, with all else fixed. That needs no pass over the data.

        A proposal is rejected if it changes a value that the methods read, as it may by moving a bound of a prior.
        """
        if not (coordinates := self.context.roles.hyper):
            return
        values, log_prior = self.units.constrain(self.given, self.own)
        columns, first = list(self.context.roles.read_values), log_prior
        tuning = self.steps.get("hyperparameters") or StepTuning.initial(1, len(coordinates))
        for _ in range(repeats):
            proposal, position = self._propose_shared(coordinates, tuning)
            given = self.given._replace(
                position=position, log_prior=self.hierarchy.shared.constrain(position)[1].double()
            )
            new_values, new_prior = self.units.constrain(given, self.own)
            log_ratio = (new_prior - log_prior).sum(0) + given.log_prior - self.given.log_prior
            disturbs = (new_values[..., columns] != values[..., columns]).any(2).any(0)
            accepted, tuning = self._decide(log_ratio.masked_fill(disturbs, -torch.inf)[None], proposal, tuning, False)
            self.given = self.given.replace_where(accepted[0], given)
            log_prior = torch.where(accepted, new_prior, log_prior)
        self.given = Given.at(self.given.position, self.hierarchy)
        self.steps["hyperparameters"], self.scores = tuning, self.scores + (log_prior - first)

    def stacked_paths(self) -> Paths:
        """Give the paths, and stay in the present form."""
        return list(self.held if self.form is None else self.form.leave(self.units, self.given, self.own, self.held))

    def _propose_shared(self, coordinates: Sequence[int], tuning: StepTuning) -> tuple[Proposal, Tensor]:
        """Propose in the coordinates that whiten these given the others."""
        moments, position, columns = self.conditional.shared, self.given.position, list(coordinates)
        axes, factor = torch.linalg.qr(moments.whitener[:, columns])
        signs = factor.diagonal().sign()
        eye = torch.eye(len(columns), dtype=torch.float64, device="cpu")
        root = torch.linalg.solve_triangular(signs[:, None] * factor, eye, upper=True).to(position.device)
        mean, whitener = moments.mean.to(position.device), (moments.whitener.T @ (axes * signs)).to(position.device)
        proposal, proposed = Proposal(((position - mean) @ whitener)[None], tuning, self._next_key()), position.clone()
        proposed[:, columns] = (position[:, columns] + proposal.step[0] @ root.T).to(position.dtype)
        return proposal, proposed

    def _decide(
        self, log_ratio: Tensor, proposal: Proposal, tuning: StepTuning, counts: bool = True
    ) -> tuple[Tensor, StepTuning]:
        """Accept or reject, and learn from it. A particle with no density, as at a zero scale, stays."""
        log_ratio = log_ratio + proposal.log_correction
        accept_prob = torch.where(log_ratio.isfinite(), log_ratio.clamp(max=0).exp(), 0.0)
        accepted = self._next_key().uniform(*accept_prob.shape, device=accept_prob.device) < accept_prob
        sums = self.context.summed(torch.cat([accept_prob.sum(1, True), proposal.statistics(accept_prob)], 1))
        self.acceptance += [float(sums[:, 0].mean()) / self.context.total] * counts
        return accepted, adapted(tuning, sums[:, 1:]) if proposal.step.shape[-1] else tuning

    def _take(self, accepted: Tensor, own: Tensor, scores: Tensor, held: Paths) -> None:
        self.own = torch.where(accepted[..., None], own, self.own)
        self.scores = torch.where(accepted, scores, self.scores)
        for index, (place, new) in enumerate(zip(self.units.places, held)):
            self.held[index] = torch.where(along_rows(accepted[place].flatten(), new), new, self.held[index])

    def _next_key(self) -> Key:
        self._draws += 1
        return self._key.child(self._draws)
