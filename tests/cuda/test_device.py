"""The library under CUDA's rules: nothing mixes devices, and the host seldom waits."""

import collections
import io

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests import exact
from tests.cuda.cases import NAMES, case
from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import CUDA, simulated_cuda
from tests.engines.factories import build, tensor
from tests.marks import mostly_slow
from tests.models import KINDS, NAMED, example
from tests.panels.cases import Sites, sites
from torch_smc2 import PMMH, SMC2, Adaptation, ParticleGibbs, ParticleMCMC, log_likelihood, particle_filter, tables
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.engines.tensor import TensorEngine
from torch_smc2.model.environment import isolated
from torch_smc2.model.frozen import FrozenModel
from torch_smc2.model.series import FIELDS
from torch_smc2.randomness import Key

pytestmark = pytest.mark.cuda
slow = pytest.mark.slow
META = torch.device("meta")
BRIEF = {"num_parameter_particles": 40, "seed": 0, "progress": False}


class OnlyMeta(TorchDispatchMode):
    """Meta tensors have no values, so a host read raises by itself. This refuses stray tensors."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        assert all(leaf.is_meta or not leaf.dim() for leaf in tensors), f"{func} met a tensor on the CPU"
        return result


# The meta device has no binomial sampler.
@pytest.mark.parametrize("kind", mostly_slow([kind for kind in KINDS if kind != "simulator"], "guided"))
def test_the_time_loop_stays_on_the_device(kind):
    model, y, covariates = example(kind, length=3)
    on_host = build(tensor, model, y, covariates)
    prepared = on_host.model.on(FrozenModel(model, on_host.model.dtype, META))
    engine, values = TensorEngine(prepared, prepared.series(on_host.series.data)), prepared.examples.values
    for field in (*FIELDS, "mask"):
        engine.series.get(field)  # uploaded once, when first read
    with isolated(), OnlyMeta():
        path = (
            engine.filter().run(values, FilterPlan(7, 3, path="traced", increments=True, summaries=True), Key(0)).path
        )
        engine.filter().run(values, FilterPlan(7, 3, reference=path, multinomial=True, path="backward"), Key(0))
        engine.filter().run(values, FilterPlan(7, 3, 1, path[:, 0], path[:, 1:2], temperature=0.3), Key(0))


def test_the_simulation_has_cudas_rules():
    with simulated_cuda(None) as simulation:
        there, here = torch.ones(3, device="cuda"), torch.ones(3)
        assert (there + 1).device == here.to(CUDA).device == CUDA
        assert not simulation.waits
        assert float(there.sum()) == float((there.cpu() + here).mean()) + 1
        assert len(simulation.waits) == 2
        with pytest.raises(RuntimeError, match="same device"):
            there + here
        with pytest.raises(RuntimeError, match="same device"):
            here[there.long()]
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()


def test_a_whole_fit_is_right_and_reads_little():
    model, y, _ = example("scalar", length=8)
    truth, _ = exact.draw_joint(model, y, 4000)
    log_evidence, error = exact.log_evidence(model, y, count=40_000)
    count, gpu = 500, EmulatedGpu()
    with simulated_cuda(gpu) as simulation:
        marks = []
        sampler = SMC2(
            model,
            [PMMH(20), ParticleGibbs(5)],
            num_parameter_particles=count,
            adaptation=Adaptation(ess_threshold=0.8),
            engine="fused",
            device="cuda",
            seed=0,
            progress=False,
            callback=lambda stage: marks.append(len(simulation.waits)),
        )
        posterior = sampler.run(y)
        assert all(value.device == CUDA for value in posterior.mean.values())
        mean = {name: float(value) for name, value in posterior.mean.items()}

    for name, draws in truth.items():
        # Resampled particles are related, so they count for a quarter.
        assert abs(mean[name] - draws.mean()) < exact.Z_LIMIT * draws.std() * (4 / count + 1 / len(draws)) ** 0.5
    assert abs(posterior.log_evidence - log_evidence) < exact.Z_LIMIT * (posterior.log_evidence_se**2 + error**2) ** 0.5
    launched = {entry.removeprefix("smc_") for entry, *_ in gpu.launches}
    assert launched == {"filter", "prior", "path", "propose", "accept"}

    first, *later = posterior.history
    assert later
    reads = collections.Counter(simulation.waits[marks[0] : marks[-1]])
    assert set(reads) == {"read"}
    assert reads.total() <= len(y) - first.num_observations + sum(sum(stage.moves) for stage in later)


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("engine", [pytest.param("fused", marks=slow), "tensor"])
@pytest.mark.parametrize("default", [pytest.param(False, marks=slow), True], ids=["named", "default"])
@pytest.mark.parametrize("name", mostly_slow(NAMES, "covariates"))
def test_every_call_keeps_to_the_device(name, default, engine, tmp_path):
    model, y, covariates = case(name)
    head, tail = (None, None) if covariates is None else (covariates[:5], covariates[5:])
    options = {**BRIEF, "adaptation": Adaptation(max_moves=3), "engine": engine, "device": None if default else "cuda"}
    with simulated_cuda(EmulatedGpu(), default):
        sampler = SMC2(model, checkpoint=tmp_path / "fit", **options)
        sampler.run(y[:5].to(CUDA), None if head is None else head.to(CUDA))
        torch.save(sampler.state_dict(), saved := io.BytesIO())
        SMC2(model, **options).load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
        sampler = SMC2(model, checkpoint=tmp_path / "fit", **options)
        posterior = sampler.update(y[5:], tail)
        samples = posterior.get_samples(3)
        results = [
            *(samples, posterior.particles, posterior.weights, posterior.std, posterior.quantile([0.1, 0.9])),
            *(posterior.log_predictive, posterior.filtered_mean, posterior.filtered_std),
            *(posterior.sample_states(3), posterior.sample_observations(3), posterior.expected_log_joint(3)),
            posterior.forecast(3, covariates=tail, num_samples=3),
            vars(particle_filter(model, y, samples, 9, covariates=covariates, per_step=True, engine=engine)),
            model.simulate(len(y), samples, covariates=covariates) if default else {},
        ]
        assert all(leaf.device == CUDA for leaf in tree_leaves(results[:-2]))
        assert repr(posterior)
        assert sampler.diagnostics()["engine"] == engine


@slow
@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("engine", ["fused", "tensor"])
@pytest.mark.parametrize("default", [False, True], ids=["named", "default"])
@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "tempering"},
        {"schedule": "tempering", "kernels": [ParticleGibbs(), PMMH()]},
        {"adaptation": Adaptation(rule="paper", switch="fresh", max_moves=12)},
    ],
    ids=["tempered PMMH", "tempered Gibbs", "paper"],
)
def test_every_schedule_keeps_to_the_device(options, default, engine):
    model, y, _ = example("scalar")
    with simulated_cuda(EmulatedGpu(), default):
        assert SMC2(model, **BRIEF, **options, engine=engine, device="cuda").run(y).weights.device == CUDA


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("engine", [pytest.param("fused", marks=slow), "tensor"])
def test_a_fit_on_the_cpu_ignores_the_default_device(engine):
    model, y, _ = example("scalar", length=4)
    with simulated_cuda(None, default=True) as simulation:
        posterior = SMC2(model, **BRIEF, adaptation=Adaptation(max_moves=3), engine=engine, device="cpu").run(y)
        assert posterior.forecast(2)["y"].device.type == "cpu"
    assert not simulation.waits


@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("engine", [pytest.param("fused", marks=slow), "tensor"])
def test_a_fit_uses_only_deterministic_operations(engine, request):
    request.addfinalizer(lambda: torch.set_deterministic_debug_mode("default"))
    torch.set_deterministic_debug_mode("error")
    model, y, _ = example("scalar", length=3)
    adaptation = Adaptation(max_moves=2, ess_threshold=0.9)
    with simulated_cuda(EmulatedGpu()):
        with pytest.raises(RuntimeError, match="deterministic"):
            torch.ones(3, device="cuda").median(0)
        kernels = [PMMH(8), ParticleGibbs(4)]
        assert SMC2(model, kernels, **BRIEF, adaptation=adaptation, engine=engine, device="cuda").run(y).history


@slow
@pytest.mark.filterwarnings("ignore::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("default", [False, True], ids=["named", "default"])
@pytest.mark.parametrize("kind", [*NAMED, "counts", "regimes", "panel", "panel of particles"])
def test_structured_fits_and_their_tables_keep_to_the_device(kind, default, request, tmp_path):
    request.addfinalizer(lambda: torch.set_deterministic_debug_mode("default"))
    torch.set_deterministic_debug_mode("error")
    is_panel = kind.startswith("panel")
    model, y = (Sites(), sites([3, 5, 3, 4] * 3)) if is_panel else example(kind, length=5)[:2]
    kernels = [PMMH(filter="bootstrap"), ParticleGibbs(4)] if kind == "panel of particles" else None
    options = {**BRIEF, "adaptation": Adaptation(max_moves=2), "engine": "fused", "device": "cuda"}
    with simulated_cuda(EmulatedGpu(), default):
        posterior = SMC2(model, kernels, checkpoint=tmp_path / "fit", **options).run(y)
        assert posterior.weights.device == CUDA
        assert log_likelihood(model, y, posterior.get_samples(2), device="cuda").device == CUDA
        posterior.save(tmp_path / "posterior")
        one = posterior.unit("u1") if is_panel else posterior
        assert all(len(table) for table in (tables.parameters(posterior), tables.states(one), tables.predictions(one)))


def test_a_forked_chain_is_told_to_spawn(monkeypatch):
    model, y, _ = example("scalar", length=3)
    with simulated_cuda(None):
        kernel = ParticleMCMC(model, PMMH(8), device="cuda")
        monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
        with pytest.raises(ValueError, match='mp_context="spawn"'):
            kernel.setup(0, y)
