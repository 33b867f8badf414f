"""What one particle's bad index or bad matrix does, which is the same on every engine."""

import math

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample
from torch.nn import functional

from tests import exact
from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import simulated_cuda
from tests.engines.factories import build, fused
from torch_smc2 import ModelError, StateSpaceModel, particle_filter
from torch_smc2.distributions import log_density
from torch_smc2.engines.fused.bootstrap import filter_program
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.model.environment import Placement
from torch_smc2.randomness import Key

Y = torch.tensor([0.3, -0.2, 0.5, 0.1])
slow = pytest.mark.slow


class Table(StateSpaceModel):
    """Its index stays in range at likely values of `jump`, so the model passes its check."""

    def __init__(self, read=lambda table, index: table[index]):
        super().__init__()
        self.register_buffer("table", torch.linspace(-1, 1, 6))
        self.jump, self.read = PyroSample(dist.Uniform(0.0, 0.1)), read

    def initial(self, step):
        return dist.Uniform(1.0, 3.0)

    def transition(self, x, step):
        return dist.Normal(x + self.jump.sqrt() * self.jump.sqrt(), 0.01)

    def observation(self, x, step):
        return dist.Normal(self.read(self.table, x.long()), 1.0)


def _written(table, index):
    return torch.zeros(*index.shape, 6).scatter(-1, index[..., None], 1.0) @ table


READS = {
    "index": lambda table, index: table[index],
    "negative": lambda table, index: table[-index],
    "gather": lambda table, index: table.expand(*index.shape, 6).gather(-1, index[..., None])[..., 0],
    "embedding": lambda table, index: functional.embedding(index, table[:, None])[..., 0],
    "second_axis": lambda table, index: table.expand(2, 6)[index * 0, index],
    "scatter": _written,
}


@pytest.mark.parametrize(
    ("read", "engine"),
    [
        pytest.param(read, engine, marks=slow if engine == "fused" and read != "index" else ())
        for read in READS
        for engine in ("tensor", "fused")
    ],
)
def test_an_index_out_of_range_is_a_model_error_and_a_nan_index_is_a_dead_particle(read, engine):
    model = Table(READS[read])
    with pytest.raises(ModelError, match=r"index -?\d+ is out of bounds for an axis of size 6") as error:
        particle_filter(model, Y, {"jump": [0.05, 2.0, 0.05]}, 20, engine=engine, seed=0)
    assert engine == "tensor" or "`observation`" in str(error.value)
    found = particle_filter(model, Y, {"jump": [0.05, -1.0]}, 20, engine=engine, seed=0).log_likelihood
    assert found.isfinite().tolist() == [True, False]


@pytest.mark.cuda
@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=slow)])
def test_on_cuda_it_is_found_before_it_is_used(engine):
    """Torch's own error, which stands in for the assert on the device, must never be raised."""
    with simulated_cuda(EmulatedGpu()), pytest.raises(ModelError, match="out of bounds for an axis") as error:
        particle_filter(Table(), Y, {"jump": [0.05, 2.0]}, 20, engine=engine, device="cuda", seed=0)
    assert error.value.__context__ is None


def test_a_check_that_is_put_off_comes_at_the_end_of_the_block():
    engine, ran = build(fused, Table(), Y), []
    values = torch.tensor([[2.0]], device=engine.model.device)
    with pytest.raises(ModelError, match="out of bounds"), engine.checking_at_the_end():
        ran.append(engine.filter().run(values, FilterPlan(20, len(Y)), Key(0)))
    assert ran
    with pytest.raises(ModelError, match="out of bounds"):
        engine.filter().run(values, FilterPlan(20, len(Y)), Key(0))


def test_the_forward_algorithm_reports_it_too(engine_name):
    class Counter(Table):
        def initial(self, step):
            return dist.Bernoulli(0.5)

        def transition(self, x, step):
            return (x + step.sample(dist.Bernoulli(self.jump))).clamp(max=7)

    with pytest.raises(ModelError, match="index [67] is out of bounds"):
        particle_filter(Counter(), Y, {"jump": 0.05}, 1, filter="forward", engine=engine_name)


@pytest.mark.parametrize(
    "read",
    [
        lambda table, index: table[index.clamp(0, 5)],
        lambda table, index: log_density(dist.Categorical(logits=table), index),
    ],
)
def test_an_index_that_is_in_range_by_its_form_is_not_checked(read):
    assert not build(fused, Table(read), Y).launcher.program(filter_program).reports


@pytest.mark.parametrize("form", ["covariance_matrix", "precision_matrix"])
@pytest.mark.parametrize("engine", ["tensor", pytest.param("fused", marks=slow)])
def test_a_matrix_that_is_not_positive_definite_has_likelihood_zero(form, engine):
    class Correlated(StateSpaceModel):
        def __init__(self):
            super().__init__()
            self.rho = PyroSample(dist.Uniform(-0.5, 0.5))

        def initial(self, step):
            return dist.Bernoulli(0.5)

        def transition(self, x, step):
            return dist.Bernoulli(0.5)

        def observation(self, x, step):
            matrix = torch.eye(2) + (self.rho * x)[..., None, None] * (1 - torch.eye(2))
            return dist.MultivariateNormal(torch.zeros(2), **{form: matrix})

    y, rho = Y.reshape(2, 2), torch.full((2000,), 1.5)
    found = particle_filter(Correlated(), y, {"rho": rho}, 20, engine=engine, seed=0).log_likelihood
    expected = dist.Normal(0.0, 1.0).log_prob(y).sum() + 2 * math.log(0.5)
    assert exact.worst_z((found - expected).exp(), 1.0) < exact.Z_LIMIT


@pytest.mark.parametrize(
    "function",
    [
        torch.linalg.cholesky,
        torch.Tensor.inverse,
        lambda matrices: torch.linalg.solve(matrices, torch.ones(2)),
        lambda matrices: torch.linalg.solve(matrices, torch.ones(len(matrices), 2, 3)),
    ],
)
def test_a_singular_matrix_gives_nan_and_spares_the_others(function):
    matrices = torch.stack([2 * torch.eye(2), torch.ones(2, 2), torch.eye(2)]).requires_grad_()
    with Placement(torch.float32, matrices.device):
        found = function(matrices)
    assert found[1].isnan().all()
    torch.testing.assert_close(found[::2], torch.cat([function(matrices[:1]), function(matrices[2:])]))
    assert torch.autograd.grad(found[::2].sum(), matrices)[0].isfinite().all()


def test_a_matrix_exponential_in_float32_keeps_its_small_entries():
    rates = torch.diag(torch.full((5,), 0.01), 1)
    generator = rates - rates.sum(1).diag()
    with Placement(torch.float32, rates.device):
        found = torch.linalg.matrix_exp(generator)
    assert found.dtype is torch.float32
    assert found[0, :5].tolist() == pytest.approx(
        dist.Poisson(0.01).log_prob(torch.arange(5.0)).exp().tolist(), 1e-5, 1e-12
    )
