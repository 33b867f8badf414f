"""Keys: every draw is a pure function of one, so a seed and a counter are all the random state."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

_MASK = 2**64 - 1

# Held by whoever changes process-wide state for a while: torch's generators, and distribution validation.
GLOBAL_STATE_LOCK = threading.RLock()


def _mix(value: int) -> int:
    """SplitMix64's step, a bijection of 64-bit integers that scatters neighbours."""
    value = (value + 0x9E3779B97F4A7C15) & _MASK
    value = ((value ^ (value >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    value = ((value ^ (value >> 27)) * 0x94D049BB133111EB) & _MASK
    return value ^ (value >> 31)


def check_seed(seed: int | None) -> int | None:
    """The seed as a plain integer, or a `ValueError`."""
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral)):
        raise ValueError(f"seed must be an integer or None, not {seed!r}.")
    return None if seed is None else int(seed)


def resolve_seed(seed: int | None) -> int:
    """The given seed, or one drawn from torch's global generator."""
    seed = check_seed(seed)
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


@dataclass(frozen=True)
class Key:
    """Names a random stream. Use each key for one draw, and derive others with `child` or `split`."""

    value: int

    @classmethod
    def from_seed(cls, seed: int | None) -> "Key":
        # Mixed twice, since `child` mixes its index once: else the key of seed 0 would be its own first child.
        return cls(_mix(_mix(resolve_seed(seed) & _MASK)))

    def child(self, index: int) -> "Key":
        return Key(_mix(self.value ^ _mix(index & _MASK)))

    def split(self, count: int) -> list["Key"]:
        return [self.child(index) for index in range(count)]

    def generator(self, device: torch.device) -> torch.Generator:
        return torch.Generator(device).manual_seed(self.value)

    def uniform(self, *shape: int, device: torch.device) -> Tensor:
        return torch.rand(shape, generator=self.generator(device), dtype=torch.float64, device=device)

    def normal(self, *shape: int, device: torch.device) -> Tensor:
        """In float64, but drawn in float32, which is several times faster and fine enough for a proposal."""
        return torch.randn(shape, generator=self.generator(device), dtype=torch.float32, device=device).double()

    @contextmanager
    def seeded(self, device: torch.device) -> Iterator[None]:
        """Seed the global generators, the only ones that distributions use, and put them back afterwards."""
        accelerator = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
        with GLOBAL_STATE_LOCK:
            saved = torch.get_rng_state()
            saved_on_device = accelerator.get_rng_state(device) if accelerator else None
            try:
                torch.default_generator.manual_seed(self.value)
                if accelerator:
                    accelerator.set_rng_state(self.generator(device).get_state(), device)
                yield
            finally:
                torch.set_rng_state(saved)
                if accelerator:
                    accelerator.set_rng_state(saved_on_device, device)
