"""Filters against the Kalman filter and the forward algorithm."""

import pytest
import torch

from tests import exact, models
from tests.engines.cases import LENGTH, case, columns, filter_z, moment_errors
from tests.engines.factories import Maker, tensor
from tests.exact import Z_LIMIT


@pytest.mark.parametrize("size", [1, 3, 5, 37, 100])
@pytest.mark.parametrize("multinomial", [False, True], ids=["systematic", "multinomial"])
def test_a_filter_of_any_size_is_unbiased(make_engine, size, multinomial):
    count, stop = make_engine.affordable(40_000 if size < 10 else 8000), 2 if size == 1 else LENGTH
    assert filter_z(case(make_engine, "scalar"), count, size, stop=stop, multinomial=multinomial) < Z_LIMIT


@pytest.mark.parametrize(("size", "path"), [(5, "traced"), (5, "backward"), (37, "traced"), (37, "backward")])
@pytest.mark.parametrize("kind", ["guided", "vector", "regimes"])
def test_guided_filters_and_vector_and_discrete_states_are_unbiased(make_engine, kind, size, path):
    count = make_engine.affordable(20_000 if size < 10 else 4000)
    assert filter_z(case(make_engine, kind), count, size, path=path) < Z_LIMIT


@pytest.mark.parametrize("temperature", [0.0, 0.3, 0.7])
@pytest.mark.parametrize("kind", ["scalar", "guided", "regimes"])
def test_a_tempered_filter_is_unbiased(make_engine, kind, temperature):
    example, count = case(make_engine, kind, "surprising"), make_engine.affordable(20_000)
    assert filter_z(example, count, 8, temperature=temperature, path="backward") < Z_LIMIT


@pytest.mark.parametrize("temperature", [1.0, 0.6])
@pytest.mark.parametrize(
    ("kind", "data"), [("guided", "gaps"), ("regimes", "gaps"), ("vector", "gaps"), ("vector", "partial_gaps")]
)
def test_a_filter_is_unbiased_across_gaps(make_engine, kind, data, temperature):
    example = case(make_engine, kind, data)
    assert filter_z(example, make_engine.affordable(20_000), 5, temperature=temperature) < Z_LIMIT


@pytest.mark.parametrize("size", [5, 37])
def test_a_filter_in_float64_is_unbiased(make_engine, size):
    example = case(make_engine, "guided", dtype=torch.float64)
    assert example.filter(2, size, path="traced").path.dtype is torch.float64
    assert filter_z(example, make_engine.affordable(10_000), size, path="backward") < Z_LIMIT


@pytest.mark.parametrize(("kind", "state"), [("scalar", 1.0), ("guided", 1.0), ("vector", [0.5, -1.0]), ("regimes", 1)])
def test_a_filter_continues_from_a_given_state(make_engine, kind, state):
    example, count, state = case(make_engine, kind), make_engine.affordable(20_000), torch.tensor(state)
    before = example.states(state.expand(count, *state.shape))
    found = example.filter(count, 8, start=2, before=before, increments=True, summaries=True)
    truth = example.exactly(exact.filtered, count, example.y[2:], before=state)
    ratio = (found.increments - truth.increments).cumsum(1).exp()
    errors = columns(ratio - 1, moment_errors(ratio, found.mean, found.mean**2 + found.variance, truth))
    assert exact.worst_z(errors) < Z_LIMIT


@pytest.mark.parametrize("path", ["traced", "backward"])
@pytest.mark.parametrize(
    ("kind", "size", "start"), [("scalar", 3, 0), ("guided", 4, 1), ("vector", 5, 2), ("scalar", 37, 1)]
)
def test_a_filter_restarted_on_a_posterior_path_is_unbiased_for_what_follows(make_engine, kind, size, start, path):
    """The reference covers a prefix only, as when data annealing goes on after a move."""
    example, count, known = case(make_engine, kind), make_engine.affordable(40_000 if size < 10 else 8000), 4
    old = example.states(exact.draw_paths(example.model, example.y[:known], example.nearby(count)))
    before = old[:, start - 1] if start else None
    found = example.filter(
        count, size, start=start, before=before, reference=old[:, start:], path=path, increments=True
    )
    truth = example.exactly(exact.smoothed, count)
    ratio = (found.increments[:, known - start :] - truth.increments[:, known:]).sum(1).exp()
    whole = torch.cat([old[:, :start].cpu(), found.path], 1)
    assert exact.worst_z(columns(ratio - 1, moment_errors(ratio, whole, whole**2, truth))) < Z_LIMIT


@pytest.mark.parametrize("kind", ["counts", "simulator", "covariates", "previous_y", "network", "dependent_priors"])
@pytest.mark.slow_cases("counts", "network", "previous_y", "simulator")
def test_engines_agree_where_no_exact_answer_is_known(make_engine, kind):
    count, plan = make_engine.affordable(8000), {"path": "traced", "summaries": True, "increments": True}
    ours = case(make_engine, kind).filter(count, 12, seed=1, **plan)
    reference = case(Maker(tensor), kind).filter(count, 12, seed=2, **plan)
    assert exact.worst_z(columns(*ours) - columns(*reference)) < Z_LIMIT


@pytest.mark.parametrize("kind", ["scalar", "vector", "regimes"])
def test_the_exact_draws_have_the_exact_moments(kind):
    model, y, _ = models.example(kind, 5)
    paths = exact.draw_paths(model, y, models.repeated(model.point, 20_000), temperature=0.6)
    errors = moment_errors(torch.ones(len(paths)), paths, paths**2, exact.smoothed(model, y, temperature=0.6))
    assert exact.worst_z(errors) < Z_LIMIT
