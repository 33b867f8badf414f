"""NumPyro's NUTS on a case of `benchmarks.beside_nuts`, written as an expert would. Prints one line of JSON.

States are summed out by hand where a Kalman filter or the forward algorithm can do it, and sampled in the better of the
centred and non-centred forms elsewhere. Arguments: the case, a CSV file of its data, and the number of chains.
"""

import json
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import factor, sample
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import init_to_median
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model

jax.config.update("jax_enable_x64", True)
WARMUP, DRAWS = 500, 2000
CASES = {}


def case(dense=False, accept=0.8):
    """Register a function from a table to a NumPyro model. Sites whose names start with `_` are not compared."""
    return lambda build: CASES.setdefault(build.__name__, (build, dense, accept))[0]


def normal(value, mean, variance):
    return -0.5 * (jnp.log(2 * jnp.pi * variance) + (value - mean) ** 2 / variance)


def scalar_kalman(y, mean, variance, keep, shift, drift, noise):
    """Arguments after `variance` broadcast against y, and row t leads to the state at t + 1."""

    def step(belief, row):
        (mean, variance), (value, seen, keep, shift, drift, noise) = belief, row
        gain = seen * variance / (variance + noise)
        after = keep * (mean + gain * (value - mean)) + shift, keep**2 * (1 - gain) * variance + drift
        return after, seen * normal(value, mean, variance + noise)

    rows = jnp.broadcast_arrays(np.nan_to_num(y), np.isfinite(y), keep, shift, drift, noise)
    start = tuple(jnp.broadcast_to(jnp.asarray(value, float), y.shape[1:]) for value in (mean, variance))
    return jax.lax.scan(step, start, rows)[1].sum()


def kalman(y, mean, covariance, advance, drift, loadings, noise):
    """`advance` applies the transition matrix along axis 0. XLA is slow on tiny matrix products, so there are none."""

    def step(belief, row):
        (mean, covariance), (value, seen, loading) = belief, row
        cross, expected = (covariance * loading).sum(1), (loading * mean).sum()
        total = (loading * cross).sum() + noise
        mean, covariance = (
            mean + seen * cross * (value - expected) / total,
            covariance - seen * cross[:, None] * cross / total,
        )
        return (advance(mean), advance(advance(covariance).T) + drift), seen * normal(value, expected, total)

    rows = np.nan_to_num(y), np.isfinite(y), jnp.broadcast_to(loadings, (len(y), len(mean)))
    return jax.lax.scan(step, (mean, covariance), rows)[1].sum()


def noise(name, *shape):
    return sample(name, dist.Normal().expand(shape).to_event())


def autoregression(shocks, keep, sd):
    """A stationary AR(1) path around zero, time on axis 0."""
    first = shocks[0] * sd / jnp.sqrt(1 - keep**2)
    rest = jax.lax.scan(lambda x, shock: (keep * x + sd * shock,) * 2, first, shocks[1:])[1]
    return jnp.concatenate([first[None], rest])


def columns(table, prefix):
    return table.filter(regex=rf"^{prefix}\d").to_numpy()


@case(dense=True, accept=0.9)
def brownian(table):
    x0, beta = sample("x0", dist.Normal(3, 5)), sample("beta", dist.Normal(2, 5))
    gamma, sigma = sample("gamma", dist.HalfNormal(2)), sample("sigma", dist.HalfNormal(2))
    shift = beta - gamma**2 / 2
    factor("y", scalar_kalman(table.y.to_numpy(), x0 + shift, gamma**2, 1.0, shift, gamma**2, sigma**2))


@case(dense=True)
def ou(table):
    rate, mean = sample("rate", dist.LogNormal(-1, 1)), sample("mean", dist.Normal(0, 5))
    sd, noise_sd = sample("sd", dist.HalfNormal(2)), sample("noise_sd", dist.HalfNormal(1))
    keep, settled = jnp.exp(-rate * np.append(np.diff(table.time), 0)), sd**2 / (2 * rate)
    factor(
        "y",
        scalar_kalman(table.y.to_numpy(), mean, settled, keep, mean * (1 - keep), settled * (1 - keep**2), noise_sd**2),
    )


@case(dense=True)
def co2(table):
    sds, noise_sd = sample("sd", dist.HalfNormal(jnp.array([0.5, 0.05, 0.2]))), sample("noise_sd", dist.HalfNormal(0.5))

    def advance(x):
        return jnp.concatenate([x[:1] + x[1:2], x[1:2], -x[2:].sum(0)[None], x[2:-1]])

    drift, first = jnp.diag(jnp.pad(sds, (0, 10)) ** 2), np.diag([100.0, 1.0] + [25.0] * 11)
    factor(
        "y",
        kalman(table.y.to_numpy(), 340 * np.eye(13)[0], first, advance, drift, np.eye(13)[[0, 2]].sum(0), noise_sd**2),
    )


@case(dense=True)
def tvp(table):
    drift_sd, noise_sd = sample("sd", dist.HalfNormal(0.3).expand([4])), sample("noise_sd", dist.HalfNormal(3))
    factor(
        "y",
        kalman(
            table.y.to_numpy(),
            np.zeros(4),
            25 * np.eye(4),
            lambda x: x,
            jnp.diag(drift_sd**2),
            columns(table, "z"),
            noise_sd**2,
        ),
    )


@case(dense=True)
def gdp(table):
    stay, mean = sample("stay", dist.Beta(8, 2).expand([2])), sample("mean", dist.Normal(0.8, 1).expand([2]))
    sd = sample("sd", dist.LogNormal(jnp.array([-0.7, 0.2]), 0.2))

    def step(belief, density):
        joint = belief * density
        return (joint * stay + (joint * (1 - stay))[::-1]) / joint.sum(), jnp.log(joint.sum())

    factor(
        "y", jax.lax.scan(step, jnp.full(2, 0.5), jnp.exp(normal(table.y.to_numpy()[:, None], mean, sd**2)))[1].sum()
    )


@case(accept=0.9)
def ucsv(table):
    vol_sd, shocks = sample("vol_sd", dist.HalfNormal(0.3).expand([2])), noise("_shocks", len(table), 2)
    variance = jnp.exp(jnp.cumsum(shocks * jnp.where(np.arange(len(table))[:, None] == 0, 1.0, vol_sd), 0))
    factor("y", scalar_kalman(table.y.to_numpy(), 2.0, 9.0, 1.0, 0.0, jnp.roll(variance[:, 0], -1), variance[:, 1]))


@case()
def sp1000(table):
    mu, phi, sigma = (
        sample("mu", dist.Normal(0, 2)),
        sample("phi", dist.Uniform(0, 1)),
        sample("sigma", dist.HalfNormal(1)),
    )
    factor(
        "y", normal(table.y.to_numpy(), 0, jnp.exp(mu + autoregression(noise("_shocks", len(table)), phi, sigma))).sum()
    )


@case()
def ar1(table):
    phi, mu, sigma = (
        sample("phi", dist.Uniform(0, 1)),
        sample("mu", dist.Normal(0, 5)),
        sample("sigma", dist.HalfNormal(10)),
    )
    x = mu + autoregression(noise("_shocks", len(table)), phi, sigma)
    factor("y", normal(table.y.to_numpy(), columns(table, "z") @ noise("beta", 20), jnp.exp(x)).sum())


@case(accept=0.9)
def visits(table):
    level_sd, season_sd = sample("level_sd", dist.HalfNormal(0.1)), sample("season_sd", dist.HalfNormal(0.05))
    level = 4 + 0.1 * sample("_level", dist.ImproperUniform(dist.constraints.real, (), (len(table),)))
    factor("level", normal(level[0], 4, 1) + normal(jnp.diff(level), 0, level_sd**2).sum())
    first = 0.5 * noise("_first", 6)

    def step(season, shock):
        new = season_sd * shock - season.sum()
        return jnp.append(new, season[:-1]), new

    season = jnp.append(first[0], jax.lax.scan(step, first, noise("_shocks", len(table) - 1))[1])
    factor("y", dist.Poisson(jnp.exp(level + season)).log_prob(table.y.to_numpy()).sum())


@case(accept=0.9)
def lorenz(table):
    y = columns(table, "y")
    sigma, rho, beta = (
        sample("sigma", dist.Normal(10, 3)),
        sample("rho", dist.Normal(28, 5)),
        sample("beta", dist.Normal(3, 1)),
    )
    drift_sd, noise_sd = sample("drift_sd", dist.HalfNormal(0.5)), sample("noise_sd", dist.LogNormal(-2.3, 0.3))
    errors, b = (
        noise("_errors", len(y), 2),
        y[:, 0] + sample("_b", dist.ImproperUniform(dist.constraints.real, (), (len(y),))),
    )
    a, c = (y + noise_sd * errors).T
    x, flow = jnp.stack([a, b, c], 1), jnp.stack([sigma * (b - a), a * (rho - c) - b, a * b - beta * c], 1)
    factor("x", normal(x[0], np.array([1, 1, 25]), 1).sum() + normal(x[1:], (x + 0.02 * flow)[:-1], drift_sd**2).sum())


@case(accept=0.9)
def renewal(table):
    keep, sd = sample("keep", dist.Uniform(0.5, 1)), sample("sd", dist.HalfNormal(0.1))
    size, seed = sample("size", dist.LogNormal(3.5, 0.5)), sample("_seed", dist.LogNormal(3.4, 0.3))
    log_r = 0.03 * sample("_log_r", dist.ImproperUniform(dist.constraints.real, (), (len(table),)))
    factor("log_r", normal(log_r[0], 0.3, 0.04) + normal(log_r[1:], keep * log_r[:-1], sd**2).sum())

    def step(recent, r):
        recent = jnp.append(r * (recent * np.array([0.1, 0.25, 0.25, 0.18, 0.11, 0.07, 0.04])).sum(), recent[:-1])
        return recent, (recent[1:4] * np.array([0.3, 0.5, 0.2])).sum()

    mean = jnp.append(seed, jax.lax.scan(step, jnp.full(7, seed), jnp.exp(log_r[1:]))[1])
    factor("y", dist.NegativeBinomial2(mean, size).log_prob(table.y.to_numpy()).sum())


def padded(table):
    return table.assign(t=table.groupby("unit").cumcount()).pivot(index="t", columns="unit", values="y").to_numpy()


@case()
def gompertz(table):
    y = padded(table)
    rate, sd = sample("rate", dist.LogNormal(-2.3, 0.5)), sample("sd", dist.HalfNormal(0.3))
    centre, spread = sample("centre", dist.Normal(-2.3, 1)), sample("spread", dist.HalfNormal(0.5))
    noise_sd = jnp.exp(sample("_log_noise", dist.Normal(centre, spread).expand([y.shape[1]])))
    factor("y", scalar_kalman(y, 0.0, 0.09, jnp.exp(-rate), 0.0, sd**2, noise_sd**2))


@case()
def shops(table):
    y = padded(table)
    centre, spread = sample("centre", dist.Normal(1, 2)), sample("spread", dist.HalfNormal(1))
    keep, sd = sample("keep", dist.Uniform(0, 1)), sample("sd", dist.HalfNormal(0.5))
    level = sample("_level", dist.Normal(centre, spread).expand([y.shape[1]]))
    log_rate = level + autoregression(noise("_shocks", *y.shape), keep, sd)
    factor("y", (np.isfinite(y) * (np.nan_to_num(y) * log_rate - jnp.exp(log_rate))).sum())


def compile_chain(name, table):
    """A compiled function from a key to the parameters' draws and the number of divergences."""
    build, dense, accept = CASES[name]

    def start_at(site):
        return (
            jnp.zeros(site["fn"].shape())
            if site["name"].startswith("_") and site["name"] != "_seed"
            else init_to_median(site)
        )

    info = initialize_model(jax.random.key(0), build, model_args=(table,), init_strategy=partial(start_at))
    start, step = hmc(info.potential_fn, algo="NUTS")

    def chain(key):
        state = start(info.param_info, WARMUP, dense_mass=dense, target_accept_prob=accept, rng_key=key)

        def kept(state, _):
            state = step(state)
            values = info.postprocess_fn(state.z)
            return state, ({site: value for site, value in values.items() if not site.startswith("_")}, state.diverging)

        values, diverging = jax.lax.scan(kept, state, length=WARMUP + DRAWS)[1]
        return {site: value[WARMUP:] for site, value in values.items()}, diverging[WARMUP:].sum()

    return jax.jit(chain).lower(jax.random.key(0)).compile()


def measure(name, path, chains):
    """The CPU seconds of a chain without compiling, and for each site its mean, sd and 1 / ESS in one chain."""
    chain = compile_chain(name, pd.read_csv(path))
    start = time.process_time()
    runs = [jax.block_until_ready(chain(jax.random.key(seed))) for seed in range(chains)]
    seconds, sites = (time.process_time() - start) / chains, {}
    for site in runs[0][0]:
        draws = np.stack([values[site] for values, _ in runs]).reshape(chains, DRAWS, -1)
        error = np.mean([1 / effective_sample_size(one[None]) for one in draws], 0)
        sites[site] = {"mean": draws.mean((0, 1)).tolist(), "sd": draws.std((0, 1)).tolist(), "error": error.tolist()}
    return {"seconds": seconds, "sites": sites, "divergences": sum(int(count) for _, count in runs)}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
