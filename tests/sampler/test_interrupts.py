"""Ctrl-C leaves a sampler as it was after its last finished step, and repeating the call loses nothing."""

import signal
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest
import torch
from pyro.poutine.runtime import am_i_wrapped
from torch.distributions import Distribution

import torch_smc2
from tests.sampler.helpers import Y, bits, small
from torch_smc2 import PMMH, SMC2Warning

_ROOMS = tuple(str(Path(torch_smc2.__file__).parent / room) for room in ("sampler", "kernels", "engines", "model"))


@contextmanager
def interrupting(moment):
    """Raise at the `moment`th call of one of the library's functions. Yields a list that holds the count so far."""
    calls = [0]

    def trace(frame, event, argument):
        code = frame.f_code
        if code.co_filename.startswith(_ROOMS) and not code.co_flags & 0x20:  # resuming a generator is no call
            calls[0] += 1
            if calls[0] == moment:
                raise KeyboardInterrupt

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        yield calls
    finally:
        sys.settrace(previous)


def stop_after(stages):
    def callback(stage):
        nonlocal stages
        if not (stages := stages - 1):
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    ("call", "schedule", "moments"),
    [
        ("run", "data", 6),
        ("update", "data", 6),
        *(pytest.param(call, "data", 80, marks=pytest.mark.slow) for call in ("run", "update")),
        pytest.param("run", "tempering", 80, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow_cases("run")
def test_a_call_interrupted_at_any_moment_can_be_repeated(call, schedule, moments):
    def sampler():
        smc = small(schedule=schedule)
        if call == "update":
            smc.update([0.0])
        return smc

    straight, y = sampler(), Y[:3] + 1
    with interrupting(None) as calls:
        getattr(straight, call)(y)
    generator = torch.get_rng_state()
    for moment in [*range(calls[0] // moments, calls[0], calls[0] // moments), calls[0] - 3, calls[0]]:
        smc = sampler()
        with pytest.raises(KeyboardInterrupt), interrupting(moment):
            getattr(smc, call)(y)
        assert (torch.is_grad_enabled(), Distribution._validate_args, am_i_wrapped()) == (True, True, False)
        assert torch.equal(generator, torch.get_rng_state())
        getattr(smc, call)(y)
        assert bits(smc) == bits(straight), moment


def test_after_an_interrupt_the_posterior_is_that_of_the_last_stage_and_the_rest_can_follow():
    smc = small(callback=stop_after(1))
    with pytest.raises(KeyboardInterrupt):
        smc.run(Y)
    taken = smc.posterior.num_observations
    assert taken == smc.posterior.history[-1].num_observations < len(Y)
    assert smc.update(Y[taken:]).num_observations == len(Y)


def test_other_data_after_an_interrupt_come_with_a_warning():
    smc = small(callback=stop_after(1))
    with pytest.raises(KeyboardInterrupt):
        smc.update(Y)
    taken = smc.posterior.num_observations
    with pytest.warns(SMC2Warning, match="cut short"):
        assert smc.update([0.5]).num_observations == taken + 1


def test_the_next_night_also_takes_in_what_an_interrupted_night_left(tmp_path):
    y = pd.Series(Y.numpy(), pd.date_range("2024-01-01", periods=len(Y)))
    with pytest.raises(KeyboardInterrupt):
        small(checkpoint=tmp_path / "fit.pt", callback=stop_after(1)).update(y[:8])
    assert small(checkpoint=tmp_path / "fit.pt").update(y[8:]).num_observations == len(Y)


def test_a_half_tempered_population_is_not_passed_off_as_the_posterior():
    smc = small(schedule="tempering", callback=stop_after(1))
    with pytest.raises(KeyboardInterrupt):
        smc.run(Y)
    with pytest.warns(SMC2Warning, match="not yet the posterior"):
        assert smc.posterior.history[-1].temperature < 1


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_compiled_code():
    """The filters here would take most of an hour, so this ends only if they are cancelled."""

    def workers():
        return [thread for thread in threading.enumerate() if thread.name == "torch_smc2"]

    def press():
        while not (workers() or over.is_set()):
            time.sleep(0.01)
        time.sleep(0.2)
        if not over.is_set():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    settings = {"engine": "fused", "schedule": "tempering", "device": "cpu"}
    smc, over = small(kernels=[PMMH(20_000)], num_parameter_particles=100_000, **settings), threading.Event()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            smc.run(Y.repeat(20))
    finally:
        over.set()
        signal.signal(signal.SIGINT, previous)
    for worker in workers():
        worker.join(60)
    assert not workers()
    assert smc.posterior.num_observations == 0
