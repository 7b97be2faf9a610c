"""The randomness of a move. All of it passes through one object, so that `smc.check` can list every outcome."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ssmppl._src.core.numerics.streams import Stream
from ssmppl._src.language.families.table import draw_from


def log_probabilities(log_weights: Array) -> Array:
    """The normalised log weights. If every weight is zero, the options are equally likely."""
    log_weights = jnp.asarray(log_weights, float)
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
    return jax.nn.log_softmax(jnp.where(jnp.max(log_weights) > -jnp.inf, log_weights, 0.0))


class Chance:
    """The source of a move's random numbers.

    Each call gives fresh numbers. Do not call it inside `lax.scan`, `lax.cond` or `vmap`.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream, self._used = stream, 0

    def stream(self) -> Stream:
        """A stream for continuous draws. A move that calls this cannot be enumerated."""
        self._used += 1
        return self._stream.child(self._used)

    def filter_stream(self) -> Stream:
        """A stream for the sequence to use if it estimates its density."""
        return self.stream()

    def choice(self, log_weights: Array) -> Array:
        """An index, drawn with probabilities proportional to the weights."""
        sums = jnp.cumsum(jnp.exp(log_probabilities(log_weights)))
        return jnp.sum(sums < self.stream().uniform() * sums[-1], dtype=int)

    def index(self, count: Any, most: int) -> Array:
        """A uniform integer from 0 to `count` - 1, or 0 if `count` is 0. `most` is a fixed upper bound on `count`."""
        return jnp.clip((self.stream().uniform() * count).astype(int), 0, jnp.maximum(count - 1, 0))

    def flip(self, chance: Array) -> Array:
        """True with this probability."""
        return self.stream().uniform() < chance

    def sample(self, distribution: Any) -> Array:
        return draw_from(distribution, self.stream())

    def when(self, active: Array) -> "Chance":
        """The source for one of several alternatives that are all computed. Its result counts only if `active`."""
        return self
