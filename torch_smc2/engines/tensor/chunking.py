"""Cut a batch into chunks of bounded memory, and join their results."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_smc2.engines.protocol import Filtered, FilterPlan, concatenate, free_memory
from torch_smc2.randomness import Key

_CPU_CHUNK_BYTES = 2**29


def run_in_chunks(
    run: Callable[[Tensor, FilterPlan], Filtered], values: Tensor, plan: FilterPlan, key: Key, bytes_each: int
) -> Filtered:
    """Call `run` on chunks of the filters, each with the global generator seeded for it."""
    parts = []
    for rows in chunks(len(values), bytes_each, values.device):
        before, reference = (None if given is None else given[rows] for given in (plan.before, plan.reference))
        with key.child(rows.start).seeded(values.device):
            parts.append(run(values[rows], replace(plan, before=before, reference=reference)))
    return concatenate(parts)


def chunks(count: int, bytes_each: int, device: torch.device) -> Iterator[slice]:
    budget = _CPU_CHUNK_BYTES
    if device.type == "cuda":
        # The chunks set the random streams, so they follow the free memory only when it runs short.
        budget = torch.cuda.get_device_properties(device).total_memory // 8
        while budget > free_memory(device) // 2 and budget > bytes_each:
            budget //= 2
    size = max(1, budget // bytes_each)
    return (slice(start, start + size) for start in range(0, max(count, 1), size))
