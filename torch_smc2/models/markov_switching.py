"""A series whose mean and spread switch between a few regimes."""

from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from pyro.ops.indexing import Vindex
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.models.priors import Prior, Scaled, centred_normal, replace_priors, scale_or_prior
from torch_smc2.settings import check_choice, check_count


class MarkovSwitching(StateSpaceModel):
    """A hidden Markov model with Gaussian observations. It has finitely many states, so its likelihood is exact.

    ```
    regime[t] ~ Categorical(moves[regime[t - 1]]), with all equally likely at first
    y[t] ~ Normal(mean[regime[t]], sd[regime[t]])
    ```

    The regimes are numbered by rising `mean` or `sd`, so their labels cannot swap. That one is derived, as `lowest`
    plus the running sum of the positive `gaps`. A regime lasts about ten rows a priori.

    Args:
        num_regimes: How many there are.
        order_by: `"mean"` or `"sd"`: the one that tells the regimes apart best. For returns it is `"sd"`.
        scale: The rough size of the observations, which is the unit of the priors. By default it is a parameter too.
        **priors: Another prior, or a fixed value, for `moves`, `lowest`, `gaps`, or the other of `mean` and `sd`.

    Examples:
        >>> bool((MarkovSwitching(3).simulate(5, num_samples=100, seed=0)["mean"].diff() > 0).all())
        True
    """

    moves: Any
    lowest: Any
    gaps: Any
    mean: Any
    sd: Any

    def __init__(
        self, num_regimes: int = 2, *, order_by: str = "mean", scale: float | None = None, **priors: Prior
    ) -> None:
        super().__init__()
        check_choice("order_by", order_by, "mean", "sd")
        self.num_regimes = count = check_count("num_regimes", num_regimes, 2)
        self.scale = scale_or_prior(scale)
        self.moves = PyroSample(dist.Dirichlet(1 + (9 * (count - 1) - 1) * torch.eye(count)).to_event(1))
        families = {"mean": (centred_normal, 2.0), "sd": (_gamma, 1.0)}
        self.lowest = PyroSample(Scaled(*families.pop(order_by)))
        self.gaps = PyroSample(Scaled(_gamma, 1.0, (count - 1,)))
        for name, family in families.items():
            setattr(self, name, PyroSample(Scaled(*family, (count,))))
        replace_priors(self, priors)
        setattr(self, order_by, PyroSample(_rising))

    def initial(self, step: Step) -> dict[str, Distribution]:
        return {"regime": dist.Categorical(torch.ones(self.num_regimes))}

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Distribution]:
        return {"regime": dist.Categorical(Vindex(self.moves)[..., x["regime"], :])}

    def observation(self, x: dict[str, Tensor], step: Step) -> Distribution:
        return dist.Normal(Vindex(self.mean)[..., x["regime"]], Vindex(self.sd)[..., x["regime"]])


def _gamma(mean: Tensor) -> Distribution:
    return dist.Gamma(2.0, 2 / mean)


def _rising(model: Any) -> Tensor:
    return model.lowest[..., None] + torch.nn.functional.pad(model.gaps.cumsum(-1), (1, 0))
