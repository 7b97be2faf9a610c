"""Models for `ssm.rare_event` (Johansen, 2006, chapter 5). They observe nothing."""

import jax.numpy as jnp
from jax import Array

import ssmppl as ssm
from ssmppl import dist

__all__ = ["fibre", "gambler", "gaussian_walk", "knapsack"]


@ssm.model
def gaussian_walk() -> None:
    """After n rows, "x" is the sum of n standard normals."""
    ssm.initial(lambda: ssm.sample("x", dist.Normal(0, 1)))
    ssm.transition(lambda x: ssm.sample("x", dist.Normal(x, 1)))


@ssm.model
def fibre() -> None:
    """Polarisation mode dispersion: a row is a segment of an optical fibre, and "delay" the differential group delay.

    A segment turns the polarisation vector by a random angle about a random axis in the plane, and adds half that axis.
    """

    def segment(vector: Array) -> Array:
        cosine, sign = ssm.sample("cosine", dist.Uniform(-1, 1)), 2 * ssm.sample("side", dist.Bernoulli(0.5)) - 1
        axis = jnp.array([cosine, sign * jnp.sqrt(1 - cosine**2), 0.0])
        angle = ssm.sample("angle", dist.Uniform(-jnp.pi, jnp.pi))
        along = axis * jnp.sum(axis * vector)
        vector = along + jnp.cos(angle) * (vector - along) + jnp.sin(angle) * jnp.cross(axis, vector) + axis / 2
        ssm.derived("delay", jnp.sqrt(jnp.sum(vector**2)))
        return vector

    ssm.initial(lambda: segment(jnp.zeros(3)))
    ssm.transition(segment)


@ssm.model
def knapsack(sizes: tuple[float, ...] = tuple(range(1, 21))) -> None:
    """Each item is packed with probability 1/2. So 2^items P("load" <= b) counts the packings that fit a capacity b."""
    packed = ssm.param("packed", dist.Bernoulli(0.5).expand([len(sizes)]))
    ssm.derived("load", jnp.sum(packed * jnp.array(sizes)))


@ssm.model
def gambler() -> None:
    """A fortune "x" that starts at 0, and at each row rises by 1 with probability "up" or else falls by 1."""
    up = ssm.param("up", dist.Uniform(0, 1))
    ssm.initial(lambda: 0)
    ssm.transition(lambda x: x + 2 * ssm.sample("win", dist.Bernoulli(up)) - 1)
