"""The Metropolis steps that move one block within a Gibbs sweep."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax

from ssmppl._src.core.numerics.linalg import product
from ssmppl._src.core.numerics.metropolis import metropolis_test
from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.lowering.system import finite_or_impossible
from ssmppl._src.lowering.trees import either
from ssmppl._src.parameters import adaptation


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
        noise_stream, accept_stream = stream.child(k).split(2)
        noise = noise_stream.normal((size,))
        moves = k > 0
        jump = product(now.factor, noise)
        position = now.position + moves * jump
        value = finite_or_impossible(log_density(position))
        accepted, acceptance = metropolis_test(value - now.log_density, accept_stream.uniform(), force=~moves)
        kept = either(accepted, (position, value), now[:2])
        factor = adaptation.reshaped(now.factor, noise, adaptation.log_step_change(moves * rate, acceptance, goal))
        return Walked(kept[0], kept[1], factor, now.acceptance + moves * acceptance / steps)

    return lax.fori_loop(0, steps + 1, step, start)
