"""Choose the filter and the engine for a model."""

import logging
from collections.abc import Collection

from torch_smc2.engines.fused import FusedEngine
from torch_smc2.engines.protocol import Engine, Unavailable
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.errors import ModelError
from torch_smc2.model.prepared import PreparedModel
from torch_smc2.model.series import Series
from torch_smc2.model.spec import Capability, ModelSpec

logger = logging.getLogger("torch_smc2")

ENGINES = ("auto", "fused", "tensor")
FILTERS = ("kalman", "forward", "rao_blackwell", "guided", "bootstrap")
"""Best first."""
EXACT_FILTERS = ("kalman", "forward")


def why_not_filter(name: str, spec: ModelSpec) -> str | None:
    """Say what rules out the filter called `name` for a model, as a clause; `None` if nothing does."""
    needs = [] if name in ("kalman", "rao_blackwell") else [Capability.OBSERVATION_DENSITY]
    return spec.why_not(*needs, *([] if name == "bootstrap" else [Capability(name)]))


def choose_filter(name: str, spec: ModelSpec) -> str:
    """Resolve "auto" to the best filter that the model allows, or check the one named.

    Raises:
        ModelError: With what rules out that filter.
    """
    if name == "auto":
        return next(name for name in FILTERS if why_not_filter(name, spec) is None)
    if (reason := why_not_filter(name, spec)) is not None:
        raise ModelError(f'The filter "{name}" does not suit this model: {reason}. Use filter="auto".')
    return name


def why_not_fused(name: str, model: PreparedModel, series: Series) -> str | None:
    """Say what keeps the filter called `name` from the fused engine, without compiling it; `None` if nothing does."""
    try:
        engine = FusedEngine(model, series)
        engine.launcher.program(engine.filters[name].writer)
    except Unavailable as reason:
        return str(reason)
    return None


def open_engine(
    name: str,
    model: PreparedModel,
    series: Series,
    filters: Collection[str] = ("bootstrap",),
    *,
    densities: bool,
    priors: bool = True,
    previous: Engine | None = None,
) -> Engine:
    """Make the engine called `name`, ready to run `filters`.

    Args:
        densities: Whether path densities will be asked for.
        priors: Whether the prior will be, often enough to be worth compiling.
        previous: An engine for the same model on other data, whose choice holds.

    Raises:
        ModelError: If the fused engine was asked for, and cannot run.
    """
    try:
        kind = TensorEngine if name == "tensor" else FusedEngine
        engine = kind(model, series) if previous is None else previous.with_series(series)
        engine.prepare(filters, densities=densities, priors=priors)
    except Unavailable as reason:
        if name == "fused":
            raise ModelError(f'The fused engine cannot run: {reason} Use engine="auto" or "tensor".') from reason
        logger.warning("Using the slower tensor engine: %s", reason)
        return TensorEngine(model, series)
    return engine
