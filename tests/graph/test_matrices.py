"""Exponentials and solves: their accuracy, their form, their limits, and models in continuous time that use them."""

import math
from functools import partial

import mpmath as mp
import pytest
import torch

from tests import exact
from tests.graph.harness import trace
from tests.graph.models import Diffusion, Jumps, prepared, van_loan, written
from torch_smc2 import particle_filter
from torch_smc2.engines.fused.bootstrap import filter_program
from torch_smc2.engines.fused.densities import path_program
from torch_smc2.graph.aten.matrix_exp import MAX_ROWS
from torch_smc2.graph.nodes import ordered
from torch_smc2.graph.refusal import Untraceable

slow = partial(pytest.param, marks=pytest.mark.slow)
EITHER_DTYPE = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def square(v):
    return v.reshape(math.isqrt(len(v)), -1)


def rates(v):
    moves = square(v) * (1 - torch.eye(len(square(v)), dtype=v.dtype))
    return moves - moves.sum(-1).diag_embed()


def companion(v):
    return torch.cat([torch.eye(3, dtype=v.dtype)[1:], -v[None]])


def block(v):
    return van_loan(square(v[:4]), square(v[4:]))


def precise_exponential(matrix):
    with mp.workdps(50):
        rows = mp.expm(mp.matrix(matrix.tolist())).tolist()
    return torch.tensor([float(x) for row in rows for x in row], dtype=torch.float64)


def exponentials(build, v, dtype):
    """The graph's exponential of `build(v)` times a covariate, and the exact one of the matrix as `dtype` rounds it."""
    v, gap = torch.tensor(v, dtype=dtype), torch.tensor(0.5, dtype=dtype)
    traced = trace(lambda v, gap: (build(v) * gap).matrix_exp(), v, gap, sources=("values", "row"), dtype=dtype)
    return traced(v[None], gap[None], dtype=dtype)[0].double(), precise_exponential(build(v) * gap)


# The last number is how much a relative change in the matrix grows in the result.
MATRICES = {
    "tiny": (square, [-2e-6, 4e-6, 6e-7, -8e-6], 1),
    "zero": (square, [0, 0, 0, 0], 1),
    "decayed": (square, [-60, 4, 2, -80], 30),
    "nearly stiff": (square, [-6e3, 4e3, 2e-3, -1], 1),
    "stiff": (square, [-2e4, 4e3, 2e-3, -1], 1),
    "stiff beyond the squarings": (square, [-2e12, 6, -4, -1], 1),
    "dominant columns": (square, [-2e9, 0.5, 1e9, -1], 1),
    "triangular": (lambda v: square(v).triu(), [-2e9, 1e12, 0, -1], 1),
    "van_loan": (block, [-64, 32, 0, -4, 32e12, 32, 32, 96], 32),
    "carma": (companion, [2e3, 2.2e4, 2e4], 10),
}


@EITHER_DTYPE
@pytest.mark.parametrize("name", MATRICES)
def test_each_entry_of_an_exponential_is_accurate(name, dtype):
    """Allowed: a rounding for each squaring, times the sensitivity."""
    build, v, sensitivity = MATRICES[name]
    result, expected = exponentials(build, v, dtype)
    torch.testing.assert_close(result, expected, rtol=15 * sensitivity * torch.finfo(dtype).eps, atol=0)


@EITHER_DTYPE
@pytest.mark.parametrize(
    ("build", "v"),
    [
        *((square, [0, 2 * norm, -2 * norm, 0]) for norm in (1, 1e4)),
        *((rates, [0, norm, 0.3 * norm, 0.7 * norm, 0, 1, 0.2, 2, 0]) for norm in (1, 1e3, 1e5)),
    ],
)
def test_an_exponential_that_does_not_decay_is_as_accurate_as_its_argument(build, v, dtype):
    result, expected = exponentials(build, v, dtype)
    torch.testing.assert_close(result, expected, rtol=0, atol=(15 + max(v) / 2) * torch.finfo(dtype).eps)


@EITHER_DTYPE
def test_rates_of_any_size_give_no_negative_chance(dtype):
    v = (10 ** (14 * torch.rand(20_000, 16) - 8) * (torch.rand(20_000, 16) < 0.5)).to(dtype)
    chances = trace(lambda v: rates(v).matrix_exp(), v[0], dtype=dtype)(v, dtype=dtype)
    assert (chances >= 0).all()


def test_an_exponential_is_nan_beyond_its_range():
    beyond = [[0, 3e4, -3e4, 0], [-1e4, 1e6, -1e6, -1], [1e9, 1, 1, -1e9], [math.nan, 0, 0, 1], [-math.inf, 1, 1, -1]]
    assert trace(lambda v: square(v).matrix_exp(), torch.ones(4))(torch.tensor(beyond)).isnan().all()


@pytest.mark.parametrize(
    ("build", "v"),
    [
        (block, [-5.6, 0.7, 0.35, -0.007, 1.4, 0.7, 0.7, 2.1]),
        (square, [-1e7, 3, -2, -0.5]),
        (square, [0, 0, 0, 0]),
        (square, [-1e-9, 2e-9, 1e-9, -3e-9]),
    ],
    ids=["van_loan", "stiff", "zero", "tiny"],
)
def test_the_gradient_of_an_exponential(build, v):
    v = torch.tensor(v, dtype=torch.float64, requires_grad=True)
    matrix = build(v)
    size, weights = len(matrix), torch.rand_like(matrix)
    # The derivative is a corner of a larger exponential.
    larger = torch.block_diag(matrix.T, matrix.T).detach()
    larger[:size, size:] = weights
    corner = square(precise_exponential(larger))[:size, size:]
    [expected] = torch.autograd.grad(matrix, v, corner)
    traced = trace(lambda v: build(v).matrix_exp(), v.detach(), weights=weights.flatten().tolist())
    torch.testing.assert_close(traced(v.detach()[None])[0, size**2 :], expected, rtol=1e-11, atol=0)


def test_a_large_exponential_is_refused_unless_it_is_diagonal():
    v = torch.rand(MAX_ROWS + 1, dtype=torch.float64)
    with pytest.raises(Untraceable, match=f"matrix_exp on {MAX_ROWS + 1} rows, where the limit is {MAX_ROWS}"):
        trace(lambda v: v.outer(v).matrix_exp(), v)
    torch.testing.assert_close(trace(lambda v: v.diag().matrix_exp().diag(), v)(v[None])[0], v.exp())


SOLVES = {
    "solve": torch.linalg.solve,
    "solve from the right": lambda a, b: torch.linalg.solve(a, b[None], left=False),
    "inv": lambda a, b: a.inverse() @ b,
    "lu_solve": lambda a, b: torch.linalg.lu_solve(*torch.linalg.lu_factor(a), b[:, None]),
}
LINEAR = {
    **SOLVES,
    "solve_triangular": lambda a, b: torch.linalg.solve_triangular(a, b[:, None], upper=True),
    "cholesky_solve": lambda a, b: torch.cholesky_solve(b[:, None], torch.linalg.cholesky(a @ a.T)),
    "matrix_exp": lambda a, b: a.matrix_exp() @ b,
}


@EITHER_DTYPE
@pytest.mark.parametrize("name", SOLVES)
def test_a_zero_or_tiny_leading_entry_is_pivoted_away(name, dtype):
    a = [[[0, 1, 0], [0, 0, 2], [3, 0, 0]], [[1e-20, 1, 1], [1, 1, 0], [0, 1, 3]], [[1, 1, 0], [1, 1, 1], [0, 1, 1]]]
    a, b = torch.tensor(a, dtype=dtype), torch.tensor([1, 2, 4], dtype=dtype).expand(3, 3)
    expected = torch.stack([SOLVES[name](*pair).flatten() for pair in zip(a, b)])
    torch.testing.assert_close(trace(SOLVES[name], a[0], b[0], dtype=dtype)(a, b, dtype=dtype), expected)


@pytest.mark.parametrize("name", LINEAR)
def test_the_graph_is_linear_in_the_vector(name):
    outputs = trace(LINEAR[name], torch.randn(3, 3).double(), torch.ones(3).double(), sources=("values", "x")).outputs
    # The positions at which each operation may take a function of the vector, all at once.
    allowed = {"add": [{0, 1}], "sub": [{0, 1}], "neg": [{0}], "mul": [{0}, {1}], "div": [{0}], "select": [{1, 2}]}
    allowed["fma"] = [{0, 2}, {1, 2}]
    linear = set()
    for node in ordered(outputs):
        places = {place for place, arg in enumerate(node.args) if arg in linear}
        assert not places or places in allowed.get(node.op, []), node.op
        if places or node.op == "x":
            linear.add(node)
    assert linear >= set(outputs)


Y = torch.tensor([0.3, 1.4, 0.9, 1.6, -0.2, 0.8])
GAPS = torch.tensor([1, 0.5, 1e-3, 2, 0.1, 1.2])[:, None]
DIFFUSION = {"decay": [0.4, 1.5], "coupling": [[0, 0.8], [-0.3, 0]], "scale": [0.6, 1.1]}
MODELS = {
    "lyapunov": (Diffusion, DIFFUSION),
    "stiff lyapunov": (Diffusion, {**DIFFUSION, "decay": [0.4, 1e5]}),
    "van_loan": (partial(Diffusion, method="van_loan"), DIFFUSION),
    "jumps": (Jumps, {"rates": [[1, 0.9, 0.1], [0.2, 1, 1.5], [0.6, 0.05, 1]]}),
    "stiff jumps": (Jumps, {"rates": [[1, 0.9, 0.1], [0.2, 1, 1e5], [0.6, 2e5, 1]]}),
}


@pytest.mark.parametrize("dtype", [torch.float32, slow(torch.float64)], ids=str)
@pytest.mark.parametrize("name", [slow(name) if name == "van_loan" else name for name in MODELS])
@pytest.mark.slow_cases("jumps")
def test_the_engines_agree_in_continuous_time(name, dtype):
    build, point = MODELS[name]
    parameters = {key: torch.tensor([value] * 2000) for key, value in point.items()}
    fused, tensor = (
        particle_filter(build(), Y, parameters, 30, covariates=GAPS, engine=engine, dtype=its_dtype, seed=seed)
        for seed, (engine, its_dtype) in enumerate([("fused", dtype), ("tensor", torch.float64)])
    )
    assert fused.engine == "fused"
    assert exact.worst_z(fused.log_likelihood.exp() - tensor.log_likelihood.exp()) < exact.Z_LIMIT


def test_a_model_that_is_too_large_falls_back():
    size = MAX_ROWS + 1
    result = particle_filter(Jumps(size), Y, {"rates": torch.ones(size, size)}, 10, covariates=GAPS, seed=0)
    assert result.engine == "tensor"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dtype", "program"),
    [
        (Diffusion(3), torch.float64, filter_program),
        (Jumps(4), torch.float32, filter_program),
        *((model, torch.float64, path_program) for model in (Diffusion(), Diffusion(2, "van_loan"), Jumps())),
    ],
)
def test_the_documented_sizes_fuse(model, dtype, program):
    assert written(program, *prepared(model, Y, GAPS, dtype)).source
