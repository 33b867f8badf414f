"""The ready-made models have the densities that they document."""

import math
import pickle

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from tests import exact
from torch_smc2 import SMC2, DataError, ModelError, log_likelihood, particle_filter
from torch_smc2.models import (
    SEIR,
    SIR,
    AR1Regression,
    BrownianMotion,
    FlexibleAllee,
    LocalLevel,
    MarkovSwitching,
    StochasticVolatility,
    StochasticVolatilityInMean,
    Structural,
)

X, Y = torch.tensor([[0.4, -0.3, 0.9], [1.0, 0.2, -0.7]], dtype=torch.float64)
Z = torch.tensor([[1.0, 2.0], [0.0, -1.0], [3.0, 0.5]], dtype=torch.float64)


def after(first, values):
    return torch.cat([values.new_tensor([first]), values[:-1]])


SIZE = after(2.0, X.exp())
# A model, values of its parameters, and the means and scales of X and of Y there.
CASES = {
    "level": (LocalLevel, {"level_sd": 2.0, "noise_sd": 3.0}, (after(0, X), [1000, 2, 2]), (X, 3)),
    "brownian": (
        BrownianMotion,
        {"x0": 1.0, "beta": 0.7, "gamma": 2.0, "sigma": 0.5},
        (after(1, X) - 1.3, 2),
        (X, 0.5),
    ),
    "allee": (
        FlexibleAllee,
        {"x0": 2.0, "beta0": 0.1, "beta1": 0.02, "beta2": -0.03, "gamma": 0.4, "sigma": 0.5},
        (SIZE.log() + 0.1 + 0.02 * SIZE - 0.03 * SIZE**2, 0.4),
        (X, 0.5),
    ),
    "volatility": (
        lambda: StochasticVolatilityInMean(y0=1.5),
        {"a": 0.1, "b": 0.2, "d": 0.3, "s": 2.0, "phi": 0.6, "sigma": 0.4},
        (0.6 * after(0, X), [0.5, 0.4, 0.4]),
        (0.1 + 0.2 * after(1.5, Y) + 1.2 * X.exp(), 2 * X.exp().sqrt()),
    ),
    "regression": (
        lambda: AR1Regression(2),
        {"phi": 0.6, "mu": -1.0, "sigma": 0.4, "beta": [0.5, -1.0]},
        (0.6 * after(-1, X) - 0.4, [0.5, 0.4, 0.4]),
        ([-1.5, 1.0, 1.0], X.exp().sqrt()),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_densities(name):
    make, point, state, observation = CASES[name]
    given = {key: torch.tensor(value, dtype=torch.float64) for key, value in point.items()}
    model = poutine.condition(make(), {**given, "x": X})
    trace = poutine.trace(model).get_trace(Y, Z if name == "regression" else None)
    trace.compute_log_prob()
    assert [key for key, site in trace.nodes.items() if site["type"] == "sample"] == [*point, "x", "y"]
    assert float(trace.nodes["x"]["log_prob"]) == pytest.approx(stats.norm(*state).logpdf(X).sum())
    assert float(trace.nodes["y"]["log_prob"]) == pytest.approx(stats.norm(*observation).logpdf(Y).sum())


def test_keywords_replace_and_fix():
    model = BrownianMotion(x0=2, beta=dist.Uniform(7.0, 8.0), gamma=1e-6, sigma=lambda self: self.beta * 1e-7)
    drawn = model.simulate(2, num_samples=50, seed=0)
    assert set(drawn) == {"beta", "sigma", "x", "y"}
    assert ((drawn["beta"] >= 7) & (drawn["beta"] <= 8)).all()
    assert torch.allclose(drawn["y"][:, 1], 2 + 2 * drawn["beta"], atol=1e-3)
    assert drawn["y"].dtype is torch.float32


def test_a_replaced_prior_keeps_its_place():
    assert list(LocalLevel(level_sd=dist.HalfNormal(1.0)).simulate(1, seed=0)) == ["level_sd", "noise_sd", "x", "y"]


def test_a_scalar_keyword_serves_a_whole_vector():
    beta = AR1Regression(2, beta=dist.Laplace(0.0, 1.0)).simulate(3, covariates=Z, seed=0)["beta"]
    assert beta.shape == (1, 2)
    assert beta[0, 0] != beta[0, 1]
    y = AR1Regression(2, beta=1.0, mu=-40.0, sigma=0.01).simulate(3, covariates=Z, seed=0)["y"]
    assert torch.allclose(y[0].double(), Z.sum(-1), atol=1e-4)


def test_a_keyword_may_be_a_weight_to_train():
    weight = torch.nn.Parameter(torch.tensor(2.0))
    model = LocalLevel(noise_sd=weight)
    poutine.trace(model).get_trace(Y.float()).log_prob_sum().backward()
    assert weight.grad != 0


def test_the_first_level_can_be_set():
    x = LocalLevel(initial=dist.Uniform(5.0, 6.0)).simulate(1, num_samples=20, seed=0)["x"]
    assert ((x >= 5) & (x <= 6)).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: LocalLevel(noise=1.0), ModelError, "no parameter `noise`. It has level_sd, noise_sd"),
        (lambda: LocalLevel(noise_sd="wide"), ModelError, "must be a distribution"),
        (lambda: LocalLevel(noise_sd=math.nan), ModelError, "finite"),
        (lambda: LocalLevel(initial=3.0), ValueError, "initial must be a distribution"),
        (lambda: AR1Regression(0), ValueError, "num_covariates"),
        (lambda: AR1Regression(3, beta=[1.0, 2.0]), ModelError, r"shape \(3,\)"),
        (lambda: AR1Regression(3, beta=dist.Normal(torch.zeros(2), 1.0)), ModelError, r"shape \(2,\)"),
        (lambda: AR1Regression(3).simulate(3, covariates=Z[:, 0]), DataError, "1 columns, but num_covariates is 3"),
        (lambda: SIR(3), ValueError, "population"),
        (lambda: SEIR(9), ValueError, "population"),
        (lambda: Structural(seasons=[1]), ValueError, "seasons"),
        (lambda: Structural(regressors=2), ValueError, "names of covariates"),
        (lambda: Structural(slope_sd=0.1), ModelError, "no parameter `slope_sd`"),
        (lambda: MarkovSwitching(1), ValueError, "num_regimes"),
        (lambda: MarkovSwitching(order_by="size"), ValueError, "order_by"),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_sir_keeps_count_of_people():
    drawn = SIR(200).simulate(15, num_samples=100, seed=0)
    susceptible, infected, new = drawn["x"].unbind(-1)
    assert torch.equal(195 - new.cumsum(1), susceptible)
    assert ((drawn["x"] >= 0).all(-1) & (susceptible + infected <= 200)).all()
    assert torch.allclose(drawn["r0"], drawn["beta"] / drawn["gamma"])


def test_sir_likelihood_is_that_of_the_chain():
    """One step of two sub-steps among six people, summed over all that can happen in it."""
    beta, gamma, reporting, reported = 2.0, 0.8, 0.7, 2

    def chance(susceptible, infected, left):
        if not left:
            return stats.poisson.pmf(reported, reporting * (4 - susceptible) + 0.1)
        infect, recover = 1 - math.exp(-beta * infected / 12), 1 - math.exp(-gamma / 2)
        return sum(
            stats.binom.pmf(new, susceptible, infect)
            * stats.binom.pmf(gone, infected, recover)
            * chance(susceptible - new, infected + new - gone, left - 1)
            for new in range(susceptible + 1)
            for gone in range(infected + 1)
        )

    model = SIR(6, initial_infected=2, substeps=2, gamma=gamma, reporting=reporting)
    found = particle_filter(model, [reported], {"beta": torch.full((100,), beta)}, 500, engine="tensor", seed=0)
    estimates = found.log_likelihood.exp()
    assert float(estimates.mean()) == pytest.approx(chance(4, 2, 2), abs=4 * float(estimates.std()) / 10)


@pytest.mark.parametrize("df", [None, 5.0])
def test_stochastic_volatility(df):
    model = StochasticVolatility(mu=-1.0, phi=0.6, sigma=0.4, **({"df": df, "drift": 0.2} if df else {})).double()
    trace = poutine.trace(poutine.condition(model, {"x.log_variance": X})).get_trace(Y)
    returns = stats.t(df, 0.2, (X / 2).exp()) if df else stats.norm(0, (X / 2).exp())
    expected = stats.norm(0.6 * after(-1, X) - 0.4, [0.5, 0.4, 0.4]).logpdf(X).sum() + returns.logpdf(Y).sum()
    assert float(trace.log_prob_sum()) == pytest.approx(expected)


def test_the_structural_model_has_the_likelihood_of_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y, price = np.random.default_rng(0).normal(size=(2, 12))
    theirs = UnobservedComponents(y, "local linear trend", seasonal=4, exog=price, loglikelihood_burn=0)
    theirs.ssm.initialize_known(np.zeros(5), np.diag([1000.0, 10, 10, 10, 10]) ** 2)
    point = {"noise_sd": 0.7, "level_sd": 0.5, "slope_sd": 0.1, "season_4_sd": 0.2}
    ours = Structural(trend=True, seasons=4, regressors=["price"], beta_price=1.5, scale=1.0, **point).double()
    value = log_likelihood(ours, y, covariates={"price": price}, filter="kalman", engine="tensor")
    assert float(value) == pytest.approx(theirs.loglike([*np.square(list(point.values())), 1.5]))


@pytest.mark.parametrize(("ordered", "free"), [("mean", "sd"), ("sd", "mean")])
def test_markov_switching_orders_its_regimes_and_has_an_exact_likelihood(ordered, free):
    model = MarkovSwitching(3, order_by=ordered).double()
    drawn = model.simulate(1, {"scale": 1.0}, num_samples=5, seed=0)
    assert (drawn[ordered].diff() > 0).all()
    chain = exact.Chain(torch.full((3,), 1 / 3).double(), drawn["moves"], dist.Normal(drawn["mean"], drawn["sd"]))
    values = {name: drawn[name] for name in ("scale", "moves", "lowest", "gaps", free)}
    value = log_likelihood(model, Y, values, filter="forward", engine="tensor")
    assert torch.allclose(value, exact.forward(chain, Y)[0].sum(-1))


@pytest.mark.filterwarnings("error::torch_smc2.SMC2Warning")
@pytest.mark.parametrize("unit", [pytest.param(1e-3, marks=pytest.mark.slow), 1e4])
def test_the_default_priors_suit_data_of_any_size(unit):
    rng, promotion = np.random.default_rng(0), np.arange(30) % 3 == 0
    y = unit * (50 + np.tile([3, -3], 15) + 8 * promotion + rng.normal(0, 1, 30))
    model = pickle.loads(pickle.dumps(Structural(seasons=2, regressors=["on sale"], level_sd=0.0, season_2_sd=0.0)))
    posterior = SMC2(model, seed=0, progress=False).run(y, {"on sale": promotion})
    design = np.stack([np.ones(30), np.tile([1, -1], 15), promotion], 1)
    least_squares = np.linalg.lstsq(design, y, rcond=None)[0][-1]
    # Its standard error is about half a unit.
    assert float(posterior.mean["beta_on_sale"]) == pytest.approx(least_squares, abs=0.25 * unit)


def test_seir_counts_onsets_and_follows_its_differential_equation():
    from scipy.integrate import odeint

    size, point = 10**6, {"beta": 0.6, "sigma": 0.3, "gamma": 0.2, "reporting": 0.4, "dispersion": 1e6}
    model = SEIR(size, initial_infected=20_000, lead_time=2.0, max_dt=0.02, **point).double()
    drawn = model.simulate(2, times=[2.0, 5.0], seed=0)
    s, e, i, onsets = (values[0] for values in drawn["x"].values())
    assert torch.equal(size - 20_000 - onsets.cumsum(0), s + e)

    def flow(x, t):
        return np.array([[-1, 0, 0], [1, -1, 0], [0, 1, -1]]) @ [0.6 * x[0] * x[2] / size, 0.3 * x[1], 0.2 * x[2]]

    # Counts of 10,000 and more vary by about 1%.
    np.testing.assert_allclose(
        torch.stack([s, e, i], -1), odeint(flow, [size - 40_000, 20_000, 20_000], [0, 2, 5])[1:], 0.04
    )
    np.testing.assert_allclose(drawn["y"][0], 0.4 * onsets, 0.05)
