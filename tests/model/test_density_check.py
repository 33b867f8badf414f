"""A hand-written density counts only while it is that of the sampler beside it."""

import pyro.distributions as dist
import pytest
import torch

from tests.model.oddities import ODD, variant
from tests.odd.table import LagLeftOutOfTheDensity
from tests.sampler.helpers import small
from torch_smc2 import PMMH, ModelError, ParticleGibbs, describe

Y = [0.3, -0.2, 0.9]


def scored_by(log_prob, **members):
    def sample_transition(self, x, step):
        return 0.8 * x + self.sd * torch.randn_like(x)

    return lambda: variant(sample_transition=sample_transition, transition_log_prob=log_prob, **members)


def other_mean(self, new, x, step):
    return dist.Normal(0.3 * x, self.sd).log_prob(new)


MISMATCHED = {
    "a copied lag left out": LagLeftOutOfTheDensity,
    "no normalising term": scored_by(lambda self, new, x, step: -(((new - 0.8 * x) / self.sd) ** 2) / 2),
    "variance for scale": scored_by(lambda self, new, x, step: dist.Normal(0.8 * x, self.sd**2).log_prob(new)),
    "another mean": scored_by(other_mean),
}


@pytest.mark.parametrize("make", MISMATCHED.values(), ids=MISMATCHED)
def test_a_density_of_other_draws_rules_out_particle_gibbs(make):
    assert "not that of its draws" in describe(make(), Y).obstacles["particle Gibbs"]
    with pytest.raises(ModelError, match="not that of its draws"):
        small(make(), kernels=[ParticleGibbs()]).run(Y)


@pytest.mark.parametrize("name", ["all_by_hand", "own_distribution"])
def test_a_right_one_does_not_though_it_drops_a_constant(name):
    assert "particle Gibbs" not in describe(ODD[name](), Y).obstacles


def test_a_proposal_cannot_be_weighted_by_a_wrong_density():
    model = scored_by(other_mean, proposal=lambda self, x, y, step: dist.Normal(y, 1.0))()
    with pytest.raises(ModelError, match="`proposal` needs a density.*not that of its draws"):
        describe(model, Y)


def wrong_at_later_rows():
    def log_prob(self, new, x, step):
        return dist.Normal(torch.where(step.t > 2, -0.8, 0.8) * x, self.sd).log_prob(new)

    return scored_by(log_prob, observation=lambda self, x, step: dist.Laplace(x, 1.0))()


LATER = [2.0, 2.5, 3.0, 2.0, 3.5, 3.0, 2.5, 3.0]


def test_a_density_that_goes_wrong_in_an_update_stops_a_kernel_that_was_named():
    smc = small(wrong_at_later_rows(), kernels=[PMMH(8), ParticleGibbs(4)])
    smc.run(Y)
    with pytest.raises(ModelError, match="not that of its draws"):
        smc.update(LATER)


def test_and_the_defaults_go_on_without_it(caplog):
    smc = small(wrong_at_later_rows(), kernels=None)
    smc.run(Y)
    posterior = smc.update(LATER)
    (gibbs,) = [index for index, kernel in enumerate(posterior.kernels) if isinstance(kernel, ParticleGibbs)]
    assert "Going on with PMMH alone" in caplog.text
    assert posterior.history[-1].moves[gibbs] == 0
