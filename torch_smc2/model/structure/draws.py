"""Where a state holds the draws of its step, and what its other entries are computed from."""

from dataclasses import replace
from typing import NamedTuple

from torch.distributions import Distribution

from torch_smc2.distributions import support
from torch_smc2.distributions.regions import bounds
from torch_smc2.graph import signs
from torch_smc2.graph.nodes import Node, leaves, ordered
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.frozen import Scope
from torch_smc2.model.signature import STATE_METHODS, Draw
from torch_smc2.model.tracing import calls
from torch_smc2.model.tracing.tracer import Tracer

# Backward sampling runs this many steps on from every particle, so past it tracing the ancestors is better.
_MAX_MEMORY = 12


class ComputedEntries(NamedTuple):
    """The `memory` and `computing_parameters` of `ModelSpec`, or why they are not known."""

    memory: int | None = 1
    parameters: frozenset[str] = frozenset()
    obstacle: str | None = None


def locate_draws(tracer: Tracer, method: str) -> tuple[tuple[Draw, ...], str | None]:
    """Find the columns of the state that equal each `step.sample` of `method`. Also says why not all are found."""
    draws, size = tracer.signature.draws[method], tracer.signature.state.size
    if all(draw.columns is not None for draw in draws):
        return draws, None
    try:
        with tracer.trace(calls.STATE_AND_DRAWS[method]).lowered() as outputs:
            columns = {node: column for column, node in reversed(list(enumerate(outputs[:size])))}
    except Untraceable as refusal:
        return draws, f"`{method}` uses `step.sample` and cannot be traced: {refusal}"
    located, stop = [], size
    for draw in draws:
        nodes = outputs[stop : (stop := stop + draw.shape.numel())]
        is_stored = draw.columns is None and all(node in columns for node in nodes)
        located.append(replace(draw, columns=tuple(columns[node] for node in nodes)) if is_stored else draw)
    lost = next((draw.family for draw in located if draw.columns is None), None)
    return tuple(located), lost and f"`{method}` draws a {lost} with `step.sample` that the state does not hold"


def analyse_computed_entries(tracer: Tracer) -> ComputedEntries:
    """Read off the graph what the entries that are not drawn depend on, in a model whose state holds every draw."""
    signature, sites = tracer.signature, tracer.parameters.sites
    values: set[int] = set()
    parents: dict[int, set[int]] = {}
    for method in STATE_METHODS:
        computed = signature.computed_columns(method)
        if not computed or any(map(tracer.model.defines, (f"sample_{method}", f"{method}_log_prob"))):
            continue
        try:
            with tracer.trace(calls.REPLAY[method]).lowered() as (_, *state):
                nodes = [state[column] for column in computed]
        except Untraceable as refusal:
            return ComputedEntries(obstacle=f"`{method}` has a deterministic part and cannot be traced: {refusal}")
        if any(node.op in PRIMITIVES and PRIMITIVES[node.op].random for node in ordered(nodes)):
            return ComputedEntries(obstacle=f"`{method}` draws random numbers of its own")
        values |= leaves(nodes, "values")
        parents = {column: leaves([state[column]], "previous") for column in computed}

    affected, memory = set(range(signature.state.size)), 0
    while affected and memory <= _MAX_MEMORY:
        affected, memory = {column for column, sources in parents.items() if sources & affected}, memory + 1
    names = {name for name, site in sites.items() if not values.isdisjoint(site.value_indices)}
    return ComputedEntries(None if affected else memory, _with_ancestors(names, tracer))


def positive_leaves(tracer: Tracer) -> frozenset[tuple[str, int]]:
    """The leaves, as (source, index), that are positive: by their prior, as gaps in time, or as known values traced."""
    values = [
        ("values", index)
        for name, prior in _priors(tracer)[0].items()
        if isinstance(lower := bounds(support(prior))[0], int | float) and lower >= 0
        for index in tracer.parameters.sites[name].value_indices
    ]
    gaps = [("row", start) for field, start in tracer.rows.starts.items() if field in ("dt", "substep_dt")]
    return frozenset([*values, *gaps, *(("table", place) for place, value in tracer.known.items() if value > 0)])


def why_noise_may_vanish(tracer: Tracer) -> str | None:
    """Prove that no draw is ever degenerate, as a zero scale makes it; or say which method's may be."""
    positive = positive_leaves(tracer)

    def of_leaf(node: Node) -> signs.Signs:
        if node.op == "table":
            return signs.signs_of(tracer.known[node.payload])
        return signs.POSITIVE if (node.op, node.payload) in positive else signs.ANY

    for method in STATE_METHODS:
        try:
            with tracer.trace(calls.DEGENERATE[method]).lowered() as (mask,):
                if signs.can_be_nonzero(mask, of_leaf):
                    return f"a scale in `{method}` is not shown to stay above zero"
        except Untraceable as refusal:
            return f"`{method}` cannot be traced: {refusal}"
    return None


def _with_ancestors(names: set[str], tracer: Tracer) -> frozenset[str]:
    """`names` and the parameters that their priors read, which may move their supports and so their values."""
    reads = _priors(tracer)[1]
    while more := {read for name in names for read in reads[name] if read in reads} - names:
        names |= more
    return frozenset(names)


def _priors(tracer: Tracer) -> tuple[dict[str, Distribution], dict[str, set[str]]]:
    """An example of each prior, and the parameters that it reads."""
    parameters, priors, reads = tracer.parameters, {}, {}
    for name in parameters.sites:
        scope = Scope(parameters.unflatten(tracer.examples.values))
        with parameters.model.within(scope):
            priors[name], reads[name] = parameters.prior(name), scope.reads
    return priors, reads
