"""The Metropolis-Hastings test (Metropolis et al., 1953; Hastings, 1970), which every sampler and smoother uses."""

import jax.numpy as jnp
from jax import Array


def acceptance_probability(log_ratio: Array) -> Array:
    """min(1, ratio). A ratio that is NaN, as between two impossible points, is never accepted."""
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))


def metropolis_test(log_ratio: Array, uniform: Array, force: Array | None = None) -> tuple[Array, Array]:
    """Whether each proposal is accepted, and with what probability. Where `force` holds, that probability is 1."""
    probability = acceptance_probability(log_ratio)
    if force is not None:
        probability = jnp.where(force, 1.0, probability)
    return uniform < probability, probability
