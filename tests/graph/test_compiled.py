"""The generated C++ of each primitive against torch, and of each distribution against SciPy and autograd."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from tests.distributions.cases import CASES, COMPOSITES, EDGES
from tests.graph.harness import Library, trace
from torch_smc2.distributions import draw, log_density
from torch_smc2.engines.fused.emission import TableLayout, emit_model, emit_struct
from torch_smc2.graph.interpreter import interpret
from torch_smc2.graph.nodes import call, leaf
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.graph.simplification import as_real, new_graph
from torch_smc2.model.environment import unvalidated

slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("dtype", "width", "compiler"),
    [(torch.float32, 8, None), slow(torch.float64, 1, None), slow(torch.float32, 16, "clang++")],
)
def test_primitives(dtype, width, compiler, tmp_path):
    # The one-instruction clamps want a bound that is not NaN, and a lookup wants entries: whole programs have both.
    apart = ("at_least", "at_most", "lookup", "checked")
    names = [name for name, it in PRIMITIVES.items() if not it.random and name not in apart]
    with new_graph(dtype):
        arguments = {name: [leaf("x", i) for i in range(PRIMITIVES[name].signature.index(">"))] for name in names}
        outputs = [as_real(call(name, *arguments[name])) for name in names]
    source = emit_model({}, [emit_struct("All", outputs, TableLayout())])
    library = Library(source, ["All"], torch.zeros(1, dtype=dtype), tmp_path, width, compiler)
    edges = torch.tensor([0, 1, -1, 0.5, 2, 1e-20, 30.5, math.inf, -math.inf, math.nan])
    x = torch.cat([torch.cartesian_prod(edges, edges, edges), 2 * torch.randn(500, 3)]).to(dtype)
    found, expected = library("All", len(names), x=x).double(), interpret(outputs, {"x": x}, len(x)).to(dtype).double()
    close = torch.isclose(found, expected, rtol=1e-4 if dtype is torch.float32 else 1e-7, atol=1e-5, equal_nan=True)
    # At their poles, torch's own answers are accidents of rounding.
    poles = (x[:, 0] <= 0) & (x[:, 0] == x[:, 0].floor())
    close[:, [names.index("digamma"), names.index("trigamma")]] |= poles[:, None]
    assert {name: x[~column][0].tolist() for name, column in zip(names, close.T) if not column.all()} == {}


def _density(case, value, arguments):
    return log_density(case.build(*arguments.unbind(-1)), value)


@pytest.fixture(scope="module", params=[torch.float32, slow(torch.float64)], ids=str)
def library(request, tmp_path_factory):
    """Arguments come in as values, so that their share of the work is hoisted."""
    traced, dtype = {}, request.param
    for case in CASES:
        point = torch.tensor(1, dtype=dtype), torch.tensor(case.examples[0], dtype=dtype)
        for name, function, weights in [
            (f"Density{case}", partial(_density, case), [1]),
            (f"Draw{case}", lambda _, arguments, case=case: draw(case.build(*arguments.unbind(-1)), ()), None),
        ]:
            start = sum(len(one.tape.known) for one in traced.values())
            traced[name] = trace(unvalidated()(function), *point, dtype=dtype, weights=weights, table_start=start)
    return Library.of(traced, dtype, tmp_path_factory.mktemp("distributions"))


def _score(library, case, arguments, values):
    """The log-density, and its gradient in the value and the arguments."""
    values = torch.as_tensor(values, dtype=torch.float64)
    repeated = torch.tensor(arguments, dtype=torch.float64).expand(len(values), -1)
    return library(f"Density{case}", 2 + len(arguments), x=values, values=repeated).double()


def _rounded(library, numbers):
    return torch.tensor(numbers, dtype=torch.float64).to(library.table.dtype).double()


@pytest.mark.parametrize("case", CASES, ids=str)
def test_densities(library, case):
    tolerance = 5e-3 if library.table.dtype is torch.float32 else 1e-6
    for example in case.examples:
        arguments = _rounded(library, example).tolist()
        values = draw(case.make(arguments, library.table.dtype), (30,)).double()
        found = _score(library, case, arguments, values)[:, 0]
        np.testing.assert_allclose(found, case.scipy_log_density(arguments, values), rtol=tolerance, atol=tolerance)
    if case.outside:
        assert (_score(library, case, case.examples[0], case.outside)[:, 0] == -math.inf).all()
    assert _score(library, case, case.invalid, [0.5 + 0.5 * case.discrete])[0, 0].isnan()


def test_edges(library):
    found = [float(_score(library, name, arguments, [value])[0, 0]) for name, arguments, value, _ in EDGES]
    np.testing.assert_allclose(found, [edge[-1] for edge in EDGES], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_gradients(library, case):
    values = draw(case.make(case.examples[0], library.table.dtype), (30,)).double()
    arguments = _rounded(library, case.examples[0]).repeat(30, 1).requires_grad_()
    [expected] = torch.autograd.grad(_density(case, values, arguments).sum(), arguments)
    tolerance = 1e-3 if library.table.dtype is torch.float32 else 1e-8
    found = _score(library, case, case.examples[0], values)[:, 2:]
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_samplers(library, case):
    count = 20_000
    for example in case.examples:
        arguments = _rounded(library, example)
        draws = library(f"Draw{case}", 1, values=arguments.expand(count, -1))[:, 0].double()
        edges = (
            draw(case.make(arguments, library.table.dtype), (1000,)).double().sort().values[[50, 300, 500, 700, 950]]
        )
        chances = case.scipy(*arguments.tolist()).cdf(edges.numpy())
        errors = (draws[:, None] <= edges).double().mean(0).numpy() - chances
        assert (abs(errors) <= 4.5 * np.sqrt(chances * (1 - chances) / count) + 1 / count).all()


@pytest.mark.parametrize("name", COMPOSITES)
def test_composites(name):
    build, arguments = COMPOSITES[name], torch.rand(8, 3, dtype=torch.float64) + 0.5
    values = draw(build(arguments), (8,))
    traced = trace(lambda value, v: log_density(build(v), value), values[0], arguments[0], weights=[1])
    density = log_density(build(arguments.requires_grad_()), values)
    found = traced(values, arguments.detach())
    torch.testing.assert_close(found[:, 0], density)
    if density.requires_grad:
        torch.testing.assert_close(found[:, -3:], torch.autograd.grad(density.sum(), arguments)[0])

    count, v = 4000, arguments[0].detach()
    ours = trace(lambda v: draw(build(v), ()), v)(v.expand(count, 3))
    theirs = draw(build(v), (count,)).reshape(count, -1)
    middle = theirs.median(0).values
    assert ((ours <= middle).double().mean(0) - (theirs <= middle).double().mean(0)).abs().max() < 4.5 / (
        2 * count
    ) ** 0.5
