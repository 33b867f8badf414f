"""The one description of a model: what it is, what it can do, and why not where it cannot."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum

from torch.distributions import Distribution

from torch_smc2.model.parameters import Site
from torch_smc2.model.signature import STATE_METHODS, Signature


class Capability(Enum):
    """A fact about a model that some algorithm needs."""

    INITIAL_DENSITY = "a density of the whole initial state"
    TRANSITION_DENSITY = "a density of the whole next state"
    OBSERVATION_DENSITY = "a density of the observation given the state"
    """Only the filters that sum out a Gaussian state can do without."""
    DRAW_DENSITY = "a state that holds every draw, each with a density"
    """Particle Gibbs needs no more: the state's other entries follow from the draws."""
    LIBRARY_DENSITY = "densities that are the library's own for the distributions drawn"
    """Any other density is tested against its sampler wherever it is used."""
    NOISE_EVERYWHERE = "noise in every draw, at all states and parameters"
    LOC_SCALE = "a transition that draws from a location-scale family"
    BATCHED_TIME = "methods that take many time steps in one call"
    KALMAN = "kalman"
    FORWARD = "forward"
    RAO_BLACKWELL = "rao_blackwell"
    GUIDED = "guided"


@dataclass(frozen=True)
class ModelSpec(Signature):
    """What a model is and can do. What is not shown to hold does not hold.

    Attributes:
        parameters: Those to infer.
        reads: For each method, the parameters that it reads by name, and the step's members as "step.t", "step[rain]".
        distributions: For each of `initial`, `transition` and `observation`, an example of what it returns, by entry.
            Empty where the model has code of its own in its place.
        memory: How many steps a state's computed entries take to forget it, given the draws: 1 if they are functions
            of their own step's draws, and `None` if they never do.
        computing_parameters: Those that the computed entries depend on, directly or through a prior.
        obstacles: For each capability, what rules it out, or `None`; or a function that works that out.
    """

    parameters: Mapping[str, Site]
    reads: Mapping[str, frozenset[str]]
    distributions: Mapping[str, Mapping[str, Distribution]]
    memory: int | None
    computing_parameters: frozenset[str]
    obstacles: Mapping[Capability, str | Callable[[], str | None] | None]

    def why_not(self, *capabilities: Capability) -> str | None:
        """What rules out the first of `capabilities` that the model lacks, as a clause; `None` if it has them all."""
        for capability in capabilities:
            obstacle = self.obstacles.get(capability, f"it is not shown to have {capability.value}")
            if (reason := obstacle() if callable(obstacle) else obstacle) is not None:
                return reason
        return None

    def can(self, *capabilities: Capability) -> bool:
        return self.why_not(*capabilities) is None

    def reads_any(self, *names: str) -> bool:
        """Whether any method reads one of `names`."""
        return any(not reads.isdisjoint(names) for reads in self.reads.values())

    @property
    def state_parameters(self) -> frozenset[str]:
        """The parameters that `initial` or `transition` reads."""
        return frozenset(name for method in STATE_METHODS for name in self.reads[method] if name in self.parameters)

    @property
    def state_reads_observations(self) -> bool:
        """Whether `transition` reads `step.previous_y`. In a model that branches on the step, any read counts."""
        if self.can(Capability.BATCHED_TIME):
            return "step.previous_y" in self.reads["transition"]
        return self.reads_any("step.previous_y")

    @property
    def named_covariates(self) -> list[str]:
        """The columns that are read as `step[name]`."""
        return sorted({name[5:-1] for reads in self.reads.values() for name in reads if name.startswith("step[")})

    @property
    def reads_covariates(self) -> bool:
        return self.reads_any("step.covariates") or bool(self.named_covariates)

    @property
    def reads_time(self) -> bool:
        return self.reads_any("step.time", "step.dt") or self.timing.has_substeps


STATE_DENSITY = Capability.TRANSITION_DENSITY, Capability.INITIAL_DENSITY
"""A density of whole paths."""
