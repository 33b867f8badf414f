"""The forward algorithm, on every engine, against forward algorithms that are given the matrices."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from benchmarks.calibration import Regimes, ranks
from tests import exact, models
from tests.engines import chains
from tests.engines.cases import Case, case, moment_errors, on_host
from tests.exact import Z_LIMIT
from torch_smc2 import PMMH, describe, log_likelihood
from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.randomness import Key

slow = pytest.mark.slow
FLOAT64 = {"dtype": torch.float64}
Y = torch.tensor([1.4, -0.9, 0.2, math.nan, 2.1, 1.6, -0.4], **FLOAT64)
ENGINES = ["tensor", pytest.param("fused", marks=slow)]


def run(example, count, **plan):
    plan = FilterPlan(1, **{"stop": len(example.y), **plan})
    return on_host(example.engine.filter("forward").run(example.values(example.nearby(count)), plan, Key(1)))


def assert_exact(model, y, point, expected, tolerance=1e-9, **settings):
    """Compare value and gradient with those of `expected`, a function of the parameters."""
    values = {name: torch.tensor(value, requires_grad=True, **FLOAT64) for name, value in point.items()}
    leaves = [*values.values(), *(weight for weight in model.parameters() if weight.requires_grad)]
    found, truth = log_likelihood(model, y, values, filter="forward", **{**FLOAT64, **settings}), expected(**values)
    results = ([each.detach(), *torch.autograd.grad(each, leaves)] for each in (found, truth))
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


def two_regimes(y):
    def expected(stay, gap):
        chain = models.TwoRegimes.chain(stay, gap)
        emissions = chain.emission.log_prob(y.nan_to_num()[:, None]) * ~y.isnan()[:, None]
        return chains.log_forward(chain.initial, lambda t: chain.moves, emissions)

    return expected


@pytest.mark.parametrize("data", ["surprising", "gaps"])
def test_likelihood_and_moments_are_exact(make_engine, data):
    example = case(make_engine, "regimes", data)
    found, truth = run(example, 19, increments=True, summaries=True), example.exactly(exact.filtered, 19)
    ours = [found.log_likelihood, found.increments, found.mean, found.variance]
    torch.testing.assert_close(ours, [truth.log_likelihood, *truth], rtol=0, atol=1e-5, check_dtype=False)
    assert (found.ess == math.inf).all()


def test_it_goes_on_from_its_carry(make_engine):
    example = case(make_engine, "regimes", "gaps")
    carry = run(example, 19, stop=3, carry=True).carry.to(example.engine.model.device)
    rest, whole = run(example, 19, start=3, before=carry, increments=True), run(example, 19, increments=True)
    torch.testing.assert_close(rest.increments, whole.increments[:, 3:], rtol=0, atol=1e-5)


def test_whole_paths_have_their_posterior_probabilities(make_engine):
    model, y, count = models.TwoRegimes(), torch.tensor([0.9, 0.5, math.nan, 0.8]), make_engine.affordable(20_000)
    example = Case(model, y, make_engine(model, y))
    paths = run(example, count, path="traced").path
    truth = example.exactly(exact.smoothed, count)
    assert exact.worst_z(moment_errors(torch.ones(count), paths, paths, truth)) < Z_LIMIT
    ours, theirs = (
        torch.nn.functional.one_hot((each * 2 ** torch.arange(4)).sum(-1)).double()
        for each in (paths, exact.draw_paths(model, y, example.nearby(count)))
    )
    assert exact.worst_z(ours - theirs) < Z_LIMIT


def test_the_gradient_is_exact_and_an_impossible_row_is_alone(make_engine):
    example = case(make_engine, "regimes", "gaps")
    given = {name: value.clone().requires_grad_() for name, value in example.nearby(5).items()}
    total = exact.filtered(example.model, example.y, given).log_likelihood.sum()
    values = example.values(example.nearby(6))
    values[5] = math.nan
    found = on_host(example.engine.filter("forward").run(values, FilterPlan(1, len(example.y), gradient=True), Key(0)))
    expected = torch.stack(torch.autograd.grad(total, [*given.values()]), 1)
    torch.testing.assert_close(found.gradient[:5].double(), expected, rtol=1e-4, atol=1e-4)
    assert found.log_likelihood[5] == -math.inf


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", chains.SPELLINGS)
def test_every_spelling_gives_the_same(kind, engine):
    assert_exact(kind(), Y, kind.point, two_regimes(Y), 1e-6, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_sub_steps_covariates_and_lags_of_the_data(engine):
    times, y = [0.0, 0.5, 2.0, 2.2, 3.0, 5.0, 5.5], Y.nan_to_num(0.3)
    covariates = torch.linspace(-2, 2, len(y), **FLOAT64)

    def expected(rate, slope, memory):
        def moves(t):
            count, total = math.ceil(2 * (times[t] - times[t - 1]) - 1e-9), torch.eye(2, **FLOAT64)
            dt = (times[t] - times[t - 1]) / count
            for end in (times[t - 1] + dt * (index + 1) for index in range(count)):
                flip = dt * rate * torch.sigmoid(slope * covariates[t] + end - 2)
                total = total @ torch.stack([1 - flip, flip, flip, 1 - flip]).reshape(2, 2)
            return total

        means = torch.tensor([0.0, 2.0], **FLOAT64) + memory * torch.cat([y[:1] * 0, y[:-1]])[:, None]
        return chains.log_forward(
            torch.tensor([0.6, 0.4], **FLOAT64), moves, dist.Normal(means, 0.7).log_prob(y[:, None])
        )

    model = chains.Jumping()
    assert_exact(model, y, model.point, expected, 1e-6, times=times, covariates=covariates, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_two_streams_with_gaps_of_their_own(engine):
    class Streams(models.TwoRegimes):
        def observation(self, x, step):
            return {"size": dist.Normal(self.gap * x, 0.7), "count": dist.Poisson(1 + self.gap * x)}

    counts = torch.tensor([3.0, math.nan, 0.0, 2.0, math.nan, 4.0, 1.0], **FLOAT64)

    def expected(stay, gap):
        chain, rates = Streams.chain(stay, gap), 1 + gap * torch.arange(2)
        streams = [(chain.emission, Y[:, None]), (dist.Poisson(rates), counts[:, None])]
        emissions = sum(family.log_prob(seen.nan_to_num()) * ~seen.isnan() for family, seen in streams)
        return chains.log_forward(chain.initial, lambda t: chain.moves, emissions)

    assert_exact(Streams(), {"count": counts, "size": Y}, Streams.point, expected, 1e-6, engine=engine)


def test_a_state_that_underflows_can_come_back(engine_name):
    """The second state is never entered again, and is 1e-300 as likely before the data turn."""

    class Absorbing(models.TwoRegimes):
        def transition(self, x, step):
            return dist.Categorical(torch.stack([1 - self.stay * x, self.stay * x], -1))

    y = torch.tensor([0.0] * 8 + [10.0] * 12, **FLOAT64)

    def expected(stay, gap):
        emissions = Absorbing.chain(stay, gap).emission.log_prob(y[:, None])
        # A path is the number of rows for which it stays in the second state.
        terms = [emissions[:n, 1].sum() + emissions[n:, 0].sum() + (n - 1) * stay.log() for n in range(1, len(y) + 1)]
        terms = [math.log(0.4) + term + (n < len(y)) * (1 - stay).log() for n, term in enumerate(terms, 1)]
        return torch.stack([math.log(0.6) + emissions[:, 0].sum(), *terms]).logsumexp(0)

    point = {"stay": 0.8, "gap": 10.0}
    assert_exact(Absorbing(), y, point, expected, 1e-3, dtype=torch.float32, engine=engine_name)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("size", "dense"), [(6, True), pytest.param(100, False, marks=slow)])
def test_many_states_and_a_matrix_of_weights(size, dense, engine):
    model, y = chains.Many(size, dense), size * torch.tensor([0.5, 0.55, 0.3, 0.9, 0.85], **FLOAT64)
    assert_exact(model, y, model.point, lambda reach: model.exactly(y, reach), 1e-6, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_it_agrees_with_statsmodels_markov_switching(engine):
    import statsmodels.api as sm

    y = sm.datasets.macrodata.load_pandas().data["tbilrate"].to_numpy()
    theirs = sm.tsa.MarkovRegression(y, 2, switching_variance=True)
    point = {"to_first": [0.96, 0.07], "mean": [3.6, 8.1], "variance": [2.4, 5.9]}
    values = {name: torch.tensor(value, requires_grad=True, **FLOAT64) for name, value in point.items()}
    found = log_likelihood(chains.Switching(), y, values, filter="forward", engine=engine, **FLOAT64)
    flat = [number for value in point.values() for number in value]
    assert found.item() == pytest.approx(theirs.loglike(flat), abs=1e-6)
    gradient = torch.cat(torch.autograd.grad(found, [*values.values()]))
    assert gradient.tolist() == pytest.approx(theirs.score(flat), abs=1e-5)


@pytest.mark.parametrize(
    ("transition", "reason"),
    [
        (lambda self, x, step: dist.Poisson(self.stay + x), "infinitely many values"),
        (lambda self, x, step: x + step.sample(dist.Bernoulli(self.stay)), "more than 128 states"),
        (lambda self, x, step: self.gap * step.sample(dist.Bernoulli(self.stay)), "depend on the parameters"),
        (lambda self, x, step: step.sample(dist.Bernoulli(self.stay)) * (step.t == 97), "depend on the data"),
        (lambda self, x, step: step.sample(dist.Bernoulli(self.stay)) + 1e-9 * torch.randn_like(x), "random numbers"),
    ],
    ids=["poisson", "counter", "scaled", "one-row", "jitter"],
)
def test_nearly_finite_is_not_finite(transition, reason):
    assert reason in describe(type("Nearly", (chains.Coins,), {"transition": transition})(), Y).obstacles["forward"]


@slow
@pytest.mark.parametrize("kernels", [None, [PMMH(filter="forward")]], ids=["default", "pmmh"])
def test_true_values_have_uniform_ranks(kernels):
    found, _ = ranks(Regimes(), 100, 30, kernels=kernels, num_parameter_particles=200)
    assert min(stats.kstest(values, "uniform").pvalue for values in found.values()) > 1e-3
