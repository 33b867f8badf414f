"""Fits of panels on a simulated CUDA device, which rejects mixed devices and runs the kernels under emulation."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import CUDA, simulated_cuda
from tests.panels.cases import Sites, assert_exact, draw_sites, sampler
from torch_smc2 import PMMH, Adaptation, Panel, ParticleGibbs, Posterior, log_likelihood, tables

pytestmark = [pytest.mark.cuda, pytest.mark.slow]
Y, Z = draw_sites([3, 2, 3], gaps=0.0)
KERNELS = {"exact": None, "particles": [PMMH(filter="guided"), ParticleGibbs(4, noncentred_steps=1)]}


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize(("engine", "default"), [("fused", False), ("tensor", True)])
@pytest.mark.parametrize("kernels", KERNELS)
def test_every_call_keeps_to_the_device(kernels, engine, default, tmp_path):
    settings = {"num_parameter_particles": 20, "adaptation": Adaptation(max_moves=4), "engine": engine}
    settings |= {"device": None if default else "cuda", "checkpoint": tmp_path / "fit.pt"}
    panel, later = Panel(Y, Z), Panel({"u1": [0.3], "new": [0.1]}, {"u1": [0.0], "new": [1.0]})
    with simulated_cuda(EmulatedGpu(), default):
        sampler(None, KERNELS[kernels], **settings).run(panel).save(tmp_path / "posterior.pt")
        first = Posterior.load(tmp_path / "posterior.pt", Sites(), device="cuda")
        posterior = sampler(None, KERNELS[kernels], **settings).update(later)
        results = [
            *(posterior.particles, posterior.quantile(0.5), posterior.sample_states(3), posterior.filtered_mean),
            *(posterior.forecast(1, covariates=[[0.0]] * 4), posterior.expected_log_joint(3), first.sample_states(3)),
            log_likelihood(Sites(), panel, first.get_samples(2), engine=engine, device="cuda"),
        ]
        assert all(leaf.device == CUDA for leaf in tree_leaves(results))
        assert repr(posterior)
        assert len(tables.predictions(posterior, num_samples=10)) == 10


@pytest.mark.parametrize("kernels", KERNELS)
def test_the_kernels_find_the_posterior(kernels, tmp_path):
    with simulated_cuda(EmulatedGpu()):
        smc = sampler(None, KERNELS[kernels], num_parameter_particles=300, engine="fused", device="cuda")
        smc.run(Panel(Y, Z)).save(tmp_path / "posterior.pt")
    posterior = Posterior.load(tmp_path / "posterior.pt", Sites())
    assert posterior.weights.device == torch.device("cpu")
    assert_exact(posterior, Y, Z)
