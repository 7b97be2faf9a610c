"""dynamax: `lgssm_filter` under `jit`."""

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params


def kalman(job):
    size, factor = len(job["moves"]), jnp.array(job["selection"]) * jnp.array(job["scales"])
    params = make_lgssm_params(
        initial_mean=jnp.zeros(size),
        initial_cov=job["first_variance"] * jnp.eye(size),
        dynamics_weights=jnp.array(job["moves"]),
        dynamics_cov=factor @ factor.T,
        emissions_weights=jnp.array([job["loadings"]]),
        emissions_cov=jnp.array([[job["noise"] ** 2]]),
    )
    run, y = jax.jit(lambda params, y: lgssm_filter(params, y).marginal_loglik), jnp.array(job["y"])[:, None]
    return lambda seed: run(params, y)
