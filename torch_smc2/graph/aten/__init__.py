"""The ATen operations that can be fused, each as a rule over arrays of scalar nodes.

To add one, register a rule under its name in the module of its family, and give it a case in
`tests/graph/operations.py`. Its in-place and `out=` forms follow. Views need no rule.
"""

from torch_smc2.graph.aten import elementwise, indexing, linalg, matrix_exp, movement, reductions, sampling
from torch_smc2.graph.aten.registry import RULES, Array, Booleans, Call, find_rule

__all__ = [
    "RULES",
    "Array",
    "Booleans",
    "Call",
    "elementwise",
    "find_rule",
    "indexing",
    "linalg",
    "matrix_exp",
    "movement",
    "reductions",
    "sampling",
]
