"""The guided filter in torch operations: ordinary or conditional, at any temperature."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines import guides
from torch_smc2.engines.protocol import Engine, Filter, Filtered, FilterPlan, history_bytes
from torch_smc2.engines.tensor.bootstrap import SHORT_PLAN, Particles, run_filters
from torch_smc2.engines.tensor.chunking import run_in_chunks
from torch_smc2.engines.tensor.guide import Draw, Guide
from torch_smc2.engines.tensor.kalman import unit_costs
from torch_smc2.engines.tensor.smooth import SmoothModel
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.randomness import Key
from torch_smc2.weights import without_nan

# The torch operations of one pass of the guide over a draw, beside those of the model's graphs.
_PASS_OPERATIONS = 70
# At parameters that suit the data: the first path, a backward pass, and one round.
_USUAL_PASSES = 4


class GuidedFilter(Filter):
    name = "guided"

    def __init__(self, engine: Engine) -> None:
        self.model, self.costs = engine.model, engine.costs
        with torch.inference_mode(False):
            self.smooth = SmoothModel(engine.model, engine.series)
        self._numbers = (self.smooth.size + self.smooth.transition.size + 2) ** 2  # in the guide of one draw

    @torch.no_grad()
    def run(self, values: Tensor, plan: FilterPlan, key: Key) -> Filtered:
        def run_chunk(values: Tensor, plan: FilterPlan) -> Filtered:
            return run_filters(_GuidedParticles(self.model, self.smooth, values, plan), len(values))

        kept_steps = max(plan.length, SHORT_PLAN)
        guide_bytes = 8 * kept_steps * int(self.smooth.series.num_substeps.mean() + 1) * self._numbers
        bytes_each = guide_bytes + history_bytes(
            self.model, plan.num_particles, kept_steps if plan.path else SHORT_PLAN
        )
        traced = replace(plan, path="traced") if plan.path else plan
        return run_in_chunks(run_chunk, values.to(self.model.dtype), traced, key, bytes_each)

    def cost(self, count: int, plan: FilterPlan) -> float:
        smooth, (operation, number) = self.smooth, unit_costs(self.model.device)
        draws = guides.count_draws(smooth.series, plan)
        operations = draws * (smooth.transition.linear.operations + _PASS_OPERATIONS)
        operations += plan.length * smooth.expansions[0].operations
        one_pass = operations * (operation + count * number) + count * draws * self._numbers * smooth.size * number
        return _USUAL_PASSES * one_pass + 2 * self.costs.filter(count, plan.num_particles, plan.length)


class _GuidedParticles(Particles):
    """States whose noise is drawn from a guide. Between rows their weights are those of the filtering distribution."""

    def __init__(self, model: PreparedModel, smooth: SmoothModel, values: Tensor, plan: FilterPlan) -> None:
        super().__init__(model.bind(values[:, : model.parameters.num_values]), smooth.series, plan, model.spec)
        self.smooth, self.state, self.guide = smooth, model.spec.state, Guide(smooth, values, plan)

    def twist(self, x: Tensor, t: int) -> Tensor:
        point = self.smooth.coordinates(x.reshape(*x.shape[:2], self.state.size))
        return self.guide.rows[t - self.plan.start].twist(point)

    def advance(self, previous: Tensor | None, log_weights: Tensor, t: int) -> tuple[Tensor, Tensor]:
        batch, plan, row = log_weights.shape, self.plan, self.guide.rows[t - self.plan.start]
        size = self.state.size
        x = log_weights.new_zeros(*batch, size) if previous is None else previous.reshape(*batch, size)
        reference = None
        if plan.reference is not None and t < plan.reference_stop:
            reference = plan.reference[:, t - plan.start].reshape(len(x), 1, size).to(x.dtype)
        for draw in row.draws:
            # Where the reference's noise is not known, the proposal is the model's own, and all ratios are 1.
            x, log_ratio = _propose(self.smooth, draw, x, reference if self.smooth.recovers(t) else None)
            log_weights = log_weights + log_ratio
        if reference is not None:
            x = torch.cat([reference, x[:, 1:]], 1)
        if row.spreads is not None:
            log_weights = log_weights.add(self.smooth.observe(draw.context, x, x)[..., 0], alpha=plan.temperature)
        log_weights = log_weights + x.clamp(0, 0).sum(-1)  # keeps only NaN
        return x.reshape(*batch, *self.state.shape), without_nan(log_weights)


def _propose(smooth: SmoothModel, draw: Draw, previous: Tensor, reference: Tensor | None) -> tuple[Tensor, Tensor]:
    """Move particles, and give the log-density of their noise under the model less that under the proposal."""
    proposal, (count, size, _) = draw.proposal, previous.shape
    z = torch.randn(count, draw.method.size, size, dtype=previous.dtype, device=previous.device).double()
    centre = proposal.centre.mT.to(previous.dtype).expand(-1, size, -1)
    mean = proposal.mean(smooth.coordinates(draw.method.move(draw.context, centre, previous)))
    noise = mean + proposal.root @ z
    if reference is not None and draw.method.recover is not None:
        given = torch.cat([z[..., :1].mT.to(reference.dtype), reference], -1)
        noise[..., :1] = draw.method.recover(draw.context, given, previous[:, :1]).mT
        z[..., :1] = torch.linalg.solve_triangular(proposal.root, (noise - mean)[..., :1], upper=True)
    log_ratio = 0.5 * (z.square() - noise.square()).sum(1) + proposal.root.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    return draw.method.move(draw.context, noise.mT.to(previous.dtype), previous), log_ratio.to(previous.dtype)
