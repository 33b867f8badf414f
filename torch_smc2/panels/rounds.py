"""What each kernel does to a panel in one round, and what that costs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch_smc2.engines.choice import EXACT_FILTERS
from torch_smc2.kernels import ParticleGibbs
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.spec import Capability
from torch_smc2.panels.forms import Centred, Marginal, Noncentred
from torch_smc2.panels.sizes import Sizes
from torch_smc2.panels.units import Units
from torch_smc2.panels.updates import Chains

_HYPERPARAMETER_STEPS = 2
# In nominal nanoseconds: the host's work around an update, for each stack, and for each unit and particle.
_UPDATE_COST, _STACK_COST, _ROW_COST = 1.5e6, 100e3, 60.0


@dataclass(frozen=True)
class Roles:
    """Sorts the coordinates of the shared position by what reads them.

    Attributes:
        read: Those that the methods read.
        hyper: Those that only priors read.
        centred: Those read, but for any that the state's computed entries pin down.
        read_values: The columns of the values that the methods read, a unit's own too.
        own_is_computing: Whether computed entries pin down one of a unit's own parameters.
    """

    read: tuple[int, ...]
    hyper: tuple[int, ...]
    centred: tuple[int, ...]
    read_values: tuple[int, ...]
    own_is_computing: bool

    @classmethod
    def of(cls, model: PreparedModel) -> "Roles":
        spec, hierarchy, sites = model.spec, model.hierarchy, model.parameters.sites
        names = {name for reads in spec.reads.values() for name in reads if name in hierarchy.parents}
        names |= {parent for name in names - sites.keys() for parent in hierarchy.parents[name]}
        if not spec.can(Capability.BATCHED_TIME):  # it may read others at rows that were not tried
            names = set(sites)
        coordinates = hierarchy.shared.coordinates
        return cls(
            coordinates(names),
            coordinates(sites.keys() - names),
            coordinates(names - spec.computing_parameters),
            tuple(index for name, site in sites.items() if name in names for index in site.value_indices),
            not spec.computing_parameters.isdisjoint(hierarchy.own),
        )

    def move_hyperparameters(self, chains: Chains) -> None:
        if self.hyper:
            chains.move_hyperparameters(self.hyper, self.read_values, _HYPERPARAMETER_STEPS)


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
        self.shared_steps = 0 if not self.every or (self.switches and not roles.read) else 3 if self.switches else 1
        self.size = max(sizes.shared if self.shared_steps else sizes.own)

    def apply(self, chains: Chains) -> None:
        if self.moves_own:
            chains.move_own(self.own)
        self.roles.move_hyperparameters(chains)
        for _ in range(self.shared_steps):
            chains.move_shared(self.shared, self.every, carries=True)

    def cost(self, units: Units, count: int) -> float:
        own, shared = (_host(units, count) + units.cost(f.filter, count, f.sizes) for f in (self.own, self.shared))
        entries = own + shared if self.switches and self.shared_steps else 0.0
        return _host(units, count) + own * self.moves_own + shared * self.shared_steps + entries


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
        roles.move_hyperparameters(chains)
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
            paths + _host(units, count) + (passes + self.follows_noise * (passes + 1)) * (density + _host(units, count))
        )


def _host(units: Units, count: int) -> float:
    return _UPDATE_COST + _STACK_COST * len(units.engines) + _ROW_COST * len(units) * count
