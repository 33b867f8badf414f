"""Count the pairs of ranks that abort as Python exits: `python -m tests.sampler.exiting RUNS [--without-wait]`.

Each rank is forked, to spare the imports, and then leaves through the interpreter's own exit. It needs Linux.
"""

import argparse
import atexit
import collections
import ctypes
import os
import shutil
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as distributed

from torch_smc2.sampler import ranks


def starve_gloo(rank):
    """As on a busy machine, let Gloo's workers run only while Python does not."""
    cores = sorted(os.sched_getaffinity(0))
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), [cores[rank % len(cores)]])
        if "gloo_run" in (thread / "comm").read_text():
            os.sched_setscheduler(int(thread.name), os.SCHED_IDLE, os.sched_param(0))


def exchange(rank, folder):
    """End as a fit does. The result keeps the group and its threads alive past `destroy_process_group`."""
    distributed.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), 2, rank)
    starve_gloo(rank)
    group = ranks.GroupRanks(distributed.group.WORLD)
    with group.together():
        group.gather(torch.ones(2, 3), 4)
    distributed.destroy_process_group()
    # Sleep with the GIL and keep it, so that a worker that asks for it now is still asking when Python exits.
    sys.setswitchinterval(1.0)
    ctypes.PyDLL(None).usleep(20_000)
    return group


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=int)
    parser.add_argument("--without-wait", action="store_true", help="do not wait for Gloo to drop its tensors")
    options = parser.parse_args()
    if options.without_wait:
        ranks._count_references = lambda tensors: 0
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    atexit._run_exitfuncs()  # At exit, torch's handlers would give Gloo 30 ms to catch up.
    outcomes = collections.Counter()
    for _ in range(options.runs):
        folder, children = tempfile.mkdtemp(), []
        for rank in range(2):
            if not (child := os.fork()):
                return exchange(rank, folder)
            children.append(child)
        outcomes[tuple(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children)] += 1
        shutil.rmtree(folder)
    print(f"{outcomes[0, 0]} of {options.runs} runs were clean. Exit codes: {dict(outcomes)}")
    sys.exit(outcomes[0, 0] < options.runs)


if __name__ == "__main__":
    kept = main()
