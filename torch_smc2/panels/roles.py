"""Which of a panel's shared parameters each kind of update can move."""

from dataclasses import dataclass

from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.spec import Capability


@dataclass(frozen=True)
class Roles:
    """Sorts the coordinates of the shared position by what reads them.

    Attributes:
        read: Those that the methods read, or that bound the prior of one that they read.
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
        names |= _bounding(model, names)
        coordinates = hierarchy.shared.coordinates
        return cls(
            coordinates(names),
            coordinates(sites.keys() - names),
            coordinates(names - spec.computing_parameters),
            tuple(index for name, site in sites.items() if name in names for index in site.value_indices),
            not spec.computing_parameters.isdisjoint(hierarchy.own),
        )


def _bounding(model: PreparedModel, read: set[str]) -> set[str]:
    """Find the other parameters that change the values of those `read`, by moving a bound of their priors.

    One that the examples miss costs only mixing, since `move_hyperparameters` rejects what disturbs those values.
    """
    parameters, found = model.parameters, set()
    position = parameters.unconstrain(model.tracer.examples.values)
    before = parameters.unflatten(parameters.constrain(position)[0].nan_to_num(0.0))
    for name in parameters.sites.keys() - read:
        moved = position.clone()
        moved[..., parameters.sites[name].position_columns] += 0.1
        after = parameters.unflatten(parameters.constrain(moved)[0].nan_to_num(0.0))
        if any(not after[other].equal(before[other]) for other in read & before.keys()):
            found.add(name)
    return found
