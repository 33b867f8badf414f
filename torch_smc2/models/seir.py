"""An epidemic with a latent period, in continuous time."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from torch_smc2.model.base import StateSpaceModel
from torch_smc2.model.step import Step
from torch_smc2.models.priors import Prior, replace_priors
from torch_smc2.settings import check_between, check_count


class SEIR(StateSpaceModel):
    """Susceptible, exposed, infectious and recovered people, seen through overdispersed counts of reported onsets.

    `beta` is the rate of infectious contacts, `sigma` that of becoming infectious and `gamma` that of recovery, and
    `r0` is derived as `beta / gamma`. The priors are for rates per day, so give the rows dates, or times in days.
    The entry `onsets` counts those who became infectious since the row before. A report is negative binomial, with
    the mean `m = reporting * onsets + background` and the variance `m + m**2 / dispersion`.

    Args:
        population: The number of people.
        initial_infected: How many are infectious at the start. As many again are exposed.
        lead_time: How long before the first report that is. Use at least the time between two reports.
        max_dt: The longest sub-step.
        background: The mean number of false reports in a row. It lets a case follow the end of the epidemic.
        **priors: Another prior, or a fixed value, for `beta`, `sigma`, `gamma`, `reporting` or `dispersion`.

    Examples:
        >>> SEIR(10_000, lead_time=7.0).simulate(4, times=[7, 14, 21, 28], seed=0)["x"]["infectious"].shape
        torch.Size([1, 4])
    """

    beta: Any
    sigma: Any
    gamma: Any
    reporting: Any
    dispersion: Any
    r0: Any

    def __init__(
        self,
        population: int,
        *,
        initial_infected: int = 5,
        lead_time: float = 1.0,
        max_dt: float = 0.25,
        background: float = 0.1,
        **priors: Prior,
    ) -> None:
        super().__init__(max_dt=max_dt, accumulators=["onsets"], lead_time=lead_time)
        self.initial_infected = check_count("initial_infected", initial_infected)
        self.population = check_count("population", population, 2 * self.initial_infected)
        self.background = check_between("background", background, 0)
        self.beta = PyroSample(dist.LogNormal(math.log(0.5), 0.6))
        self.sigma = PyroSample(dist.LogNormal(math.log(1 / 3), 0.4))
        self.gamma = PyroSample(dist.LogNormal(math.log(1 / 5), 0.4))
        self.reporting = PyroSample(dist.Beta(2.0, 2.0))
        self.dispersion = PyroSample(dist.LogNormal(math.log(20), 1.0))
        replace_priors(self, priors)
        self.r0 = PyroSample(_reproduction_number)

    def initial(self, step: Step) -> dict[str, float]:
        first = float(self.initial_infected)
        return {"susceptible": self.population - 2 * first, "exposed": first, "infectious": first, "onsets": 0.0}

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Tensor]:
        def leaving(compartment: str, rate: Tensor) -> Tensor:
            return step.sample(dist.Binomial(x[compartment], -torch.expm1(-rate * step.dt)))

        infections = leaving("susceptible", self.beta * x["infectious"] / self.population)
        onsets, recoveries = leaving("exposed", self.sigma), leaving("infectious", self.gamma)
        return {
            "susceptible": x["susceptible"] - infections,
            "exposed": x["exposed"] + infections - onsets,
            "infectious": x["infectious"] + onsets - recoveries,
            "onsets": x["onsets"] + onsets,
        }

    def observation(self, x: dict[str, Tensor], step: Step) -> Distribution:
        mean = self.reporting * x["onsets"] + self.background
        return dist.GammaPoisson(self.dispersion, self.dispersion / mean)


def _reproduction_number(model: Any) -> Tensor:
    return model.beta / model.gamma
