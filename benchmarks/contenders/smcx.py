"""smcx: `bootstrap_filter` under `jit`, with no history kept."""

import jax
import jax.numpy as jnp
import smcx

from benchmarks import laws


def bootstrap(job):
    @jax.jit
    def run(seed, rows):
        return smcx.bootstrap_filter(
            jax.random.key(seed),
            lambda key, count: job["mu"] + laws.stationary_sd(job) * jax.random.normal(key, (count, 1)),
            lambda key, x: laws.next_level(job, x, jax.random.normal(key, x.shape)),
            lambda row, x: laws.level_log_density(job, jnp, row, x[0]),
            rows,
            job["particles"],
            resampling_threshold=2.0,
            store_history=False,
        ).marginal_loglik

    rows = jnp.asarray(laws.rows(job))
    return lambda seed: run(seed, rows)
