"""The fused engine: a model compiled into one loop for each algorithm, on a CPU or a GPU."""

from torch_smc2.engines.fused.engine import FusedEngine

__all__ = ["FusedEngine"]
