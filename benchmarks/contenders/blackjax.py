"""BlackJAX: adaptive tempered SMC with a random walk scaled by the particles, all in one compiled loop."""

import math

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk
from blackjax.smc import adaptive_tempered, resampling


def tempering(job):
    size, walk = len(job["x"][0]), random_walk.build_additive_step()

    def step(key, state, log_density, factor):
        return walk(key, state, log_density, random_walk.normal(factor))

    @jax.jit
    def run(seed, x, y):
        def log_likelihood(slopes):
            means = x @ slopes
            if job["model"] == "logistic":
                return jnp.sum(y * means - jax.nn.softplus(means))
            return -jnp.sum((y - means) ** 2) / 2 - len(y) / 2 * math.log(2 * math.pi)

        def log_prior(slopes):
            return -jnp.sum(slopes**2) / (2 * job["prior_sd"] ** 2)

        kernel = adaptive_tempered.build_kernel(
            log_prior, log_likelihood, step, random_walk.init, resampling.systematic, job["keep"]
        )

        def stage(carry):
            state, total, key = carry
            key, own = jax.random.split(key)
            covariance = jnp.cov(state.particles.T, aweights=state.weights)
            factor = 2.38 / math.sqrt(size) * jnp.linalg.cholesky(covariance)
            state, info = kernel(own, state, job["steps"], blackjax.smc.extend_params({"factor": factor}))
            return state, total + info.log_likelihood_increment, key

        first, key = jax.random.split(jax.random.key(seed))
        state = adaptive_tempered.init(job["prior_sd"] * jax.random.normal(first, (job["particles"], size)))
        return jax.lax.while_loop(lambda carry: carry[0].tempering_param < 1, stage, (state, 0.0, key))[1]

    x, y = jnp.array(job["x"]), jnp.array(job["y"])
    return lambda seed: run(seed, x, y)
