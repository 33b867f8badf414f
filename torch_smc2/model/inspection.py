"""Check a model, and gather all that is learnt into its `ModelSpec`."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torch_smc2.errors import ModelError
from torch_smc2.model.binding import BoundModel
from torch_smc2.model.checks.advice import attributing_errors_to
from torch_smc2.model.checks.density import why_mismatched
from torch_smc2.model.checks.methods import MethodCheck
from torch_smc2.model.discovery import Discovery
from torch_smc2.model.parameters import Parameters
from torch_smc2.model.series import Series
from torch_smc2.model.signature import STATE_METHODS, Signature
from torch_smc2.model.spec import Capability, ModelSpec
from torch_smc2.model.structure.draws import ComputedEntries, analyse_computed_entries, locate_draws
from torch_smc2.model.tracing.tracer import Tracer
from torch_smc2.randomness import Key

_DENSITY_CASES = 3  # times the number of examples


class Inspection(NamedTuple):
    spec: ModelSpec
    warnings: tuple[str, ...]


def inspect_model(parameters: Parameters, discovery: Discovery, series: Series) -> Inspection:
    """Check a model on `series`, which has at least two rows.

    Raises:
        ModelError: If a method is wrong in a way that no algorithm could work round.
    """
    signature, examples = discovery
    check = MethodCheck(parameters, signature, examples, series)
    check.check_samplers()

    def new_tracer(signature: Signature) -> Tracer:
        return Tracer(parameters, signature, examples, series, set().union(*check.reads.values()), live=False)

    located = {method: locate_draws(new_tracer(signature), method) for method in STATE_METHODS}
    signature = replace(signature, draws={method: draws for method, (draws, _) in located.items()})
    check.check_densities(signature, {method: obstacle for method, (_, obstacle) in located.items()})

    why_not = dict(check.why_no_density)
    for method in check.hand_written:
        why_not[method] = why_not[method] or _test_density(method, parameters, signature, discovery, series)
    if signature.timing.has_substeps:
        why_not["transition"] = "the state does not hold the draws of the sub-steps between two rows"
    no_draw_density = why_not["transition"] or why_not["initial"]
    computed = ComputedEntries() if no_draw_density else analyse_computed_entries(new_tracer(signature))

    no_noise = "`observation` has a zero scale, and so no density" if check.has_noiseless_observation else None
    obstacles = {
        Capability.OBSERVATION_DENSITY: no_noise,
        Capability.INITIAL_DENSITY: why_not["initial"] or _why_partly_computed(parameters, signature, "initial"),
        Capability.TRANSITION_DENSITY: why_not["transition"]
        or _why_partly_computed(parameters, signature, "transition"),
        Capability.DRAW_DENSITY: no_draw_density or computed.obstacle or no_noise,
        Capability.LIBRARY_DENSITY: next(
            (f"the density of `{name}` is hand-written" for name in check.hand_written), None
        ),
        Capability.LOC_SCALE: None if check.has_loc_scale else "`transition` draws from no location-scale family",
        Capability.BATCHED_TIME: None if check.batches_time else "the model branches on the step in Python",
    }
    spec = ModelSpec(
        **vars(signature),
        parameters=parameters.sites,
        reads={
            method: frozenset(check.reads[method]) for method in (*STATE_METHODS, "observation", *check.reads) if method
        },
        distributions={method: check.distributions[method] for method in (*STATE_METHODS, "observation")},
        memory=computed.memory,
        computing_parameters=computed.parameters,
        obstacles=obstacles,
    )
    return Inspection(spec, tuple(check.warnings))


def _why_partly_computed(parameters: Parameters, signature: Signature, method: str) -> str | None:
    if parameters.model.defines(f"{method}_log_prob") or not (computed := signature.computed_columns(method)):
        return None
    return f"`{method}` has a deterministic part, {signature.state.labels('x')[computed[0]]}"


def _test_density(
    method: str, parameters: Parameters, signature: Signature, discovery: Discovery, series: Series
) -> str | None:
    """Test a hand-written density at the examples. Kernels test it again where the posterior is."""
    model = parameters.model

    def bind(values: Tensor) -> BoundModel:
        return BoundModel(model, parameters.unflatten(values[:, None]), signature)

    values = discovery.examples.values.repeat(_DENSITY_CASES, 1)
    previous = (
        None if method == "initial" else discovery.examples.x[:, :_DENSITY_CASES].transpose(0, 1).flatten(0, 1)[:, None]
    )
    with Key(5).seeded(model.device), attributing_errors_to(method):
        reason = why_mismatched(bind, values, previous, *series.at(int(method != "initial")))
    proposal = "initial_proposal" if method == "initial" else "proposal"
    if reason and model.defines(proposal):
        raise ModelError(f"`{proposal}` needs a density of the state, but {reason}.")
    return reason
