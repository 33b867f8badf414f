"""The programs of the prior and of whole paths: `prior.h`, `path.h` and `noncentred.h` in `include`."""

import logging

from torch_smc2.engines.fused.programs import Function, Kind, Program, function_of
from torch_smc2.graph.refusal import Untraceable
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.tracing import calls

logger = logging.getLogger("torch_smc2")


def prior_functions(model: PreparedModel) -> dict[str, Function]:
    """Make the structs "Prior" and "PriorGradient". They are empty where the prior is left to torch."""
    if prior_functions not in model.derived:
        try:
            functions = [function_of(model, calls.PRIOR, kind) for kind in (Kind.DENSITY, Kind.PULLBACK)]
        except Untraceable as refusal:
            logger.info("The prior is computed by torch, since %s.", refusal.__cause__)
            functions = [Function(), Function()]
        model.derived[prior_functions] = dict(zip(("Prior", "PriorGradient"), functions))
    return model.derived[prior_functions]


def has_prior(model: PreparedModel) -> bool:
    """Say whether the prior can be compiled."""
    return bool(prior_functions(model)["Prior"].outputs)


def prior_program(model: PreparedModel, partial_gaps: bool) -> Program:
    return Program.of("prior.h", model, prior_functions(model))


def path_program(model: PreparedModel, partial_gaps: bool) -> Program:
    terms = {
        "InitialTerm": calls.DENSITY["initial"],
        "TransitionTerm": calls.DENSITY["transition"],
        "ObservationTerm": calls.OBSERVE,
        "PartialTerm": calls.OBSERVE_PARTIAL if partial_gaps else None,
    }
    functions = {name: function_of(model, call, Kind.TERM) for name, call in terms.items()} | prior_functions(model)
    return Program.of("path.h", model, functions, kHasPartial=partial_gaps, kHasPrior=has_prior(model))


def noncentred_program(model: PreparedModel, partial_gaps: bool) -> Program:
    densities = {
        "InitialToNoise": calls.TO_NOISE["initial"],
        "ToNoise": calls.TO_NOISE["transition"],
        "InitialFromNoise": calls.FROM_NOISE["initial"],
        "FromNoise": calls.FROM_NOISE["transition"],
        "Observe": calls.OBSERVE,
        "ObservePartial": calls.OBSERVE_PARTIAL if partial_gaps else None,
        "Prior": calls.PRIOR,
    }
    functions = {name: function_of(model, call, Kind.DENSITY) for name, call in densities.items()}
    return Program.of("noncentred.h", model, functions, kHasPartial=partial_gaps)
