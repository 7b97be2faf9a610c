"""Exact draws from count and gamma distributions. Arguments must be valid and of one shape."""

import jax
from jax import Array

from ssmppl.kernels.streams import Stream


def binomial(stream: Stream, count: Array, probability: Array) -> Array:
    return jax.random.binomial(stream.key(), count, probability, dtype=probability.dtype)


def poisson(stream: Stream, rate: Array) -> Array:
    return jax.random.poisson(stream.key(), rate).astype(rate.dtype)


def gamma(stream: Stream, concentration: Array) -> Array:
    return jax.random.gamma(stream.key(), concentration, dtype=concentration.dtype)
