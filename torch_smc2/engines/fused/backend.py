"""What the fused engine asks of a kind of device: to compile a program, and to run an entry point over a batch."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

INCLUDE = Path(__file__).parent / "include"
IN_DOUBLES = "// This works mostly in doubles.\n"
"""A source that ends with this asks for as many lanes as a register has doubles, whatever the dtype."""


@dataclass(frozen=True)
class Job:
    """One call of an entry point.

    Attributes:
        arguments: One of the structs of `arguments.py`. The backend fills in the rows and the scratch of its `batch`.
        count: The number of filters.
        breadth: How many particles or steps a filter could work on at once.
        cost: The nominal nanoseconds that it takes on one CPU thread.
        scratch_for: For an entry point whose passes all go through `Particles`, so that a filter can be spread over
            lanes and threads: the vectors that a tile claims, given those in one array of particles.
        steps: About how many steps such a filter takes, each of which its threads must finish together.
    """

    entry: str
    arguments: ctypes.Structure
    count: int
    breadth: int
    cost: float
    scratch_for: Callable[[int], int] | None = None
    steps: int = 1


class Module(ABC):
    """A compiled program."""

    @abstractmethod
    def run(self, job: Job) -> None: ...

    def check(self) -> None:  # noqa: B027
        """Raise `Unavailable` if the device cannot be trusted with this program."""


# Compiles a generated model with one of the algorithm headers.
Loader = Callable[[str, str, torch.dtype], Module]


@cache
def headers() -> dict[str, str]:
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(INCLUDE.glob("*.h"))}


def translation_unit(model_source: str, algorithm: str, dtype: torch.dtype, **macros: int) -> str:
    """The generated model between the functions that it calls and the `algorithm` header that calls it."""
    macros = {"SMC_DOUBLE": int(dtype is torch.float64), **macros}
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    lines += ['#include "samplers.h"', '#include "special.h"', model_source, f'#include "{algorithm}"', ""]
    return "\n".join(lines)
