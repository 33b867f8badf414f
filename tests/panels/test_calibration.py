"""Simulation-based calibration of the defaults on panels of counts (Talts et al. 2018)."""

import pyro.distributions as dist
import pytest
from pyro.nn import PyroSample
from scipy import stats

from tests.panels.cases import sampler
from torch_smc2 import Panel, PerUnit, StateSpaceModel

DATA_SETS, LENGTHS = 150, (8, 3, 8, 1, 8)


class Counts(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.centre = PyroSample(dist.Normal(1.0, 0.5))
        self.spread = PyroSample(dist.HalfNormal(0.6))
        self.sd = PyroSample(dist.HalfNormal(0.4))
        self.level = PerUnit(lambda self: dist.Normal(self.centre, self.spread))

    def initial(self, step):
        return dist.Normal(0.0, self.sd)

    def transition(self, x, step):
        return dist.Normal(0.7 * x, self.sd)

    def observation(self, x, step):
        return dist.Poisson((self.level + x).exp())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")  # so few particles may thin out
def test_the_ranks_of_shared_and_per_unit_parameters_are_uniform():
    model, ranks = Counts(), {"centre": [], "spread": [], "sd": [], "level": [], "last state": []}
    truth = model.simulate(max(LENGTHS), units=len(LENGTHS), num_samples=DATA_SETS, seed=0)
    for index, y in enumerate(truth["y"]):
        panel, unit = Panel([rows[:length] for rows, length in zip(y, LENGTHS)]), index % len(LENGTHS)
        posterior = sampler(model, num_parameter_particles=200, seed=index).run(panel).unit(unit)
        draws = {**posterior.get_samples(), "last state": posterior.sample_states()[:, -1]}
        true = {name: truth[name][index] for name in ("centre", "spread", "sd")}
        true |= {"level": truth["level"][index, unit], "last state": truth["x"][index, unit, LENGTHS[unit] - 1]}
        for name, found in ranks.items():
            found.append(float((draws[name] < true[name]).double().mean()))
    # The distance from the middle shows a posterior that is too wide or too narrow.
    p_values = {
        name: [stats.kstest(each, "uniform").pvalue for each in (found, [abs(2 * rank - 1) for rank in found])]
        for name, found in ranks.items()
    }
    assert min(map(min, p_values.values())) > 1e-3, p_values
