"""Time pypomp's particle filter on the SEIR model, and print one JSON line. `beside_pypomp.py` runs this on one core.

`rproc` is vectorised, which is pypomp's fastest route on a CPU. It draws with pypomp's approximate binomial sampler, or
with JAX's exact one. Compiling is not counted.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.stats import nbinom
from pypomp.random import fast_binomial

CASE = json.loads(sys.argv[1])
POPULATION, FIRST = float(CASE["population"]), float(CASE["first"])
binomial = {"approximate": fast_binomial, "exact": jax.random.binomial}[CASE["sampler"]]


def rinit(theta_, key, covars, t0):
    return {"s": POPULATION - 2 * FIRST, "e": FIRST, "i": FIRST, "onsets": 0.0}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    s, e, i = X_["s"], X_["e"], X_["i"]
    rates = theta_["beta"] * i / POPULATION, theta_["sigma"], theta_["gamma"]
    infections, onsets, recoveries = (
        binomial(own, count, jnp.broadcast_to(-jnp.expm1(-rate * dt), count.shape))
        for own, count, rate in zip(jax.random.split(key, 3), (s, e, i), rates)
    )
    return {
        "s": s - infections,
        "e": e + infections - onsets,
        "i": i + onsets - recoveries,
        "onsets": X_["onsets"] + onsets,
    }


def dmeas(Y_, X_, theta_, covars, t):
    mean, size = theta_["reporting"] * X_["onsets"] + 0.1, theta_["dispersion"]
    return nbinom.logpmf(Y_["reports"], size, size / (size + mean))


model = pypomp.Pomp(
    ys=pd.DataFrame({"reports": CASE["reports"]}, CASE["days"]),
    theta=pypomp.PompParameters(CASE["point"]),
    statenames=["s", "e", "i", "onsets"],
    t0=0.0,
    rinit=rinit,
    rproc=rproc,
    dmeas=dmeas,
    nstep=7,
    accumvars=["onsets"],
)
rounds = []
for seed in range(1 + CASE["rounds"]):
    start = time.process_time()
    model.pfilter(CASE["particles"], key=jax.random.key(seed), reps=CASE["filters"])
    log_likelihood = float(model.results_history[-1].logLiks.mean())
    rounds.append((time.process_time() - start, log_likelihood))
print(json.dumps({"rounds": rounds[1:]}))
