"""The Metropolis steps that move one block within a Gibbs sweep."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ssmppl._src.core.numerics.linalg import cholesky, product
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters.smc.moves import acceptance_of


class Walked(NamedTuple):
    position: Array
    log_density: Array
    factor: Array
    acceptance: Array


def walk(
    log_density: Callable[[Array], Array], start: Walked, steps: int, goal: float, rate: Array, stream: Stream
) -> Walked:
    """Robust adaptive Metropolis (Vihola, 2012). Step 0 only evaluates the start, so the density compiles once."""
    size = len(start.position)

    def step(k: Array, now: Walked) -> Walked:
        noise, moves = stream.child(k).child(0).normal((size,)), k > 0
        jump = product(now.factor, noise)
        position = now.position + moves * jump
        value = finite_or_impossible(log_density(position))
        chance = acceptance_of(value - now.log_density)
        kept = either(~moves | (stream.child(k).child(1).uniform() < chance), (position, value), now[:2])
        stretch = moves * rate * (chance - goal) * jnp.outer(noise, noise) / product(noise, noise)
        factor = product(now.factor, cholesky(jnp.eye(size) + stretch, definite=True))
        return Walked(kept[0], kept[1], factor, now.acceptance + moves * chance / steps)

    return lax.fori_loop(0, steps + 1, step, start)
