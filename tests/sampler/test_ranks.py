"""Several ranks on the loopback interface. Each scenario runs on every rank, and fails the test by raising."""

import math
import os
import signal
import socket
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import pyro.distributions as dist
import pytest
import torch
import torch.distributed as distributed

from tests import exact
from tests.model.oddities import ODD, variant
from tests.sampler import forking
from tests.sampler.helpers import NAN, Bounded, Conjugate, Y, bits, conjugate_answer, small
from torch_smc2 import PMMH, CheckpointError, CollapseError, DataError, ModelError, SMC2Error
from torch_smc2.engines.protocol import Engine
from torch_smc2.sampler.ranks import GroupRanks

pytestmark = [forking.needs_fork, pytest.mark.skipif(not distributed.is_available(), reason="needs Gloo")]
P = 2001


def as_rank(rank, size, folder, scenario, arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if "lo" in dict(socket.if_nameindex()).values() else "lo0"
    store = f"file://{folder}/store-{scenario.__name__}-{size}"
    distributed.init_process_group("gloo", store, timedelta(seconds=120), size, rank)
    scenario(rank, folder, *arguments)
    # Torch 2.6 can deadlock if a group is destroyed straight after an exchange, and a broken group has no barrier.
    if scenario is not die_on_one:
        distributed.barrier()
        distributed.destroy_process_group()


def on_ranks(size, folder, scenario, *arguments):
    return forking.exit_codes([forking.start(as_rank, rank, size, folder, scenario, arguments) for rank in range(size)])


def shared(model=None, **settings):
    return small(model, process_group=distributed.group.WORLD, **settings)


def assert_same_everywhere(value):
    assert len(set(GroupRanks(distributed.group.WORLD).share(repr(value)))) == 1


def assert_exact(posterior):
    mean, std, log_evidence = conjugate_answer(Y)
    error = exact.Z_LIMIT / math.sqrt(P / 4)
    assert posterior.weights.shape == (P,)
    assert float(posterior.mean["theta"]) == pytest.approx(mean, abs=error * std)
    assert float(posterior.std["theta"]) == pytest.approx(std, abs=error * std)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=exact.Z_LIMIT * posterior.log_evidence_se)
    # Each path must have travelled with its parameters.
    errors = posterior.sample_states() - (posterior.get_samples()["theta"][:, None] + Y) / 2
    assert float(errors.square().mean()) == pytest.approx(0.5, abs=error * 0.5 * math.sqrt(2 / len(Y)))


def fit_exactly(rank, folder, settings):
    smc = shared(num_parameter_particles=P, **settings)
    posterior = smc.run(Y)
    assert_exact(posterior)
    assert_same_everywhere((bits(smc), posterior.forecast(1)["y"].tolist(), float(posterior.expected_log_joint())))


@pytest.mark.parametrize(
    ("size", "settings"),
    [
        (2, {}),
        (3, {}),
        (2, {"schedule": "tempering"}),
        (3, {"schedule": "tempering", "kernels": None}),
        pytest.param(3, {"engine": "fused", "kernels": None, "adaptation": None}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow_cases("settings2", "settings1")
def test_ranks_find_the_exact_posterior(size, settings, tmp_path):
    assert on_ranks(size, tmp_path, fit_exactly, settings) == [0] * size


def exchange(rank, folder):
    ranks, total = GroupRanks(distributed.group.WORLD), 11
    whole = torch.arange(2 * total).reshape(total, 2)
    local, sent = whole[ranks.rows(total)], []
    original = distributed.all_to_all_single

    def counting(received, rows, incoming, outgoing, group):
        sent.append(sum(outgoing) - outgoing[rank])
        original(received, rows, incoming, outgoing, group=group)

    distributed.all_to_all_single = counting
    generator = torch.Generator().manual_seed(0)
    draws = [torch.randint(total, (total,), generator=generator).sort().values for _ in range(10)]
    for ancestors in [torch.arange(total), torch.zeros(total).long(), *draws]:
        assert torch.equal(ranks.take(local, ancestors), whole[ancestors][ranks.rows(total)])
    assert sent[:2] == [0, 2 * (rank == 0)]
    assert torch.equal(ranks.gather(local, total), whole)
    assert torch.equal(ranks.gather(local, total, everywhere=False), local if rank else whole)

    # Ranks that shared their noise would repeat each other.
    blank = shared(num_parameter_particles=30).update([NAN])
    noise = blank.sample_states()[:, 0] - blank.get_samples()["theta"]
    assert len(blank.particles["theta"].unique()) == len(noise.round(decimals=5).unique()) == 30
    for name in ("no_parameters", "matrix_of_moves"):
        assert shared(ODD[name](), num_parameter_particles=3).run(Y[:2]).sample_states().shape == (3, 2)


@pytest.mark.slow
def test_only_the_particles_that_must_move_are_sent(tmp_path):
    assert on_ranks(3, tmp_path, exchange) == [0] * 3


def let_go_late(rank, folder):
    """Stands in for Gloo's threads at their slowest: they drop a tensor only while the caller sleeps."""
    ranks, held, called = GroupRanks(distributed.group.WORLD), [], set()

    def holding(collective):
        def call(*arguments, **options):
            assert not held
            called.add(collective.__name__)
            for argument in arguments:
                held.extend(filter(torch.is_tensor, argument if isinstance(argument, list) else [argument]))
            collective(*arguments, **options)

        return call

    def exchange_in_every_way():
        ranks.take(torch.ones(2, 3), torch.tensor([0, 0, 0, 3]))
        ranks.gather(torch.ones(2, 3), 4, everywhere=False)
        ranks.broadcast(b"content")

    collectives = {"all_reduce", "all_gather", "gather", "broadcast", "all_to_all_single"}
    with pytest.MonkeyPatch.context() as patch:
        for name in collectives:
            patch.setattr(distributed, name, holding(getattr(distributed, name)))
        patch.setattr("torch_smc2.sampler.ranks._RELEASE_TIMEOUT", math.inf)
        patch.setattr(time, "sleep", lambda seconds: held and held.pop())
        exchange_in_every_way()
        assert not held
        assert called == collectives

    # Whatever keeps the tensors for good is not waited for.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(distributed, "all_reduce", lambda flag, group: held.append(flag))
        patch.setattr("torch_smc2.sampler.ranks._RELEASE_TIMEOUT", 0.0)
        exchange_in_every_way()


def test_an_exchange_leaves_no_tensor_for_gloo_to_drop_while_python_exits(tmp_path):
    assert on_ranks(2, tmp_path, let_go_late) == [0, 0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="starves threads as only Linux can")
def test_ranks_exit_cleanly_when_gloo_is_starved():
    command = [sys.executable, "-m", "tests.sampler.exiting", "10"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], timeout=600)


def disagree(rank, folder):
    with pytest.raises(DataError, match="different data"):
        shared().run(Y[: 2 + rank])
    with pytest.raises(DataError, match=r"y\[0\]"):
        shared().run([math.inf if rank else 0.0])
    with pytest.raises(ValueError, match="different settings"):
        shared(num_parameter_particles=100 + rank).run(Y)
    with pytest.raises(ModelError, match="different models"):
        shared(variant(Conjugate, shift=rank)).run(Y)
    with pytest.raises(ModelError, match="different models"):
        shared(variant(Conjugate, **({"theta": 0.0} if rank else {}))).run(Y)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Engine, "device_kind", f"card {rank}")
        with pytest.raises(ValueError, match="different kinds of device"):
            shared().run(Y)
    with pytest.raises(ValueError, match="checkpoints"):
        shared(checkpoint=None if rank else folder / "fit.pt").run(Y)
    with pytest.raises(CheckpointError, match="cannot be written"):
        shared(checkpoint=folder / "absent" / "fit.pt").run(Y)
    with pytest.raises(ModelError, match="`transition`"):
        shared(variant(Conjugate, transition=lambda self, x, step: x if rank else dist.Normal(x, 1.0))).run(Y)

    smc = shared(Bounded(), seed=None)
    with pytest.raises(CollapseError, match=r"y\[1\]"):
        smc.run([0.5, 500.0])
    if rank:
        assert smc.posterior.num_observations == 1
    smc.update([NAN, 1.0])
    assert_same_everywhere(bits(smc))


def test_ranks_that_disagree_all_end_with_the_cause_and_can_go_on(tmp_path):
    assert on_ranks(2, tmp_path, disagree) == [0, 0]


def fail_on_one(rank, folder):
    def fail(stage):
        if rank == 1 and not failed:
            failed.append(stage)
            raise ZeroDivisionError("in the callback")

    straight, failed = shared(), []
    straight.run(Y[:4])
    smc = shared(callback=fail)
    with pytest.raises(ZeroDivisionError if rank else SMC2Error, match="in the callback"):
        smc.run(Y[:4])
    smc.run(Y[:4])
    assert bits(smc) == bits(straight)

    # A rank mostly waits in a roll call, so that is where Ctrl-C finds it.
    original, signal_at = distributed.all_reduce, None

    def interrupted(*arguments, **options):
        original(*arguments, **options)
        if rank == 1 and next(calls) == signal_at:
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    distributed.all_reduce = interrupted
    for signal_at in range(5, 14):  # noqa: B007
        smc, calls = shared(), iter(range(10**6))
        with pytest.raises(KeyboardInterrupt if rank else SMC2Error, match=None if rank else "KeyboardInterrupt"):
            smc.run(Y[:4])
        smc.run(Y[:4])
        assert bits(smc) == bits(straight)


@pytest.mark.slow
def test_an_error_or_an_interrupt_on_one_rank_ends_all_and_loses_nothing(tmp_path):
    assert on_ranks(2, tmp_path, fail_on_one) == [0, 0]


def die_on_one(rank, folder):
    with pytest.raises(SMC2Error, match="lost touch"):
        shared(callback=lambda stage: rank and os.kill(os.getpid(), signal.SIGKILL)).run(Y)


def test_a_rank_that_dies_ends_the_other(tmp_path):
    assert on_ranks(2, tmp_path, die_on_one) == [0, -signal.SIGKILL]


SAVED = {"num_parameter_particles": P, "kernels": [PMMH(8)]}


def add_to_checkpoint(rank, folder, rows):
    smc = shared(checkpoint=folder / "fit.pt", progress=True, **SAVED)
    with open(folder / f"{rank}.log", "w") as log, pytest.MonkeyPatch.context() as patch:
        patch.setattr("sys.stderr", log)
        posterior = smc.update(Y[rows])
    assert bool((folder / f"{rank}.log").read_text()) == (rank == 0)
    if rank == 1:  # none of this may wait for the others
        assert len(smc.state_dict()["state"]["position"]) == P
        assert math.isfinite(posterior.log_evidence)


def test_a_checkpoint_opens_on_any_number_of_ranks(tmp_path):
    small(checkpoint=tmp_path / "fit.pt", **SAVED).update(Y[:1])
    assert on_ranks(2, tmp_path, add_to_checkpoint, slice(1, 5)) == [0] * 2
    assert on_ranks(3, tmp_path, add_to_checkpoint, slice(5, None)) == [0] * 3
    assert_exact(small(checkpoint=tmp_path / "fit.pt", **SAVED).posterior)
