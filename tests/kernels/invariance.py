"""The check that a kernel leaves the posterior of parameters and path invariant.

Particles start from exact draws, so a right kernel changes the mean of no function of them, however badly it mixes.
"""

from dataclasses import replace
from functools import cache

import torch

from tests import exact, models
from tests.engines.cases import LENGTH, case, columns, surprising
from torch_smc2.engines.metropolis import Proposal
from torch_smc2.engines.protocol import LangevinPlan
from torch_smc2.kernels.gibbs import GibbsMove
from torch_smc2.kernels.pmmh import PMMHMove
from torch_smc2.kernels.protocol import Population, Target
from torch_smc2.randomness import Key
from torch_smc2.student import StudentMixture

COUNT = 30_000


class Trial:
    """A population drawn exactly from a target, and moves to try on it."""

    def __init__(self, make_engine, kind="scalar", temperature=1.0, count=COUNT, example=None):
        self.example = example or case(make_engine, kind, "surprising")
        self.target = Target(self.example.engine, LENGTH, temperature)
        self.device, self.weights = self.example.engine.model.device, 1.0
        parameters, path = _exact_draws(kind.replace("guided", "scalar"), temperature)
        rows = slice(make_engine.affordable(count))
        position = self.example.position({name: value[rows] for name, value in parameters.items()})
        self.start = Population(position, self.example.states(path[rows]))

    def under_a_power_of_the_estimate(self, power, size):
        """The target of tempered PMMH, as an importance sample: draws from the prior, each with a filter."""
        self.target = replace(self.target, power=power)
        prior = exact.draw_prior(self.example.model, len(self.start.position))
        found = self.target.filter(self.example.values(prior), size, Key.from_seed(1), path="traced")
        self.start = Population(self.example.position(prior), found.path, found.log_likelihood)
        self.weights = (power * found.log_likelihood).softmax(0)[:, None]
        return self

    def pmmh(self, size, independent_share=0.0, multinomial=False, kind=PMMHMove):
        position = self.start.position.double()
        root, centre, half = torch.linalg.cholesky(position.T.cov()), position.mean(0), len(position) // 2
        # Off-centre and unlike each other, so that a wrong correction shows.
        shares = torch.tensor([0.7, 0.3]).to(root)
        centres, roots = centre + torch.stack([0.5 * root[:, 0], -root[:, 1]]), torch.stack([1.2 * root, 0.6 * root])
        sources = [StudentMixture.of(order, centres, roots, roots.inverse()) for order in (shares, shares.flip(0))]
        groups = tuple(zip((half, len(position) - half), sources))
        return kind(size, multinomial, Proposal(0.8 * root, root.inverse(), independent_share, groups))

    def langevin(self, blocks=2, step=0.3, jitter=0.0):
        scales = [[[1.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 1.0]]] if blocks == 2 else [[[1.0, 0.0], [0.6, 0.8]]]
        return LangevinPlan(
            step * torch.tensor(scales, device=self.device).double(), 1, self.target.temperature, jitter
        )

    def gibbs(self, size):
        return GibbsMove(size, self.langevin())

    def run(self, move, population, repeats, seed=2):
        enter_key, *keys = Key.from_seed(seed).split(1 + repeats)
        if move.needs_entry(population):
            population = move.enter(population, self.target, enter_key)
        for key in keys:
            population, _ = move.apply(population, self.target, key)
        return population

    def features(self, population):
        position, x = population.position.double(), population.path.double().reshape(len(population.path), LENGTH, -1)
        level, size = x.mean((1, 2))[:, None], x.square().mean((1, 2))[:, None]
        of_both = position.prod(1), position * level, position * size
        return columns(position, position**2, x, x**2, x[:, 1:] * x[:, :-1], level, size, *of_both)

    def z(self, end, start=None):
        """The worst z-score of the change in each feature. A kernel that hardly moves does not pass for invariant."""
        start = start or self.start
        change = self.features(end) - self.features(start)
        assert change.any(1).double().mean() > 0.05
        if start.log_likelihood is not None:
            change = columns(change, end.log_likelihood - start.log_likelihood)
        return exact.worst_z(self.weights * change)

    def z_of_moves(self, move, repeats=3):
        """PMMH must also keep the distribution of the estimate with which it entered."""
        entered = self.run(move, self.start, 0)
        return self.z(self.run(move, entered, repeats), entered)

    def z_of_conditional_filters(self, size, path, repeats=3, **plan):
        values, end = self.example.engine.constrain(self.start.position)[0], self.start.path
        for key in Key.from_seed(2).split(repeats):
            end = self.target.filter(values, size, key, reference=end, path=path, **plan).path
        return self.z(replace(self.start, path=end))

    def z_of_switch(self, old, new, switch=lambda population: population.for_another_kernel()):
        return self.z(self.run(new, switch(self.run(old, self.start, 1)), 2, seed=3))


class StickyTrial(Trial):
    """Paths alone, of a chain that seldom leaves its state, on data that contradict it.

    Mistakes in resampling hardly show in the moments of a Gaussian model. Here they do, in the chance of each path.
    """

    def __init__(self, make_engine, count=120_000):
        self.example = case(make_engine, "regimes", "contrary")
        self.target = Target(self.example.engine, len(self.example.y))
        self.device, self.weights = self.example.engine.model.device, 1.0
        parameters = models.repeated({"stay": 0.95, "gap": 1.5}, make_engine.affordable(count))
        path = exact.draw_paths(self.example.model, self.example.y, parameters)
        self.start = Population(self.example.position(parameters), self.example.states(path))

    def pmmh(self, size, multinomial=False, kind=PMMHMove):
        identity = torch.eye(2, device=self.device).double()
        return kind(size, multinomial, Proposal(0 * identity, identity))

    def features(self, population):
        length = self.target.length
        number = (population.path << torch.arange(length, device=self.device)).sum(1)
        return torch.nn.functional.one_hot(number, 2**length).to(torch.int8)


@cache
def _exact_draws(kind, temperature):
    return exact.draw_joint(models.KINDS[kind](), surprising(kind), COUNT, temperature)
