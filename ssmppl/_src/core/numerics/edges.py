"""The floating-point numbers, called edges, that stand for all values too extreme to be represented.

Half of Gamma(0.001, 0.001) lies below the smallest float, and a third of Beta(0.01, 0.01) rounds to 1. Such a draw
is set to the nearest edge, which is then an atom. Each edge stands for a cell, and its density is the cell's
probability divided by a width that is the same for every law. Ratios of densities, and so weights and acceptance
probabilities, are then exact.

    edge                      cell              width
    floor, 2e-308             (0, floor]        floor
    ceiling, 1 / floor        [ceiling, inf)    ceiling
    1 - gap, with gap 1e-16   [1 - gap, 1)      gap

The figures are those of float64. In float32 the floor is 1e-38 and the gap 6e-8.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Edges(NamedTuple):
    floor: float
    ceiling: float
    gap: float


def edges_of(like: Any) -> Edges:
    limits = jnp.finfo(like.dtype if like.dtype.kind == "f" else jnp.result_type(float))
    return Edges(float(limits.tiny), 1 / float(limits.tiny), float(limits.epsneg))


def at_edge(value: Any) -> Any:
    floor, ceiling, gap = edges_of(value)
    return (value == floor) | (abs(value) == ceiling) | (value == 1 - gap)


def from_log(logs: Array) -> Array:
    """exp(logs), clipped to the floor and the ceiling."""
    floor, ceiling, _ = edges_of(logs)
    # The inner clip keeps the derivative finite, and the outer one makes the edges exact.
    return jnp.clip(jnp.exp(jnp.minimum(logs, math.log(2 * ceiling))), floor, ceiling)


def from_logit(logits: Array) -> Array:
    """The logistic function, clipped to the floor and to 1 - gap."""
    floor, _, gap = edges_of(logits)
    return jnp.where(logits >= -math.log(gap), 1 - gap, jnp.clip(jax.nn.sigmoid(logits), floor, 1 - 2 * gap))


def bounded_rate(shape: Array, rate: Array) -> Array:
    """The rate, clipped so that no gamma draw overflows and the density below the floor is a power law, to 1e-6.

    In float64 this changes only a law whose scale is below 1e-301 or above 1e304.
    """
    floor, ceiling, _ = edges_of(rate)
    size = lax.stop_gradient(shape)
    return jnp.clip(rate, (size + 1000) * (2 * floor), jnp.clip(1e-6 * size, 1e-6, 2.0) * ceiling)
