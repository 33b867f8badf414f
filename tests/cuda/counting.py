"""Count what default fits ask of the simulated GPU. `python -m tests.cuda.counting` prints the table of the manual.

A launch is one of the library's kernels, or one of torch's operations that is not a view or an allocation. A few of
those, such as `logsumexp`, take several kernels on a real GPU. A transfer is a copy in either direction, or a wait.
"""

import argparse
import statistics
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyro.distributions as dist
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.reporting import print_table
from tests.cuda.emulation import EmulatedGpu
from tests.cuda.simulation import caller, simulated_cuda
from tests.models import Autoregression, example
from tests.panels.cases import Sites, sites
from torch_smc2 import SMC2, SMC2Warning
from torch_smc2.engines.fused.cuda.module import TEAMS
from torch_smc2.kernels.protocol import Move
from torch_smc2.models import MarkovSwitching
from torch_smc2.panels.rounds import Round


class Jumpy(Autoregression):
    """Its noise is not Gaussian, which leaves it the bootstrap filter and particle Gibbs."""

    def transition(self, x, step):
        return dist.Laplace(super().transition(x, step).loc, 0.5)


def _simulated(model, length):
    return model, model.simulate(length, getattr(model, "point", None), seed=0)["y"][0]


FITS = {
    "kalman": lambda length: example("scalar", length)[:2],
    "forward": lambda length: _simulated(MarkovSwitching(), length),
    "rao_blackwell": lambda length: example("switching", length)[:2],
    "guided": lambda length: example("counts", length)[:2],
    "bootstrap": lambda length: _simulated(Jumpy(), length),
    "panel": lambda length: (Sites(), sites([length // 10] * 10)),
}
"""For each filter, a model whose default fit begins with it, and so many observations."""

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "_local_scalar_dense", "lift_fresh"}


@dataclass
class Traffic:
    """Launches and transfers, by what made them. Those of a move name it."""

    move: object = None
    launches: Counter = field(default_factory=Counter)
    transfers: Counter = field(default_factory=Counter)


@dataclass
class Counts:
    """Each move by its class, and the rest of each stage, with the observations taken in since the one before."""

    moves: defaultdict = field(default_factory=lambda: defaultdict(list))
    stages: list = field(default_factory=lambda: [Traffic()])


class _Counter(TorchDispatchMode):
    def __init__(self, gpu, simulation):
        super().__init__()
        self.gpu, self.simulation, self.counts = gpu, simulation, Counts()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if self.simulation.is_computing and not func.is_view and name not in _FREE:
            self.gpu.launches.append((f"{caller()}: {name}",))
        return func(*args, **(kwargs or {}))

    def book(self, traffic):
        """Add to `traffic` all that has happened since the last call."""
        traffic.launches.update(name for name, *_ in self.gpu.launches)
        traffic.transfers.update(self.simulation.waits + self.simulation.uploads)
        for log in (self.gpu.launches, self.simulation.waits, self.simulation.uploads):
            log.clear()

    def end_stage(self, _):
        self.book(self.counts.stages[-1])
        self.counts.stages.append(Traffic())

    def counted(self, apply):
        def counted_apply(move, *arguments):
            self.book(self.counts.stages[-1])
            result = apply(move, *arguments)
            self.counts.moves[type(move).__name__].append(traffic := Traffic(move))
            self.book(traffic)
            return result

        return counted_apply


@contextmanager
def _counting():
    gpu = EmulatedGpu()
    with pytest.MonkeyPatch.context() as patch, simulated_cuda(gpu) as simulation, _Counter(gpu, simulation) as counter:
        for header, teams in TEAMS.items():
            patch.setitem(TEAMS, header, teams[:1])  # the quickest to emulate, and the counts are the same
        for kind in (*Move.__subclasses__(), *Round.__subclasses__()):
            patch.setattr(kind, "apply", counter.counted(kind.apply))
        yield counter


def count_fit(model, y, kernels=None, **settings):
    """Fit, and count. The first stage, which sets the fit up, and the last, which ends it, are left out."""
    with _counting() as counter, warnings.catch_warnings():
        warnings.simplefilter("ignore", SMC2Warning)
        options = {"engine": "fused", "device": "cuda", "seed": 0, "progress": False, "callback": counter.end_stage}
        SMC2(model, kernels, **options, **settings).run(y)
    return Counts(counter.counts.moves, counter.counts.stages[1:-2])


def _cells(traffics):
    totals = [[getattr(traffic, kind).total() for traffic in traffics] for kind in ("launches", "transfers")]
    return [len(traffics), *(f"{statistics.median(each):g} ({max(each)})" for each in totals)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=[*FITS])
    parser.add_argument("--causes", action="store_true", help="also list what made them, on average")
    arguments, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    for name in arguments.filters:
        counts = count_fit(*FITS[name](100), num_parameter_particles=100)
        for label, traffics in [*counts.moves.items(), ("the rest of a stage", counts.stages)]:
            rows.append([name, label, *_cells(traffics)])
            for kind in ("launches", "transfers") * arguments.causes:
                causes = sum((getattr(traffic, kind) for traffic in traffics), Counter()).most_common()
                print(name, label, kind, {cause: round(count / len(traffics), 1) for cause, count in causes[:40]})
    print_table(["filter", "part", "counted", "launches: median (most)", "transfers: median (most)"], rows)


if __name__ == "__main__":
    main()
