"""The filter that one writes first in JAX: `scan`, `jax.random` and `searchsorted`."""

import jax
import jax.numpy as jnp

from benchmarks import laws


def _filter(job, initial, move, log_density):
    count, rows = job["particles"], jnp.asarray(laws.rows(job))

    def step(particles, inputs):
        row, (move_key, resample_key) = inputs
        particles = move(move_key, particles)
        log_weights = log_density(job, jnp, row, particles[-1])
        top = jnp.max(log_weights)
        sums = jnp.cumsum(jnp.exp(log_weights - top))
        ancestors = jnp.searchsorted(sums, (jnp.arange(count) + jax.random.uniform(resample_key)) * (sums[-1] / count))
        return [part[ancestors] for part in particles], top + jnp.log(sums[-1] / count)

    @jax.jit
    def run(seed, rows):
        first, rest = jax.random.split(jax.random.key(seed))
        return jnp.sum(jax.lax.scan(step, initial(first), (rows, jax.random.split(rest, (len(rows), 2))))[1])

    return lambda seed: run(seed, rows)


def bootstrap(job):
    shape = (job["particles"],)
    return _filter(
        job,
        lambda key: [job["mu"] + laws.stationary_sd(job) * jax.random.normal(key, shape)],
        lambda key, particles: [laws.next_level(job, particles[0], jax.random.normal(key, shape))],
        laws.level_log_density,
    )


def epidemic(job):
    def substep(stages, keys):
        return laws.epidemic_step(job, jnp, stages, lambda i, n, p: jax.random.binomial(keys[i], n, p))

    def move(key, particles):
        keys = jax.random.split(key, (job["substeps"], len(job["start"])))
        stages, recovered = jax.lax.scan(substep, particles[:-1], keys)
        return [*stages, recovered.sum(0)]

    start = [jnp.full(job["particles"], float(count)) for count in [*job["start"], 0]]
    return _filter(job, lambda key: start, move, laws.cases_log_density)
