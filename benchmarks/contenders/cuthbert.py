"""cuthbert: its particle filter with systematic resampling, under `jit`."""

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import systematic

from benchmarks import laws


def bootstrap(job):
    method = particle_filter.build_filter(
        lambda key: job["mu"] + laws.stationary_sd(job) * jax.random.normal(key),
        lambda key, x, row: laws.next_level(job, x, jax.random.normal(key)),
        lambda before, x, row: laws.level_log_density(job, jnp, row, x),
        job["particles"],
        systematic.resampling,
    )

    @jax.jit
    def run(seed, rows):
        first, rest = jax.random.split(jax.random.key(seed))
        return cuthbert.filter(method, rows, method.init_prepare(key=first), key=rest).log_normalizing_constant[-1]

    rows = jnp.asarray(laws.rows(job))
    return lambda seed: run(seed, rows)
