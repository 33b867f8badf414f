"""A quick version of `benchmarks/calibration.py`."""

import pytest
from scipy import stats

from benchmarks.calibration import MODELS, positive_share, ranks
from torch_smc2 import Posterior

DATA_SETS, LENGTH, PARTICLES = 40, 20, 200


def uniformity(model):
    found, _ = ranks(model, DATA_SETS, LENGTH, num_parameter_particles=PARTICLES)
    return min(stats.kstest(values, "uniform").pvalue for values in found.values())


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_true_values_have_uniform_ranks(kind):
    assert uniformity(MODELS[kind]()) > 1e-4


@pytest.mark.slow
def test_a_posterior_that_is_off_by_a_standard_deviation_does_not(monkeypatch):
    def shifted(posterior):
        return posterior._each(lambda values: values + values.std())

    monkeypatch.setattr(Posterior, "particles", property(shifted))
    assert uniformity(MODELS["continuous"]()) < 1e-4


@pytest.mark.parametrize("schedule", ["data", "tempering"])
def test_mirror_modes_keep_equal_mass(schedule):
    # Five standard errors of a share among 250 independent particles, a quarter of those that there are.
    assert positive_share(0, 40, schedule=schedule) == pytest.approx(0.5, abs=5 * 0.5 / 250**0.5)
