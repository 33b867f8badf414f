"""What each kernel does to a panel in one round, and what that costs."""

from abc import ABC, abstractmethod

from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.kernels import ParticleGibbs
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.panels.forms import Centred, Marginal, Noncentred
from torch_smc2.panels.roles import Roles
from torch_smc2.panels.sizes import Sizes
from torch_smc2.panels.units import Units
from torch_smc2.panels.updates import Chains

_HYPERPARAMETER_STEPS = 2


class Round(ABC):
    """A sequence of updates that reaches every parameter and path."""

    size: int
    """Its largest number of state particles."""

    @abstractmethod
    def apply(self, chains: Chains) -> None: ...

    @abstractmethod
    def cost(self, units: Units, count: int) -> float: ...


class MarginalRound(Round):
    """PMMH for each unit by itself, and then for the shared parameters on the sum of the units' likelihoods."""

    def __init__(self, roles: Roles, sizes: Sizes, multinomial: bool, has_own: bool) -> None:
        self.roles, self.every = roles, sorted((*roles.read, *roles.hyper))
        self.own, self.shared = (Marginal(sizes.filter, each, multinomial) for each in (sizes.own, sizes.shared))
        self.moves_own = has_own or sizes.filter not in EXACT_FILTERS
        self.switches = self.own != self.shared
        # Where only priors read the shared parameters, they can do without filters that grow with the panel.
        self.shared_steps = 0 if not self.every or (self.switches and not roles.read) else 3 if self.switches else 2
        self.size = max(sizes.shared if self.shared_steps else sizes.own)

    def apply(self, chains: Chains) -> None:
        if self.moves_own:
            chains.move_own(self.own)
        chains.move_hyperparameters(_HYPERPARAMETER_STEPS)
        for _ in range(self.shared_steps):
            chains.move_shared(self.shared, self.every, carries=True)

    def cost(self, units: Units, count: int) -> float:
        own, shared = (units.host_cost(count) + units.cost(f.filter, count, f.sizes) for f in (self.own, self.shared))
        entries = own + shared if self.switches and self.shared_steps else 0.0
        return units.host_cost(count) + own * self.moves_own + shared * self.shared_steps + entries


class GibbsRound(Round):
    """Redraws the paths, and moves the parameters given them, and then given their noise (Yu and Meng 2011).

    Args:
        marginal: If given, the paths are redrawn along with the units' own parameters, under this form.
    """

    def __init__(self, roles: Roles, kernel: ParticleGibbs, marginal: Marginal | None, model: PreparedModel) -> None:
        self.roles, self.marginal, self.size = roles, marginal, kernel.num_state_particles
        self.moves_own = model.hierarchy.own_dimension > 0
        self.follows_noise = bool(kernel.noncentred_steps or model.spec.computing_parameters)
        self.steps = min(2 + len(roles.read) // 2, kernel.mala_steps)

    def apply(self, chains: Chains) -> None:
        roles = self.roles
        if self.marginal is None:
            chains.redraw_paths(self.size)
        else:
            chains.move_own(self.marginal)
        chains.move_hyperparameters(_HYPERPARAMETER_STEPS)
        if self.moves_own and self.marginal is None and not roles.own_is_computing:
            chains.move_own(Centred())
        for _ in range(self.steps if roles.centred else 0):
            chains.move_shared(Centred(), roles.centred, carries=False)
        if not self.follows_noise:
            return
        if self.moves_own and self.marginal is None:
            chains.move_own(Noncentred())
        for _ in range(self.steps if roles.read else 0):
            chains.move_shared(Noncentred(), roles.read, carries=False)

    def cost(self, units: Units, count: int) -> float:
        if self.marginal is None:
            paths = units.cost("bootstrap", count, [self.size] * len(units.engines), path="backward")
        else:
            paths = 2 * units.cost(self.marginal.filter, count, self.marginal.sizes)
        dimension = units.model.parameters.dimension
        density = sum(e.costs.density(count * e.series.depth, len(e.series), dimension) for e in units.engines)
        passes = 1 + self.steps * bool(self.roles.read) + (self.moves_own and self.marginal is None)
        return (
            paths
            + units.host_cost(count)
            + (passes + self.follows_noise * (passes + 1)) * (density + units.host_cost(count))
        )
