"""Whole programs: what reaches the source, what it costs, and that the compiled structs are the model."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.graph.harness import Library, trace
from tests.graph.models import Drifting, Guided, Volatility, guided, prepared, written
from torch_smc2.engines.fused.bootstrap import filter_program
from torch_smc2.engines.fused.densities import path_program
from torch_smc2.graph.nodes import Level
from torch_smc2.graph.primitives import PRIMITIVES
from torch_smc2.model.frozen import Scope


def test_rows():
    y, covariates = torch.tensor([[1, 2], [torch.nan] * 2, [torch.nan, 3]]), torch.arange(6.0).reshape(3, 2)
    model, series = prepared(Guided(), y, covariates)
    # Presence, sub-steps, t, y, which of y is observed, and the covariates. The model does not read `previous_y`.
    expected = [[1, 0, 0, 1, 2, 1, 1, 0, 1], [0, 1, 1, 1, 2, 0, 0, 2, 3], [2, 1, 2, 1, 3, 0, 1, 4, 5]]
    assert model.tracer.rows.pack(series).tolist() == expected
    assert "kRow = 9;" in written(filter_program, model, series).source


def test_changed_weights_keep_the_source():
    model, series = guided()
    before = written(filter_program, model, series)
    for tensor in (*model.frozen.module.parameters(), model.frozen.module.season):
        tensor.data.zero_()
    after = written(filter_program, model, series)
    assert after.source is before.source
    assert not torch.equal(after.table, before.table)


def test_a_changed_closure_is_seen_and_keeps_the_source():
    secret_setting = [0.3]
    model, series = prepared(Drifting())
    model.frozen.module.drift = lambda model, x, step: secret_setting[0] * x
    before = written(filter_program, model, series)
    secret_setting[0] = 0.7
    after = written(filter_program, model, series)
    assert after.source is before.source
    assert torch.tensor(0.7) in after.table
    assert torch.tensor(0.7) not in before.table
    assert not any(word in after.source for word in ("secret", "sigma", "Drifting"))


def test_tracing_leaves_the_global_generator_alone():
    arguments, state = guided(), torch.get_rng_state()
    written(filter_program, *arguments)
    assert torch.equal(state, torch.get_rng_state())


def test_volatility_costs_what_handwritten_code_does():
    work = written(filter_program, *prepared(Volatility())).instructions
    assert work["DrawTransition"] + work["Observe"] <= PRIMITIVES["normal"].cost + PRIMITIVES["exp"].cost + 7
    assert work["Propose"] == 0


def test_what_does_not_depend_on_the_particle_is_hoisted():
    one = torch.ones(20)
    traced = trace(lambda x, beta, row: x[0] / beta[0] * beta[1].exp() + (beta * row).sum() + beta[2], one, one, one)
    assert traced.cost() <= 2
    assert traced.cost(Level.STEP) <= 21


@pytest.mark.parametrize(
    "function",
    [
        lambda x, size: (x / size).floor(),
        lambda x, size: (1 - x / size).sqrt(),
        lambda x, size: x / size == 1,
        lambda x, size: (size - x + 1e-10).log(),
    ],
)
def test_rewrites_keep_the_last_bit_where_it_matters(function):
    sizes = torch.arange(1.0, 200.0)
    found = trace(function, sizes[0], sizes[0], dtype=torch.float32)(sizes, sizes, dtype=torch.float32)
    torch.testing.assert_close(found[:, 0], function(sizes, sizes).float(), rtol=1e-6, atol=0)


@pytest.mark.slow
def test_dynamo_is_not_imported():
    code = (
        "import sys; from tests.graph.test_programs import filter_program, guided, written;"
        "written(filter_program, *guided()); sys.exit('torch._dynamo' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)


def _arguments(model):
    values, x = model.examples
    return {"values": values.clone(), "x": x[:, 0], "previous": x[:, 1]}


@pytest.mark.parametrize(("width", "compiler"), [(4, None), pytest.param(1, "clang++", marks=pytest.mark.slow)])
def test_compiled_filter_program(width, compiler, tmp_path):
    model, series = guided()
    program, given, rows = written(filter_program, model, series), _arguments(model), model.tracer.rows.pack(series)
    library = Library(
        program.source, [n for n in program.instructions if "." not in n], program.table, tmp_path, width, compiler
    )
    bound, x, previous = model.bind(given["values"]), given["x"][:, None], given["previous"][:, None]
    for name, t, eager in [
        ("Observe", 8, lambda y, step: bound.observation_density(y, x, step)),
        ("ObservePartial", 4, lambda y, step: bound.observation_density(y, x, step)),
        ("TransitionDensity", 3, lambda y, step: bound.state_density(x, previous, step)),
        ("CorrectInitial", 0, lambda y, step: bound.proposal_correction(x, None, y, step)),
        ("Correct", 4, lambda y, step: bound.proposal_correction(x, previous, y, step)),
    ]:
        torch.testing.assert_close(library(name, 1, row=rows[t], **given), eager(*series.at(t)))

    count = 4000
    many = {source: tensor[:1].expand(count, -1) for source, tensor in given.items()}
    y, step = series.at(4)
    module = model.frozen.module
    with model.frozen.within(Scope(model.parameters.unflatten(given["values"][:, None]))):
        laws = {
            "DrawInitial": module.initial(step),
            "DrawTransition": module.transition(previous, step),
            "ProposeInitial": module.initial_proposal(y, step),
            "Propose": module.proposal(previous, y, step),
        }
    for name, law in laws.items():
        z = (library(name, 2, row=rows[4], **many) - law.mean[0]) / law.stddev[0]
        assert (z.mean(0).abs() < 4.5 / count**0.5).all()
        assert ((z.T.cov() - torch.eye(2)).abs() < 4.5 * (2 / count) ** 0.5).all()


def test_compiled_path_program(tmp_path):
    model, series = guided()
    program, given, rows = written(path_program, model, series), _arguments(model), model.tracer.rows.pack(series)
    library = Library(program.source, [n for n in program.instructions if "." not in n], program.table, tmp_path)
    values, x, previous = given["values"].clone().requires_grad_(), given["x"][:, None], given["previous"][:, None]
    for name, t, eager in [
        ("InitialTerm", 0, lambda bound, y, step: bound.state_density(x, None, step)),
        ("TransitionTerm", 7, lambda bound, y, step: bound.state_density(x, previous, step)),
        ("ObservationTerm", 8, lambda bound, y, step: bound.observation_density(y, x, step)),
        ("PartialTerm", 4, lambda bound, y, step: bound.observation_density(y, x, step)),
    ]:
        density = eager(model.bind(values), *series.at(t))
        expected = torch.cat([density, *torch.autograd.grad(density.sum(), values)], -1)
        torch.testing.assert_close(library(name, 5, row=rows[t], **given), expected)

    position, cotangent = torch.randn(6, 3).double().requires_grad_(), torch.randn(6, 4).double()
    values, log_prior = model.parameters.constrain(position)
    [expected] = torch.autograd.grad(log_prior.sum() + (values * cotangent).sum(), position)
    torch.testing.assert_close(library("Prior", 5, x=position), torch.cat([log_prior[:, None], values], -1))
    torch.testing.assert_close(library("PriorGradient", 3, x=position, previous=cotangent), expected)
