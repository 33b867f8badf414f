"""Time dynamax's Kalman filter under `vmap` on the matrices in a file, in its own environment, and print JSON."""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_filter
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
case = {name: jnp.asarray(array) for name, array in np.load(sys.argv[1]).items()}


def log_likelihood(shock_variances, noise_variance):
    start, shocks, noise = jnp.diag(case["start_sd"] ** 2), jnp.diag(shock_variances), noise_variance[None, None]
    parameters = make_lgssm_params(case["start"], start, case["transition"], shocks, case["design"], noise)
    return lgssm_filter(parameters, case["y"][:, None]).marginal_loglik


batch, seconds = jax.jit(jax.vmap(log_likelihood)), []
for _ in range(4):
    began = time.process_time()
    values = batch(case["shock_sd"] ** 2, case["noise_sd"] ** 2).block_until_ready()
    seconds.append(time.process_time() - began)
print(json.dumps({"seconds": min(seconds[1:]), "log_likelihood": values.tolist()}))
