"""Which distributions can be priors."""

from collections.abc import Iterator
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import distributions as td
from torch.distributions import Distribution, Transform

from torch_smc2._compat import mask_of
from torch_smc2.distributions.bijections import bijection
from torch_smc2.distributions.catalogue import is_library_density, parts
from torch_smc2.distributions.consistency import why_inconsistent
from torch_smc2.distributions.degeneracy import degenerate
from torch_smc2.distributions.dispatch import library_class
from torch_smc2.distributions.regions import innermost
from torch_smc2.distributions.supports import is_discrete, support
from torch_smc2.distributions.transforms import bare_steps

_DISCRETE = (
    "it is discrete, and only continuous parameters can be inferred. Make it part of the state, or fit each of its "
    "values and compare the evidence"
)
_IMPROPER = "improper. A fit starts from draws of the prior: give it a proper one, however wide"
_ON_A_SPHERE = (
    "it lies on a sphere, which no map from unconstrained numbers covers. Give a vector the prior "
    "`Normal(concentration, 1).to_event(1)` and derive the direction by dividing by its norm, or infer an angle"
)
_REFUSED: dict[type | None, str] = {
    pd.ImproperUniform: f"it is {_IMPROPER}",
    pd.Unit: "it is a factor, and has no values. Give the parameter a proper prior",
    pd.Empirical: "it is discrete, since it only repeats its samples. Fit a continuous distribution to them",
    pd.RelaxedBernoulliStraightThrough: "it is discrete, since it rounds its draws. Use `RelaxedBernoulli`",
    pd.RelaxedOneHotCategoricalStraightThrough: (
        "it is discrete, since it rounds its draws. Use `RelaxedOneHotCategorical`"
    ),
    td.relaxed_categorical.ExpRelaxedCategorical: (
        "it lies on a surface inside the support that it declares. Use `RelaxedOneHotCategorical` and derive its log"
    ),
    pd.ZeroInflatedDistribution: (
        "it has a point mass at zero, which moves of a continuous parameter neither reach nor leave. Fit the model "
        "with the parameter at zero and with the continuous part as its prior, and compare the evidence"
    ),
    pd.TruncatedPolyaGamma: "it has a sampler that only approximates its density. Use a `Gamma` or a `LogNormal`",
}
# Within this distance of a stability of 1, Pyro interpolates the density, which is then off by several per cent.
_STABLE_GAP = 0.05


def why_not_a_prior(d: Distribution) -> str | None:
    """Say why `d` cannot be a prior, or return `None` if it can.

    It can if `log_density` plus the log-Jacobian of `bijection(d)` is the density of the positions of its draws. Where
    that is not known, it is tested on draws from torch's global generator, which finds gross mismatches only.

    Returns:
        The cause, in a clause that starts with "it", and then the cure, with no full stop at the end.
    """
    if is_discrete(d):
        return _DISCRETE
    for part in _walk(d):
        if reason := _why_not_part(part, is_whole=part is d):
            return reason
    if degenerate(d).any():
        return (
            "it has a component with no spread, such as a zero scale. Assign a value to fix a parameter, or infer the "
            "other components and derive the whole from them"
        )
    try:
        bijection(d)
    except NotImplementedError:
        return (
            "it declares no support that unconstrained numbers can be mapped onto. Use a class whose `support` is one "
            "of torch's constraints, such as `constraints.positive`"
        )
    if is_library_density(d):
        return None
    # The test is sharper on each independent component than on all together.
    while library_class(d) in (td.Independent, ExpandedDistribution, pd.MaskedDistribution):
        [d] = parts(d)
    try:
        with torch.no_grad():
            return why_inconsistent(d)
    except Exception as error:
        return (
            f"it failed with {error!r}. It needs `sample` and `log_prob`, for a batch of values, and each of its "
            "transforms an inverse and a Jacobian"
        )


def _walk(d: Distribution) -> Iterator[Distribution]:
    yield d
    for part in parts(d):
        yield from _walk(part)


def _why_not_part(d: Any, is_whole: bool) -> str | None:
    cls = library_class(d)
    if cls in _REFUSED:
        return _REFUSED[cls]
    if is_discrete(d):
        return _DISCRETE
    mask = mask_of(d) if isinstance(d, pd.MaskedDistribution) else True
    if mask is not True and (is_whole or mask is False or not mask.all()):
        return f"it is masked, so it is {_IMPROPER}"
    if innermost(support(d)) is pd.constraints.sphere:
        return _ON_A_SPHERE
    if cls is td.TransformedDistribution:
        for step in bare_steps(d.transforms):
            if type(step).log_abs_det_jacobian is Transform.log_abs_det_jacobian:
                return (
                    f"it has no density, since its {type(step).__name__} has no Jacobian. Give the prior to the "
                    "untransformed parameter and derive this one; for an absolute value, use `FoldedDistribution`"
                )
    if cls in (pd.Stable, pd.StableWithLogProb):
        if d.coords != "S0":
            return 'it has a wrong density in Pyro unless `coords="S0"`. Use those coordinates'
        if ((d.stability - 1).abs() < _STABLE_GAP - 1e-6).any():
            return "it has only a rough density at a stability near 1. Use a `Cauchy` or a `StudentT`"
    return None
